"""The errors of the estimates, and the directions in which the data says nothing."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.data.observations import Observations, Series, entries_of
from saltus.fitting.data.runs import Runs
from saltus.fitting.inference.one_step import Innovations, innovations
from saltus.fitting.optimise.objective import ESTIMATED_SCALE
from saltus.fitting.optimise.search import SearchResult
from saltus.fitting.optimise.unknowns import Unknowns

_FLAT = 1e-7
"""Relative to the steepest direction. The solvers' derivatives are not more accurate than this."""
_WIDEST = 100.0
"""A standard error, in e-folds, beyond which a direction is flat."""
_VAGUE = 1.0
_INVOLVED = 0.01


class Linearised:
    """The fit near its optimum, with every observation in units of its own standard deviation."""

    def __init__(self, found: SearchResult) -> None:
        self.found, self.data, self.unknowns = found, found.search.data, found.search.unknowns
        self.free = (self.unknowns.low < found.end.point) & (found.end.point < self.unknowns.high)
        self.method = self.data[0].predictor.method
        self.scale = np.sqrt(found.evaluation.variance)
        observed = np.concatenate([one.joined("value") for one in self.data])
        self.prediction = found.evaluation.prediction.copy()
        self.residuals = (observed - self.prediction) / self.scale
        self.jacobian = found.evaluation.jacobian / self.scale[:, None]
        self.filterings: list[Innovations] = []
        for number, (one, at) in enumerate(self.experiments()):
            if isinstance(one, Runs):
                # Its values are set beside their predictions, and its curvature is kept apart.
                self.filterings.append(own := innovations(found, number, at))
                self.prediction[at], self.residuals[at] = own.predicted, own.scores
                self.jacobian[at] = 0.0

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns that span the changes in the residuals that the fit could make."""
        return _decompose(self.jacobian[:, self.free])[0]

    @functools.cached_property
    def restrained(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_decompose` of the Jacobian, with rows for trajectories and for unknowns on a bound.

        The slope that presses one there also keeps it from coming far back, which the curvature
        does not show. The row is an observation whose 95% interval ends where the slope's does.
        """
        box, slope = self.unknowns, self.found.evaluation.loss.gradient
        precision = np.maximum(np.abs(slope), 2 / (box.high - box.low))
        known = np.vstack([self.jacobian, *(own.information for own in self.filterings)])
        rows = np.diag(np.minimum(precision, 1e3 * np.linalg.norm(known)))[~self.free]
        return _decompose(np.vstack([known, rows]))

    @functools.cached_property
    def influence(self) -> np.ndarray:
        """How far each residual, and then each further row of `restrained`, moves the estimates."""
        left, steepness, right = self.restrained
        return (left / steepness) @ right

    def is_perfect(self, series: Series, at: np.ndarray) -> bool:
        """Whether the residuals of a series with estimated noise are only the solver's."""
        return series.noise == "gaussian" and np.sum(self.residuals[at] ** 2) < len(at) / 2

    def experiments(self) -> Iterator[tuple[Observations, np.ndarray]]:
        """Each with the positions of its entries."""
        return entries_of(self.data)

    def degrees(self, entries: np.ndarray) -> float:
        """The number of these entries, less their share of the unknowns."""
        return float(len(entries) - np.sum(self.basis[entries] ** 2))


def _decompose(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition, without the flat directions."""
    left, steepness, right = np.linalg.svd(jacobian, full_matrices=False)
    kept = steepness > max(_FLAT * steepness.max(initial=0), 1 / _WIDEST)
    return left[:, kept], steepness[kept], right[kept]


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """In the coordinates of the search."""

    covariance: np.ndarray
    stderr: np.ndarray
    """Infinite for an unknown that moves along a flat direction."""
    degrees: np.ndarray
    """Of the Student-t law that each estimate, over its standard error, follows."""
    inflation: np.ndarray
    """How much larger each variance is than the curvature of the loss makes it look."""
    flat: np.ndarray
    """The projection on to the directions in which the predictions do not change."""
    loose: np.ndarray
    """Orthonormal rows that span the directions that the data leaves open, or nearly so."""

    def reach(self) -> np.ndarray:
        """How many standard errors a 95% interval extends to either side."""
        from scipy.special import stdtrit

        return stdtrit(self.degrees, 0.975)


def uncertainty(fit: Linearised) -> Uncertainty:
    """The sandwich estimate, which holds whatever the weights and the correlations in the data."""
    right, influence = fit.restrained[2], fit.influence
    parts, degrees = map(np.array, zip(*_independent_parts(fit, influence), strict=True))
    covariance, shares = parts.sum(axis=0), np.diagonal(parts, axis1=1, axis2=2)
    variance = np.diagonal(covariance)
    flat = np.eye(len(variance)) - right.T @ right
    spread = covariance + flat * _WIDEST**2
    # An unknown on its bound has a warning of its own, unless it leaves a free one open too.
    vague = np.diagonal(spread) > _VAGUE**2 / len(spread)
    spreads, axes = np.linalg.eigh(spread * np.outer(vague, vague) * (vague & fit.free).any())
    with np.errstate(divide="ignore", invalid="ignore"):
        # Welch and Satterthwaite's rule for a sum of variances that are themselves estimates.
        combined = 1 / np.sum((shares / variance) ** 2 / degrees[:, None], axis=0)
        inflation = variance / np.sum(influence**2, axis=0)
    undetermined = np.diagonal(flat) > _INVOLVED**2
    if np.isnan(degrees).any():
        variance = variance * np.nan
    return Uncertainty(
        covariance,
        stderr=np.where(undetermined, np.inf, np.sqrt(variance)),
        degrees=np.clip(np.nan_to_num(combined, nan=np.inf), 1, 1e9),
        inflation=np.where(inflation > 0, inflation, 1.0),
        flat=flat * np.outer(undetermined, undetermined),
        loose=axes.T[spreads > _VAGUE**2],
    )


def _independent_parts(
    fit: Linearised, influence: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Terms of the covariance, each with its degrees of freedom: NaN if it cannot be estimated."""
    bounds = influence[len(fit.residuals) :]
    yield bounds.T @ bounds, np.inf
    for one, entries in fit.experiments():
        if one.factors:
            for factor in one.factors:
                at = entries[factor.entries]
                moves = factor.deviations @ (influence[at] / fit.scale[at, None])
                yield moves.T @ moves, factor.degrees
        elif one.clusters is not None:
            yield _between_clusters(fit, influence, entries, one.clusters)
        elif one.exact:
            degrees = max(fit.degrees(entries), 1)
            misfit = np.sum(fit.residuals[entries] ** 2) / degrees
            yield misfit * influence[entries].T @ influence[entries], degrees
        else:
            for series, at in one.split(entries):
                part, degrees = influence[at].T @ influence[at], fit.degrees(at)
                if series.noise not in ESTIMATED_SCALE:
                    yield part, np.inf
                else:
                    # The most likely noise level is too low by the share that the fit absorbed.
                    yield (part * len(at) / degrees, degrees) if degrees > 0.5 else (part, np.nan)


def _between_clusters(
    fit: Linearised, influence: np.ndarray, entries: np.ndarray, clusters: np.ndarray
) -> tuple[np.ndarray, float]:
    """Bell and McCaffrey's estimate, which restores the share of each residual that was fitted."""
    order = np.argsort(clusters, kind="stable")
    members = np.split(entries[order], np.flatnonzero(np.diff(clusters[order])) + 1)
    left = _decompose(fit.jacobian)[0]
    moves, shares = [], []
    for at in members:
        axes, reach, _ = np.linalg.svd(left[at], full_matrices=False)
        if reach.max(initial=0) > 1 - 1e-6:
            raise ModelError(
                f"the errors would have to come from differences between {len(members)} "
                "replicate(s) or sweep point(s), and that is too few. Simulate with a larger n; "
                "for a table, leave replicate= out to take its rows as independent."
            )
        residuals = fit.residuals[at]
        restored = residuals + axes @ ((axes.T @ residuals) * ((1 - reach**2) ** -0.5 - 1))
        moves.append(restored @ influence[at])
        shares.append(np.sum(reach**2) + 1e-300)
    # Clusters that carry little of the fit add few degrees of freedom.
    effective = 1 / np.sum((np.array(shares) / np.sum(shares)) ** 2)
    return np.transpose(moves) @ np.array(moves), max(effective - 1, 1)


def not_identifiable(loose: np.ndarray, unknowns: Unknowns) -> str:
    """Name the unknowns that the loose directions move, and the products that stay put."""
    involved = np.flatnonzero(np.linalg.norm(loose, axis=0) > 10 * _INVOLVED)
    moved = [unknowns.names[i] for i in involved]
    rows = np.linalg.svd(loose[:, involved])[2][len(loose) :]
    rows = rows if unknowns.logarithmic[involved].all() else rows[:0]
    # Row reduction gives each product as few factors as it can have.
    for k in range(len(rows)):
        size = np.abs(rows[k:]).max(axis=0)
        column = int(np.argmax(size > size.max() / 3))
        pivot = k + int(np.argmax(np.abs(rows[k:, column])))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, column]
        rows -= np.outer(rows[:, column] * (np.arange(len(rows)) != k), rows[k])
    listed = " and ".join(filter(None, [", ".join(moved[:-1]), moved[-1]]))
    finding = f"the data hardly determines {listed}"
    if fixed := ", ".join(_product(moved, row) for row in np.round(rows, 1)):
        finding = f"{listed} cannot be told apart: the data fixes only {fixed}"
    return (
        f"Not identifiable: {finding}. Add other statistics, species or times, or fix a value "
        "with params=."
    )


def _product(names: Sequence[str], powers: np.ndarray) -> str:
    def factors(sign: int) -> list[str]:
        pairs = zip(names, sign * powers, strict=True)
        return [name if power == 1 else f"{name}^{power:g}" for name, power in pairs if power > 0]

    return " / ".join([" * ".join(factors(1)), *factors(-1)])

"""The fixed points of the rate equations, with their eigenvalues and stability."""

import textwrap
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from saltus.errors import AccuracyWarning, ModelError, Status
from saltus.network.network import Network
from saltus.network.sweep import make_sweep
from saltus.results.base import Result, array, origin, record
from saltus.results.canvas import Canvas
from saltus.results.named import Named
from saltus.results.summary import span
from saltus.theory.base import precision, raise_failure
from saltus.theory.moments import portrait
from saltus.theory.moments.method import MeanField, outputs
from saltus.theory.moments.rate_equations import RateEquations
from saltus.theory.moments.roots import Roots, find_roots
from saltus.theory.schedule import check_autonomous


class FixedPoint(NamedTuple):
    counts: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    kind: str


@record
class FixedPoints(Result):
    """From `fixed_points`. Without a sweep, it iterates over its points.

    Where a point of the sweep has fewer than the most, the rest are NaN and not stable.
    """

    counts: Named = array("*", "point")
    eigenvalues: Any = array("*", "point", "mode")
    """Complex, by falling real part; one for each independent species."""
    stable: Any = array("*", "point")
    """Whether every eigenvalue has a negative real part."""
    isolated: Any = array("*", "point")
    """False for a sample from a line or surface of fixed points."""
    found: Any = array("*")
    """How many points are not padding."""

    @property
    def kinds(self) -> np.ndarray:
        """Such as "stable spiral" or "saddle", (*sweep, point); empty for padding."""
        real, turning = self.eigenvalues.real, (self.eigenvalues.imag != 0).any(axis=-1)
        grows, shrinks = (real > 0).any(axis=-1), (real < 0).any(axis=-1)
        cases = {
            "": np.isnan(real).any(axis=-1),
            "saddle": grows & shrinks,
            "degenerate": (self.eigenvalues == 0).any(axis=-1),
            "centre": (real == 0).any(axis=-1) & ~grows,
            "unstable spiral": grows & turning,
            "unstable node": grows,
            "stable spiral": turning,
        }
        return np.select(list(cases.values()), list(cases), "stable node")

    def __len__(self) -> int:
        return self.stable.shape[-1]

    def __iter__(self) -> Iterator[FixedPoint]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> FixedPoint:
        if self.shape:
            raise ModelError(
                "the fixed points of a sweep are not one list. Use the arrays counts, "
                "eigenvalues, stable and kinds."
            )
        counts = {name: float(values[index]) for name, values in self.counts.items()}
        stable, kind = bool(self.stable[index]), str(self.kinds[index])
        return FixedPoint(counts, self.eigenvalues[index], stable, kind)

    def _summary(self) -> list[str]:
        if self.shape or not len(self):
            return [f"found: {span(self.found)}, stable: {span(self.stable.sum(axis=-1))}"]
        lines = []
        for point, isolated in zip(self, self.isolated, strict=True):
            counts = ", ".join(f"{name} = {count:.6g}" for name, count in point.counts.items())
            line = f"{point.kind}{'' if isolated else ' (not isolated)'}: {counts}"
            lines.append(textwrap.shorten(line, 96, placeholder=" ..."))
        return lines

    def _draw(self, canvas: Canvas) -> None:
        portrait.draw(self, canvas)


def fixed_points(
    network: Network,
    *,
    params: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
) -> FixedPoints:
    """The states with S a(x) = 0, no negative count, and the conserved totals of `init`.

    They are found by Newton's method from about a thousand starts, which is thorough but is not a
    proof that there are no others. The fields have shape (*sweep, point).
    """
    sweep, method = make_sweep(network, params, init), MeanField()
    check_autonomous(network, "fixed_points")
    if sweep.traced:
        raise ModelError(
            "fixed_points cannot be traced, since the number of points depends on the values. To "
            "differentiate a stable one, use sl.stationary with sl.MeanField() and an init near it."
        )
    equations, values, starts = RateEquations(network), sweep.flat_params(), sweep.flat_init(False)
    with precision():
        status = jax.vmap(lambda p, x: equations.status(0.0, x, p, 1e-9 * x))(values, starts)
        advice = {Status.INVALID_PROPENSITY: "a rate is negative, NaN or infinite at the start."}
        raise_failure(np.asarray(status), sweep, method, advice)
        roots = [
            find_roots(equations, {name: column[i] for name, column in values.items()}, start)
            for i, start in enumerate(starts)
        ]
        counts, spectra, isolated = _padded(roots)
        report = jax.vmap(lambda x, p: outputs(network, 0.0, x, p), in_axes=(0, None))
        counts = np.asarray(jax.vmap(report)(counts, values))
    for point in [i for i, found in enumerate(roots) if not found.isolated.all()][:1]:
        warnings.warn(
            f"the fixed points{sweep.describe(point)} form a line or surface. Those listed with "
            "isolated=False are samples of it.",
            AccuracyWarning,
            stacklevel=2,
        )
    found = np.array([len(point.counts) for point in roots])
    counts = np.where(np.arange(counts.shape[1])[:, None] < found[:, None, None], counts, np.nan)

    def shaped(flat: Any) -> Any:
        return flat.reshape(sweep.shape + flat.shape[1:])[()]

    return FixedPoints(
        **origin(sweep, method),
        counts=Named.from_columns(network.outputs, shaped(counts)),
        eigenvalues=shaped(spectra),
        stable=shaped((spectra.real < 0).all(axis=-1)),
        isolated=shaped(isolated),
        found=shaped(found),
    )


def _padded(roots: list[Roots]) -> Roots:
    most = max(len(point.counts) for point in roots)

    def pad(values: np.ndarray) -> np.ndarray:
        filler = np.full((most - len(values), *values.shape[1:]), np.nan).astype(values.dtype)
        return np.concatenate([values, filler])

    return Roots(
        *(np.stack([pad(values) for values in field]) for field in zip(*roots, strict=True))
    )

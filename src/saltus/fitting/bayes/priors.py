"""SciPy laws as priors, in coordinates that have no bounds and a density that JAX can follow."""

import dataclasses
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from saltus.errors import ModelError
from saltus.fitting.optimise.unknowns import Unknowns
from saltus.network.starts import quantiles, varies

_FARTHEST = 690.0
"""In e-folds, within the range of a float."""
_NODES = 4001
_NEVER = -1e30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Priors(Unknowns):
    """A coordinate is the logarithm of the distance from one bound, or the logit between two.

    SciPy's densities cannot be traced, so each is tabulated on a grid that is finest in its bulk.
    """

    floor: np.ndarray
    ceiling: np.ndarray
    median: np.ndarray
    width: np.ndarray
    """Like `median`, in the coordinates: the standard deviation that matches the quartiles."""
    nodes: np.ndarray
    densities: np.ndarray
    """The log-density of each coordinate at its `nodes`, (unknowns, nodes)."""

    def values(self, point: np.ndarray | Array, xp: ModuleType = np) -> np.ndarray:
        below, above = xp.isfinite(self.floor), xp.isfinite(self.ceiling)
        floor, ceiling = xp.where(below, self.floor, 0.0), xp.where(above, self.ceiling, 0.0)
        bounded = xp.clip(point, -_FARTHEST, _FARTHEST)
        between = floor + (ceiling - floor) * xp.exp(-xp.logaddexp(0.0, -bounded))
        beyond = xp.where(below, floor + xp.exp(bounded), ceiling - xp.exp(-bounded))
        return xp.where(below & above, between, xp.where(below | above, beyond, point * self.unit))

    def point(self, values: np.ndarray) -> np.ndarray:
        below, above = np.isfinite(self.floor), np.isfinite(self.ceiling)
        with np.errstate(all="ignore"):
            logit = np.where(below, np.log(values - self.floor), 0.0)
            logit -= np.where(above, np.log(self.ceiling - values), 0.0)
        return np.where(below | above, logit.clip(-_FARTHEST, _FARTHEST), values / self.unit)

    def slope(self, point: np.ndarray) -> np.ndarray:
        below, above = np.isfinite(self.floor), np.isfinite(self.ceiling)
        with np.errstate(all="ignore"):
            between = (self.ceiling - self.floor) / (2 + 2 * np.cosh(point))
            beyond = np.exp(np.where(below, point, -point))
        return np.where(below & above, between, np.where(below | above, beyond, self.unit))

    def log_density(self, point: np.ndarray | Array, xp: ModuleType = np) -> Any:
        tables = zip(point, self.nodes, self.densities, strict=True)
        return sum(xp.interp(*table, left=_NEVER, right=_NEVER) for table in tables)

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        def loss(at: np.ndarray) -> float:
            return -self.log_density(np.clip(at, self.low, self.high))

        # Steps that span many nodes, since the table itself has no curvature.
        sizes = 0.1 * np.minimum(self.width, 1.0)
        up, down = (np.array([loss(point + s) for s in np.diag(way * sizes)]) for way in (1, -1))
        curvature = np.maximum((up + down - 2 * loss(point)) / sizes**2, 0.25 / self.width**2)
        return loss(point), (up - down) / (2 * sizes), np.diag(curvature)


def make_priors(prior: Mapping[str, Any], usual: Mapping[str, float] = {}) -> Priors:
    """`usual` values give the unit of an unbounded unknown whose prior is far wider."""
    if not (isinstance(prior, Mapping) and prior and all(isinstance(k, str) for k in prior)):
        raise ModelError(
            "prior must map each unknown to a SciPy law, as in {'k': scipy.stats.lognorm(1)}, "
            f"got {prior!r}."
        )
    laws = list(prior.values())
    floor, ceiling, *quartiles = np.transpose([_described(*item) for item in prior.items()])
    free = np.isinf(floor) & np.isinf(ceiling)
    sizes = [abs(usual.get(name, 0.0)) or 1e300 for name in prior]
    unit, none = np.where(free, np.minimum(quartiles[2] - quartiles[0], sizes), 1.0), 0 * free
    priors = Priors(tuple(prior), floor == 0, unit, none, none, floor, ceiling, *[none] * 4)
    lower, median, upper = map(priors.point, quartiles)
    width = (upper - lower) / 1.349
    reach = np.where(free, 1e6, np.minimum(2 * _FARTHEST / width, 1e6))
    bulk = median + width * np.sinh(np.linspace(-1, 1, _NODES)[:, None] * np.arcsinh(reach))
    near = np.linspace(-40, 40, _NODES)[:, None] + none
    nodes = np.sort(
        np.vstack([np.where(free, bulk, bulk.clip(-_FARTHEST, _FARTHEST)), near]), axis=0
    )
    with np.errstate(all="ignore"):
        densities = np.array(
            [law.logpdf(v) for law, v in zip(laws, priors.values(nodes).T, strict=True)]
        )
        densities += np.log(priors.slope(nodes).T)
    held = np.isfinite(densities) & (densities > _NEVER)
    low = np.where(held, nodes.T, np.inf).min(axis=1)
    high = np.where(held, nodes.T, -np.inf).max(axis=1)
    densities = np.where(held, densities, _NEVER)
    return dataclasses.replace(
        priors, low=low, high=high, median=median, width=width, nodes=nodes.T, densities=densities
    )


def _described(name: str, law: Any) -> np.ndarray:
    """The ends of its support, and its quartiles."""
    try:
        with np.errstate(all="ignore"):
            points = [quantiles(law, np.array(share)) for share in (0.25, 0.5, 0.75)]
            found = np.array([*law.support(), *points], float)
            density = law.logpdf(found[2:]) if varies(law) else np.nan
        if found.shape == (5,) and found[2] < found[4] and np.isfinite(density).any():
            return found
    except (AttributeError, TypeError, ValueError):
        pass
    raise ModelError(
        f"prior[{name!r}] must be one continuous SciPy law with its parameters given, such as "
        f"scipy.stats.lognorm(1), got {law!r}. A fixed value belongs in params=, and the law of a "
        "whole initial count in init=."
    )

"""Whether a solve can be trusted, and along which axes a finer mesh would help if not."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from saltus.errors import Status
from saltus.theory.fokker_planck.mesh import marginal
from saltus.theory.fokker_planck.region import Problem

EDGE_LIMIT = 1e-4
"""The most probability that may lie where the mesh ends short of a wall."""

INVALID_LIMIT = 1e-3
"""The most that may lie where a propensity is invalid: a diffusion strays where jumps cannot."""


class Verdict(NamedTuple):
    """All floats, so that it can pass through a derivative."""

    error: Any
    """How far the answer is from the one on a mesh of half as many cells."""
    failure: Any
    """The `Status` of any other trouble."""
    refine: Any
    """1 for each axis that needs more cells first."""


def verdict(error: Any, failures: Mapping[Status, Any], need: Any) -> Verdict:
    """The first of `failures` that holds is the one reported."""
    failure = jnp.select(list(failures.values()), [float(status) for status in failures], 0.0)
    refine = ~(need < 0.45 * need.max())
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    return Verdict(error, failure.astype(error.dtype), refine.astype(error.dtype))


def yardstick(fine: Any, coarse: Any, every_count: Any) -> Any:
    """What to compare `fine` with: itself, if its mesh saw every count (see `Mesh`)."""

    def choose(own: Any, other: Any) -> Any:
        return jnp.where(every_count, own, other) if own.shape == other.shape else other

    return jax.tree.map(choose, fine, coarse)


def need_of_cells(problem: Problem, diffusion: Any, law: Any) -> Any:
    """How short of cells each axis is; `diffusion` is from `scheme.added_diffusion`."""
    if problem.square:
        # Square cells shrink together, but an axis that is half empty has the room already.
        return jnp.stack([(marginal(law, axis) > 1e-9).mean() for axis in range(law.ndim)])
    added, true = diffusion
    return added / jnp.where(true > 0, true, 1.0) + 1e-3


def relative(fine: Any, coarse: Any, floor: float = 0.0) -> Any:
    same = (fine == coarse) | (jnp.isnan(fine) & jnp.isnan(coarse))
    return jnp.where(same, 0.0, jnp.abs(fine - coarse) / jnp.maximum(jnp.abs(fine), floor))

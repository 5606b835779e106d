"""Whether a solve can be trusted, and along which axes a finer mesh would help if not."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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
    """How far the answer is from that of `Problem.reference`."""
    failure: Any
    """The `Status` of any other trouble."""
    refine: Any
    """1 for each axis that needs more cells first."""
    omitted: Any
    """1 if the answer is sound but for a figure that the mesh cannot resolve, which is NaN."""


def verdict(error: Any, failures: Mapping[Status, Any], need: Any, omitted: Any = False) -> Verdict:
    """The first of `failures` that holds is the one reported."""
    failure = jnp.select(list(failures.values()), [float(status) for status in failures], 0.0)
    refine = ~(need < 0.45 * need.max())
    return Verdict(*(jnp.asarray(x, error.dtype) for x in (error, failure, refine, omitted)))


def largest(*errors: Any) -> Any:
    """The largest of `errors` in size. NaN counts as infinite, since XLA's maximum may drop it."""
    sizes = jnp.abs(jnp.concatenate([jnp.ravel(error) for error in errors]))
    return jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max()


def need_of_cells(problem: Problem, diffusion: Any, law: Any) -> Any:
    """How short of cells each axis is; `diffusion` is from `scheme.added_diffusion`."""
    if problem.square:
        # Square cells shrink together, but an axis that is half empty has the room already.
        return jnp.stack([(marginal(law, axis) > 1e-9).mean() for axis in range(law.ndim)])
    added, true = diffusion
    return added / jnp.where(true > 0, true, 1.0) + 1e-3


def relative(fine: Any, coarse: Any, floor: float = 0.0) -> Any:
    gap = jnp.abs(fine - coarse) / jnp.maximum(jnp.abs(fine), floor)
    return jnp.where(fine == coarse, 0.0, gap)

"""The error estimate of a solve, and along which axes a finer mesh would reduce it."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from saltus.errors import Status
from saltus.theory.contract import Arrivals
from saltus.theory.fokker_planck.domain import Setup
from saltus.theory.fokker_planck.mesh import MeshLaw, marginal

EDGE_LIMIT = 1e-4
"""The most probability that may lie where the mesh ends short of a wall."""

INVALID_LIMIT = 1e-3
"""The most that may lie where a propensity is invalid: a diffusion strays where jumps cannot."""

RARE = 1e-4
"""An outcome less likely than this is held to an absolute error, and not a relative one."""


class ErrorEstimate(NamedTuple):
    """All floats, so that it can pass through a derivative."""

    error: Array
    """How far the answer is from that of `Setup.reference`."""
    failure: Array
    """The `Status` of any other trouble."""
    refine: Array
    """1 for each axis that needs more cells first."""
    omitted: ArrayLike
    """1 if the answer is sound but for a figure that the mesh cannot resolve, which is NaN."""


def estimate(
    error: Array, failures: Mapping[Status, Array | bool], need: Array, omitted: ArrayLike = False
) -> ErrorEstimate:
    """The first of `failures` that holds is the one reported."""
    failure = jnp.select(list(failures.values()), [float(status) for status in failures], 0.0)
    refine = ~(need < 0.45 * need.max())
    return ErrorEstimate(*(jnp.asarray(x, error.dtype) for x in (error, failure, refine, omitted)))


def largest(*errors: Array) -> Array:
    """The largest of `errors` in size. NaN counts as infinite, since XLA's maximum may drop it."""
    sizes = jnp.abs(jnp.concatenate([jnp.ravel(error) for error in errors]))
    return jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max()


def need_of_cells(setup: Setup, diffusion: Array, law: Array) -> Array:
    """How short of cells each axis is; `diffusion` is from `scheme.added_diffusion`."""
    if setup.square:
        # Square cells shrink together, but an axis that is half empty has the room already.
        return jnp.stack([(marginal(law, axis) > 1e-9).mean() for axis in range(law.ndim)])
    added, true = diffusion
    return added / jnp.where(true > 0, true, 1.0) + 1e-3


def relative(fine: Array, coarse: Array, floor: float = 0.0) -> Array:
    gap = jnp.abs(fine - coarse) / jnp.maximum(jnp.abs(fine), floor)
    return jnp.where(fine == coarse, 0.0, gap)


def disagreement(law: MeshLaw, reference: MeshLaw) -> Array:
    """The largest difference in a mean, a covariance or a cumulative probability, made relative."""
    fine, coarse = law.moments, reference.moments
    assert fine.covariance is not None and coarse.covariance is not None
    variance = jnp.diagonal(fine.covariance, axis1=-2, axis2=-1)
    scale = jnp.maximum(jnp.sqrt(variance + 0.01), 0.01 * jnp.abs(fine.mean))
    # At a wall the equation itself misses up to half a count of variance: no mesh need do better.
    spread = jnp.sqrt(variance + 10)
    errors = [
        (fine.mean - coarse.mean) / scale,
        (fine.covariance - coarse.covariance) / (spread[..., None] * spread[..., None, :]),
        *(jnp.cumsum(fine.histograms[k] - coarse.histograms[k], axis=-1) for k in fine.histograms),
    ]
    return largest(*errors, 0 * law.density)


def compared(fine: Arrivals, coarse: Arrivals, tolerance: Array) -> tuple[Arrivals, Array]:
    """`fine` without the mean time to any rare outcome that is unresolved; and its error."""
    times = relative(fine.mean_time_to, coarse.mean_time_to)
    none = jnp.isnan(fine.mean_time) & jnp.isnan(coarse.mean_time)
    error = largest(
        relative(fine.probability, coarse.probability, RARE),
        jnp.where(fine.probability > RARE, times, 0.0),
        jnp.where(none, fine.probability, relative(fine.mean_time, coarse.mean_time)),
        fine.censored - coarse.censored,
    )
    kept = jnp.where(times <= tolerance, fine.mean_time_to, jnp.nan)
    return fine._replace(mean_time_to=kept), error


def omits_a_time(arrivals: Arrivals, beyond_mesh: Array) -> Array:
    """Whether a mean time is NaN although paths arrive, or might if the mesh went further."""
    return (jnp.isnan(arrivals.mean_time_to) & ((arrivals.probability > 0) | beyond_mesh)).any()

"""The finite-volume scheme: the rate at which each cell passes probability to its neighbours.

The diffusion matrix is a sum of terms a_r v_r v_r^T, one along each reaction's jump v_r. Giving
each of those directions its own one-dimensional flux takes in cross-diffusion with no negative
rate, so the scheme is a Markov chain: it conserves probability and keeps it non-negative.

A node on a wall has only the reactions that can fire there, and moves off by their drift. If there
is none the wall absorbs. Otherwise it reflects, and holds what arrives just long enough for the
mean to obey its equation exactly. So no wall needs to be classified in advance.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from saltus.theory.fokker_planck.coefficients import real_propensities
from saltus.theory.fokker_planck.mesh import Mesh
from saltus.theory.fokker_planck.plane import Plane
from saltus.theory.fokker_planck.region import Problem, Region, outcome_where


class Field(NamedTuple):
    """The coefficients at the nodes, split by direction: (*shape, directions)."""

    drift: Any
    diffusion: Any
    outcome: Any
    """The outcome with which each node stops the process, or -1; (*shape)."""
    invalid: Any
    """Whether a propensity is negative or not finite; (*shape)."""


def field_on(
    problem: Problem, region: Region, mesh: Mesh, params: Mapping[str, Any], t: Any
) -> Field:
    plane, nodes, species = problem.plane, mesh.nodes(), len(region.origin)
    step = jnp.minimum(*mesh.steps())[..., None, :]
    distance = combine(nodes, region.normals.T) + region.offsets
    touching = distance < (jnp.abs(region.normals) * step).max(axis=-1) / 2
    empty = touching[..., :species]
    counts = region.floors + jnp.where(empty, 0.0, distance[..., :species])
    rates = real_propensities(plane.network, counts, params, t)
    rates = jnp.where(combine(empty, plane.network.stoichiometry < 0), 0.0, rates)
    valid = jnp.isfinite(rates) & (rates >= 0)
    outcome = outcome_where(problem, touching)
    running = outcome < 0
    rates = jnp.where(valid & running[..., None], rates, 0.0)
    leaving = combine(empty, plane.link @ plane.directions.T != 0)
    diffusion = jnp.where(leaving, 0.0, combine(rates, plane.lengths**2))
    return Field(combine(rates, plane.lengths), diffusion, outcome, running & ~valid.all(axis=-1))


def combine(values: Any, weights: Any) -> Any:
    """`values @ weights` for a small matrix, as elementwise work that the compiler can fuse."""
    total = values[..., 0, None] * weights[0]
    for row in range(1, len(weights)):
        total += values[..., row, None] * weights[row]
    return total


def offsets_of(plane: Plane) -> np.ndarray:
    """Where each of the rates leads, in nodes: along every direction, then against it."""
    return np.concatenate([plane.directions, -plane.directions])


def strides_of(plane: Plane, mesh: Mesh) -> Any:
    """How many lengths of each direction lie between neighbours on a uniform mesh."""
    return jnp.stack([mesh.gaps[np.flatnonzero(way)[0]][0] for way in plane.directions])


def central_rates(plane: Plane, mesh: Mesh, field: Field, velocity: Any = 0.0) -> Any:
    """Rates on a uniform mesh whose nodes move at `velocity`, (offsets, *shape).

    They have exactly the drift and the diffusion wherever that takes no negative rate. Elsewhere
    they have the least extra diffusion that avoids one.
    """
    velocity += jnp.zeros((*mesh.shape, plane.dimension))
    drift = _shared_drift(plane, field, velocity)
    drift = jnp.where(mesh.sees_every_count() & ~velocity.any(), field.drift, drift)
    step = strides_of(plane, mesh)
    flow = jnp.where(field.outcome[..., None] < 0, drift * step, 0.0)
    # A trace of flow against the drift keeps every node that diffusion can reach reachable.
    trace = 1.0 if plane.exact_jumps else jnp.where(field.diffusion > 0, 1.002, 1.0)
    spread = jnp.maximum(field.diffusion, jnp.abs(flow) * trace)
    rates = jnp.concatenate([(spread + flow) / step**2, (spread - flow) / step**2], axis=-1) / 2
    return jnp.where(_has_neighbour(plane, mesh.shape), jnp.moveaxis(rates, -1, 0), 0.0)


def _shared_drift(plane: Plane, field: Field, velocity: Any) -> Any:
    """The drift relative to the nodes, shared among the directions that can best carry it.

    Around a cycle of reactions each one's own drift is large although their sum is not. These
    shares have the same sum, and the least sum of drift^2 / diffusion.
    """
    ways, diffusion = plane.directions.astype(float), field.diffusion
    if len(ways) == plane.dimension:
        return field.drift - velocity
    across = np.stack([ways[:, 1], -ways[:, 0]])
    cross = ways @ across
    free = diffusion > 0
    weight = diffusion / jnp.where(free.any(-1), diffusion.sum(-1), 1.0)[..., None]
    determinant = (weight * combine(weight, cross**2)).sum(axis=-1, keepdims=True) / 2
    total = combine(jnp.where(free, field.drift, 0.0), ways) - velocity
    share = weight * combine(weight * combine(total, across), cross.T)
    regular = determinant > 1e-12
    shared = jnp.where(free, share / jnp.where(regular, determinant, 1.0), field.drift)
    # With diffusion along one line only, the motion of the nodes across it falls to the axes.
    along = weight * combine(velocity, ways.T / (ways**2).sum(axis=1))
    aside = combine(velocity - combine(along, ways), np.eye(2, len(ways)))
    return jnp.where(regular, shared, field.drift - along - aside)


def _has_neighbour(plane: Plane, shape: tuple[int, ...]) -> np.ndarray:
    index = np.moveaxis(np.indices(shape), 0, -1)
    return np.stack([((index + o >= 0) & (index + o < shape)).all(-1) for o in offsets_of(plane)])


def fitted_log_rates(mesh: Mesh, field: Field) -> tuple[Any, Any]:
    """Scharfetter-Gummel rates up and down a line of any spacing, as (factor, exponent).

    Each is factor * exp(-exponent), (2, nodes). They are exact for constant coefficients, which
    keeps the odds of crossing a barrier right when those are exponentially small.
    """
    step = jnp.stack(mesh.steps())[..., 0]
    drift, diffusion = field.drift[:, 0] * np.array([[1.0], [-1.0]]), field.diffusion[:, 0]
    noisy = diffusion > 0
    peclet = 2 * step * (drift / jnp.where(noisy, diffusion, 1.0))
    size = jnp.where(peclet > 0, peclet, -peclet)
    small = size < 1e-3
    safe = jnp.where(small, 1.0, size)
    bernoulli = jnp.where(small, 1 + size / 2 + size**2 / 12, -safe / jnp.expm1(-safe))
    upwind = jnp.where(drift > 0, drift, 0.0)
    factor = jnp.where(noisy, diffusion / step.sum(axis=0) * bernoulli, upwind) / step
    # Sums of larger exponents would leave no digits for the part of the law that matters.
    steepest = 1e9 if jnp.finfo(step.dtype).bits == 64 else 300.0
    exponent = jnp.where(noisy & (peclet <= 0), jnp.minimum(size, steepest), 0.0)
    return factor.at[0, -1].set(0.0).at[1, 0].set(0.0), exponent


def added_diffusion(plane: Plane, mesh: Mesh, fluxes: Any, field: Field, law: Any) -> Any:
    """The mean diffusion along each axis that the `fluxes` of `law` add, and the true one."""
    step = jnp.stack([gap[0] for gap in mesh.gaps])
    scheme = fluxes.reshape(len(fluxes), -1).sum(axis=1) @ offsets_of(plane) ** 2 * step**2
    true = jnp.tensordot(law, field.diffusion, law.ndim) @ plane.directions**2
    return jnp.stack([scheme - true, true])

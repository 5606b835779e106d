"""The moving mesh of a time course: where it goes next, and how long a step may be.

On a fixed mesh, a narrow law that travels needs cells of about one count, or the scheme smears it.
A mesh that travels and widens with the law sees only the drift across the law, which is small at
any population.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from saltus.network.kinetics import named_values
from saltus.theory.fokker_planck.coefficients import real_propensities
from saltus.theory.fokker_planck.mesh import Mesh, fitted_window, marginal
from saltus.theory.fokker_planck.region import Problem, Region
from saltus.theory.fokker_planck.scheme import field_on
from saltus.theory.switches import safe_step

TAIL = 1e-7
"""The window aims to hold all but this much of each tail, with a margin."""
MARGIN = 0.13
SIGMAS = 14
"""How many standard deviations of a normal law that makes the window."""


def plan_step(
    problem: Problem,
    region: Region,
    params: Mapping[str, Any],
    window: Any,
    law: Any,
    t: Any,
    longest: Any,
    pace: Any,
) -> tuple[Any, Any]:
    """(a step of at most `longest`, the window wanted after it). Neither carries a gradient."""
    region, params, window, law, t, longest = jax.lax.stop_gradient(
        (region, params, window, law, t, longest)
    )
    mesh, ways = Mesh.uniform(window, problem.cells), problem.plane.directions
    field = field_on(problem, region, mesh, params, t)
    # The field has no diffusion off a wall, but every jump is at least one count long.
    drift, diffusion = field.drift @ ways, jnp.maximum(field.diffusion, abs(field.drift)) @ ways**2
    width = window[1] - window[0]

    # The edges must keep up with the tails, however little probability those hold.
    tails = jnp.sqrt(jnp.sqrt(law))
    scatter = jnp.sqrt(_average(tails, (drift - _average(tails, drift)) ** 2))
    haste = 600 * _average(tails, diffusion) / width**2 + 40 * scatter / width
    step = jnp.minimum(longest, pace * _coarseness(problem) / haste.max())
    centre, speed = _average(law, mesh.nodes()), _average(law, drift)
    step, speed = _smooth_step(problem, region, params, centre, speed, width / SIGMAS, t, step)

    target = _support(mesh, law)
    wanted = window + jnp.minimum(step * haste, 1.0) * (target - window) + step * speed
    box = jnp.stack([region.low, region.high])
    held = jnp.stack([target[0] <= box[0], target[1] >= box[1]]) & (window == box)
    return step, jnp.where(held, box, wanted)


def next_pace(problem: Problem, pace: Any, before: tuple[Any, Any], after: tuple[Any, Any]) -> Any:
    """Steps lengthen while they change little, as when one species is much faster than the other.

    `before` and `after` are the window and the law on either side of the last step.
    """
    if problem.plane.network.time_dependent:
        return pace
    (old_window, old_law), (window, law) = jax.lax.stop_gradient((before, after))
    travel = (jnp.abs(window - old_window) / (window[1] - window[0])).max()
    # Square roots give the tails a say.
    change = jnp.abs(jnp.sqrt(law) - jnp.sqrt(old_law)).sum() / jnp.sqrt(law).sum()
    room = _coarseness(problem) / jnp.maximum(40 * travel, 8 * change)
    return jnp.maximum(pace * jnp.clip(jnp.sqrt(room), 0.25, 1.3), 1.0)


def moved(problem: Problem, region: Region, window: Any, wanted: Any) -> tuple[Any, Mesh, Any]:
    """(the next window, the mesh halfway there, how far each node goes)."""
    following = fitted_window(problem, region, wanted)
    travel = Mesh.uniform(following - window, problem.cells).nodes()
    return following, Mesh.uniform((window + following) / 2, problem.cells), travel


def _coarseness(problem: Problem) -> float:
    """Steps shrink with the cells, so that comparing two meshes tests them too."""
    cells = [n / 2 for n in problem.cells] if problem.plane.exact_jumps else problem.cells
    return 128 / cells[0] if len(cells) == 1 else 32 / math.sqrt(math.prod(cells))


def _average(weights: Any, values: Any) -> Any:
    return jnp.tensordot(weights, values, weights.ndim) / weights.sum()


def _support(mesh: Mesh, law: Any) -> Any:
    """The window that the law would fill. Interpolation keeps it from jumping a cell at a time."""

    def tail_end(mass: Any, nodes: Any) -> Any:
        return jnp.interp(jnp.log(TAIL), jnp.log(jnp.cumsum(mass) + TAIL**3), nodes)

    sides = [(marginal(law, axis), nodes) for axis, nodes in enumerate(mesh.axes)]
    low, high = (
        jnp.stack([tail_end(mass[::order], nodes[::order]) for mass, nodes in sides])
        for order in (1, -1)
    )
    return jnp.stack([low - MARGIN * (high - low), high + MARGIN * (high - low)])


def _smooth_step(
    problem: Problem,
    region: Region,
    params: Mapping[str, Any],
    centre: Any,
    speed: Any,
    scale: Any,
    t: Any,
    step: Any,
) -> tuple[Any, Any]:
    """(step, the speed at its middle), shortened until the coefficients change little in it."""
    plane = problem.plane
    jumps = plane.lengths @ plane.directions
    shares = jnp.array([0.0, 0.5, 0.999], step.dtype)

    def counts_at(y: Any) -> Any:
        return jnp.maximum(region.origin + y @ plane.link.T, region.floors)

    def trial(step: Any) -> tuple[Any, Any, Any]:
        counts = counts_at(centre + step * shares[:, None] * speed)
        rates = real_propensities(plane.network, counts, params, t + step * shares)
        change = jnp.nan_to_num(rates[1:] - rates[0], posinf=0.0, neginf=0.0)
        error = jnp.maximum(jnp.abs(change @ jumps) / scale, jnp.abs(change @ jumps**2) / scale**2)
        return step, speed + change[0] @ jumps, step * error.max() > 0.1 * _coarseness(problem) ** 2

    values = named_values(plane.network, counts_at(centre), params)
    first = trial(safe_step(plane.network, values, t, step))
    return jax.lax.while_loop(lambda tried: tried[2], lambda tried: trial(0.7 * tried[0]), first)[
        :2
    ]

"""The moving mesh of a time course: where it goes, how long a step is, and the step itself.

On a fixed mesh, a narrow law that travels needs cells of about one count, or the scheme smears it.
A mesh that travels and widens with the law sees only the drift across the law, which is small at
any population.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from saltus.network.kinetics import named_values
from saltus.theory.contract import Params
from saltus.theory.fokker_planck.domain import ReducedCoordinates, Region, Setup
from saltus.theory.fokker_planck.mesh import Mesh, fitted_window, marginal
from saltus.theory.fokker_planck.scheme import (
    Coefficients,
    central_rates,
    coefficients_on,
    offsets_of,
    real_propensities,
    strides_of,
)
from saltus.theory.timeline.steps import safe_step

TAIL = 1e-7
"""The window aims to hold all but this much of each tail, with a margin."""
MARGIN = 0.13
SIGMAS = 14
"""How many standard deviations of a normal law that makes the window."""
SMOOTH = 4.0
"""A law counts as smooth where it falls by less than this factor from one node to the next."""


def plan_step(
    setup: Setup,
    region: Region,
    params: Params,
    window: Array,
    law: Array,
    t: Array,
    longest: Array,
    pace: Array,
) -> tuple[Array, Array]:
    """(a step of at most `longest`, the window wanted after it). Neither carries a gradient."""
    region, params, window, law, t, longest = jax.lax.stop_gradient(
        (region, params, window, law, t, longest)
    )
    mesh, ways = Mesh.uniform(window, setup.cells), setup.reduced.directions
    coefficients = coefficients_on(setup, region, mesh, params, t)
    # The scheme has no diffusion off a wall, but every jump is at least one count long.
    drift = coefficients.drift @ ways
    diffusion = jnp.maximum(coefficients.diffusion, abs(coefficients.drift)) @ ways**2
    width = window[1] - window[0]

    # The edges must keep up with the tails, however little probability those hold.
    tails = jnp.sqrt(jnp.sqrt(law))
    scatter = jnp.sqrt(_average(tails, (drift - _average(tails, drift)) ** 2))
    haste = 600 * _average(tails, diffusion) / width**2 + 40 * scatter / width
    step = jnp.minimum(longest, pace * _coarseness(setup) / haste.max())
    centre, speed = _average(law, mesh.nodes()), _average(law, drift)
    step, speed = _smooth_step(setup, region, params, centre, speed, width / SIGMAS, t, step)

    target = support(mesh, law)
    wanted = window + jnp.minimum(step * haste, 1.0) * (target - window) + step * speed
    held = jnp.stack([target[0] <= region.low, target[1] >= region.high]) & (window == region.box)
    return step, jnp.where(held, region.box, wanted)


def next_pace(
    setup: Setup, pace: Array, before: tuple[Array, Array], after: tuple[Array, Array]
) -> Array:
    """Steps lengthen while they change little, as when one species is much faster than the other.

    `before` and `after` are the window and the law on either side of the last step.
    """
    if setup.reduced.network.time_dependent:
        return pace
    (old_window, old_law), (window, law) = jax.lax.stop_gradient((before, after))
    travel = (jnp.abs(window - old_window) / (window[1] - window[0])).max()
    # Square roots give the tails a say.
    change = jnp.abs(jnp.sqrt(law) - jnp.sqrt(old_law)).sum() / jnp.sqrt(law).sum()
    room = _coarseness(setup) / jnp.maximum(40 * travel, 8 * change)
    return jnp.maximum(pace * jnp.clip(jnp.sqrt(room), 0.25, 1.3), 1.0)


def moved(setup: Setup, region: Region, window: Array, wanted: Array) -> tuple[Array, Mesh, Array]:
    """(the next window, the mesh halfway there, how far each node goes)."""
    following = fitted_window(setup, region, wanted)
    travel = Mesh.uniform(following - window, setup.cells).nodes()
    return following, Mesh.uniform((window + following) / 2, setup.cells), travel


def _coarseness(setup: Setup) -> float:
    """Steps shrink with the cells, so that comparing two meshes tests them too."""
    cells = [n / 2 for n in setup.cells] if setup.reduced.exact_jumps else setup.cells
    return 128 / cells[0] if len(cells) == 1 else 32 / math.sqrt(math.prod(cells))


def _average(weights: Array, values: Array) -> Array:
    return jnp.tensordot(weights, values, weights.ndim) / weights.sum()


def support(mesh: Mesh, law: Array) -> Array:
    """The window that the law would fill. Interpolation keeps it from jumping a cell at a time."""

    def tail_end(mass: Array, nodes: Array) -> Array:
        return jnp.interp(jnp.log(TAIL), jnp.log(jnp.cumsum(mass) + TAIL**3), nodes)

    sides = [(marginal(law, axis), nodes) for axis, nodes in enumerate(mesh.axes)]
    low, high = (
        jnp.stack([tail_end(mass[::order], nodes[::order]) for mass, nodes in sides])
        for order in (1, -1)
    )
    return jnp.stack([low - MARGIN * (high - low), high + MARGIN * (high - low)])


def _smooth_step(
    setup: Setup,
    region: Region,
    params: Params,
    centre: Array,
    speed: Array,
    scale: Array,
    t: Array,
    step: Array,
) -> tuple[Array, Array]:
    """(step, the speed at its middle), shortened until the coefficients change little in it."""
    reduced = setup.reduced
    jumps = reduced.lengths @ reduced.directions
    shares = jnp.array([0.0, 0.5, 0.999], step.dtype)

    def counts_at(y: Array) -> Array:
        return jnp.maximum(region.origin + y @ reduced.link.T, region.floors)

    def trial(step: Array) -> tuple[Array, Array, Array]:
        counts = counts_at(centre + step * shares[:, None] * speed)
        rates = real_propensities(reduced.network, counts, params, t + step * shares)
        change = jnp.nan_to_num(rates[1:] - rates[0], posinf=0.0, neginf=0.0)
        error = jnp.maximum(jnp.abs(change @ jumps) / scale, jnp.abs(change @ jumps**2) / scale**2)
        return step, speed + change[0] @ jumps, step * error.max() > 0.1 * _coarseness(setup) ** 2

    values = named_values(reduced.network, counts_at(centre), params)
    first = trial(safe_step(reduced.network, values, t, step))
    last = jax.lax.while_loop(lambda tried: tried[2], lambda tried: trial(0.7 * tried[0]), first)
    return last[:2]


class Transport(NamedTuple):
    """Advances a law on a uniform mesh, with no negative probability and no needless smearing.

    Where drift outweighs diffusion across a cell, rates can only stay positive by adding diffusion.
    Wherever the law on a plane is smooth that surplus is taken back, as in flux-corrected
    transport. The mean is untouched either way.

    The arrays are flat, so that every shift is one slice, which compiles to vector code.
    """

    offsets: list[int]
    rates: Array
    """(offsets, nodes)."""
    surplus: Array
    """What both rates along each direction have beyond the equation's diffusion; none on a line."""

    def fluxes(self, law: Array) -> Array:
        """The probability that leaves each node of a plane in unit time, (offsets, nodes)."""
        at = self._shifter(law.ravel())
        smooth = jnp.stack([_smooth_part(at, way) for way in self.offsets[: len(self.surplus)]])
        return self.rates * at(0) - jnp.tile(self.surplus * smooth, (2, 1))

    def advance(self, law: Array, step: Array, budget: Array) -> tuple[Array, Array]:
        """The law a `step` later, to second order, and the stages it took.

        This is the strong-stability-preserving Runge-Kutta method with any number of stages: an
        average of Euler steps that are each too short to make anything negative.
        """
        parts = jax.lax.stop_gradient(jnp.maximum(jnp.ceil(1.1 * step * self._drain()), 16.0))
        moves = step / parts * self.rates
        stay = 1 - moves.sum(axis=0)
        inflows = [self._shifter(m)(o) for m, o in zip(moves, self.offsets, strict=True)]
        spares = [self._shifter(step / parts * surplus) for surplus in self.surplus]

        def euler(_: Array, padded: Array) -> Array:
            at = self._slicer(padded)
            new = sum((m * at(o) for m, o in zip(inflows, self.offsets, strict=True)), stay * at(0))
            for spare, way in zip(spares, self.offsets, strict=False):
                own, *beside = (spare(k) * _smooth_part(at, way, k) for k in (0, way, -way))
                new += 2 * own - sum(beside)
            return jnp.pad(new, self._margin)

        stages = jnp.where(parts < budget, parts + 1, 0).astype(jnp.int32)
        last = jax.lax.fori_loop(0, stages, euler, jnp.pad(law.ravel(), self._margin))
        law = (law + parts * self._slicer(last)(0).reshape(law.shape)) / (parts + 1)
        # Where one term of a sum underflows, the others can leave a trace below zero.
        return jnp.where(law < 0, 0.0, law), parts + 1

    def _drain(self) -> Array:
        """The fastest that any node can lose its probability."""
        drain = self.rates.sum(axis=0)
        for surplus, rate, offset in zip(
            2 * [*self.surplus], self.rates, self.offsets, strict=False
        ):
            drain += SMOOTH * self._shifter(jnp.maximum(surplus - rate, 0.0))(offset)
        return drain.max()

    @property
    def _margin(self) -> int:
        return 2 * max(self.offsets)

    def _slicer(self, padded: Array) -> Callable[[int], Array]:
        margin = self._margin
        return lambda offset: padded[margin - offset : len(padded) - margin - offset]

    def _shifter(self, values: Array) -> Callable[[int], Array]:
        """From an offset to `values` carried that far along, with zeros coming in."""
        return self._slicer(jnp.pad(values, self._margin))


def transport(
    reduced: ReducedCoordinates, mesh: Mesh, coefficients: Coefficients, velocity: ArrayLike
) -> Transport:
    """For a mesh whose nodes move at `velocity`."""
    offsets = (offsets_of(reduced) @ np.array([*mesh.shape[1:], 1])).tolist()
    rates = central_rates(reduced, mesh, coefficients, velocity).reshape(len(offsets), -1)
    flow = Transport(offsets, rates, rates[:0])
    if reduced.dimension == 1:
        return flow
    needs = (coefficients.diffusion / strides_of(reduced, mesh) ** 2).reshape(rates.shape[1], -1).T
    surplus = []
    for way, up, down, need in zip(flow.offsets, *jnp.split(rates, 2), needs, strict=False):
        # Nothing may be taken back from a wall, or from beyond the mesh.
        at = flow._shifter(need)
        inside = (up > 0) & (down > 0) & (at(way) > 0) & (at(-way) > 0)
        surplus.append(jnp.where(inside, (up + down - need) / 2, 0.0))
    return flow._replace(surplus=jnp.stack(surplus))


def _smooth_part(at: Callable[[int], Array], way: int, offset: int = 0) -> Array:
    """As much of each node's probability as is at most SMOOTH times that of either neighbour."""
    return jnp.minimum(at(offset), SMOOTH * jnp.minimum(at(offset + way), at(offset - way)))

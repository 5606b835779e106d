"""Advancing a law on a uniform mesh, with no negative probability and no needless smearing.

Where drift outweighs diffusion across a cell, rates can only stay positive by adding diffusion,
which on a plane would call for cells of about one count. Wherever the law is smooth that surplus
can be taken back, as in flux-corrected transport. The mean is untouched either way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.theory.fokker_planck.mesh import Mesh
from saltus.theory.fokker_planck.plane import Plane
from saltus.theory.fokker_planck.scheme import Field, central_rates, offsets_of, strides_of

SMOOTH = 4.0
"""A law counts as smooth where it falls by less than this factor from one node to the next."""


class Transport(NamedTuple):
    """Its arrays are flat, so that every shift is one slice, which compiles to vector code."""

    offsets: list[int]
    rates: Any
    """(offsets, nodes)."""
    surplus: Any
    """What both rates along each direction have beyond the equation's diffusion; () on a line."""

    def fluxes(self, law: Any) -> Any:
        """The probability that leaves each node of a plane in unit time, (offsets, nodes)."""
        at = self._shifter(law.ravel())
        smooth = jnp.stack([_smooth_part(at, way) for way in self.offsets[: len(self.surplus)]])
        return self.rates * at(0) - jnp.tile(self.surplus * smooth, (2, 1))

    def advance(self, law: Any, step: Any, budget: Any) -> tuple[Any, Any]:
        """The law a `step` later, to second order, and the stages it took.

        This is the strong-stability-preserving Runge-Kutta method with any number of stages: an
        average of Euler steps that are each too short to make anything negative.
        """
        parts = jax.lax.stop_gradient(jnp.maximum(jnp.ceil(1.1 * step * self._drain()), 16.0))
        moves = step / parts * self.rates
        stay = 1 - moves.sum(axis=0)
        inflows = [self._shifter(m)(o) for m, o in zip(moves, self.offsets, strict=True)]
        spares = [self._shifter(step / parts * surplus) for surplus in self.surplus]

        def euler(_: Any, padded: Any) -> Any:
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

    def _drain(self) -> Any:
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

    def _slicer(self, padded: Any) -> Callable[[int], Any]:
        margin = self._margin
        return lambda offset: padded[margin - offset : len(padded) - margin - offset]

    def _shifter(self, values: Any) -> Callable[[int], Any]:
        """From an offset to `values` carried that far along, with zeros coming in."""
        return self._slicer(jnp.pad(values, self._margin))


def transport(plane: Plane, mesh: Mesh, field: Field, velocity: Any) -> Transport:
    """For a mesh whose nodes move at `velocity`."""
    rates = central_rates(plane, mesh, field, velocity).reshape(2 * len(plane.directions), -1)
    if plane.dimension == 1:
        return Transport([1, -1], rates, ())
    flow = Transport((offsets_of(plane) @ np.array([mesh.shape[1], 1])).tolist(), rates, ())
    needs = (field.diffusion / strides_of(plane, mesh) ** 2).reshape(rates.shape[1], -1).T
    surplus = []
    for way, up, down, need in zip(flow.offsets, *jnp.split(rates, 2), needs, strict=False):
        # Nothing may be taken back from a wall, or from beyond the mesh.
        at = flow._shifter(need)
        inside = (up > 0) & (down > 0) & (at(way) > 0) & (at(-way) > 0)
        surplus.append(jnp.where(inside, (up + down - need) / 2, 0.0))
    return flow._replace(surplus=jnp.stack(surplus))


def _smooth_part(at: Callable[[int], Any], way: int, offset: int = 0) -> Any:
    """As much of each node's probability as is at most SMOOTH times that of either neighbour."""
    return jnp.minimum(at(offset), SMOOTH * jnp.minimum(at(offset + way), at(offset - way)))

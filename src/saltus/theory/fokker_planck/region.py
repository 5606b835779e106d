"""Where the process can be: the walls at which a species runs out or a condition is met."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from saltus.network.expression import names_in
from saltus.theory.fokker_planck.plane import Plane
from saltus.theory.fokker_planck.stops import Threshold, stop_wall


@dataclass(frozen=True)
class Problem:
    """Everything that a solver is compiled for."""

    plane: Plane
    cells: tuple[int, ...]
    stops: tuple[Threshold, ...] = ()
    histograms: tuple[tuple[str, int], ...] = ()
    """(species, largest count)."""
    lattice: bool = False
    """Whether the mesh is a still plane with a node at every count."""

    def reference(self) -> "Problem":
        """What the error is estimated against: as a rule, the same on half as many cells.

        Cells of two counts would smear the law on a lattice, and be no guide to its error. There
        the reference is the jump process itself.
        """
        if self.lattice:
            return replace(self, plane=self.plane.with_exact_jumps())
        return replace(self, cells=tuple(n // 2 for n in self.cells))

    @property
    def outcomes(self) -> int:
        return 1 + max((stop.outcome for stop in self.stops), default=-1)

    @property
    def square(self) -> bool:
        """Whether cells must be square, for slanted jumps and walls to run from node to node."""
        index = self.plane.network.species_index
        named = [[index[n] for n in names_in(stop.excess) if n in index] for stop in self.stops]
        across = any(self.plane.link[rows].any(axis=0).sum() > 1 for rows in named)
        return self.plane.slanted or across


class Region(NamedTuple):
    """The polygon `normals @ y + offsets >= 0`: a wall for each species, then for each stop."""

    start: Any
    origin: Any
    floors: Any
    normals: Any
    offsets: Any
    low: Any
    high: Any
    """With `low`, the smallest box around the polygon. An open side is at `infinity`."""


def infinity(dtype: Any) -> float:
    """The count that stands for infinity."""
    return 1e15 if np.finfo(dtype).bits == 64 else 1e10


def region_of(
    problem: Problem, params: Mapping[str, Any], start: Any, origin: Any = None
) -> Region:
    """`origin` is given once an event has changed the conserved totals."""
    plane = problem.plane
    origin = plane.origin(start) if origin is None else origin
    floors = jnp.minimum(plane.floors, start)
    walls = [stop_wall(stop, plane, params, start, origin) for stop in problem.stops]
    normals = jnp.vstack([plane.link, *(normal for normal, _ in walls)])
    offsets = jnp.hstack([origin - floors, *(offset for _, offset in walls)])
    low = jnp.zeros(plane.dimension, start.dtype) - 1
    high = jnp.full_like(low, infinity(start.dtype))
    for _ in range(plane.dimension):
        reach = normals * jnp.where(normals > 0, high, low)
        others = reach[:, ::-1] if plane.dimension == 2 else 0.0
        bound = -(offsets[:, None] + others) / jnp.where(normals == 0, 1.0, normals)
        low = jnp.where(normals > 0, bound, -1.0).max(axis=0)
        high = jnp.where(normals < 0, bound, infinity(start.dtype)).min(axis=0)
    high = jnp.where(high > low, high, low + 1)
    return Region(start, origin, floors, normals, offsets, low, high)


def outcome_where(problem: Problem, beyond: Any) -> Any:
    """The first outcome with a wall among those that are `beyond`, (..., walls); or else -1."""
    outcome = jnp.full(beyond.shape[:-1], -1)
    for wall, stop in enumerate(reversed(problem.stops), 1):
        outcome = jnp.where(beyond[..., -wall], stop.outcome, outcome)
    return outcome


def ahead_of(problem: Problem, region: Region, sides: Any) -> Any:
    """The outcomes that draw nearer beyond the marked `sides`, (low and high, dimension)."""
    normals = region.normals[len(region.origin) :]
    nearer = ((normals > 0) & sides[0] | (normals < 0) & sides[1]).any(axis=1)
    outcomes = np.array([stop.outcome for stop in problem.stops])
    return (nearer & (outcomes == np.arange(problem.outcomes)[:, None])).any(axis=1)


def outcome_at_start(problem: Problem, region: Region) -> Any:
    distance = region.normals @ region.start[problem.plane.coordinates] + region.offsets
    return outcome_where(problem, distance <= 0)

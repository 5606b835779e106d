"""The line or plane that the reactions move in, and the lattice directions that they take."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saltus.errors import ModelError
from saltus.network.expression import names_in
from saltus.network.kinetics import propensity_expression
from saltus.network.network import Network
from saltus.theory.conservation import reduction


@dataclass(frozen=True, eq=False)
class Plane:
    """The counts are `origin + link @ y`, where the coordinates y are one or two of the species."""

    network: Network
    coordinates: np.ndarray
    """Indices of those species."""
    link: np.ndarray
    """(species, dimension)."""
    directions: np.ndarray
    """Whole-number vectors, (directions, dimension), the axes first."""
    lengths: np.ndarray
    """How far each reaction jumps along each direction, (reactions, directions)."""
    floors: np.ndarray
    """The count below which no reaction takes each species; infinite if none lowers it."""
    exact_jumps: bool = False
    """Whether `directions` are whole jumps, which makes the scheme the master equation."""

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def slanted(self) -> bool:
        """Whether a jump or a wall lies across the axes."""
        across = np.count_nonzero(self.link, axis=1).max() > 1
        return bool(across or len(self.directions) > self.dimension)

    def copied(self) -> "Plane":
        """With new arrays. JAX remembers the precision in which it first met each array object."""
        arrays: dict[str, Any] = {
            k: v.copy() for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def with_exact_jumps(self) -> "Plane":
        """For a mesh with a node at every count, on which a reaction can make its real jump."""
        jumps = (self.lengths @ self.directions).astype(int)
        signs = np.sign(self.lengths.sum(axis=1))
        ways = [*np.eye(self.dimension, dtype=int), *(jumps * signs[:, None].astype(int))]
        directions = np.array(list(dict.fromkeys(tuple(way) for way in ways if way.any())))
        lengths = signs[:, None] * (jumps[:, None] == signs[:, None, None] * directions).all(axis=2)
        return replace(self, directions=directions, lengths=lengths, exact_jumps=True)

    def origin(self, counts: Any) -> Any:
        """The counts at y = 0, with the conserved totals of `counts`."""
        return counts - counts[..., self.coordinates] @ self.link.T


@functools.lru_cache(maxsize=256)
def plane_of(network: Network) -> Plane:
    link = reduction(network).link
    dimension = link.shape[1]
    if dimension not in (1, 2):
        raise ModelError(
            "FokkerPlanck solves in one or two dimensions, but after its conservation laws the "
            f"network has {dimension}. Use sl.LinearNoise(), sl.MasterEquation() or sl.Langevin(); "
            "FokkerPlanck.drift and FokkerPlanck.diffusion work in any dimension."
        )
    in_rates = {n for r in network.reactions for n in names_in(propensity_expression(r, network))}

    def cost(plane: Plane) -> tuple[Any, ...]:
        # Walls absorb where a species in the rates runs out, and are most accurate along an axis.
        idle = sum(network.species[i] not in in_rates for i in plane.coordinates)
        return bool((plane.link % 1).any()), np.abs(plane.directions).max(), idle

    choices = map(np.array, itertools.combinations(range(len(link)), dimension))
    usable = (choice for choice in choices if abs(np.linalg.det(link[choice])) > 1e-9)
    return min((_plane(network, link, choice) for choice in usable), key=cost)


def primitive(vector: np.ndarray) -> tuple[tuple[int, ...], int]:
    """(direction, length): a whole-number `vector` as a multiple of the shortest along it."""
    length = int(np.gcd.reduce(vector) * np.sign(vector[np.flatnonzero(vector)[0]]))
    return tuple(int(step) // length for step in vector), length


def _plane(network: Network, link: np.ndarray, coordinates: np.ndarray) -> Plane:
    jumps = network.stoichiometry[coordinates].T
    moves = {row: primitive(jump) for row, jump in enumerate(jumps) if jump.any()}
    axes = [primitive(axis)[0] for axis in np.eye(len(coordinates), dtype=int)]
    directions = list(dict.fromkeys([*axes, *(direction for direction, _ in moves.values())]))
    lengths = np.zeros((len(jumps), len(directions)))
    for row, (direction, length) in moves.items():
        lengths[row, directions.index(direction)] = length
    link = np.round(link @ np.linalg.inv(link[coordinates]), 12)
    return Plane(network, coordinates, link, np.array(directions), lengths, _floors(network))


def _floors(network: Network) -> np.ndarray:
    floors = dict.fromkeys(network.species, np.inf)
    for reaction in network.reactions:
        left = dict(reaction.products) if reaction.mass_action else {}
        for name, step in reaction.change.items():
            if step < 0:
                floors[name] = min(floors[name], left.get(name, 0))
    assigned = {name for event in network.events for name in event.set}
    return np.array([0.0 if name in assigned else floor for name, floor in floors.items()])

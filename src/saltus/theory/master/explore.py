"""The search for the states that can be reached within a box of counts."""

import math
from typing import Any, NamedTuple

import numpy as np

from saltus.errors import SimulationError
from saltus.network.counts import is_count
from saltus.network.evaluate import holds
from saltus.network.expression import Expr
from saltus.network.kinetics import named_values
from saltus.theory.master.case import Case
from saltus.theory.master.moves import checked_law, is_certain, moves_of, sets_counts, supports
from saltus.theory.master.space import Graph

BATCH = 2**14
"""Candidates tried at once: enough to hide the cost of calling NumPy."""


class Box(NamedTuple):
    """The least and the greatest count of each species."""

    low: np.ndarray
    high: np.ndarray

    def holds(self, counts: np.ndarray) -> Any:
        return ((counts >= self.low) & (counts <= self.high)).all(axis=-1)


def explore(case: Case, box: Box, wall: Expr | None, limit: int) -> Graph | None:
    """The states in `box` that the start leads to, or None if there are more than `limit`.

    The search does not go on from states at which `wall` holds.
    """
    movable = not case.guessed.isdisjoint(case.network.species)
    if wall is not None and (movable or not is_certain(wall, case.uncertain)):
        wall = None
    search = _Search(case, box, wall, limit)
    search.spread(case.start[None])
    for stretch in range(len(case.stretches) if sets_counts(case.network) else 0):
        if len(search.seen) <= limit:
            moved = case.after_events(stretch, np.concatenate(search.found))
            moved = np.round(moved[is_count(moved).all(axis=-1)])
            search.cut |= not box.holds(moved).all()
            search.spread(moved[box.holds(moved)])
    if len(search.seen) > limit:
        return None
    counts = np.concatenate(search.found)
    counts = counts[np.lexsort(counts.T[::-1])]
    if not (case.traced or case.network.events or case.network.time_dependent):
        _check_rates(case, counts[~search.stopped(counts)])
    return Graph(counts, search.targets(counts), search.cut)


class _Keys:
    """A set of integers, as sorted runs that each at least double the next."""

    def __init__(self) -> None:
        self.runs: list[np.ndarray] = []

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    def add(self, keys: np.ndarray) -> np.ndarray:
        """Add the sorted `keys`, and return the positions of those that were new."""
        new = np.arange(len(keys))
        for run in self.runs:
            absent = run.take(np.searchsorted(run, keys), mode="clip") != keys
            keys, new = keys[absent], new[absent]
        if len(keys):
            while self.runs and len(self.runs[-1]) < 2 * len(keys):
                keys = np.sort(np.concatenate([self.runs.pop(), keys]), kind="stable")
            self.runs.append(keys)
        return new


class _Search:
    def __init__(self, case: Case, box: Box, wall: Expr | None, limit: int) -> None:
        self.case, self.box, self.wall, self.limit = case, box, wall, limit
        self.changes = moves_of(case.network).changes
        self.supports = supports(case.network, case.uncertain)
        # A state is known by a random linear form modulo 2^64, so a move adds a constant to it.
        self.weights = np.random.default_rng(0).integers(2**63, size=len(case.start)) * 2 + 1
        self.seen = _Keys()
        self.found: list[np.ndarray] = []
        self.cut = False

    def keys(self, counts: np.ndarray) -> np.ndarray:
        return counts.astype(np.int64) @ self.weights

    def true_at(self, condition: Expr, counts: np.ndarray) -> np.ndarray:
        values = named_values(self.case.network, counts, self.case.params)
        return np.broadcast_to(holds(condition, values, xp=np), counts.shape[:-1])

    def stopped(self, counts: np.ndarray) -> np.ndarray:
        if self.wall is None:
            return np.zeros(counts.shape[:-1], bool)
        return self.true_at(self.wall, counts)

    def admit(self, counts: np.ndarray) -> np.ndarray:
        """Record the states that are new, and return them."""
        keys, first = np.unique(self.keys(counts), return_index=True)
        self.found.append(counts[first[self.seen.add(keys)]])
        return self.found[-1]

    def spread(self, seeds: np.ndarray) -> None:
        pending = self.admit(seeds)
        while len(pending) and len(self.seen) <= self.limit:
            size = max(64, 8 * BATCH // len(self.changes))
            batch, pending = pending[:size], pending[size:]
            reach = math.ceil(BATCH / (len(batch) * len(self.changes)))
            rays = [self.ray(batch, move, reach) for move in range(len(self.changes))]
            pending = np.concatenate([pending, self.admit(np.concatenate(rays))])

    def ray(self, counts: np.ndarray, move: int, reach: int) -> np.ndarray:
        """The states met by repeating one move up to `reach` times.

        One step at a time, a chain of 10^5 states would take 10^5 rounds.
        """
        change = self.changes[move]
        for i in np.flatnonzero(change):
            ends = counts[:, i].min(), counts[:, i].max()
            room = self.box.high[i] - ends[0] if change[i] > 0 else ends[1] - self.box.low[i]
            reach = int(min(reach, room / abs(change[i]) + 1))
        before = counts + np.arange(reach)[:, None, None] * change
        after = before + change
        fires = self.true_at(self.supports[move], before) & ~self.stopped(before)
        inside = self.box.holds(after)
        reached = np.logical_and.accumulate(fires & inside)
        self.cut |= bool((fires[0] & ~inside[0] & (after[0] >= 0).all(axis=-1)).any())
        return after[reached]

    def targets(self, counts: np.ndarray) -> np.ndarray:
        keys = self.keys(counts)
        order = np.argsort(keys)
        keys = keys[order]
        targets = np.empty((len(self.changes), len(keys)), np.int32)
        for row, step in zip(targets, self.keys(self.changes), strict=True):
            place = np.searchsorted(keys, keys + step) % len(keys)
            row[order] = np.where(keys[place] == keys + step, order[place], -1)
        return targets


def _check_rates(case: Case, counts: np.ndarray) -> None:
    """Name the reaction whose propensity is invalid nearest to the start, if there is one."""
    network, moves = case.network, moves_of(case.network)
    values, zero = named_values(network, counts, case.params), np.zeros(len(counts))
    for reactions, laws in zip(moves.reactions, moves.laws, strict=True):
        for reaction, law in zip(reactions, laws, strict=True):
            rate, invalid = checked_law(law, values, 0.0, zero, np)
            if invalid.any():
                at = np.where(invalid, np.abs(counts - case.start).sum(axis=1), np.inf).argmin()
                state = ", ".join(f"{name}={values[name][at]:.0f}" for name in network.species)
                raise SimulationError(
                    f"MasterEquation failed{case.where}: a propensity must be finite and not "
                    f"negative, but that of '{reaction}' is {rate[at]:g} at {state}, which can "
                    "be reached. Guard the rate, for instance with max(0, ...)."
                )

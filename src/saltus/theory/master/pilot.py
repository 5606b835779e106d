"""A first guess at the counts that matter, from the stoichiometry and a rough mean field.

A poor guess costs time and not accuracy: the probability that leaves the box is measured.
"""

import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from saltus.network.evaluate import evaluate, holds
from saltus.network.expression import Expr
from saltus.network.kinetics import named_values, propensity_expression
from saltus.network.network import Network
from saltus.theory.master.case import Case
from saltus.theory.master.moves import moves_of

FAR = 1e6
RUNAWAY = 1e12
FOREVER = 1e18
EVALUATIONS = 30_000
"""Of single propensities, after which the pilot reports what it has seen so far."""


@functools.lru_cache(maxsize=64)
def _growth(network: Network) -> np.ndarray:
    """A mix of the moves that lowers no count, and raises every count that can rise for ever."""
    from scipy.optimize import linprog

    changes = moves_of(network).changes.T
    species, moves = changes.shape
    found = linprog(
        np.r_[np.zeros(moves), -np.ones(species)],
        np.c_[-changes, np.eye(species)],
        np.zeros(species),
        bounds=[(0, None)] * moves + [(0, 1)] * species,
    )
    return changes @ found.x[:moves]


def unbounded(network: Network) -> np.ndarray:
    """The species that no conservation law limits."""
    return _growth(network) > 0.5


def ceiling(case: Case, species: int) -> float:
    """The largest count that the conservation laws allow."""
    from scipy.optimize import linprog

    changes = moves_of(case.network).changes.T
    found = linprog(-changes[species], -changes, case.start)
    return case.start[species] - found.fun if found.success else np.inf


def visited(case: Case, wall: Expr | None) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest counts of the mean field, until `wall` holds."""
    low = high = counts = case.start
    for k, (begin, end, params) in enumerate(case.stretches):
        counts = np.nan_to_num(case.after_events(k, counts[None])[0]).clip(0, RUNAWAY)
        for counts in _path(case.network, counts, params, begin, end):  # noqa: B020
            if case.times is None and counts.max() >= RUNAWAY:
                return case.start, case.start
            low, high = np.minimum(low, counts), np.maximum(high, counts)
            if wall is not None and holds(wall, named_values(case.network, counts, params), xp=np):
                return low, high
    return low, high


def from_afar(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Where the mean field settles from very high counts, and which species run away instead.

    This finds the upper state of a switch, which a box that ends on the barrier would hide.
    """
    far = unbounded(case.network)
    start = case.start + FAR * _growth(case.network)
    *_, end = _path(case.network, start, case.params, 0.0, np.inf)
    settled = (end[far] < FAR / 100).all()
    return end if settled else case.start, (end > 100 * start) & (end.max() >= RUNAWAY)


@functools.lru_cache(maxsize=64)
def _laws(network: Network) -> list[Expr]:
    return [propensity_expression(reaction, network, "smooth") for reaction in network.reactions]


def _path(
    network: Network, counts: np.ndarray, params: Mapping[str, Any], begin: float, end: float
) -> Iterator[np.ndarray]:
    from scipy.integrate import LSODA

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        values = {**params, **dict(zip(network.species, x.clip(0, 10 * RUNAWAY), strict=True))}
        rates = np.array([evaluate(law, values, t, np) for law in _laws(network)], float)
        change = network.stoichiometry @ np.where(rates > 0, np.minimum(rates, 1e100), 0.0)
        return np.where(x > 0, change, np.maximum(change, 0.0))

    yield counts
    if end <= begin:
        return
    longest = (end - begin) / 30 if network.time_dependent else np.inf
    solver = LSODA(drift, begin, counts, min(end, FOREVER), rtol=1e-3, atol=1e-3, max_step=longest)
    while solver.status == "running" and solver.nfev * len(network.reactions) < EVALUATIONS:
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        if not np.isfinite(solver.y).all():
            return
        yield solver.y.clip(0, RUNAWAY)
        if solver.y.max() >= RUNAWAY:
            return

"""A first guess at the counts that matter, from the stoichiometry and a rough mean field.

A poor guess costs time and not accuracy: the probability that leaves the box is measured.
"""

import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from saltus.network.evaluate import evaluate, holds
from saltus.network.expression import Expr
from saltus.network.kinetics import named_values, propensity_expression
from saltus.network.network import Network
from saltus.theory.master.case import Case
from saltus.theory.master.moves import moves_of, varies_smoothly

FAR = 1e6
RUNAWAY = 1e12
FOREVER = 1e18
EVALUATIONS = 12_000
"""Of single propensities, after which the pilot reports what it has seen so far."""
MAX_NOISY_SPECIES = 20
MAX_FANO = 20.0
"""Near an instability linear noise grows without limit, and the real noise does not."""


class Extent(NamedTuple):
    """The range of the mean of each species, and of the mean with its tails."""

    least: np.ndarray
    most: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, variance: Any = 0.0) -> "Extent":
        fano = np.clip(variance / (counts + 1), 1.0, MAX_FANO)
        tail = 8 * np.sqrt(fano * counts)
        # Small counts and bursts skew the law upwards.
        return cls(counts, counts, counts - tail - 4, counts + tail + 4 + 12 * (fano - 0.5))

    def including(self, counts: np.ndarray, variance: Any = 0.0) -> "Extent":
        picks = np.minimum, np.maximum, np.minimum, np.maximum
        pairs = zip(picks, self, Extent.of(counts, variance), strict=True)
        return Extent(*(pick(old, new) for pick, old, new in pairs))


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


def visited(case: Case, wall: Expr | None) -> Extent:
    """What the mean field, and the linear noise about it, cover until `wall` holds."""
    network, counts = case.network, case.start
    extent, covariance = Extent.of(counts), np.zeros((len(counts),) * 2)
    for k, (then, end, params) in enumerate(case.stretches):
        start = np.nan_to_num(case.after_events(k, counts[None])[0]).clip(0, RUNAWAY)
        for t, counts in _path(network, start, params, then, end):
            if case.times is None and counts.max() >= RUNAWAY:
                return Extent.of(case.start)
            if t > then and len(counts) <= MAX_NOISY_SPECIES:
                covariance = _spread(network, counts, params, t, t - then, covariance)
            extent, then = extent.including(counts, covariance.diagonal()), t
            if wall is not None and holds(wall, named_values(network, counts, params), xp=np):
                return extent
    return extent


def from_afar(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Where the mean field settles from very high counts, and which species run away instead.

    This finds the upper state of a switch, which a box that ends on the barrier would hide.
    """
    start = case.start + FAR * _growth(case.network)
    *_, (_, end) = _path(case.network, start, case.params, 0.0, np.inf)
    settled = (end[unbounded(case.network)] < FAR / 100).all()
    return end if settled else case.start, (end > 100 * start) & (end.max() >= RUNAWAY)


@functools.lru_cache(maxsize=64)
def _laws(network: Network) -> list[Expr]:
    return [propensity_expression(reaction, network, "smooth") for reaction in network.reactions]


def _rates(network: Network, counts: np.ndarray, params: Mapping[str, Any], t: float) -> Any:
    values = named_values(network, counts.clip(0, 10 * RUNAWAY), params)
    rates = np.empty((*counts.shape[:-1], len(network.reactions)))
    for i, law in enumerate(_laws(network)):
        rates[..., i] = evaluate(law, values, t, np)
    return np.where(rates > 0, np.minimum(rates, 1e100), 0.0)


def _spread(
    network: Network,
    counts: np.ndarray,
    params: Mapping[str, Any],
    t: float,
    step: float,
    covariance: np.ndarray,
) -> np.ndarray:
    """One implicit Euler step of the linear noise approximation."""
    from scipy.linalg import solve_continuous_lyapunov

    changes, nudges = network.stoichiometry, 1e-4 * (1 + counts)
    rates = _rates(network, np.vstack([counts, counts + np.diag(nudges)]), params, t)
    slopes = step * changes @ (rates[1:] - rates[0]).T / nudges - np.eye(len(counts)) / 2
    with warnings.catch_warnings(action="ignore"):
        new = solve_continuous_lyapunov(slopes, -covariance - step * changes * rates[0] @ changes.T)
    return new if (np.abs(new) < RUNAWAY**2).all() else covariance


def _path(
    network: Network, counts: np.ndarray, params: Mapping[str, Any], begin: float, end: float
) -> Iterator[tuple[float, np.ndarray]]:
    from scipy.integrate import LSODA

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        change = network.stoichiometry @ _rates(network, x, params, t)
        return np.where(x > 0, change, np.maximum(change, 0.0))

    yield begin, counts
    if end <= begin:
        return
    longest = (end - begin) / 30 if varies_smoothly(network) else np.inf
    solver = LSODA(drift, begin, counts, min(end, FOREVER), rtol=1e-2, atol=1e-2, max_step=longest)
    while solver.status == "running" and solver.nfev * len(network.reactions) < EVALUATIONS:
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        if not np.isfinite(solver.y).all():
            return
        yield solver.t, solver.y.clip(0, RUNAWAY)
        if solver.y.max() >= RUNAWAY:
            return

"""One point of a sweep in concrete numbers, from which a state space can be chosen."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.network.analysis import sets_counts
from saltus.network.network import Network
from saltus.network.rate_matrix import Transitions
from saltus.network.sweep import Sweep, is_traced
from saltus.theory.markov.chain import rounded_up
from saltus.theory.master.states import move_rates
from saltus.theory.schedule import Timetable, assigned_params, count_stops, jump, timetable
from saltus.theory.switches import switches

JUMPS_IF_UNTIMED = 1000
"""If the times are unknown, the space is sized for this many jumps at the initial rate."""

_jump = jax.jit(jump, static_argnums=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    network: Network
    params: dict[str, Any]
    start: np.ndarray
    times: np.ndarray | None
    traced: frozenset[str]
    """The parameters and species, and "t" for the times, that a transformation holds."""
    guessed: frozenset[str]
    """Those of `traced` whose values are unknown, and have stand-ins here."""
    where: str
    """The place in the sweep, for messages."""

    @property
    def uncertain(self) -> frozenset[str]:
        """The parameters that may take other values than those in `params`."""
        return self.traced.intersection(self.params).union(assigned_params(self.network))

    @property
    def dormant(self) -> bool:
        """Whether a traced parameter is zero, and so may wake a part of the network."""
        return any(self.params[name] == 0 for name in self.traced.intersection(self.params))

    @property
    def walker(self) -> bool:
        """Whether this is one particle on a rate matrix, whose states need no search."""
        return isinstance(self.network.reactions, Transitions) and self.start.sum() == 1

    @property
    def horizon(self) -> float:
        return np.inf if self.times is None else float(self.times.max())

    @functools.cached_property
    def stops(self) -> int:
        """The length of the timetable; 0 if nothing ever switches."""
        if not (self.network.events or switches(self.network)):
            return 0
        flat = {name: np.atleast_1d(value) for name, value in self.params.items()}
        needed = count_stops(self.network, flat, self.horizon)
        return 2 * needed if self.guessed else needed

    @functools.cached_property
    def _rows(self) -> list[Timetable]:
        table = timetable(self.network, self.params, self.horizon, self.stops)
        table = jax.tree.map(np.asarray, table)
        return [table.row(k) for k in np.flatnonzero(np.isfinite(table.time))]

    @functools.cached_property
    def stretches(self) -> list[tuple[float, float, dict[str, Any]]]:
        """(start, end, parameters) between one stop and the next."""
        if not self.stops:
            return [(0.0, self.horizon, self.params)]
        ends = [*(row.stop.before for row in self._rows[1:]), self.horizon]
        return [
            (float(row.stop.after), float(max(end, row.stop.after)), row.params)
            for row, end in zip(self._rows, ends, strict=True)
        ]

    def after_events(self, stretch: int, counts: np.ndarray) -> np.ndarray:
        """Where the events that open a stretch send `counts`, (states, species)."""
        if not sets_counts(self.network):
            return counts
        padded = np.resize(counts, (rounded_up(len(counts)), counts.shape[1]))
        return np.asarray(_jump(self.network, self._rows[stretch], padded))[: len(counts)]


def known(value: Any) -> Any:
    """`value` in NumPy, or None if it is hidden. jit and vmap hide values; grad alone does not."""
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(value) else np.asarray(value)


def cases_of(sweep: Sweep, times: Any, typical: Mapping[str, Any]) -> tuple[list[Case], list[int]]:
    """The distinct cases of a sweep, and which one each point is."""
    network = sweep.network
    for name in typical.keys() - {*network.params, *network.species, "t"}:
        raise ModelError(f"typical: {unknown_name(name, [*network.params, *network.species])}")
    starts = {name: sweep.start(name) for name in network.species}
    given = {**sweep.params, **starts, **({} if times is None else {"t": times})}
    seen = {name: known(value) for name, value in given.items()}
    traced = frozenset(name for name, value in given.items() if is_traced(value))
    guessed = frozenset(name for name, value in seen.items() if value is None)
    for name in guessed.intersection(typical):
        fits = name != "t" and np.size(typical[name]) == sweep.size
        seen[name] = np.reshape(typical[name], sweep.shape) if fits else np.max(typical[name])
    values = {name: np.asarray(value, float) for name, value in seen.items() if value is not None}
    stand_in = Sweep(
        network,
        {name: values.get(name, np.asarray(value)) for name, value in network.params.items()},
        {name: values[name] for name in network.species if name in values},
        sweep.shape,
    )
    params, counts = stand_in.flat_params(), stand_in.flat_init()
    table = np.column_stack([*params.values(), counts])
    _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    cases = []
    for point in first:
        at = {name: column[point] for name, column in params.items()}
        where = "" if traced else sweep.describe(point)
        case = Case(network, at, counts[point], None, traced, guessed, where)
        if times is not None:
            case = dataclasses.replace(case, times=_stand_in_times(case, times, values.get("t")))
        cases.append(case)
    return cases, which.ravel().tolist()


def _stand_in_times(case: Case, times: Any, value: np.ndarray | None) -> np.ndarray:
    if "t" not in case.guessed:
        return np.asarray(value)
    if value is None:
        if isinstance(case.network.reactions, Transitions):
            pace = case.start @ case.network.reactions.rates.sum(axis=1)
        else:
            pace = move_rates(case.network, case.start[None], case.params, 0.0, np)[0].sum()
        value = np.asarray(JUMPS_IF_UNTIMED / (pace or 1.0))
    return value * np.arange(1, len(times) + 1) / len(times)

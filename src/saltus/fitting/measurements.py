"""Decide what each column of a table is, and account for every column and row."""

import dataclasses
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.conditions import fixed_values
from saltus.fitting.csv_file import folded, without_unit
from saltus.fitting.experiment import Experiment, observed_pairs
from saltus.fitting.numerals import is_missing, is_number
from saltus.fitting.table import Table, read_table
from saltus.network.expression import quoted
from saltus.network.network import Network

_REPLICATE_NAMES = ("replicate", "rep", "run", "trajectory", "well", "cell", "cell id")
_QUANTITY_NAMES = ("species", "variable", "observable", "gene", "analyte", "quantity", "measure")


@dataclasses.dataclass(frozen=True)
class Measurements:
    """A table's rows in a fixed order, so that the order of the file changes nothing."""

    labels: list[str]
    expressions: list[str]
    values: np.ndarray
    """(rows, observed columns), NaN where a value is missing."""
    sigma: list[np.ndarray | None]
    times: np.ndarray | None
    """The distinct times; None if the rows are of the stationary state."""
    slot: np.ndarray
    point: np.ndarray
    """Which of the distinct conditions each row was measured under."""
    replicate: np.ndarray | None
    fixed: dict[str, Any]
    """The conditions, as fields of a `Question`."""
    not_a_count: str | None
    """Where the first value is that is not a whole number from 0 up, and what it is."""
    notes: list[str]
    doubts: list[str]


def read_measurements(
    network: Network, experiment: Experiment, unknown: Collection[str]
) -> Measurements:
    pairs = observed_pairs(experiment.observe)
    named = [experiment.time or "time", *(pairs or network.outputs), experiment.replicate]
    table = read_table(
        experiment.data, [n for n in named if isinstance(n, str)], experiment.decimal
    )
    roles = _Roles(table, network, experiment, unknown)
    numeric = table.numbers(roles.used.keys() - {roles.replicate})
    values = np.stack([numeric[column] for column in roles.observed], axis=1)
    for column in (c for c in roles.observed if np.isnan(numeric[c]).all()):
        raise ModelError(
            f"{table.label}: the column {table.header[column]!r} has no values. Leave it out of "
            "observe=."
        )
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    time = _times(table, roles, numeric, rows, experiment.time)
    settings = [_required(table, numeric, c, rows) for c in roles.conditions.values()]
    distinct, point = np.unique(np.stack([0.0 * rows, *settings], 1), axis=0, return_inverse=True)
    swept = dict(zip(roles.conditions, distinct.T[1:], strict=True))
    params = {
        **(experiment.params or {}),
        **{k: v for k, v in swept.items() if k in network.params},
    }
    init = {**(experiment.init or {}), **{k: v for k, v in swept.items() if k not in params}}
    times, slot = np.unique(time, return_inverse=True)
    order = np.lexsort((*values[rows].T, slot, point))
    sigma = [_sigma(table, numeric, c, roles.sigma.get(c)) for c in roles.observed]
    place = point * len(times) + slot
    pooling = (_pooling(table, c, network, rows, place, values[rows]) for c in roles.unused)
    missing = int(np.isnan(values).sum())
    return Measurements(
        labels=[roles.used[column] for column in roles.observed],
        expressions=list(roles.observed.values()),
        values=values[rows[order]],
        sigma=[None if spread is None else spread[rows[order]] for spread in sigma],
        times=None if np.isinf(times[0]) else times,
        slot=slot[order],
        point=point[order],
        replicate=None if roles.replicate is None else table.labels(roles.replicate, rows[order]),
        fixed=fixed_values(network, params, init, (len(distinct),) if swept else ()),
        not_a_count=_first_not_a_count(table, values, list(roles.observed)),
        notes=table.notes + roles.notes + [f"{table.label}: missing values: {missing}."][:missing],
        doubts=[doubt for doubt in pooling if doubt],
    )


class _Roles:
    """The columns that hold the time, the observations, their errors and the conditions."""

    def __init__(
        self, table: Table, network: Network, experiment: Experiment, unknown: Collection[str]
    ) -> None:
        self.table, self.network = table, network
        self.used: dict[int, str] = {}
        self.notes: list[str] = []
        self.unused: list[int] = []
        self.time = self._time(experiment.time)
        replicate, params, init = experiment.replicate, experiment.params or {}, experiment.init
        self.replicate = None if replicate is None else self._claim(replicate, "replicate")
        pairs = observed_pairs(experiment.observe) or {}
        self.observed = {self._claim(name, "observe"): text for name, text in pairs.items()}
        texts = {k: v for k, v in params.items() if isinstance(v, str)}
        # In init, text is an expression of the parameters unless it is the name of a column.
        texts |= {k: v for k, v in (init or {}).items() if self._names_a_column(v)}
        self.conditions = {name: self._claim(text, "params") for name, text in texts.items()}
        stated = experiment.sigma
        listed = list(stated.values()) if isinstance(stated, Mapping) else [stated]
        errors = {text: self._claim(text, "sigma") for text in set(listed) if isinstance(text, str)}
        self._place_the_rest(network.params.keys() - {*unknown, *params}, infer=not pairs)
        by_column: dict[int, Any] = dict.fromkeys(self.observed, stated)
        if isinstance(stated, Mapping):
            by_column = {table.require(name, "sigma"): value for name, value in stated.items()}
            for column in by_column.keys() - self.observed.keys():
                raise ModelError(f"sigma: the column {table.header[column]!r} is not observed.")
        self.sigma = {
            column: _Column(errors[value]) if isinstance(value, str) else value
            for column, value in by_column.items()
        }

    def _claim(self, name: object, argument: str) -> int:
        column = self.table.require(name, argument)
        if column in self.used:
            raise ModelError(
                f"{argument}: {name!r} and {self.used[column]!r} are the same column of "
                f"{self.table.label}; a column can have only one use."
            )
        self.used[column] = str(name)
        return column

    def _names_a_column(self, text: object) -> bool:
        free = isinstance(text, str) and text not in self.network.params
        return free and self.table.find(text) is not None

    def _time(self, time: Any) -> int | None:
        if isinstance(time, str):
            return self._claim(time, "time")
        if time is not None:
            return None
        names = {*self.network.outputs, *self.network.params}
        for name in ("time", "t"):
            column = self.table.find(name)
            if column is not None and self.table.header[column] not in names:
                return self._claim(name, "time")
        raise ModelError(
            f"time: {self.table.label} has no column called 'time', only "
            f"{', '.join(self.table.header)}. Pass time= with the name of the column, with the "
            "one time of all the rows, or with math.inf for the stationary state."
        )

    def _place_the_rest(self, parameters: Collection[str], infer: bool) -> None:
        table = self.table
        for column, name in enumerate(table.header):
            if column in self.used or (not name and table.is_blank(column)):
                continue
            alike = [k for k in self.network.outputs if folded(k) == folded(without_unit(name))]
            alike = [name] if name in self.network.outputs else alike
            if name in parameters:
                self.conditions[name] = self._claim(name, "data")
                self.notes.append(f"{table.label}: the column {name!r} sets that parameter.")
            elif infer and len(alike) == 1 and name not in self.network.params:
                self.observed[self._claim(name, "data")] = quoted(alike[0])
                self.used[column] = alike[0]
            elif similar := [k for k in parameters if folded(k) == folded(without_unit(name))]:
                raise ModelError(
                    f"{table.label}: the column {name!r} may or may not be the parameter "
                    f"{similar[0]!r}. Pass params={{{similar[0]!r}: {name!r}}} if it is, or the "
                    "parameter's value if it is not."
                )
            elif self.replicate is None and folded(name) in _REPLICATE_NAMES:
                self.notes.append(
                    f"{table.label}: the column {name!r} is not used, so rows count as independent."
                    f" If each is one run seen at several times, pass replicate={name!r}."
                )
            elif infer and (name or column):
                raise ModelError(
                    f"{table.label}: the column {name!r} is none of the network's "
                    f"{', '.join(self.network.outputs[:12])}. Say which columns to fit with "
                    f"observe=, as in {{{name!r}: {self.network.species[0]!r}}}."
                )
            else:
                self.unused.append(column)
        if not self.observed:
            raise ModelError(f"{table.label} has no column to fit, only {table.header}.")
        if unused := [table.title(column) for column in self.unused]:
            self.notes.append(f"{table.label}: columns not used: {', '.join(unused)}.")


def _pooling(
    table: Table,
    column: int,
    network: Network,
    rows: np.ndarray,
    place: np.ndarray,
    values: np.ndarray,
) -> str | None:
    """A doubt, if an unused column sorts the rows into groups that must not be fitted as one.

    `place` numbers the time and condition of each of the `rows`, whose `values` these are.
    """
    if set(folded(table.header[column]).split()) & {*_REPLICATE_NAMES, "sample", "repeat", "trial"}:
        return None
    distinct, group = np.unique(table.columns[column][rows], return_inverse=True)
    labels, title = distinct.astype(str), table.title(column)
    finding = (
        f"{table.label}: rows that differ in the column {title} ({', '.join(labels[:3])}"
        f"{', ...' * (len(labels) > 3)}) would be fitted as one quantity. If this is a long table, "
        "give each quantity a column of its own, as pandas.DataFrame.pivot does"
    )
    if len({folded(label) for label in labels} & {folded(k) for k in network.outputs}) > 1:
        raise ModelError(f"{finding}. If the column names independent runs, pass it as replicate=.")
    _, cell, sizes = np.unique(place * len(labels) + group, return_inverse=True, return_counts=True)
    places, where = np.unique(place, return_inverse=True)
    # Another measured column also differs from row to row, but its values do not recur together.
    recurring = len(sizes) >= len(places) * len(labels) / 2 and len(labels) <= len(rows) / 2
    numeric = all(is_number(label) or is_missing(label) for label in labels)
    balanced = len(labels) <= 12 and np.mean(sizes == np.median(sizes)) > 0.75
    design = recurring and (balanced or not numeric)
    split = design and len(sizes) >= 1.5 * len(places)
    named = folded(table.header[column]) in _QUANTITY_NAMES and len(labels) > 1
    if named or (split and any(_groups_differ(v, where, cell) for v in values.T)):
        return (
            f"{finding.replace('would be', 'are')}. Pass the column in params= if it is a "
            "condition, or as replicate= if it names runs; drop it if it does not matter."
        )
    return None


def _groups_differ(values: np.ndarray, place: np.ndarray, cell: np.ndarray) -> bool:
    """The F test of `cell` within `place`. With one row in each cell, nothing says they agree."""
    from scipy.special import fdtrc

    def scatter(labels: np.ndarray) -> tuple[float, int]:
        distinct, label = np.unique(labels[present], return_inverse=True)
        means = np.bincount(label, values[present]) / np.bincount(label)
        return np.sum((values[present] - means[label]) ** 2), len(label) - len(distinct)

    present = ~np.isnan(values)
    (total, degrees), (within, pure) = scatter(place), scatter(cell)
    if not (within > 0 and degrees > pure):
        return total > within
    return fdtrc(degrees - pure, pure, (total / within - 1) * pure / (degrees - pure)) < 1e-3


@dataclasses.dataclass(frozen=True)
class _Column:
    index: int


def _required(table: Table, numeric: Any, column: int, rows: np.ndarray) -> np.ndarray:
    for row in rows[np.isnan(numeric[column][rows])][:1]:
        raise ModelError(
            f"{table.where(row, column)} is empty, but the row has a measurement. Fill it in, or "
            "delete the row."
        )
    return numeric[column][rows]


def _times(table: Table, roles: _Roles, numeric: Any, rows: np.ndarray, given: Any) -> np.ndarray:
    if roles.time is None:
        if isinstance(given, bool) or not (isinstance(given, numbers.Real) and float(given) >= 0):
            raise ModelError(f"time must be the name of a column, or one time, got {given!r}.")
        return np.full(len(rows), float(given))
    times = _required(table, numeric, roles.time, rows)
    for row in rows[times < 0][:1]:
        raise ModelError(
            f"{table.where(row, roles.time)}: the time {numeric[roles.time][row]:g} is negative, "
            "but the model starts at 0. Shift the times."
        )
    return times


def _sigma(table: Table, numeric: Any, column: int, given: Any) -> np.ndarray | None:
    if isinstance(given, _Column):
        sigma = numeric[given.index]
        for row in np.flatnonzero(~(sigma > 0) & ~np.isnan(numeric[column]))[:1]:
            raise ModelError(
                f"sigma: {table.where(row, given.index)} must be positive, got {sigma[row]:g}."
            )
        return sigma
    if given is not None and not (isinstance(given, numbers.Real) and 0 < float(given) < np.inf):
        raise ModelError(f"sigma must be a positive number or a column's name, got {given!r}.")
    return None if given is None else np.full(len(numeric[column]), float(given))


def _first_not_a_count(table: Table, values: np.ndarray, columns: list[int]) -> str | None:
    for row, k in np.argwhere((values < 0) | (np.abs(values - np.round(values)) > 0))[:1]:
        return f"{table.where(row, columns[k])} is {values[row, k]:g}"
    return None

"""Decide what each column of a table is, and account for every column and row."""

import numbers
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.experiment import Experiment, observed_pairs
from saltus.fitting.tables.table import read_table
from saltus.fitting.tables.text import folded, is_missing, is_number, without_unit
from saltus.network.expression import quoted
from saltus.network.network import Network

_REPLICATE_NAMES = ("replicate", "rep", "run", "trajectory", "well", "cell", "cell id")
_QUANTITY_NAMES = ("species", "variable", "observable", "gene", "analyte", "quantity", "measure")


class Measurements:
    """A table's rows in a fixed order, so that the order of the file changes nothing.

    Attributes:
        values: (rows, observed columns), NaN where a value is missing.
        times: the distinct times; None if the rows are of the stationary state.
        slot, point: which of the distinct times and conditions each row was measured at.
        since: like `values`, the time of the previous row of the same replicate and conditions,
            even if that row's values are missing; 0 for the first.
        replicate, replicate_names: each row's replicate and the label of each; None without any.
        fixed: the parameters and initial counts of the conditions, and the shape of their sweep.
        not_a_count: where the first value is that is not a whole number from 0 up, and what it is.
    """

    def __init__(self, network: Network, experiment: Experiment, unknown: Collection[str]) -> None:
        pairs = observed_pairs(experiment)
        params, init = experiment.params or {}, experiment.init or {}
        named = [experiment.time or "time", *(pairs or network.outputs), experiment.replicate]
        expected = [name for name in named if isinstance(name, str)]
        table = read_table(experiment.data, expected, experiment.decimal)
        self.table, self.network, self.notes = table, network, table.notes
        self.used: dict[int, str] = {}
        time, run = self._time_column(experiment.time), experiment.replicate
        replicate = None if run is None else self._claim(run, "replicate")
        self.observed = {self._claim(name, "observe"): text for name, text in pairs.items()}
        # In init, text is an expression of the parameters unless it is the name of a column.
        texts = {k: v for k, v in init.items() if isinstance(v, str) and v not in network.params}
        texts = {k: v for k, v in texts.items() if table.find(v) is not None}
        texts = {k: v for k, v in params.items() if isinstance(v, str)} | texts
        self.conditions = {name: self._claim(text, "params") for name, text in texts.items()}
        stated = experiment.sigma
        listed = stated.values() if isinstance(stated, Mapping) else [stated]
        for text in {text for text in listed if isinstance(text, str)}:
            self._claim(text, "sigma")
        free = network.params.keys() - {*unknown, *params}
        unused = self._place_the_rest(free, infer=not pairs, independent=run is None)

        self.numbers = table.numbers(self.used.keys() - {replicate})
        values = self._observed_values()
        self.rows = rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        times, slot = np.unique(self._times(time, experiment.time), return_inverse=True)
        settings = np.stack([0.0 * rows, *map(self._required, self.conditions.values())], axis=1)
        distinct, point = np.unique(settings, axis=0, return_inverse=True)
        swept = dict(zip(self.conditions, distinct.T[1:], strict=True))
        params = {**params, **{k: v for k, v in swept.items() if k in network.params}}
        init = {**init, **{k: v for k, v in swept.items() if k not in params}}
        self.fixed = params, init, (len(distinct),) if swept else ()

        order = np.lexsort((*values[rows].T, slot, point))
        self.rows, self.slot, self.point = rows[order], slot[order], point[order]
        self.values, self.times = values[self.rows], None if np.isinf(times[0]) else times
        self.labels, self.sigma = [self.used[c] for c in self.observed], self._sigmas(stated)
        runs = None if replicate is None else table.labels(replicate, self.rows)
        self.replicate_names = None if runs is None else runs[0]
        self.replicate = None if runs is None else runs[1]
        self.since = self._since(time, replicate)
        self.doubts = [doubt for column in unused for doubt in self._pooling(column)]

    def where(self, i: int, k: int) -> str:
        """The place in the file of `values[i, k]`."""
        return self.table.where(self.rows[i], list(self.observed)[k])

    def _claim(self, name: object, argument: str) -> int:
        column = self.table.require(name, argument)
        if column in self.used:
            raise ModelError(
                f"{argument}: {name!r} and {self.used[column]!r} are the same column of "
                f"{self.table.label}; a column can have only one use."
            )
        self.used[column] = str(name)
        return column

    def _time_column(self, time: str | float | None) -> int | None:
        if time is not None:
            return self._claim(time, "time") if isinstance(time, str) else None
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

    def _place_the_rest(
        self, parameters: Collection[str], infer: bool, independent: bool
    ) -> list[int]:
        table, unused = self.table, []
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
            elif independent and folded(name) in _REPLICATE_NAMES:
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
                unused.append(column)
        if not self.observed:
            raise ModelError(f"{table.label} has no column to fit, only {table.header}.")
        if titles := ", ".join(map(table.title, unused)):
            self.notes.append(f"{table.label}: columns not used: {titles}.")
        return unused

    def _observed_values(self) -> np.ndarray:
        table, columns = self.table, list(self.observed)
        for name in (table.header[c] for c in columns if np.isnan(self.numbers[c]).all()):
            raise ModelError(
                f"{table.label}: the column {name!r} has no values. Leave it out of observe=."
            )
        values = np.stack([self.numbers[column] for column in columns], axis=1)
        if missing := np.isnan(values).sum():
            self.notes.append(f"{table.label}: missing values: {missing}.")
        odd = np.argwhere((values < 0) | (np.abs(values - np.round(values)) > 0))
        texts = (f"{table.where(row, columns[k])} is {values[row, k]:g}" for row, k in odd)
        self.not_a_count = next(texts, None)
        return values

    def _required(self, column: int) -> np.ndarray:
        for row in self.rows[np.isnan(self.numbers[column][self.rows])][:1]:
            raise ModelError(
                f"{self.table.where(row, column)} is empty, but the row has a measurement. Fill it "
                "in, or delete the row."
            )
        return self.numbers[column][self.rows]

    def _times(self, column: int | None, time: object) -> np.ndarray:
        if column is None:
            if isinstance(time, bool) or not (isinstance(time, numbers.Real) and float(time) >= 0):
                raise ModelError(f"time must be the name of a column, or one time, got {time!r}.")
            return np.full(len(self.rows), float(time))
        for row in self.rows[self._required(column) < 0][:1]:
            raise ModelError(
                f"{self.table.where(row, column)}: the time {self.numbers[column][row]:g} is "
                "negative, but the model starts at 0. Shift the times."
            )
        return self._required(column)

    def _since(self, time: int | None, replicate: int | None) -> np.ndarray:
        if time is None:
            return np.zeros_like(self.values)
        times = self.numbers[time]
        keys = [self.numbers[column] for column in self.conditions.values()]
        keys += [] if replicate is None else [self.table.columns[replicate]]
        since = _previous(times, _groups(keys, len(times)))
        return np.repeat(since[self.rows, None], self.values.shape[1], axis=1)

    def _sigmas(self, stated: object) -> list[np.ndarray | None]:
        table, by_column = self.table, dict.fromkeys(self.observed, stated)
        if isinstance(stated, Mapping):
            by_column = {table.require(name, "sigma"): value for name, value in stated.items()}
        sigmas: dict[int, np.ndarray] = {}
        for column, given in by_column.items():
            if column not in self.observed:
                raise ModelError(f"sigma: the column {table.header[column]!r} is not observed.")
            if isinstance(given, str):
                sigma = self.numbers[source := table.require(given, "sigma")]
                for row in np.flatnonzero(~(sigma > 0) & ~np.isnan(self.numbers[column]))[:1]:
                    where = table.where(row, source)
                    raise ModelError(f"sigma: {where} must be positive, got {sigma[row]:g}.")
                sigmas[column] = sigma[self.rows]
            elif isinstance(given, numbers.Real) and 0 < float(given) < np.inf:
                sigmas[column] = np.full(len(self.rows), float(given))
            elif given is not None:
                raise ModelError(
                    f"sigma must be a positive number or a column's name, got {given!r}."
                )
        return [sigmas.get(column) for column in self.observed]

    def _pooling(self, column: int) -> Iterator[str]:
        """A doubt, if an unused column sorts the rows into groups that are not one quantity."""
        table, name = self.table, folded(self.table.header[column])
        if set(name.split()) & {*_REPLICATE_NAMES, "sample", "repeat", "trial"}:
            return
        distinct, group = np.unique(table.columns[column][self.rows], return_inverse=True)
        labels = distinct.astype(str)
        finding = (
            f"{table.label}: rows that differ in the column {table.title(column)} "
            f"({', '.join(labels[:3])}{', ...' * (len(labels) > 3)}) count as one quantity. In a "
            "long table, give each quantity a column, as pandas.DataFrame.pivot does. Pass "
            "the column in params= if it is a condition, or as replicate= if it names runs; drop "
            "it if it does not matter."
        )
        if len({*map(folded, labels)} & {*map(folded, self.network.outputs)}) > 1:
            raise ModelError(finding)
        places, place = np.unique(self.point * len(group) + self.slot, return_inverse=True)
        _, cell = np.unique(place * len(labels) + group, return_inverse=True)
        sizes = np.bincount(cell)
        # Another measured column also differs from row to row, but its values do not recur evenly.
        many = 2 * len(sizes) >= len(places) * max(len(labels), 3) and len(labels) <= len(cell) / 2
        even = len(labels) <= 12 and np.mean(sizes == np.median(sizes)) > 0.75
        splits = many and (even or not all(is_number(k) or is_missing(k) for k in labels))
        differing = (_groups_differ(values, place, cell) for values in self.values.T)
        if (name in _QUANTITY_NAMES and len(labels) > 1) or (splits and any(differing)):
            yield finding


def _groups(keys: list[np.ndarray], size: int) -> np.ndarray:
    """A whole number for each row, which rows share if they agree in every key."""
    group = np.zeros(size, int)
    for key in keys:
        code = np.unique(key, return_inverse=True)[1]
        group = np.unique(group * size + code, return_inverse=True)[1]
    return group


def _previous(times: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each row, the latest earlier time in its group, or else 0."""
    distinct, slot = np.unique(times, return_inverse=True)
    visits, visit = np.unique(group * len(distinct) + slot, return_inverse=True)
    owner, slot = np.divmod(visits, len(distinct))
    earlier = np.where(np.diff(owner) == 0, distinct[slot[:-1]], 0)
    return np.append(0.0, np.maximum(earlier, 0))[visit]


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

"""Long tables: which quantity each row measures, and which rows were measured together."""

from collections.abc import Collection, Sequence

import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.fitting.tables.table import Table, closest, groups, named_like
from saltus.fitting.tables.text import folded, is_missing, without_unit
from saltus.network.expression import quoted

CELL_NAMES = ("cell", "cell id", "cellid", "cell no", "cell number", "barcode", "cell barcode")
# Cells are often numbered afresh in each of these.
_BATCH_NAMES = {"replicate", "rep", "run", "well", "sample", "batch", "plate", "dish", "experiment"}


def checked_long(long: object) -> tuple[str, ...]:
    names = tuple(long) if isinstance(long, tuple | list) else ()
    if long is not None and not (len(names) == 2 and all(isinstance(k, str) for k in names)):
        raise ModelError(
            "long must name the column that says what was measured and the column of values, as "
            f"in ('species', 'value'), got {long!r}."
        )
    return names


class Quantities:
    """The labels of a long table that are fitted.

    Attributes:
        expressions: what each one is in the model, by the name that `observe` gives it.
        of_row: for each row of the table, the position of its label among these, or -1.
    """

    def __init__(
        self, table: Table, names: int, values: int, pairs: dict[str, str], outputs: Sequence[str]
    ) -> None:
        texts = table.texts(names)
        labels = list(dict.fromkeys(texts.tolist()))
        column = f"{table.label}, column {table.title(names)}"
        known = [label for label in labels if not is_missing(label)]
        chosen = _matched(labels, pairs, column) if pairs else _inferred(labels, outputs, column)
        if not chosen:
            swapped = any(named_like(cell, outputs) for cell in set(table.texts(values)))
            fix = f"Say what they measure with observe=, as in {{{labels[0]!r}: {outputs[0]!r}}}."
            raise ModelError(
                f"{column}: the labels {_listed(known)} are none of the network's "
                f"{', '.join(outputs[:12])}. "
                + ("In long=, the column of labels comes first." if swapped else fix)
            )
        self.expressions = {name: pairs.get(name, quoted(name)) for name in chosen.values()}
        position = {label: k for k, label in enumerate(chosen)}
        self.of_row = np.array([position.get(label, -1) for label in texts])
        for row in np.flatnonzero(self.of_row < 0).tolist():
            table.refuse_fault(row, names)
            if is_missing(texts[row]) and not is_missing(str(table.columns[values][row])):
                raise ModelError(
                    f"{table.where(row, names)} is empty, but the row has a measurement. Say what "
                    "it measures, or delete the row."
                )
        if unused := [label for label in known if label not in chosen]:
            table.notes.append(f"{column}: labels not used: {_listed(unused)}.")
        self.doubts = [
            f"{column}: rows labelled {label!r} are left out, although {alike[0]!r} is fitted. If "
            "they are one quantity, spell them alike."
            for label in unused
            if label not in outputs and (alike := named_like(label, chosen))
        ]


def _listed(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - 12} more" if len(labels) > 12 else ""
    return ", ".join(map(repr, labels[:12])) + more


def _matched(labels: list[str], names: Collection[str], column: str) -> dict[str, str]:
    """{label: name}, for every name."""
    chosen: dict[str, str] = {}
    for name in names:
        found = [labels[i] for i in closest(name, labels)]
        if not found:
            raise ModelError(f"observe: {column}: {unknown_name(name, labels, 'label')}")
        if len(found) > 1:
            raise ModelError(
                f"{column}: {name!r} could be any of the labels {_listed(found)}. Spell them alike "
                "if they are one quantity, or else give the exact label in observe=."
            )
        if found[0] in chosen:
            raise ModelError(
                f"observe: {name!r} and {chosen[found[0]]!r} are the same label of {column}; a "
                "label can have only one use."
            )
        chosen[found[0]] = name
    return chosen


def _inferred(labels: list[str], outputs: Sequence[str], column: str) -> dict[str, str]:
    """In the network's order, so that the order of the file changes nothing."""
    present = {alike[0] for label in labels if len(alike := named_like(label, outputs)) == 1}
    return _matched(labels, [name for name in outputs if name in present], column)


def cell_columns(table: Table, spare: Collection[int]) -> list[int]:
    """Those of the `spare` columns that together identify a cell; none unless one names cells."""
    names = {column: folded(without_unit(table.header[column])) for column in spare}
    cells = [column for column, name in names.items() if name in CELL_NAMES]
    batches = [column for column, name in names.items() if _BATCH_NAMES & {*name.split()}]
    return cells and cells + batches


def measured_together(
    table: Table, rows: np.ndarray, quantity: np.ndarray, occasion: np.ndarray, cells: list[int]
) -> np.ndarray | None:
    """A number that `rows` share if they are of one occasion and cell.

    None if that leaves two values of a quantity anywhere. The rest would then pair up by luck.
    """
    keys = [table.texts(column)[rows] for column in cells]
    nameless = [i * is_missing(cell) for key in keys[:1] for i, cell in enumerate(key, 1)]
    unit = groups([occasion, *keys, *([np.array(nameless)] if keys else [])])
    return unit if groups([unit, quantity]).max() + 1 == len(rows) else None

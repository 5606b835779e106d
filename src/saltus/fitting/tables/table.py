"""Columns of measured data, by name, from a file or a DataFrame."""

import numbers
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.fitting.tables.text import (
    as_text,
    folded,
    is_ambiguous,
    is_missing,
    is_number,
    proven_marks,
    read_number,
    read_sheet,
    without_unit,
)

if TYPE_CHECKING:
    import pandas as pd


def is_table(data: object) -> bool:
    is_file = isinstance(data, str | os.PathLike) or hasattr(data, "read")
    return is_file or isinstance(data, Mapping) or hasattr(data, "columns")


@dataclass
class Table:
    """Each column is an array of floats, or of text that has yet to be read as numbers."""

    label: str
    header: list[str]
    columns: list[np.ndarray]
    row_names: list[str]
    decimal: str | None
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)

    def find(self, name: object) -> int | None:
        """The column of that name; else the one that differs in case, spacing or a unit."""
        for form in (str.strip, folded, lambda text: folded(without_unit(text))):
            wanted = str(name).strip() if form is str.strip else folded(name)
            matches = [i for i, text in enumerate(self.header) if form(text) == wanted]
            if len(matches) > 1:
                listed = " and ".join(f"{i + 1} ({self.header[i]!r})" for i in matches)
                raise ModelError(
                    f"{self.label}: {name!r} could be any of the columns {listed}. Give them "
                    "different names."
                )
            if matches:
                return matches[0]
        return None

    def require(self, name: object, argument: str) -> int:
        column = self.find(name)
        if column is None:
            known = filter(None, self.header)
            raise ModelError(f"{argument}: {self.label}: {unknown_name(name, known, 'column')}")
        return column

    def where(self, row: int, column: int) -> str:
        return f"{self.label}, {self.row_names[row]}, column {self.header[column]!r}"

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"number {column + 1}"

    def is_blank(self, column: int) -> bool:
        return all(map(is_missing, self.columns[column].astype(str)))

    def labels(self, column: int, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The distinct entries of the column in `rows`, and which of them each row has."""
        cells = self.columns[column][rows].astype(str)
        for row in (row for row, cell in zip(rows, cells, strict=True) if is_missing(cell)):
            raise ModelError(f"{self.where(row, column)} is empty; every row needs a value there.")
        names, codes = np.unique(cells, return_inverse=True)
        suffix = ".0" if self.columns[column].dtype.kind == "f" else ""
        return [str(name).removesuffix(suffix) for name in names], codes

    def numbers(self, columns: Collection[int]) -> dict[int, np.ndarray]:
        """These columns as floats, NaN where a value is missing. They share one decimal mark."""
        worded = [c for c in columns if self.columns[c].dtype.kind != "f"]
        decimal = self.decimal or self._decimal_mark(worded)
        values = {c: self._read(c, decimal) if c in worded else self.columns[c] for c in columns}
        for column, value in values.items():
            for row in np.flatnonzero(np.isinf(value))[:1]:
                raise ModelError(f"{self.where(row, column)} is infinite; it must be finite or NA.")
        return values

    def _read(self, column: int, decimal: str) -> np.ndarray:
        cells, first, inverse = np.unique(
            self.columns[column], return_index=True, return_inverse=True
        )
        values = [np.nan if is_missing(cell) else read_number(cell, decimal) for cell in cells]
        for row in sorted(first[[value is None for value in values]])[:1]:
            cell = str(self.columns[column][row])
            fix = (
                f"The decimal mark elsewhere is {decimal!r}; use the same one throughout."
                if is_number(cell)
                else "Write a plain number (for a date, the time since the start) or NA, or "
                "delete the row if it is not data."
            )
            raise ModelError(f"{self.where(row, column)}: {cell!r} is not a number. {fix}")
        return np.array(values, float)[inverse]

    def _decimal_mark(self, columns: list[int]) -> str:
        proven = proven_marks([cell for column in columns for cell in self.columns[column]])
        if proven:
            return max(proven)
        # Semicolons are what a spreadsheet writes when the comma is taken for the decimal mark.
        usual = "," if self.delimiter == ";" else "."
        for column in columns:
            cells = self.columns[column]
            unclear = [row for row, cell in enumerate(cells) if is_ambiguous(cell)]
            # Counts with thousands marks look like 987 and 1.234; decimals have equal places.
            like_counts = self.delimiter != "," and any(cell.isdigit() for cell in cells)
            for row in unclear:
                if usual not in cells[row] or like_counts:
                    raise ModelError(
                        f"{self.where(row, column)}: {str(cells[row])!r} could have a decimal "
                        "mark or a thousands mark. Pass decimal='.' or decimal=',' to say which "
                        "is the decimal mark."
                    )
        return usual


def read_table(data: Any, expected: Collection[str], decimal: str | None) -> Table:
    """`expected` holds names by which to tell a file's header from the lines above it."""
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', got {decimal!r}.")
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        table = _from_frame(data, decimal)
    else:
        label = os.fspath(data) if isinstance(data, str | os.PathLike) else "the file"
        header, rows, delimiter, notes = read_sheet(data, label, expected)
        columns = [np.array([row[i] for _, row in rows]) for i in range(len(header))]
        lines = [f"line {number}" for number, _ in rows]
        table = Table(label, header, columns, lines, decimal, delimiter, notes)
    if not table.row_names:
        raise ModelError(f"{table.label} has no rows of data below {', '.join(table.header)}.")
    return table


def _from_frame(data: Any, decimal: str | None) -> Table:
    import pandas as pd

    try:
        native = isinstance(data, pd.DataFrame | Mapping)
        frame = pd.DataFrame(data if native else {name: data[name] for name in data.columns})
    except ValueError as error:
        raise ModelError(f"data must hold columns of equal length: {error}.") from None
    rows = [f"row {name}" for name in frame.index]
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    kept = frame.notna().any(axis=1).to_numpy()
    columns = [_column(frame.iloc[kept, i]) for i in range(frame.shape[1])]
    header = [str(name).replace("\ufeff", "").strip() for name in frame.columns]
    if header and header[0] == "Unnamed: 0":  # How pandas reads back the index that it wrote.
        header[0] = ""
    return Table("the table", header, columns, np.array(rows)[kept].tolist(), decimal)


def _column(series: "pd.Series") -> np.ndarray:
    present = series.dropna()
    if series.dtype.kind in "biuf" or all(isinstance(cell, numbers.Real) for cell in present):
        return series.astype("Float64").to_numpy(float, na_value=np.nan)
    blank = series.isna()
    return np.array(["" if gap else as_text(c) for c, gap in zip(series, blank, strict=True)])

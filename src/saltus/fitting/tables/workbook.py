"""The header and rows of the one sheet of an Excel workbook that holds the data."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from typing import TYPE_CHECKING, NamedTuple

from saltus.errors import ModelError, require
from saltus.fitting.tables.text import (
    HEADER_WITHIN,
    UNCALCULATED,
    Expected,
    Row,
    as_text,
    check_header_is_first,
    folded,
    is_comment,
    is_missing,
    is_number,
    without_unit,
)

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_Cells = dict[tuple[int, int], "ReadOnlyCell"]
"""By row number and column index."""


class Sheet(NamedTuple):
    label: str
    header: list[str]
    rows: list[Row]
    notes: list[str]


def is_workbook(content: bytes) -> bool:
    """Whether it is in one of the containers that workbooks come in."""
    return content.startswith((_ZIP, _OLD_OFFICE))


def read_workbook(content: bytes, label: str, expected: Expected) -> Sheet:
    to_recalculate = re.search(rb'fullCalcOnLoad="(1|true)"', _workbook_part(content, label))
    openpyxl = require("openpyxl", "excel")

    def opened(values: bool) -> closing:
        return closing(openpyxl.load_workbook(io.BytesIO(content), True, data_only=values))

    try:
        # openpyxl warns of styles and extensions that it would lose on saving.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            with opened(values=True) as book:
                name, notes = _chosen_sheet(book.worksheets, label, expected)
                cells = _cells(book[name])
            with opened(values=False) as book:
                formulas = [at for at, cell in _cells(book[name]).items() if cell.data_type == "f"]
    except ModelError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise ModelError(
            f"{label} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from error
    texts = _texts(cells)
    # Programs that write formulas without working them out store no value, or else 0 for all.
    zeros = to_recalculate and not any(cells[at].value for at in formulas if at in cells)
    for at in formulas:
        if zeros or at not in cells:
            texts[at] = UNCALCULATED
    return _below_header(_rows(texts), f"{label}, sheet {name!r}", expected, notes)


def _workbook_part(content: bytes, label: str) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return archive.read("xl/workbook.xml")
    except (zipfile.BadZipFile, KeyError):
        kind = "an archive, or a workbook that is damaged or not .xlsx"
    if content.startswith(_OLD_OFFICE):
        kind = "an .xls workbook, or one with a password"
    elif b"opendocument.spreadsheet" in content[:200]:
        kind = "an .ods workbook"
    raise ModelError(
        f"{label} is {kind}. Save it as a plain .xlsx or as CSV, or read it first with "
        "pandas.read_excel or pandas.read_csv and pass the DataFrame."
    )


def _cells(sheet: "ReadOnlyWorksheet", last_row: int | None = None) -> _Cells:
    sheet.reset_dimensions()  # Some programs declare too small a range, which would cut rows off.
    return {
        (number, column): cell
        for number, row in enumerate(sheet.iter_rows(max_row=last_row), 1)
        for column, cell in enumerate(row)
        # "str" is the type of a formula whose value is empty text.
        if cell.value is not None or cell.data_type == "str"
    }


def _texts(cells: _Cells) -> dict[tuple[int, int], str]:
    def text(value: object) -> str:
        whole = isinstance(value, float) and value.is_integer()
        return f"{value:.0f}" if whole else as_text(value).strip("\u200b\ufeff")

    return {at: text(cell.value) for at, cell in cells.items() if cell.value is not None}


def _rows(texts: dict[tuple[int, int], str]) -> list[Row]:
    """The rows that hold anything, from the first column that does to the last."""
    filled = sorted(at for at, text in texts.items() if text)
    used = {column for _, column in filled}
    columns = range(min(used, default=0), max(used, default=0) + 1)
    numbers = dict.fromkeys(number for number, _ in filled)
    return [(n, [texts.get((n, column), "") for column in columns]) for n in numbers]


def _found(names: list[str], expected: Expected) -> int:
    forms = {folded(form) for name in names for form in (name, without_unit(name))}
    return sum(any(folded(name) in forms for name in choices) for choices in expected)


def _header_position(rows: list[Row], expected: Expected) -> int:
    def merit(position: int) -> tuple[int, ...]:
        names = rows[position][1]
        below = [cell for _, cells in rows[position + 1 : position + 2] for cell in cells]
        worded = sum(name[:1].isalpha() for name in names)
        return _found(names, expected), worded > 0 and any(map(is_number, below)), worded, -position

    return max(range(min(len(rows), HEADER_WITHIN)), key=merit)


def _chosen_sheet(
    sheets: list["ReadOnlyWorksheet"], label: str, expected: Expected
) -> tuple[str, list[str]]:
    """The name of the sheet with most of the expected columns, and a note if there are others."""
    merits = {}
    for sheet in sheets:
        if rows := _rows(_texts(_cells(sheet, HEADER_WITHIN + 1))):
            position = _header_position(rows, expected)
            found = _found(rows[position][1], expected)
            merits[sheet.title] = found, position + 1 < len(rows), sheet.sheet_state == "visible"
    if not merits:
        raise ModelError(f"{label} is empty.")
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    others = [name for name in merits if name != best[0]]
    how = f"pass pandas.read_excel(file, sheet_name={(others or best)[0]!r}) as the data"
    if others and merits[best[0]][0] < len(expected):
        wanted = ", ".join(" or ".join(map(repr, choices[:3])) for choices in expected)
        raise ModelError(
            f"{label}: none of the sheets {', '.join(map(repr, merits))} has all of the columns "
            f"{wanted}. Name the columns with time= and observe=, or with long= for a long table. "
            f"To choose a sheet, {how}."
        )
    if len(best) > 1:
        raise ModelError(
            f"{label}: the data could be in any of the sheets {', '.join(map(repr, best))}. To "
            f"choose one, pass pandas.read_excel(file, sheet_name={best[0]!r}) as the data; a list "
            "of these is fitted jointly."
        )
    note = f"{label}: read the sheet {best[0]!r}, and not {', '.join(map(repr, others))}."
    return best[0], [f"{note} For another, {how}."] if others else []


def _below_header(rows: list[Row], label: str, expected: Expected, notes: list[str]) -> Sheet:
    position = _header_position(rows, expected)
    header, body = rows[position][1], []
    for number, cells in rows[: position + 1]:
        check_header_is_first(cells, header, f"{label}, row {number}", expected)
    skipped = [number for number, _ in rows[:position]]
    for number, cells in rows[position + 1 :]:
        if cells == header or is_comment(cells[0]):
            skipped.append(number)
        elif not all(map(is_missing, cells)):
            body.append((number, cells))
    if skipped:
        notes.append(f"{label}: rows read as titles or comments: {', '.join(map(str, skipped))}.")
    return Sheet(label, header, body, notes)

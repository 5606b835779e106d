"""Numbers, headers and rows in a text file, however a person or a spreadsheet saved it."""

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.tables.dates import parse_date

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "–", "—", ".")
)

UNCALCULATED = "#FORMULA!"
"""Stands for a formula whose value the workbook does not hold."""

_SPACES = "'’ \u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+\-−]?(?:{mantissa})(?:[eE][+\-−]?\d+)?")


_NUMERALS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_comment(start: str) -> bool:
    """Whether a row that starts like this is a comment. #N/A and #DIV/0! are cells."""
    return start.lstrip().startswith("#") and not re.match(r"\s*#[A-Z/0]+[!?A]", start)


def fault(cell: str) -> str | None:
    """What is wrong and what to do, if a spreadsheet failed to give this cell a value."""
    if cell == UNCALCULATED:
        return (
            "it is a formula whose value is not stored. Open the workbook in a spreadsheet, "
            "recalculate it and save it."
        )
    if re.fullmatch(r"#[A-Z/0]+[!?]", cell):
        return f"{cell!r} is not a number but a spreadsheet's error. Correct the cell, or write NA."
    return None


def as_text(cell: object) -> str:
    """A float among text is spelled with no mark, or 1.234 would be 1234 beside decimal commas."""
    if not (isinstance(cell, float | np.floating) and math.isfinite(cell)):
        return str(cell).strip()
    sign, digits, exponent = Decimal(repr(float(cell))).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def read_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` under this decimal mark, or None if it is not a number then."""
    return float(cell.translate(_PLAIN[decimal])) if _NUMERALS[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(read_number(cell, mark) is not None for mark in _NUMERALS)


def proven_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without: 0,5 proves one, 1,234 does not."""
    proven = set()
    for cell in set(cells):
        possible = [mark for mark in _NUMERALS if read_number(cell, mark) is not None]
        if len(possible) == 1:
            proven.add(possible[0])
    return proven


def is_ambiguous(cell: str) -> bool:
    """Whether `cell` is one number with a decimal point and another with a decimal comma."""
    point, comma = read_number(cell, "."), read_number(cell, ",")
    return point is not None and comma is not None and point != comma


# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "mac_roman")
_DELIMITERS = ",;\t| "
HEADER_WITHIN = 200

File = str | os.PathLike[str] | IO[str] | IO[bytes]
Row = tuple[int, list[str]]
"""A line number and the cells that begin there."""
Expected = Sequence[Sequence[str]]
"""The columns that a table should have, each with the names that it may go by."""


def folded(name: object) -> str:
    """A column's name without the differences of case and spacing that a person overlooks."""
    spaced = re.sub(r"[\s_\-]+", " ", unicodedata.normalize("NFKC", str(name)))
    return re.sub(r" ?([+*/]) ?", r"\1", spaced).strip().casefold()


def without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name)


def read_content(source: File, label: str) -> str | bytes:
    try:
        if isinstance(source, str | os.PathLike):
            return Path(source).expanduser().read_bytes()
        return source.read()
    except OSError as error:
        raise ModelError(f"data: cannot read {label}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise ModelError(
            f"data: {label} is not {error.encoding} text. Pass its path, or open it with mode 'rb'."
        ) from None


def read_text(
    content: str | bytes, label: str, expected: Expected
) -> tuple[list[str], list[Row], str, list[str]]:
    """The header, rows of its length, the delimiter and notes. The header has most `expected`."""
    names = [name for choices in expected for name in choices]
    wanted = {folded(name) for name in names}
    text = _text(content, label, names).replace("\ufeff", "").rstrip("\x1a")
    lines = io.StringIO(text, newline=None).readlines()
    if not text.strip():
        raise ModelError(f"{label} is empty.")
    start, delimiter = _find_header(lines, wanted)
    header = _header_cells(lines[start], delimiter)
    for number, line in enumerate(lines[: start + 1], 1):
        check_header_is_first(_cells(line, delimiter), header, f"{label}, line {number}", expected)
    above = [n for n, line in enumerate(lines[:start], 1) if any(_cells(line, delimiter))]
    rows, remarks = _body(lines, start, delimiter, header, label)
    skipped = ", ".join(map(str, above + remarks))
    notes = [f"{label}: lines read as titles or comments: {skipped}."] if skipped else []
    return header, rows, delimiter, notes


def check_header_is_first(
    cells: list[str], header: list[str], where: str, expected: Expected
) -> None:
    """Refuse a row of data that would be taken for a title, or for the header itself."""
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if not is_number(cell)]
    dated = cells == header and len(words) == 1 < len(filled) and parse_date(words[0])
    if len(filled) >= sum(map(bool, header)) and (dated or not words):
        raise ModelError(
            f"{where}: numbers come before any header. Put a line of column names above "
            f"them, such as {', '.join(choices[0] for choices in expected[:3])}."
        )


def _text(content: str | bytes, label: str, expected: Collection[str]) -> str:
    if isinstance(content, str):
        return content
    if content.startswith((b"\x1f\x8b", b"\x89HDF")):
        raise ModelError(
            f"{label} is an archive or a saved result, not text. Read it first with "
            "pandas.read_csv or sl.load."
        )
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ModelError(f"{label} is damaged, or not text. Save it again as CSV.") from None
    # Digits are the same in every code page, so the one that spells the expected names will do.
    readings = [content.decode(page, "replace") for page in (*_CODE_PAGES, "utf-8")]
    # A few stray bytes in UTF-8 must not give one label two spellings.
    mended, strays = re.subn(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
        content.decode("utf-8", "surrogateescape"),
    )
    if len(content) - len(mended) > strays:
        readings.insert(0, mended)
    spelled = [folded(name) for name in expected if not name.isascii()]
    return max(readings, key=lambda text: sum(name in folded(text[: 10**5]) for name in spelled))


def _reader(lines: list[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    elif strict:
        lines = [re.sub(rf'" +(?=[{delimiter}]|$)', '"', line) for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _cells(line: str, delimiter: str) -> list[str]:
    head = line[: csv.field_size_limit()]
    return [cell.strip().strip("\u200b") for cell in next(_reader([head], delimiter), [])]


def _header_cells(line: str, delimiter: str) -> list[str]:
    # numpy.savetxt writes its header as a comment.
    return _cells(re.sub(r"^#+\s+", "", line), delimiter)


def _find_header(lines: list[str], wanted: set[str]) -> tuple[int, str]:
    """The index of the header line, and the delimiter."""
    head = [(i, line) for i, line in enumerate(lines[:HEADER_WITHIN]) if line.strip()]

    def merit(choice: tuple[int, str]) -> tuple[int, ...]:
        position, delimiter = choice
        names = _header_cells(head[position][1], delimiter)
        known = len(wanted & {folded(form) for n in names for form in (n, without_unit(n))})
        below = (_cells(line, delimiter) for _, line in head[position + 1 : position + 6])
        first = next((cells for cells in below if any(cells)), [])
        numbers = sum(map(is_number, first))
        # A title can hold the expected words too, but it has no row of numbers right below it.
        plausible = delimiter != " " or len(first) == len(names)
        worded = any(name[:1].isalpha() for name in names)
        return plausible, known, worded and numbers > 0, len(first) == len(names), -position

    choices = [
        (position, delimiter)
        for position, (_, line) in enumerate(head)
        for delimiter in _DELIMITERS
        # A lone column has no delimiter, and must not be split at its decimal commas.
        if delimiter in line.strip() or delimiter == "\t"
    ]
    position, delimiter = max(choices, key=merit)
    return head[position][0], delimiter


def _body(
    lines: list[str], start: int, delimiter: str, header: list[str], label: str
) -> tuple[list[Row], list[int]]:
    """The rows below the header, and the line numbers of comments and repeated headers."""
    remarks = [n for n, line in enumerate(lines[start + 1 :], start + 2) if is_comment(line)]
    comments = set(remarks)
    body = ["\n" if n in comments else line for n, line in enumerate(lines, 1)][start + 1 :]
    reader, rows, number = _reader(body, delimiter, strict=True), [], start + 2
    try:
        for raw in reader:
            cells = [cell.strip().strip("\u200b") for cell in raw]
            if cells == header:
                remarks.append(number)
            elif not all(map(is_missing, cells)):
                _check_width(cells, header, delimiter, f"{label}, line {number}")
                rows.append((number, (cells + [""] * len(header))[: len(header)]))
            number = start + 2 + reader.line_num
    except csv.Error as error:
        raise ModelError(f"{label}, line {number}: a quotation mark is astray ({error}).") from None
    return rows, sorted(remarks)


def _check_width(cells: list[str], header: list[str], delimiter: str, where: str) -> None:
    named = max((i for i, name in enumerate(header, 1) if name), default=0)
    if delimiter == "," and "".join(cells[named : named + 1]).isdigit():
        header = header[:named]  # A comma that ends the header must not hide a decimal comma.
    # Spreadsheets leave out empty cells at the end of a row. Between spaces, any may be the gap.
    if any(cells[len(header) :]) or (delimiter == " " and len(cells) < len(header)):
        cause = {
            ",": "Decimal commas, and dates with a comma, need quotes around them or semicolons "
            "between the columns. If that is not the cause, give every column a name.",
            " ": "Between spaces, a missing value must be written as NA.",
        }
        raise ModelError(
            f"{where} has {len(cells)} cells, but the header has {len(header)} "
            f"({', '.join(header)}). {cause.get(delimiter, 'Give every column a name.')}"
        )

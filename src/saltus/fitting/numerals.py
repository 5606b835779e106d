"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "–", "—", ".")
)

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

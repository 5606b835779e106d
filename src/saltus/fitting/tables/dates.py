"""One date as people write it, with every meaning that it can have.

dateutil and pandas pick an order of day and month for each cell, and fill in what is absent. Here
the choice is left to the caller, who sees the whole column.
"""

import contextlib
import re
import unicodedata
from datetime import datetime, timedelta, timezone
from typing import NamedTuple

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day first", "month first", "year first"

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* *")
_CLOCK = re.compile(
    r"(?:t|,? |,? at )(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"|(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?$"
)
_GAP = r"(?:[-/.,] ?| )"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"'?(?P<year>\d{4}|\d\d)\.?"
_MONTH = r"(?P<month>[a-z]+)\.?"
# No day and month can be taken for these years, so 22011978 is never read as the year 2201.
_COMPACT = r"(?P<year>(?:1[3-9]|2[01])\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_FIGURES = re.compile(rf"(?P<day>\d\d?){_GAP}(?P<month>\d\d?){_GAP}{_YEAR}")
_FORMS = [
    re.compile(rf"(?P<year>\d{{4}}){_GAP}(?P<month>\d\d?|[a-z]+){_GAP}{_DAY}\.?"),
    re.compile(r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월] ?(?P<day>\d\d?) ?[日일]"),
    re.compile(rf"{_DAY}(?: of)?{_GAP}?{_MONTH}{_GAP}?{_YEAR}"),
    re.compile(rf"{_MONTH}{_GAP}?{_DAY}{_GAP}{_YEAR}"),
    re.compile(_COMPACT),
    _FIGURES,
]


class WrittenDate(NamedTuple):
    """The fields of a date. If it is `reversible`, as 01/02/1978 is, they are given day first."""

    year: int
    month: int
    day: int
    reversible: bool
    clock: timedelta
    zone: timezone | None

    def read(self, order: str, near: int) -> datetime | None:
        """None if there is no such day."""
        year, month, day = self[:3]
        if self.reversible and order == MONTH_FIRST:
            month, day = day, month
        elif self.reversible and order == YEAR_FIRST:
            year, day = day, year
        with contextlib.suppress(ValueError, OverflowError):
            return datetime(full_year(year, near), month, day, tzinfo=self.zone) + self.clock
        return None


def full_year(year: int, near: int) -> int:
    """A year of two figures is the one nearest to `near`."""
    return year if year >= 100 else near - 50 + (year - near + 50) % 100


def parse_date(cell: str) -> WrittenDate | None:
    """None unless `cell` has a year, a month and a day, and at most a time of day besides."""
    text = " ".join(unicodedata.normalize("NFKC", cell).casefold().split())
    text = _WEEKDAY.sub("", re.sub("[‐–−]", "-", text))
    text = re.sub(r"^(\d{8}t\d\d)(\d\d)(\d\d)", r"\1:\2:\3", text)
    clock, zone = timedelta(), None
    if time := _CLOCK.search(text):
        try:
            text, clock, zone = text[: time.start()], _time_of_day(time), _zone(time)
        except ValueError:
            return None
    for form in _FORMS:
        if found := form.fullmatch(text):
            month = int(found["month"]) if found["month"].isdigit() else _MONTHS.get(found["month"])
            if month is not None:
                year, day = int(found["year"]), int(found["day"])
                return WrittenDate(year, month, day, form is _FIGURES, clock, zone)
    return None


def _time_of_day(time: re.Match[str]) -> timedelta:
    hour, minute = int(time["hour"]), int(time["minute"] or 0)
    second = float((time["second"] or "0").replace(",", "."))
    late = hour > 12 if time["half"] else (hour, minute, second) > (24, 0, 0)
    if late or minute >= 60 or second >= 60:
        raise ValueError("no such time of day")
    if time["half"]:
        hour = hour % 12 + 12 * (time["half"] == "p")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(time: re.Match[str]) -> timezone | None:
    if not (time["zone"] or time["sign"]):
        return None
    offset = timedelta(hours=int(time["hours"] or 0), minutes=int(time["minutes"] or 0))
    return timezone(-offset if time["sign"] == "-" else offset)


def iso(date: datetime) -> str:
    return date.isoformat(" ").removesuffix(" 00:00:00")

"""From a column of numbers or dates, and its origin, to the model's times."""

import math
import numbers
from collections.abc import Iterator
from datetime import date, datetime, timedelta

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.tables.dates import (
    DAY_FIRST,
    MONTH_FIRST,
    YEAR_FIRST,
    WrittenDate,
    full_year,
    iso,
    parse_date,
)
from saltus.fitting.tables.table import Table
from saltus.fitting.tables.text import is_missing, is_number, read_number

_DAY = timedelta(days=1)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_YEARS, _SERIAL_DAYS = (1500, 2100), (20_000, 60_000)
# Where no year is written in full, 69 to 99 are of the last century, as in POSIX.
_USUAL_YEAR = 2019


def checked_origin(origin: object) -> float | str | None:
    """A number, or the text of a date."""
    if origin is None:
        return None
    if isinstance(origin, np.datetime64):
        origin = origin.astype("datetime64[us]").item() or origin
    given = getattr(origin, "start_time", origin)  # A period of pandas.
    if isinstance(given, str) and (number := read_number(given.strip(), ".")) is not None:
        given = number
    if isinstance(given, numbers.Real) and not isinstance(given, bool | np.timedelta64):
        if math.isfinite(given):
            return float(given)
    elif isinstance(given, str | date) and parse_date(str(given)):
        return str(given)
    raise ModelError(
        f"origin must be a finite number or a date, such as '1978-01-21', got {origin!r}."
    )


def one_time(time: object, origin: float | str | None) -> float:
    """The model's time for a table whose rows were all measured at `time`."""
    start = origin if isinstance(origin, float) else 0.0
    if isinstance(time, bool) or not (isinstance(time, numbers.Real) and float(time) >= start):
        raise ModelError(
            f"time must be the name of a column, or one time from {start:g} on, got {time!r}."
        )
    if isinstance(origin, str) and math.isfinite(time):
        raise ModelError(f"origin={origin!r} needs a column of dates, but time is {time!r}.")
    return float(time) - start


def holds_dates(table: Table, column: int, origin: float | str | None) -> bool:
    """Whether most cells are dates. Numbers like 19780122 are, unless `origin` is 0."""
    if table.columns[column].dtype.kind == "f" and not (table.columns[column] > 10**7).any():
        return False
    cells, rows = np.unique(table.texts(column), return_counts=True)
    filled = {cell: n for cell, n in zip(cells.tolist(), rows, strict=True) if not is_missing(cell)}
    if all(map(is_number, filled)):
        return origin != 0 and 2 * sum(map(_compact_date, filled)) > len(filled)
    dated = sum(n for cell, n in filled.items() if parse_date(cell))
    numeric = sum(n for cell, n in filled.items() if is_number(cell))
    return dated >= numeric and (dated > 0 or isinstance(origin, str))


def _compact_date(cell: str) -> bool:
    written = parse_date(cell) if cell.isdigit() else None
    return written is not None and written.read(DAY_FIRST, _USUAL_YEAR) is not None


def shifted(table: Table, column: int, times: np.ndarray, origin: float | str | None) -> np.ndarray:
    """A column of numbers, counted from `origin`."""
    if not isinstance(origin, str):
        return times - (origin or 0.0)
    for row in np.flatnonzero(~np.isnan(times))[:1]:
        fix = "Give the origin as a number on the same scale, or leave it out if that is 0."
        if _SERIAL_DAYS[0] < times[row] < _SERIAL_DAYS[1]:
            day = _SPREADSHEET_EPOCH + math.floor(times[row]) * _DAY
            fix += (
                f" A spreadsheet may store {iso(day)} as this number; if so, format the column "
                "as dates there."
            )
        elif times[row] > 10**6:
            fix += " If these are dates, check that each exists, and write them as 1978-01-22."
        raise ModelError(
            f"origin={origin!r} is a date, but {table.where(row, column)} is the number "
            f"{times[row]:.12g}. {fix}"
        )
    return times


def calendar_doubts(table: Table, times: np.ndarray, origin: float | None) -> Iterator[str]:
    """A doubt, if the distinct `times` from a column of numbers look like a calendar's."""
    written = times + (origin or 0.0)
    first, last = written[0], written[-1]
    start = f"{table.label}: the times {first:.12g} to {last:.12g} look like"
    for (low, high), what in (_YEARS, "years"), (_SERIAL_DAYS, "a spreadsheet's dates"):
        far = len(times) > 2 and low < first and last < high and first > 20 * (last - first)
        if far and origin is None:
            yield (
                f"{start} {what}, but the model starts at 0. Pass origin= with the time at which "
                "it starts, or origin=0 if that is right."
            )
    hundreds, rest = np.divmod(written, 100)
    coded = len(times) > 3 and 10**5 < first < last < 10**8 and np.isin(rest, range(1, 54)).all()
    if coded and origin != 0 and (np.diff(hundreds) == 1).any():
        yield (
            f"{start} a year joined to a week, month or day, but they count as plain numbers, "
            "which jump from 202052 to 202101. If so, write dates or the time since the start."
        )


def clock_doubts(table: Table, unused: list[int]) -> Iterator[str]:
    """A doubt for each of these columns that holds the time of day of the dates beside it."""
    for column in unused:
        cells = {cell for cell in table.texts(column).tolist() if not is_missing(cell)}
        if cells and all(":" in cell and parse_date(f"2000-01-01 {cell}") for cell in cells):
            yield (
                f"{table.label}: the times of day in the column {table.title(column)} are not "
                "used. Join them to the dates, as in 1978-01-22 14:30, or drop the column."
            )


def days_since(table: Table, column: int, origin: float | str | None) -> np.ndarray:
    """A column of dates as days from `origin`, NaN where a cell is empty."""
    if isinstance(origin, float) and _compact_date(f"{origin:.12g}"):
        origin = f"{origin:.12g}"
    cells, start = _DateColumn(table, column), parse_date(str(origin))
    years = [written.year for written in (start, *cells.written.values()) if written]
    near = next((year for year in years if year >= 100), full_year(years[0], _USUAL_YEAR))
    readings = cells.readings(near)
    order, dates = next(iter(readings.items()))
    if start is None:
        first = min(dates, key=dates.__getitem__)
        problem = "" if origin is None else f", and not the number {origin:.12g}"
        raise ModelError(
            f"{cells.place(first)} is a date, so origin= must give the date of the model's time "
            f"0{problem}. A shift of one day changes the fitted rates, so it is not guessed. Pass "
            f"origin={iso(dates[first])!r} if the initial counts are those of this first date, or "
            f"origin={iso(dates[first] - _DAY)!r} if they are those of the day before."
        )
    zero = _in_zone(_origin_date(start, origin, list(readings), near), cells, dates)
    how = f", read {order}," if len(readings) == 1 else ""
    table.notes.append(f"{table.label}: dates{how} count in days from {iso(zero)}.")
    days = {cell: (moment - zero) / _DAY for cell, moment in dates.items()}
    return np.array([days.get(cell, np.nan) for cell in cells.texts])


class _DateColumn:
    """The distinct cells of a column of dates, in the order of the file."""

    def __init__(self, table: Table, column: int) -> None:
        self.table, self.column, self.texts = table, column, table.texts(column).tolist()
        self.written: dict[str, WrittenDate] = {}
        for cell in (cell for cell in dict.fromkeys(self.texts) if not is_missing(cell)):
            if (written := parse_date(cell)) is None:
                table.refuse_fault(self.texts.index(cell), column)
                raise ModelError(
                    f"{self.place(cell)} is not a date that can be read. Write the year, month and "
                    "day, as in 1978-01-22 or 1978-01-22 14:30, or delete the row if it is not "
                    "data."
                )
            self.written[cell] = written
        if len(zoned := {w.zone is None: cell for cell, w in self.written.items()}) > 1:
            raise ModelError(
                f"{self.place(zoned[False])} has a time zone, but {self.place(zoned[True])} has "
                "none. Give every date a zone, or none of them."
            )

    def place(self, cell: str) -> str:
        return f"{self.table.where(self.texts.index(cell), self.column)}: {cell!r}"

    def readings(self, near: int) -> dict[str, dict[str, datetime]]:
        """The dates under each order of day and month that fits. If both do, they agree."""
        readings, misfit = {}, {}
        for order in DAY_FIRST, MONTH_FIRST:
            readings[order] = dates = self._read(order, near)
            misfit[order] = next((cell for cell in self.written if cell not in dates), "")
        by_day, by_month = readings.values()
        for cell in (cell for cell in self.written if cell not in by_day and cell not in by_month):
            short = self.written[cell].reversible and self.written[cell].day > 31
            fix = "Write a year that comes first in full." if short else "Correct it."
            raise ModelError(f"{self.place(cell)} is not a day of the calendar. {fix}")
        if all(misfit.values()):
            raise ModelError(
                f"{self.place(misfit[MONTH_FIRST])} has the day first, but "
                f"{self.place(misfit[DAY_FIRST])} has the month first. Write all the dates in one "
                "order, best as 1978-01-22."
            )
        readings = {order: dates for order, dates in readings.items() if not misfit[order]}
        dates = next(iter(readings.values()))
        self._refuse_half_converted()
        if len(readings) > 1:
            self._refuse_rival(dates, by_month, "the day or the month")
        # 20-01-22, 20-01-23 are more likely days than years. Nothing else is taken year first.
        if all(written.reversible and written.year < 100 for written in self.written.values()):
            by_year = self._read(YEAR_FIRST, near)
            if len(by_year) == len(dates) and _span(by_year) < _span(dates):
                self._refuse_rival(dates, by_year, "the day or the year")
        return readings

    def _read(self, order: str, near: int) -> dict[str, datetime]:
        dates = {cell: written.read(order, near) for cell, written in self.written.items()}
        return {cell: moment for cell, moment in dates.items() if moment}

    def _refuse_rival(self, one: dict[str, datetime], other: dict[str, datetime], of: str) -> None:
        for cell in (cell for cell in one if one[cell] != other[cell]):
            raise ModelError(
                f"{self.place(cell)} is ambiguous: it could be {iso(one[cell])} or "
                f"{iso(other[cell])}, and no date in the column shows whether {of} comes first. "
                "Write the dates as YYYY-MM-DD, or pass a DataFrame whose column is converted by "
                "pandas.to_datetime with a format, such as format='%d/%m/%Y'."
            )

    def _refuse_half_converted(self) -> None:
        """A spreadsheet that expects the other order turns round what it can, and leaves text."""
        text = [cell for cell, written in self.written.items() if written.reversible]
        fixed = {cell: w for cell, w in self.written.items() if not w.reversible}
        if text and all(written.day <= 12 for written in fixed.values()):
            for cell in (cell for cell, written in fixed.items() if written.day != written.month):
                raise ModelError(
                    f"{self.place(cell)} and {self.place(text[0])} are kept in different ways. A "
                    "spreadsheet does this when it swaps the day and the month wherever it can. "
                    "Check the dates, and write all of them as YYYY-MM-DD."
                )


def _span(dates: dict[str, datetime]) -> timedelta:
    return max(dates.values()) - min(dates.values())


def _origin_date(start: WrittenDate, origin: object, orders: list[str], near: int) -> datetime:
    """`orders` are those that the column allows, which settle an origin that could be either."""
    possible = {k: day for k in (DAY_FIRST, MONTH_FIRST) if (day := start.read(k, near))}
    meanings = sorted({possible[k] for k in orders if k in possible} or {*possible.values()})
    if not meanings:
        raise ModelError(f"origin={origin!r} is not a day of the calendar. Write it as YYYY-MM-DD.")
    if len(meanings) > 1:
        raise ModelError(
            f"origin={origin!r} is ambiguous: the day or the month could come first. Pass "
            f"origin={iso(meanings[0])!r} or origin={iso(meanings[1])!r}."
        )
    return meanings[0]


def _in_zone(zero: datetime, cells: _DateColumn, dates: dict[str, datetime]) -> datetime:
    """An origin without a time zone is in that of the dates, if they have only one."""
    zones = list(dict.fromkeys(moment.tzinfo for moment in dates.values()))
    if zero.tzinfo and zones == [None]:
        raise ModelError(
            f"origin has a time zone, but {cells.place(next(iter(dates)))} has none. Give the "
            "origin by the same clock as the dates, without a zone."
        )
    if not zero.tzinfo and len(zones) > 1:
        raise ModelError(
            f"{cells.table.label}: the dates are in several time zones ({zones[0]}, {zones[1]}), "
            f"so origin needs one too, as in origin={iso(zero.replace(tzinfo=zones[0]))!r}."
        )
    return zero if zero.tzinfo else zero.replace(tzinfo=zones[0])

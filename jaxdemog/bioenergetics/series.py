"""One input through time: an FB4 file by day number, a logger's readings, or monthly means."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Literal

import numpy as np

from jaxdemog.bioenergetics.wisconsin import YEAR
from jaxdemog.core.errors import InputError
from jaxdemog.core.faults import first_true
from jaxdemog.io.dates import ORDERS, month_number, parse_dates
from jaxdemog.io.numbers import is_number
from jaxdemog.io.tables import Table

LAST_DAY = 40_000  # over a century
_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MONTH_STARTS = np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS
_DAY_OF_YEAR = re.compile(r"(doy|yday|julian( ?day)?|day ?of ?year)$")
_DAY = re.compile(rf"days?$|{_DAY_OF_YEAR.pattern}")
_DATE = re.compile(r"(sample ?)?(date|datum|fecha|timestamp)")

Clock = Literal["day", "date", "month"]


@dataclasses.dataclass(frozen=True)
class Series:
    """Values at rising times, a column each. A date is a count of days since 1970."""

    name: str
    columns: list[str]
    times: np.ndarray
    values: np.ndarray
    clock: Clock = "day"
    word: Callable[[float], str] = lambda day: f"day {day:g}"  # a time, for messages
    repeats: bool = False  # every 365 days
    is_of_calendar: bool = False  # its day numbers are known to count from 1 January

    @property
    def is_constant(self) -> bool:
        return not np.isfinite(self.times[0])

    def from_day_one(self, origin: float | None) -> Series:
        """The series by day number, where day 1 is the date `origin`."""
        if self.clock == "month":
            return self.as_cycle(1 if origin is None else int(_calendar_day(np.array(origin))))
        if self.is_of_calendar and origin is not None:
            new_year = np.datetime64(int(origin), "D").astype("datetime64[Y]")
            dates = self.times - 1 + new_year.astype("datetime64[D]").astype(float)
            return Series(self.name, self.columns, dates, self.values, "date").from_day_one(origin)
        if self.clock == "day" or origin is None:
            return self
        return Series(
            self.name,
            self.columns,
            self.times - origin + 1,
            self.values,
            word=lambda day: date_text(day + origin - 1),
        )

    def as_cycle(self, year_starts: int) -> Series:
        """The mean of each calendar day, by day number in a year that starts on that day."""
        if self.clock == "month":
            calendar = (_MONTH_STARTS + (_MONTH_LENGTHS + 1) / 2)[self.times.astype(int) - 1]
        else:
            calendar = self.times if self.is_of_calendar else _calendar_day(self.times)
        days, values = _means((calendar - year_starts) % YEAR + 1, self.values)
        new_year = np.datetime64("2001-01-01") + year_starts - 2
        return Series(
            self.name,
            self.columns,
            np.concatenate([days - YEAR, days, days + YEAR]),
            np.tile(values, (3, 1)),
            word=lambda day: f"{(new_year + int(day)).item():%d %B}".lstrip("0"),
            repeats=True,
        )

    def on(self, days: np.ndarray, *, steps: bool = False) -> np.ndarray:
        """The values on these days: joined by straight lines, or each held until the next."""
        if self.is_constant:
            return np.tile(self.values[0], (len(days), 1))
        self.check_covers(days[0], days[-1])
        days = (days - 1) % YEAR + 1 if self.repeats else days
        if steps:
            return self.values[np.searchsorted(self.times, days, side="right") - 1]
        return np.column_stack([np.interp(days, self.times, column) for column in self.values.T])

    def check_covers(self, first: float, last: float) -> None:
        """Refuse a run that starts before the series or ends after it."""
        endless = self.is_constant or self.repeats
        if not endless and (first < self.times[0] or last > self.times[-1]):
            raise InputError(
                f"{self.name} runs from {self.word(self.times[0])} to {self.word(self.times[-1])}, "
                f"but the run needs {self.word(first)} to {self.word(last)}."
            )

    def gaps(self, first: float, last: float, usual: float | None, longest: int) -> str:
        """A sentence on any breaks in a record read every `usual` days. A long one is refused."""
        if usual is None:
            return ""
        start, end = self.times[:-1], self.times[1:]
        gaps = np.flatnonzero((end - start > 1.5 * usual) & (end > first) & (start < last))
        if not gaps.size:
            return ""
        worst = gaps[np.argmax((end - start)[gaps])]
        missed = end[worst] - start[worst] - usual
        between = f"between {self.word(start[worst])} and {self.word(end[worst])}"
        if missed > longest:
            raise InputError(
                f"{self.name} has a gap: no reading {between}. Fill it in, or bridge it with a "
                f"straight line by --max-gap {np.ceil(missed):g} (max_gap= in Python)."
            )
        count = "a gap" if len(gaps) == 1 else f"{len(gaps)} gaps, the longest"
        return f"{self.name} has {count} {between}. A straight line was drawn across."


def constant(name: str, values: dict[str, float]) -> Series:
    """Values that hold on every day."""
    return Series(name, list(values), np.array([-np.inf]), np.array([list(values.values())]))


def date_text(date: float) -> str:
    return str(np.datetime64(int(date), "D"))


def date_numbers(texts: list[str], place: Callable[[int], str], order: str | None) -> np.ndarray:
    """Dates as counts of days since 1970, with NaN for a blank."""
    dates = parse_dates(texts, place, order).astype("datetime64[D]")
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))


def _calendar_day(dates: np.ndarray) -> np.ndarray:
    """1 to 365, with 29 February counted as the 28th."""
    days = dates.astype(np.int64).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    month, day = months.astype(np.int64) % 12, (days - months).astype(np.int64) + 1
    return np.asarray(_MONTH_STARTS[month] + np.minimum(day, _MONTH_LENGTHS[month]), float)


def _means(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, group, counts = np.unique(times, return_inverse=True, return_counts=True)
    return distinct, np.column_stack([np.bincount(group, column) / counts for column in values.T])


def _words(heading: str) -> str:
    return re.sub(r"[\s._-]+", " ", heading.casefold())


def _day_within(unit: Literal["M", "Y"], dates: np.ndarray) -> np.ndarray:
    """Each date's day of the month, or of the year."""
    days = dates.astype(np.int64).astype("datetime64[D]")
    return np.asarray((days - days.astype(f"datetime64[{unit}]")).astype(np.int64) + 1)


def _counts_days(table: Table, day: str, date: str, date_order: str | None) -> bool:
    """Whether a column beside the dates numbers the run's days, and not those of the month."""
    texts = table.text(day)
    if len(set(texts)) < len(table) or not any(map(is_number, texts)):
        return False  # it is the day of the month or week, or of a reading among many
    days, readings = table.numbers(day), []
    for order in [date_order] if date_order else ORDERS:
        with contextlib.suppress(InputError):
            readings.append(date_numbers(table.text(date).tolist(), table.place, order))
    for dates in readings:
        known = ~np.isnan(dates + days)
        if known.sum() < 2:
            return True
        in_step = bool(np.ptp((dates - days)[known]) <= 1)  # a year of 365 days may skip a leap day
        of_month = np.array_equal(_day_within("M", dates[known]), days[known])
        if in_step:
            return not of_month or 1 in days or bool(_DAY_OF_YEAR.match(_words(day)))
        if of_month or np.array_equal(_day_within("Y", dates[known]), days[known]):
            return False
    if readings:
        raise InputError(
            f"{table.name}: the columns {day!r} and {date!r} do not advance together. Remove the "
            "one that does not give the time of each row."
        )
    # The dates cannot be read. They are needed only if these could be days of the month.
    return bool(np.nanmax(days) > 31 or (days[0] == 1 and np.all(np.diff(days) > 0)))


def read_times(
    table: Table, date_order: str | None, notes: list[str]
) -> tuple[np.ndarray, Clock, list[str]]:
    """The time of each row, its kind, and the columns that are left for values.

    The time is in a column named day, date or month. Otherwise it is the first, as in FB4.
    """
    words = {column: _words(column) for column in table.columns}
    day = next((column for column, word in words.items() if _DAY.match(word)), None)
    date = next((column for column, word in words.items() if _DATE.match(word)), None)
    calendar = [table.find(name) for name in ("year", "month") if name in table]
    rest = [column for column in table.columns if column not in (day, date, *calendar)]
    if day and date:
        by_day = not calendar and _counts_days(table, day, date, date_order)
        used, unused = (day, date) if by_day else (date, day)
        notes.append(f"{table.name}: the time is the column {used!r}, and {unused!r} is not used.")
        day = day if by_day else None
    rest = [column for column in rest if words[column] != "time" or not (day or date)]
    clock: Clock = "day"
    if day and "month" in table and "year" in table:
        parts = zip(table.text("year"), table.text("month"), table.text(day), strict=True)
        texts = ["-".join(part) for part in parts]
        times, clock = date_numbers(texts, table.place, "ymd"), "date"
    elif "month" in table and not date:
        if day or "year" in table:
            raise InputError(f"{table.name} needs year, month and day, or a column of dates.")
        times, clock = _months(table), "month"
    else:
        column = day or date or rest.pop(0)
        texts = table.text(column).tolist()
        if (day or not date) and (any(map(is_number, texts[:20])) or not any(texts)):
            times = table.numbers(column)
        else:
            times, clock = date_numbers(texts, table.place, date_order), "date"
    if (row := first_true(np.isnan(times))) is not None:
        raise InputError(f"{table.place(row)}: the {clock} is missing.")
    if clock == "day":
        odd = (times != np.round(times)) | (abs(times) > LAST_DAY)
        if (row := first_true(odd)) is not None:
            raise InputError(
                f"{table.place(row)}: day {times[row]:g} is not a whole number up to "
                f"{LAST_DAY:,}. Write dates as 2021-04-25, under the heading date."
            )
    return times, clock, rest


def _months(table: Table) -> np.ndarray:
    months = [month_number(text) for text in table.text("month")]
    if not all(months):
        row = next(row for row, month in enumerate(months) if not month)
        raise InputError(f"{table.place(row)}: {table.text('month')[row]!r} is not a month.")
    if sorted(month or 0 for month in months) != list(range(1, 13)):
        raise InputError(f"{table.name} must have one row for each of the 12 months.")
    return np.array(months, float)


def series_of(
    table: Table, columns: list[str], times: np.ndarray, values: np.ndarray, clock: Clock
) -> Series:
    """The rows in order of time. Readings on one date are averaged, but a day number is unique."""
    order = np.argsort(times, kind="stable")
    if clock == "day":
        clash = (np.diff(times[order]) == 0) & np.any(np.diff(values[order], axis=0) != 0, axis=1)
        if clash.any():
            row = order[1:][clash][0]
            raise InputError(
                f"{table.place(row)}: day {times[row]:g} is given twice, with different values."
            )
    of_year = clock == "day" and any(_DAY_OF_YEAR.match(_words(name)) for name in table.columns)
    return Series(table.name, columns, *_means(times, values), clock, is_of_calendar=of_year)

"""Dates as people type them. The order of day and month is proven or asked for, never guessed."""

import datetime
import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxdemog.core.errors import InputError, one_of

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
FIRST_YEAR, LAST_YEAR = 1800, 2200
# As in POSIX and R, the two-digit years 69 to 99 are 1969 to 1999 and the rest are from 2000.
_CENTURY_PIVOT = 69
_LONGEST_DATE = 80

_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_PART = r"([0-9]{1,4}|[a-z]{3,9})"
_THREE_PARTS = re.compile(r"[\s,./-]+".join([_PART] * 3) + r"\.?")
_COMPACT = (re.compile(r"(\d{4})(\d\d)(\d\d)"), re.compile(r"(\d\d?)([a-z]{3})(\d\d|\d{4})"))


def month_number(text: str) -> int | None:
    """1 to 12 for a month's number, English name or abbreviation, and otherwise None.

    >>> month_number("Sept"), month_number("04"), month_number("13")
    (9, 4, None)
    """
    word = text.strip().casefold().rstrip(".")
    if re.fullmatch(r"0?[1-9]|1[0-2]", word):
        return int(word)
    named = (i for i, name in enumerate(MONTHS, 1) if len(word) >= 3 and name.startswith(word))
    return next(named, None)


def is_date(text: str) -> bool:
    """Whether `text` is a date in some order of day, month and year."""
    return bool(_readings(text, None))


def parse_dates(
    texts: Iterable[str], place: Callable[[int], str], order: str | None = None
) -> np.ndarray:
    """A column of dates, with or without times, as ``datetime64[s]``. An empty cell is NaT.

    `order` is "dmy", "mdy" or "ymd". Without it, the column must allow only one reading. Times
    are kept as written, whatever zone follows them. `place` words a row for error messages.

    >>> parse_dates(["03/04/2021", "25/04/2021 14:30"], str).astype(str).tolist()
    ['2021-04-03T00:00:00', '2021-04-25T14:30:00']
    """
    asked = None if order is None else one_of("date order", order.lower(), ORDERS)
    orders = [asked] if asked else list(ORDERS)
    cells = [text.strip() for text in texts]
    readings: dict[str, dict[str, datetime.datetime]] = {}
    first_row: dict[str, int] = {}
    settled_by = ""
    for row, text in enumerate(cells):
        if not text or text in readings:
            continue
        readings[text], first_row[text] = _readings(text, asked), row
        if not readings[text]:
            raise InputError(f"{place(row)}: {_not_a_date(text)}")
        possible = [name for name in orders if name in readings[text]]
        if not possible:
            cause = f"as {settled_by} is" if settled_by else "as you asked"
            raise InputError(
                f"{place(row)}: {text!r} is not written {_listed(orders)}, {cause}. "
                "Write all dates the same way, best as 2021-04-25."
            )
        if possible != orders:
            orders, settled_by = possible, f"{text!r} ({place(row)})"

    for text, reading in readings.items():
        if len({reading[name] for name in orders}) > 1:
            meanings = " or ".join(f"{reading[name]:%d %B %Y} ({name})" for name in orders)
            raise InputError(
                f"{place(first_row[text])}: the date {text!r} is ambiguous: it could be "
                f"{meanings}. Say whether the day or the month comes first with --date-order "
                f"{orders[0]} or {orders[1]} (date_order= in Python)."
            )
    chosen = {text: np.datetime64(reading[orders[0]], "s") for text, reading in readings.items()}
    return np.array([chosen.get(text, "NaT") for text in cells], dtype="datetime64[s]")


def _listed(orders: list[str]) -> str:
    return " or ".join(ORDERS[name] for name in orders)


def _not_a_date(text: str) -> str:
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return (
            f"{text!r} looks like a spreadsheet's day number, whose origin differs between "
            "programs. Format the column as dates and save it again."
        )
    return f"{text[:_LONGEST_DATE]!r} is not a date. Write it as 2021-04-25 or 25 Apr 2021."


def _readings(text: str, asked: str | None) -> dict[str, datetime.datetime]:
    """What `text` means under each order. One that is plain means the same under all."""
    if len(text) > _LONGEST_DATE:
        return {}
    text = _ORDINAL.sub("", _WEEKDAY.sub("", text.casefold()))
    clock = (0, 0, 0)
    if time := _CLOCK.search(text):
        hour = int(time[1])
        if time[4] and hour <= 12:
            hour = hour % 12 + 12 * (time[4] == "p")
        text, clock = text[: time.start()], (hour, int(time[2]), int(time[3] or 0))
    match = next(filter(None, (form.fullmatch(text) for form in (_THREE_PARTS, *_COMPACT))), None)
    if match is None:
        return {}
    parts = match.groups()
    named = next((i for i, part in enumerate(parts) if part.isalpha()), None)
    found = {}
    for order in ORDERS:
        if named in (None, order.index("m")):
            year, month, day = (parts[order.index(letter)] for letter in "ymd")
            if moment := _moment(year, month, day, clock):
                found[order] = moment
    if found and (named is not None or len(parts[0]) == 4):
        # The first reading is the plain one: spreadsheets everywhere write 10-Nov-03 day first.
        plain = next(iter(found.values()))
        return {order: found.get(order, plain) if order == asked else plain for order in ORDERS}
    return found


def _moment(
    year: str, month: str, day: str, clock: tuple[int, int, int]
) -> datetime.datetime | None:
    number = month_number(month)
    if not (number and year.isdigit() and len(year) in (2, 4) and day.isdigit() and len(day) < 3):
        return None
    full = int(year)
    if len(year) == 2:
        full += 1900 if full >= _CENTURY_PIVOT else 2000
    try:
        moment = datetime.datetime(full, number, int(day), *clock)
    except ValueError:
        return None
    return moment if FIRST_YEAR <= full <= LAST_YEAR else None

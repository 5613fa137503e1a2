"""Tables with a row for each animal: one history column, or a 0/1 column for each occasion."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io.dates import FIRST_YEAR, LAST_YEAR, is_date, parse_dates
from jaxdemog.io.encounters import (
    Encounters,
    first_column,
    parse_histories,
    refuse_states,
    trait_in,
    whole_counts,
)
from jaxdemog.io.labels import one_spelling
from jaxdemog.io.sightings import ANIMAL_NAMES
from jaxdemog.io.tables import UNNAMED, Table
from jaxdemog.io.unused import is_serial, named_as_counts, tallies, whole_columns

_HISTORY_NAMES = ("ch", "history", "capture history", "encounter history", "histories", "eh")
# The headed format of U-CARE and E-SURGE marks sample sizes S: and removals RC:.
_SIZE, _REMOVED = re.compile("S:.*"), re.compile("RC:.*")
_NUMBERED = re.compile(r"(\D*)([0-9]{1,9})(?:[-/][0-9]{2}|[-/][0-9]{4})?")
_MONTH = re.compile(r"[0-9]{4}[-/](0[1-9]|1[0-2])")
# The ways to make a spreadsheet keep leading zeros, and spaces between occasions.
_WRAPPING = re.compile(r"""^(?:'|=")|["']$|\s""")
_SYMBOLS = {"1": "1", "0": "0", ".": ".", "true": "1", "false": "0", "": " "}
_SYMBOLS |= {
    f"{digit}{mark}0{more}": digit for digit in "01" for mark in ".," for more in ("", "0")
}
_SAMPLED = 1000
_DAYS_A_YEAR = 365.25


def history_columns(table: Table, stated: Sequence[str], *, guess: bool) -> list[str]:
    """The history column, or the occasions' columns in order; none if the table has neither.

    With `guess`, columns are also known by what they hold.
    """
    if len(stated) == 1 and ":" in stated[0] and stated[0] not in table:
        return _range(table, *stated[0].split(":", 1))
    if stated:
        return [table.find(name) for name in stated]
    if named := first_column(table, _HISTORY_NAMES):
        return [named]
    if not guess:
        return []

    def mostly(pattern: str, columns: list[str]) -> bool:
        cells = [cell for name in columns for cell in table.text(name)[:_SAMPLED] if cell]
        return sum(bool(re.fullmatch(pattern, cell, re.I)) for cell in cells) > 0.8 * len(cells)

    # Only numbered or dated headings count, or a 0/1 column for sex would pass as an occasion.
    families: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for name in table.columns:
        if is_date(_as_date(name)):
            families["0 dates"].append((len(families["0 dates"]), name))
        elif (match := _NUMBERED.fullmatch(name)) and not UNNAMED.fullmatch(name):
            families[match[1].casefold()].append((int(match[2]), name))
    found = [[name for _, name in sorted(family)] for family in families.values()]
    found = [x for x in found if len(x) > 1 and mostly(r"[01]([.,]0+)?|\.|true|false", x)] or [
        [name] for name in table.columns if mostly(r"[01.]{3,}", [name])
    ]
    if len(found) > 1:
        # Where the columns alternate, a range would take in those of the other kind too.
        apart = all(x == _range(table, x[0], x[-1]) for x in found)
        spans = (":".join(dict.fromkeys([x[0], x[-1]])) if apart else ",".join(x) for x in found)
        raise InputError(
            f"{table.name}: the histories could be {' or '.join(spans)}. Choose with --history"
            + ("." if apart else ", unless they are live/dead pairs, which need another model.")
        )
    return found[0] if found else []


def _range(table: Table, first: str, last: str) -> list[str]:
    start, end = (table.columns.index(table.find(name)) for name in (first, last))
    return table.columns[start : end + 1] or table.columns[end : start + 1][::-1]


def read_history_table(
    table: Table,
    columns: Sequence[str],
    animal: str | None,
    count: str | None,
    date_order: str | None,
    timed: bool,
) -> Encounters:
    """Read the histories in `columns`. The other columns become traits.

    `timed` says that the user gave the intervals, so that the headings need not.
    """
    notes = list(table.notes)
    occasions: tuple[str, ...] = ()
    intervals = None
    dated = len(columns) > 1 and all(is_date(_as_date(name)) for name in columns)
    if date_order and not dated:
        raise InputError("date order does not apply here: no dates head these histories.")
    if len(columns) == 1:
        texts = [_WRAPPING.sub("", text) for text in table.text(columns[0])]
    else:
        if dated and (date_order or not timed):
            columns, intervals, spacing = _by_date(table, columns, date_order)
            occasions = tuple(map(_as_date, columns))
        else:
            occasions, intervals = _occasions(columns, timed)
            spacing = "equally spaced" if intervals is None else "spaced by their years"
        texts = _joined(table, columns, notes)
        spacing = "spaced by the intervals given" if timed else spacing
        notes.append(f"The occasions are the columns {columns[0]} to {columns[-1]}, {spacing}.")
    seen, surveyed = parse_histories(texts, table.place)
    for removed in filter(_REMOVED.fullmatch, table.columns):
        if np.nan_to_num(table.numbers(removed)).any():
            raise InputError(
                f"{table.name}: column {removed!r} marks animals that were not released. Write "
                "their numbers as negative, and remove that column."
            )

    animal = table.find(animal) if animal else first_column(table, ANIMAL_NAMES)
    spare = [
        x for x in table.columns if x not in (*columns, animal) and table.columns.count(x) == 1
    ]
    count, may_count = (table.find(count), []) if count else _counting(table, spare, animal, seen)
    counts = np.ones(len(table), np.int64)
    if count:
        counts = whole_counts(table.numbers(count), table.place)
        notes.append(f"Column {count!r} gives the number of animals with each history.")
    elif animal:
        _warn_of_repeats(table, animal)
    others = [name for name in table.columns if name not in (*columns, count)]
    return Encounters(
        source=table.name,
        seen=seen,
        surveyed=surveyed,
        count=counts,
        places=np.array([table.place(row) for row in range(len(table))], object),
        traits={name: trait_in(table, name) for name in others if table.columns.count(name) == 1},
        occasions=occasions,
        intervals=intervals,
        notes=tuple(notes),
        may_count=tuple(may_count),
    )


def _joined(table: Table, columns: Sequence[str], notes: list[str]) -> list[str]:
    """The occasions' cells as histories."""
    if len(set(columns)) < len(columns):
        raise InputError(f"{table.name}: an occasion's column is named twice.")
    symbols = []
    for name in columns:
        cells = table.text(name)
        symbols.append([_SYMBOLS.get(cell.lower(), "?") for cell in cells])
        if "?" in symbols[-1]:
            every = zip(*map(table.text, columns), strict=True)
            refuse_states(["".join(cell or " " for cell in row) for row in every], table.place)
            row = symbols[-1].index("?")
            raise InputError(
                f"{table.place(row)}, column {name!r}: {cells[row][:40]!r} is not 1 (seen), "
                "0 (not seen) or . (not looked for)."
            )
    texts = ["".join(row) for row in zip(*symbols, strict=True)]
    if any("0" in text for text in texts):
        for row, text in enumerate(texts):
            if (blank := text.find(" ", text.find("1"))) > 0 and "1" in text:
                raise InputError(
                    f"{table.place(row)}, column {columns[blank]!r}: the cell is empty. Write 0 "
                    "if the animal was not seen, or . if it was not looked for."
                )
    elif any(" " in text for text in texts):
        notes.append("There are no zeros, so an empty cell was read as not seen.")
    return [text.replace(" ", "0") for text in texts]


def _as_date(heading: str) -> str:
    """R puts an X before a heading that starts with a digit."""
    return heading.removeprefix("X")


def _by_date(
    table: Table, columns: Sequence[str], order: str | None
) -> tuple[list[str], np.ndarray, str]:
    """The columns in order of date, the intervals between them, and words for their unit."""
    dates = parse_dates(map(_as_date, columns), lambda _: f"{table.name}, the header", order)
    gaps = np.diff(np.sort(dates)) / np.timedelta64(1, "D")
    if not gaps.all():
        raise InputError(f"{table.name}: two columns have one date. Merge them, or add the times.")
    unit, days = ("year", _DAYS_A_YEAR) if np.median(gaps) > _DAYS_A_YEAR / 2 else ("day", 1)
    spacing = f"spaced by their dates, so survival is per {unit}"
    return [columns[i] for i in np.argsort(dates)], gaps / days, spacing


def _occasions(columns: Sequence[str], timed: bool) -> tuple[tuple[str, ...], np.ndarray | None]:
    """Labels from the headings, and the intervals if the headings are years."""
    matches = [match for name in columns if (match := _NUMBERED.fullmatch(name))]
    numbers = np.array([int(match[2]) for match in matches], float)
    are_months = all(map(_MONTH.fullmatch, columns)) and not np.diff(numbers).all()
    if are_months:
        numbers = 12 * numbers + [int(name[-2:]) for name in columns]
    if len(matches) < len(columns) or (np.diff(numbers) <= 0).any():
        return tuple(columns), None
    are_years = numbers[0] >= FIRST_YEAR and numbers[-1] <= LAST_YEAR
    if not (are_years or timed) and np.ptp(np.diff(numbers)):
        warn(
            f"the columns {columns[0]} to {columns[-1]} are numbered unevenly, but were taken as "
            "equally spaced. If the numbers are times, give --intervals "
            f"{','.join(f'{gap:.0f}' for gap in np.diff(numbers))}."
        )
    labels = columns if are_months else [f"{x:.0f}" for x in numbers]
    return tuple(labels), np.diff(numbers) if are_years else None


def _counting(
    table: Table, spare: list[str], animal: str, seen: np.ndarray
) -> tuple[str, list[str]]:
    """The column that counts the animals with each history; failing that, those that may."""
    plain = first_column(table, ("freq", "frequency", *filter(_SIZE.fullmatch, spare)))
    name = plain or ("" if animal else first_column(table, ("count", "n", "number")))
    # A spreadsheet's row total of sightings goes by the same names.
    totals = seen.sum(axis=1)
    if name and totals.max() > 1 and np.array_equal(table.numbers(name), totals):
        raise InputError(
            f"{table.name}: column {name!r} equals each row's number of sightings. If it is the "
            f"number of animals, say so with --count {name}; otherwise rename it."
        )
    if plain:
        return plain, []
    whole = {x: table.numbers(x) for x in whole_columns(table, spare)}
    spare = [x for x in spare if not np.array_equal(whole.get(x, []), totals)]
    tallied = tallies(table, [pd.factorize(pd.Series(map(bytes, seen)))[0]], spare)
    if name and is_serial(values := table.numbers(name)):
        return "", [name] if (np.diff(values) < 0).any() else []
    if name and len(set(values)) == len(values) > 3:
        rising = name.casefold() == "number" and (np.diff(values) > 0).all()
        if rising or name not in tallied:
            raise InputError(
                f"{table.name}: column {name!r} may name the animals or count them. Say which, "
                f"with --animal {name} or --count {name}."
            )
    if name:
        return name, []
    if all(map(UNNAMED.fullmatch, table.columns)):
        # A history and one number are a history and its frequency, as in an .inp file.
        return (tallied[0], []) if len(spare) == 1 and tallied else ("", list(whole))
    if len(spare) > 1:  # Some histories are far commoner than others. Years and sizes vary less.
        tallied = [x for x in tallied if np.nanmax(whole[x]) > 2 * np.nanmin(whole[x])]
    return "", named_as_counts(table, spare) or tallied


def _warn_of_repeats(table: Table, animal: str) -> None:
    first_row: dict[str, int] = {}
    for row, name in enumerate(one_spelling(table.text(animal), animal, groups=False).text):
        if name and first_row.setdefault(name, row) != row:
            warn(
                f"{table.place(row)}: {animal} {name!r} is repeated. Each row counts as an animal."
            )
            return

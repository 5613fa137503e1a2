"""Tables with a row for each animal: one history column, or a 0/1 column for each occasion."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io.dates import FIRST_YEAR, LAST_YEAR
from jaxdemog.io.encounters import Encounters, first_column, parse_histories, trait_in, whole_counts
from jaxdemog.io.sightings import ANIMAL_NAMES
from jaxdemog.io.tables import Table

_HISTORY_NAMES = ("ch", "history", "capture history", "encounter history", "histories", "eh")
_NUMBERED = re.compile(r"(\D*)([0-9]{1,9})(?:[-/][0-9]{2}|[-/][0-9]{4})?")
# The ways to make a spreadsheet keep leading zeros, and spaces between occasions.
_WRAPPING = re.compile(r"""^(?:'|=")|["']$|\s""")
_SYMBOLS = {"1": "1", "0": "0", ".": ".", "true": "1", "false": "0", "": " "}
_SYMBOLS |= {
    f"{digit}{mark}0{more}": digit for digit in "01" for mark in ".," for more in ("", "0")
}
_SAMPLED = 1000


def history_columns(table: Table, stated: Sequence[str], *, guess: bool) -> list[str]:
    """The history column, or the occasions' columns in order; none if the table has neither.

    With `guess`, columns are also known by what they hold.
    """
    if len(stated) == 1 and ":" in stated[0] and stated[0] not in table:
        start, end = (table.columns.index(table.find(x)) for x in stated[0].split(":", 1))
        return table.columns[start : end + 1] or table.columns[end : start + 1][::-1]
    if stated:
        return [table.find(name) for name in stated]
    if named := first_column(table, _HISTORY_NAMES):
        return [named]
    if not guess:
        return []

    def mostly(pattern: str, columns: list[str]) -> bool:
        cells = [cell for name in columns for cell in table.text(name)[:_SAMPLED] if cell]
        return sum(bool(re.fullmatch(pattern, cell, re.I)) for cell in cells) > 0.8 * len(cells)

    # Only numbered headings count, or a 0/1 column for sex would pass as an occasion.
    families: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for name in table.columns:
        if match := _NUMBERED.fullmatch(name):
            families[match[1].casefold()].append((int(match[2]), name))
    found = [[name for _, name in sorted(family)] for family in families.values()]
    found = [x for x in found if len(x) > 1 and mostly(r"[01]([.,]0+)?|\.|true|false", x)]
    found = found or [[name] for name in table.columns if mostly(r"[01.]{3,}", [name])]
    if len(found) > 1:
        choices = " or ".join(":".join(dict.fromkeys([x[0], x[-1]])) for x in found)
        raise InputError(f"{table.name}: the histories could be {choices}. Choose with --history.")
    return found[0] if found else []


def read_history_table(table: Table, columns: Sequence[str], count: str | None) -> Encounters:
    """Read the histories in `columns`. The other columns become traits."""
    notes = list(table.notes)
    occasions: tuple[str, ...] = ()
    intervals = None
    if len(columns) == 1:
        texts = [_WRAPPING.sub("", text) for text in table.text(columns[0])]
    else:
        texts = _joined(table, columns, notes)
        occasions, intervals = _occasions(columns)
        spacing = "equally spaced" if intervals is None else "spaced by their years"
        notes.append(
            f"The occasions are the columns {columns[0]} to {columns[-1]}, {spacing} unless "
            "intervals are given."
        )
    seen, surveyed = parse_histories(texts, table.place)

    animal = first_column(table, ANIMAL_NAMES)
    count = table.find(count) if count else _count_column(table, animal, seen)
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


def _occasions(columns: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray | None]:
    """Labels from the headings, and the intervals if the headings are years."""
    matches = [match for name in columns if (match := _NUMBERED.fullmatch(name))]
    numbers = np.array([int(match[2]) for match in matches], float)
    if len(matches) < len(columns) or (np.diff(numbers) <= 0).any():
        return tuple(columns), None
    are_years = numbers[0] >= FIRST_YEAR and numbers[-1] <= LAST_YEAR
    return tuple(f"{x:.0f}" for x in numbers), np.diff(numbers) if are_years else None


def _count_column(table: Table, animal: str, seen: np.ndarray) -> str:
    name = first_column(table, ("freq", "frequency"))
    if not (name or animal):
        name = first_column(table, ("count", "n", "number"))
    # A spreadsheet's row total of sightings goes by the same names.
    totals = seen.sum(axis=1)
    if name and totals.max() > 1 and np.array_equal(table.numbers(name), totals):
        raise InputError(
            f"{table.name}: column {name!r} equals each row's number of sightings. If it is the "
            f"number of animals, say so with --count {name}; otherwise rename it."
        )
    return name


def _warn_of_repeats(table: Table, animal: str) -> None:
    first_row: dict[str, int] = {}
    for row, name in enumerate(table.text(animal)):
        if name and first_row.setdefault(name, row) != row:
            warn(
                f"{table.place(row)}: {animal} {name!r} is repeated. Each row counts as an animal."
            )
            return

"""From a table to the complete rows that a fit uses, whole or by group."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io.labels import SEXES, one_spelling
from jaxdemog.io.numbers import MISSING_NUMBER
from jaxdemog.io.tables import Table
from jaxdemog.io.unused import (
    as_single_animals,
    named_as_counts,
    tallies,
    unused_columns,
    unused_note,
)

MOST_GROUPS = 100
LARGEST_NUMBER = 1e15  # far past any age, size or count, and safe to square and sum
# 7+, 7 plus, >=7, or >6.
_OPEN_CLASS = re.compile(r"(>=?|\u2265)\s*([\d.,]+)|([\d.,]+)\s*(?:\+|plus)", re.IGNORECASE)

Fit = TypeVar("Fit")


def counted(count: float, noun: str) -> str:
    """A count and its noun.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def is_missing(table: Table, column: str) -> np.ndarray:
    """Which cells of a column of numbers are blank, or hold a mark such as a dash."""
    return np.asarray(pd.Series(table.text(column)).str.lower().isin(MISSING_NUMBER))


def complete_rows(
    table: Table,
    numbers: Sequence[str | None],
    labels: Sequence[str | None] = (),
    optional: Sequence[str] = (),
) -> tuple[Table, list[str]]:
    """The rows with a value in each of these columns, and notes on all that is left out.

    The `optional` columns are used too, but may have gaps.
    """
    numeric, text = ([table.find(n) for n in names if n is not None] for names in (numbers, labels))
    headings = numeric + text
    for heading in headings:
        if headings.count(heading) > 1:
            raise InputError(f"column {heading!r} is given for two purposes. Name another.")
    blank = {heading: is_missing(table, heading) for heading in numeric}
    blank |= {heading: table.text(heading) == "" for heading in text}
    dropped = np.any(list(blank.values()), axis=0)
    notes = [*table.notes, *unused_note(table, [*headings, *optional])]
    if not dropped.any():
        return table, notes
    where = ", ".join(f"{rows.sum():,} in {name!r}" for name, rows in blank.items() if rows.any())
    if dropped.all():
        raise InputError(f"{table.name}: every row has a missing value ({where}).")
    note = f"Dropped {dropped.sum():,} of {len(table):,} rows for missing values ({where})."
    return table.select(~dropped), [*notes, note]


def measurements(table: Table, column: str, *, positive: bool = False) -> np.ndarray:
    """A column of ages, sizes or counts, none of which can be negative."""
    values = table.numbers(column)
    bad = ~(values > 0 if positive else values >= 0) | (values > LARGEST_NUMBER)
    if bad.any():
        row = int(np.argmax(bad))
        rule = "must be above 0" if positive else "cannot be negative"
        raise InputError(
            f"{table.place(row)}: {table.find(column)!r} is {values[row]:g}, but "
            f"{rule if values[row] <= 0 else 'that is too large to be real'}. "
            f"If it marks a missing value, give --missing={table.text(column)[row]}."
        )
    return values


def open_classes(table: Table, column: str, notes: list[str]) -> tuple[Table, np.ndarray]:
    """The table with a class such as 7+ written as its least value, and which rows had one.

    If the least class of all has a plus too, that is how fish are aged: 2+ is in its third year.
    """
    texts = table.text(column).tolist()
    found = [_OPEN_CLASS.fullmatch(text) for text in texts]
    is_open = np.array([match is not None for match in found])
    if not is_open.any():
        return table, is_open
    for row, match in enumerate(found):
        if match:
            least = match[2] or match[3]
            texts[row] = str(int(least) + 1) if match[1] == ">" and least.isdigit() else least
    table = table.rewritten(column, texts)
    values, plus = table.numbers(column), np.array([bool(match and match[3]) for match in found])
    if len(set(values[plus])) > 1 and values[plus].min() <= values.min() + 1:
        notes.append(f"In {table.find(column)!r}, a class such as 2+ was read as 2.")
        is_open &= ~plus
    return table, is_open


def exact_rows(table: Table, column: str, notes: list[str]) -> Table:
    """The rows whose age or size is known, which in a class such as 7+ it is not."""
    table, is_open = open_classes(table, column, notes)
    if is_open.any():
        place, least = table.place(int(is_open.argmax())), table.numbers(column)[is_open].min()
        if is_open.all():
            raise InputError(f"{place}: {table.find(column)!r} holds only open classes.")
        notes.append(
            f"Left out {counted(is_open.sum(), 'row')} in an open class ({least:g} or more), whose "
            f"{table.find(column)} is not known (first: {place})."
        )
    return table.select(~is_open) if is_open.any() else table


def warn_of_counts(
    table: Table, keys: Sequence[np.ndarray], used: Sequence[str | None], remedy: str
) -> None:
    """Where each row is taken as one animal, point out a column that may say otherwise."""
    others = unused_columns(table, used)
    if found := named_as_counts(table, others) or tallies(table, keys, others):
        warn(f"{as_single_animals(table.name, found)} {remedy}.")


def groups(table: Table, by: str | None, notes: list[str]) -> dict[str | None, np.ndarray]:
    """The rows of each value of the column `by`; without one, all rows under None."""
    if by is None:
        return {None: np.arange(len(table))}
    written = pd.Series(table.text(by)).str.normalize("NFC").to_numpy()
    labels, merged, doubt = one_spelling(written, table.find(by))
    names = np.unique(labels).tolist()
    if len(names) > MOST_GROUPS:
        raise InputError(
            f"{table.name}: {table.find(by)!r} has {len(names):,} different values, and at most "
            f"{MOST_GROUPS} groups can be fitted. Group by a column such as sex or site."
        )
    notes += filter(None, [merged])
    if merged and not set(map(str.lower, names)) & {*SEXES["female"], *SEXES["male"]}:
        warn(f"{table.name}: {merged} If they are different groups, name them more distinctly.")
    if doubt:
        warn(f"{table.name}: {doubt}")
    return {name: np.flatnonzero(labels == name) for name in names}


def fit_each(
    members: Mapping[str | None, np.ndarray],
    fit: Callable[[str | None, np.ndarray], Fit],
    notes: list[str],
) -> dict[str | None, Fit]:
    """``fit(group, rows)`` for each group. One that is refused is left out, unless all are."""
    fits, faults = {}, {}
    for group, rows in members.items():
        try:
            fits[group] = fit(group, rows)
        except InputError as error:
            faults[group] = error
    if not fits:
        raise next(iter(faults.values()))
    for group, fault in faults.items():
        warn(f"group {group!r} was left out. {fault}")
        rows_lost = counted(len(members[group]), "row")
        notes.append(f"Group {group!r} ({rows_lost}) could not be fitted, and was left out.")
    return fits


def in_group(group: str | None) -> str:
    """Words that place a message in a group, if there is one."""
    return "" if group is None else f" in group {group!r}"


def padded(values: np.ndarray, *, tightly: bool = False) -> np.ndarray:
    """Zeros added to the last axis up to one of a few lengths, so that groups compile once.

    A single fit takes far less time than its compilation. Pad `tightly` for thousands of them.
    """
    length = values.shape[-1]
    bits = (length - 1).bit_length()
    step = max(16, 1 << max(0, bits - 3)) if tightly else max(128, 1 << bits)
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -length % step)])

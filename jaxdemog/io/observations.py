"""From a table to the complete rows that a fit uses, whole or by group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError
from jaxdemog.io.numbers import MISSING_NUMBER
from jaxdemog.io.tables import Table

MOST_GROUPS = 100
LARGEST_NUMBER = 1e15  # far past any age, size or count, and safe to square and sum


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
    table: Table, numbers: Sequence[str | None], labels: Sequence[str | None] = ()
) -> tuple[Table, list[str]]:
    """The rows with a value in each of these columns, and notes that count the others."""
    numeric, text = ([table.find(n) for n in names if n is not None] for names in (numbers, labels))
    headings = numeric + text
    for heading in headings:
        if headings.count(heading) > 1:
            raise InputError(f"column {heading!r} is given for two purposes. Name another.")
    blank = {heading: is_missing(table, heading) for heading in numeric}
    blank |= {heading: table.text(heading) == "" for heading in text}
    dropped = np.any(list(blank.values()), axis=0)
    if not dropped.any():
        return table, list(table.notes)
    where = ", ".join(f"{rows.sum():,} in {name!r}" for name, rows in blank.items() if rows.any())
    if dropped.all():
        raise InputError(f"{table.name}: every row has a missing value ({where}).")
    note = f"Dropped {dropped.sum():,} of {len(table):,} rows for missing values ({where})."
    return table.select(~dropped), [*table.notes, note]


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


def group_labels(table: Table, by: str) -> np.ndarray:
    """A column of names, in which the two ways to store an accent are one."""
    return np.asarray(pd.Series(table.text(by)).str.normalize("NFC"), str)


def groups(table: Table, by: str | None) -> dict[str | None, np.ndarray]:
    """The rows of each value of the column `by`; without one, all rows under None."""
    if by is None:
        return {None: np.arange(len(table))}
    labels = group_labels(table, by)
    names = np.unique(labels).tolist()
    if len(names) > MOST_GROUPS:
        raise InputError(
            f"{table.name}: {table.find(by)!r} has {len(names):,} different values, and at most "
            f"{MOST_GROUPS} groups can be fitted. Group by a column such as sex or site."
        )
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name.casefold(), name)) != name:
            place = table.place(int(np.argmax(labels == name)))
            raise InputError(
                f"{place}: the groups {name!r} and {other!r} differ only in case. "
                "Spell them alike, or tell them apart more clearly."
            )
    return {name: np.flatnonzero(labels == name) for name in names}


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

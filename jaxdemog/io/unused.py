"""The columns that an analysis leaves unused, and which of them may have been meant as counts."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, listed, warn
from jaxdemog.core.names import matches
from jaxdemog.io.tables import Table

COUNT_NAMES = ("freq", "frequency", "count", "counts", "n", "number", "catch")
_SHORTEST_SERIAL, _SHORTEST_SHUFFLED = 4, 8
_FEWEST_CLASSES = 3
# Among single animals, this many pairs of like rows fail to turn up about one time in 3,000.
_EXPECTED_PAIRS = 8


def unused_columns(table: Table, used: Iterable[str | None]) -> list[str]:
    """The headings of the columns that `used` does not name."""
    taken = {table.find(name) for name in used if name}
    return [name for name in table.columns if name not in taken]


def unused_note(table: Table, used: Iterable[str | None]) -> list[str]:
    """A note that names the other columns, if there are any.

    >>> from jaxdemog.io.tables import read_table
    >>> unused_note(read_table({"Age": [1], "tag": ["a"]}), ["age"])
    ["Columns of the table that were not used: 'tag'."]
    """
    return columns_note(table.name, unused_columns(table, used), "were not used")


def columns_note(source: str, columns: Sequence[str], what: str) -> list[str]:
    """A note that lists `columns`, if there are any."""
    return [f"Columns of {source} that {what}: {listed(map(repr, columns))}."] if columns else []


def as_single_animals(source: str, columns: Sequence[str]) -> str:
    """The start of a warning that `columns` may count animals, to be ended with the remedy."""
    return (
        f"{source}: each row was taken as one animal, and {listed(map(repr, columns))} "
        f"{'was not used. If it' if len(columns) == 1 else 'were not used. If one of them'} "
        "says how many animals a row stands for,"
    )


def is_serial(values: np.ndarray) -> bool:
    """Whether a column only numbers its rows, in whatever order they now stand."""
    ordered = np.sort(values) if len(values) >= _SHORTEST_SHUFFLED else values
    return len(values) >= _SHORTEST_SERIAL and bool((np.diff(ordered) == 1).all())


def whole_columns(table: Table, columns: Iterable[str], *, rates: bool = False) -> list[str]:
    """Those of `columns` that hold whole numbers, other than flags and the rows' own numbers.

    With `rates`, fractions will do too, as a catch may be given per unit of effort.
    """
    found = []
    for name in columns:
        try:
            values = table.numbers(name)
        except InputError:
            continue
        values = values[~np.isnan(values)]
        if rates if (values % 1).any() else (values.max(initial=0) > 1 and not is_serial(values)):
            found.append(name)
    return found


def named_as_counts(table: Table, columns: Iterable[str]) -> list[str]:
    """Those of `columns` whose heading and numbers are both those of counts."""
    return whole_columns(table, [name for name in columns if matches(name, COUNT_NAMES)])


def warn_of_copies(table: Table, keys: Sequence[np.ndarray]) -> None:
    """Warn if the rows are one to a class of `keys`, such as a year, but for exact copies."""
    copies = pd.MultiIndex.from_arrays(keys).duplicated()
    if copies.any() and (~copies).sum() >= _FEWEST_CLASSES:
        cells = pd.DataFrame(dict(enumerate(map(np.asarray, table._cells))))
        if (cells.duplicated() == copies).all():
            warn(
                f"{table.place(int(copies.argmax()))} repeats an earlier row, and was counted "
                f"again ({copies.sum():,} in all). If it was entered twice, remove it."
            )


def tallies(
    table: Table, keys: Sequence[np.ndarray], columns: Sequence[str], *, rates: bool = False
) -> list[str]:
    """Those of `columns` that may count animals, because the rows are classes and not animals.

    Rows are classes if no two are alike in `keys`, such as their ages, although among single
    animals some would be. Columns with few values, such as the site, may divide the classes.
    """
    columns = [name for name in columns if table.columns.count(name) == 1]
    whole, n = whole_columns(table, columns, rates=rates), len(table)
    if not whole or n < 3:
        return []
    levels = {name: pd.factorize(table.text(name))[0] for name in columns}
    dividers = [name for name in columns if levels[name].max() < n / 2]
    dividers.sort(key=lambda name: (name in whole, levels[name].max()))
    classes, pairs = np.zeros(n, np.int64), n * (n - 1) / 2
    expected = pairs
    steps = [("", key) for key in keys] + [(name, levels[name]) for name in dividers]
    for name, key in steps:
        if name and classes.max() == n - 1:
            break
        codes = pd.factorize(key)[0]
        finer = pd.factorize(classes * n + codes)[0]
        if name and finer.max() == classes.max():
            continue
        sizes = np.bincount(codes)
        by_range = 0 if (key % 1).any() else 1 / (np.ptp(key) + 1)
        expected *= max(float(sizes @ (sizes - 1)) / 2 / pairs, by_range)
        classes, whole = finer, [other for other in whole if other != name]
    return whole if classes.max() == n - 1 and expected >= min(_EXPECTED_PAIRS, n / 4) else []

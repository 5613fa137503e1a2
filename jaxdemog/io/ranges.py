"""Columns whose cells are numbers or ranges, such as 5 or 5-6."""

import re

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.faults import first_true
from jaxdemog.io.tables import Table

_RANGE = re.compile("(?<=[0-9])\\s*(?::|-|\N{EN DASH}|to)\\s*(?=[0-9.])")
_END = r"(0|[1-9]\d*)?([.,]\d+)?"


def range_headings(table: Table, name: str) -> list[str]:
    """The column of that name, or the pair that ends in _min and _max, or none."""
    if f"{name}_min" not in table and f"{name}_max" not in table:
        return [name] if name in table else []
    if name in table:
        raise InputError(f"{table.name} has both {name!r} and its _min or _max. Keep one form.")
    return [f"{name}_min", f"{name}_max"]


def ends_in(table: Table, headings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's low and high, from two columns or from one with cells such as 5 or 5-6."""
    heading, texts = table.find(headings[0]), table.text(headings[0])
    if (row := first_true(np.array([text.startswith("+") for text in texts]))) is not None:
        warn(
            f"{table.place(row)}, column {heading!r}: {texts[row]!r} was taken as the value "
            "itself. If it is a change, give the value after it."
        )
    cells = [_RANGE.split(text, maxsplit=1) for text in texts]
    if len(headings) == 2 or all(len(parts) == 1 for parts in cells):
        return table.numbers(headings[0]), table.numbers(headings[-1])
    for row, parts in enumerate(cells):
        # A time of day is what a spreadsheet makes of 5:6.
        if len(parts) > 1 and not all(re.fullmatch(_END, part) for part in parts):
            raise InputError(
                f"{table.place(row)}, column {heading!r}: {texts[row]!r} is not a number, or a "
                "range such as 5 to 6."
            )
    # As one column, so that the marks of decimals and thousands are read as in any other.
    ends = [end for parts in cells for end in (parts[0], parts[-1])]
    twice = table.select(np.repeat(np.arange(len(table)), 2))
    low, high = twice.rewritten(heading, ends).numbers(heading).reshape(-1, 2).T
    return low, high

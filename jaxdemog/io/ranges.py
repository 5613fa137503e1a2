"""Columns whose cells are numbers or ranges, such as 5 or 5-6."""

import re

import numpy as np

from jaxdemog.core.errors import InputError
from jaxdemog.io.tables import Table

_RANGE = re.compile("(?<=[0-9])\\s*(?::|-|\N{EN DASH}|to)\\s*(?=[0-9.])")


def range_headings(table: Table, name: str) -> list[str]:
    """The column of that name, or the pair that ends in _min and _max, or none."""
    if f"{name}_min" not in table and f"{name}_max" not in table:
        return [name] if name in table else []
    if name in table:
        raise InputError(f"{table.name} has both {name!r} and its _min or _max. Keep one form.")
    return [f"{name}_min", f"{name}_max"]


def ends_in(table: Table, headings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's low and high, from two columns or from one with cells such as 5 or 5-6."""
    cells = [_RANGE.split(cell, maxsplit=1) for cell in table.text(headings[0])]
    if len(headings) == 2 or all(len(parts) == 1 for parts in cells):
        return table.numbers(headings[0]), table.numbers(headings[-1])
    ends = []
    for row, parts in enumerate(cells):
        if parts == [""]:
            ends.append([np.nan, np.nan])
            continue
        # A time of day is what a spreadsheet makes of 5:6, and a comma may mark decimals.
        if not all(re.fullmatch(r"(0|[1-9]\d*)?([.,]\d+)?", part) for part in parts) or any(
            re.fullmatch(r"[1-9]\d*,\d{3}", part) for part in parts
        ):
            raise InputError(
                f"{table.place(row)}, column {table.find(headings[0])!r}: "
                f"{table.text(headings[0])[row]!r} is not a number, or a range such as 5 to 6."
            )
        ends.append([float(part.replace(",", ".")) for part in (parts[0], parts[-1])])
    low, high = np.transpose(ends)
    return low, high

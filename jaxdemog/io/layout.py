"""Finding a table within a grid: its header, and the titles and remarks around it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow.compute as pc

from jaxdemog.core.errors import InputError, listed
from jaxdemog.io.dates import is_date
from jaxdemog.io.grid import Grid, is_filled
from jaxdemog.io.numbers import is_number, is_word
from jaxdemog.io.options import WHITESPACE

_MOST_TITLE_ROWS = 50
_ROWS_SAMPLED = 200
_ROWS_COMPARED = 20
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_FLAG = re.compile(r"[01]([.,]0+)?|\D*")
_UNIT_OR_RULE = re.compile(r"\(\D[^()]*\)|\[\D[^][]*\]|:?[-=_]{3,}:?")


def reach(row: list[str]) -> int:
    """The position of a row's last cell that holds anything, counted from 1."""
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def is_units_or_rule(row: list[str]) -> bool:
    """Whether a row only gives units in brackets, or underlines the headings above it."""
    cells = [cell for cell in row if cell not in ("", "-")]
    return bool(cells) and all(map(_UNIT_OR_RULE.fullmatch, cells))


def _all_words(row: list[str]) -> bool:
    return not any(map(is_number, row))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _mostly(test: Callable[[str], bool], cells: Iterable[str]) -> bool:
    passed = [test(cell) for cell in cells if is_word(cell) or is_number(cell)]
    return 2 * sum(passed) > len(passed)


def is_data(grid: Grid, index: int) -> bool:
    """Whether a row is like those under it, so that it cannot be their header."""
    row, *under = grid.rows(index, index + _ROWS_COMPARED)
    columns = [(cell, below) for cell, *below in zip(row, *under, strict=True) if cell]
    values = [(cell, below) for cell, below in columns if _is_value(cell)]
    for cell, below in columns:
        if is_word(cell) and not is_date(cell) and _mostly(_is_value, below):
            return False
        if is_date(cell) and not is_number(cell) and not _mostly(is_date, below):
            return False
    # Years, or the numbers of a study's occasions, may head columns of 0 and 1.
    cells = [cell for _, below in values for cell in below]
    if cells and len(values) > 1 and all(map(_FLAG.fullmatch, cells)):
        return all(_FLAG.fullmatch(cell) for cell, _ in values)
    return bool(values)


def _gives_units(row: list[str], under: list[list[str]]) -> bool:
    """Whether the row under a header holds no datum: only dashes, or words above numbers."""
    if is_units_or_rule(row):
        # If the next row is in brackets too, that is how the data are written.
        return bool(under) and not is_units_or_rule(under[0])
    if len(under) < 2 or any(map(_is_value, row)):
        return False
    words = [(cell, below) for cell, *below in zip(row, *under, strict=True) if is_word(cell)]
    if not words:
        return len(row) > 1 and not any(cell.strip("-\u2013\u2014") for cell in row)
    # A name beside one mistyped number is a row of data.
    above_numbers = sum(_mostly(is_number, below) for _, below in words)
    return above_numbers >= min(2, len(words)) and not any(
        cell in below or re.search(r"(?<![\w^-])\d(?!/)", cell) for cell, below in words
    )


def header_row(grid: Grid) -> int:
    """The first row that is not a title."""
    rows = grid.rows(0, _ROWS_SAMPLED)
    # Rows of one cell count only if no row has more, or a long title would outvote a short table.
    counts = Counter(count for count in map(_filled, rows) if count > 1)
    usual = max(counts, key=lambda count: (counts[count], count), default=1)
    if usual == 1:
        first_number = next((i for i, row in enumerate(rows) if not _all_words(row)), 0)
        words = [i for i in range(first_number) if is_word(rows[i][0])]
        return words[-1] if words and first_number <= _MOST_TITLE_ROWS else 0
    last = min(_MOST_TITLE_ROWS, len(rows) - 1)
    return next((i for i in range(last) if not _is_title(grid, rows, i, usual)), last)


def _is_title(grid: Grid, rows: list[list[str]], index: int, usual: int) -> bool:
    row = rows[index]
    # The rival is the next full row. It is a better header if it has words, above numbers.
    rival = next((i for i in range(index + 1, len(rows)) if _filled(rows[i]) >= usual), None)
    if rival is None:
        return False
    if _filled(row) == 1 and (row[0] or usual > 2 or _all_words(rows[rival])):
        return True
    under = rows[rival + 1 : rival + 3]
    if not _all_words(rows[rival]) or not under or is_data(grid, rival):
        return False
    if row[0].startswith("#") or _filled(row) < _filled(rows[rival]):
        return True
    set_apart = grid.lines[rival] - grid.lines[index] > rival - index
    too_long = grid.style.separator == WHITESPACE and _filled(row) > usual
    return (set_apart or too_long) and not all(map(_all_words, under))


def body_rows(grid: Grid, header: int, headless: bool) -> tuple[np.ndarray, list[str]]:
    """The rows of data under `header`, and a note on each kind of row that is left out.

    In a `headless` table, that row is the first of them.
    """
    names = grid.rows(header, header + 1)[0]
    below = np.arange(len(grid)) > header - headless
    repeats = below & (not headless)
    for column, name in zip(grid.columns, names, strict=True):
        if repeats.any():
            repeats &= np.asarray(pc.equal(column, name))
    comments = below & np.asarray(pc.starts_with(grid.columns[0], "# "))
    footer = np.arange(len(grid)) >= _end_of_data(grid, header)
    units = np.zeros(len(grid), dtype=bool)
    first, *under = grid.rows(header + 1, header + _ROWS_COMPARED) or [[]]
    units[header + 1 : header + 2] = not headless and _gives_units(first, under)
    kinds = {
        f"units or an underline ({listed(filter(None, first))})": units,
        "the header again": repeats,
        "a comment": comments,
        "a total or remark": footer,
    }
    notes = [
        f"{grid.place(int(rows.argmax()))} was left out as {kind}"
        + (f", with {rows.sum() - 1:,} more." if rows.sum() > 1 else ".")
        for kind, rows in kinds.items()
        if rows.any()
    ]
    return np.flatnonzero(below & ~units & ~repeats & ~comments & ~footer), notes


def _end_of_data(grid: Grid, header: int) -> int:
    """Where the totals and remarks under a table begin."""
    start = max(header + 1, len(grid) - _ROWS_SAMPLED)
    rows = grid.rows(start)
    several_columns = _filled(grid.rows(header, header + 1)[0]) > 1
    end = len(rows)
    for index in range(len(rows) - 1, 0, -1):
        first, *rest = rows[index]
        if TOTAL.fullmatch(first) and not TOTAL.fullmatch(rows[0][0]):
            end = index
        elif several_columns and is_word(first) and not any(rest):
            # A lone name may be an animal with no measurements, unless it is set apart.
            apart = grid.lines[start + index] - grid.lines[start + index - 1] > 1
            if " " in first and (apart or is_number(rows[0][0])):
                end = index
        else:
            break
    return start + end


def column_names(grid: Grid, header: int, body: np.ndarray) -> list[str]:
    """A name, perhaps empty, for each column of the grid. Rows that do not fit are refused."""
    names = grid.rows(header, header + 1)[0]
    named, widths = int(grid.widths[header]), grid.widths[body]
    if grid.style.separator is None or not body.size:
        return names
    beyond = np.zeros(len(body), dtype=bool)
    for column in grid.columns[named:]:
        beyond |= is_filled(column)[body]
    if (widths == named + 1).all() and beyond.any() and _holds_row_names(grid, body):
        return ["", *names[:-1]]
    wrong = beyond | (widths < named) if grid.style.separator == WHITESPACE else beyond
    for row in body[wrong][:1]:
        hints = {
            WHITESPACE: "Write NA for a missing value, and put quotes round names with spaces.",
            ",": "A decimal comma, or a comma in a name, needs quotes round its cell.",
        }
        raise InputError(
            f"{grid.place(row)}: {grid.widths[row]} cells, but the header on line "
            f"{grid.lines[header]} has {named}. "
            + hints.get(grid.style.separator, "If that is not the header, give --skip.")
        )
    return names


def _holds_row_names(grid: Grid, body: np.ndarray) -> bool:
    """R's write.table gives row names no heading. With commas, a decimal comma is as likely."""
    first = grid.columns[0].take(body)
    return grid.style.separator != "," and len(pc.unique(first)) == len(first)

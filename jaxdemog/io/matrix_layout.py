"""Finding square blocks of numbers within a grid, among titles, stage names and totals."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxdemog.core.errors import InputError
from jaxdemog.io.grid import Grid
from jaxdemog.io.layout import TOTAL, is_units_or_rule, reach
from jaxdemog.io.numbers import NumberStyle, is_number, is_word
from jaxdemog.io.options import WHITESPACE

MOST_STAGES = 1_000

_MOST_CELLS = 5 * MOST_STAGES**2
_NUMBERED_TITLE = re.compile(r"(19|20)\d\d|[^\W\d]\S* [1-9]\d*[.:]?")  # "2005", "Table 2"


class Block(NamedTuple):
    """A matrix, the names above and beside it, and two that could be its own. Any may be empty."""

    A: np.ndarray
    columns: list[str]
    rows: list[str]
    corner: str
    title: str
    notes: list[str]


class _Row(NamedTuple):
    place: str
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def require_square(widths: Sequence[int], name: str, place: Callable[[int], str]) -> None:
    """Refuse rows of these lengths unless they make a square matrix within the size limit."""
    if not widths or not max(widths):
        raise InputError(f"{name} holds no numbers.")
    size = len(widths)
    usual = size if size in widths else Counter(widths).most_common(1)[0][0]
    for row, width in enumerate(widths):
        if width != usual:
            raise InputError(
                f"{place(row)}: row {row + 1} ends at column {width}, but row "
                f"{widths.index(usual) + 1} has {usual} columns. Write 0 where there is no "
                "transition."
            )
    if size != usual:
        raise InputError(
            f"{name} has {size:,} rows and {usual:,} columns of numbers, but a projection matrix "
            "is square, with a row and a column for each stage."
        )
    if size > MOST_STAGES:
        raise InputError(f"{name} has {size:,} stages, and the limit is {MOST_STAGES:,}.")


def square_numbers(
    rows: list[list[str]], style: NumberStyle, name: str, place: Callable[[int], str]
) -> np.ndarray:
    """These cells as a square matrix. `place` says where a row is."""
    require_square([len(row) for row in rows], name, place)
    size = len(rows)

    def where(index: int) -> str:
        row, column = divmod(int(index), size)
        return f"{place(row)} (row {row + 1}, column {column + 1})"

    cells = pa.array([cell for row in rows for cell in row], pa.string())
    return style.parse(cells, where).reshape(size, size)


def blocks_in(grid: Grid) -> list[Block]:
    """The one matrix in a grid, or several of one size, set apart by titles or blank lines."""
    if len(grid) * len(grid.columns) > _MOST_CELLS:
        raise InputError(
            f"{grid.name} has {len(grid):,} rows of {len(grid.columns):,} cells. The limits for "
            f"matrices are {MOST_STAGES:,} stages and {_MOST_CELLS:,} cells in a file."
        )
    rows = [_Row(grid.place(i), grid.lines[i], cells) for i, cells in enumerate(grid.rows())]
    if grid.style.separator == WHITESPACE:
        rows = [row._replace(cells=_with_one_label(row.filled)) for row in rows]
    numeric = [_holds_entries(row.filled, len(grid.columns)) for row in rows]
    if not any(numeric):
        raise InputError(f"{grid.name} holds no matrix: no row of it is made of numbers.")
    end = len(rows) - numeric[::-1].index(True)
    notes = list(grid.notes)
    notes += [f"{row.place} and what follows was left out as a remark." for row in rows[end:][:1]]

    runs = _runs(rows, numeric)
    try:
        blocks = [_block(grid, rows[: runs[0][0]], rows[runs[0][0] : end])]
    except InputError:
        blocks = _several(grid, rows, runs)
        if not blocks:
            raise
        notes.append(f"{grid.name} was read as {len(blocks):,} matrices, one below another.")
    return [block._replace(notes=[*notes, *block.notes]) for block in blocks]


def _with_one_label(cells: list[str]) -> list[str]:
    """Where spaces set cells apart, the words of "small juvenile 0 0.5" are one name."""
    count = sum(1 for _ in itertools.takewhile(is_word, cells))
    rest = cells[count:]
    if count < 2 or len(rest) < 2 or any(map(is_word, rest)):
        return cells
    return [" ".join(cells[:count]), *rest]


def _holds_entries(cells: list[str], width: int) -> bool:
    """A row of numbers, perhaps after a label. One slip of the keyboard does not disqualify it."""
    if len(cells) < width and _NUMBERED_TITLE.fullmatch(" ".join(cells)):
        return False
    words = sum(map(is_word, cells[1:]))
    return not all(map(is_word, cells)) and 2 * words < len(cells) + is_number(cells[0])


def _runs(rows: list[_Row], numeric: list[bool]) -> list[list[int]]:
    """The start and end of each unbroken run of lines of numbers."""
    runs: list[list[int]] = []
    for index in itertools.compress(range(len(rows)), numeric):
        if runs and runs[-1][1] == index and rows[index].line == rows[index - 1].line + 1:
            runs[-1][1] += 1
        else:
            runs.append([index, index + 1])
    return runs


def _several(grid: Grid, rows: list[_Row], runs: list[list[int]]) -> list[Block]:
    """A block for each run, if the first is a whole matrix and so shows that this is the plan."""
    blocks: list[Block] = []
    for (_, previous), (first, end) in itertools.pairwise([[0, 0], *runs]):
        try:
            blocks.append(_block(grid, rows[previous:first], rows[first:end]))
        except InputError as error:
            if not blocks:
                return []
            raise InputError(f"the matrix that starts at {rows[first].place}: {error}") from None
        if len(blocks[0].A) == 1:
            return []
        if len(blocks[-1].A) != len(blocks[0].A):
            raise InputError(
                f"{rows[first].place}: a matrix of {len(blocks[-1].A)} stages starts here, but "
                f"the first has {len(blocks[0].A)}. Put those of different sizes in separate files."
            )
    return blocks


def _block(grid: Grid, before: list[_Row], rows: list[_Row]) -> Block:
    """The matrix in `rows`, with its names and title from those `before` it."""
    notes = []
    # A row of dashes could also be one of zeros, so it goes only if it is one too many.
    spare = len(rows) > 1 and len(rows) > sum(not is_word(cell) for cell in rows[-1].filled)
    if before and spare and all(set(cell) == {"-"} for cell in rows[0].filled):
        rows = rows[1:]
    before = [row for row in before if not is_units_or_rule(row.cells)]
    if len(rows) > 2 and TOTAL.fullmatch(rows[-1].filled[0]):
        notes.append(f"{rows[-1].place} was left out as a total.")
        rows = rows[:-1]
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    body = [row.cells[margin : reach(row.cells)] for row in rows]
    if _is_numbered_header(body):
        before, rows, body = [*before, rows[0]], rows[1:], body[1:]
    above = before[-1].filled if before else []
    if grid.style.separator == WHITESPACE:
        body = _with_numbered_labels(body)

    size, beside = len(body), []
    if _has_row_labels(body, above):
        beside, body = [row[0] for row in body], [row[1:] for row in body]
    extra = [row[size:] for row in body]
    if any(extra) and _are_remarks(extra, above):
        if before and reach(before[-1].cells) > margin + bool(beside) + size:
            above = [c for c in before[-1].cells[: margin + bool(beside) + size] if c]
        if not beside and all(len(cells) == 1 and is_word(cells[0]) for cells in extra):
            beside = [cells[0] for cells in extra]
        else:
            notes.append(f"What stands to the right of the matrix in {grid.name} was left out.")
        body = [row[:size] for row in body]

    A = square_numbers(body, grid.style, grid.name, lambda row: rows[row].place)
    # One more heading than stages is a corner cell; any other number of them is a title.
    headed = len(above) - size in ((0, 1) if beside else (0,))
    if headed and not beside:
        notes.append(f"{before[-1].place} was taken as the names of the stages.")
    titles = ["", *(" ".join(row.filled) for row in (before[:-1] if headed else before))]
    if not headed:
        return Block(A, [], beside, "", titles[-1], notes)
    return Block(A, above[-size:], beside, "".join(above[:-size]), titles[-1], notes)


def _are_remarks(extra: list[list[str]], above: list[str]) -> bool:
    """Whether the cells to the right of a square are words, or one column of totals."""
    if len(above) > 2 and TOTAL.fullmatch(above[-1]) and max(map(len, extra)) == 1:
        return True
    cells = [cell for row in extra for cell in row if cell]
    return all(map(is_word, cells))


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether these are the numbers of stages or ages: 0, 1, 2 or 1, 2, 3, perhaps ending 3+."""
    numbers = [cell.removesuffix("+") for cell in cells]
    counts = ([str(start + step) for step in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and numbers in counts


def _with_numbered_labels(body: list[list[str]]) -> list[list[str]]:
    """Where spaces set cells apart, "age 1 0 2" above "age 2 0.5 0" has the names "age 1"..."""
    same_word = len({row[0] for row in body}) == 1 and is_word(body[0][0])
    if same_word and min(map(len, body)) > 2 and _counts_up([row[1] for row in body]):
        return [[" ".join(row[:2]), *row[2:]] for row in body]
    return body


def _is_numbered_header(rows: list[list[str]]) -> bool:
    top, size = rows[0], len(rows) - 1
    if not size or len(top) not in (size, size + 1):
        return False
    corner, names = top[:-size], top[-size:]
    beside = [row[0] if row else "" for row in rows[1:]]
    if corner:
        if corner[0] and not is_word(corner[0]):
            return False
        return names == beside or (_counts_up(names) and _counts_up(beside))
    if len(rows[1]) == size + 1:
        return names == beside or _counts_up(names)
    return _counts_up(names)


def _has_row_labels(body: list[list[str]], above: list[str]) -> bool:
    beside = [row[0] if row else "" for row in body]
    if 2 * sum(map(is_word, beside)) > len(body):
        return True
    one_more = 2 * sum(len(row) == len(body) + 1 for row in body) > len(body)
    named = beside == above[-len(body) :] or _counts_up(beside) or any(map(is_word, beside))
    return one_more and named

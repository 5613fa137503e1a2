"""Finding square blocks of numbers within a grid, among titles, stage names and totals."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxdemog.core.errors import InputError
from jaxdemog.io import numbers
from jaxdemog.io.grid import Grid
from jaxdemog.io.layout import TOTAL, is_units_or_rule, reach
from jaxdemog.io.matrix_shape import MOST_STAGES, Block, comparable, projection_part, require_square
from jaxdemog.io.numbers import NumberStyle, is_number
from jaxdemog.io.options import WHITESPACE

_MOST_CELLS = 5 * MOST_STAGES**2
_NUMBERED_TITLE = re.compile(r"(19|20)\d\d|[^\W\d]\S* [1-9]\d*[.:]?")  # "2005", "Table 2"
_FRACTION = re.compile(r"(?!(?:19|20)\d\d/)([\d.,]+) ?/ ?([\d.,]*[1-9][\d.,]*)")  # not 2004/05


class _Row(NamedTuple):
    place: str
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def _is_word(cell: str) -> bool:
    return numbers.is_word(cell) and not _FRACTION.fullmatch(cell)


def square_numbers(
    rows: list[list[str]], style: NumberStyle, name: str, place: Callable[[int], str]
) -> np.ndarray:
    """These cells as a square matrix. `place` says where a row is."""
    require_square([len(row) for row in rows], name, place)
    return _numbers(rows, style, place)


def _numbers(rows: list[list[str]], style: NumberStyle, place: Callable[[int], str]) -> np.ndarray:
    """These cells, which may be fractions, as an array. Short rows are padded with NaN."""
    width = max(map(len, rows))

    def where(index: int) -> str:
        row, column = divmod(int(index), width)
        return f"{place(row)} (row {row + 1}, column {column + 1})"

    cells = [cell for row in rows for cell in [*row, *[""] * (width - len(row))]]
    fractions = {
        i: m for i, cell in enumerate(cells) if "/" in cell and (m := _FRACTION.fullmatch(cell))
    }
    for index, fraction in fractions.items():
        cells[index] = fraction[1]
    values, indices = style.parse(pa.array(cells, pa.string()), where), list(fractions)
    below = pa.array([fraction[2] for fraction in fractions.values()], pa.string())
    values[indices] /= style.parse(below, lambda index: where(indices[index]))
    return values.reshape(len(rows), width)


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
        rows = _unwrapped(rows)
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
    if len(blocks) > 1:
        notes.append(f"{grid.name} was read as {len(blocks):,} matrices, one below another.")
    elif blocks[0].title:
        notes.append(f"{blocks[0].title[:100]!r} in {grid.name} was taken as a title.")
    return [block._replace(notes=[*notes, *block.notes]) for block in blocks]


def _unwrapped(rows: list[_Row]) -> list[_Row]:
    """R prints a wide matrix in pieces, each with its own headings and the same rows' names."""
    joined: list[_Row] = []
    index = top = 0  # `top` is the place in `joined` of the last headings
    while index < len(rows):
        row, height = rows[index], len(joined) - top - 1
        if not _holds_entries(row.cells, len(row.cells)):
            piece = rows[index : index + height + 1]
            follows = height > 1 and row.line == rows[index - 1].line + 1
            if (
                follows
                and [r.cells[0] for r in piece[1:]] == [r.cells[0] for r in joined[top + 1 :]]
                and len(joined[top].cells) + len(row.cells) <= height
                and len(joined[-1].cells) <= height
            ):
                joined[top].cells.extend(row.cells)
                for earlier, more in zip(joined[top + 1 :], piece[1:], strict=True):
                    earlier.cells.extend(more.cells[1:])
                index += len(piece)
                continue
            top = len(joined)
        joined.append(row)
        index += 1
    return joined


def _with_one_label(cells: list[str]) -> list[str]:
    """Where spaces set cells apart, the words of "small juvenile 0 0.5" are one name."""
    count = sum(1 for _ in itertools.takewhile(_is_word, cells))
    rest = cells[count:]
    if count < 2 or len(rest) < 2 or any(map(_is_word, rest)):
        return cells
    return [" ".join(cells[:count]), *rest]


def _holds_entries(cells: list[str], width: int) -> bool:
    """A row of numbers, perhaps after a label. One slip of the keyboard does not disqualify it."""
    if len(cells) < width and _NUMBERED_TITLE.fullmatch(" ".join(cells)):
        return False
    words = sum(map(_is_word, cells[1:]))
    return not all(map(_is_word, cells)) and 2 * words < len(cells) + is_number(cells[0])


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
    vectors: list[tuple[_Row, int]] = []
    for (_, previous), (first, end) in itertools.pairwise([[0, 0], *runs]):
        counts = [sum(map(is_number, row.cells)) for row in rows[first:end]]
        if len(runs) > 1 and sum(counts) > 1 and sum(counts) in (counts[0], len(counts)):
            vectors.append((rows[first], sum(counts)))
            continue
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
    if not blocks or any(length != len(blocks[0].A) for _, length in vectors):
        return []
    notes = [f"{row.place} starts a vector, which was left out." for row, _ in vectors]
    return [block._replace(notes=[*block.notes, *notes]) for block in blocks]


def _block(grid: Grid, before: list[_Row], rows: list[_Row]) -> Block:
    """The matrix in `rows`, with its names and title from those `before` it."""
    notes = []
    # A row of dashes could also be one of zeros, so it goes only if it is one too many.
    spare = len(rows) > 1 and len(rows) > sum(not _is_word(cell) for cell in rows[-1].filled)
    if before and spare and all(set(cell) == {"-"} for cell in rows[0].filled):
        rows = rows[1:]
    # One cell in brackets with nothing above it is a title, such as "(control)", and not a unit.
    titled = bool(before) and len(before[0].filled) == 1 and before[0].filled[0][0] in "(["
    before = before[:titled] + [row for row in before[titled:] if not is_units_or_rule(row.cells)]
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
    cornerless = bool(before) and before[-1].cells[margin : margin + 1] == [""]
    if _has_row_labels(body, above, cornerless):
        beside, body = [row[0] for row in body], [row[1:] for row in body]
        if " ".join(above) == " ".join(beside):  # names with spaces, as R prints them
            above = beside
        if not above and not any(map(_is_word, beside)):
            notes.append(f"The first column of {grid.name} was taken as the stages' numbers.")
    extra = [row[size:] for row in body]
    if any(extra) and _are_remarks(extra, above):
        if before and reach(before[-1].cells) > margin + bool(beside) + size:
            above = [c for c in before[-1].cells[: margin + bool(beside) + size] if c]
        if not beside and all(len(cells) == 1 and _is_word(cells[0]) for cells in extra):
            beside = [cells[0] for cells in extra]
        else:
            notes.append(f"What stands to the right of the matrix in {grid.name} was left out.")
        body = [row[:size] for row in body]

    # One more heading than columns is a corner cell; any other number of them is a title.
    width = max(map(len, body))
    headed = len(above) - width in ((0, 1) if beside and not cornerless else (0,)) and width > 0
    if headed and not beside:
        notes.append(f"{before[-1].place} was taken as the names of the stages.")
    titles = ["", *(" ".join(row.filled) for row in (before[:-1] if headed else before))]
    columns, corner = (above[-width:], "".join(above[:-width])) if headed else ([], "")

    def place(row: int) -> str:
        return rows[row].place

    # What kind of table this is goes before any slip in it, or the advice would be for a matrix.
    slip = None
    try:
        values = _numbers(body, grid.style, place)
    except InputError as error:
        slip, cells = error, [["" if _is_word(cell) else cell for cell in row] for row in body]
        values = _numbers(cells, grid.style, place)
    found = Block(values, columns, beside, corner, titles[-1], notes)
    block = projection_part(found, grid.name)
    if block.A.shape == found.A.shape:
        require_square([len(row) for row in body], grid.name, place)
    if slip:
        raise slip
    return block


def _are_remarks(extra: list[list[str]], above: list[str]) -> bool:
    """Whether the cells to the right of a square are words, totals, or a vector set apart."""
    if len(extra) > 1 and not any(row[0] for row in extra if row):
        return all(sum(map(is_number, row)) < 2 for row in extra)
    if len(above) > 2 and TOTAL.fullmatch(above[-1]) and max(map(len, extra)) == 1:
        return True
    cells = [cell for row in extra for cell in row if cell]
    return all(map(_is_word, cells))


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether these are the numbers of stages or ages: 0, 1, 2 or 1, 2, 3, perhaps ending 3+."""
    numbers = [cell.removesuffix("+") for cell in cells]
    counts = ([str(start + step) for step in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and numbers in counts


def _with_numbered_labels(body: list[list[str]]) -> list[list[str]]:
    """Where spaces set cells apart, "age 1 0 2" above "age 2 0.5 0" has the names "age 1"..."""
    same_word = len({row[0] for row in body}) == 1 and _is_word(body[0][0])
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
        if corner[0] and not _is_word(corner[0]):
            return False
        counted = _counts_up(beside) or all(map(_is_word, beside))
        return names == beside or (_counts_up(names) and counted)
    if len(rows[1]) == size + 1:
        return names == beside or _counts_up(names)
    return _counts_up(names)


def _has_row_labels(body: list[list[str]], above: list[str], cornerless: bool) -> bool:
    beside = [row[0] if row else "" for row in body]
    if 2 * sum(map(_is_word, beside)) > len(body):
        return True
    if len(body) > 1 and set(map(comparable, beside)) <= set(map(comparable, above)):
        return len(set(beside)) == len(beside)
    if cornerless and all(beside) and len(above) + 1 == len(body[0]) > 2:
        return True
    one_more = 2 * sum(len(row) == len(body) + 1 for row in body) > len(body)
    return one_more and (
        beside == above[-len(body) :] or _counts_up(beside) or any(map(_is_word, beside))
    )

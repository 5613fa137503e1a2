"""A file as a rectangle of text cells, before anything is known of headers or labels."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxdemog.core.errors import InputError
from jaxdemog.io import delimited, workbook
from jaxdemog.io.numbers import NumberStyle, marks_in
from jaxdemog.io.options import SEPARATORS, WHITESPACE, ReadOptions, stated
from jaxdemog.io.text import decode

MOST_COLUMNS = 20_000
MOST_CELLS = 100_000_000

# Few rows are Python objects at any one time, which keeps memory and garbage collection small.
_ROWS_AT_ONCE = 2_000
_CELLS_SAMPLED = 20_000
_LONGEST_ARROW_TEXT = 2**29 - 1  # characters of up to 4 bytes, in an array of under 2 GB
# How text is kept from a spreadsheet: ="0012", '0012, and '=text as our own writer does.
_GUARDED = r"""^="(.*)"$|^'( *[-=+@].*|\d+)$"""


@dataclasses.dataclass(frozen=True)
class Grid:
    """The rows of a file that are not blank. Cells are trimmed, and short rows padded."""

    name: str
    columns: list[pa.Array]
    lines: np.ndarray  # the line of the file that each row starts on
    widths: np.ndarray  # how many cells each row had, empty ones included
    style: NumberStyle
    notes: list[str]

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, start: int = 0, stop: int | None = None) -> list[list[str]]:
        """Some rows, as lists of text."""
        parts = (column[start:stop].to_pylist() for column in self.columns)
        return [list(row) for row in zip(*parts, strict=True)]

    @property
    def unit(self) -> str:
        """What the user's program calls a row."""
        return "row" if self.style.separator is None else "line"

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"{self.name}, {self.unit} {self.lines[row]}"


class _Cells(NamedTuple):
    columns: list[pa.Array]
    lines: np.ndarray
    widths: np.ndarray


def grid_of(content: bytes, name: str, options: ReadOptions, *, headed: bool) -> Grid:
    """The cells of a text file or workbook. `headed` says that column names are expected.

    What a file is goes by its content, not by its suffix.
    """
    skip = options.skip or 0
    if content.startswith(workbook.OLD_EXCEL_START):
        raise InputError(
            f"{name} is an old (.xls) or password-protected workbook. Save it as xlsx or CSV."
        )
    if content.startswith(workbook.ZIP_START):
        title, rows = workbook.sheet_rows(content, name, options.sheet)
        name = f"{name}, sheet {title!r}"
        idle = stated(options, "encoding", "separator")
        notes = [f"{name} is in a workbook, so these were not needed: {idle}."] if idle else []
        return _assemble(_from_rows(rows[skip:], name), name, None, options, notes)
    if options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {options.sheet!r}.")
    text, notes = decode(content, name, options.encoding)
    text, declared = delimited.declared_separator(delimited.unfenced(text))
    separator = options.separator or declared
    if separator is None:
        separator = delimited.guess_separator(text, headed=headed, skip=skip)
        words = [word for word, mark in SEPARATORS.items() if mark == separator != ","]
        notes += [f"{name} was read as separated by {word}s." for word in words]
    if separator in (None, WHITESPACE) or '"' in text or len(text) > _LONGEST_ARROW_TEXT:
        cells = _from_rows(delimited.split_rows(text, separator, name, skip), name)
    else:
        cells = _from_unquoted(text, str(separator), name, skip)
    return _assemble(cells, name, separator or "", options, notes)


def _require_small(width: int, height: int, name: str) -> None:
    if width > MOST_COLUMNS or width * height > MOST_CELLS:
        raise InputError(
            f"{name} is past the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells."
        )


def _from_unquoted(text: str, separator: str, name: str, skip: int) -> _Cells:
    """Without quotes every separator ends a cell, so Arrow can split the whole file at once."""
    lines = pc.split_pattern(pa.array([text]), "\n").values
    numbers = np.flatnonzero(is_filled(pc.utf8_trim(lines, separator + " ")))
    numbers = numbers[numbers >= skip]
    lines = lines.take(numbers)
    widths = np.asarray(pc.count_substring(lines, separator)) + 1
    width = int(widths.max(initial=0))
    _require_small(width, len(lines), name)
    cells, starts = pc.split_pattern(lines, separator).values, np.cumsum(widths) - widths
    positions = (pa.array(starts + index, mask=widths <= index) for index in range(width))
    return _Cells([cells.take(each).fill_null("") for each in positions], numbers + 1, widths)


def _from_rows(rows: Iterable[delimited.Row], name: str) -> _Cells:
    blocks: list[list[pa.Array]] = []
    lines: list[int] = []
    widths: list[int] = []
    filled = (row for row in rows if any(row[1]))
    width = 0
    while block := list(itertools.islice(filled, _ROWS_AT_ONCE)):
        numbers, cells = zip(*block, strict=True)
        lines += numbers
        widths += map(len, cells)
        width = max(width, *map(len, cells))
        _require_small(width, len(lines), name)
        by_column = itertools.zip_longest(*cells, fillvalue="")
        blocks.append([pa.array(column, pa.string()) for column in by_column])
    columns = [_joined(blocks, index) for index in range(width)]
    return _Cells(columns, np.array(lines), np.array(widths))


def _assemble(
    cells: _Cells, name: str, separator: str | None, options: ReadOptions, notes: list[str]
) -> Grid:
    columns, lines, widths = [tidied(column) for column in cells.columns], *cells[1:]
    keep = np.zeros(len(lines), dtype=bool)
    for column in columns:
        keep |= is_filled(column)
    if not keep.any():
        raise InputError(f"{name} is empty.")
    if not keep.all():
        columns = [column.filter(pa.array(keep)) for column in columns]

    sample = (column[: max(_CELLS_SAMPLED // len(columns), 5)].to_pylist() for column in columns)
    marks = marks_in(itertools.chain.from_iterable(sample))
    if marks == {","} and options.decimal is None:
        notes = [*notes, f"{name} was read with decimal commas."]
    style = NumberStyle(options.decimal, options.missing, separator, marks)
    return Grid(name, columns, lines[keep], widths[keep], style, notes)


def _joined(blocks: list[list[pa.Array]], index: int) -> pa.Array:
    parts = [
        block[index] if index < len(block) else pa.repeat("", len(block[0])) for block in blocks
    ]
    return pa.concat_arrays(parts)


def tidied(cells: pa.Array) -> pa.Array:
    """Cells without the spaces around them, or the marks that guard text in a spreadsheet."""
    cells = pc.utf8_trim(pc.utf8_trim_whitespace(cells), "\u200b")
    if pc.any(pc.or_(pc.starts_with(cells, "'"), pc.starts_with(cells, "="))).as_py():
        cells = pc.replace_substring_regex(cells, _GUARDED, r"\1\2")
    return cells


def is_filled(cells: pa.Array) -> np.ndarray:
    """Which cells hold anything."""
    return np.asarray(pc.binary_length(cells)) > 0

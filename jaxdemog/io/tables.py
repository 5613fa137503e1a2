"""The one table reader: text files, workbooks, Parquet and data frames, by column name."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxdemog.core.errors import InputError, listed, suggest, warn
from jaxdemog.core.names import matches
from jaxdemog.io import layout, workbook
from jaxdemog.io.grid import Grid, grid_of, is_filled, tidied
from jaxdemog.io.numbers import MISSING_TEXT, NumberStyle, among
from jaxdemog.io.options import ReadOptions, stated
from jaxdemog.io.summary_rows import summary_rows
from jaxdemog.io.text import decode, read_bytes
from jaxdemog.io.workbook import cell_text

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ReadOptions", "Table", "TableSource", "read_table"]

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table"

UNNAMED = re.compile(r"column \d+")  # what a column without a heading is called
_PARQUET_START = b"PAR1"


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """Named columns of text. Rows count from 0, and `place` says where one is in the file.

    Attributes:
        name: the file, for messages.
        columns: the headings as written. A column without one is "column N".
        notes: sentences on what was guessed or left out, to pass on to the user.
    """

    name: str
    columns: list[str]
    notes: list[str]
    _cells: list[pa.Array]
    _lines: Sequence[object] | np.ndarray
    _unit: str
    _style: NumberStyle

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, name: object) -> bool:
        return bool(matches(name, self.columns))

    def __repr__(self) -> str:
        return f"{self.name}: {len(self):,} rows of {', '.join(self.columns)}"

    def find(self, name: str) -> str:
        """The heading that `name` means, whatever its case, spaces, dots or underscores."""
        return self.columns[self._index(name)]

    def text(self, name: str) -> np.ndarray:
        """A column as an array of str, with "" for what is blank or NA."""
        cells = self._cells[self._index(name)]
        missing = pa.array(among(cells, MISSING_TEXT + self._style.missing))
        return np.asarray(pc.if_else(missing, "", cells).to_numpy(zero_copy_only=False))

    def numbers(self, name: str) -> np.ndarray:
        """A column as finite floats, with NaN for what is missing. Anything else is refused."""
        index = self._index(name)
        return self._style.parse(
            self._cells[index], lambda row: f"{self.place(row)}, column {self.columns[index]!r}"
        )

    def place(self, row: int) -> str:
        """Where a row is, as in "rays.csv, line 7"."""
        return f"{self.name}, {self._unit} {self._lines[int(row)]}"

    def select(self, rows: np.ndarray) -> Table:
        """The rows picked by a mask or by position, which keep their places in the file."""
        picked = np.arange(len(self))[rows]
        cells = [column.take(picked) for column in self._cells]
        return dataclasses.replace(self, _cells=cells, _lines=np.asarray(self._lines)[picked])

    def rewritten(self, name: str, texts: Sequence[str]) -> Table:
        """The table with other cells in one column."""
        cells = list(self._cells)
        cells[self._index(name)] = pa.array(texts, pa.string())
        return dataclasses.replace(self, _cells=cells)

    def _index(self, name: str) -> int:
        found = matches(name, self.columns)
        if not found:
            raise InputError(f"{self.name} has no column {name!r}. {suggest(name, self.columns)}")
        if len(found) > 1:
            which = " and ".join(f"{i + 1} ({self.columns[i]!r})" for i in found[:4])
            raise InputError(f"{self.name}: columns {which} could each be {name!r}. Rename one.")
        return found[0]


def read_table(
    source: TableSource, options: ReadOptions | None = None, *, needs_header: bool = True
) -> Table:
    """Read a table from a file, a DataFrame or a mapping of columns.

    Rows that are no data are left out, and named in `notes`. To account for the columns too, add
    `unused.unused_note` to those. Without `needs_header`, a file may start with its data.

    >>> table = read_table({"Age": [1, 2, None], "ch": ["011", "100", "NA"]})
    >>> table.numbers("age").tolist(), table.text("CH").tolist()
    ([1.0, 2.0, nan], ['011', '100', ''])
    """
    options = checked_options(options)
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, "the table", options)
    content = read_bytes(source)
    if content.startswith(_PARQUET_START) and content.endswith(_PARQUET_START):
        return _from_frame(_parquet(content, str(source)), str(source), options)
    return table_in(grid_of(content, str(source), options, headed=True), options, needs_header)


def read_second_table(source: TableSource, options: ReadOptions | None) -> Table:
    """Read a table with options that were given for another file.

    Marks of missing values hold for both. The decimal mark, the encoding and the sheet hold where
    this file leaves them open. The separator and the lines to skip are each file's own.
    """
    options = checked_options(options)
    own = ReadOptions(missing=options.missing)
    if isinstance(source, str | os.PathLike) and stated(options, "sheet", "encoding"):
        content, name = read_bytes(source), str(source)
        if content.startswith(workbook.ZIP_START):
            if len(workbook.filled_sheets(content, name)) > 1:
                own = dataclasses.replace(own, sheet=options.sheet)
        elif not content.startswith(_PARQUET_START) and decode(content, name)[1]:
            own = dataclasses.replace(own, encoding=options.encoding)
    table = read_table(source, own)
    if table._style.separator is not None and not table._style.marks_seen:
        style = dataclasses.replace(table._style, decimal=options.decimal)
        table = dataclasses.replace(table, _style=style)
    if idle := stated(options, "separator", "skip"):
        note = f"These were not applied to the second file, {table.name}: {idle}."
        table = dataclasses.replace(table, notes=[*table.notes, note])
    return table


def checked_options(options: object) -> ReadOptions:
    """`options`, or the defaults for None."""
    if not isinstance(options, ReadOptions | None):
        raise InputError(f"read must be a jaxdemog.ReadOptions, not {type(options).__name__}.")
    return options or ReadOptions()


def table_in(grid: Grid, options: ReadOptions, needs_header: bool = True) -> Table:
    """The table that a grid holds."""
    header = layout.header_row(grid) if options.skip is None else 0
    may_be_data = layout.is_data(grid, header)
    headless = may_be_data and not needs_header
    body, left_out = layout.body_rows(grid, header, headless)
    notes = [*grid.notes, *left_out]
    if headless:
        names = [""] * len(grid.columns)
        notes.append(f"{grid.place(header)} was taken as the first row of data, with no header.")
    elif may_be_data and options.skip is None:
        raise InputError(
            f"{grid.place(header)}: expected column names, but this looks like the rows of data. "
            f"Add a header, or give --skip {grid.lines[header] - 1} if these are the names."
        )
    else:
        names = layout.column_names(grid, header, body)
        if may_be_data:
            warn(f"{grid.place(header)} was taken as the header, but it looks like a row of data.")
    if header:
        first = "start of the table" if headless else "header"
        notes.append(
            f"{grid.place(header)} was taken as the {first}, and what is above as a title."
        )
    if not body.size:
        raise InputError(f"{grid.place(header)}: there is a header, but no data under it.")
    columns, cells = [], []
    for index, (name, column) in enumerate(zip(names, grid.columns, strict=True)):
        column = column.take(body)
        if name or is_filled(column).any():
            columns.append(" ".join(name.split()) or f"column {index + 1}")
            cells.append(column)
    table = Table(grid.name, columns, notes, cells, grid.lines[body], grid.unit, grid.style)
    return _without_summaries(table)


def _without_summaries(table: Table) -> Table:
    def lines(rows: list[int]) -> str:
        first, *others = sorted(rows)
        return listed([table.place(first), *(table._lines[row] for row in others)])

    found = summary_rows(table._cells, table._style)
    what = "the numbers are totals, means or the like of other rows"
    if rows := found.unlabelled:
        warn(f"{lines(rows)}: {what}, but were used as data. If they are not, remove them.")
    if rows := found.labelled:
        warn(f"{lines(rows)}: {what}, and were left out. If they are data, rename or move them.")
    if not (rows := found.certain + found.labelled):
        return table
    kept = table.select(np.delete(np.arange(len(table)), rows))
    note = f"{lines(rows)}: left out as a summary of other rows."
    return dataclasses.replace(kept, notes=[*table.notes, note])


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        return pq.read_table(pa.BufferReader(content)).to_pandas()
    except (pa.ArrowException, OSError):
        raise InputError(f"{name} is a damaged Parquet file.") from None


def _from_frame(source: Any, name: str, options: ReadOptions) -> Table:
    import pandas as pd

    if isinstance(source, Mapping):
        lengths = {str(key): np.shape(column) for key, column in source.items()}
        if len(set(lengths.values())) > 1 or any(len(shape) != 1 for shape in lengths.values()):
            found = ", ".join(f"{key} has shape {shape}" for key, shape in lengths.items())
            raise InputError(f"the columns must be lists of one length, but {found}.")
        source = pd.DataFrame({key: np.asarray(column) for key, column in source.items()})
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            "a table must be a file's path, a DataFrame or a mapping of columns, "
            f"not {type(source).__name__}."
        )
    if source.empty:
        raise InputError(f"{name} is empty.")
    labels = source.index
    if all(level is not None and level not in source.columns for level in labels.names):
        source = source.reset_index()
    columns = [str(column).strip() for column in source.columns]
    cells = [_as_text(source.iloc[:, index]) for index in range(len(columns))]
    style = NumberStyle(options.decimal, options.missing)
    idle = stated(options, "encoding", "separator", "sheet", "skip")
    notes = [f"These apply to text files or workbooks, and not to {name}: {idle}."] if idle else []
    rows = labels.to_flat_index().to_numpy()
    return _without_summaries(Table(name, columns, notes, cells, rows, "row", style))


def _as_text(column: pd.Series) -> pa.Array:
    """Arrow writes the shortest text that reads back as the same float, so nothing is lost."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        values = column.to_numpy(np.float64 if column.dtype.kind == "f" else None)
        whole = np.all((abs(values) < 2**53) & (values == np.round(values)))
        return pc.cast(pa.array(values.astype(np.int64) if whole else values), pa.string())
    cells = column.astype(object).where(column.notna(), None)
    return tidied(pa.array([cell_text(cell) for cell in cells], pa.string()))

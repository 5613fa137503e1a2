"""Tables as text, as HTML, and as CSV in which a spreadsheet shows users' text as text."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS_SHOWN = 60
MOST_COLUMNS_SHOWN = 16

# A spreadsheet evaluates a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def format_cell(value: object) -> str:
    """A table cell as text: five significant digits, and "-" for what is undefined."""
    if value is None:
        return "-"
    if not isinstance(value, float | np.floating):
        return str(value)
    if math.isnan(value):
        return "-"
    # Likelihoods and AICc are compared by their differences, so large numbers keep decimals.
    return (
        f"{value:.3f}".removesuffix(".000")
        if 100 <= abs(float(value)) < 1e9
        else f"{value + 0.0:.5g}"
    )


def shows_index(table: pd.DataFrame) -> bool:
    """Whether the index carries labels, as opposed to counting rows."""
    import pandas as pd

    return not isinstance(table.index, pd.RangeIndex) or table.index.name is not None


def format_table(table: pd.DataFrame, *, as_html: bool = False) -> str:
    """A table as aligned text or escaped HTML. A very large one is cut, and says so."""
    if table.empty:
        return "(none)"
    shown = table.iloc[:MOST_ROWS_SHOWN, :MOST_COLUMNS_SHOWN]
    cells = shown.astype(object).map(format_cell)
    index = shows_index(table)
    if index and table.index.nlevels == 1 and cells.columns.name is None:
        # pandas would give the index's name a header line of its own.
        cells = cells.rename_axis(index=None, columns=table.index.name)
    text = cells.to_html(index=index, border=0) if as_html else cells.to_string(index=index)
    if shown.shape != table.shape:
        text += f"\n(cut from {len(table):,} rows and {table.shape[1]:,} columns; saved in full)"
    return str(text)


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a new CSV file at full precision, with the byte-order mark that Excel needs."""
    if shows_index(table):
        labels = [name or "" for name in table.index.names]
        table = table.reset_index(names=labels, allow_duplicates=True)
    safe = table.apply(
        lambda column: (
            column if column.dtype.kind in "biuf" else column.astype(object).map(_as_text)
        )
    )
    header = [_as_text(str(name)) for name in table.columns]
    safe.to_csv(
        path, index=False, header=header, encoding="utf-8-sig", errors="backslashreplace", mode="x"
    )


def percent(share: float) -> str:
    """Never 0 % or 100 % by rounding."""
    if math.isnan(share):
        return "-"
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    return f"{100 * share:.{max(1, math.ceil(-math.log10(100 * min(share, 1 - share))))}f} %"

"""Tables as text, as HTML, and as CSV in which a spreadsheet shows users' text as text."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

BANDS = {"2.5%": 0.025, "25%": 0.25, "median": 0.5, "75%": 0.75, "97.5%": 0.975}
MOST_ROWS_SHOWN = 60
MOST_COLUMNS_SHOWN = 16

_OF_AN_ESTIMATE = ("value", "se", "lower", "upper")
# A spreadsheet evaluates a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def format_cell(value: object, error: float = math.nan) -> str:
    """A cell as text: five significant digits, or as far as the second digit of its `error`.

    >>> format_cell(0.812345), format_cell(0.812345, 0.031), format_cell(math.nan)
    ('0.81234', '0.812', '-')
    """
    if value is None:
        return "-"
    if not isinstance(value, float | np.floating):
        return str(value)
    if math.isnan(value := float(value)):
        return "-"
    if 1e-9 < error < math.inf and abs(value) < 1e9:
        # A rate that is barely known is still not printed as 0.
        decimals = max(1 - math.floor(math.log10(min(error, max(abs(value) or error, 0.01)))), 0)
        if abs(value) < 10.0 ** (5 - decimals) or not decimals:
            return f"{round(value, decimals) + 0.0:.{decimals}f}"
    # Likelihoods and AICc are compared by their differences, so large numbers keep decimals.
    return f"{value:.3f}".removesuffix(".000") if 100 <= abs(value) < 1e9 else f"{value + 0.0:.5g}"


def shows_index(table: pd.DataFrame) -> bool:
    """Whether the index carries labels, as opposed to counting rows."""
    import pandas as pd

    return not isinstance(table.index, pd.RangeIndex) or table.index.name is not None


def with_errors(table: pd.DataFrame, errors: Mapping[str, Any]) -> pd.DataFrame:
    """The table, marked to be printed as far as these errors support: by column, one for each row.

    An estimate's columns need no marking, if its standard error is in the column "se".
    """
    table.attrs["errors"] = {name: np.ravel(error).tolist() for name, error in errors.items()}
    return table


def format_table(
    table: pd.DataFrame, *, as_html: bool = False, most_rows: int = MOST_ROWS_SHOWN
) -> str:
    """A table as aligned text or escaped HTML. A very large one is cut, and says so."""
    if table.empty:
        return "(none)"
    shown, errors = table.iloc[:most_rows, :MOST_COLUMNS_SHOWN], table.attrs.get("errors", {})
    if table.columns.is_unique and "se" in table and table["se"].dtype.kind == "f":
        errors = dict.fromkeys(_OF_AN_ESTIMATE, table["se"]) | errors
    cells = shown.astype(object).map(format_cell)
    for i, column in enumerate(shown.columns):
        if column in errors:
            cells.isetitem(i, [*map(format_cell, shown.iloc[:, i], errors[column])])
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


def percent(share: float, error: float = 0.0) -> str:
    """Never 0 % or 100 % by rounding, and in whole numbers if its `error` is a point or more."""
    if math.isnan(share):
        return "-"
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    needed = math.ceil(-math.log10(100 * min(share, 1 - share)))
    return f"{100 * share:.{max(0 if error >= 0.01 else 1, needed)}f} %"


def share_error(share: float, draws: int) -> float:
    """The standard error of a share of independent draws. An even sample's is no larger."""
    return math.sqrt(share * (1 - share) / draws) if draws else math.nan

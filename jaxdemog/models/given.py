"""Parameter values that the user gives as the columns of a table."""

from __future__ import annotations

import contextlib
import difflib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, one_of, warn
from jaxdemog.core.faults import first_true
from jaxdemog.core.names import find_name
from jaxdemog.io.tables import ReadOptions, read_table


class GivenTable:
    """A file, DataFrame or mapping of columns. Numbers in memory are taken as they are."""

    def __init__(self, source: Any, read: ReadOptions | None) -> None:
        self._arrays = _numeric_columns(source)
        self._table = None if self._arrays else read_table(source, read)
        self.name = self._table.name if self._table else "the table"
        self.columns = self._table.columns if self._table else list(self._arrays)
        self.notes = self._table.notes if self._table else []

    def numbers(self, column: str) -> np.ndarray:
        """A column of a table in which every column should be a parameter."""
        try:
            return self._numbers(column)
        except InputError as error:
            raise InputError(f"{error} If the column is not a parameter, remove it.") from None

    def _numbers(self, column: str) -> np.ndarray:
        if self._table:
            return self._table.numbers(column)
        return self._arrays[one_of("column", column, self.columns)]

    def complete(self, column: str) -> np.ndarray:
        """A column in which no value is missing."""
        values = self._numbers(column)
        if (row := first_true(~np.isfinite(values))) is not None:
            place = self._table.place(row) if self._table else f"the table, row {row}"
            raise InputError(f"{place}: {column} is missing. Remove that draw, or the column.")
        return values


def warn_if_unsettled(source: Any) -> None:
    """Pass on what a fit's saved report says of the draws beside it."""
    if isinstance(source, str | os.PathLike) and Path(source).name == "draws.csv":
        with contextlib.suppress(OSError, ValueError, AttributeError, RecursionError):
            report = Path(source).expanduser().with_name("result.json")
            if json.loads(report.read_bytes()).get("converged") is False:
                warn(f"the fit that gave {source} did not converge. Its report says what to do.")


def draws_for(
    parameters: Sequence[str], table: GivenTable, chosen: Mapping[str, str]
) -> dict[str, np.ndarray]:
    """The `chosen` columns by parameter, or else all that are named like one."""
    pairs = [(one_of("parameter", name, parameters), column) for name, column in chosen.items()]
    if not pairs:
        pairs = [(name, c) for c in table.columns if (name := find_name(c, parameters))]
    if not pairs:
        raise InputError(
            f"no column of {table.name} ({', '.join(table.columns[:12])}) is named like a "
            f"parameter ({', '.join(parameters[:12])}). Say which is which, as PARAMETER=COLUMN "
            "(on the command line, --draws FILE:PARAMETER=COLUMN)."
        )
    for column in () if chosen else [c for c in table.columns if c not in dict(pairs).values()]:
        idle = [name for name in parameters if name not in dict(pairs)]
        for name in difflib.get_close_matches(column, idle, 1, 0.8):
            warn(f"the column {column!r} of {table.name} is not used. If it is {name}, rename it.")
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"two columns of {table.name} name the same parameter. Rename one.")
    return {name: table.complete(column) for name, column in pairs}


def _numeric_columns(source: Any) -> dict[str, np.ndarray]:
    """The columns of a well-formed numeric table in memory; otherwise nothing."""
    if isinstance(source, str | os.PathLike) or not hasattr(source, "items"):
        return {}
    pairs = [(str(name), np.asarray(column)) for name, column in source.items()]
    numeric = all(c.dtype.kind in "biuf" and c.ndim == 1 and c.size for _, c in pairs)
    if numeric and len({len(c) for _, c in pairs}) == 1 and len(dict(pairs)) == len(pairs):
        return {name: column.astype(float) for name, column in pairs}
    return {}

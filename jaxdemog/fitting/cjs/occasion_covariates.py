"""Covariates that all animals share, such as the weather or the days spent in the field."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.names import find_name
from jaxdemog.io.encounters import Factor, factor_of, trait_in
from jaxdemog.io.tables import ReadOptions, Table, TableSource, read_second_table
from jaxdemog.io.unused import unused_note

_KEY_NAMES = ("occasion", "year", "time", "season")


def read_occasion_covariates(
    source: "TableSource | None",
    occasions: Sequence[str],
    used: Sequence[str],
    read: ReadOptions | None,
) -> tuple[dict[str, np.ndarray | Factor], list[str]]:
    """Each covariate as (2, intervals): its value for survival, and for recapture; and notes.

    Survival takes the value at the start of its interval, and recapture that of its own occasion.
    Given one value for each interval, both take that.
    """
    if source is None:
        return {}, []
    # Lists may differ in length, as one may go by occasion and another by interval.
    apart = isinstance(source, Mapping) and not any(find_name(x, source) for x in _KEY_NAMES)
    parts: list[Any] = [{x: source[x]} for x in source] if apart else [source]  # type: ignore[index,union-attr]
    covariates: dict[str, np.ndarray | Factor] = {}
    notes = []
    for part in parts:
        table = read_second_table(part, read)
        rows, key = _rows(table, occasions)
        taken = [name for name in table.columns if any(find_name(x, [name]) for x in used)]
        notes += [*table.notes, *unused_note(table, [key, *taken])]
        if (spare := np.setdiff1d(np.arange(len(table)), rows)).size:
            first = table.place(spare[0])
            notes.append(f"Left out {spare.size:,} row(s) that match no occasion (first: {first}).")
        for name in table.columns:
            trait = trait_in(table, name)
            if name in taken:
                if trait.fault:
                    raise InputError(trait.fault)
                if trait.doubt:
                    warn(f"{table.name}: {trait.doubt}")
                notes += filter(None, [trait.merged])
            if trait.numbers is None:
                covariates[name] = factor_of([*trait.text, ""])[rows]
            else:
                covariates[name] = np.append(trait.numbers, np.nan)[rows]
    return covariates, notes


def _rows(table: Table, occasions: Sequence[str]) -> tuple[np.ndarray, str]:
    """The row for each parameter and interval, or -1; and the column that matched them, if any."""
    n = len(occasions)
    keys = [table.find(name) for name in _KEY_NAMES if name in table]
    for key in keys:
        labels = table.text(key).tolist()
        if len(set(labels) & set(occasions)) >= max(n - 2, 2):
            for row, label in enumerate(labels):
                if label in occasions and labels.index(label) != row:
                    raise InputError(f"{table.place(row)}: {key} {label} is listed twice.")
            rows = np.array([labels.index(x) if x in labels else -1 for x in occasions])
            return np.stack([rows[:-1], rows[1:]]), key
    _require_in_order(table, keys, occasions)
    if len(table) not in (n, n - 1):
        raise InputError(
            f"the occasion covariates ({', '.join(table.columns)}) have {len(table)} values. Give "
            f"one for each of the {n} occasions or {n - 1} intervals, or add a column named "
            f"occasion with the labels {occasions[0]} to {occasions[-1]}."
        )
    return np.stack([np.arange(n - 1), np.arange(n - 1) + (len(table) == n)]), ""


def _require_in_order(table: Table, keys: Sequence[str], occasions: Sequence[str]) -> None:
    """Rows are taken as they come only if their own labels do not speak against it."""
    are_counted = list(occasions) == [str(i + 1) for i in range(len(occasions))]
    for key in keys:
        numbers = trait_in(table, key).numbers
        if numbers is None:
            continue
        counts = np.array_equal(numbers, np.arange(len(table)) + 1)
        if (np.diff(numbers) < 0).any() or not (are_counted or counts or key.lower() == "season"):
            raise InputError(
                f"{table.name}: column {key!r} does not match the occasions, which are "
                f"{occasions[0]} to {occasions[-1]}. --start sets the year of the first."
            )

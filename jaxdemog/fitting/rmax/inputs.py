"""The life histories that `rmax` takes: numbers, ranges and distributions, or a table of them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, at, one_of
from jaxdemog.inference.estimates import finite_number
from jaxdemog.io.observations import complete_rows
from jaxdemog.io.ranges import ends_in, range_headings
from jaxdemog.io.tables import ReadOptions, Table, read_table
from jaxdemog.models.distributions import Distribution, Normal, TruncatedNormal, Uniform
from jaxdemog.report.result import Estimate

Uncertain: TypeAlias = float | tuple[float, float] | Distribution | Estimate
Known: TypeAlias = float | Distribution | np.ndarray

TRAITS = (
    "age_at_maturity",
    "max_age",
    "daughters",
    "litter_size",
    "breeding_interval",
    "mortality",
    "survival_to_maturity",
    "z",
)
_DRAWS_OF_A_FIT = 20_000


def known(name: str, value: Any, read: ReadOptions | None = None) -> Known:
    """A trait as a number or a distribution. Z may also be draws, a file of them, or a fit."""
    if isinstance(value, tuple | list) and len(value) == 2:
        low, high = (finite_number(name, end) for end in value)
        if low > high:
            raise InputError(f"the range of {name} is reversed: {low:g} is above {high:g}.")
        value = low if low == high else Uniform(low, high)
    elif isinstance(value, Estimate) and value.se > 0:
        require_possible(name, value.value)
        high = 1 if name == "survival_to_maturity" else np.inf
        mean, sd = value.value, value.se
        value = Normal(mean, sd) if name == "z" else TruncatedNormal(mean, sd, 0, high)
    elif name == "z" and (table := _table_of_z(value)) is not None:
        return complete_rows(read_table(table, read), ["z"])[0].numbers("z")
    elif not isinstance(value, Distribution):
        value = finite_number(f"{name}, unless it is (low, high) or a distribution,", value)
    if name != "z" or not isinstance(value, Distribution):
        require_possible(name, value)
    return value


def _table_of_z(value: Any) -> Any:
    if isinstance(value, str | os.PathLike | pd.DataFrame):
        return value
    if hasattr(value, "draws"):
        return value.draws(_DRAWS_OF_A_FIT)
    return {"z": value} if getattr(value, "ndim", 0) == 1 else None


def require_possible(name: str, value: float | Distribution) -> None:
    """Refuse a trait that is not above 0, or a survival above 1."""
    low, high = value.bounds if isinstance(value, Distribution) else (value, value)
    if low < 0 or high <= 0:
        hint = " Use a TruncatedNormal or a LogNormal." if np.isinf(low) else ""
        raise InputError(f"{name} must be above 0, but it can be {low:g}.{hint}")
    if name == "survival_to_maturity" and high > 1:
        raise InputError(f"{name} is a probability, but it can be {high:g}.")


def require_complete(names: set[str]) -> None:
    """Refuse a set of traits that does not give rmax, or gives one of its terms twice."""
    litter = {"litter_size", "breeding_interval"}
    if "age_at_maturity" not in names:
        raise InputError("age_at_maturity is missing (--age-at-maturity on the command line).")
    if not names & {"max_age", "mortality"}:
        raise InputError("give max_age, or else the natural mortality.")
    if {"max_age", "mortality"} <= names:
        raise InputError("max_age serves only to estimate mortality, so give one or the other.")
    if names & {"daughters", *litter} not in ({"daughters"}, litter):
        raise InputError("give either daughters (a year), or litter_size and breeding_interval.")


def species_in(
    table: Table, columns: Mapping[str, str], shared: Mapping[str, Known]
) -> tuple[list[tuple[str, str, dict[str, Known]]], list[str]]:
    """The name, place and traits of each complete row, and notes on the others."""
    for trait, column in columns.items():
        one_of("trait", trait, ("species", *TRAITS))
        if f"{column}_min" not in table:
            table.find(column)
    headings = {trait: range_headings(table, columns.get(trait, trait)) for trait in TRAITS}
    headings = {trait: found for trait, found in headings.items() if found}
    if twice := sorted(headings.keys() & shared.keys()):
        raise InputError(f"{twice[0]} is both given and a column of {table.name}. Remove one.")
    try:
        require_complete({*headings, *shared})
    except InputError as error:
        raise InputError(
            f"{table.name}: {error} If a column has another name, give --column TRAIT=COLUMN."
        ) from None
    label = columns.get("species", "species")
    used = [column for found in headings.values() for column in found]
    table, notes = complete_rows(table, used, [label])
    ends = {trait: ends_in(table, found) for trait, found in headings.items()}
    species = []
    for row, name in enumerate(table.text(label)):
        with at(table.place(row)):
            own = {
                trait: known(trait, (low[row], high[row])) for trait, (low, high) in ends.items()
            }
        species.append((str(name), table.place(row), {**shared, **own}))
    return species, notes


def published_in(
    table: Table, columns: Mapping[str, str]
) -> tuple[list[str], list[float], list[str]]:
    """The names and rmax of published species, and notes on the rows without them."""
    usual = {"species": "species", "rmax": "rmax"}
    label, rate = (usual | {one_of("column", key, usual): columns[key] for key in columns}).values()
    table, notes = complete_rows(table, [rate], [label])
    return table.text(label).tolist(), table.numbers(rate).tolist(), notes

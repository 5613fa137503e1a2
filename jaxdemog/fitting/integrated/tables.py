"""A table of observations, each with a distribution whose arguments are formulas."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, warn
from jaxdemog.core.faults import first_true
from jaxdemog.inference.likelihoods import FAMILIES, observed
from jaxdemog.io.observations import complete_rows
from jaxdemog.io.tables import ReadOptions, Table, read_table
from jaxdemog.io.unused import unused_columns, warn_of_copies
from jaxdemog.models.expressions import Expression

# The value of one of the model's names in each of some years.
Lookup: TypeAlias = Callable[[str, np.ndarray], Array]

MOST_ROWS, MOST_YEARS = 100_000, 1000
# Gaps between years: the first is doubted where rows are out of order, and the second anywhere.
_LONG_GAP, _VERY_LONG_GAP = 10, 75


def whole_years(table: Table, column: str) -> np.ndarray:
    years = table.numbers(column)
    if (row := first_true(~((years % 1 == 0) & (np.abs(years) < 10**6)))) is not None:
        raise InputError(
            f"{table.place(row)}: {column!r} is {table.text(column)[row]!r}, but a year is a whole "
            "number."
        )
    return years.astype(int)


def _doubt_years(table: Table, years: np.ndarray) -> None:
    """Warn of a gap such as a mistyped year leaves, or years of two digits that pass 99."""
    distinct, steps = np.unique(years), np.diff(years)
    gaps, in_order = np.diff(distinct), (steps >= 0).all() or (steps <= 0).all()
    usual = max(len(distinct), _VERY_LONG_GAP if in_order else _LONG_GAP)
    if usual < gaps.max(initial=0) < MOST_YEARS:  # A longer run is refused in any case.
        before, after = distinct[gaps.argmax() :][:2]
        stray = after if np.sum(years >= after) <= np.sum(years <= before) else before
        warn(
            f"{table.place(int(np.argmax(years == stray)))}: the years jump from {before} to "
            f"{after}. If one is mistyped, or has lost its century, correct it."
        )


class Measured:
    """The rows of one table. `reads` are the model's names that its formulas use."""

    def __init__(
        self, spec: Mapping[str, Any], names: Collection[str], read: ReadOptions | None
    ) -> None:
        for key in spec:
            one_of("key", key, ("file", "observed", "year", *FAMILIES))
        families = [key for key in spec if key in FAMILIES]
        if len(families) != 1 or not isinstance(spec.get("observed"), str):
            raise InputError(
                'name the column that was observed, as in observed = "count", and give it one '
                f"distribution: {', '.join(FAMILIES)}."
            )
        self.family, table = families[0], read_table(spec["file"], read)
        if len(table) > MOST_ROWS:
            raise InputError(f"{table.name} has {len(table):,} rows. The limit is {MOST_ROWS:,}.")
        self.source, label = table.name, table.find(spec["observed"])
        year = (
            table.find(str(spec.get("year", "year")))
            if "year" in {*spec} or "year" in table
            else None
        )
        with at(self.family):
            sources, self._convert = _arguments(self.family, spec[self.family])
            self._formulas, headings = _formulas(sources, names, table, [label, year])
        self.reads = {name for f in self._formulas for name in f.names} - {*headings}
        table, self.notes = complete_rows(table, [label], optional=[*headings.values(), year or ""])
        self._columns = {name: table.numbers(heading) for name, heading in headings.items()}
        for name, column in self._columns.items():
            if (row := first_true(np.isnan(column))) is not None:
                raise InputError(
                    f"{table.place(row)}: {headings[name]!r} is missing. Fill it in, or leave "
                    f"{label!r} blank too."
                )
        self.data = self.values = observed(table, label, self.family)
        self.quantities, self._table = np.full(len(table), label), table
        self.years = whole_years(table, year) if year else None
        self.span = None if self.years is None else (int(self.years.min()), int(self.years.max()))
        self._unused = unused_columns(table, [label, year, *headings.values()])
        if self.years is not None:
            _doubt_years(table, self.years)
            warn_of_copies(table, [self.years])

    def doubt_parts(self, numbers: Collection[str]) -> None:
        """Warn if the rows observe any of the model's `numbers`, but look like parts of a count."""
        if self.years is None or self._columns or not (read := sorted(self.reads & {*numbers})):
            return
        for name in self._unused:
            if self._table.columns.count(name) > 1:
                continue
            labels = self._table.text(name)
            shared = 1 < len({*labels}) <= len(labels) / 2 and len({*self.years}) < len(labels)
            if shared and not pd.MultiIndex.from_arrays([self.years, labels]).has_duplicates:
                warn(
                    f"{self.source}: a year has a row for each {name!r}, and each row was taken as "
                    f"a count of {read[0]!r}. If they are parts of it, add them up or give each "
                    "its own data set. If they are repeats, remove that column."
                )
                return

    def arguments(self, named: Callable[[str], Array], rows: Any = slice(None)) -> list[Array]:
        """Those of the family for some rows, given the values there of the model's names."""
        values = {name: jnp.asarray(column)[rows] for name, column in self._columns.items()}
        values |= {name: named(name) for name in sorted(self.reads)}
        found = [formula(values) for formula in self._formulas]
        return list(self._convert(*found)) if self._convert else found

    def predicted(self, data: Any, lookup: Lookup) -> list[Array]:
        """The family's arguments for each of `values`."""
        years = np.zeros(len(data), int) if self.years is None else self.years
        found = self.arguments(lambda name: lookup(name, years))
        return [jnp.broadcast_to(x, data.shape) for x in found]

    def log_densities(self, data: Any, lookup: Lookup) -> Array:
        return FAMILIES[self.family].log_density(data, *self.predicted(data, lookup))

    def describe(self, row: int) -> str:
        """One of the `log_densities`, for a message."""
        return f"{self._table.place(row)}: {self.quantities[row]!s} = {self.values[row]:g}"


def _arguments(family: str, given: Any) -> tuple[list[Any], Any]:
    forms = FAMILIES[family].forms
    for form, convert in forms.items():
        if isinstance(given, Mapping) and set(given) == set(form):
            return [given[key] for key in form], convert
        if len(form) == 1 and not isinstance(given, Mapping):
            return [given], convert
    ways = (", ".join(f"{key} = ..." for key in form) for form in forms)
    raise InputError(f"write {' or '.join(f'{{ {way} }}' for way in ways)}.")


def _formulas(
    sources: list[Any], names: Collection[str], table: Table, taken: list[str | None]
) -> tuple[list[Expression], dict[str, str]]:
    """The formulas, and the heading of each column that they use."""
    spellings: dict[str, str] = {}
    for heading in (heading for heading in table.columns if heading not in taken):
        joined = "_".join(heading.replace(".", " ").split())
        spellings |= {name: heading for name in (joined, joined.lower()) if name not in names}
        spellings |= {joined: heading}
    formulas = [Expression(source, [*names, *spellings]) for source in sources]
    used = {name: spellings[name] for f in formulas for name in sorted(f.names & {*spellings})}
    if both := [name for name in used if name in names]:
        raise InputError(
            f"{both[0]!r} is both a column of {table.name} and a name in the model. Rename one."
        )
    return formulas, used

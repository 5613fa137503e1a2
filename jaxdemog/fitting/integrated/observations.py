"""Reading a model's ``[observations]``, and placing them on one run of years."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxdemog.core.errors import InputError, at, warn
from jaxdemog.fitting.integrated.resightings import Resighted
from jaxdemog.fitting.integrated.tables import MOST_YEARS, Measured
from jaxdemog.io.tables import ReadOptions
from jaxdemog.models.model import Model

DataSet: TypeAlias = Measured | Resighted

MOST_DATA_SETS = 100
_SOURCES = ("file", "m_array", "histories")


def names_in(model: Model) -> list[str]:
    """The model's names that the formulas of observations may use."""
    names = [*model.parameters, *model.formulas.derived, *model.years, *model.totals, "year"]
    return list(dict.fromkeys([*names, *(stage for stage in model.stages if stage.isidentifier())]))


def read_observations(
    model: Model, specs: Mapping[str, Any], folder: Path, read: ReadOptions | None
) -> dict[str, DataSet]:
    if not isinstance(specs, Mapping) or len(specs) > MOST_DATA_SETS:
        raise InputError(f"observations are up to {MOST_DATA_SETS} data sets, each by its name.")
    sets: dict[str, DataSet] = {}
    for name, spec in specs.items():
        with at(f"[observations.{name}]"):
            keys = [key for key in _SOURCES if isinstance(spec, Mapping) and key in spec]
            if len(keys) != 1:
                raise InputError(
                    "each data set is a section such as [observations.counts], with one of "
                    'file, m_array and histories, as in file = "counts.csv".'
                )
            if isinstance(source := spec[keys[0]], str | os.PathLike):
                spec = {**spec, keys[0]: folder / os.path.expanduser(source)}
            data = (Measured if keys == ["file"] else Resighted)(spec, names_in(model), read)
            if isinstance(data, Measured):
                data.doubt_parts([*model.totals, *model.stages])
            sets[name] = data
    return sets


def years_of(model: Model, sets: Mapping[str, DataSet], horizon: int = 0) -> range:
    """The years of the data or, if they have none, up to `horizon`.

    Resightings without dates are started in the first.
    """
    stated = model.population.first_year
    spans = sorted((data.span, data.source) for data in sets.values() if data.span)
    first = stated or (spans[0][0][0] if spans else 0)
    reach, reaching = spans[0] if spans else ((first, first), "")
    if reach[0] < first:
        raise InputError(
            f"{reaching} starts in {reach[0]}, before the model's first_year, {first}."
        )
    for span, source in spans:
        if span[0] > reach[1] and not stated:
            raise InputError(
                f"the years of {reaching} ({reach[0]} to {reach[1]}) and of {source} ({span[0]} to "
                f"{span[1]}) do not overlap. Number them alike. If they are right, write "
                f"first_year = {first} under [population]."
            )
        if span[1] > reach[1]:
            reach, reaching = span, source
    last = reach[1]
    for data in sets.values():
        if isinstance(data, Resighted) and not data.span:
            data.start_in(first)
            end = data.span[1] if data.span else first
            note = f"{data.source} has no years, so it was taken to run from {first} to {end}."
            if spans and end != reach[1]:
                warn(f"{note} The other data end in {reach[1]}. Give its first year as start = ...")
            data.notes.append(note)
            last = max(last, end)
    last += 0 if any(data.span for data in sets.values()) else horizon
    if last - first >= MOST_YEARS:
        raise InputError(f"the data run from {first} to {last}. The limit is {MOST_YEARS:,} years.")
    return range(first, last + 1)

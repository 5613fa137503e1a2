"""The inputs of a run, from whatever form they are given in to one row a day."""

from __future__ import annotations

import dataclasses
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdemog.bioenergetics.fish import Days
from jaxdemog.bioenergetics.series import Series, constant, read_times, series_of
from jaxdemog.bioenergetics.wisconsin import YEAR, Forms
from jaxdemog.core.errors import InputError, one_of, real_number, warn, whole_number
from jaxdemog.core.faults import first_cell, first_true
from jaxdemog.io.dates import ORDERS
from jaxdemog.io.numbers import is_number
from jaxdemog.io.tables import ReadOptions, Table, read_table


class InputKind(NamedTuple):
    file: str  # FB4's name for it
    low: float
    high: float
    unit: str
    several: bool = False  # a column for each prey, or each cause of death


# The energy of living tissue is 100 J/g in a jellyfish and 39,500 in pure fat, so a value outside
# these limits is in other units.
INPUTS = {
    "temperature": InputKind("Temperature", -5, 50, "degrees Celsius"),
    "diet": InputKind("Diet_prop", 0, 1, "shares, not percentages", True),
    "prey_energy": InputKind("Prey_E", 50, 50_000, "J/g", True),
    "indigestible": InputKind("Indigestible_Prey", 0, 1, "shares, not percentages", True),
    "predator_energy": InputKind("Pred_E", 50, 50_000, "J/g"),
    "spawning": InputKind("Reproduction", 0, 0.99, "shares of body weight"),
    "mortality": InputKind("Mortality", 0, 1, "shares that die", True),
}
MAX_GAP = 7
_ROUNDED_SHARES = 0.0201  # what typing each of a few shares to two decimals can add up to
_ONE_DAYS_SPAWN = 0.05  # of body weight; more than this is seldom shed day after day
_FAHRENHEIT = re.compile(r"fahrenheit|(?:[\W_]|deg|\xba)f(?![a-z])", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Reading:
    """How the user wants tables read, and the notes that reading them leaves."""

    options: ReadOptions | None = None
    date_order: str | None = None
    temperature_column: str | None = None
    max_gap: int = MAX_GAP
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.date_order is not None:
            one_of("date order", str(self.date_order).lower(), ORDERS)


def read_input(name: str, source: Any, reading: Reading) -> Series:
    """An input given as a number, numbers by prey, a value a day, a seasonal curve or a table."""
    if isinstance(source, numbers.Real):
        source = {name: source}
    elif isinstance(source, Mapping) and name == "temperature" and "amplitude" in source:
        return dataclasses.replace(read_input(name, _seasons(source), reading), repeats=True)
    elif not (isinstance(source, str | os.PathLike | Table) or hasattr(source, "columns")):
        source = source if isinstance(source, Mapping) else _daily(name, source)
    if isinstance(source, Mapping) and source and not any(map(np.ndim, source.values())):
        values = {str(key): real_number(name, value) for key, value in source.items()}
        if len(values) > 1 and not INPUTS[name].several:
            raise InputError(f"{name} must be one number or a table, not {', '.join(values)}.")
        if name == "temperature" and reading.temperature_column:
            warn("--temperature-column is not used where the temperature is one number.")
        series = constant(name, values)
        _check_range(name, series.values, lambda row: name)
        return series

    table = read_table(source, reading.options)
    if not isinstance(source, str | os.PathLike):
        table = dataclasses.replace(table, name=f"the {name} table")
    if reading.options and reading.options.skip and all(map(is_number, table.columns)):
        raise InputError(
            f"{table.name}: after --skip {reading.options.skip}, which applies to every file, its "
            "column names would be numbers. Leave --skip out: titles are passed over without it."
        )
    reading.notes.extend(table.notes)
    times, clock, columns = read_times(table, reading.date_order, reading.notes)
    if clock == "month" and name in ("spawning", "mortality"):
        raise InputError(f"{table.name} goes by month, but {name} needs days or dates.")
    columns = _value_columns(name, table, columns, reading)
    found = np.column_stack([table.numbers(column) for column in columns])
    if name == "temperature" and _FAHRENHEIT.search(columns[0]):
        found = (found - 32) / 1.8
        reading.notes.append(f"{table.name}: {columns[0]!r} was converted from Fahrenheit.")
    blank = np.isnan(found).any(axis=1)
    row, column = divmod(int(np.argmax(np.isnan(found))), len(columns))
    first_blank = f"{table.place(row)}, column {columns[column]!r}"
    if blank.all() or (blank.any() and name != "temperature"):
        raise InputError(f"{first_blank}: a value is missing.")
    if blank.any() and clock != "date":
        warn(f"{first_blank}: a temperature is missing, and was interpolated.")
    elif times.min() < times[~blank].min():
        warn(f"{first_blank}: a temperature is missing, so the record starts on a later date.")
    elif blank.any():
        reading.notes.append(
            f"{table.name}: {blank.sum():,} rows with no temperature are not used."
        )
    table, times, found = table.select(~blank), times[~blank], found[~blank]
    _check_range(name, found, table.place)
    return series_of(table, columns, times, found, clock)


def _daily(name: str, source: Any) -> dict[str, Any]:
    if np.ndim(source) != 1:
        raise InputError(f"{name} must be a number, a value for each day, a file or a table.")
    index = getattr(source, "index", None)
    if getattr(getattr(index, "dtype", None), "kind", "") == "M":
        return {"date": index.astype(str), name: source}  # type: ignore[union-attr]
    return {"day": np.arange(1, len(source) + 1), name: source}


def _seasons(spec: Mapping[str, Any]) -> dict[str, Any]:
    keys = ("mean", "amplitude", "warmest_day")
    if set(spec) != set(keys):
        raise InputError(f"a seasonal temperature has {', '.join(keys)}, not {', '.join(spec)}.")
    mean, amplitude, warmest = (real_number(key, spec[key]) for key in keys)
    day = np.arange(1, YEAR + 1)
    return {
        "day": day,
        "temperature": mean + amplitude * np.cos(2 * np.pi * (day - warmest) / YEAR),
    }


def _holds_remarks(table: Table, column: str) -> bool:
    texts = table.text(column)
    return any(texts) and not any(re.match(r"\W*\d", text) for text in texts)


def _value_columns(name: str, table: Table, columns: list[str], reading: Reading) -> list[str]:
    if name == "temperature" and reading.temperature_column:
        return [table.find(reading.temperature_column)]
    if remarks := [column for column in columns if _holds_remarks(table, column)]:
        reading.notes.append(f"{table.name}: {', '.join(remarks)} has no numbers, and is not used.")
        columns = [column for column in columns if column not in remarks]
    if not columns:
        raise InputError(f"{table.name} needs a column of days or dates, and one of values.")
    if INPUTS[name].several or len(columns) == 1:
        return columns
    named = [column for column in columns if name == "temperature" and "temp" in column.lower()]
    if len(named) != 1:
        remedy = "Name one with --temperature-column" if name == "temperature" else "Keep only one"
        raise InputError(f"{table.name} has several columns: {', '.join(columns[:12])}. {remedy}.")
    reading.notes.append(f"{table.name}: the temperature is the column {named[0]!r}.")
    return named


def _check_range(name: str, values: np.ndarray, place: Any) -> None:
    kind = INPUTS[name]
    # FB4's users give an energy of 0 to prey that is out of season.
    absent = (values == 0) & (name == "prey_energy")
    if cell := first_cell(((values < kind.low) | (values > kind.high)) & ~absent):
        row, column = cell
        raise InputError(
            f"{place(row)}: {values[row, column]:g} is outside {kind.low:,g} to {kind.high:,g}. "
            f"Give {name} in {kind.unit}."
        )
    if name == "diet":
        totals = values.sum(axis=1)
        row = int(np.argmax(abs(totals - 1)))
        fault = f"{place(row)}: the diet shares sum to {totals[row]:.6g}, not 1."
        if abs(totals[row] - 1) > _ROUNDED_SHARES:
            raise InputError(fault)
        if abs(totals[row] - 1) > 1e-6:
            warn(f"{fault} They were taken as rounded, and scaled to sum to 1.")


def label_of(name: str, source: Any) -> str:
    """An input, for messages."""
    return str(source) if isinstance(source, str | os.PathLike) else f"the {name} given"


def read_inputs(sources: Mapping[str, Any], forms: Forms, reading: Reading) -> dict[str, Series]:
    """Read the inputs that these equations use, and warn of the others."""
    idle = {}
    if forms.EGEQ != 3:
        idle["indigestible"] = f"only EGEQ 3 uses it, and this species has EGEQ {forms.EGEQ}"
    if forms.PREDEDEQ != 1:
        idle["predator_energy"] = f"PREDEDEQ {forms.PREDEDEQ} takes energy density from weight"
    for name in idle.keys() & sources.keys():
        warn(f"{label_of(name, sources[name])} is not used: {idle[name]}.")
    for name in ("temperature", "prey_energy"):
        if name not in sources:
            flag = name.replace("_", "-")
            raise InputError(f"{name} is missing. Give a number or a file with --{flag}.")
    whole_number("max_gap", reading.max_gap, 0, 100_000)
    return {
        name: read_input(name, source, reading)
        for name, source in sources.items()
        if name not in idle
    }


def usual_spacing(temperature: Series) -> float | None:
    """Days between the readings of a regular record; None for knots that are meant to be joined."""
    spacing = float(np.median(np.diff(temperature.times))) if len(temperature.times) > 1 else 1.0
    regular = temperature.clock == "date" or (spacing == 1 and len(temperature.times) > 20)
    return spacing if regular and temperature.clock != "month" else None


def daily(
    series: Mapping[str, Series], forms: Forms, q: Mapping[str, float], days: np.ndarray
) -> tuple[Days, dict[str, np.ndarray]]:
    """What the fish meet on these days, and the share of each prey. Series are by day number."""
    prey = series["diet" if "diet" in series else "prey_energy"].columns
    if "diet" not in series and len(prey) > 1:
        raise InputError(f"there are several prey ({', '.join(prey)}), so give the diet too.")
    diet = series["diet"].on(days) if "diet" in series else np.ones((len(days), 1))
    diet = diet / diet.sum(axis=1, keepdims=True)

    def over_diet(name: str) -> np.ndarray:
        return np.asarray(np.sum(diet * _by_prey(name, series[name], prey, days), axis=1))

    zero = indigestible = np.zeros(len(days))
    if "indigestible" in series:
        indigestible = over_diet("indigestible")
    elif forms.EGEQ == 3:
        raise InputError("EGEQ 3 needs the indigestible share of the prey: a file, or 0 for none.")
    density = next_density = zero
    if "predator_energy" in series:
        density, next_density = _densities(series["predator_energy"], days)
    elif "ED" in q:
        density = next_density = zero + q["ED"]
    elif forms.PREDEDEQ == 1:
        raise InputError("the species has no number for ED, so give --predator-energy in J/g.")
    spawned = _spawned(series["spawning"], days) if "spawning" in series else zero
    temperature, energy = series["temperature"].on(days)[:, 0], over_diet("prey_energy")
    table = Days(days, temperature, energy, indigestible, density, next_density, spawned)
    return table, dict(zip(prey, diet.T, strict=True)) if "diet" in series else {}


def _spawned(series: Series, days: np.ndarray) -> np.ndarray:
    """The share of weight spawned on each day. A share that is left switched on is warned of."""
    shares = series.on(days, steps=True)[:, 0]
    if (i := first_true(np.minimum(shares[:-1], shares[1:]) > _ONE_DAYS_SPAWN)) is not None:
        warn(
            f"{series.name}: {shares[i]:g} of body weight is spawned on {series.word(days[i])}, "
            "and again on each day until a row says 0. For one spawning, give 0 on the next day."
        )
    return shares


def _by_prey(name: str, series: Series, prey: list[str], days: np.ndarray) -> np.ndarray:
    """The columns in the diet's order. FB4 goes by position, which hides a swap; names do not."""
    values = series.on(days)
    if series.columns == [name] or len(series.columns) == len(prey) == 1:
        return values
    known = [column.casefold() for column in series.columns]
    try:
        order = [known.index(one_of("prey", item.casefold(), known)) for item in prey]
    except InputError as error:
        raise InputError(f"{series.name} must have the diet's prey, but {error}") from None
    if extra := [column for i, column in enumerate(series.columns) if i not in order]:
        warn(f"{series.name}: the diet has no {', '.join(extra)}, so that is not used.")
    return values[:, order]


def _densities(series: Series, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energy density at the start and end of each day. The last line is carried on for a day."""
    today = series.on(days)[:, 0]
    if series.is_constant or series.repeats or days[-1] < series.times[-1]:
        return today, series.on(days + 1)[:, 0]
    before = np.interp(days[-1] - 1, series.times, series.values[:, 0])
    return today, np.append(today[1:], 2 * today[-1] - before)

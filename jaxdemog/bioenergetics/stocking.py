"""From what the user says of each fish to checked batches. A faulty fish spoils no other."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxdemog.bioenergetics.batch import FishBatch
from jaxdemog.bioenergetics.fish import FITTED, GIVEN, HEAVIEST, LIGHTEST, Fish
from jaxdemog.bioenergetics.inputs import Reading, daily, read_inputs, usual_spacing
from jaxdemog.bioenergetics.parameters import needs_warmth
from jaxdemog.bioenergetics.series import LAST_DAY, Series, date_numbers, date_text
from jaxdemog.bioenergetics.species import Species
from jaxdemog.bioenergetics.wisconsin import HIGHEST_P, YEAR
from jaxdemog.core.errors import InputError, warn
from jaxdemog.io.numbers import is_number

MODES = (*GIVEN, *FITTED)
DAYS = ("first_day", "last_day")
COLUMNS = ("initial_weight", *MODES, *DAYS, "number", "warming")
MOST_FISH = 1_000_000
_LIMITS = {
    **dict.fromkeys(("initial_weight", *FITTED), (LIGHTEST, HEAVIEST / 1000)),
    **dict.fromkeys(DAYS, (-LAST_DAY, LAST_DAY)),
    "p": (0, HIGHEST_P),
    "ration": (0, HEAVIEST / 1000),
    "ration_percent": (0, 1000),
    "number": (0, 1e18),
    "warming": (-30, 30),
}


@dataclasses.dataclass(frozen=True)
class Request:
    """Fish that share a species and its inputs. Each column has one value, or one for each."""

    species: Species
    sources: Mapping[str, Any]
    columns: Mapping[str, Any]
    day_one: Any = None
    warmest: float = np.inf  # the fish move to water of this temperature, rather than be in warmer


def stock(
    request: Request, reading: Reading, offset: int = 0
) -> tuple[list[FishBatch], np.ndarray]:
    """A batch for each mode, and for each fish the fault that kept it out, or ""."""
    species = request.species
    given = read_inputs(request.sources, species._forms, reading)
    origin = _origin(given, request.day_one, reading)
    series = {name: item.from_day_one(origin) for name, item in given.items()}
    columns = _columns(request.columns, _span(given["temperature"], origin), origin, reading)
    faults = _faults(columns)
    _check_days(species, series, usual_spacing(given["temperature"]), columns, faults, reading)

    batches = []
    for mode in MODES:
        rows = np.flatnonzero(~np.isnan(columns[mode]) & (faults == ""))
        if not rows.size:
            continue
        names = ("initial_weight", mode, *DAYS, "warming")
        fish = Fish(*(columns[name][rows] for name in names))
        days = np.arange(fish.first_day.min(), fish.last_day.max() + 1)
        table, diet = daily(series, species._forms, species.parameters, days)
        if np.isfinite(request.warmest):
            # Warming is added later. Only a design file sets a limit, and its batches are one fish.
            capped = np.minimum(table.temperature, request.warmest - fish.warming.item())
            table = table._replace(temperature=capped)
        dying = series["mortality"].on(days, steps=True) if "mortality" in series else None
        number = columns["number"][rows]
        batches.append(
            FishBatch(species, mode, rows + offset, fish, number, table, diet, dying, origin)
        )
    if "ED" in species.parameters and "predator_energy" not in series:
        reading.notes.append(f"Energy density is the species' {species.parameters['ED']:g} J/g.")
    return batches, faults


def _origin(series: Mapping[str, Series], day_one: Any, reading: Reading) -> float | None:
    """The date of day 1, if there are dates."""
    if day_one is not None:
        return float(date_numbers([str(day_one)], lambda _: "day_one", reading.date_order)[0])
    clocks = {name: item.clock for name, item in series.items() if not item.is_constant}
    if clocks.get("temperature") == "date":
        origin = float(series["temperature"].times[0])
        reading.notes.append(f"Day 1 is {date_text(origin)}, the first date with a temperature.")
        by_day = [series[name] for name, clock in clocks.items() if clock == "day"]
        numbered = [item.name for item in by_day if not item.is_of_calendar]
        if numbered and not date_text(origin).endswith("-01-01"):
            warn(
                f"the days in {', '.join(numbered)} were counted from {date_text(origin)}, the "
                "first date with a temperature. Confirm or change that with --day-one DATE."
            )
        return origin
    if dated := [series[name].name for name, clock in clocks.items() if clock == "date"]:
        raise InputError(f"{dated[0]} has dates, so say which is day 1 with --day-one.")
    return None


def _span(temperature: Series, origin: float | None) -> tuple[float, float]:
    """The days that a run covers unless it says otherwise."""
    if temperature.is_constant or temperature.clock == "month":
        return 1, YEAR
    times = temperature.from_day_one(origin).times
    return times[0], times[-1]


def _day_numbers(name: str, value: Any, origin: float | None, order: str | None) -> Any:
    if np.asarray(value).dtype.kind in "iuf":
        return value
    texts = [str(item) for item in np.ravel(np.asarray(value))]
    if all(text.lstrip("-").isdecimal() or not text for text in texts):
        return [float(text or "nan") for text in texts]
    if text := next(filter(is_number, texts), None):
        raise InputError(f"{name} must be all whole day numbers or all dates, not {text!r}.")
    dates = date_numbers(texts, lambda row: f"{name} {row + 1}" if len(texts) > 1 else name, order)
    if origin is None:
        raise InputError(f"{name} is a date, so say which date is day 1 with --day-one.")
    return dates - origin + 1


def _columns(
    given: Mapping[str, Any], span: tuple[float, float], origin: float | None, reading: Reading
) -> dict[str, np.ndarray]:
    """Every column, as floats of one length. NaN marks what a fish does not give."""
    defaults = {"first_day": span[0], "last_day": span[1], "number": 1, "warming": 0}
    arrays = {}
    for name in COLUMNS:
        value = given.get(name, defaults.get(name, np.nan))
        if name in DAYS:
            value = _day_numbers(name, value, origin, reading.date_order)
        array = np.atleast_1d(value)
        if array.dtype.kind not in "iuf" or array.ndim != 1 or not 0 < len(array) <= MOST_FISH:
            raise InputError(
                f"{name} must be a number, or a list of up to {MOST_FISH:,} with one for each fish."
            )
        arrays[name] = array.astype(float)
    lengths = {name: len(array) for name, array in arrays.items() if len(array) > 1}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"give one value for each fish, or one for all, but {found}.")
    return dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))


def _faults(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    faults = np.full(len(columns["p"]), "", object)

    def mark(wrong: np.ndarray, message: Callable[[int], str]) -> None:
        for row in np.flatnonzero(wrong & (faults == "")).tolist() if wrong.any() else ():
            faults[row] = message(row)

    def check(name: str, values: np.ndarray, low: float, high: float) -> None:
        mark(np.isnan(values) & (name not in MODES), lambda _: f"{name} is missing.")
        mark(
            (values < low) | (values > high),
            lambda row: f"{name} is {values[row]:g}, but must be from {low:g} to {high:g}.",
        )

    for name in COLUMNS:
        check(name, columns[name], *_LIMITS[name])
    stated = sum(~np.isnan(columns[mode]) for mode in MODES)
    mark(np.asarray(stated != 1), lambda _: f"give exactly one of {', '.join(MODES)}.")
    first, last = (columns[name] for name in DAYS)
    mark((first != np.round(first)) | (last != np.round(last)), lambda _: "days must be whole.")
    mark(last < first, lambda row: f"last_day, {last[row]:g}, is before first_day, {first[row]:g}.")
    return faults


def _check_days(
    species: Species,
    series: Mapping[str, Series],
    usual: float | None,
    columns: Mapping[str, np.ndarray],
    faults: np.ndarray,
    reading: Reading,
) -> None:
    """Add to `faults` the runs that the inputs do not cover, or whose water is too cold."""
    temperature, bridged = series["temperature"], set()
    rows = np.flatnonzero(faults == "")
    windows = columns["first_day"][rows] + 1j * columns["last_day"][rows]
    distinct, group, counts = np.unique(windows, return_inverse=True, return_counts=True)
    members = np.split(rows[np.argsort(group)], np.cumsum(counts)[:-1])
    for window, alike in zip(distinct, members, strict=False):
        first, last = window.real, window.imag
        try:
            for item in series.values():
                item.check_covers(first, last)
            bridged.add(temperature.gaps(first, last, usual, reading.max_gap))
        except InputError as error:
            faults[alike] = str(error)
            continue
        if needs_warmth(species._forms, species.parameters):
            water = temperature.on(np.arange(first, last + 1))[:, 0]
            when, coldest = temperature.word(first + water.argmin()), water.min()
            for row in alike[coldest + columns["warming"][alike] <= 0]:
                faults[row] = too_cold(coldest + columns["warming"][row], when)
    for message in sorted(bridged - {""})[:3]:
        warn(message)


def too_cold(temperature: float, when: str) -> str:
    """Why a run cannot go ahead in freezing water."""
    return (
        f"the water is {temperature:.3g} C on {when}, but this species' waste equations raise "
        "temperature to a power, which needs it above 0. Replace such values, say with 0.1."
    )

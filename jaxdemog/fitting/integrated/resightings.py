"""Capture histories and m-arrays, whose survival and recapture are formulas of the model."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, warn, whole_number
from jaxdemog.core.faults import first_cell, first_true
from jaxdemog.core.names import folded
from jaxdemog.fitting.cjs.dataset import Dataset
from jaxdemog.fitting.cjs.histories import read_histories
from jaxdemog.fitting.cjs.likelihood import Tally, log_likelihood, never_seen_again, tally
from jaxdemog.fitting.cjs.variables import classes
from jaxdemog.fitting.integrated.tables import Lookup, whole_years
from jaxdemog.io.encounters import MOST_OCCASIONS
from jaxdemog.io.matrix_shape import comparable
from jaxdemog.io.tables import ReadOptions, Table, read_table
from jaxdemog.models.expressions import Expression

_READING = [
    key for key in inspect.signature(read_histories).parameters if key not in ("source", "read")
]
_CALENDAR_YEAR = re.compile(r"(?<!\d)(1[5-9]|2\d)\d\d")
_RELEASED = re.compile(r"(n|no|number|total)?(release[sd]|marked|ringed|banded|tagged)|ri?")
_NEVER = re.compile("never|not|unseen")
_TINY = 1e-150  # stands for a rate of 0, which has no logarithm


class _Releases(NamedTuple):
    """The arrays of numbers are (rows, intervals). A row is a history, or a year's release."""

    source: str
    notes: list[str]
    start: float | None  # the year of the first occasion, if the file or the user gives it
    times: np.ndarray  # of the occasions, from the first
    counted_in: np.ndarray  # the year of each occasion, counted from that of the first
    first: np.ndarray  # each row's occasion of marking
    released: np.ndarray
    returned: np.ndarray  # of those released, the number ever seen again
    seen: np.ndarray
    surveyed: np.ndarray
    traits: dict[str, np.ndarray]


class Resighted:
    """One set of marked animals. Its interface is that of `Measured`.

    Its fit is checked on the two binomials into which the likelihood splits: how many of those
    released are ever seen again, and how many of those known to be alive are seen at once.
    """

    family = "binomial"

    def __init__(
        self, spec: Mapping[str, Any], names: Collection[str], read: ReadOptions | None
    ) -> None:
        keys = ["m_array", "start"] if "m_array" in spec else ["histories", *_READING]
        options = {
            key: spec[key] for key in spec if one_of("key", key, [*keys, "phi", "p"]) in keys[1:]
        }
        if "phi" not in spec or "p" not in spec:
            raise InputError('give formulas for survival and recapture, as phi = "s" and p = "p".')
        data = (
            None
            if "m_array" in spec
            else read_histories(spec["histories"], read=read, **options)._data
        )
        own = _traits(data) if data else {}
        self._formulas = []
        for key in ("phi", "p"):
            with at(key):
                self._formulas.append(Expression(spec[key], [*names, *own, "since_marking"]))
        used = {name for formula in self._formulas for name in formula.names}
        if both := sorted(used & {*own, "since_marking"} & {*names}):
            raise InputError(f"{both[0]!r} is a name in both the data and the model. Rename one.")
        self.reads = used & {*names}
        if data:
            found = _histories(data, {k: own[k] for k in own if k in used}, options.get("start"))
        else:
            found = _m_array(spec["m_array"], options.get("start"), read)
        self.source, self.notes = found.source, found.notes

        by_marking = [found.first] if "since_marking" in used else []
        differing = [*by_marking, *found.traits.values(), *found.surveyed.T]
        profile, examples = classes(differing, len(found.first))
        sums = np.zeros((len(examples), 3, len(found.times) - 1))
        np.add.at(sums, profile, np.stack([found.released, found.returned, found.seen], axis=1))
        released, returned, seen = sums.transpose(1, 2, 0)
        counts = tally(released, returned, seen)
        self.data = (released, counts)
        self.values = np.r_[returned.sum(axis=1), seen.sum(axis=1)]
        self.quantities = np.repeat(["released and seen again", "resightings"], len(seen))
        self._at_risk = np.cumsum(released, axis=0) > 0
        self._surveyed, self._lengths = found.surveyed[examples].T, np.diff(found.times)[:, None]
        since = np.maximum(found.times[:, None] - found.times[found.first[examples]], 0).round(4)
        traits = {name: column[examples] for name, column in found.traits.items()}
        self._columns = [traits | {"since_marking": x} for x in (since[:-1], since[1:])]
        fraction = (found.start or 0) % 1
        self._steps = np.floor(fraction + found.times[:-1] + 1e-6).astype(int), found.counted_in[1:]
        self._released_in = found.counted_in[:-1]
        self.span: tuple[int, int] | None = None
        self.years: np.ndarray | None = None
        if found.start is not None:
            self.start_in(int(found.start // 1))

    def start_in(self, year: int) -> None:
        self.span = year, year + int(np.max(self._steps))
        self.years = year + np.r_[self._released_in, self._steps[1]]

    def _rates(self, lookup: Lookup) -> list[Array]:
        """Survival over each interval, recapture, and the chance of never being seen again.

        Each is by interval and, only if it differs between them, by profile.
        """
        rates, first = [], self.span[0] if self.span else 0
        for formula, columns, steps in zip(self._formulas, self._columns, self._steps, strict=True):
            names = sorted(formula.names & self.reads)
            rate = formula(columns | {k: lookup(k, first + steps)[..., None] for k in names})
            by_profile = formula.names & {*columns}
            rates.append(
                jnp.where(
                    self._at_risk if by_profile else self._at_risk.any(1, keepdims=True), rate, 0.5
                )
            )
        phi = rates[0] if np.all(self._lengths == 1) else (rates[0] + _TINY) ** self._lengths
        p = rates[1] if self._surveyed.all() else rates[1] * self._surveyed
        return [phi, p, never_seen_again(*jnp.broadcast_arrays(1 - phi, phi * (1 - p)))]

    def log_densities(self, data: tuple[Array, Tally], lookup: Lookup) -> Array:
        """The log-likelihood, spread over the intervals so that an impossible one can be named."""
        (phi, p, chi), counts = self._rates(lookup), data[1]
        possible = (phi >= 0) & (phi <= 1) & (p >= 0) & (p <= 1)
        possible &= ((phi > 0) | (counts.survived == 0)) & ((p > 0) | (counts.seen == 0))
        possible &= (p < 1) | (counts.survived == counts.seen)
        survive, see, miss = (jnp.log(x + _TINY) for x in (phi, p, 1 - p))
        share = log_likelihood(survive, see, miss, chi, counts) / len(phi)
        return jnp.where(possible.all(axis=1), share, -jnp.inf)

    def predicted(self, data: tuple[Array, Tally], lookup: Lookup) -> list[Array]:
        _, p, chi = self._rates(lookup)
        again = 1 - chi
        later = jnp.vstack([again[1:], 0 * again[:1]])
        chances = jnp.vstack([again, p / (p + (1 - p) * later + _TINY)])
        expected = jnp.vstack([data[0], data[1].survived]) * chances
        # Over the profiles, the binomial that has the sum's mean and variance.
        mean = expected.sum(axis=1)
        chance = jnp.clip(jnp.sum(expected * chances, axis=1) / (mean + _TINY), _TINY, 1)
        return [jnp.maximum(mean, 0) / chance, chance]

    def describe(self, row: int) -> str:
        year = (self.span[0] if self.span else 0) + self._steps[0][row]
        return f"{self.source}: what was seen after {year}, with phi and p from 0 to 1,"


def _traits(data: Dataset) -> dict[str, np.ndarray]:
    """Each covariate, and for each label of a group 1 or 0."""
    found: dict[str, np.ndarray] = {}
    for heading, trait in data.traits.items():
        if trait.numbers is None and (not trait.fault or heading in data.groups):
            factor = data.factor(heading)
            for code, label in enumerate(factor.levels[:50]):
                flags = (factor.codes == code) * 1.0
                found |= {f"{heading}_{label}": flags, f"{heading}_{label}".lower(): flags}
        elif trait.numbers is not None:
            found |= {heading: trait.numbers, heading.lower(): trait.numbers}
    return {"_".join(name.replace(".", " ").split()): column for name, column in found.items()}


def _histories(data: Dataset, traits: dict[str, np.ndarray], start: float | None) -> _Releases:
    if data.doubt_of_counts:
        warn(data.doubt_of_counts.replace("--", "the key "))
    for name, column in traits.items():
        if (row := first_true(np.isnan(column))) is not None:
            raise InputError(
                f"{data.places[row]}: {name} is missing. Add it, or remove the animal."
            )
    held = np.r_[0, np.cumsum(data.intervals)].round(6)
    if held[-1] > MOST_OCCASIONS:
        raise InputError(
            f"{data.source} spans over {MOST_OCCASIONS} years. Give intervals in years."
        )
    dated = [int(found[0]) for label in data.occasions if (found := _CALENDAR_YEAR.search(label))]
    if start is None and len(dated) == len(held):
        start = dated[0]
        if np.abs(start + held - dated).max() > 1:
            raise InputError(
                f"{data.source}: the occasions run from {data.occasions[0]} to "
                f"{data.occasions[-1]}, but their intervals sum to {held[-1]:g}. "
                "Give intervals in years."
            )
    else:
        dated = []
        if start is None and data.occasions[0].isdigit() and data.occasions[0] != "1":
            start = int(data.occasions[0])
    # Each new year is an occasion without a survey, so that every interval lies within one year.
    fraction = (start or 0) % 1
    times = np.union1d(held, (np.arange(1, fraction + held[-1]) - fraction).round(6))
    places, counted_in = np.searchsorted(times, held), np.floor(fraction + times + 1e-6).astype(int)
    if dated:
        counted_in[places] = np.subtract(dated, dated[0])
    seen, surveyed = np.zeros((2, len(data.count), len(times)), bool)
    seen[:, places], surveyed[:, places] = data.seen, data.surveyed
    data = dataclasses.replace(data, seen=seen, intervals=np.diff(times))
    weights = np.abs(data.count)[:, None] * data.at_risk
    later = np.logical_or.accumulate(seen[:, :0:-1], axis=1)[:, ::-1]
    released = weights * seen[:, :-1]
    numbers = released, released * later, weights * seen[:, 1:], surveyed[:, 1:]
    return _Releases(
        data.source, [*data.notes], start, times, counted_in, data.first, *numbers, traits
    )


def _sums_the_resightings(table: Table) -> bool:
    """Whether an m-array's last column is the sum of the square before it, as in many papers."""
    size, columns = len(table), table.columns
    if not 1 < size < min(len(columns), MOST_OCCASIONS) or _NEVER.search(folded(columns[-1])):
        return False
    try:
        cells = np.nan_to_num([table.numbers(column) for column in columns[-size - 1 :]])
    except InputError:  # It is reported when the cells are read.
        return False
    return bool(np.count_nonzero(cells[-1]) > 1 and (cells[:-1].sum(axis=0) == cells[-1]).all())


def _m_array(source: Any, start: Any, read: ReadOptions | None) -> _Releases:
    table = read_table(source, read, needs_header=False)
    size, columns, notes = len(table), list(table.columns), list(table.notes)
    if _sums_the_resightings(table):
        notes.append(f"{table.name}: {columns.pop()!r} is each row's total seen again.")
    totals = [c for c in columns if _RELEASED.fullmatch(comparable(c))][:1]
    ends_in_never = bool(_NEVER.search(folded(columns[-1])))
    if len(columns) < len(table.columns) and not (totals or ends_in_never):
        raise InputError(
            f"{table.name}: the last column, {table.columns[-1]!r}, is each row's total seen "
            "again. Add a column named released, or one named never for those never seen again."
        )
    columns = [c for c in columns if c not in totals]
    # Beside a column of releases, those never seen again may be left out.
    wanted = size + (ends_in_never or not totals or len(columns) > size + 1)
    start = None if start is None else whole_number("start", start, -(10**6), 10**6)
    if len(columns) > wanted or re.search("year|occasion|release|cohort", folded(columns[0])):
        years = whole_years(table, columns[0])
        if len(columns) == wanted + 1 and (row := first_true(np.diff(years) != 1)) is not None:
            raise InputError(
                f"{table.place(row + 1)}: the release year {years[row + 1]} follows {years[row]}. "
                "An m-array has a row for every year, of zeros if none was released."
            )
        if start is None and years[0] != 1:
            start = int(years[0])
        columns.pop(0)
    if len(columns) != wanted or size >= MOST_OCCASIONS:
        raise InputError(
            f"{table.name} has {size:,} rows and {len(columns):,} columns of numbers. An m-array "
            f"has a row for each release year (under {MOST_OCCASIONS}), as many columns for the "
            "years of first resighting, and a last one for those never seen again."
        )
    dated = [comparable(column) for column in columns]  # R heads a year's column X2001.
    if all(map(_CALENDAR_YEAR.fullmatch, dated[:size])):
        start = int(dated[0]) - 1 if start is None else start
        if (np.array(dated[:size], int) != start + 1 + np.arange(size)).any():
            raise InputError(
                f"{table.name}: the first release is in {start}, so the columns must be the years "
                f"{start + 1} to {start + size}, in order."
            )
    cells = np.column_stack([table.numbers(column) for column in columns + totals])
    early = np.tri(size, cells.shape[1], -1, bool)
    cells[early & np.isnan(cells)] = 0
    for faults, fault in (
        (~((cells >= 0) & (cells % 1 == 0)), "is not a count of animals"),
        (early & (cells > 0), "counts animals seen again before their release"),
    ):
        if cell := first_cell(faults):
            row, heading = cell[0], (columns + totals)[cell[1]]
            raise InputError(
                f"{table.place(row)}, {heading!r}: {table.text(heading)[row]!r} {fault}."
            )
    seen, summed = cells[:, :size], cells[:, :wanted].sum(axis=1)
    released = cells[:, -1] if totals else summed
    if (row := first_true(released != summed if wanted > size else released < summed)) is not None:
        raise InputError(
            f"{table.place(row)}: {released[row]:g} were released, but the row sums to "
            f"{summed[row]:g}."
        )
    # A numbered heading, such as V4, says nothing. A year or a word may say that it is other data.
    plain = re.search(r"\d", dated[-1]) and not _CALENDAR_YEAR.fullmatch(dated[-1])
    if not (totals or ends_in_never or plain):
        warn(
            f"{table.name}: the last column, {columns[-1]!r}, was taken as those never seen again. "
            "If it is, name it never. If it is the number released, name it released."
        )
    steps = np.arange(size + 1)
    numbers = np.diag(released), np.diag(seen.sum(axis=1)), seen, np.ones((size, size), bool)
    return _Releases(table.name, notes, start, steps * 1.0, steps, steps[:-1], *numbers, {})

"""A log with one row for each sighting of an animal, binned into years or seasons."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.faults import first_true
from jaxdemog.io.dates import FIRST_YEAR, LAST_YEAR, MONTHS, month_number, parse_dates
from jaxdemog.io.encounters import (
    MOST_OCCASIONS,
    UNKNOWN,
    UNRECORDED,
    Encounters,
    Trait,
    factor_of,
    first_column,
    trait_in,
)
from jaxdemog.io.labels import one_spelling
from jaxdemog.io.observations import is_missing
from jaxdemog.io.tables import Table

# The most specific first: a bare "id" may number the sightings.
ANIMAL_NAMES = (
    *("individual id", "animal id", "individual", "animal", "marked individual", "manta id"),
    *("shark id", "whale id", "catalogue id", "catalog id", "tag id", "tag", "ring", "band", "id"),
)
_DATE_NAMES = ("date", "sighting date", "encounter date", "event date", "datetime", "timestamp")
# What catalogues write for a photograph that has not been matched to an animal.
_UNMATCHED = (UNKNOWN, "unassigned", "unidentified", "unmatched", "none", "?", "-")
_OCCASION = re.compile(r"(\D*)([0-9]{1,4})(?:[.,]0+)?")
_CENTURY_GAP = 50  # between 99 and 00, in a study of up to fifty years


class Season(NamedTuple):
    """Consecutive months, which may run over the new year."""

    start: int  # January is 0
    length: int

    def __str__(self) -> str:
        ends = (self.start, (self.start + self.length - 1) % 12)
        return "-".join(dict.fromkeys(MONTHS[month][:3].title() for month in ends))


def parse_seasons(texts: Sequence[str]) -> list[Season]:
    """Seasons such as "Nov-Apr", "3-6" or "May", in calendar order. With none, the whole year."""
    seasons = []
    for text in texts or ["Jan-Dec"]:
        ends = [month_number(part) or 0 for part in re.split("[-:\u2013]", str(text))]
        if len(ends) > 2 or 0 in ends:
            raise InputError(f"season {text!r}: write its first and last month, as in Nov-Apr.")
        seasons.append(Season(ends[0] - 1, (ends[-1] - ends[0]) % 12 + 1))
    months = [(season.start + i) % 12 for season in seasons for i in range(season.length)]
    if len(set(months)) < len(months):
        raise InputError(f"the seasons {', '.join(texts)} overlap.")
    return sorted(seasons)


def log_columns(table: Table, animal: str | None, date: str | None) -> tuple[str, str]:
    """The headings of the animal and of the date or year; "" for one that is not found."""
    return (
        table.find(animal) if animal else first_column(table, ANIMAL_NAMES),
        table.find(date) if date else first_column(table, (*_DATE_NAMES, "year", "occasion")),
    )


def has_repeats(table: Table, animal: str) -> bool:
    """Whether some animal has several rows, as it has in a log."""
    names = one_spelling(table.text(animal), animal, groups=False).text
    return len(set(names) - {""}) < int(np.count_nonzero(names != ""))


def read_sightings(
    table: Table,
    animal: str,
    date: str,
    date_order: str | None,
    seasons: Sequence[Season],
    years: tuple[int, int] | None,
    drop_missing: bool,
) -> Encounters:
    """Turn sightings into histories. A season belongs to the year in which it starts."""
    notes = list(table.notes)

    def leave_out(rows: np.ndarray, why: str) -> np.ndarray:
        if rows.all():
            raise InputError(f"{table.name}: all sightings {why}.")
        if rows.any():
            first = table.place(int(rows.argmax()))
            notes.append(f"Left out {rows.sum():,} sighting(s) that {why} (first: {first}).")
        return ~rows

    spelt = one_spelling(table.text(animal), animal, groups=False)
    notes += filter(None, [spelt.merged])
    if spelt.doubt:
        warn(f"{table.name}: {spelt.doubt}")
    names = factor_of(spelt.text)
    unmatched = np.array([level.casefold() in _UNMATCHED for level in names.levels])
    named = leave_out(unmatched[names.codes], "name no animal")
    table, names = table.select(named), names[named]

    undated = is_missing(table, date)
    if undated.any() and not drop_missing:
        raise InputError(
            f"{table.place(int(undated.argmax()))}: this sighting has no {date}. Add it, or leave "
            "out such sightings with --drop-missing."
        )
    used = leave_out(undated, f"have no {date}")
    dated, occasion = table.select(used), np.full(len(table), -1)
    if (numbers := _occasion_numbers(dated, date)) is None:
        timing = _by_season(dated, date, date_order, seasons, years)
    elif date_order or years or list(seasons) != [Season(0, 12)]:
        raise InputError(
            f"{table.name}: {date!r} numbers the occasions, so seasons, years and date order do "
            "not apply."
        )
    else:
        times, places = np.unique(numbers, return_inverse=True)
        how = "fall on numbered occasions. A step of 1 in those numbers is the unit of time"
        timing = _Timing(places, list(map(str, times)), np.diff(times) * 1.0, how, "")
    occasion[used] = timing.occasion
    used &= leave_out(used & (occasion < 0), f"lie outside {timing.where}")
    if len(timing.labels) > MOST_OCCASIONS:
        raise InputError(
            f"{table.name}: the sightings span {len(timing.labels):,} occasions, and the limit is "
            f"{MOST_OCCASIONS}. Check the earliest and latest dates, or narrow them with --years."
        )
    owner, animals = pd.factorize(names.codes[used], sort=True)
    seen = np.zeros((len(animals), len(timing.labels)), bool)
    seen[owner, occasion[used]] = True
    notes.append(f"{used.sum():,} sightings (animal: {animal!r}; date: {date!r}) {timing.how}.")

    # What is known of an animal counts even if it was noted on a sighting that is left out.
    known = np.isin(names.codes, animals)
    rows, of_animal = table.select(known), np.searchsorted(animals, names.codes[known])
    identity = np.array(names.levels, object)[animals]
    others = [x for x in table.columns if x not in (animal, date) and table.columns.count(x) == 1]
    first_rows = np.flatnonzero(used)[np.unique(owner, return_index=True)[1]]
    traits = {name: _by_animal(trait_in(rows, name), name, of_animal, identity) for name in others}
    if (seen == np.maximum.accumulate(seen, axis=1)).all():
        varying = (name for name in others if traits[name].doubt)
        if flag := next((name for name in varying if len(set(rows.text(name))) <= 3), ""):
            warn(
                f"{table.name}: every animal has a row on each occasion after its first, and each "
                f"row was taken as a sighting. If {flag!r} says whether it was seen, keep only "
                "the rows in which it was."
            )
    return Encounters(
        source=table.name,
        seen=seen,
        surveyed=np.ones_like(seen),
        count=np.ones(len(seen), np.int64),
        places=np.array([table.place(row) for row in first_rows], object),
        traits={animal: Trait(identity)} | traits,
        occasions=tuple(timing.labels),
        intervals=timing.intervals,
        notes=tuple(notes),
        consulted=(animal,),
    )


class _Timing(NamedTuple):
    occasion: np.ndarray  # of each sighting, counted from 0; -1 if it is outside `where`
    labels: list[str]
    intervals: np.ndarray
    how: str
    where: str


def _occasion_numbers(table: Table, date: str) -> np.ndarray | None:
    """The occasion of each sighting, if they are numbered (1, 2 or S1, S2) and not dated."""
    codes, texts = pd.factorize(table.text(date))
    found = [match for text in texts if (match := _OCCASION.fullmatch(text))]
    numbers = np.array([int(match[2]) for match in found])
    if len(found) < len(texts) or len({match[1].strip().casefold() for match in found}) > 1:
        return None
    if numbers.max() >= FIRST_YEAR:
        return None
    if numbers.max() < 100 and np.diff(np.sort(numbers)).max(initial=0) >= _CENTURY_GAP:
        raise InputError(f"{table.name}: {date!r} may hold years of two digits. Write all four.")
    if (year := first_column(table, ["year"])) not in ("", date):
        years = pd.Series(table.text(year)).groupby(codes).nunique()
        if 2 * (years > 1).sum() > len(years):
            warn(
                f"{table.name}: the same numbers in {date!r} recur in several years, and were "
                "taken as the same occasions. If they are not, number them straight through."
            )
    return numbers[codes]


def _by_season(
    table: Table,
    date: str,
    order: str | None,
    seasons: Sequence[Season],
    years: tuple[int, int] | None,
) -> _Timing:
    month = _months(table, date, order, needs_month=list(seasons) != [Season(0, 12)])
    occasion = np.full(len(table), -1)
    for i, season in enumerate(seasons):
        year, into = np.divmod(month - season.start, 12)
        occasion = np.where(into < season.length, year * len(seasons) + i, occasion)
    wanted, where = occasion >= 0, ", ".join(map(str, seasons))
    if years:
        wanted &= (occasion // len(seasons) >= years[0]) & (occasion // len(seasons) <= years[1])
        where += f" of {years[0]} to {years[1]}"
    if not wanted.any():
        raise InputError(f"{table.name}: all sightings lie outside {where}.")
    start, end = occasion[wanted].min(), occasion[wanted].max()
    year, which = np.divmod(np.arange(start, end + 1), len(seasons))
    middles = 12 * year + np.array([season.start + season.length / 2 for season in seasons])[which]
    labels = [f"{y} {seasons[i]}" for y, i in zip(year, which, strict=True)]
    unit = "calendar year" if where.startswith("Jan-Dec") else "season, named by its first year"
    return _Timing(
        np.where(wanted, occasion - start, -1),
        labels if len(seasons) > 1 else list(map(str, year)),
        np.diff(middles) / 12,
        f"were binned by {unit}",
        where,
    )


def _months(table: Table, date: str, order: str | None, needs_month: bool) -> np.ndarray:
    """For each sighting, the months since January of year 0."""
    texts = table.text(date)
    are_years = sum(bool(re.fullmatch(r"\d{4}([.,]0+)?", text)) for text in texts[:100])
    if 2 * are_years <= len(texts[:100]):
        dates = parse_dates(texts, table.place, order)
        return dates.astype("datetime64[M]").astype(np.int64) + 12 * 1970
    year = table.numbers(date)
    if (
        row := first_true(~((year >= FIRST_YEAR) & (year <= LAST_YEAR) & (year % 1 == 0)))
    ) is not None:
        raise InputError(f"{table.place(row)}: {texts[row]!r} is not a year.")
    if not needs_month:
        return 12 * year.astype(np.int64)
    if "month" not in table:
        raise InputError(f"{table.name}: seasons need a full date, or a column named month.")
    written = factor_of(table.text("month"))
    month = np.array([month_number(level) or 0 for level in written.levels])[written.codes]
    if (row := first_true(month == 0)) is not None:
        raise InputError(f"{table.place(row)}: {table.text('month')[row]!r} is not a month.")
    return 12 * year.astype(np.int64) + month - 1


def _by_animal(trait: Trait, name: str, owner: np.ndarray, identity: np.ndarray) -> Trait:
    """One value for each animal: the mean of numbers, and the commonest label."""
    labels = factor_of(trait.text)
    recorded = np.array([level.casefold() not in UNRECORDED for level in labels.levels])
    pairs = np.stack([owner, labels.codes])[:, recorded[labels.codes]]
    votes = pd.DataFrame({"animal": pairs[0], "label": pairs[1]}).value_counts().reset_index()
    most = votes[votes["count"] == votes.groupby("animal")["count"].transform("max")]
    winners = most.drop_duplicates("animal", keep=False)
    text = np.full(len(identity), "", object)
    text[winners["animal"]] = np.array(labels.levels, object)[winners["label"]]

    numbers, rule = None, "its commonest value, or unknown if there is a tie"
    if trait.numbers is not None:
        numbers = pd.Series(trait.numbers).groupby(owner).mean().to_numpy()
        rule = "its mean (as a group, its commonest value)"
    torn = np.unique(votes["animal"][votes["animal"].duplicated()])
    doubt = trait.doubt
    if torn.size:
        doubt = (
            f"{name} differs between sightings of {torn.size:,} animal(s), such as "
            f"{identity[torn[0]]}. Each was given {rule}. {doubt}"
        ).strip()
    return Trait(text, numbers, trait.fault, doubt, merged=trait.merged)

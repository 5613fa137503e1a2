"""Reading encounter histories from any of the forms in which people keep them."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, suggest, warn, whole_number
from jaxdemog.core.names import find_name
from jaxdemog.fitting.cjs.dataset import Dataset
from jaxdemog.fitting.cjs.summary import Histories
from jaxdemog.io.dates import FIRST_YEAR, LAST_YEAR
from jaxdemog.io.encounters import MOST_OCCASIONS, Encounters, refuse_live_dead
from jaxdemog.io.history_tables import history_columns, read_history_table
from jaxdemog.io.inp import factor_named, is_inp, read_inp
from jaxdemog.io.labels import SEXES, names_sex
from jaxdemog.io.sightings import has_repeats, log_columns, parse_seasons, read_sightings
from jaxdemog.io.tables import ReadOptions, TableSource, checked_options, read_table

Names = str | Sequence[str] | None
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 1e-4, 1e5


def read_histories(
    source: TableSource,
    *,
    groups: Names | Mapping[str, Sequence[str]] = None,
    covariates: Names = None,
    history: Names = None,
    count: str | None = None,
    animal: str | None = None,
    date: str | None = None,
    date_order: str | None = None,
    seasons: Names = None,
    years: tuple[int, int] | None = None,
    start: float | None = None,
    intervals: Sequence[float] | None = None,
    only: Mapping[str, Any] | None = None,
    drop_missing: bool = False,
    read: ReadOptions | None = None,
) -> Histories:
    """Read a MARK .inp file, a table of histories, or a log with one row for each sighting.

    Args:
        source: a file, a DataFrame or a mapping of columns.
        groups: in a table, the columns that form groups. In an .inp file, a label for each
            frequency column: ``["male", "female"]``, or by factor, ``{"sex": [...], ...}``.
        covariates: names for the covariates of an .inp file.
        history: the history column, the occasions' 0/1 columns, or "first:last" of those.
        count: the column with the number of animals that have each history.
        animal, date: those columns of a sightings log. Usual names are found unaided. A date may
            also be a year, or the number of an occasion.
        date_order: "dmy", "mdy" or "ymd", if the dates allow more than one.
        seasons: the months that form an occasion, such as "Nov-Apr"; by default the whole year.
        years: the first and last year of a log to use.
        start: the time of the first occasion, such as 2009, by which occasions are labelled.
        intervals: the time between occasions. Survival is per unit of this time.
        only: keep the animals with these traits, as in ``{"sex": "female"}``.
        drop_missing: leave out the sightings of a log that have no date.
        read: overrides for the table reader.

    >>> log = {"animal": ["a", "a", "b"], "date": ["2020-03-01", "2021-07-19", "2021-02-02"]}
    >>> read_histories(log).to_pandas()["ch"].tolist()
    ['11', '01']
    """
    of_table = {"history": history, "count": count}
    of_log = {"date": date, "seasons": seasons, "years": years}
    if isinstance(source, str | os.PathLike) and is_inp(source):
        _refuse(of_table | of_log | {"animal": animal, "date_order": date_order}, "an .inp file")
        found = read_inp(source, _inp_groups(groups), listed(covariates), checked_options(read))
    else:
        if isinstance(groups, Mapping):
            raise InputError("for a table, groups lists the columns that form the groups.")
        table = read_table(source, read, needs_header=False)
        for name in listed(covariates):
            table.numbers(name)
        log = log_columns(table, animal, date)
        is_log = date or (all(log) and has_repeats(table, log[0]))
        columns = history_columns(table, listed(history), guess=not is_log)
        if columns:
            _refuse(of_log, "a table of histories")
            timed = intervals is not None
            found = read_history_table(table, columns, animal, count, date_order, timed)
        elif all(log):
            _refuse(of_table | {"start": start}, "a log of sightings")
            binning = parse_seasons(listed(seasons)), _years(years)
            found = read_sightings(table, *log, date_order, *binning, drop_missing)
        else:
            raise InputError(
                f"{table.name}: found no histories in the columns {', '.join(table.columns[:20])}. "
                "Name the history column, or the occasions' columns as FIRST:LAST, with --history. "
                "For a log of sightings, name its columns with --animal and --date."
            )
        named = tuple(dict.fromkeys(_trait(name, found) for name in listed(groups)))
        declared = {*named, *map(table.find, listed(covariates))}
        may_count = tuple(name for name in found.may_count if name not in declared)
        found = dataclasses.replace(found, groups=named, may_count=may_count)
    if found.intervals is None and len(listed(intervals)) != found.seen.shape[1] - 1:
        refuse_live_dead(found)
    return Histories(_checked(found, start, intervals, only or {}))


def listed(names: object) -> list[str]:
    """One name or several, as a list."""
    if names is None:
        return []
    several = not isinstance(names, str) and np.iterable(names)
    return [str(name) for name in (names if several else [names])]  # type: ignore[attr-defined]


def _refuse(options: Mapping[str, object], form: str) -> None:
    for name, value in options.items():
        if listed(value):
            raise InputError(f"{name.replace('_', ' ')} does not apply here: this is {form}.")


def _inp_groups(groups: Names | Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    if isinstance(groups, Mapping):
        return {str(name): listed(labels) for name, labels in groups.items()}
    return factor_named(listed(groups)) if listed(groups) else {}


def _years(years: object) -> tuple[int, int] | None:
    if years is None:
        return None
    if not isinstance(years, tuple | list) or len(years) != 2:
        raise InputError(f"years must be the first and the last, as in (2009, 2014), not {years}.")
    first = whole_number("the first year", years[0], FIRST_YEAR, LAST_YEAR)
    return first, whole_number("the last year", years[1], first, LAST_YEAR)


def _trait(name: str, data: Encounters | Dataset) -> str:
    if found := find_name(name, data.traits):
        return found
    raise InputError(f"{data.source} has no trait {name!r}. {suggest(name, data.traits)}")


def _checked(
    found: Encounters,
    start: float | None,
    intervals: Sequence[float] | None,
    only: Mapping[str, Any],
) -> Dataset:
    n_occasions = found.seen.shape[1]
    if not 2 <= n_occasions <= MOST_OCCASIONS:
        raise InputError(
            f"{found.source} has {n_occasions:,} occasion(s), but from 2 to {MOST_OCCASIONS} are "
            "needed."
        )
    empty = np.flatnonzero(~found.seen.any(axis=1) & (found.count != 0))
    if empty.size:
        raise InputError(
            f"{found.places[empty[0]]}: this animal was never seen ({empty.size:,} such row(s) in "
            "all). Every history needs a 1: remove those that have none."
        )
    lengths = _intervals(found.intervals if intervals is None else intervals, n_occasions)
    occasions = found.occasions or tuple(str(i + 1) for i in range(n_occasions))
    if start is not None:
        if not (isinstance(start, int | float | np.number) and np.isfinite(start)):
            raise InputError(f"start must be a number, such as 2009, not {start!r}.")
        times = start + np.concatenate([[0], np.cumsum(lengths)])
        occasions = tuple(f"{time:.4f}".rstrip("0").rstrip(".") for time in times)

    # A dot before an animal's first sighting says nothing, and must not set it apart.
    surveyed = found.surveyed | ~np.maximum.accumulate(found.seen, axis=1)
    settled = {"surveyed": surveyed, "occasions": occasions, "intervals": lengths}
    data = Dataset(**vars(found) | settled).select(found.count != 0)
    for name, wanted in only.items():
        data = _only(data, _trait(name, data), listed(wanted))
    if not data.count.size:
        raise InputError(f"{found.source}: all frequencies are 0.")
    chosen_by = [_trait(name, data) for name in only]
    for name in dict.fromkeys([*data.groups, *chosen_by]):
        if data.traits[name].doubt:
            warn(data.traits[name].doubt)
    return dataclasses.replace(data, consulted=(*data.consulted, *chosen_by))


def _intervals(given: object, n_occasions: int) -> np.ndarray:
    try:
        lengths = np.ones(n_occasions - 1) if given is None else np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"intervals must be a list of numbers, not {given!r}.") from None
    if lengths.shape != (n_occasions - 1,):
        raise InputError(
            f"{n_occasions} occasions have {n_occasions - 1} intervals between them, but "
            f"{lengths.size} were given."
        )
    if not ((lengths >= _SHORTEST_INTERVAL) & (lengths <= _LONGEST_INTERVAL)).all():
        raise InputError(
            f"every interval must be from {_SHORTEST_INTERVAL:g} to {_LONGEST_INTERVAL:,g}."
        )
    return lengths


def _only(data: Dataset, name: str, wanted: list[str]) -> Dataset:
    factor, codes = data.factor(name), []
    for label in wanted or [""]:
        synonyms = next((words for words in SEXES.values() if label.casefold() in words), ())
        spellings = (label, *(synonyms if names_sex(name) else ()))
        level = next(filter(None, (find_name(x, factor.levels) for x in spellings)), "")
        if not level:
            raise InputError(f"no animal has {name} {label!r}. {suggest(label, factor.levels)}")
        codes.append(factor.levels.index(level))
    kept = data.select(np.isin(factor.codes, codes))
    note = f"Kept the {kept.n_animals:,} of {data.n_animals:,} animals with {name} "
    return dataclasses.replace(kept, notes=(*kept.notes, note + " or ".join(wanted) + "."))

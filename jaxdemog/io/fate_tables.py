"""Individuals' stages and fates, written out as a model file that carries the sampling error."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, listed, suggest, warn
from jaxdemog.core.names import find_name
from jaxdemog.io.labels import one_spelling
from jaxdemog.io.matrix_shape import comparable
from jaxdemog.io.rate_tables import Written, column, names_for, refuse
from jaxdemog.io.tables import Table, read_table
from jaxdemog.io.unused import (
    as_single_animals,
    is_serial,
    tallies,
    unused_columns,
    warn_of_copies,
    whole_columns,
)

MOST_FATES = 40  # stages; every pair of them may be a parameter
_DEAD = ("dead", "died", "death", "deaths", "dies")
_UNSEEN = 0.5  # Jeffreys's prior count, for a stage in which no death was seen


def is_cross_table(table: Table) -> bool:
    """Whether it has whole numbers for the dead, in a row or a column beside those of stages."""
    rows, columns = table.text(table.columns[0])[: 2 * MOST_FATES], table.columns[1:]
    down, across = ({comparable(label) for label in labels} for labels in (rows, columns))
    if not down & across or not (down ^ across) & {*_DEAD}:
        return False
    cells = {name: table.numbers(name) for name in columns}
    return not any((np.nan_to_num(x) % 1).any() for x in cells.values())


def cross_table(table: Table, _: str | None) -> Written:
    """From counts with a row and a column for each stage. The dead show which way it runs."""
    rows, cells = table.text(table.columns[0]).tolist(), {}
    for name in table.columns[1:]:
        cells[name] = np.nan_to_num(table.numbers(name))
        refuse(table, name, cells[name] < 0, "is no count.")
    counts = pd.DataFrame(cells, rows)
    counts = counts.T if {*map(comparable, rows)} & {*_DEAD} else counts
    young = [fate for fate in counts if comparable(fate) in ("offspring", "recruits")]
    long = counts.drop(columns=young).melt(var_name="fate", value_name="count", ignore_index=False)
    stages, place = counts.index.tolist(), f"{table.name}, counts of fates"
    if counts.index.has_duplicates or counts.columns.has_duplicates or len(young) > 1:
        raise InputError(f"{place}: give each stage, the dead and the offspring once.")
    if young:
        long[f"total {stages[0]}"] = np.append(counts[young[0]], np.zeros(len(long) - len(counts)))
    found = fate_table(read_table(long.rename_axis("stage").reset_index()), None, place)
    return found._replace(used=table.columns)


def fate_table(table: Table, _: str | None, whole: str = "") -> Written:
    """From a row for each individual, or for each `count` of them. `whole` names a cross table."""
    stage, fate, count = (column(table, kind) for kind in ("stage", "fate", "count"))
    for name in (stage, fate):
        reason = "says nothing. Write a stage, or dead as a fate; remove those that were lost."
        refuse(table, name, table.text(name) == "", reason)
    labels = one_spelling(np.append(table.text(stage), table.text(fate)), stage)
    if labels.doubt:
        warn(labels.doubt)
    was, became = np.split(labels.text, 2)
    n = table.numbers(count) if count else np.ones(len(table))
    refuse(table, count, ~(n >= 0) | (n % 1 > 0), "is no number of individuals.")
    stages = pd.unique(was[n > 0]).tolist()
    for name in stages:
        if comparable(name) in _DEAD:
            raise InputError(
                f"{whole or table.place(int(np.argmax(was == name)))}: {name!r} is a fate, and no "
                "stage. Remove those that were dead already."
            )
    if not 0 < len(stages) <= MOST_FATES:
        raise InputError(f"{table.name} must have 1 to {MOST_FATES} stages, not {len(stages):,}.")
    for name in pd.unique(became[n > 0]):
        if name not in stages and comparable(name) not in _DEAD:
            raise InputError(
                f"{whole or table.place(int(np.argmax(became == name)))}: the fate {name!r} must "
                "be either dead, or a stage whose fates are known. "
                + suggest(name, [*stages, "dead"])
            )
    codes = [pd.Index(stages).get_indexer(pd.Index(x)) for x in (was, became)]  # The dead are -1.
    moves = np.zeros((len(stages), len(stages) + 1))
    np.add.at(moves, tuple(codes), n)

    # Each column of offspring, the stage that they enter, and whether it sums a row's parents.
    young: dict[str, tuple[str, bool]] = {}
    for name in unused_columns(table, [stage, fate, count]):
        words = name.replace("_", " ").split()
        scope = [word for word in (words[0], words[-1]) if word.casefold() in ("total", "each")]
        rest = name if find_name(name, stages) else " ".join(w for w in words if w not in scope)
        if not (into := find_name(rest, stages)) and comparable(rest) in ("offspring", "recruits"):
            into = _newborn(stages, moves, f"{table.name}, column {name!r}")
        if into and count and rest == name:
            raise InputError(
                f"{table.name}, column {name!r}: beside {count!r}, this could be read two ways. "
                f"Name it 'total {name}' for all of a row's parents, or '{name} each' for one."
            )
        if into in [entered for entered, _ in young.values()]:
            raise InputError(f"{table.name}: {name!r} is a second column of offspring in {into!r}.")
        young |= {name: (into, "total" in map(str.casefold, scope))} if into else {}
    used = [stage, fate, count, *young]
    if not young:
        raise InputError(
            f"{whole or table.name} has no offspring. Add those alive at the next count, under the "
            "heading offspring."
        )
    if count:
        _doubt_counts(table, count, codes, moves, whole)
    elif idle := _unread_counts(table, unused_columns(table, used), codes):
        warn(f"{as_single_animals(table.name, idle)} name it count.")

    order = list(dict.fromkeys(stages.index(into) for into, _ in young.values()))
    for i in order:  # The stages are put in the order in which they are reached.
        order += [j for j in np.argsort(-moves[i, :-1]) if moves[i, j] and j not in order]
    if unreached := [repr(name) for i, name in enumerate(stages) if i not in order]:
        warn(
            f"{whole or table.name}: offspring were taken to enter "
            f"{listed(repr(into) for into, _ in young.values())}, and never reach "
            f"{listed(unreached)}. Check the spelling of the stages, and which of them is the "
            f"newborns'{': it must come first' if whole else ''}."
        )
    order = [*range(len(stages))] if whole else order
    order += [i for i in range(len(stages)) if i not in order]
    word = names_for(ordered := [stages[i] for i in order])
    sections: dict[str, Any] = {k: {} for k in ("parameters", "shares", "survival", "reproduction")}
    for i, origin in zip(order, ordered, strict=True):
        seen = {stages[j]: moves[i, j] for j in order if moves[i, j]}
        names = {f"{origin} -> {to}": f"{word[origin]}_to_{word[to]}" for to in seen}
        if not moves[i, -1]:
            warn(f"{whole or table.name}: no {origin!r} died, so half a death was added.")
        if seen:
            key = ", ".join([*names.values(), f"{word[origin]}_dies"])
            sections["shares"][key] = [*seen.values(), moves[i, -1] or _UNSEEN]
            sections["survival"] |= names
    for name, (into, summed) in young.items():
        born = table.numbers(name)
        if summed and count and not whole:
            refuse(table, name, (born > 0) & (n == 0), f"has no parents, as {count!r} is 0.")
        for origin in ordered:
            rows = was == origin
            unknown = np.isnan(born) & bool(np.nansum(born[rows]))
            refuse(table, name, rows & (unknown | (born < 0)), "is no number of offspring.")
            if rate := _fecundity(np.nan_to_num(born[rows]), n[rows], summed and bool(count)):
                parameter = f"{word[into]}_per_{word[origin]}"
                sections["parameters"][parameter] = rate
                sections["reproduction"][f"{origin} -> {into}"] = parameter
    notes = [
        f"{whole or table.name} was read as the fates of {n.sum():,.0f} individuals, whose "
        f"offspring are in {listed(repr(into) for into, _ in young.values())} at the next count. "
        "The distributions are the sampling error.",
        labels.merged,
    ]
    return Written({"stages": ordered, **sections}, used, notes)


def _unread_counts(table: Table, unused: list[str], codes: list[np.ndarray]) -> list[str]:
    """The columns that may count the individuals of a row, whose stage and fate are `codes`."""
    if not pd.MultiIndex.from_arrays(codes).has_duplicates:
        return whole_columns(table, unused)
    named = [name for name in unused if comparable(name) in ("individuals", "animals", "plants")]
    return whole_columns(table, named) or tallies(table, codes, unused)


def _doubt_counts(
    table: Table, count: str, codes: list[np.ndarray], moves: np.ndarray, whole: str
) -> None:
    """Warn of what was taken for counts, but looks like percentages or the rows' own numbers."""
    if len(moves) > 1 and (np.abs(moves.sum(axis=1) - 100) <= 1).all():
        warn(
            f"{whole or table.name}: each stage's fates sum to about 100, and were taken as "
            "individuals. If they are percentages, give the counts, on which the errors depend."
        )
    if whole:
        return
    if (n := table.numbers(count)).min() <= 1 and is_serial(n):
        warn(
            f"{table.name}: {count!r} was taken as numbers of individuals, but it counts up from "
            "row to row. If it only numbers them, rename it."
        )
    if n.max() > 1:
        warn_of_copies(table, codes)


def _newborn(stages: list[str], moves: np.ndarray, place: str) -> str:
    """The one stage that no survivor enters from another."""
    entered = moves[:, :-1].sum(axis=0) > np.diag(moves)
    if np.sum(~entered) != 1:
        apart = listed(repr(stages[i]) for i in np.flatnonzero(~entered))
        hint = f"No survivor enters {apart}: correct any that is misspelt, or is no stage. "
        raise InputError(
            f"{place}: the fates do not show which stage offspring enter. {hint if apart else ''}"
            f"Name the column after the stage that they enter: {listed(stages)}."
        )
    return stages[entered.argmin()]


def _fecundity(born: np.ndarray, n: np.ndarray, summed: bool) -> dict[str, Any]:
    """A gamma with the mean and its standard error. If parents do not differ, it is Poisson's."""
    if not (mean := (born.sum() if summed else born @ n) / n.sum()):
        return {}
    differ = not summed and np.ptp(born[n > 0]) > 0
    variance = (n @ (born - mean) ** 2 / (n.sum() - 1) if differ else mean) / n.sum()
    return {"value": mean, "gamma": [mean**2 / variance, mean / variance]}

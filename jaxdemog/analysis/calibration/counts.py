"""A time series of counts, and the numbers that a projection matrix expects in it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.core.errors import InputError, listed, one_of, warn
from jaxdemog.inference.likelihoods import observed
from jaxdemog.io.observations import complete_rows, counted, is_missing
from jaxdemog.io.tables import Table
from jaxdemog.io.unused import unused_columns, whole_columns
from jaxdemog.matrix import eigen
from jaxdemog.models.model import Model
from jaxdemog.models.stages import amounts

Columns: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str] | None]

ERRORS = ("lognormal", "poisson")
MOST_STEPS = 5_000
NOBODY = 1e-300  # stands for an expected count of 0, which has no logarithm


class Census(NamedTuple):
    """The arrays of a series that the compiled projection reads."""

    steps: np.ndarray  # 0, 1, ... to the last count; its length sets that of the projection
    step: np.ndarray  # of each count
    column: np.ndarray  # of each count
    stages: np.ndarray  # [column, stage] is 1 if that stage is counted in that column
    initial: np.ndarray  # the numbers at the first count, if they are known


@dataclasses.dataclass(frozen=True)
class CountSeries:
    """Counts, one an entry, and how the numbers at the first count are found.

    `guesses` holds a first guess at each unknown: one a stage, or one total at the stable stage,
    or none if the user gave the numbers.
    """

    census: Census
    values: np.ndarray
    first_time: float
    time_column: str
    columns: list[str]
    error: str
    guesses: dict[str, float]
    source: str
    notes: list[str]


def log_expected(A: Array, unknowns: Array, census: Census) -> Array:
    """The logarithm of each count that `A` projects from the first."""
    if unknowns.size == len(A):
        first = unknowns
    else:
        first = (
            unknowns[0] * eigen.stable_stage(A) if unknowns.size else jnp.asarray(census.initial)
        )

    def advance(state: tuple[Array, Array], _: object) -> tuple[tuple[Array, Array], Array]:
        # Shares and a log total, so that no trial growth rate can overflow.
        shares, log_total = state
        seen = log_total + jnp.log(jnp.maximum(census.stages @ shares, NOBODY))
        following = A @ shares
        growth = jnp.maximum(jnp.sum(following), NOBODY**0.25)
        return (following / growth, log_total + jnp.log(growth)), seen

    _, logs = lax.scan(advance, (first / first.sum(), jnp.log(first.sum())), census.steps)
    return logs[census.step, census.column]


def read_series(
    table: Table, model: Model, time: str | None, count: Columns | None, error: str, initial: object
) -> CountSeries:
    """The counts in a table with a row for each time. Blank cells are passed over."""
    error = one_of("error", error, ERRORS)
    time = table.find(time or _only_of(table, ("year", "time"), "times", "--time"))
    members = _members(table, model, count)
    if time in members:
        raise InputError(f"column {time!r} is given for two purposes. Name another.")
    table, notes = complete_rows(table, [time], optional=list(members))
    spare = whole_columns(table, unused_columns(table, [time, *members]))
    if count is None and spare and len(members) < len(model.stages):
        warn(
            f"{table.name}: the counts were taken from {listed(map(repr, members))}, and not from "
            f"{listed(map(repr, spare))}. Name each column of counts with --count, as in "
            f'--count "COLUMN={model.stages[0]}".'
        )
    filled = [table.select(~is_missing(table, name)) for name in members]
    for name, rows in zip(members, filled, strict=True):
        if not len(rows):
            raise InputError(f"{table.name}: column {name!r} has no counts.")
        observed(rows, name, error, "--error ")
    if blanks := len(table) * len(members) - sum(map(len, filled)):
        notes.append(f"Passed over {counted(blanks, 'missing count')}.")

    first_time = min(rows.numbers(time).min() for rows in filled)
    step = np.concatenate([_steps(rows, time, first_time) for rows in filled])
    if not step.any():
        raise InputError(f"{table.name}: all counts are of one time, so they show no change.")
    values = np.concatenate([r.numbers(name) for name, r in zip(members, filled, strict=True)])
    if not values.any():
        raise InputError(f"{table.name}: every count is 0.")
    column = np.repeat(np.arange(len(members)), [len(rows) for rows in filled])
    stages = np.array([[float(s in names) for s in model.stages] for names in members.values()])
    notes += [
        f"Column {name!r} counts {'all stages' if row.all() else ' + '.join(names)}."
        for (name, names), row in zip(members.items(), stages, strict=True)
        if [name.casefold()] != [stage.casefold() for stage in names]
    ]

    if unseen := [s for s, seen in zip(model.stages, stages.T, strict=True) if not seen.any()]:
        notes.append(f"No column counts {listed(unseen)}.")

    earliest = [values[column == c][np.argmin(step[column == c])] for c in range(len(members))]
    known, guesses = np.zeros(len(model.stages)), {}
    if initial is not None:
        known = amounts(initial, model.stages, "initial", complete=True)
    elif np.linalg.matrix_rank(stages) == len(model.stages) > 1:
        numbers = np.linalg.lstsq(stages, np.array(earliest))[0]
        least = values[values > 0].min() / 2
        guesses = {
            f"initial.{s}": max(n, least) for s, n in zip(model.stages, numbers, strict=True)
        }
    else:
        guesses = {"initial": sum(earliest) or values.mean()}
        notes.append("The population is taken to start at its stable stage distribution.")
    census = Census(np.arange(step.max() + 1), step, column, stages, known)
    return CountSeries(
        census, values, first_time, time, list(members), error, guesses, table.name, notes
    )


def _only_of(table: Table, usual: Sequence[str], what: str, option: str) -> str:
    found = [name for name in usual if name in table]
    if len(found) != 1:
        raise InputError(
            f"{table.name}: name the column of {what} with {option}. "
            f"The columns are {', '.join(table.columns[:12])}."
        )
    return found[0]


def _members(table: Table, model: Model, count: Columns | None) -> dict[str, list[str]]:
    """For each column of counts, the stages that it counts."""
    own = {}
    for stage in model.stages:
        plurals = [name for name in (f"{stage}s", f"{stage}es") if name not in model.stages]
        if name := next((name for name in (stage, *plurals) if name in table), ""):
            own[table.find(name)] = [stage]
    if count is None:
        count = list(own) or _only_of(table, ("count", "total"), "counts", "--count")
    names = [count] if isinstance(count, str) else count
    if not isinstance(names, Mapping | list | tuple) or not names:
        raise InputError(f"count must name one or more columns, not {count!r:.60}.")
    members = {}
    for name in names:
        heading, stages = table.find(name), names[name] if isinstance(names, Mapping) else None
        if stages is None and heading not in own and len(names) > 1:
            raise InputError(
                f"{table.name}: {heading!r} is not the name of a stage. Say what it counts, as in "
                f'--count "{heading}={model.stages[-1]}", joining several stages with +.'
            )
        if isinstance(stages, str):
            stages = [stages] if stages in model.stages else stages.split("+")
        stages = stages or own.get(heading, model.stages)
        members[heading] = [one_of("stage", str(stage).strip(), model.stages) for stage in stages]
    return members


def _steps(rows: Table, time: str, first: float) -> np.ndarray:
    steps = rows.numbers(time) - first
    if (bad := (steps > MOST_STEPS) | (np.abs(steps - np.round(steps)) > 1e-9)).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{rows.place(row)}: {time!r} is {steps[row]:g} after the first count, at {first:g}. "
            f"Times must be whole steps of the model apart, and at most {MOST_STEPS:,}."
        )
    return np.round(steps).astype(int)

"""The energy budget of one fish or many: growth at a given feeding level, or the level fitted."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdemog.bioenergetics import fb4
from jaxdemog.bioenergetics.batch import OK, FishBatch
from jaxdemog.bioenergetics.budget_result import BAD_INPUT, EnergyBudget
from jaxdemog.bioenergetics.inputs import MAX_GAP, Reading
from jaxdemog.bioenergetics.species import Species, SpeciesSource, as_species, is_species_file
from jaxdemog.bioenergetics.stocking import COLUMNS, DAYS, MODES, Request, stock
from jaxdemog.core.errors import InputError, at, one_of, warn
from jaxdemog.io.tables import ReadOptions, Table, TableSource, read_table
from jaxdemog.models.assumptions import of_parameters

MOST_DESIGN_ROWS = 10_000
_NAME_COLUMNS = ("name", "id", "fish", "fish_id", "tag", "Run_Name")


def energy_budget(
    species: SpeciesSource,
    *,
    initial_weight: ArrayLike | None = None,
    p: ArrayLike | None = None,
    ration: ArrayLike | None = None,
    ration_percent: ArrayLike | None = None,
    final_weight: ArrayLike | None = None,
    consumption: ArrayLike | None = None,
    first_day: Any = None,
    last_day: Any = None,
    number: ArrayLike | None = None,
    warming: ArrayLike | None = None,
    fish: TableSource | None = None,
    temperature: Any = None,
    diet: Any = None,
    prey_energy: Any = None,
    indigestible: Any = None,
    predator_energy: Any = None,
    spawning: Any = None,
    mortality: Any = None,
    inputs: str | os.PathLike[str] | None = None,
    day_one: Any = None,
    date_order: str | None = None,
    temperature_column: str | None = None,
    max_gap: int = MAX_GAP,
    read: ReadOptions | None = None,
) -> EnergyBudget:
    """Grow fish day by day under the Wisconsin model, or find what they ate to grow as they did.

    Each day, ``growth = consumption - respiration - egestion - excretion - digestion``. Give one
    of `p` (the proportion of maximum consumption), `ration` (g a day) or `ration_percent` (of body
    weight); or have p fitted to a `final_weight` or a total `consumption` (g).

    The arguments from `initial_weight` to `warming` are one value, or one for each fish, or
    columns of the table `fish`, which may also be an FB4 design file. Those from `temperature` to
    `mortality` are a number, a value for each day, or a table or file by day or date; `inputs` is
    a folder of them under FB4's names. What is not given comes from the species file.

    Args:
        first_day, last_day: day numbers or dates. Day numbers count from the date `day_one`.
        number, warming: the fish alive at the start, and degrees added to every temperature.
        diet, indigestible: each prey's share of the diet by weight, and its indigestible share.
        prey_energy, predator_energy: in J/g.
        spawning, mortality: the share of weight spawned in a day, and the share that dies.
        temperature_column: the column to take, if the temperature's file has several.
        date_order: "dmy" or "mdy", if dates could be either.
        max_gap: the longest gap in a temperature record that is bridged, in days.

    >>> run = energy_budget("fish", final_weight=[100, 125])
    >>> run["final_weight"].round(6).tolist(), run["status"].tolist()
    ([100.0, 125.0], ['ok', 'ok'])
    """
    columns = _given(
        initial_weight=initial_weight,
        p=p,
        ration=ration,
        ration_percent=ration_percent,
        final_weight=final_weight,
        consumption=consumption,
        first_day=first_day,
        last_day=last_day,
        number=number,
        warming=warming,
    )
    sources = _given(
        temperature=temperature,
        diet=diet,
        prey_energy=prey_energy,
        indigestible=indigestible,
        predator_energy=predator_energy,
        spawning=spawning,
        mortality=mortality,
    )
    reading = Reading(read, date_order, temperature_column, max_gap)
    table = None if fish is None else read_table(fish, read)
    reading.notes.extend(table.notes if table else ())

    if table and fb4.is_design(table):
        if extra := [
            name for name in _given(**columns, **sources, inputs=inputs) if name != "warming"
        ]:
            raise InputError(f"{table.name} sets up each run, so leave out {', '.join(extra)}.")
        folder = Path(fish).expanduser().parent if isinstance(fish, str | os.PathLike) else Path()
        single = isinstance(species, Species) or is_species_file(species)
        chosen = as_species(species) if single else read_table(species, read)
        batches, faults = _design(table, chosen, folder, columns, day_one, reading)
    else:
        one = as_species(species, read)
        if inputs is not None:
            sources |= fb4.folder_inputs(inputs, sources)
        columns |= _table_columns(table, columns) if table else {}
        batches, faults = stock(_with_defaults(one, sources, columns, day_one), reading)
        if table and len(faults) != len(table):
            raise InputError(f"{table.name} has {len(table)} fish, but {len(faults)} are given.")

    if not batches:
        raise InputError(_placed(faults[0], table, 0))
    return _result(batches, faults, table, reading)


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _placed(fault: str, table: Table | None, row: int) -> str:
    place = table.place(row) if table else ""
    return fault if fault.startswith(place) else f"{place}: {fault}"


def _with_defaults(
    species: Species, sources: dict[str, Any], columns: dict[str, Any], day_one: Any
) -> Request:
    """What the user gave, with the rest from the species file."""
    with at(f"{species._label}, [run]"):
        run = {one_of("key", k, (*COLUMNS, "day_one")): v for k, v in species._run.items()}
    if columns.keys() & set(MODES):
        run = {key: value for key, value in run.items() if key not in MODES}
    day_one = run.get("day_one") if day_one is None else day_one
    replaced = {key: why for key, why in species._reconstructed.items() if key not in sources}
    species = dataclasses.replace(species, _reconstructed=replaced)
    return Request(species, species._inputs | sources, run | columns, day_one)


def _table_columns(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    found = [name for name in COLUMNS if name in table]
    if not found:
        raise InputError(f"{table.name} has none of the columns {', '.join(COLUMNS)}.")
    if twice := [name for name in found if name in given]:
        raise InputError(f"{twice[0]} is a column of {table.name}, so do not give it again.")
    used = {table.find(name) for name in (*found, *_NAME_COLUMNS) if name in table}
    if others := [column for column in table.columns if column not in used]:
        warn(f"{table.name}: these columns are not used: {', '.join(others[:12])}.")

    def column(name: str) -> np.ndarray:
        try:
            return table.numbers(name)
        except InputError:
            if name not in DAYS:
                raise
            return table.text(name)

    return {name: column(name) for name in found}


def _design(
    table: Table,
    species: Species | Table,
    folder: Path,
    shared: dict[str, Any],
    day_one: Any,
    reading: Reading,
) -> tuple[list[FishBatch], np.ndarray]:
    if len(table) > MOST_DESIGN_ROWS:
        raise InputError(f"a design file has at most {MOST_DESIGN_ROWS:,} runs.")
    if np.ndim(shared.get("warming", 0)):
        raise InputError("with a design file, warming is one number for all runs.")
    batches: list[FishBatch] = []
    faults = np.full(len(table), "", object)
    reading.notes.extend(fb4.account_for_columns(table))
    carried = fb4.carried_over(table)
    for row in range(len(table)):
        try:
            request = fb4.design_request(table.select(np.array([row])), species, folder)
            before = batches[-1] if row and not faults[row - 1] else None
            columns = {**request.columns, **fb4.continuing(carried[row], before), **shared}
            request = dataclasses.replace(request, columns=columns, day_one=day_one)
            found, (faults[row],) = stock(request, reading, row)
            batches += found
        except InputError as error:
            faults[row] = str(error)
    return batches, faults


def _result(
    batches: list[FishBatch], faults: np.ndarray, table: Table | None, reading: Reading
) -> EnergyBudget:
    outcome = pd.concat([batch.outcome for batch in batches]).reindex(range(len(faults)))
    if bad := np.flatnonzero(faults != "").tolist():
        outcome.loc[bad, "status"] = BAD_INPUT
        outcome.loc[bad, "message"] = [_placed(faults[row], table, row) for row in bad]
    label = next((name for name in _NAME_COLUMNS if table and name in table), None)
    names = table.text(label) if table and label else np.arange(1, len(faults) + 1)
    outcome.insert(0, "fish", names)
    species = list({batch.species.name: batch.species for batch in batches}.values())
    if len(species) > 1:
        by_row = {row: batch.species.name for batch in batches for row in batch.rows}
        outcome.insert(1, "species", pd.Series(by_row))
    _warn_of_doubts(outcome, batches)
    notes = [note for one in species for note in one._reconstruction(energetics_only=True)]
    notes += [note for one in species if one._cohort is None for note in one._notes]
    about = list(dict.fromkeys(notes + reading.notes))
    values = {
        name if len(species) == 1 else f"{one.name}: {name}": value
        for one in species
        for name, value in one.parameters.items()
    }
    text = "\n\n".join(one._text or repr(one).partition("\n")[0] for one in species)
    result = EnergyBudget(outcome.drop(columns="highest_p"), batches, about)
    return result._assuming(lambda: dataclasses.replace(of_parameters(values, {}), text=text))


def _warn_of_doubts(outcome: pd.DataFrame, batches: list[FishBatch]) -> None:
    def who(rows: pd.DataFrame) -> str:
        others = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        return f"fish {rows['fish'].iloc[0]}{others}: " if len(outcome) > 1 else ""

    sound = (outcome["status"] == OK).to_numpy()
    if not sound.all():
        for status, rows in outcome[~sound].groupby("status"):
            warn(f"{who(rows)}{status}. {rows['message'].iloc[0]}")
    greedy = sound & (outcome["highest_p"].to_numpy() > 1)
    if greedy.any():
        warn(
            f"{who(outcome[greedy])}p reaches {outcome['highest_p'][greedy].iloc[0]:.3g}, which is "
            "more than the species' maximum consumption. Check temperatures and energy densities."
        )
    fasting = np.zeros(len(outcome), bool)
    for batch in batches:
        if name := {2: "CTM", 3: "CTL"}.get(batch.species._forms.CEQ):
            fasting[batch.rows] = batch.reaches(batch.species.parameters[name])
    if (sound & fasting).any():
        warn(
            f"{who(outcome[sound & fasting])}the water passes the upper limit of the species' "
            "feeding curve (CTM under CEQ 2, CTL under CEQ 3), which real fish may not survive."
        )

"""Fish Bioenergetics 4.0's own ways of naming inputs: its folder and its design files."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from jaxdemog.bioenergetics.batch import OK, FishBatch
from jaxdemog.bioenergetics.inputs import INPUTS
from jaxdemog.bioenergetics.parameters import OXYCAL
from jaxdemog.bioenergetics.species import Species, load_species
from jaxdemog.bioenergetics.stocking import Request
from jaxdemog.core.errors import InputError, listed, one_of, suggest, warn
from jaxdemog.core.names import matches
from jaxdemog.io.numbers import is_number
from jaxdemog.io.tables import Table

_FOLDERS = (".", "Main Inputs", "Sub-Models/Mortality", "Sub-Models/Reproduction")
# FB4 always ships these two files, and reads them only when a box is ticked.
_SWITCHES = {"spawning": "calc.spawn", "mortality": "calc.pop_mort"}
_FILE_COLUMNS = {
    "temperature": "T_File",
    "diet": "Diet_File",
    "prey_energy": "Prey_E_File",
    "indigestible": "Indigest_Prey_File",
    "predator_energy": "Pred_E_File",
    "spawning": "Reprod_File",
    "mortality": "Mort_File",
}
_MODES = {
    "weight": "final_weight",
    "consumption": "consumption",
    "p-value": "p",
    "ration": "ration_percent",
    "ration_prey": "ration",
}
_NUMBERS = {"initial_weight": "Initial_W", "first_day": "First_day", "last_day": "Last_day"}
_CARRIED = {"initial_weight": "Initial_W", "number": "N_indiv"}
_THERMOREGULATES, _PREFERRED = "Use_Thermoregulation", "Thermoregulation_Temp"
# Each sub-model that is not computed, and the columns that only it reads.
_NOT_COMPUTED = {
    "calc.nut": [
        f"{element}_{what}_File"
        for element in ("Phos", "Nit")
        for what in ("Ae", "Co_Pred", "Co_Prey")
    ],
    "calc.contaminant": [
        *("Init_pred_conc", "contam_eq"),
        *("Contam_Prey_C_File", "Contam_assim_File", "Contam_TE_File"),
    ],
}
_LOGS = ("FB4_Log_File", "Save_Daily_Output", "Daily_Output_File")
_KNOWN = (
    *("NRun", "Run_Name", "Species_Num", "Species_txt", "fit.to", "fit.to.value"),
    *("N_indiv", "Oxycal", _THERMOREGULATES, _PREFERRED, *_LOGS),
    *(*_NUMBERS.values(), *_FILE_COLUMNS.values(), *_SWITCHES.values(), *_NOT_COMPUTED),
    *(column for columns in _NOT_COMPUTED.values() for column in columns),
)


def folder_inputs(folder: str | os.PathLike[str], named: dict[str, Any]) -> dict[str, Path]:
    """The files that have FB4's names, for the inputs not `named` already."""
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise InputError(f"{folder} is not a folder.")
    places = [root / name for name in _FOLDERS if (root / name).is_dir()]
    files = [path for place in places for path in sorted(place.iterdir()) if path.is_file()]
    found = {}
    for name, kind in INPUTS.items():
        matches = [path for path in files if path.name.casefold() == f"{kind.file}.csv".casefold()]
        if name in named or not matches:
            continue
        if name in _SWITCHES:
            warn(f"{matches[0]} is not used. To use it, name it with --{name}.")
        elif len(matches) > 1:
            raise InputError(f"both {matches[0]} and {matches[1]} exist. Give the folder of one.")
        else:
            found[name] = matches[0]
    if not found:
        wanted = ", ".join(f"{kind.file}.csv" for kind in INPUTS.values())
        warn(f"nothing in {folder} is used. FB4's inputs are named {wanted}.")
    return found


def is_design(table: Table) -> bool:
    """Whether a table of fish is an FB4 design file."""
    return "fit.to" in table


def account_for_columns(design: Table) -> list[str]:
    """Notes on the columns that are not used. An unknown switch that is on is refused."""
    known = {i for name in _KNOWN for i in matches(name, design.columns)}
    counting = [str(row + 1) for row in range(len(design))], list(map(str, range(len(design))))
    notes = []
    for column in dict.fromkeys(name for i, name in enumerate(design.columns) if i not in known):
        texts = design.text(column).tolist()
        if "true" in (folded := [text.casefold() for text in texts]):
            raise InputError(
                f"{design.place(folded.index('true'))}: {column} is TRUE, but jaxdemog has no such "
                f"setting. {suggest(column, _KNOWN)}"
            )
        unused = f"{design.name}: the column {column!r} is not used."
        if any(map(is_number, texts)) and not (len(texts) > 1 and texts in counting):
            warn(unused)
        elif any(texts):
            notes.append(unused)
    if logs := [name for name in _LOGS[::2] if name in design and any(design.text(name))]:
        notes.append(f"The files under {listed(logs)} are not written. --out saves every day.")
    return notes


def carried_over(design: Table) -> list[list[str]]:
    """For each run, what it takes from the end of the one before: FB4 marks that with NA."""
    carried: list[list[str]] = [[] for _ in range(len(design))]
    for name, column in _CARRIED.items():
        if column in design and any(texts := design.text(column)):
            for row in np.flatnonzero(texts[1:] == "") + 1:
                carried[row].append(name)
    return carried


def continuing(carried: list[str], before: FishBatch | None) -> dict[str, float]:
    """The weight or number at which the run `before` ended. It is None if it could not be run."""
    if not carried:
        return {}
    end = {} if before is None else before.outcome.iloc[0].to_dict()
    if not end or (end["status"] != OK and "initial_weight" in carried):
        raise InputError(
            f"{_CARRIED[carried[0]]} is NA, which continues from the run before, but that run's "
            f"status is {end.get('status', 'bad input')!r}. Correct that run, or give a number."
        )
    reached = {"initial_weight": end["final_weight"], "number": end.get("final_number", 1.0)}
    return {name: reached[name] for name in carried}


def design_request(row: Table, species: Species | Table, folder: Path) -> Request:
    """The run in one row of a design file. `species` is one for all rows, or FB4's table."""
    mode = _MODES[one_of("fit.to", row.text("fit.to")[0].casefold(), _MODES)]
    columns = {name: row.numbers(column) for name, column in _NUMBERS.items()}
    columns[mode] = row.numbers("fit.to.value")
    if _text(row, "N_indiv"):
        columns["number"] = row.numbers("N_indiv")
    sources = {}
    for name, column in _FILE_COLUMNS.items():
        file, wanted = _text(row, column), name not in _SWITCHES or _ticked(row, _SWITCHES[name])
        if file and wanted:
            sources[name] = _located(folder, file)
        elif file:
            warn(f"{file} is not used where {_SWITCHES[name]} is FALSE.")
        elif wanted and name in _SWITCHES:
            raise InputError(f"{_SWITCHES[name]} is TRUE, but {column} names no file.")
    for switch in _NOT_COMPUTED:
        if _ticked(row, switch):
            raise InputError(
                f"{switch} is TRUE, but jaxdemog computes neither nutrients nor contaminants. Set "
                "it to FALSE for the growth and consumption, which do not depend on it."
            )
    chosen = _with_oxycal(row, _species(row, species))
    return Request(chosen, sources, columns, warmest=_warmest(row))


def _with_oxycal(row: Table, species: Species) -> Species:
    if not _text(row, "Oxycal"):
        return species
    oxycal, own = float(row.numbers("Oxycal")[0]), species.parameters["oxycal"]
    if oxycal <= 0:
        raise InputError(f"Oxycal is {oxycal:g}, but must be above 0.")
    if own not in (OXYCAL, oxycal):
        warn(f"{row.name} gives Oxycal {oxycal:g}, which is used in place of the species' {own:g}.")
    return dataclasses.replace(species, parameters={**species.parameters, "oxycal": oxycal})


def _warmest(row: Table) -> float:
    """The temperature that a thermoregulating fish keeps to when the water is warmer."""
    if _text(row, _PREFERRED) and not _text(row, _THERMOREGULATES):
        raise InputError(f"{_PREFERRED} is given, so {_THERMOREGULATES} must be TRUE or FALSE.")
    if not _ticked(row, _THERMOREGULATES):
        return np.inf
    preferred = float(row.numbers(_PREFERRED)[0]) if _PREFERRED in row else np.nan
    highest = INPUTS["temperature"].high
    if not 0 < preferred <= highest:
        raise InputError(
            f"{_THERMOREGULATES} is TRUE, so {_PREFERRED} must be above 0 and at most "
            f"{highest:g} degrees Celsius, not {_text(row, _PREFERRED) or 'NA'}."
        )
    return preferred


def _text(row: Table, column: str) -> str:
    return str(row.text(column)[0]) if column in row else ""


def _ticked(row: Table, column: str) -> bool:
    text = _text(row, column).casefold()
    if text not in ("", "true", "false", "t", "f", "1", "0"):
        raise InputError(f"{column} is {_text(row, column)!r}, but must be TRUE or FALSE.")
    return text in ("true", "t", "1")


def _located(folder: Path, written: str) -> Path:
    """A file at its path from the design file, or else beside it."""
    path = Path(PureWindowsPath(written).as_posix())
    full, beside = folder / path, folder / path.name
    return beside if beside.is_file() and not full.is_file() else full


def _species(row: Table, table: Species | Table) -> Species:
    """FB4 goes by number, but numbers shift when a row is added, so the name must agree."""
    number, name = _text(row, "Species_Num"), " ".join(_text(row, "Species_txt").split())
    if isinstance(table, Species):
        if name and name.casefold() != table.name.casefold():
            warn(
                f"{row.name} names {name!r}, but every run uses the species given, {table.name!r}."
            )
        return table
    if not (number or name):
        raise InputError("Species_Num is missing.")
    species = load_species(table, number or name)
    if name and name.casefold() != species.name.casefold():
        fault = f"species {number} of {table.name} is {species.name!r}, not {name!r}."
        names = np.array([" ".join(text.split()).casefold() for text in table.text("Species")])
        if name.casefold() in names:
            raise InputError(f"{fault} Correct Species_Num or Species_txt.")
        warn(f"{fault} The number was followed, as in FB4.")
    return species

"""Fish Bioenergetics 4.0's own ways of naming inputs: its folder and its design files."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from jaxdemog.bioenergetics.inputs import INPUTS
from jaxdemog.bioenergetics.species import Species, load_species
from jaxdemog.bioenergetics.stocking import Request
from jaxdemog.core.errors import InputError, one_of, warn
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
    for switch in ("calc.nut", "calc.contaminant"):
        if _ticked(row, switch):
            warn(f"{row.name} asks for {switch}, which jaxdemog does not compute.")
    chosen = species if isinstance(species, Species) else _species(row, species)
    if _text(row, "Oxycal"):
        oxycal = float(row.numbers("Oxycal")[0])
        if oxycal <= 0:
            raise InputError(f"Oxycal is {oxycal:g}, but must be above 0.")
        chosen = dataclasses.replace(chosen, parameters={**chosen.parameters, "oxycal": oxycal})
    return Request(chosen, sources, columns)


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


def _species(row: Table, table: Table) -> Species:
    """FB4 goes by number, but numbers shift when a row is added, so the name must agree."""
    number, name = _text(row, "Species_Num"), " ".join(_text(row, "Species_txt").split())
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

"""A species: from a TOML file, or from a row of an FB4 parameter table."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxdemog.bioenergetics.inputs import INPUTS
from jaxdemog.bioenergetics.parameters import NAMES, NEEDED, physiology, spelled
from jaxdemog.bioenergetics.sections import Cohort, read_cohort, read_variation
from jaxdemog.bioenergetics.wisconsin import Forms
from jaxdemog.core.errors import InputError, at, one_of, real_number, suggest, warn
from jaxdemog.core.precision import in_float64
from jaxdemog.io.tables import ReadOptions, Table, TableSource, read_table
from jaxdemog.io.toml import read_toml
from jaxdemog.models.distributions import Distribution
from jaxdemog.models.parameter_specs import parameter

FORMAT = 1
_COHORT_SECTIONS = ("parameters", "variation", "scenarios", "ranges")
_SECTIONS = ("species", "inputs", "run", "cohort", *_COHORT_SECTIONS, "reconstructed")
_COHORT_NUMBERS = ("birth_weight", "refuge_temperature")
_RESERVED = ("weight", "age", "temperature", "warming", "feeding", "movement", "prey_energy")

SpeciesSource: TypeAlias = "Species | TableSource"


@dataclasses.dataclass(frozen=True, repr=False)
class Species:
    """A species' `parameters`, and whatever else its file describes. See `load_species`."""

    name: str
    parameters: dict[str, float]
    _forms: Forms
    _label: str
    _notes: tuple[str, ...] = ()
    _inputs: dict[str, Any] = dataclasses.field(default_factory=dict)
    _run: dict[str, Any] = dataclasses.field(default_factory=dict)
    _cohort: Cohort | None = None
    _scenarios: dict[str, Any] = dataclasses.field(default_factory=dict)
    _ranges: dict[str, Distribution] = dataclasses.field(default_factory=dict)
    _reconstructed: dict[str, str] = dataclasses.field(default_factory=dict)
    _text: str | None = None  # of its file

    def __repr__(self) -> str:
        forms = ", ".join(f"{name} {form}" for name, form in self._forms._asdict().items())
        values = (f"  {name} = {value:g}" for name, value in self.parameters.items())
        return "\n".join([f"{self.name}: {forms}", *values])

    def _reconstruction(self, *, energetics_only: bool = False) -> list[str]:
        """A sentence for each input that is a stand-in."""
        return [
            f"Reconstructed, not published: {key} ({why})."
            for key, why in self._reconstructed.items()
            if not energetics_only or key in (*INPUTS, *NAMES)
        ]


@in_float64
def load_species(
    source: TableSource,
    name: str | int | None = None,
    *,
    parameters: Mapping[str, float] | None = None,
    read: ReadOptions | None = None,
) -> Species:
    """Read a species. The `source` is a built-in name, a TOML file or an FB4 parameter table.

    In a table, `name` picks the row: by the species' name, a part of it that no other has, or
    FB4's number, which counts from 1. `parameters` replaces values or fills in blanks.

    >>> load_species("cownose", parameters={"ACT": 2.0}).parameters["ACT"]
    2.0
    """
    changes = {spelled(str(key)): value for key, value in (parameters or {}).items()}
    if len(changes) < len(parameters or {}):
        raise InputError("a parameter is set twice, in different cases.")
    if not is_species_file(source):
        return _from_row(read_table(source, read), name, changes)
    if name is not None:
        raise InputError(f"{source} holds one species, so there is no {name!r} to choose.")
    document, text, label = read_toml(source)  # type: ignore[arg-type]
    return dataclasses.replace(_from_document(document, label, changes), _text=text)


def is_species_file(source: object) -> bool:
    """Whether `source` names a TOML file or a built-in species, rather than a table."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in ("", ".toml")


def as_species(species: SpeciesSource, read: ReadOptions | None = None) -> Species:
    """`species` itself, or the one that it names."""
    return species if isinstance(species, Species) else load_species(species, read=read)


def _physiology(
    given: Mapping[str, Any], stated: Mapping[str, Any]
) -> tuple[Forms, dict[str, float]]:
    """The forms and values, with a warning for any `stated` value that no equation uses."""
    for key in stated:
        one_of("parameter", key, (*NEEDED, *NAMES))
    forms, values = physiology({**given, **stated})
    if idle := [key for key in stated if key not in values and key not in NEEDED]:
        warn(f"the equations chosen for this species do not use {', '.join(idle)}.")
    for process, key in (("CEQ", "CQ"), ("REQ", "RQ")):
        # A few rows of FB4's own table have this fault.
        if getattr(forms, process) == 1 and values[key] > 1:
            warn(
                f"{key} is {values[key]:g}, which looks like a Q10, but {process} 1 takes "
                f"exp({key} T). The same Q10 would be {key} = {np.log(values[key]) / 10:.4g}."
            )
    return forms, values


def _row_named(table: Table, name: str | int | None) -> int:
    names = [" ".join(text.split()) for text in table.text("Species")]
    wanted = " ".join(str(name).split()).casefold()
    if name is None and len(names) == 1:
        return 0
    if name is None:
        raise InputError(
            f"{table.name} holds {len(names)} species. Choose one by name or number, with "
            "--species, or with load_species(table, name) in Python."
        )
    wanted = wanted.removesuffix(".0")
    if wanted.isdecimal():
        if not (len(wanted) < 10 and 1 <= int(wanted) <= len(names)):
            raise InputError(f"{table.name} has species 1 to {len(names)}, not {name}.")
        return int(wanted) - 1
    rows = [i for i, other in enumerate(names) if other.casefold() == wanted]
    rows = rows or [i for i, other in enumerate(names) if wanted in other.casefold()]
    if len(rows) > 1:
        listed = "; ".join(f"{row + 1} {names[row]}" for row in rows[:12])
        raise InputError(f"{table.name}: {name!r} could be {listed}. Give its name or number.")
    if not rows:
        raise InputError(f"{table.name} has no species {name!r}. {suggest(name, names)}")
    return rows[0]


def _from_row(table: Table, name: str | int | None, changes: Mapping[str, Any]) -> Species:
    row = table.select(np.array([_row_named(table, name)]))
    title = " ".join(row.text("Species")[0].split())
    given: dict[str, float] = {}
    for key in (*NEEDED, *NAMES):
        if key in row and key not in changes:
            try:
                value = row.numbers(key)[0]
            except InputError:
                if key != "ED":  # FB4 never reads this column, so it holds remarks and ranges
                    raise
            else:
                given |= {} if np.isnan(value) else {key: float(value)}
    with at(f"{row.place(0)} ({title})"):
        forms, values = _physiology(given, changes)
    return Species(title, values, forms, table.name, tuple(table.notes))


def _check_layout(document: Mapping[str, Any]) -> None:
    if "species" not in document:
        raise InputError("it has no [species] section. `jaxdemog init fish` gives an example.")
    if str(document.get("format", FORMAT)) != str(FORMAT):
        raise InputError(
            f"it has format {document['format']!r}, and this release reads format {FORMAT}. "
            "Upgrade jaxdemog."
        )
    for key, value in document.items():
        one_of("section", key, ("format", *_SECTIONS))
        if key != "format" and not isinstance(value, dict):
            raise InputError(f"write [{key}] as a section, with its entries below it.")
        if key in _COHORT_SECTIONS and "cohort" not in document:
            raise InputError(f"[{key}] has no effect without a [cohort] section.")


def _beside(folder: Path, source: Any) -> Any:
    """A file named in a species file is found from that file's folder."""
    return folder / Path(source).expanduser() if isinstance(source, str) else source


def _from_document(document: Mapping[str, Any], label: str, changes: dict[str, Any]) -> Species:
    with at(label):
        _check_layout(document)
    section = {key: dict(document.get(key, {})) for key in _SECTIONS}
    folder, set_by_user = Path(label).expanduser().parent, set(changes)
    homes = dict.fromkeys(section["parameters"], "parameters") | {"prey_energy": "inputs"}
    if "cohort" in document:
        homes |= dict.fromkeys(_COHORT_NUMBERS, "cohort")
    for key in set_by_user:
        one_of("parameter", key, (*NEEDED, *NAMES, *homes))
    for key in set_by_user & set(homes):
        value, old = changes.pop(key), section[homes[key]].get(key, {})
        section[homes[key]][key] = {**old, "mean": value} if _has_mean(old) else value

    with at(f"{label}, [species]"):
        name = str(section["species"].pop("name", Path(label).stem))
        note = section["species"].pop("note", None)
        stated = {spelled(key): value for key, value in section["species"].items()}
        if len(stated) < len(section["species"]):
            raise InputError("a parameter is given twice, in different cases.")
        forms, values = _physiology({}, stated | changes)
    with at(f"{label}, [inputs]"):
        inputs = {
            one_of("input", k, INPUTS): _beside(folder, v) for k, v in section["inputs"].items()
        }
    cohort = _cohort(section, label, forms) if "cohort" in document else None
    scenarios = {}
    for key, spec in section["scenarios"].items():
        if isinstance(spec, dict) and "temperature" in spec:
            spec = {**spec, "temperature": _beside(folder, spec["temperature"])}
        scenarios[key] = spec
    ranges = {}
    for key, spec in section["ranges"].items():
        with at(f"{label}, [ranges] {key}"):
            spread, central = parameter(spec)
            if not isinstance(spread, Distribution) or central is not None:
                raise InputError("give a distribution alone, such as { uniform = [-2, 2] }.")
            ranges[spelled(key)] = spread
    return Species(
        name,
        values | (cohort.parameters if cohort else {}),
        forms,
        label,
        (" ".join(str(note).split()),) if note else (),
        inputs,
        section["run"],
        cohort,
        scenarios,
        ranges,
        {key: str(why) for key, why in section["reconstructed"].items() if key not in set_by_user},
    )


def _has_mean(spec: Any) -> bool:
    return isinstance(spec, dict) and isinstance(spec.get("mean"), int | float)


def _cohort(section: Mapping[str, dict[str, Any]], label: str, forms: Forms) -> Cohort:
    with at(f"{label}, [parameters]"):
        named = {key: real_number(key, value) for key, value in section["parameters"].items()}
        for key in named:
            if spelled(key) in (*NEEDED, *NAMES, *_RESERVED, *_COHORT_NUMBERS):
                raise InputError(f"the name {key!r} already has a meaning. Choose another.")
    with at(f"{label}, [variation]"):
        variation = read_variation(section["variation"])
    with at(f"{label}, [cohort]"):
        cohort, used = read_cohort(section["cohort"], variation, forms, named)
    if idle := [key for key in named if key not in used]:
        warn(f"{label}: no formula uses {', '.join(idle)}.")
    return cohort

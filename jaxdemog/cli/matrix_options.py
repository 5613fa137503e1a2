"""What the commands on projection matrices share: naming stages, and picking from a database."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdemog.cli import common
from jaxdemog.core.errors import InputError, suggest, warn
from jaxdemog.io.options import ReadOptions, stated

if TYPE_CHECKING:
    from jaxdemog.io.matrices import Matrix

Stages = Annotated[
    str | None, typer.Option(metavar="A,B,...", help="Names for the stages, in the matrix's order.")
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=VALUE",
        help="Use only these of a file's matrices, as in MatrixID=240296 for COMADRE, or "
        "name=2005 for a sheet or title. Repeatable.",
    ),
]
Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILES...",
        help="Matrices with the same stages: files, scripts, MATLAB strings, models or COMADRE.",
    ),
]
INITIAL_HELP = (
    "Starting numbers: one for each stage (10,20,5), some by name (adult=50,juvenile=10), or one "
    "total to spread over the stable stage distribution."
)


def sources(
    texts: list[str],
    where: list[str] | None,
    read: ReadOptions | None,
    settings: list[str] | None = None,
    scenario: str | None = None,
) -> list[Any]:
    """The models and matrices that the arguments stand for, after --set and --where."""
    from jaxdemog.analysis.loading import is_table, load_model
    from jaxdemog.analysis.matrices import inputs
    from jaxdemog.io.toml import holds_a_model

    changes = common.numbers_by_name(settings, "--set")
    found: list[Any] = []
    for text in texts:
        # A script may also have a line such as stages = ["calf", "cow"].
        is_script = text.lower().endswith((".py", ".m", ".r"))
        is_model = inputs.names_a_model(text, read) or (not is_script and holds_a_model(text))
        if not (is_model or os.path.exists(text)) and os.path.isfile(f"{text}.toml"):
            raise InputError(f"there is no file {text}. Did you mean '{text}.toml'?")
        if is_model and where:
            raise InputError(f"--where picks among a file's matrices, but {text} is a model.")
        if is_model and read and stated(read) and not is_table(text, read):
            warn(f"{text} is a model, so these were not used in reading it: {stated(read)}.")
        if is_model:
            found.append(
                load_model(text, read=read)
                .scenario(scenario or "baseline")
                .with_parameters(**changes)
            )
        elif changes or scenario:
            flag = "--set" if changes else "--scenario"
            raise InputError(f"{flag} changes a model's parameters, but {text} is not a model.")
        else:
            with common.progress_bar("Reading") as update:
                found += inputs.load(text, read, update)
    for column, value in common.assignments(where, "--where").items():
        found = _matching(found, column, value)
    return found


def _matching(matrices: list[Matrix], column: str, value: str) -> list[Matrix]:
    from jaxdemog.core.names import position_of

    records = [{**matrix.metadata, "name": matrix.name} for matrix in matrices]
    columns = list(dict.fromkeys(key for record in records for key in record))
    key = columns[position_of(column, columns, "column")]
    cells = [record.get(key) for record in records]
    texts = ["NA" if cell is None else str(cell) for cell in cells]
    kept = [
        m for m, text in zip(matrices, texts, strict=True) if text.casefold() == value.casefold()
    ]
    if not kept:
        raise InputError(f"no matrix has {key} = {value!r}. {suggest(value, dict.fromkeys(texts))}")
    return kept


def only(found: list[Any]) -> Any:
    """The one matrix or model that a command needs."""
    if len(found) > 1:
        raise InputError(
            f"there are {len(found):,} matrices where one is needed. Pick one, as in "
            + (
                "--where MatrixID=..."
                if getattr(found[0], "metadata", None)
                else "--where name=..."
            )
        )
    return found[0]


def stage_list(text: str | None) -> list[str] | None:
    """The names given with --stages or the like."""
    return None if text is None else common.names(text)


def amounts(text: str | None, option: str) -> Any:
    """One number, a list of them, or a mapping from NAME=NUMBER pairs."""
    if text is None:
        return None
    if "=" in text:
        return common.numbers_by_name(common.names(text), option)
    cells = text.strip("[] ").split(",") if "," in text else text.strip("[] ").split()
    if any(re.fullmatch(r"0\d+", cell.strip()) for cell in cells):
        raise InputError(
            f"{option} {text}: a comma starts the next number, so write a thousand as 1000."
        )
    values = [common.number(cell, option) for cell in cells]
    return values[0] if len(values) == 1 else values

"""The arguments that say which model a command studies, and how its parameters are changed."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxdemog.cli.common import assignments, names, numbers_by_name
from jaxdemog.cli.reading import warn_if_unread
from jaxdemog.core.errors import InputError

if TYPE_CHECKING:
    from jaxdemog.io.options import ReadOptions
    from jaxdemog.models.model import Model

ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A model file or table, a built-in name, or FILE.py:NAME."
    ),
]
Draws = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE[:NAME=COLUMN,...]",
        help="Take parameters jointly from a fit's draws.csv: the columns named like them, or "
        "those listed. Repeatable.",
    ),
]
Outputs = Annotated[
    list[str] | None,
    typer.Option(
        metavar="A,B",
        help='Outputs to compute: names, or formulas such as "growth_rate < 1". Repeatable.',
    ),
]
Scenario = Annotated[
    str | None, typer.Option(metavar="NAME", help="Take one of the model's scenarios.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def chosen_model(
    source: str,
    settings: Sequence[str] | None,
    draws: Sequence[str] | None,
    read: ReadOptions | None,
    scenario: str | None = None,
) -> Model:
    """The model, in its --scenario, with the values of --set and the draws of --draws."""
    from jaxdemog.analysis.loading import is_table, load_model

    if not draws and not is_table(source, read):
        warn_if_unread(read)
    fixed = numbers_by_name(settings, "--set")
    model = load_model(source, read=None if draws else read)
    model = model.scenario(scenario or "baseline").with_parameters(**fixed)
    changed = model.scenarios.get(scenario or "", {})
    taken = dict.fromkeys(() if callable(changed) else changed, "--scenario") | dict.fromkeys(
        fixed, "--set"
    )
    for text in draws or ():
        path, _, listed = (
            (text, "", "") if "=" not in text or Path(text).exists() else text.rpartition(":")
        )
        if not path:
            raise InputError(f"--draws {text}: write FILE, or FILE:NAME=COLUMN,NAME=COLUMN.")
        if (Path(path) / "draws.csv").is_file():  # a fit's --out folder
            path = str(Path(path) / "draws.csv")
        model = model._with_draws(path, assignments(names(listed), "--draws"), read)
        for name in model._groups[-1].names:
            if name in taken:
                raise InputError(
                    f"both {taken[name]} and {path} give {name}. "
                    f"Choose the columns to use, as --draws {path}:NAME=COLUMN."
                )
            taken[name] = path
    return model


def output_list(texts: Sequence[str] | None) -> list[str]:
    """Outputs, split at the commas that are not inside a formula's brackets."""
    found: list[str] = []
    for text in texts or ():
        pieces: list[str] = []
        for piece in text.split(","):
            if pieces and pieces[-1].count("(") > pieces[-1].count(")"):
                pieces[-1] += "," + piece
            else:
                pieces.append(piece)
        found += [piece.strip() for piece in pieces if piece.strip()]
    return found

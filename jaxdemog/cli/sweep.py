"""``jaxdemog sweep``: a model over many combinations of its parameters."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxdemog.cli import common
from jaxdemog.cli.common import Json, Settings
from jaxdemog.cli.model_options import (
    Draws,
    ModelName,
    Outputs,
    Scenario,
    Scheduler,
    chosen_model,
    output_list,
)
from jaxdemog.cli.reading import ReadOptions, with_reading_flags
from jaxdemog.core.errors import InputError, warn, whole_number

if TYPE_CHECKING:
    import numpy as np

    from jaxdemog.engine.designs import Design
    from jaxdemog.report.result import Result

DEFAULT_SAMPLES = 2**20
_MOST_GRID_VALUES = 10_000_000
# Without --out only the summary is shown, so rows are held only while exact quantiles are cheap.
_MOST_VALUES_HELD = 2**24


@with_reading_flags
def command(
    model: ModelName = "manta",
    samples: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="Combinations to draw: 1,048,576, or fewer for a slow model."
        ),
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="sobol (the default), lhs or random.")
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH:COUNT",
            help="Sweep a grid instead, with the other parameters at their central values. "
            "NAME=A,B,C lists the values. Repeatable.",
        ),
    ] = None,
    rows: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Sweep this table's rows instead: a column a parameter."),
    ] = None,
    scenario: Scenario = None,
    settings: Settings = None,
    draws: Draws = None,
    outputs: Outputs = None,
    seed: common.Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Stream the rows into a new folder, with a report."),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the sweep in --out.")] = False,
    no_rows: Annotated[bool, typer.Option("--no-rows", help="Keep only the summary.")] = False,
    scheduler: Scheduler = None,
    precision: Annotated[
        str, typer.Option(metavar="TYPE", help="float32 is faster on most GPUs, and less exact.")
    ] = "float64",
    as_json: Json = False,
    read: ReadOptions | None = None,
) -> None:
    """Growth rate and elasticities over many parameter combinations."""

    def compute() -> Result:
        from jaxdemog.analysis.sweep.run import run, usual_outputs
        from jaxdemog.engine.memory import require_room
        from jaxdemog.engine.prepared import PreparedSweep

        sampling = {"--samples": samples, "--method": method, "--draws": draws}
        given = [
            flag for flag, value in {"--grid": grid, "--rows": rows, **sampling}.items() if value
        ]
        if (grid or rows) and len(given) > 1:
            raise InputError(f"{given[0]} lists the combinations, so it cannot go with {given[1]}.")
        if (grid or rows) and seed:
            warn(f"--seed has no effect, since {given[0]} lists the combinations.")
        design = _design(samples, method, seed, grid, rows, read)
        chosen = chosen_model(model, settings, draws, read if draws or not rows else None, scenario)
        asked = output_list(outputs) or usual_outputs(chosen)
        job = PreparedSweep(chosen, design, asked, precision)
        if not (samples or grid or rows) and (fewer := job.affordable(job.rows)) < job.rows:
            job = PreparedSweep(
                chosen, _design(str(fewer), method, seed, None, None, None), asked, precision
            )
        for name in common.numbers_by_name(settings, "--set").keys() & job.varying:
            raise InputError(f"--set holds {name} fixed, but {given[0]} varies it.")
        keep_rows = not no_rows
        if keep_rows and out is None:
            require_room(job.rows, len(job.columns), precision)
            keep_rows = job.rows * len(job.columns) <= _MOST_VALUES_HELD
        try:
            with common.progress_bar("Sweeping") as progress:
                return run(job, out, resume, keep_rows, scheduler, progress)
        except KeyboardInterrupt:
            if out is not None:
                typer.echo("Stopped. To continue, repeat the command with --resume.", err=True)
            raise

    common.run(compute, as_json, out, owns_out=True)


def _design(
    samples: str | None,
    method: str | None,
    seed: int,
    grid: list[str] | None,
    rows: Path | None,
    read: ReadOptions | None,
) -> Design:
    from jaxdemog.engine import designs

    if grid:
        axes = common.assignments(grid, "--grid")
        return designs.grid(**{name: _axis(f"--grid {name}", text) for name, text in axes.items()})
    if rows:
        return designs.rows(rows, read=read)
    size = DEFAULT_SAMPLES if samples is None else common.count(samples, "--samples")
    return designs.sample(size, seed=seed, method=method or "sobol")


def _axis(option: str, text: str) -> np.ndarray:
    import numpy as np

    if ":" not in text and not re.fullmatch(r"[\d.]+ *(-|to) *[\d.]+", text):
        items = [item.strip() for item in text.split(",")]
        values = [common.number(item, option) for item in items]
        # Decimal commas show as a repeated whole part (0,1,0,2), or a leading zero (1,05).
        if len(set(values)) < len(values) or any(re.fullmatch(r"0\d+", item) for item in items):
            raise InputError(
                f"{option}: {text!r} would list {', '.join(f'{value:g}' for value in values)}. "
                "Give each value once, and write decimals with a point."
            )
        return np.array(values)
    if text.count(":") != 2:
        raise InputError(f"{option}: write LOW:HIGH:COUNT, such as 0.5:1:101, not {text!r}.")
    low, high, count = (common.number(item, option) for item in text.split(":"))
    if low > high:
        raise InputError(f"{option}: the bounds are reversed: {low:g} is above {high:g}.")
    what = f"{option}: the number of values, which comes last,"
    size = whole_number(what, count, 1 if math.isclose(low, high) else 2, _MOST_GRID_VALUES)
    return np.linspace(low, high, size)

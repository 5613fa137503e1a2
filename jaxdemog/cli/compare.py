"""``jaxdemog compare``: scenarios side by side."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxdemog.cli import common
from jaxdemog.cli.model_options import Draws, ModelName, Outputs, chosen_model, output_list
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    model: ModelName,
    scenarios: Annotated[
        Path | None,
        Option(metavar="TABLE", help="A row for each scenario, in place of the model's own."),
    ] = None,
    outputs: Outputs = None,
    minimize: Annotated[
        bool, Option("--minimize", help="Less of the first output is better.")
    ] = False,
    samples: Annotated[
        str | None, Option(metavar="N", help="Draws: 16,384, or fewer for a slow model.")
    ] = None,
    group: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B", help="Parameters that one study would measure. Repeatable."),
    ] = None,
    settings: common.Settings = None,
    draws: Draws = None,
    seed: common.Seed = 0,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Which option is best, and what is worth finding out first."""

    def compute() -> Result:
        from jaxdemog.analysis.decisions.compare import compare

        groups = {k: common.names(v) for k, v in common.assignments(group, "--group").items()}
        with common.progress_bar("Comparing") as progress:
            return compare(
                chosen_model(model, settings, draws, read if draws or not scenarios else None),
                scenarios,
                output_list(outputs) or None,
                samples=None if samples is None else common.count(samples, "--samples"),
                minimize=minimize,
                groups=groups,
                seed=seed,
                read=read,
                progress=progress,
            )

    common.run(compute, as_json, out)

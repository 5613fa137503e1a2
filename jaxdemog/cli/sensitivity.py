"""``jaxdemog sensitivity``: which parameter's uncertainty matters most."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdemog.cli import common
from jaxdemog.cli.common import Json, Out, Settings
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
from jaxdemog.core.errors import InputError, one_of

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    model: ModelName,
    samples: Annotated[
        str | None,
        typer.Option(metavar="N", help="Best a power of two: 65,536, or fewer for a slow model."),
    ] = None,
    outputs: Outputs = None,
    method: Annotated[
        str,
        typer.Option(metavar="NAME", help="sobol, shapley, or to screen: derivatives or morris."),
    ] = "sobol",
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B", help="Judge these parameters together. Repeatable."),
    ] = None,
    second_order: Annotated[
        bool, typer.Option("--second-order", help="Also give the interaction of each pair.")
    ] = False,
    failed: Annotated[
        str | None,
        typer.Option(
            metavar="drop|NUMBERS",
            help="Leave out rows with no output, or give each output a stand-in.",
        ),
    ] = None,
    scenario: Scenario = None,
    settings: Settings = None,
    draws: Draws = None,
    seed: common.Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
    out: Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Which parameter is worth measuring next: Sobol indices, or screening."""

    def compute() -> Result:
        from jaxdemog.analysis.sensitivity.screening import METHODS, screen
        from jaxdemog.analysis.sensitivity.shapley import shapley
        from jaxdemog.analysis.sensitivity.sobol import sobol
        from jaxdemog.engine.designs import sample
        from jaxdemog.engine.prepared import PreparedSweep

        if one_of("method", method, ["sobol", "shapley", *METHODS]) != "sobol" and second_order:
            raise InputError("--second-order is for --method sobol.")
        groups = {k: common.names(v) for k, v in common.assignments(group, "--group").items()}
        studied = chosen_model(model, settings, draws, read, scenario)
        asked = output_list(outputs) or ["growth_rate"]
        if samples is None:
            n = max(PreparedSweep(studied, sample(1), asked).affordable(2**20) // 16, 1024)
        else:
            n = common.count(samples, "--samples")
        policy: Any = failed
        if failed and failed != "drop":
            policy = [common.number(text, "--failed") for text in failed.split(",")]
        with common.progress_bar("Sampling") as progress:
            options: dict[str, Any] = {
                "groups": groups or None,
                "failed": policy,
                "seed": seed,
                "scheduler": scheduler,
                "progress": progress,
            }
            if method == "sobol":
                return sobol(studied, n, asked, second_order=second_order, **options)
            if method == "shapley":
                if options.pop("groups"):
                    raise InputError("Shapley effects take no --group: add up its members' shares.")
                return shapley(studied, n, asked, **options)
            return screen(studied, n, asked, method=method, **options)

    common.run(compute, as_json, out)

"""``jaxdemog simulate``: a population's futures, and its risk of falling too low."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxdemog.cli import common
from jaxdemog.cli.matrix_options import INITIAL_HELP, amounts
from jaxdemog.cli.model_options import Draws, ModelName, Scenario, chosen_model
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    model: ModelName,
    trajectories: Annotated[
        str, Option("--trajectories", "--samples", metavar="N", help="Futures to follow.")
    ] = "10000",
    initial: Annotated[
        str | None, Option(metavar="NUMBERS", help=f"{INITIAL_HELP} Or equilibrium.")
    ] = None,
    horizon: Annotated[
        int | None, Option(metavar="STEPS", help="How far ahead: 50 by default.")
    ] = None,
    threshold: Annotated[
        float | None, Option(metavar="N", help="The risk is that of ever being below this.")
    ] = None,
    goal: Annotated[
        float | None, Option(metavar="N", help="The count that means recovery.")
    ] = None,
    counted: Annotated[
        str | None, Option(metavar="NAME", help="The total or stage that is counted.")
    ] = None,
    ceiling: Annotated[
        str | None, Option(metavar="NUMBERS", help="Room for so many, in all or by stage.")
    ] = None,
    individuals: Annotated[
        bool | None, Option(help="Follow whole animals, each with its own chance fate.")
    ] = None,
    scenario: Scenario = None,
    settings: common.Settings = None,
    draws: Draws = None,
    seed: Annotated[int | None, Option(help="The same seed gives the same result.")] = None,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """The risk of extinction, through good and bad years.

    Each flag replaces that key of the model's population section.
    Example: jaxdemog simulate small_population
    """

    def compute() -> Result:
        from jaxdemog.analysis.risk.simulate import simulate

        with common.progress_bar("Simulating") as progress:
            return simulate(
                chosen_model(model, settings, draws, read, scenario),
                common.count(trajectories, "--trajectories"),
                initial=initial if initial == "equilibrium" else amounts(initial, "--initial"),
                horizon=horizon,
                threshold=threshold,
                goal=goal,
                counted=counted,
                ceiling=amounts(ceiling, "--ceiling"),
                individuals=individuals,
                seed=seed,
                progress=progress,
            )

    common.run(compute, as_json, out)

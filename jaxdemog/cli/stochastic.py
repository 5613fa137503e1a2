"""``jaxdemog stochastic``: growth and extinction risk over good and bad years."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from jaxdemog.cli import common, matrix_options
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    files: matrix_options.Files,
    probabilities: Annotated[
        str | None,
        typer.Option(metavar="P,P,...", help="How often each matrix comes. By default, equally."),
    ] = None,
    autocorrelation: Annotated[
        float | None,
        typer.Option(metavar="R", help="Above 0, years of a kind come in runs; below, in turns."),
    ] = None,
    transitions: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A Markov chain of years: each column has the chances of what follows that kind.",
        ),
    ] = None,
    steps: Annotated[int, typer.Option(help="The length of each of 100 simulated runs.")] = 2_000,
    initial: Annotated[
        str | None, typer.Option(metavar="NUMBERS", help=matrix_options.INITIAL_HELP)
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="N", help="The size below which the population counts as extinct."),
    ] = None,
    counted: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="Stages that count towards it. By default, all."),
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(help="Time steps over which to find the risk. By default, 50.")
    ] = None,
    trajectories: Annotated[
        int | None,
        typer.Option(
            "--trajectories", "--samples", help="Simulations behind the risk. By default, 10,000."
        ),
    ] = None,
    seed: common.Seed = 0,
    stages: matrix_options.Stages = None,
    where: matrix_options.Where = None,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Growth rate and extinction risk when each year brings one of several matrices.

    Gives the stochastic growth rate, Tuljapurkar's approximation and stochastic elasticities.
    With --initial and --threshold, also the risk of quasi-extinction over time.
    """

    def compute() -> Result:
        from jaxdemog.analysis.matrices.stochastic import stochastic_growth

        return stochastic_growth(
            matrix_options.sources(files, where, read),
            probabilities=matrix_options.amounts(probabilities, "--probabilities"),
            transitions=transitions,
            autocorrelation=autocorrelation,
            steps=steps,
            initial=matrix_options.amounts(initial, "--initial"),
            threshold=threshold,
            counted=matrix_options.stage_list(counted),
            horizon=horizon,
            trajectories=trajectories,
            seed=seed,
            stages=matrix_options.stage_list(stages),
            read=read,
        )

    common.run(compute, as_json, out)

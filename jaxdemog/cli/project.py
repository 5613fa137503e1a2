"""``jaxdemog project``: numbers over time, from the numbers now."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from jaxdemog.cli import common, matrix_options
from jaxdemog.cli.model_options import Scenario
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    file: Annotated[str, typer.Argument(metavar="FILE_OR_MODEL", help="A matrix or a model.")],
    initial: Annotated[str, typer.Option(metavar="NUMBERS", help=matrix_options.INITIAL_HELP)],
    steps: Annotated[int, typer.Option("--horizon", "--steps", help="Time steps to project.")] = 20,
    stages: matrix_options.Stages = None,
    scenario: Scenario = None,
    settings: common.Settings = None,
    where: matrix_options.Where = None,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Project a population forward, and measure its short-term booms and busts.

    Gives numbers by stage over time, with reactivity, inertia, and maximum amplification and
    attenuation, both for this start and for the most extreme ones.
    """

    def compute() -> Result:
        from jaxdemog.analysis.matrices.projection import project

        numbers = matrix_options.amounts(initial, "--initial")
        matrix = matrix_options.only(
            matrix_options.sources([file], where, read, settings, scenario)
        )
        return project(matrix, numbers, steps, stages=matrix_options.stage_list(stages))

    common.run(compute, as_json, out)

"""``jaxdemog analyze``: what a matrix, a model or a whole database has to say."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from jaxdemog.cli import common, matrix_options
from jaxdemog.cli.model_options import Outputs, Scenario, output_list
from jaxdemog.cli.reading import ReadOptions, with_reading_flags
from jaxdemog.core.errors import InputError

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FILE_OR_MODEL...",
            help='A matrix (CSV, text, xlsx, or "[0 2; 0.5 0.25]"), a model, or a COMADRE file.',
        ),
    ] = None,
    survival: Annotated[
        str | None, typer.Option(metavar="FILE", help="The survival part of the matrix, U.")
    ] = None,
    reproduction: Annotated[
        str | None, typer.Option(metavar="FILE", help="The sexual reproduction part, F.")
    ] = None,
    clonal: Annotated[
        str | None, typer.Option(metavar="FILE", help="The clonal reproduction part, C.")
    ] = None,
    stages: matrix_options.Stages = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="STAGE", help="The stage where life begins, if not the first."),
    ] = None,
    scale: Annotated[
        str | None,
        typer.Option(
            metavar="HOW",
            help="Reproductive value is 1 for the average individual (stable-stage, the default) "
            "or for the first stage (first-stage).",
        ),
    ] = None,
    second_derivatives: Annotated[
        bool, typer.Option("--second-derivatives", help="Add second derivatives of growth rate.")
    ] = False,
    outputs: Outputs = None,
    scenario: Scenario = None,
    settings: common.Settings = None,
    where: matrix_options.Where = None,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Growth rate, stable stages, elasticities and lifespan of a matrix or model.

    Each column of a matrix is the stage that individuals come from, and each row where they go.
    R0, generation time and lifespan need --survival and --reproduction, or the whole matrix and
    one of them. Several files, or a database, give one row for each matrix.
    """

    def compute() -> Result:
        from jaxdemog.analysis.matrices.batch import Survey, analyze_many
        from jaxdemog.analysis.matrices.single import analyze

        found = matrix_options.sources(files or [], where, read, settings, scenario)
        if not found and (survival is None or settings):
            raise InputError("give a matrix or a model, or --survival and --reproduction.")
        if len(found) > 1:
            if any(
                (survival, reproduction, clonal, stages, start, scale, second_derivatives, outputs)
            ):
                matrix_options.only(found)
            with common.progress_bar("Analysing") as update:
                return Survey(analyze_many(found, progress=update))
        return analyze(
            found[0] if found else None,
            U=survival,
            F=reproduction,
            C=clonal,
            stages=matrix_options.stage_list(stages),
            start=start,
            scale=(scale or "stable_stage").replace("-", "_"),
            second_derivatives=second_derivatives,
            read=read,
            outputs=output_list(outputs) or None,
        )

    common.run(compute, as_json, out)

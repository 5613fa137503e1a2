"""``jaxdemog ltre``: why growth rates differ among matrices."""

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
    design: Annotated[
        str,
        typer.Option(
            metavar="fixed|random",
            help="Compare each matrix with the first, or explain the variance among them all.",
        ),
    ] = "fixed",
    method: Annotated[
        str,
        typer.Option(
            metavar="classical|exact",
            help="Use sensitivities, or recompute growth rate and so find interactions too.",
        ),
    ] = "classical",
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="reference|mean",
            help="For an exact fixed design: the first matrix is a control (the default), or the "
            "two are of a kind.",
        ),
    ] = None,
    max_order: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="The most transitions in one exact term. By default 2, or all if up to 10 differ.",
        ),
    ] = None,
    stages: matrix_options.Stages = None,
    where: matrix_options.Where = None,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Find which transitions made growth rate differ among treatments, sites or years.

    This is a life table response experiment (LTRE).
    """

    def compute() -> Result:
        from jaxdemog.analysis.matrices.ltre import ltre

        return ltre(
            matrix_options.sources(files, where, read),
            design=design,
            method=method,
            baseline=baseline,
            max_order=max_order,
            stages=matrix_options.stage_list(stages),
        )

    common.run(compute, as_json, out)

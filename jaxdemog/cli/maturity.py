"""``jaxdemog maturity``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxdemog.cli import common
from jaxdemog.cli.reading import ReadOptions, with_reading_flags
from jaxdemog.core.errors import InputError

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    file: Annotated[Path, Argument(help="A table with a row for each animal, or each class.")],
    age: Annotated[str | None, Option(metavar="COLUMN", help="Fit by this column of ages.")] = None,
    size: Annotated[str | None, Option(metavar="COLUMN", help="Or by this one of sizes.")] = None,
    mature: Annotated[
        str, Option(metavar="COLUMN", help="0/1, no/yes, immature/mature, stages or counts.")
    ] = "mature",
    stages: Annotated[
        str | None, Option(metavar="A,B", help="The stages that count as mature, such as 3,4,5.")
    ] = None,
    total: Annotated[
        str | None, Option(metavar="COLUMN", help="The number examined, if a row is a class.")
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit each group apart, such as the sexes.")
    ] = None,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Estimate the age or size at which half are mature.

    Example: jaxdemog maturity sharks.csv --size length --mature maturity
    """

    def compute() -> "Result":
        from jaxdemog.fitting.maturity.fit import fit_maturity

        column = age or size
        if not column or (age and size):
            raise InputError("give either --age COLUMN or --size COLUMN.")
        listed = common.names(stages) or None
        return fit_maturity(file, column, mature, total=total, stages=listed, by=by, read=read)

    common.run(compute, as_json, out)

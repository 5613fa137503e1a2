"""``jaxdemog catch-curve``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxdemog.cli import common
from jaxdemog.cli.ranges import limits
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    file: Annotated[Path, Argument(help="A table with a row for each animal, or each age.")],
    age: Annotated[str, Option(metavar="COLUMN", help="The column of ages.")] = "age",
    count: Annotated[
        str | None, Option(metavar="COLUMN", help="The catch at each age, if a row is an age.")
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit each group apart, such as lakes or years.")
    ] = None,
    method: Annotated[
        str, Option(metavar="NAME", help="regression, weighted or chapman-robson.")
    ] = "regression",
    ages: Annotated[
        str | None,
        Option(metavar="FIRST:LAST", help="Such as 5:12, 5: or :9. By default, from the peak on."),
    ] = None,
    subsamples: Annotated[
        int, Option(metavar="N", help="Also refit N random subsamples of the animals.")
    ] = 0,
    keep: Annotated[
        float, Option(metavar="SHARE", help="The share of animals in each subsample.")
    ] = 0.8,
    seed: common.Seed = 0,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Estimate total mortality Z from the ages in a catch.

    Example: jaxdemog catch-curve catch.csv --age age --count n --method chapman-robson
    """

    def compute() -> "Result":
        from jaxdemog.fitting.catch_curve.fit import catch_curve

        used = limits(ages or ":", "--ages")
        return catch_curve(
            file,
            age,
            count,
            by=by,
            method=method,
            ages=used,
            subsamples=subsamples,
            keep=keep,
            seed=seed,
            read=read,
        )

    common.run(compute, as_json, out)

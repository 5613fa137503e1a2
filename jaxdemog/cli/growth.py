"""``jaxdemog growth``."""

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
    file: Annotated[Path, Argument(help="A table with one row for each animal.")],
    age: Annotated[str, Option(metavar="COLUMN", help="The column of ages.")] = "age",
    size: Annotated[
        str, Option(metavar="COLUMN", help="The column of lengths or widths.")
    ] = "size",
    curve: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="von-bertalanffy, gompertz or logistic. By default, all three."
        ),
    ] = None,
    error: Annotated[
        str, Option(metavar="KIND", help="additive, or lognormal if scatter grows with size.")
    ] = "additive",
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit and compare groups, such as the sexes.")
    ] = None,
    l0: Annotated[float | None, Option(metavar="SIZE", help="Fix the size at birth.")] = None,
    bootstrap: Annotated[
        int, Option(metavar="N", help="Take the intervals from N refits to resampled animals.")
    ] = 0,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=PRIOR", help='Such as "l_inf=normal(3100, 100)". Repeatable.'),
    ] = None,
    priors: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file with a [priors] section.")
    ] = None,
    bayes: Annotated[
        bool, Option("--bayes", help="A Bayesian fit with wide priors. Any prior implies it.")
    ] = False,
    samples: Annotated[
        int, Option(metavar="N", help="Draws from each of the 4 chains of a Bayesian fit.")
    ] = 2000,
    seed: common.Seed = 0,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Fit growth curves to size at age, and rank them.

    Example: jaxdemog growth rays.csv --age age --size width --by sex
    """

    def compute() -> "Result":
        from jaxdemog.fitting.growth.fit import fit_growth
        from jaxdemog.inference.priors import read_priors

        typed, filed = common.assignments(prior, "--prior"), read_priors(priors or {})
        if twice := sorted(typed.keys() & filed.keys()):
            raise InputError(f"{twice[0]} has a prior both in {priors} and in --prior. Keep one.")
        return fit_growth(
            file,
            age,
            size,
            curve=common.names(curve) or None,
            error=error,
            by=by,
            l0=l0,
            bootstrap=bootstrap,
            priors=filed | typed if bayes or typed or priors else None,
            samples=samples,
            seed=seed,
            read=read,
        )

    common.run(compute, as_json, out)

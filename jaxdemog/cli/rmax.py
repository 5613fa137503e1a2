"""``jaxdemog rmax``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxdemog.cli import common
from jaxdemog.cli.ranges import number_or_range
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


def _trait(text: str) -> Any:
    return Option(metavar="X|LOW:HIGH", help=text)


@with_reading_flags
def command(
    file: Annotated[
        Path | None, Argument(help="A table of species, with columns named like the options.")
    ] = None,
    age_at_maturity: Annotated[str | None, _trait("Of females, in years.")] = None,
    max_age: Annotated[str | None, _trait("In years. It gives the natural mortality.")] = None,
    daughters: Annotated[str | None, _trait("Born to each adult female in a year.")] = None,
    litter_size: Annotated[
        str | None, _trait("Young of both sexes, in place of --daughters.")
    ] = None,
    breeding_interval: Annotated[str | None, _trait("Years from one litter to the next.")] = None,
    mortality: Annotated[str | None, _trait("Natural mortality M, in place of --max-age.")] = None,
    survival_to_maturity: Annotated[str | None, _trait("By default, what M gives.")] = None,
    z: Annotated[
        str | None, _trait("Total mortality, to judge the fishing. Or a catch curve's draws.csv.")
    ] = None,
    name: Annotated[str, Option(help="What to call the species.")] = "this species",
    column: Annotated[
        list[str] | None,
        Option(metavar="TRAIT=COLUMN", help="The table's own name for a column. Repeatable."),
    ] = None,
    among: Annotated[
        Path | None, Option(metavar="FILE", help="Rank among published values: species, rmax.")
    ] = None,
    samples: Annotated[int, Option(metavar="N", help="Monte Carlo draws.")] = 100_000,
    seed: common.Seed = 0,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """How fast can a species increase, and is it fished faster?

    Example: jaxdemog rmax --age-at-maturity 5:6 --max-age 15:20 --daughters 0.25:0.5
    """

    def compute() -> "Result":
        from jaxdemog.fitting.rmax.estimate import rmax

        typed = {
            "age_at_maturity": age_at_maturity,
            "max_age": max_age,
            "daughters": daughters,
            "litter_size": litter_size,
            "breeding_interval": breeding_interval,
            "mortality": mortality,
            "survival_to_maturity": survival_to_maturity,
        }
        traits: dict[str, Any] = {
            trait: number_or_range(text, "--" + trait.replace("_", "-"))
            for trait, text in typed.items()
            if text is not None
        }
        if z is not None:
            traits["z"] = z if z.strip("0123456789.,:+-eE ") else number_or_range(z, "--z")
        pairs = common.assignments(column, "--column").items()
        columns = {trait.replace("-", "_"): heading for trait, heading in pairs}
        return rmax(
            file,
            **traits,
            name=name,
            columns=columns,
            among=among,
            samples=samples,
            seed=seed,
            read=read,
        )

    common.run(compute, as_json, out)

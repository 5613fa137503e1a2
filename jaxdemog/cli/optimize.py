"""``jaxdemog optimize``: the best plan under limits on risk."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxdemog.cli import common
from jaxdemog.cli.calibrate import FreeParameters, Samples, free_and_model
from jaxdemog.cli.model_options import Draws, ModelName, Scenario
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    model: ModelName,
    maximize: Annotated[
        str | None, Option(metavar="FORMULA", help='Such as "mean(equilibrium.catch)".')
    ] = None,
    minimize: Annotated[
        str | None, Option(metavar="FORMULA", help="Such as a cost, or a risk.")
    ] = None,
    free: FreeParameters = None,
    subject_to: Annotated[
        list[str] | None,
        Option(metavar="LIMIT", help='Such as "chance(growth_rate < 1) <= 0.1". Repeatable.'),
    ] = None,
    samples: Samples = None,
    scenario: Scenario = None,
    settings: common.Settings = None,
    draws: Draws = None,
    seed: common.Seed = 0,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """The best plan that keeps the risk within a limit.

    A formula may use mean(x), sd(x), quantile(x, q) and chance(condition) of any outputs.
    """

    def compute() -> Result:
        from jaxdemog.analysis.decisions.optimize import optimize

        ranges, chosen = free_and_model(free, model, settings, draws, read, scenario)
        return optimize(
            chosen,
            ranges,
            maximize=maximize,
            minimize=minimize,
            subject_to=subject_to or (),
            samples=None if samples is None else common.count(samples, "--samples"),
            seed=seed,
        )

    common.run(compute, as_json, out)

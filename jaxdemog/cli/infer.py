"""``jaxdemog infer``: a life cycle fitted to all its data at once."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxdemog.cli import common
from jaxdemog.cli.model_options import Draws, ModelName, chosen_model
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    model: ModelName,
    method: Annotated[
        str,
        Option(help="nuts samples the posterior. mode stops at its peak, with normal intervals."),
    ] = "nuts",
    samples: Annotated[str, Option(metavar="N", help="Draws from each of four chains.")] = "2000",
    acceptance: Annotated[
        float, Option(metavar="SHARE", help="Raise it towards 1 if the sampler's steps diverge.")
    ] = 0.95,
    settings: common.Settings = None,
    draws: Draws = None,
    seed: common.Seed = 0,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Fit the life cycle to counts, resightings and broods at once.

    The model's observations section names the data, and its distributions are the priors.
    Example: jaxdemog infer songbird
    """

    def compute() -> Result:
        from jaxdemog.fitting.integrated.fit import infer

        with common.progress_bar("Fitting") as progress:
            return infer(
                chosen_model(model, settings, draws, read if draws else None),
                method=method,
                samples=common.count(samples, "--samples"),
                acceptance=acceptance,
                seed=seed,
                read=read,
                progress=progress,
            )

    common.run(compute, as_json, out)

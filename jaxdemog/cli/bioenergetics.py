"""``jaxdemog bioenergetics``: from water temperature to population growth."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdemog.cli import common
from jaxdemog.cli.budget import DateOrder, MaxGap, Temperature, TemperatureColumn, number_or_file
from jaxdemog.cli.model_options import Outputs, output_list
from jaxdemog.cli.reading import ReadOptions, with_reading_flags
from jaxdemog.core.errors import InputError

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


@with_reading_flags
def command(
    model: Annotated[
        str, typer.Argument(help="A species file with a cohort section, or a built-in name.")
    ] = "cownose",
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:CHANGES]",
            help="A scenario of the file, or a new one such as hot:warming=3,movement=restricted,"
            "feeding=0.95. Repeatable. By default, all of the file's.",
        ),
    ] = None,
    gradients: Annotated[
        bool,
        typer.Option(
            "--gradients", help="Show how growth rate responds to warming and to each parameter."
        ),
    ] = False,
    warming_limit: Annotated[
        bool, typer.Option("--warming-limit", help="Find the warming at which growth stops.")
    ] = False,
    replicates: Annotated[
        int,
        typer.Option(
            metavar="N", help="Also follow N cohorts one female at a time, for intervals."
        ),
    ] = 0,
    females: Annotated[
        int | None, typer.Option(metavar="N", help="Females in each of those cohorts.")
    ] = None,
    seed: common.Seed = 0,
    outputs: Outputs = None,
    settings: common.Settings = None,
    temperature: Temperature = None,
    temperature_column: TemperatureColumn = None,
    date_order: DateOrder = None,
    max_gap: MaxGap = 7,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Find how warmer or cooler water changes a population's growth.

    An energy budget grows a cohort of females day by day. Their weight sets survival and breeding,
    and those give the population's growth rate. `jaxdemog init cownose` gives a file to start
    from. For single fish, and FB4's files, see `jaxdemog budget`.
    """

    def compute() -> Result:
        from jaxdemog.bioenergetics.scenarios import run_scenarios
        from jaxdemog.bioenergetics.species import is_species_file, load_species

        changes = common.numbers_by_name(settings, "--set")
        for name in changes.keys() & {"warming", "feeding"}:
            raise InputError(f"{name} makes a scenario: --scenario mine:{name}={changes[name]:g}")
        if not is_species_file(model):
            raise InputError(f"{model} is not a .toml file. For FB4's tables, use jaxdemog budget.")
        with common.progress_bar("Cohorts") as progress:
            return run_scenarios(
                load_species(model, parameters=changes),
                _scenarios(scenario) if scenario else None,
                gradients=gradients,
                warming_limit=warming_limit,
                replicates=replicates,
                females=females,
                seed=seed,
                temperature=number_or_file(temperature, "--temperature"),
                temperature_column=temperature_column,
                date_order=date_order,
                max_gap=max_gap,
                read=read,
                progress=progress,
                outputs=output_list(outputs) or None,
            )

    common.run(compute, as_json, out)


def _scenarios(texts: list[str]) -> dict[str, dict[str, Any] | None]:
    found: dict[str, dict[str, Any] | None] = {}
    for text in texts:
        name, _, changes = (part.strip() for part in text.partition(":"))
        if "=" in name:
            name = changes = text  # the changes serve as its name
        if name in found:
            raise InputError(f"--scenario gives {name!r} twice.")
        pairs = common.assignments(common.names(changes), "--scenario")
        found[name] = {key: _value(key, value) for key, value in pairs.items()} or None
    return found


def _value(key: str, text: str) -> str | float | None:
    if key == "temperature":
        return number_or_file(text, "--scenario temperature")
    return text if key == "movement" else common.number(text, f"--scenario {key}")

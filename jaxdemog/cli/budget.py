"""``jaxdemog budget``: the energy budget of one fish or many."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdemog.cli import common
from jaxdemog.cli.reading import ReadOptions, with_reading_flags

if TYPE_CHECKING:
    from jaxdemog.report.result import Result


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


Temperature = Annotated[
    str | None,
    _option("FILE", "Water temperature in degrees Celsius: a number, or a file by day or date."),
]
TemperatureColumn = Annotated[str | None, _option("COL", "Its column, if the file has several.")]
DateOrder = Annotated[str | None, _option("ORDER", "dmy or mdy, if dates could be either.")]
MaxGap = Annotated[int, _option("DAYS", "The longest gap in a temperature record to bridge.")]


@with_reading_flags
def command(
    file: Annotated[
        str,
        typer.Argument(
            metavar="SPECIES",
            help="A species file, a built-in name, or FB4's table (Parameters_official.csv).",
        ),
    ],
    species: Annotated[str | None, _option("NAME", "The name or number in FB4's table.")] = None,
    initial_weight: Annotated[float | None, _option("G", "Weight at the start.")] = None,
    final_weight: Annotated[float | None, _option("G", "Fit p to this final weight.")] = None,
    consumption: Annotated[float | None, _option("G", "Fit p to this total eaten.")] = None,
    p: Annotated[
        float | None, _option("P", "Feed at this proportion of maximum consumption.", "--p")
    ] = None,
    ration: Annotated[float | None, _option("G", "Feed this many grams a day.")] = None,
    ration_percent: Annotated[
        float | None, _option("PERCENT", "Feed this percentage of body weight a day.")
    ] = None,
    first_day: Annotated[str | None, _option("DAY", "A day number or a date.")] = None,
    last_day: Annotated[str | None, _option("DAY", "By default, the last temperature's.")] = None,
    number: Annotated[float | None, _option("N", "Fish alive at the start.")] = None,
    warming: Annotated[float | None, _option("DEGREES", "Add this to every temperature.")] = None,
    fish: Annotated[
        Path | None,
        _option(
            "FILE",
            "A row for each fish, with columns named like the options above; or FB4's design file.",
            "--fish",
            "--design",
        ),
    ] = None,
    inputs: Annotated[
        Path | None, _option("DIR", "A folder of FB4's Temperature.csv, Diet_prop.csv and so on.")
    ] = None,
    temperature: Temperature = None,
    diet: Annotated[str | None, _option("FILE", "The share of each prey, by weight.")] = None,
    prey_energy: Annotated[str | None, _option("FILE", "J/g of each prey, or a number.")] = None,
    indigestible: Annotated[
        str | None, _option("FILE", "The indigestible share of each prey, or a number.")
    ] = None,
    predator_energy: Annotated[str | None, _option("FILE", "J/g of the fish, or a number.")] = None,
    spawning: Annotated[str | None, _option("FILE", "The share of weight spawned a day.")] = None,
    mortality: Annotated[str | None, _option("FILE", "The share that dies, by cause.")] = None,
    day_one: Annotated[str | None, _option("DATE", "The date that day numbers count from.")] = None,
    temperature_column: TemperatureColumn = None,
    date_order: DateOrder = None,
    max_gap: MaxGap = 7,
    settings: common.Settings = None,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Find how much a fish ate to grow as it did, or how it grows on a given ration.

    This is the Wisconsin model of Fish Bioenergetics 4.0 (FB4), whose files are read as they are.
    `jaxdemog init fish` gives a species file to start from.
    """
    sources = {
        "temperature": temperature,
        "diet": diet,
        "prey_energy": prey_energy,
        "indigestible": indigestible,
        "predator_energy": predator_energy,
        "spawning": spawning,
        "mortality": mortality,
    }

    def compute() -> Result:
        from jaxdemog.bioenergetics.budget import energy_budget
        from jaxdemog.bioenergetics.species import load_species

        changes = common.numbers_by_name(settings, "--set")
        chosen = species is not None or changes
        given: dict[str, Any] = {
            name: number_or_file(text, "--" + name.replace("_", "-"))
            for name, text in sources.items()
        }
        return energy_budget(
            load_species(file, species, parameters=changes, read=read) if chosen else file,
            initial_weight=initial_weight,
            final_weight=final_weight,
            consumption=consumption,
            p=p,
            ration=ration,
            ration_percent=ration_percent,
            first_day=first_day,
            last_day=last_day,
            number=number,
            warming=warming,
            fish=fish,
            inputs=inputs,
            day_one=day_one,
            temperature_column=temperature_column,
            date_order=date_order,
            max_gap=max_gap,
            read=read,
            **given,
        )

    common.run(compute, as_json, out)


def number_or_file(text: str | None, option: str) -> str | float | None:
    """What was typed for an input that may be a constant."""
    if text is not None and re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", text):
        return common.number(text, option)
    return text

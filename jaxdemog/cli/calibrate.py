"""``jaxdemog calibrate``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxdemog.cli import common
from jaxdemog.cli.matrix_options import amounts
from jaxdemog.cli.model_options import Draws, Scenario, chosen_model
from jaxdemog.cli.ranges import limits
from jaxdemog.cli.reading import ReadOptions, with_reading_flags
from jaxdemog.core.errors import InputError

if TYPE_CHECKING:
    from jaxdemog.models.model import Model
    from jaxdemog.report.result import Result

_PLUS_OR_MINUS = re.compile("\\+/?-|\N{PLUS-MINUS SIGN}")
FreeParameters = Annotated[
    list[str] | None,
    Option(metavar="NAME[=LOW:HIGH]", help="A parameter that may change. Repeatable."),
]
Samples = Annotated[
    str | None, Option(metavar="N", help="Draws for a statistic: 4,096, or 128 for a slow model.")
]


@with_reading_flags
def command(
    model: Annotated[str, Argument(help="A model file, or the name of a built-in model.")],
    target: Annotated[
        list[str] | None,
        Option(
            metavar="OUTPUT=VALUE",
            help="Such as growth_rate=1, share_declining=0.1 or stable_stage=20,50,30. Any "
            "output or formula will do. Write an observation with its standard error: "
            "growth_rate=0.97+-0.01. Repeatable.",
        ),
    ] = None,
    free: FreeParameters = None,
    cost: Annotated[
        list[str] | None,
        Option(metavar="NAME=COST", help="How costly it is to change; 1 by default. Repeatable."),
    ] = None,
    change: Annotated[
        str, Option(metavar="KIND", help="Find the smallest relative, or absolute, change.")
    ] = "relative",
    counts: Annotated[
        Path | None, Option(metavar="FILE", help="Fit a time series: a row for each time.")
    ] = None,
    time: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of times; year or time by default.")
    ] = None,
    count: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN[=STAGE+STAGE]",
            help="A column of counts. By default those named like stages, or count. Repeatable.",
        ),
    ] = None,
    error: Annotated[
        str, Option(metavar="KIND", help="Of the counts: lognormal or poisson.")
    ] = "lognormal",
    initial: Annotated[
        str | None,
        Option(metavar="NUMBERS", help="Each stage's number at the first count, if it is known."),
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
    """Find the values that reach a target, or that fit counts.

    Example: jaxdemog calibrate manta --target growth_rate=1 --free sigma_a
    """

    def compute() -> "Result":
        from jaxdemog.analysis.calibration.calibrate import calibrate

        ranges, chosen = free_and_model(
            free, model, settings, draws, read if draws or not counts else None, scenario
        )
        return calibrate(
            chosen,
            _targets(target or []),
            ranges,
            costs=common.numbers_by_name(common.names(cost), "--cost"),
            change=change,
            counts=counts,
            time=time,
            count=_optional_values(count or [], "--count") or None,
            error=error,
            initial=amounts(initial, "--initial"),
            read=read,
            samples=None if samples is None else common.count(samples, "--samples"),
            seed=seed,
        )

    common.run(compute, as_json, out)


def free_and_model(
    free: list[str] | None,
    source: str,
    settings: list[str] | None,
    draws: list[str] | None,
    read: ReadOptions | None,
    scenario: str | None,
) -> tuple[dict[str, Any], "Model"]:
    """The ranges of --free, and the model in which the search starts."""
    ranges: dict[str, Any] = {
        name: None if text is None else limits(text, f"--free {name}")
        for name, text in _optional_values(common.names(free), "--free").items()
    }
    held = common.numbers_by_name(settings, "--set")
    others = [f"{name}={value!r}" for name, value in held.items() if name not in ranges]
    model = chosen_model(source, others, draws, read, scenario)
    for name in ranges.keys() & held.keys():
        # The value set is where the search starts; the model's range for it still holds.
        usual = getattr(model.parameters.get(name), "bounds", (None, None))
        given = ranges[name] or (None, None)
        ranges[name] = tuple(b if a is None else a for a, b in zip(given, usual, strict=True))
        model = model.with_parameters(**{name: held[name]})
    return ranges, model


def _optional_values(texts: list[str], option: str) -> dict[str, str | None]:
    pairs: dict[str, str | None] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if name in pairs:
            raise InputError(f"{option} gives {name!r} twice.")
        pairs[name] = value if equals else None
    return pairs


def _targets(texts: list[str]) -> dict[str, Any]:
    """Each is split at its first = that is outside brackets and is no part of a comparison."""
    found: dict[str, Any] = {}
    for text in texts:
        signs = [sign.start() for sign in re.finditer(r"(?<![<>=!])=(?!=)", text)]
        cut = next((i for i in signs if text.count("(", 0, i) == text.count(")", 0, i)), 0)
        if not (name := text[:cut].strip()):
            raise InputError(f"--target {text}: write OUTPUT=VALUE, such as growth_rate=1.")
        if name in found:
            raise InputError(f"--target gives {name!r} twice.")
        found[name] = _target(name, text[cut + 1 :].strip())
    return found


def _target(name: str, text: str) -> Any:
    option = f"--target {name}"
    if name == "stable_stage":
        return amounts(text, option)
    value, *se = (common.number(part, option) for part in _PLUS_OR_MINUS.split(text, maxsplit=1))
    return (value, *se) if se else value

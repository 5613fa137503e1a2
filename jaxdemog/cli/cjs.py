"""``jaxdemog cjs``: survival from photo-identification or tagging."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxdemog.cli import common
from jaxdemog.cli.reading import ReadOptions, with_reading_flags
from jaxdemog.core.errors import InputError, whole_number

if TYPE_CHECKING:
    from jaxdemog.fitting.cjs.result import CjsFit


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


@with_reading_flags
def command(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A MARK .inp file, a table of histories, or a log of sightings."
        ),
    ],
    phi: Annotated[
        list[str] | None,
        _option("FORMULA", 'Survival, as in "~1", "~time" or "~sex+length". Repeatable.'),
    ] = None,
    p: Annotated[
        list[str] | None, _option("FORMULA", "Recapture, likewise. Repeatable.", "--p")
    ] = None,
    groups: Annotated[
        list[str] | None,
        _option(
            "A,B",
            "In a table, the columns that form groups. In an .inp file, a label for each "
            "frequency column: male,female, or colony=good,poor to name the factor.",
        ),
    ] = None,
    covariates: Annotated[
        str | None, _option("A,B", "Names for the covariates of an .inp file, or their columns.")
    ] = None,
    only: Annotated[
        list[str] | None, _option("TRAIT=LABEL", "Keep these animals: sex=female. Repeatable.")
    ] = None,
    history: Annotated[
        str | None, _option("COL", "The history column, or the 0/1 columns as FIRST:LAST.")
    ] = None,
    count: Annotated[str | None, _option("COL", "The number of animals with each history.")] = None,
    animal: Annotated[str | None, _option("COL", "The animal's identity.")] = None,
    date: Annotated[
        str | None, _option("COL", "In a log, the date, year or occasion number.")
    ] = None,
    date_order: Annotated[
        str | None, _option("ORDER", "dmy, mdy or ymd, if the dates allow more than one.")
    ] = None,
    seasons: Annotated[
        list[str] | None,
        _option("MONTHS", "Bin a log by season: Nov-Apr, or Nov-Apr,May-Oct. Default: by year."),
    ] = None,
    years: Annotated[str | None, _option("FIRST:LAST", "The years of a log to use.")] = None,
    start: Annotated[
        float | None, _option("YEAR", "Label the occasions from this time on.")
    ] = None,
    intervals: Annotated[
        str | None, _option("1,1,2", "The time between occasions, if it is not always 1.")
    ] = None,
    occasion_covariates: Annotated[
        Path | None, _option("FILE", "A table with a row for each occasion: effort, weather.")
    ] = None,
    fix: Annotated[
        list[str] | None, _option("RATE=VALUE", "Hold a rate, as in p:2012=0. Repeatable.")
    ] = None,
    standardize: Annotated[
        bool, typer.Option("--standardize", help="Centre and scale individual covariates.")
    ] = False,
    drop_missing: Annotated[
        bool,
        typer.Option(
            "--drop-missing", help="Leave out animals without a covariate, and undated sightings."
        ),
    ] = False,
    predict: Annotated[
        list[str] | None,
        _option("NAME=VALUES", "Survival along a covariate: length=5,9 or length=4:10:7."),
    ] = None,
    bootstrap: Annotated[
        int, _option("N", "Test the most general model's fit on N simulated data sets.")
    ] = 0,
    c_hat: Annotated[
        str, _option("VALUE", "Allow for overdispersion: a number, tests or bootstrap.")
    ] = "1",
    n_parameters: Annotated[
        list[str] | None,
        _option("MODEL=N", 'Override a count, as in "phi(t)p(t)=12". Repeatable.'),
    ] = None,
    seed: common.Seed = 0,
    as_json: common.Json = False,
    out: common.Out = None,
    read: ReadOptions | None = None,
) -> None:
    """Survival from photo-identification or tagging (Cormack-Jolly-Seber).

    With no formula, ranks the four models in which survival and recapture are constant or change
    with time. Formulas are RMark's, and the numbers are program MARK's.
    """

    def compute() -> "CjsFit":
        from jaxdemog.fitting.cjs.fit import fit_cjs

        along = {x: _values(text) for x, text in common.assignments(predict, "--predict").items()}
        kept = common.assignments(only, "--only")
        fit = fit_cjs(
            file,
            phi,
            p,
            occasion_covariates=occasion_covariates,
            fixed=common.numbers_by_name(fix, "--fix"),
            standardize=standardize,
            drop_missing=drop_missing,
            c_hat=c_hat if c_hat.isalpha() else common.number(c_hat, "--c-hat"),
            n_parameters=dict(map(_count, n_parameters or ())),
            bootstrap=bootstrap,
            seed=seed,
            groups=_groups(groups or []),
            covariates=common.names(covariates),
            history=common.names(history),
            count=count,
            animal=animal,
            date=date,
            date_order=date_order,
            seasons=common.names(seasons),
            years=_numbers(years, ":", "--years"),
            start=start,
            intervals=_numbers(intervals, ",", "--intervals"),
            only={name: common.names(labels) for name, labels in kept.items()},
            read=read,
        )
        return _with_predictions(fit, along) if along else fit

    common.run(compute, as_json, out)


def _groups(texts: list[str]) -> list[str] | dict[str, list[str]]:
    if not any("=" in text for text in texts):
        return common.names(texts)
    return {x: common.names(text) for x, text in common.assignments(texts, "--groups").items()}


def _numbers(text: str | None, separator: str, option: str) -> list[float] | None:
    if text is None:
        return None
    return [common.number(part, option) for part in text.replace(separator, " ").split()]


def _values(text: str) -> list[float]:
    """A list such as 5,9, or FROM:TO:COUNT."""
    numbers = _numbers(text, ":" if ":" in text else ",", "--predict") or []
    if ":" not in text:
        return numbers
    if len(numbers) != 3:
        raise InputError(f"--predict: write a range as FROM:TO:COUNT, not {text}.")
    low, high, count = *numbers[:2], whole_number("the count of --predict", numbers[2], 2, 10_000)
    return [low + (high - low) * i / (count - 1) for i in range(count)]


def _count(text: str) -> tuple[str, Any]:
    # Split at the last "=", as a model's name may hold one.
    name, equals, number = text.rpartition("=")
    if not equals:
        raise InputError(f"--n-parameters {text}: write it as MODEL=N.")
    return name.strip(), common.number(number, "--n-parameters")


def _with_predictions(fit: "CjsFit", along: dict[str, Any]) -> "CjsFit":
    """Add the predictions of each model whose survival has those covariates."""
    from jaxdemog.core.names import find_name
    from jaxdemog.fitting.cjs.tables import stacked

    able = [
        model.name
        for model in fit._fitted
        if all(find_name(name, model.predictors["phi"].covariates) for name in along)
    ]
    tables = {name: fit[name].predict(**along) for name in able or [fit.best]}
    return dataclasses.replace(fit, _predicted=stacked(tables, "model"))

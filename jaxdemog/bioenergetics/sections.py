"""The sections of a species file that describe a cohort's life."""

import dataclasses
import datetime
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxdemog.bioenergetics.life import Life, Variation, evaluate
from jaxdemog.bioenergetics.wisconsin import HIGHEST_P, YEAR, Forms
from jaxdemog.core.errors import InputError, at, one_of, real_number, whole_number
from jaxdemog.core.faults import first_true
from jaxdemog.io.dates import parse_dates
from jaxdemog.models.expressions import Expression

MOST_AGES = 200
MOST_FEMALES = 20_000
# Wider normal deviates would often make a rate negative.
_WIDEST = {"temperature_sd": 10, "temperature_limit": 50, "feeding_cv": 0.3, "respiration_cv": 0.2}
_REQUIRED = ("ages", "birth_weight", "mortality", "breeding_day", "maturity", "daughters")
_OPTIONAL = (
    *("weight_at_age", "p", "weight_lost", "females", "year_starts", "adult_age"),
    "refuge_temperature",
)


@dataclasses.dataclass(frozen=True)
class CohortFormula:
    """A checked expression that equals any other with its text, so that it is compiled once."""

    text: str
    expression: Expression = dataclasses.field(compare=False, repr=False)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self.expression(values)


@dataclasses.dataclass(frozen=True)
class Cohort:
    """The [cohort] and [variation] of a species. It has either `weights` to meet, or its `p`."""

    life: Life
    parameters: dict[str, float]  # those that act on the cohort, beyond its physiology
    weights: np.ndarray | None
    p: np.ndarray | None
    females: int
    year_starts: int | None  # the day of the calendar year
    adult_age: int | None


def read_cohort(
    table: Mapping[str, Any], variation: Variation, forms: Forms, named: Mapping[str, float]
) -> tuple[Cohort, set[str]]:
    """A [cohort] section, and which of the `named` parameters its formulas use."""
    for key in table:
        one_of("key", key, _REQUIRED + _OPTIONAL)
    if missing := [key for key in _REQUIRED if key not in table]:
        raise InputError(f"give {', '.join(missing)}.")
    if ("p" in table) == ("weight_at_age" in table):
        raise InputError("give either weight_at_age, to which p is calibrated, or p itself.")
    ages = whole_number("ages", table["ages"], 2, MOST_AGES)
    used: set[str] = set()

    def formula(key: str, source: object, *variables: str) -> CohortFormula:
        with at(key):
            expression = Expression(source, [*named, *variables])
        used.update(expression.names)
        return CohortFormula(str(source), expression)

    def by_age(key: str, highest: float) -> np.ndarray | None:
        if key not in table:
            return None
        source, age = table[key], np.arange(1.0, ages + 1)
        if isinstance(source, list):
            values = np.array([real_number(key, value) for value in source])
        else:
            values = np.array(evaluate(formula(key, source, "age"), named, age, age))
        if len(values) != ages:
            raise InputError(f"{key} has {len(values)} values, but ages is {ages}.")
        if (i := first_true(~((values > 0) & (values <= highest)))) is not None:
            raise InputError(
                f"{key} is {values[i]:g} at age {i + 1}, but must be above 0 and at most "
                f"{highest:g}."
            )
        return values

    with at("birth_weight"):
        birth_weight, variation = _birth(table["birth_weight"], variation)
    life = Life(
        forms,
        variation,
        ages,
        whole_number("breeding_day", table["breeding_day"], 1, YEAR),
        formula("mortality", table["mortality"], "weight", "age", "temperature"),
        formula("maturity", table["maturity"], "weight", "age"),
        formula("daughters", table["daughters"], "weight", "age"),
        formula("weight_lost", table.get("weight_lost", 0), "weight", "age"),
    )
    # Parameters of the growth curve alone are left out: they cannot act once p is calibrated.
    parameters = {name: value for name, value in named.items() if name in used}
    parameters["birth_weight"] = birth_weight
    if "refuge_temperature" in table:
        refuge = real_number("refuge_temperature", table["refuge_temperature"])
        parameters["refuge_temperature"] = refuge
    adult_age = table.get("adult_age")
    cohort = Cohort(
        life,
        parameters,
        by_age("weight_at_age", 1e9),
        by_age("p", HIGHEST_P),
        whole_number("females", table.get("females", 1000), 1, MOST_FEMALES),
        _day_of_year(table["year_starts"]) if "year_starts" in table else None,
        None if adult_age is None else whole_number("adult_age", adult_age, 1, ages),
    )
    return cohort, used


def read_variation(table: Mapping[str, Any]) -> Variation:
    """A [variation] section."""
    values = numbers_of(table, _WIDEST)
    for key, value in values.items():
        if not 0 <= value <= _WIDEST[key]:
            raise InputError(f"{key} is {value:g}, but must be from 0 to {_WIDEST[key]:g}.")
    return Variation(**values)


def numbers_of(table: Mapping[str, Any], keys: Collection[str]) -> dict[str, float]:
    """A table's numbers, all of whose keys are among `keys`."""
    return {one_of("key", key, keys): real_number(key, value) for key, value in table.items()}


def _birth(spec: Any, variation: Variation) -> tuple[float, Variation]:
    given = spec if isinstance(spec, Mapping) else {"mean": spec}
    found = numbers_of(given, ("mean", "sd", "min", "max"))
    mean, sd = found.get("mean", math.nan), found.get("sd", 0.0)
    low, high = found.get("min", 0.0 if sd else mean), found.get("max", math.inf)
    if not (0 < low <= mean <= high and sd >= 0):
        raise InputError(
            "write a weight in grams, or { mean = 777, sd = 171, min = 500, max = 1000 }, with "
            "min above 0 and the mean between min and max."
        )
    return mean, variation._replace(
        birth_cv=sd / mean, birth_low=low / mean, birth_high=high / mean
    )


def _day_of_year(text: object) -> int:
    try:
        if not any(letter.isalpha() for letter in str(text)):
            raise InputError("the order of day and month is unknown")
        date: datetime.datetime = parse_dates([f"{text} 2001"], str)[0].item()
    except InputError:
        raise InputError(f'write year_starts as "1 May", not {text!r}.') from None
    return date.timetuple().tm_yday

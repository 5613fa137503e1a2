"""What a model can be calibrated to, named as a sweep names its columns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxdemog.core.errors import InputError, at, one_of
from jaxdemog.inference.estimates import finite_number
from jaxdemog.matrix import descriptors, eigen
from jaxdemog.models.model import Model
from jaxdemog.models.stages import amounts
from jaxdemog.report.result import Estimate

QUANTITIES: dict[str, Callable[..., Array]] = {
    "growth_rate": lambda A, U, F: eigen.growth_rate(A),
    "stable_stage": lambda A, U, F: eigen.stable_stage(A),
    "reproductive_value": lambda A, U, F: eigen.reproductive_value(A),
    "life_expectancy": lambda A, U, F: descriptors.life_expectancy(U),
    "net_reproductive_rate": lambda A, U, F: descriptors.net_reproductive_rate(U, F),
    "generation_time": lambda A, U, F: descriptors.generation_time(U, F),
    "generation_time_parent_age": lambda A, U, F: descriptors.generation_time(U, F, "parent_age"),
    "generation_time_cohort": lambda A, U, F: descriptors.generation_time(U, F, "cohort"),
}
_OF_A_ALONE = ("growth_rate", "stable_stage", "reproductive_value")
_BY_STAGE = ("stable_stage", "reproductive_value", "life_expectancy")


@dataclasses.dataclass(frozen=True)
class Target:
    """A value to reach or, if it has a standard error, an observation to fit."""

    name: str
    quantity: str
    stage: int | None
    value: float
    se: float = math.nan

    @property
    def is_observed(self) -> bool:
        return not math.isnan(self.se)

    @property
    def is_logged(self) -> bool:
        """Whether a miss counts as a ratio, which puts rates and years on one scale."""
        return not self.is_observed and self.quantity != "stable_stage"


def read_targets(given: object, model: Model) -> list[Target]:
    """The targets, checked against the model, with a whole stable stage split into shares."""
    if not isinstance(given, Mapping):
        raise InputError('targets must map names to values, as in {"growth_rate": 1}.')
    targets = []
    for name, value in given.items():
        with at(f"target {name}"):
            if name == "stable_stage":
                targets += _structure(value, model)
            else:
                targets.append(_target(str(name), value, model))
    if len({target.name for target in targets}) < len(targets):
        raise InputError("give the whole stable_stage or the shares of some stages, not both.")
    if len({target.is_observed for target in targets}) > 1:
        raise InputError("give every target a standard error, to fit them, or none, to reach them.")
    return targets


def _target(name: str, given: Any, model: Model) -> Target:
    quantity, dot, stage = name.partition(".")
    one_of("output", quantity, QUANTITIES)
    if not model._is_split and quantity not in _OF_A_ALONE:
        raise InputError(
            "it needs survival and reproduction apart. Have the life cycle return (U, F)."
        )
    if quantity in _BY_STAGE and not dot:
        raise InputError(f"name a stage, as in {quantity}.{model.stages[0]}.")
    if dot and quantity not in _BY_STAGE:
        raise InputError(f"{quantity} belongs to the whole population, so it takes no stage.")
    index = model.stages.index(one_of("stage", stage, model.stages)) if dot else None
    if isinstance(given, Estimate):
        given = (given.value, given.se)
    se = math.nan
    if isinstance(given, tuple) and len(given) == 2:
        given, se = given[0], finite_number("its standard error", given[1])
        if se <= 0:
            raise InputError(f"its standard error must be above 0, not {se:g}.")
    value = finite_number("its value", given)
    if quantity == "stable_stage":
        if not 0 <= value <= 1:
            raise InputError(f"a share lies between 0 and 1, and {value:g} does not.")
    elif value <= 0:
        hint = " A steady population has growth rate 1." * (quantity == "growth_rate")
        raise InputError(f"it must be above 0, not {value:g}.{hint}")
    return Target(name, quantity, index, value, se)


def _structure(given: object, model: Model) -> list[Target]:
    numbers = amounts(given, model.stages, "it", complete=True)
    return [
        Target(f"stable_stage.{stage}", "stable_stage", index, float(share))
        for index, (stage, share) in enumerate(
            zip(model.stages, numbers / numbers.sum(), strict=True)
        )
    ]

"""What a model is calibrated to: any column of any output, named as a sweep names it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxdemog.core.errors import InputError, at, warn
from jaxdemog.inference.estimates import finite_number
from jaxdemog.models.inputs import Inputs
from jaxdemog.models.stages import amounts
from jaxdemog.outputs.requests import OutputsLike
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.steps import Extent
from jaxdemog.outputs.table import TABLE
from jaxdemog.report.result import Estimate


@dataclasses.dataclass(frozen=True)
class Target:
    """A value to reach or, if it has a standard error, an observation to fit."""

    name: str
    family: str  # the built-in output that it is a column of, or ""
    value: float
    se: float = math.nan

    @property
    def is_observed(self) -> bool:
        return not math.isnan(self.se)

    @property
    def is_positive(self) -> bool:
        return self.family in TABLE and TABLE[self.family].positive

    @property
    def is_logged(self) -> bool:
        """Whether a miss counts as a ratio, which puts rates and years on one scale."""
        return self.is_positive and not self.is_observed

    @property
    def unit(self) -> float:
        """What any other miss is measured against."""
        own_scale = self.is_observed or self.is_logged or self.family == "stable_stage"
        return 1.0 if own_scale else abs(self.value) or 1.0


def read_targets(
    given: object, outputs: OutputsLike | None, model: Inputs, free: Iterable[str]
) -> tuple[list[Target], RowFunction]:
    """The targets, with a whole stable stage split into shares, and their function."""
    if not isinstance(given, Mapping):
        raise InputError('targets must map names to values, as in {"growth_rate": 1}.')
    pairs: list[tuple[Any, Any]] = []
    for key, value in given.items():
        with at(f"target {key}"):
            if key == "stable_stage" and model.stages:
                numbers = amounts(value, model.stages, "it", complete=True)
                names = [f"stable_stage.{stage}" for stage in model.stages]
                pairs += zip(names, (numbers / numbers.sum()).tolist(), strict=True)
            else:
                pairs.append((key if callable(key) else str(key).strip(), value))
    if len(dict(pairs)) < len(pairs):
        raise InputError("give the whole stable_stage or the shares of some stages, not both.")
    asked = [*([] if outputs is None else [outputs]), *(key for key, _ in pairs)]
    extents = {name: Extent.of(model, name) for name in free}
    function = RowFunction(model, asked or None, extents, all_slopes=True, sparse=False)
    families = {c: r.family for name, r in function.requests.items() for c in r.columns(name)}
    targets = []
    for key, value in pairs:
        name = key if isinstance(key, str) else key.__name__
        with at(f"target {name}"):
            if name not in families:
                example = next((c for c in families if c.startswith(name)), function.columns[-1])
                raise InputError(f"it has several columns. Name one, as in {example}.")
            targets.append(_target(name, families[name], value))
    if len({target.is_observed for target in targets}) > 1:
        raise InputError("give every target a standard error, to fit them, or none, to reach them.")
    return targets, function


def _target(name: str, family: str, given: Any) -> Target:
    se = math.nan
    if isinstance(given, Estimate):
        given = (given.value, given.se)
    if isinstance(given, tuple) and len(given) == 2:
        given, se = given[0], finite_number("its standard error", given[1])
        if se <= 0:
            raise InputError(f"its standard error must be above 0, not {se:g}.")
    target = Target(name, family, value := finite_number("its value", given), se)
    if family == "stable_stage" and not 0 <= value <= 1:
        raise InputError(f"a share lies between 0 and 1, and {value:g} does not.")
    if target.is_positive and value <= 0:
        hint = " A steady population has growth rate 1." if family == "growth_rate" else ""
        raise InputError(f"it must be above 0, not {value:g}.{hint}")
    if se > value > 0 and (target.is_positive or family == "stable_stage"):
        warn(
            f"target {name} is read as {value:g} with a standard error of {se:g}, which is larger "
            "than the value. A target is never a range: give the one value to reach."
        )
    return target

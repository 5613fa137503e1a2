"""A life cycle of stages that follow each other and last a known time: ``[durations]``."""

import math
from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, warn
from jaxdemog.core.names import position_of
from jaxdemog.models.builders import CENSUSES, METHODS, stage_durations
from jaxdemog.models.forms.sections import LifeCycle, Sections, at_centre, check_keys
from jaxdemog.models.model import Model
from jaxdemog.models.scope import Number
from jaxdemog.models.stages import stage_names


def read(file: Sections) -> LifeCycle:
    table, place = file.document["durations"], f"{file.label}, [durations]"
    with at(place):
        if "stages" not in file.document:
            raise InputError("name the stages, as stages = [...] above the first section.")
        stages = stage_names(file.document["stages"])
        births = "recruits" if "recruits" in table else "fecundity"
        if births == "recruits" and table.keys() & {"fecundity", "census"}:
            raise InputError("recruits go straight into the matrix: give no fecundity or census.")
        needed = ["duration", "survival", births, *(["census"] if births == "fecundity" else [])]
        check_keys(table, needed, ("method", "recruits"))
        census = one_of("census", str(table["census"]), CENSUSES) if "census" in table else None
        method = one_of("method", str(table.get("method", "stable")), METHODS)
    rates: dict[str, list[float | Number]] = {}
    for key in ("survival", "duration", births):
        with at(f"{place} {key}"):
            given = _listed(table[key], stages, 0 if key == births else None)
            endless = key == "duration" and given[-1] in (math.inf, "inf")
            if key == "duration" and any(item in (math.inf, "inf") for item in given[:-1]):
                raise InputError("only the last stage can last for ever.")
            formulas = [file.formula(item) for item in given[: len(given) - endless]]
            rates[key] = [x if x == 1 else f for x, f in zip(given, formulas, strict=False)]
            rates[key] += [math.inf] * endless
    unseen = census == "pre-breeding" and rates["duration"][0] == 1 and len(stages) > 1

    def values(key: str, p: Mapping[str, Array]) -> Any:
        return [rate(p) if callable(rate) else rate for rate in rates[key]]

    def build(p: Mapping[str, Array]) -> tuple[Array, Array]:
        survival, duration, fecundity = (values(key, p) for key in rates)
        return stage_durations(survival, duration, fecundity, method=method, census=census)

    def check(model: Model) -> None:
        _, duration, fecundity = at_centre(model, lambda p: [values(key, p) for key in rates])
        for i, (stage, steps) in enumerate(zip(stages, duration, strict=True)):
            least = 2 if i == 0 and census == "pre-breeding" and not unseen else 1
            if not steps >= least:
                raise InputError(
                    f"{place} duration: {stage!r} lasts {steps:g} time steps, but must last at "
                    f"least {least}. "
                    + ("Or write the plain number 1." if least == 2 else "Join it to the next.")
                )
        if census and duration[0] == 1 and fecundity[0]:
            raise InputError(
                f"{place} fecundity: {stages[0]!r} holds only newborns, which cannot breed. If "
                "these are offspring alive at the next count, call them recruits."
            )

    if method == "stable" and file.document.get("years"):
        warn(
            f"{place}: the share that moves on follows the growth rate of each year's own matrix, "
            "though the ages within a stage cannot change so fast. With [years], prefer [ages], or "
            'method = "fixed".'
        )
    return LifeCycle(stages[unseen:], build, check)


def _listed(given: Any, stages: tuple[str, ...], rest: float | None) -> list[Any]:
    """A value for each stage: from a list, a table by name that leaves out the `rest`, or one."""
    if isinstance(given, dict):
        found = {position_of(name, stages): item for name, item in given.items()}
        if len(found) < len(given):
            raise InputError("a stage is named twice.")
        given = [found.get(i, rest) for i in range(len(stages))]
        if None in given:
            raise InputError(f"{stages[given.index(None)]!r} is missing.")
    elif not isinstance(given, list):
        return [given] * len(stages)
    if len(given) != len(stages):
        raise InputError(f"the list has {len(given)} values, but there are {len(stages)} stages.")
    return list(given)

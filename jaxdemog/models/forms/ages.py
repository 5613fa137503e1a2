"""A life cycle by age: ``[ages]``."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, whole_number
from jaxdemog.models.builders import CENSUSES, leslie
from jaxdemog.models.forms.sections import LifeCycle, Sections, check_keys
from jaxdemog.models.scope import Number
from jaxdemog.models.stages import MOST_STAGES

_SINGLE = ("maturity", "breeding_interval")


def read(file: Sections) -> LifeCycle:
    table = file.document["ages"]
    with at(f"{file.label}, [ages]"):
        check_keys(table, ("census", "count", "survival", "fecundity"), (*_SINGLE, "plus_group"))
        count = whole_number("count", table["count"], 1, MOST_STAGES)
        census = one_of("census", str(table["census"]), CENSUSES)
        plus_group = table.get("plus_group", False)
        if not isinstance(plus_group, bool):
            raise InputError("plus_group is true or false, without quotes.")
    rates: dict[str, Number] = {}
    for key, source, place in file.entries("ages"):
        with at(place):
            if key in ("survival", "fecundity"):
                rates[key] = _schedule(file, source, count)
            elif key in _SINGLE:
                rates[key] = formula = file.formula(source)
                if formula.names & file.by_age:
                    raise InputError("this is one number, so it cannot depend on age.")

    def build(values: Mapping[str, Array]) -> tuple[Array, Array]:
        found = {key: rate(values) for key, rate in rates.items()}
        return leslie(**found, census=census, plus_group=plus_group)

    def by_age(values: Mapping[str, Array]) -> tuple[Array, Array]:
        found = {key: rate(values) for key, rate in rates.items()}
        certain = found | {"survival": jnp.ones(count)}
        births = leslie(**certain, census="post-breeding", plus_group=plus_group)[1][0]
        U = jnp.diag(found["survival"], k=-1).at[-1, -1].set(plus_group * found["survival"][-1])
        return U, jnp.zeros_like(U).at[0, 1:].set(births)

    first = 1 if census == "pre-breeding" else 0
    stages = [f"age {age}" for age in range(first, first + count)]
    stages[-1] += "+" if plus_group else ""
    file.formulas.axis = {"age": np.arange(1.0, count + 1)}
    file.formulas.class_axis = {"age": np.arange(first, first + count, dtype=float)}
    return LifeCycle(tuple(stages), build, from_birth=by_age)


def _schedule(file: Sections, source: object, count: int) -> Number:
    """A rate for every age, from one formula or from a life table's list."""
    if not isinstance(source, list):
        formula = file.formula(source)
        return lambda values: jnp.broadcast_to(formula(values), (count,))
    if len(source) != count:
        raise InputError(f"the list has {len(source)} values, but count is {count}.")
    formulas = [file.formula(item) for item in source]
    return lambda values: jnp.stack(
        [jnp.broadcast_to(formula(values), (count,))[i] for i, formula in enumerate(formulas)]
    )

"""A life cycle by age: ``[ages]``."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, warn, whole_number
from jaxdemog.models.builders import CENSUSES, leslie
from jaxdemog.models.forms.sections import LifeCycle, Sections, at_centre, check_keys
from jaxdemog.models.model import Model
from jaxdemog.models.scope import Number
from jaxdemog.models.stages import MOST_STAGES

_SINGLE = ("maturity", "breeding_interval", "lifespan")


def read(file: Sections) -> LifeCycle:
    table = file.document["ages"]
    with at(f"{file.label}, [ages]"):
        check_keys(table, ("census", "count", "survival", "fecundity"), (*_SINGLE, "plus_group"))
        count = whole_number("count", table["count"], 1, MOST_STAGES)
        census = one_of("census", str(table["census"]), CENSUSES)
        plus_group = table.get("plus_group", False)
        if not isinstance(plus_group, bool):
            raise InputError("plus_group is true or false, without quotes.")
        if plus_group and "lifespan" in table:
            raise InputError("a plus group goes on for ever, so it takes no lifespan.")
    rates: dict[str, Number] = {}
    for key, source, place in file.entries("ages"):
        with at(place):
            if key in ("survival", "fecundity"):
                rates[key] = _schedule(file, source, count)
            elif key in _SINGLE:
                rates[key] = formula = file.formula(source)
                if formula.names & file.by_age:
                    raise InputError("this is one number, so it cannot depend on age.")

    def rates_at(values: Mapping[str, Array]) -> dict[str, Array]:
        found = {key: rate(values) for key, rate in rates.items()}
        if (oldest := found.pop("lifespan", None)) is not None:
            alive = jnp.where(np.arange(1, count + 1) <= oldest, found["survival"], 0)
            found["survival"] = jnp.where((oldest >= 1) & (oldest < count + 1), alive, jnp.nan)
        return found

    def check(model: Model) -> None:
        rule = f"it must be from 1 to count, which is {count}"
        if not 1 <= (oldest := at_centre(model, rates["lifespan"])) < count + 1:
            raise InputError(f"{file.label}, [ages] lifespan: it is {oldest:g}, but {rule}.")
        for share in (0.001, 0.999):
            if not 1 <= (oldest := at_centre(model, rates["lifespan"], share)) < count + 1:
                warn(
                    f"{file.label}, [ages] lifespan: it can be {oldest:.3g}, but {rule}. Such rows "
                    "will have no result."
                )

    def build(values: Mapping[str, Array]) -> tuple[Array, Array]:
        return leslie(**rates_at(values), census=census, plus_group=plus_group)

    def by_age(values: Mapping[str, Array]) -> tuple[Array, Array]:
        found = rates_at(values)
        certain = found | {"survival": jnp.ones(count)}
        births = leslie(**certain, census="post-breeding", plus_group=plus_group)[1][0]
        U = jnp.diag(found["survival"], k=-1).at[-1, -1].set(plus_group * found["survival"][-1])
        return U, jnp.zeros_like(U).at[0, 1:].set(births)

    first = 1 if census == "pre-breeding" else 0
    stages = [f"age {age}" for age in range(first, first + count)]
    stages[-1] += "+" if plus_group else ""
    file.formulas.axis = {"age": np.arange(1.0, count + 1)}
    file.formulas.class_axis = {"age": np.arange(first, first + count, dtype=float)}
    return LifeCycle(tuple(stages), build, check if "lifespan" in rates else None, by_age)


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

"""A model's animals: the ``[totals]`` that count them, and the ``[population]`` followed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdemog.core.errors import InputError, at, checked_seed, one_of, whole_number
from jaxdemog.core.names import position_of
from jaxdemog.models.scope import Formulas, Number
from jaxdemog.models.years import MOST_YEARS

MOST_TRAJECTORIES_A_ROW = 2**20


def is_by_stage(spec: Any) -> bool:
    return isinstance(spec, Mapping | list | tuple) or np.ndim(spec) == 1


def by_stage(spec: Any, stages: Sequence[str], formulas: Formulas, rest: float = 0.0) -> Number:
    """A number for each stage: from a table by name, a list in order, or one formula for all."""
    if not is_by_stage(spec):
        number = formulas.number(spec)

        def spread(p: Mapping[str, Any]) -> Any:
            if (value := number(p)).shape not in ((), (len(stages),)):
                raise InputError(f"give one number, or one for each of the {len(stages)} stages.")
            return jnp.broadcast_to(value, (len(stages),))

        return spread
    if isinstance(spec, Mapping):
        places = {position_of(name, stages): item for name, item in spec.items()}
        if len(places) < len(spec) or not spec:
            raise InputError("name one or more stages, each once.")
    elif len(places := dict(enumerate(spec))) != len(stages):
        raise InputError(f"the list has {len(places)} values, but there are {len(stages)} stages.")
    numbers = {i: formulas.number(item) for i, item in places.items()}
    return lambda p: jnp.stack(
        [
            jnp.broadcast_to(numbers[i](p), (len(stages),))[i]
            if i in numbers
            else jnp.asarray(rest)
            for i in range(len(stages))
        ]
    )


@dataclasses.dataclass(frozen=True)
class Followed:
    """What a simulation starts from and counts. docs/risk.md describes the keys."""

    initial: Any = None
    horizon: int = 50
    threshold: Any = 1
    goal: Any = None
    counted: str = "total"
    ceiling: Any = None
    individuals: bool = False
    births: str = "poisson"
    first_year: int = 0
    trajectories: int = 512
    seed: int = 0

    def changed(self, given: Mapping[str, Any], counts: Sequence[str]) -> Followed:
        """With these keys replaced. `counts` are the totals and stages that can be counted."""
        values = dict(vars(self))
        for key, value in given.items():
            values[one_of("key", key, vars(self))] = value
        if isinstance(fates := values["individuals"], str):
            values |= {"individuals": True, "births": fates}
        elif not isinstance(fates, bool):
            raise InputError("individuals is true or false, without quotes.")
        if "births" in given and not values["individuals"]:
            raise InputError("births are those of whole animals, so write individuals = true too.")
        one_of("kind of births", values["births"], ("poisson", "bernoulli"))
        with at("counted"):
            values["counted"] = counts[position_of(values["counted"], counts, "total or stage")]
        ranges = {
            "horizon": (1, MOST_YEARS),
            "first_year": (-(10**6), 10**6),
            "trajectories": (2, MOST_TRAJECTORIES_A_ROW),
        }
        values |= {key: whole_number(key, values[key], *ends) for key, ends in ranges.items()}
        return Followed(**{**values, "seed": checked_seed(values["seed"])})

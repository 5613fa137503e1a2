"""Named changes to a model's parameters: its ``[scenarios]``."""

from collections.abc import Mapping
from typing import Any

from jaxdemog.core.errors import InputError, at
from jaxdemog.models.distributions import Distribution, Uniform
from jaxdemog.models.inputs import Inputs
from jaxdemog.models.parameter_specs import parameter

BASELINE = "baseline"
MOST_SCENARIOS = 200


def read_scenarios(given: Any, model: Inputs) -> dict[str, dict[str, Any]]:
    """Each scenario's changes, as numbers and distributions that `model` accepts."""
    if not isinstance(given, Mapping) or len(given) > MOST_SCENARIOS:
        raise InputError(f"scenarios map up to {MOST_SCENARIOS} names to their changes.")
    found = {}
    for name, changes in given.items():
        with at(f"scenario {name}"):
            if not isinstance(changes, Mapping):
                raise InputError("write its changes in braces, as in { harvest = 0 }.")
            if str(name).casefold() == BASELINE:
                if changes:
                    raise InputError("that name is kept for the model as it is. Choose another.")
                continue
            found[str(name)] = {str(key): _value(spec) for key, spec in changes.items()}
            model.with_parameters(**found[str(name)])
    return found


def _value(spec: Any) -> float | Distribution:
    if isinstance(spec, tuple) and len(spec) == 2:
        return Uniform(*spec)
    return spec if isinstance(spec, Distribution) else parameter(spec)[0]

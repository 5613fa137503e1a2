"""What a sweep can compute: the built-in quantities, and users' functions and formulas of them."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxdemog.core.errors import InputError, at, suggest
from jaxdemog.models.expressions import Expression
from jaxdemog.models.model import Model

SCALARS = (
    "growth_rate",
    "net_reproductive_rate",
    "generation_time",
    "generation_time_parent_age",
    "generation_time_cohort",
)
BY_STAGE = ("stable_stage", "reproductive_value", "life_expectancy")
BY_PARAMETER = ("elasticity", "sensitivity")
BY_TRANSITION = ("matrix_elasticity", "matrix_sensitivity")
BUILT_IN = (*SCALARS, *BY_STAGE, *BY_PARAMETER, *BY_TRANSITION)
NEED_SPLIT = (*SCALARS[1:], "life_expectancy", "U", "F")
MATRICES = ("A", "U", "F")

OutputsLike = str | Callable[..., Any] | Sequence[Any] | Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Output:
    """A built-in quantity (`source` is its name), a formula, or a function."""

    name: str
    source: str | Callable[..., Any]
    needs: tuple[str, ...]
    function: Callable[..., Any] | None = dataclasses.field(default=None, compare=False)


def resolve(outputs: OutputsLike, model: Model) -> tuple[Output, ...]:
    """Check what the user asked for, and find what each item needs."""
    pairs = _named(outputs)
    if not pairs:
        raise InputError("outputs is empty. Ask for growth_rate, for instance.")
    found: dict[str, Output] = {}
    for name, source in pairs:
        output = _output(name, source, model)
        if found.setdefault(name, output) != output:
            raise InputError(f"two outputs are named {name!r}.")
        if name in BUILT_IN and source != name:
            raise InputError(f"{name!r} is the name of a built-in output. Choose another.")
        for need in set(output.needs) & set(BUILT_IN) & set(model.parameters):
            raise InputError(f"{need!r} is both an output and a parameter. Rename the parameter.")
        if not model._is_split and any(
            need in NEED_SPLIT and need not in model.parameters for need in output.needs
        ):
            raise InputError(
                f"{name} needs survival and reproduction apart. "
                "Have the life cycle return (U, F) instead of A."
            )
    return tuple(found.values())


def _named(outputs: OutputsLike) -> list[tuple[str, Any]]:
    if isinstance(outputs, Mapping):
        return [(str(name), source) for name, source in outputs.items()]
    if isinstance(outputs, str):
        return [(outputs.strip(), outputs.strip())]
    if callable(outputs):
        name = getattr(outputs, "__name__", "")
        if not name.isidentifier():
            raise InputError('give a function without a name one: outputs={"name": function}.')
        return [(name, outputs)]
    if isinstance(outputs, list | tuple):
        return [pair for item in outputs for pair in _named(item)]
    raise InputError(f"an output is a name, a formula or a function, not {outputs!r:.60}.")


def _output(name: str, source: Any, model: Model) -> Output:
    if isinstance(source, str) and source in BUILT_IN:
        return Output(name, source, (source,))
    if isinstance(source, str):
        if source.isidentifier() and source not in model.parameters:
            raise InputError(f"no output is named {source!r}. {suggest(source, BUILT_IN)}")
        with at(f"output {source!r:.80}"):
            formula = Expression(source, [*SCALARS, *model.parameters])
        return Output(name, source, tuple(sorted(formula.names)), lambda **values: formula(values))
    if not callable(source):
        raise InputError(f"output {name!r} must be a name, a formula or a function.")
    available = ["p", *MATRICES, *SCALARS, *BY_STAGE, *BY_PARAMETER, *model.parameters]
    needs = []
    for argument in inspect.signature(source).parameters.values():
        if argument.default is not argument.empty and argument.name not in available:
            continue
        by_name = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        if argument.name not in available or not by_name:
            raise InputError(
                f"output {name!r} takes {argument.name!r}, but a function's arguments are filled "
                f"by name. {suggest(argument.name, available)}"
            )
        needs.append(argument.name)
    return Output(name, source, tuple(needs), source)

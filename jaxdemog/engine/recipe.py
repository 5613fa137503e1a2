"""A model and its outputs, traced as they are at this moment.

A function may read a global variable, which a user then changes. So compiled programs are looked up
by what the functions compute, never by which objects they are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxdemog.core.errors import InputError
from jaxdemog.core.traces import digest, with_rules
from jaxdemog.engine import outputs as kinds
from jaxdemog.engine.outputs import Output
from jaxdemog.models.model import Model, Values


class Traced:
    """Equal to another that computes the same."""

    def __init__(self, *content: Any) -> None:
        self._content, self.digest = content, digest(*content)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        # A trace refers to the user's NumPy arrays, which may have been changed in place since.
        return isinstance(other, Traced) and all(
            one.digest == self.digest == digest(*one._content) for one in (self, other)
        )


def trace(what: str, function: Callable[..., Any], *shapes: Any) -> tuple[core.ClosedJaxpr, Any]:
    """The trace of a user's function and the shapes of its results, or what is wrong with it."""
    try:
        return jax.make_jaxpr(function, return_shape=True)(*shapes)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{what} uses a value as a plain Python number. Write it with jax.numpy: jnp.exp for "
            f"np.exp, jnp.where for `if`. ({str(error).splitlines()[0]})"
        ) from error


def as_numbers(what: str, value: Any) -> Array:
    """A function's result as floats, with true as 1."""
    if not isinstance(value, Array | np.ndarray | np.generic | int | float | list | tuple):
        raise InputError(f"{what} must be a number or an array, not a {type(value).__name__}.")
    array = jnp.asarray(value)
    if not array.size or jnp.iscomplexobj(array):
        raise InputError(f"{what} must hold one or more real numbers.")
    return array.astype(float)


def column_names(name: str, shape: Sequence[int]) -> list[str]:
    """One column for a number, and one for each entry of an array, counted from 1."""
    labels = ["_".join(str(i + 1) for i in index) for index in np.ndindex(*shape)]
    return [f"{name}.{label}" for label in labels] if shape else [name]


class Recipe(Traced):
    """All that a `Program` is made from."""

    def __init__(
        self, model: Model, varying: Sequence[str], outputs: Sequence[Output], precision: str
    ) -> None:
        self.stages, self.varying, self.outputs = model.stages, tuple(varying), tuple(outputs)
        self.precision = precision
        fixed = {name: value for name, value in model.central.items() if name not in varying}

        def build(values: Sequence[Array]) -> list[Array]:
            built = model.matrices(dict(zip(varying, values, strict=True)))
            return [matrix.astype(precision) for matrix in built if matrix is not None]

        with jax.enable_x64(precision == "float64"):
            self.trace = trace("the life cycle", build, self._shape("p"))[0]
            self.functions = {o.name: self._trace(o, fixed) for o in outputs if o.function}
            users = {k: (needs, with_rules(t)) for k, (needs, t) in self.functions.items()}
            asked = [(o.name, users.get(o.name, o.source)) for o in outputs]
            super().__init__(with_rules(self.trace), asked, self.stages, self.varying, precision)

    def _shape(self, need: str) -> Any:
        n, scalar = len(self.stages), jax.ShapeDtypeStruct((), self.precision)
        if need == "p" or need in kinds.BY_PARAMETER:
            return [scalar] * len(self.varying)
        rank = 2 if need in kinds.MATRICES else 1 if need in kinds.BY_STAGE else 0
        return jax.ShapeDtypeStruct((n,) * rank, self.precision)

    def _trace(self, output: Output, fixed: dict[str, float]) -> tuple[list[str], core.ClosedJaxpr]:
        """The quantities that a user's output takes after the varying parameters, and its trace."""
        needs = [n for n in output.needs if n != "p" and n not in fixed and n not in self.varying]
        what = f"output {output.name!r}"

        def function(values: list[Array], *quantities: Any) -> Array:
            assert output.function is not None
            p = Values({name: jnp.asarray(value, float) for name, value in fixed.items()})
            p.update(zip(self.varying, values, strict=True))
            known = {"p": p, **p}
            for need, value in zip(needs, quantities, strict=True):
                by_name = need in kinds.BY_PARAMETER
                known[need] = Values(zip(self.varying, value, strict=True)) if by_name else value
            return as_numbers(what, output.function(**{n: known[n] for n in output.needs}))

        return needs, trace(what, function, *map(self._shape, ["p", *needs]))[0]

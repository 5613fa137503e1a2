"""What every form of life cycle reads from a model file, and what it gives back."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, one_of
from jaxdemog.core.precision import in_float64
from jaxdemog.models.distributions import Distribution
from jaxdemog.models.expressions import Expression
from jaxdemog.models.model import Model
from jaxdemog.models.scope import Formulas

Builder = Callable[[Mapping[str, Array]], tuple[Array, Array]]

CENSUS_NEEDED = (
    'census is missing. Write census = "post-breeding" if animals are counted just after the '
    'births, or "pre-breeding" if just before.'
)


class LifeCycle(NamedTuple):
    """The stages, and U and F from the named values. `check` refuses or doubts a model's values."""

    stages: tuple[str, ...]
    build: Builder
    check: Callable[[Model], None] | None = None
    from_birth: Builder | None = None


class FileModel(Model):
    """A model whose form checks its values, again whenever they are changed."""

    check: Callable[[Model], None] | None = None

    def with_parameters(self, /, **changes: float | Distribution) -> Self:
        model = super().with_parameters(**changes)
        return model.checked() if changes else model

    @in_float64
    def checked(self) -> Self:
        if self.check:
            with jax.core.eval_context():
                self.check(self)
        return self


class Sections:
    """A model file's document, and the names that its formulas have used so far."""

    def __init__(self, document: dict[str, Any], label: str) -> None:
        self.document, self.label = document, label
        self.formulas, self.in_rates = Formulas(), set[str]()
        self.by_age = {"age"}  # names with a value for each age

    def entries(self, section: str) -> list[tuple[str, Any, str]]:
        """The keys and values of a section, each with its place for messages."""
        return [
            (
                key,
                value,
                f"{self.label}, [{section}] " + (key if key.isidentifier() else f'"{key}"'),
            )
            for key, value in self.document.get(section, {}).items()
        ]

    def formula(self, source: object) -> Expression:
        """The formula of a rate."""
        expression = self.formulas.formula(source)
        self.in_rates |= expression.names
        return expression


def check_keys(table: Collection[str], needed: Sequence[str], optional: Sequence[str]) -> None:
    for key in table:
        one_of("key", key, (*needed, *optional))
    for key in needed:
        if key not in table:
            raise InputError(CENSUS_NEEDED if key == "census" else f"{key} is missing.")


def at_centre(
    model: Model, number: Callable[[Mapping[str, Array]], Any], share: float | None = None
) -> np.ndarray:
    """A formula's value at the central values, or with every distribution at one quantile."""
    values = model.central
    for name, known in model.parameters.items():
        if share is not None and isinstance(known, Distribution):
            values[name] = float(known.quantile(share))
    return np.asarray(number(model.scope({name: jnp.asarray(x) for name, x in values.items()})))

"""The names that a model's formulas may use, and their values in one year of one row."""

from __future__ import annotations

import dataclasses
import keyword
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, suggest
from jaxdemog.models.expressions import Expression

MOST_PARAMETERS = 2000
BUILT_IN_NAMES = ("total", "year")  # each gives way to a user's own

Number = Callable[[Mapping[str, Any]], Array]


class Values(dict[str, Any]):
    """The `p` that a user's function receives: a dict that explains a wrong name."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f"the function asks for {name!r}, which is no parameter. {suggest(name, self)}"
        )


class Scope(Values):
    """Values, and `rules` for those that are worked out when first asked for."""

    def __init__(self, given: Mapping[str, Any], rules: Mapping[str, Number]) -> None:
        super().__init__(given)
        self.given, self._rules, self._open = dict(given), rules, list[str]()

    def __missing__(self, name: str) -> Any:
        if name not in self._rules:
            return Values(dict.fromkeys([*self, *self._rules]))[name]
        if name in self._open:
            circle = " needs ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"{name} depends on itself: {circle}.")
        self._open.append(name)
        self[name] = value = self._rules[name](self)
        self._open.pop()
        return value


@dataclasses.dataclass
class Formulas:
    """What has been named so far. `axis` holds the ages or sizes, if the rates are given by those.

    An age's rates are those of reaching it, so the animals counted may be a year younger:
    `class_axis` holds their own ages.
    """

    known: list[str] = dataclasses.field(default_factory=list)
    used: set[str] = dataclasses.field(default_factory=set)
    derived: dict[str, Expression] = dataclasses.field(default_factory=dict)
    axis: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    class_axis: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def declare(self, name: str) -> None:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(
                f"{name!r} cannot be a name in a formula. Use letters, digits and _, and avoid "
                "reserved words such as lambda and in."
            )
        if name in self.known:
            raise InputError(f"the name {name!r} is already in use.")
        if len(self.known) > MOST_PARAMETERS:
            raise InputError(f"a model has at most {MOST_PARAMETERS:,} named values.")
        self.known.append(name)

    def formula(self, source: object) -> Expression:
        expression = Expression(source, [*self.known, *BUILT_IN_NAMES])
        self.used |= expression.names
        return expression

    def number(self, source: Any) -> Number:
        """From a number, a formula or, in Python, a function of `p`."""
        if callable(source):
            return lambda p: jnp.asarray(source(p), float)
        return self.formula(source.item() if isinstance(source, np.generic) else source)

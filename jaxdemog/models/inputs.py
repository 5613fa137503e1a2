"""Named parameters and what is known about them, and a plain function of them."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

from jaxdemog.core.errors import InputError, one_of, real_number
from jaxdemog.models.dependence import Dirichlet, Draws, Shares, Single, Source, copulas
from jaxdemog.models.distributions import Distribution
from jaxdemog.models.scope import MOST_PARAMETERS, Values

if TYPE_CHECKING:
    pass


class Inputs:
    """Named parameters: fixed numbers, distributions, and their dependence."""

    name: str
    stages: tuple[str, ...] = ()
    outputs: Mapping[str, Any] = MappingProxyType({})  # named outputs, for every verb
    feedback: tuple[str, ...] = ()  # the totals on which the rates depend
    notes: tuple[str, ...] = ()  # on how its tables were read
    is_split = False  # whether there are survival and reproduction apart
    juveniles: tuple[bool, ...] | None = None  # by stage, if that is not left to fecundity

    def __init__(
        self,
        parameters: Mapping[Any, Any],
        central: Mapping[str, float] | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise InputError("parameters must map each name to a number or a distribution.")
        self._parameters: dict[str, float | Distribution] = {}
        self._central: dict[str, float] = {}
        self._groups: list[Source] = []
        self._correlations = dict(correlations or {})
        self._derived: tuple[str, ...] = ()
        for key, value in parameters.items():
            for name in key if isinstance(key, tuple) else [key]:
                if not isinstance(name, str) or not name or name in self._parameters:
                    raise InputError(f"each parameter needs a name of its own, not {name!r}.")
                self._parameters[name] = 0.0
            self._define(key, value)
        if len(self._parameters) > MOST_PARAMETERS:
            raise InputError(f"a model has at most {MOST_PARAMETERS:,} parameters.")
        for name, value in (central or {}).items():
            known = self._parameters[one_of("parameter", name, self._parameters)]
            self._central[name] = value = real_number(f"the central value of {name}", value)
            low, high = known.bounds if isinstance(known, Distribution) else (known, known)
            if not low <= value <= high:
                raise InputError(
                    f"the central value of {name}, {value:g}, is outside its range, "
                    f"{low:g} to {high:g}."
                )
        self.sources = self._find_sources()

    @property
    def parameters(self) -> Mapping[str, float | Distribution]:
        """Each parameter's fixed value or distribution."""
        return MappingProxyType(self._parameters)

    @property
    def central(self) -> dict[str, float]:
        """Each parameter's central value: the one stated, or else its median."""
        return {name: self._central[name] for name in self._parameters}

    def source_text(self) -> str | None:
        """The model's file or function, if it can be found."""
        return None

    def with_parameters(self, /, **changes: float | Distribution) -> Self:
        """A copy in which these parameters have another fixed value or distribution."""
        for name in changes.keys() & self._derived:
            raise InputError(f"{name} is a formula under [derived]. Change one of its parameters.")
        model = copy.copy(self)
        varying = [name for name, value in changes.items() if isinstance(value, Distribution)]
        model._release(list(changes), keep_correlations=varying)
        for name, value in changes.items():
            model._define(name, value)
        model.sources = model._find_sources()
        return model

    def _define(self, key: Any, value: Any) -> None:
        if isinstance(value, Dirichlet) or isinstance(key, tuple):
            if not (
                isinstance(value, Dirichlet)
                and isinstance(key, tuple)
                and len(key) == len(value.concentrations)
            ):
                raise InputError(f"{key!r}: a Dirichlet takes one name for each concentration.")
            shares = Shares(key, tuple(value.concentrations))
            self._groups.append(shares)
            for name, marginal in shares.marginals().items():
                self._parameters[name] = marginal
                # Means, because medians would not sum to 1.
                self._central[name] = marginal.a / (marginal.a + marginal.b)
        elif isinstance(value, Distribution):
            self._parameters[key], self._central[key] = value, value.median
        else:
            what = f"parameter {key!r}, unless it is a distribution such as Uniform(0.5, 1),"
            self._parameters[key] = self._central[key] = real_number(what, value)

    def _find_sources(self) -> tuple[Source, ...]:
        grouped = {name for group in self._groups for name in group.names}
        free = {
            name: value
            for name, value in self._parameters.items()
            if isinstance(value, Distribution) and name not in grouped
        }
        sources: dict[str, Source] = {name: Single((name,), value) for name, value in free.items()}
        for group in [*self._groups, *copulas(self._correlations, free)]:
            sources.update(dict.fromkeys(group.names, group))
        return tuple(dict.fromkeys(sources[name] for name in self._parameters if name in sources))

    def _require_whole_shares(self, changed: Sequence[str]) -> None:
        for group in self._groups:
            if isinstance(group, Shares) and 0 < len({*group.names} & {*changed}) < len(
                group.names
            ):
                raise InputError(
                    f"{', '.join(group.names)} are shares that sum to 1: change all or none."
                )

    def _release(self, names: Sequence[str], *, keep_correlations: Sequence[str] = ()) -> None:
        """Take `names` out of whatever tied them to other parameters, on a fresh copy."""
        for name in names:
            one_of("parameter", name, self._parameters)
        self._require_whole_shares(names)
        self._parameters, self._central = dict(self._parameters), dict(self._central)
        groups: list[Source] = []
        for group in self._groups:
            kept = [name for name in group.names if name not in names]
            if len(kept) == len(group.names):
                groups.append(group)
            elif kept and isinstance(group, Draws):
                columns = dict(zip(group.names, group.columns, strict=True))
                groups.append(Draws.of({name: columns[name] for name in kept}))
        self._groups = groups
        loose = set(names) - set(keep_correlations)
        self._correlations = {k: r for k, r in self._correlations.items() if not loose & set(k)}


class PlainFunction(Inputs):
    """A JAX function of named parameters, or of one mapping of them, with no life cycle."""

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Mapping[Any, Any],
        correlations: Mapping[tuple[str, str], float] | None = None,
    ) -> None:
        super().__init__(parameters, correlations=correlations)
        self.function, self.name = function, str(getattr(function, "__name__", "function"))
        arguments = inspect.signature(function).parameters
        named = {key: a for key, a in arguments.items() if a.kind is not a.VAR_KEYWORD}
        required = [key for key, argument in named.items() if argument.default is argument.empty]
        self._takes: list[str] | None = None  # None if it takes one mapping
        if len(required) != 1 or required[0] in self._parameters:
            for name in required:
                one_of("parameter", name, self._parameters)
            self._takes = [n for n in self._parameters if n in named or len(named) < len(arguments)]

    def __call__(self, p: Values) -> Any:
        if self._takes is None:
            return self.function(p)
        return self.function(**{name: p[name] for name in self._takes})

    def source_text(self) -> str | None:
        return source_of(self.function)


def source_of(function: Callable[..., Any]) -> str | None:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return None

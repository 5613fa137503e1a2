"""A life cycle, and what is known about its parameters."""

from __future__ import annotations

import copy
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdemog.core.errors import InputError, one_of, real_number, suggest
from jaxdemog.core.precision import in_float64
from jaxdemog.core.traces import Trace
from jaxdemog.matrix.arrays import as_matrices
from jaxdemog.models.dependence import Dirichlet, Draws, Empirical, Shares, Single, Source, copulas
from jaxdemog.models.distributions import Distribution
from jaxdemog.models.stages import stage_names

if TYPE_CHECKING:
    import pandas as pd

    from jaxdemog.io.tables import ReadOptions

MOST_PARAMETERS = 2000


class Values(dict[str, Any]):
    """The `p` that a life cycle receives: a dict that explains a wrong name."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f"the function asks for {name!r}, which is no parameter. {suggest(name, self)}"
        )


class Inputs:
    """Named parameters: fixed numbers, distributions, and their dependence."""

    name: str
    stages: tuple[str, ...] = ()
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


class Model(Inputs):
    """A life cycle written as a JAX function of named parameters.

    `life_cycle` takes a mapping from names to scalars and returns survival and reproduction
    ``(U, F)``, or the projection matrix ``A`` alone. `parameters` gives each a number or a
    distribution. `central` states central values other than the medians, and `correlations`
    joins pairs of parameters by a Gaussian copula.

    >>> from jaxdemog import Uniform
    >>> def life_cycle(p):
    ...     return jnp.array([[0, p["f"]], [0.5, p["s"]]])
    >>> Model(life_cycle, parameters={"s": Uniform(0.5, 1.0), "f": 0.5}).central
    {'s': 0.75, 'f': 0.5}
    """

    def __init__(
        self,
        life_cycle: Callable[[Mapping[str, Array]], Any],
        parameters: Mapping[Any, Any],
        stages: Sequence[str] | None = None,
        *,
        name: str | None = None,
        central: Mapping[str, float] | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
    ) -> None:
        super().__init__(parameters, central, correlations)
        if not callable(life_cycle):
            raise InputError("life_cycle must be a function. For a model file, use load_model.")
        self._life_cycle = life_cycle
        self._text: str | None = None  # the model file, if there is one
        self.name = name or str(getattr(life_cycle, "__name__", "model"))
        shapes = in_float64(self.trace)().jaxpr.out_avals
        size, self.is_split = shapes[0].shape[0], len(shapes) > 1
        self.stages = stage_names(
            [f"stage {i + 1}" for i in range(size)] if stages is None else stages
        )
        if len(self.stages) != size:
            raise InputError(f"{len(self.stages)} stages are named, but the matrix has {size}.")

    def matrices(
        self, values: Mapping[str, Any] | None = None
    ) -> tuple[Array, Array | None, Array | None]:
        """``(A, U, F)`` at the central values, or with some replaced by scalar `values`.

        It is differentiable, and follows JAX's precision. `U` and `F` are None if the life cycle
        returns `A` alone.
        """
        for name in values or ():
            one_of("parameter", name, self._parameters)
        merged = {**self._central, **(values or {})}
        built = self._life_cycle(Values({k: jnp.asarray(v, float) for k, v in merged.items()}))
        if isinstance(built, tuple | list) and built and jnp.asarray(built[0]).ndim == 2:
            if len(built) != 2:
                raise InputError(f"a life cycle returns A or (U, F), not {len(built)} matrices.")
            U, F = _one_matrix(built[0], "U"), _one_matrix(built[1], "F")
            if U.shape != F.shape:
                raise InputError(f"the life cycle's U is {U.shape} but its F is {F.shape}.")
            return U + F, U, F
        return _one_matrix(built, "A"), None, None

    def with_draws(
        self,
        draws: pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str],
        *,
        read: ReadOptions | None = None,
        **columns: str,
    ) -> Model:
        """A copy whose parameters come jointly from the rows of a table, such as a fit's draws.

        Every column named like a parameter is used. To choose, name them as ``parameter="column"``.
        The other parameters keep their values and distributions.
        """
        return self._with_draws(draws, columns, read)

    def _with_draws(
        self, draws: Any, columns: Mapping[str, str], read: ReadOptions | None
    ) -> Model:
        from jaxdemog.models.given import GivenTable, draws_for

        values = draws_for(list(self._parameters), GivenTable(draws, read), columns)
        model = copy.copy(self)
        model._release(list(values))
        for name, column in values.items():
            model._define(name, Empirical(column))
        model._groups.append(Draws.of(values))
        model.sources = model._find_sources()
        return model

    def source_text(self) -> str | None:
        return self._text or _source_of(self._life_cycle)

    def trace(self) -> Trace:
        """The life cycle as it is now, from each parameter in turn to `A`, and `U` and `F`."""
        dtype = jnp.result_type(float)

        def build(*values: Array) -> list[Array]:
            built = self.matrices(dict(zip(self._parameters, values, strict=True)))
            return [matrix.astype(dtype) for matrix in built if matrix is not None]

        scalars = [jax.ShapeDtypeStruct((), dtype)] * len(self._parameters)
        return Trace("the life cycle", self._life_cycle, build, *scalars)

    def __repr__(self) -> str:
        lines = [f"{self.name}: {len(self.stages)} stages"]
        for name, value in self._parameters.items():
            spread = f"  {value!r}" if isinstance(value, Distribution) else ""
            lines.append(f"  {name} = {self._central[name]:.6g}{spread}")
        return "\n".join(lines)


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
        return _source_of(self.function)


def _source_of(function: Callable[..., Any]) -> str | None:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return None


def _one_matrix(value: Any, name: str) -> Array:
    if value is None:
        raise InputError("the life cycle returned None. It must return A, or (U, F).")
    matrix = as_matrices(value, f"the life cycle's {name}")
    if matrix.ndim != 2:
        raise InputError(
            f"the life cycle's {name} must be one matrix, not of shape {matrix.shape}."
        )
    return matrix

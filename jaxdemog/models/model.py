"""A life cycle, and what is known about its parameters."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of
from jaxdemog.core.names import position_of
from jaxdemog.core.precision import in_float64
from jaxdemog.core.traces import Trace
from jaxdemog.matrix.arrays import as_matrices
from jaxdemog.models.dependence import Draws, Empirical, copulas
from jaxdemog.models.distributions import Distribution, Normal
from jaxdemog.models.inputs import Inputs, source_of
from jaxdemog.models.population import Followed, by_stage, is_by_stage
from jaxdemog.models.scenarios import BASELINE, read_scenarios
from jaxdemog.models.scope import Formulas, Number, Scope
from jaxdemog.models.stages import stage_names
from jaxdemog.models.years import MOST_YEARLY, Yearly

if TYPE_CHECKING:
    import pandas as pd

    from jaxdemog.io.tables import ReadOptions

_MOST_FEEDBACK, _MOST_OUTCOMES = 12, 64
LUCK = " luck"  # no user can write this name
ONE_MATRIX = "What follows from one matrix, as growth rate does, takes"


class Model(Inputs):
    """A life cycle written as a JAX function of named parameters.

    `life_cycle` takes a mapping from names to scalars and returns survival and reproduction
    ``(U, F)``, or the projection matrix ``A`` alone. `parameters` gives each a number or a
    distribution. `central` states central values other than the medians, and `correlations`
    joins pairs of parameters by a Gaussian copula. `stages` names the rows of the matrix.

    `years`, `totals`, `population`, `outputs` and `scenarios` are as in a model file. A function of
    `p` can stand for a formula. The life cycle finds yearly values, totals and ``year`` in `p`.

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
        years: Mapping[str, Any] | None = None,
        totals: Mapping[str, Any] | None = None,
        population: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        scenarios: Mapping[str, Any] | None = None,
        _formulas: Formulas | None = None,
    ) -> None:
        years, totals, pairs = dict(years or {}), dict(totals or {}), dict(correlations or {})
        yearly_pairs = {pair: r for pair, r in pairs.items() if set(pair) & set(years)}
        super().__init__(
            parameters, central, {k: r for k, r in pairs.items() if k not in yearly_pairs}
        )
        if not callable(life_cycle):
            raise InputError("life_cycle must be a function. For a model file, use load_model.")
        self._life_cycle, self.outputs = life_cycle, dict(outputs or {})
        self._text: str | None = None  # the model file, if there is one
        self.observations, self.folder = dict[str, Any](), Path()  # as the file gives them
        # For a file by age: U and F of the ages from 0, with births at the mother's own age.
        self.from_birth: Callable[[Mapping[str, Array]], Any] | None = None
        self.name = name or str(getattr(life_cycle, "__name__", "model"))
        self.formulas = _formulas or Formulas(list(self._parameters))
        for key in () if _formulas else (*years, *totals):
            self.formulas.declare(key)
        self._read_years(years, yearly_pairs)
        self.totals: dict[str, Number] = dict.fromkeys(totals, lambda p: jnp.zeros(()))
        if "total" not in self.formulas.known:
            self.totals["total"] = _everyone
        self.population, self._read = Followed(), set[str]()

        shapes = in_float64(self.trace)().jaxpr.out_avals
        size, self.is_split = shapes[0].shape[0], len(shapes) > 1
        self.stages = stage_names(
            [f"stage {i + 1}" for i in range(size)] if stages is None else stages
        )
        if len(self.stages) != size:
            raise InputError(f"{len(self.stages)} stages are named, but the matrix has {size}.")
        for key, spec in totals.items():
            with at(f"[totals] {key}"):
                if key in self.stages:
                    raise InputError("a stage has that name. Choose another.")
                self.totals[key] = by_stage(spec, self.stages, self.formulas)
                self._find_feedback(key)
        self.feedback = tuple(key for key in self.totals if key in self._read)
        if len(self.feedback) > _MOST_FEEDBACK:
            raise InputError(f"the rates may depend on at most {_MOST_FEEDBACK} totals.")
        self._follow(population or {})
        # Each is a mapping of changes, or a function that gives another model.
        self.scenarios: dict[str, Any] = read_scenarios(scenarios or {}, self)

    def with_scenarios(self, scenarios: Mapping[str, Any]) -> Model:
        """A copy with these scenarios, such as ``{"closure": {"harvest": 0}}``, for its own."""
        model = copy.copy(self)
        model.scenarios = read_scenarios(scenarios, self)
        return model

    def scenario(self, name: str) -> Model:
        """The model with the changes of one of its scenarios."""
        names = [BASELINE, *self.scenarios]
        changes = self.scenarios.get(names[position_of(name, names, "scenario")], {})
        model: Model = changes(self) if callable(changes) else self.with_parameters(**changes)
        model.name += f", {name}" if changes else ""
        return model

    def with_luck(self, trajectories: int) -> Model:
        """A copy with the parameter `LUCK`, which numbers a row's set of trajectories."""
        model = self.with_population(trajectories=trajectories)
        model._parameters, model._central = (
            self._parameters | {LUCK: 0.0},
            self._central | {LUCK: 0.0},
        )
        return model

    def _read_years(self, years: Mapping[str, Any], pairs: Mapping[Any, float]) -> None:
        if len(years) > MOST_YEARLY:
            raise InputError(f"a model has at most {MOST_YEARLY} values under [years].")
        self.years: dict[str, Yearly] = {}
        for key, spec in years.items():
            with at(f"[years] {key}"):
                self.years[key] = Yearly.of(spec, self.formulas)
        drawn = {
            k: Normal(0, 1) for k, y in self.years.items() if y.kind != "series" and not y.by_class
        }
        self.year_correlation = np.eye(len(years))
        for name in (name for pair in pairs for name in pair if name not in drawn):
            raise InputError(
                f"[correlations]: a yearly value is joined only to another that is drawn once a "
                f"year, and {name!r} is not such."
            )
        for copula in copulas(pairs, drawn):
            places = [list(years).index(name) for name in copula.names]
            self.year_correlation[np.ix_(places, places)] = copula.correlation

    @in_float64
    def _find_feedback(self, total: str) -> None:
        """Trace a total's weights, which shows the totals that they read, and any circle."""
        self.traced(lambda p: self.weights(total, self.scope(p)))
        self.traced(lambda p: self.scope(p, jnp.ones(len(self.stages)))[total])

    def _follow(self, given: Mapping[str, Any]) -> None:
        with at("[population]"):
            self.population = self.population.changed(given, [*self.totals, *self.stages])
        self.check_in_time()

    def with_population(self, /, **changes: Any) -> Model:
        """A copy with these keys of ``[population]`` replaced, such as `horizon` or `initial`."""
        model = copy.copy(self)
        model._follow(changes)
        return model

    @in_float64
    def check_in_time(self) -> None:
        """Refuse yearly values and starting numbers that are impossible at the central values."""
        if not self.years and self.population.initial is None:
            return
        with jax.core.eval_context():
            scope = self.unchanging({k: jnp.asarray(x, float) for k, x in self._central.items()})
            for key, yearly in self.years.items():
                with at(f"[years] {key}"):
                    yearly.check(scope)
            numbers = self.population_numbers(self.population, scope)
        for key, value in zip(("initial", "threshold", "goal", "ceiling"), numbers, strict=True):
            if np.isnan(value).any():
                raise InputError(f"[population] {key} must be 0 or more.")

    def population_numbers(self, given: Followed, scope: Scope) -> list[Array]:
        """The initial numbers, threshold, goal and ceiling. One that is negative is NaN."""
        found = []
        for key, rest in {"initial": 0, "threshold": 0, "goal": 0, "ceiling": math.inf}.items():
            with at(f"[population] {key}"):
                spec = getattr(given, key)
                if spec is None or (
                    isinstance(spec, str) and (key, spec) == ("initial", "equilibrium")
                ):
                    value = jnp.zeros(())
                elif key in ("initial", "ceiling") and is_by_stage(spec):
                    value = by_stage(spec, self.stages, self.formulas, float(rest))(scope)
                elif (value := self.formulas.number(spec)(scope)).ndim:
                    raise InputError(
                        "this is one number. For one by stage, give a list or a table."
                    )
            found.append(jnp.where(value >= 0, value, jnp.nan))
        return found

    def scope(
        self, values: Mapping[str, Any], numbers: Array | None = None, step: Any = 0
    ) -> Scope:
        """Every name in one year. Totals are those of `numbers`, and yearly values their means,
        unless they are among the `values`."""

        def total(name: str, scope: Any) -> Array:
            if numbers is None:
                self._read.add(name)
                return jnp.zeros(())
            return jnp.sum(self.weights(name, scope) * numbers)

        def year(_: Any) -> Array:
            self._read.add("year")
            return jnp.asarray(step + self.population.first_year, float)

        rules: dict[str, Number] = {"year": year}
        rules |= {name: functools.partial(total, name) for name in self.totals}
        means = {
            k: y.mean(self.unchanging(values)) for k, y in self.years.items() if k not in values
        }
        values = {name: value for name, value in values.items() if name != LUCK}
        return Scope({**self._axis(), **values, **means}, rules | self.formulas.derived)

    def unchanging(self, values: Mapping[str, Any]) -> Scope:
        """The names that are the same in every year."""

        def refuse(name: str, _: Any) -> Array:
            raise InputError(
                f"this is set once, from the parameters, so it cannot depend on {name}. "
                "Put that in the formula of the rate instead."
            )

        rules: dict[str, Number] = {
            k: functools.partial(refuse, k) for k in ("year", *self.years, *self.totals)
        }
        own = {name: values[name] for name in self._parameters if name != LUCK}
        return Scope({**self._axis(), **own}, rules | self.formulas.derived)

    def _axis(self, axis: Mapping[str, Any] | None = None) -> dict[str, Array]:
        return {name: jnp.asarray(x, float) for name, x in (axis or self.formulas.axis).items()}

    def weights(self, total: str, scope: Scope) -> Array:
        """Each stage's weight in a total, where `age` is that of the animals counted."""
        if self.formulas.class_axis:
            others = {
                name: functools.partial(lambda name, _, outer=scope: outer[name], name)
                for name in ("year", *self.totals)
            }
            scope = Scope(
                scope.given | self._axis(self.formulas.class_axis), others | self.formulas.derived
            )
        return jnp.broadcast_to(self.totals[total](scope), (len(self.stages),))

    def on_average(
        self,
        values: Mapping[str, Any],
        function: Callable[[Scope], Any],
        numbers: Array | None = None,
    ) -> Any:
        """`function` with the yearly values at their means, and averaged over rare events."""
        steady = self.unchanging(values)
        outcomes = {
            name: yearly.outcomes(steady)
            for name, yearly in self.years.items()
            if name not in values
        }
        events = {name: listed for name, listed in outcomes.items() if len(listed) > 1}
        if not 1 < math.prod(map(len, events.values())) <= _MOST_OUTCOMES:
            return function(self.scope(values, numbers))
        found = []
        for combination in itertools.product(*events.values()):
            chances, outcome = zip(*combination, strict=True)
            result = function(
                self.scope({**values, **dict(zip(events, outcome, strict=True))}, numbers)
            )
            found.append(jax.tree.map(functools.partial(jnp.multiply, math.prod(chances)), result))
        return jax.tree.map(lambda *parts: functools.reduce(jnp.add, parts), *found)

    def built(self, scope: Scope) -> list[Array]:
        """`A`, and `U` and `F` if the life cycle gives them."""
        built = self._life_cycle(scope)
        if isinstance(built, tuple | list) and built and jnp.asarray(built[0]).ndim == 2:
            if len(built) != 2:
                raise InputError(f"a life cycle returns A or (U, F), not {len(built)} matrices.")
            U, F = _one_matrix(built[0], "U"), _one_matrix(built[1], "F")
            if U.shape != F.shape:
                raise InputError(f"the life cycle's U is {U.shape} but its F is {F.shape}.")
            return [U + F, U, F]
        return [_one_matrix(built, "A")]

    def matrices(
        self, values: Mapping[str, Any] | None = None
    ) -> tuple[Array, Array | None, Array | None]:
        """``(A, U, F)`` at the central values, or with some replaced by scalar `values`.

        It is differentiable, and follows JAX's precision. `U` and `F` are None if the life cycle
        returns `A` alone. Totals are 0 and yearly values at their means, unless `values` has them.
        """
        for name in values or ():
            one_of("parameter", name, [*self._parameters, *self.years, *self.feedback])
        merged = {k: jnp.asarray(x, float) for k, x in {**self._central, **(values or {})}.items()}
        A, *parts = self.on_average(merged, self.built)
        return (A, parts[0], parts[1]) if parts else (A, None, None)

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
        from jaxdemog.models.given import GivenTable, draws_for, warn_if_unsettled
        from jaxdemog.models.resuming import resume

        table = GivenTable(draws, read)
        values = draws_for(list(self._parameters), table, columns)
        warn_if_unsettled(draws)
        model = copy.copy(self)
        model.notes = (*self.notes, *table.notes, f"{table.name} gives {', '.join(values)}.")
        values |= {} if columns else resume(model, table)
        model._release(list(values))
        for name, column in values.items():
            model._define(name, Empirical(column))
        model._groups.append(Draws.of(values))
        model.sources = model._find_sources()
        return model

    def source_text(self) -> str | None:
        return self._text or source_of(self._life_cycle)

    def traced(
        self, function: Callable[..., Any], *shapes: tuple[int, ...], totals: bool = False
    ) -> Trace:
        """``function(p, *arrays)`` as it is now. `p` has the parameters, and feedback `totals`."""
        names, dtype = (
            [*self._parameters, *(self.feedback if totals else ())],
            jnp.result_type(float),
        )

        def of_arrays(*arrays: Array) -> list[Array]:
            found = function(dict(zip(names, arrays, strict=False)), *arrays[len(names) :])
            return [array.astype(dtype) for array in jax.tree.leaves(found)]

        abstract = [jax.ShapeDtypeStruct(shape, dtype) for shape in [()] * len(names) + [*shapes]]
        return Trace("the life cycle", self._life_cycle, of_arrays, *abstract)

    def trace(self) -> Trace:
        """The life cycle as it is now, from the parameters and feedback totals to its matrices."""
        return self.traced(lambda p: self.on_average(p, self.built), totals=True)

    @property
    def assumed(self) -> list[str]:
        """What a result that rests on one constant matrix has to say of it."""
        parts = [f"{', '.join(self.feedback)} at 0 (no crowding)"] if self.feedback else []
        if any(yearly.kind != "series" for yearly in self.years.values()):
            parts.append("yearly values at their means, averaged over any rare events")
        if "year" in self._read or any(y.kind == "series" for y in self.years.values()):
            parts.append("the rates of the first year")
        if self.population.individuals or self.population.ceiling is not None:
            parts.append("no chance fates and no ceiling")
        sparse = " So it is true of a sparse population: a crowded one may still fall."
        said = f"{ONE_MATRIX} {'; and '.join(parts)}.{sparse if self.feedback else ''}"
        return [f"{said} `jaxdemog simulate` lets those change."] if parts else []

    def __repr__(self) -> str:
        lines = [f"{self.name}: {len(self.stages)} stages"]
        for name, value in self._parameters.items():
            spread = f"  {value!r}" if isinstance(value, Distribution) else ""
            lines.append(f"  {name} = {self._central[name]:.6g}{spread}")
        return "\n".join(lines)


def _everyone(_: Any) -> Array:
    return jnp.ones(())


def _one_matrix(value: Any, name: str) -> Array:
    if value is None:
        raise InputError("the life cycle returned None. It must return A, or (U, F).")
    matrix = as_matrices(value, f"the life cycle's {name}")
    if matrix.ndim != 2:
        raise InputError(
            f"the life cycle's {name} must be one matrix, not of shape {matrix.shape}."
        )
    return matrix

"""The joint posterior of a model's parameters and yearly values, as a function of one vector."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at
from jaxdemog.core.traces import Trace
from jaxdemog.fitting.integrated.numbers import (
    follow,
    one_number,
    smoothed,
    value_in,
    yearly_values,
)
from jaxdemog.fitting.integrated.observations import DataSet, names_in
from jaxdemog.fitting.integrated.tables import Lookup, Measured
from jaxdemog.inference.coordinates import Coordinates
from jaxdemog.inference.frames import SamplerFrame
from jaxdemog.models.model import Model
from jaxdemog.models.scope import Scope

MOST_UNKNOWNS, MOST_FILTERED_STAGES = 3000, 120


class Evaluated(NamedTuple):
    """All that follows from one vector."""

    potential: Any  # minus the log posterior
    parameters: dict[str, Any]
    log_densities: dict[str, Any]  # by data set
    possible: Any  # by year, whether the life cycle is
    numbers: dict[str, Any]  # by year, for each total and each "stage.NAME"
    yearly: dict[str, Any]
    predicted: dict[str, list[Any]]  # by data set, the arguments of its family


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of arrays in nested containers. Those that compute the same are equal."""

    trace: Trace
    returns: Any

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self.returns, self.trace(*jax.tree.leaves(arguments)))


class Joint:
    """The vector holds the parameters' coordinates, and then each yearly value's normal noise."""

    def __init__(
        self,
        model: Model,
        sets: Mapping[str, DataSet],
        years: range,
        own: Callable[[Mapping[str, Array]], Any] | None,
    ) -> None:
        self.model, self.sets, self.years, self.own = model, sets, years, own
        self.coordinates, self.data = Coordinates(model), {k: x.data for k, x in sets.items()}
        self.noise, self.size = dict[str, np.ndarray](), len(self.coordinates.priors)
        for name, yearly in model.years.items():
            if yearly.kind in ("chance", "integer"):
                raise InputError(
                    f"[years] {name} takes whole values, which cannot be estimated. If you know "
                    "them, give a series, such as { series = [0, 1, 0] }."
                )
            if yearly.kind != "series":
                shape = (len(years), len(model.stages))[: 1 + yearly.by_class]
                self.noise[name] = self.size + np.arange(math.prod(shape)).reshape(shape)
                self.size += math.prod(shape)
        if self.size > MOST_UNKNOWNS:
            raise InputError(
                f"it has {self.size:,} parameters and yearly values, of {MOST_UNKNOWNS:,} at most."
            )
        self.has_numbers = model.population.initial is not None
        self.by_chance = self.has_numbers and model.population.individuals
        if self.by_chance and not (model.is_split and len(model.stages) <= MOST_FILTERED_STAGES):
            raise InputError(
                "whole animals need survival and reproduction apart, and here at most "
                f"{MOST_FILTERED_STAGES} stages."
            )
        self.counting = [name for name, data in sets.items() if self._counts(name, data)]

    def _needs(self, name: str) -> set[str]:
        """A name, and all those from which it is derived."""
        found, derived = {name}, self.model.formulas.derived
        for key in reversed(derived):
            found |= derived[key].names if key in found else set()
        return found

    def _reads_numbers(self, name: str) -> bool:
        model = self.model
        stages = {*model.stages} - {*model.formulas.known, *model.parameters}
        return bool(self._needs(name) & {*model.totals, *stages})

    def _changes(self, name: str) -> bool:
        changing = {*self.model.years, "year"} - {*self.model.parameters}
        return self._reads_numbers(name) or bool(self._needs(name) & changing)

    def _counts(self, label: str, data: DataSet) -> bool:
        with at(f"[observations.{label}]"):
            if not data.span and (changing := sorted(filter(self._changes, data.reads))):
                raise InputError(
                    f"{changing[0]} differs by year, but {data.source} has no column named year. "
                    'Add one, or name it with year = "COLUMN".'
                )
            totals = sorted(filter(self._reads_numbers, data.reads))
            if totals and not self.has_numbers:
                raise InputError(
                    f"{totals[0]} needs the numbers in the first year. Give initial under "
                    "[population], as parameters if they are to be estimated."
                )
        return bool(totals)

    def _by_year(self, p: Any, yearly: Any, numbers: Array | None, name: str) -> Array:
        def in_year(now: Any, n: Array | None, step: Any) -> Array:
            return value_in(self.model, self.model.scope({**p, **now}, n, step), n, name)

        return jax.vmap(in_year)(yearly, numbers, np.arange(len(self.years)))

    def _lookup(self, p: Any, yearly: Any, numbers: Array | None) -> Lookup:
        def lookup(name: str, years: np.ndarray) -> Array:
            if self._changes(name):
                return self._by_year(p, yearly, numbers, name)[years - self.years[0]]
            return one_number(name, self.model.unchanging(p)[name])

        return lookup

    def _own(self, p: Any, yearly: Any, numbers: Array | None) -> Array:
        def rule(name: str, _: Any) -> Array:
            if self._reads_numbers(name) and (self.by_chance or numbers is None):
                raise InputError(
                    f"log_likelihood can read {name} only if [population] has initial, and not "
                    "individuals. Give counts as observations."
                )
            if self._changes(name):
                return self._by_year(p, yearly, numbers, name)
            return self.model.unchanging(p)[name]

        rules: Any = {name: functools.partial(rule, name) for name in names_in(self.model)}
        return jnp.sum(jnp.asarray(self.own(Scope(p, rules)) if self.own else 0.0, float))

    def evaluated(self, data: Any, free: Array, luck: Array | None = None) -> Evaluated:
        """With standard normal `luck` for each year and stage, numbers and predictions too."""
        model, count = self.model, len(self.coordinates.priors)
        values, density = self.coordinates.values(free[:count])
        density -= jnp.sum(free[count:] ** 2) / 2
        fixed = {
            name: jnp.asarray(x, float) for name, x in model.central.items() if name not in values
        }
        p = fixed | values
        noise = {k: free[x.min() : x.max() + 1].reshape(x.shape) for k, x in self.noise.items()}
        yearly = yearly_values(model, p, noise, len(self.years)) if model.years else {}
        numbers, possible, densities = None, jnp.ones(len(self.years), bool), dict[str, Array]()
        if self.has_numbers:
            counts = {
                k: (x, data[k]) for k in self.counting if isinstance(x := self.sets[k], Measured)
            }
            found = follow(model, p, yearly, self.years, counts)
            numbers, possible, densities = found.numbers, found.possible, found.log_densities or {}
        for name, own in self.sets.items():
            if name not in densities:
                with at(f"[observations.{name}]"):
                    densities[name] = own.log_densities(
                        data[name], self._lookup(p, yearly, numbers)
                    )
        density += sum(map(jnp.sum, densities.values())) + self._own(p, yearly, numbers)
        potential = jnp.where(possible.all() & jnp.isfinite(density), -density, jnp.inf)
        if luck is None:
            return Evaluated(potential, values, densities, possible, {}, {}, {})
        numbers = smoothed(found, luck) if self.by_chance else numbers
        lookup, through = self._lookup(p, yearly, numbers), {}
        if numbers is not None:
            through = {name: self._by_year(p, yearly, numbers, name) for name in model.totals}
            through |= {f"stage.{stage}": numbers[:, i] for i, stage in enumerate(model.stages)}
        predicted = {name: own.predicted(data[name], lookup) for name, own in self.sets.items()}
        drawn = {name: yearly[name] for name in self.noise}
        return Evaluated(potential, values, densities, possible, through, drawn, predicted)

    def traced(self, function: Callable[..., Any], *examples: Any) -> Traced:
        """`function` of arguments like these. A refit to other observed values compiles nothing."""
        (leaves, takes), returns = jax.tree.flatten(examples), []

        def flat(*leaves: Array) -> list[Array]:
            found, structure = jax.tree.flatten(function(*jax.tree.unflatten(takes, leaves)))
            returns.append(structure)
            return found

        source = self.own or self.model._life_cycle
        return Traced(Trace("the likelihood", source, flat, *leaves), returns[0])

    def potential(self, given: tuple[Any, SamplerFrame], x: Array) -> Array:
        """Minus the log posterior, of the data with a frame, and of a vector in that frame."""
        free, slopes = given[1].free(x)
        return self.evaluated(given[0], free).potential - slopes

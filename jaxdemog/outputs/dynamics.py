"""A model's totals and years as traces: all that its equilibria and simulations depend on."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError
from jaxdemog.core.traces import Trace
from jaxdemog.matrix.arrays import product
from jaxdemog.models.model import Model
from jaxdemog.models.population import Followed, is_by_stage
from jaxdemog.models.scope import Scope
from jaxdemog.outputs.sparse.graph import Evaluation, TooIntricateError
from jaxdemog.outputs.sparse.tracing import graph_of, work_in

_MOST_NODES_A_YEAR = 6000  # beyond which whole matrices are the faster way


@dataclasses.dataclass(frozen=True)
class Crowding:
    """Traces of the parameters and then of the `feedback`: the totals on which the rates depend."""

    size: int
    totals: tuple[str, ...]
    feedback: tuple[str, ...]
    weights: Trace  # to each stage's weight in each total
    jacobian: Trace  # and of the numbers by stage, to the Jacobian of next year's

    @classmethod
    def of(cls, model: Model) -> Crowding:
        size, totals = len(model.stages), tuple(model.totals)

        def weights(p: dict[str, Array]) -> Array:
            return model.on_average(p, lambda s: jnp.stack([model.weights(t, s) for t in totals]))

        def jacobian(p: dict[str, Array], numbers: Array) -> Array:
            def following(n: Array) -> Array:
                own = {name: p[name] for name in model.parameters}
                return product(model.on_average(own, lambda s: model.built(s)[0], n), n)

            return jax.jacfwd(following)(numbers)

        traces = model.traced(weights, totals=True), model.traced(jacobian, (size,), totals=True)
        return cls(size, totals, model.feedback, *traces)


@dataclasses.dataclass(frozen=True)
class Course:
    """What a simulation runs. The numbers in `settings` are replaced by their kinds."""

    size: int
    settings: Followed
    kinds: tuple[str, ...]  # of each yearly value
    by_class: tuple[bool, ...]
    arguments: tuple[int, ...]  # how many arrays each needs
    correlation: tuple[tuple[float, ...], ...]
    remembers: bool  # whether any is autocorrelated
    setup: Trace  # to initial numbers, threshold, goal, ceiling, autocorrelations, and arguments
    year: Trace  # and of the yearly values, numbers and step, to what `Year` gives

    @classmethod
    def of(cls, model: Model, crowded: bool) -> Course:
        """Unless it is `crowded`, totals stay at 0 and nothing about the animals is needed."""
        size, years, given = len(model.stages), model.years, model.population
        if not crowded:
            given = dataclasses.replace(given, initial=1, ceiling=None, individuals=False)
        if given.initial is None:
            raise InputError(
                "a simulation needs the starting numbers: initial = ... under [population], or "
                "--initial. Give one total, or a number for each stage."
            )
        if given.individuals and not model.is_split:
            raise InputError("whole animals need survival and reproduction apart: return (U, F).")
        model.check_in_time()
        counts: list[int] = []

        def setup(p: dict[str, Array]) -> list[Array]:
            scope = model.unchanging(p)
            prepared = [yearly.prepared(scope, size) for yearly in years.values()]
            counts[:] = map(len, prepared)
            memory = [
                y.autocorrelation(scope) if y.autocorrelation else 0.0 for y in years.values()
            ]
            numbers = model.population_numbers(given, scope)
            return [*numbers, jnp.array(memory, float), *(x for part in prepared for x in part)]

        prepared = model.traced(setup)
        ends = np.cumsum([5, *counts]).tolist()
        shapes = []
        for yearly, start in zip(years.values(), ends, strict=False):
            shape = prepared.jaxpr.out_avals[start].shape
            kept = {"series": shape[1:], "beta": shape[:-1], "gamma": shape[:-1]}
            shapes.append(kept.get(yearly.kind, shape))

        def year(p: dict[str, Array], *scalars: Array) -> list[Array]:
            rest = iter(scalars)
            for name, shape in zip(years, shapes, strict=True):
                p[name] = jnp.stack([next(rest) for _ in range(size)]) if shape else next(rest)
            *each, step = rest
            numbers = jnp.stack(each)
            scope = model.scope(p, numbers if crowded else None, step)
            return _one_year(model, given, scope, numbers)

        inputs = sum(size if shape else 1 for shape in shapes) + size + 1
        kinds: dict[str, Any] = {"initial": _kind(given.initial), "ceiling": _kind(given.ceiling)}
        return cls(
            size,
            dataclasses.replace(given, **kinds, threshold=None, goal=_kind(given.goal)),
            tuple(yearly.kind for yearly in years.values()),
            tuple(yearly.by_class for yearly in years.values()),
            tuple(counts),
            tuple(map(tuple, model.year_correlation.tolist())),
            any(yearly.autocorrelation for yearly in years.values()),
            prepared,
            model.traced(year, *[()] * inputs),
        )


def describe_course(model: Model) -> list[str]:
    """The choices about years that a model by age makes, and whether anything varies at all."""
    drawn = {name: yearly for name, yearly in model.years.items() if yearly.kind != "series"}
    notes = [
        f"Each {axis} has its own yearly draw of {name}."
        if yearly.by_class
        else f"All {axis}s share a year's draw of {name}."
        for name, yearly in drawn.items()
        for axis in model.formulas.axis
    ]
    if not drawn and not model.population.individuals:
        notes.append(
            "Nothing varies from year to year: there are no random [years], and no chance fates."
        )
    return notes


def _kind(spec: Any) -> str | None:
    if spec is None or (isinstance(spec, str) and spec == "equilibrium"):
        return spec
    return "by stage" if is_by_stage(spec) else "total"


def _one_year(model: Model, given: Followed, scope: Scope, numbers: Array) -> list[Array]:
    A, *parts = model.built(scope)
    excess = -jnp.min(jnp.stack(parts or [A]))
    if parts:
        excess = jnp.maximum(excess, jnp.max(parts[0].sum(axis=0)) - (1 + 1e-6))
    if given.individuals and given.births == "bernoulli":
        excess = jnp.maximum(excess, jnp.max(parts[1]) - 1)
    if given.counted in model.totals:
        counted = jnp.sum(model.weights(given.counted, scope) * numbers)
    else:
        counted = numbers[model.stages.index(given.counted)]
    return [counted, excess, *(parts if given.individuals else [jnp.sum(A * numbers, axis=1)])]


class Year:
    """A year's trace for many trajectories, which computes only the entries that are not zero.

    It gives the count, how far the matrix is from possible, and then next year's numbers or, for
    whole animals, the entries of `U` and of `F`.
    """

    def __init__(self, trace: Trace) -> None:
        self._trace, shapes = trace, [aval.shape for aval in trace.jaxpr.out_avals]
        kept = [np.ones(shape, bool) for shape in shapes]
        self._nodes: list[list[int]] | None = None
        self.work = work_in(trace.jaxpr.jaxpr)
        try:
            self._graph, nodes = graph_of(trace.jaxpr, [None] * len(trace.jaxpr.in_avals))
        except TooIntricateError:
            nodes = []
        if nodes:
            zeros = [node for node, value in self._graph.present.items() if value == 0]
            kept = [~np.isin(array, zeros) | (array.ndim < 2) for array in nodes]
            wanted = [array[mask].ravel().tolist() for array, mask in zip(nodes, kept, strict=True)]
            work = len(self._graph.needed(node for part in wanted for node in part))
            if work <= _MOST_NODES_A_YEAR:
                self._nodes, self.work = wanted, work
        self.places = [[tuple(place) for place in np.argwhere(mask).tolist()] for mask in kept]

    def __call__(self, parameters: Sequence[Array], changing: Sequence[Array]) -> list[list[Array]]:
        def one(changing: Sequence[Array]) -> list[list[Array]]:
            if self._nodes is None:
                found = zip(self._trace(*parameters, *changing), self.places, strict=True)
                return [[array[place] for place in places] for array, places in found]
            inputs, wanted = [*parameters, *changing], [n for part in self._nodes for n in part]
            values = Evaluation(self._graph, inputs, wanted, None, {}, jnp.zeros(0))
            return [[values.one(node) for node in part] for part in self._nodes]

        # Under vmap, what depends on the parameters alone is computed once for all trajectories.
        return jax.vmap(one, ([0 if x.ndim else None for x in changing],))(list(changing))


@functools.lru_cache(maxsize=16)
def year_of(trace: Trace) -> Year:
    with jax.core.eval_context():
        return Year(trace)

"""Computing terms for a block of rows, by the general solver.

Rows are on the last axis. Only what is asked for is computed, and each term once. `SparseBlock`
gives the same answers from the life cycle's pattern.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.core.traces import Trace
from jaxdemog.matrix.passes import Stack
from jaxdemog.matrix.status import Status
from jaxdemog.outputs import simulation, solving, terms
from jaxdemog.outputs.computed import Computed
from jaxdemog.outputs.dynamics import Course, Crowding
from jaxdemog.outputs.sparse.pattern import Pattern
from jaxdemog.outputs.table import MATRICES, SIMULATED, TABLE
from jaxdemog.outputs.terms import GROWTH_RATE, Quantity, Term

# Survival that sums to 1 in decimals may exceed it by rounding.
SURVIVAL_LIMIT = {"float64": 1 + 1e-9, "float32": 1 + 1e-5}
_OF_THE_BLOCK = {
    "steady_state": solving.steady_state,
    "stability": solving.stability,
    "fates": simulation.fates,
    "long_run": simulation.long_run,
}


@dataclasses.dataclass(frozen=True)
class Form:
    """All that compiled code depends on. The numbers that may change are its `constants`.

    Those are one vector: each parameter's central value, then a `Stride` for each of `stepped`,
    then the pattern's settings.
    """

    life_cycle: Trace | None  # from every parameter to A, and U and F; None for a plain function
    parameters: tuple[str, ...]  # and after them the totals on which the rates depend
    varying: tuple[str, ...]  # those that differ between rows
    live: tuple[str, ...]  # the varying ones, then others that a term moves or has slopes to
    stepped: tuple[str, ...]
    terms: tuple[Term, ...]
    pattern: Pattern | None  # None if only the general solver is to be used
    juveniles: tuple[bool, ...] | None  # by stage, if the model says which they are
    precision: str
    crowding: Crowding | None = None  # each of these is there if some term needs it
    course: Course | None = None
    uncrowded: Course | None = None


def columns_of(values: Any, rows: int) -> list[Array]:
    """Arrays ``(columns, rows)``. They are not stacked, or XLA would compute each again."""
    return [array.reshape(-1, rows) for array in jax.tree.leaves(values) if array.size]


class DenseBlock:
    """Right for every row, at the cost of dense matrices."""

    def __init__(self, form: Form, given: Mapping[str, Array], constants: Array, rows: int) -> None:
        self.form, self.constants, self.rows = form, constants, rows
        # A fixed parameter stays one number, so that what follows from it is computed once.
        self.values = {name: constants[i] for i, name in enumerate(form.parameters)}
        for name in form.live:
            self.values[name] = jnp.broadcast_to(given.get(name, self.values[name]), (rows,))
        self.live = [self.values[name] for name in form.live]
        self._found: dict[Term, Computed] = {}
        self.placed: dict[Term, Any] = {}

    def __getitem__(self, term: Term) -> Computed:
        if term not in self._found:
            self._found[term] = self._compute(term)
        return self._found[term]

    def results(self) -> Computed:
        """The columns of the form's terms, which are NaN in rows with no possible matrix."""
        found = self[terms.Joined(self.form.terms)]
        arrays = [jnp.where(self.valid, array, jnp.nan) for array in found.values]
        undefined = jnp.zeros(self.rows, bool)
        for array in arrays:
            undefined |= jnp.isnan(array).any(axis=0)
        missing, negative = self._faults
        status = jnp.where((found.status == 0) & undefined, Status.UNDEFINED, found.status)
        status = jnp.where(missing, Status.MISSING, jnp.where(negative, Status.NEGATIVE, status))
        return Computed(arrays, status, ~self.valid | found.trusted)

    @property
    def doubtful(self) -> Any:
        """Whether some stage's survival exceeds 1, or a simulated year was impossible."""
        runs = [self._found.get(Quantity(name)) for name in SIMULATED]
        return functools.reduce(
            jnp.logical_or, [r.values[-1] > 0 for r in runs if r], self._survival_above_one
        )

    def _compute(self, term: Term) -> Computed:
        match term:
            case terms.Parameter(name):
                return Computed(jnp.broadcast_to(self.values[name], (self.rows,)))
            case terms.Quantity():
                return self._quantity(term)
            case terms.Applied(trace, needs):
                return self._applied(trace, [self[need] for need in needs])
            case terms.Pick(of, index):
                values = self[of].values
                items = values.reshape(-1, self.rows) if isinstance(values, Array) else values
                return self[of]._replace(values=items[index])
            case terms.Joined(parts):
                found = [self[part] for part in parts]
                return Computed(columns_of([one.values for one in found], self.rows)).after(*found)
            case terms.Gradient(of):
                return self._growth_gradient() if of == GROWTH_RATE else self._gradient(term)
            case terms.Slopes():
                return self._slopes(term)
            case terms.Searched():
                return solving.solved(self, term)
            case terms.AtSolution(of, search):
                place, there = self[search], self.placed[search]
                values = jnp.where(there.valid, there[of].values, jnp.nan)
                return Computed(values, 0, there[of].trusted | ~there.valid).after(place)

    @property
    def state(self) -> tuple[list[Array], Array]:
        return self.live, self.constants

    def changed(self, values: Mapping[str, Array], state: Any = None) -> DenseBlock:
        """These rows, or those of another `state`, with some live values replaced."""
        live, constants = state or self.state
        given = dict(zip(self.form.live, live, strict=True)) | dict(values)
        return type(self)(self.form, given, lax.stop_gradient(constants), self.rows)

    def each_row(self, trace: Trace, *more: Array) -> list[Array]:
        """A trace of the parameters and of `more`. Its results have the rows first."""
        values = [*self.values.values()][: len(trace.jaxpr.in_avals) - len(more)]
        return self._each_row(trace, [*values, *more])

    def _each_row(self, trace: Trace, arguments: Sequence[Array]) -> list[Array]:
        axes = [-1 if argument.ndim else None for argument in arguments]
        return jax.vmap(trace, axes, axis_size=self.rows)(*arguments)

    def build(self, live: Sequence[Array]) -> list[Array]:
        """The matrices at these values of the live parameters."""
        assert self.form.life_cycle is not None
        values = self.values | dict(zip(self.form.live, live, strict=True))
        return self._each_row(self.form.life_cycle, [*values.values()])

    @cached_property
    def matrices(self) -> list[Array]:
        """`A`, and `U` and `F` if the model has them, with rows on the first axis."""
        return self.build(self.live) if self.form.life_cycle else []

    @cached_property
    def _missing_input(self) -> Array:
        return ~jnp.isfinite(sum(self.live, jnp.zeros(self.rows)))

    @cached_property
    def _faults(self) -> tuple[Array, Array]:
        """Whether a row has a missing entry, and whether it has a negative one."""
        missing, negative = self._missing_input, jnp.zeros(self.rows, bool)
        for part in self.matrices[1:] or self.matrices:
            missing |= ~jnp.all(jnp.isfinite(part), axis=(1, 2))
            negative |= jnp.any(part < 0, axis=(1, 2))
        return missing, negative

    @cached_property
    def valid(self) -> Array:
        return ~(self._faults[0] | self._faults[1])

    @cached_property
    def _survival_above_one(self) -> Any:
        """Whether some stage's survival exceeds 1."""
        if len(self.matrices) < 2:
            return False
        return jnp.any(self.matrices[1].sum(axis=1) > SURVIVAL_LIMIT[self.form.precision], axis=1)

    @cached_property
    def stationary_stage(self) -> Computed:
        """The stable stages, for rows whose growth rate is 1. They are then a cohort's stays."""
        return self[Quantity("stable_stage")]

    def _quantity(self, term: Quantity) -> Computed:
        name = term.name
        if term.arcs is not None:
            whole = self[Quantity(name)]
            to, origin = np.array(term.arcs, int).reshape(-1, 2).T
            return whole._replace(values=whole.values[to, origin])
        if name in MATRICES:
            matrix = self.matrices[MATRICES.index(name)]
            return Computed(jnp.where(self.valid, jnp.moveaxis(matrix, 0, -1), jnp.nan))
        if name == "juveniles" and self.form.juveniles is not None:
            return Computed(jnp.tile(jnp.array(self.form.juveniles)[:, None], self.rows))
        if name in _OF_THE_BLOCK:
            return _OF_THE_BLOCK[name](self)
        entry = TABLE[name]
        needs = [self[Quantity(need)] for need in entry.needs]
        given = [jnp.asarray(n.values) if isinstance(n.values, list) else n.values for n in needs]
        rows_first = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), given)
        values = jax.vmap(entry.function, out_axes=-1)(*rows_first)
        status = values.status if name == "eigenpair" else 0
        if entry.if_infinite:
            infinite = jnp.isinf(values).reshape(-1, self.rows).any(axis=0)
            status = jnp.where(infinite, jnp.int8(entry.if_infinite), jnp.int8(0))
        return Computed(values, status).after(*needs)

    def _applied(self, trace: Trace, needs: Sequence[Computed]) -> Computed:
        """A user's function is undefined where something that it takes is."""
        arrays = [jnp.asarray(need.values) for need in needs]
        defined = jnp.ones(self.rows, bool)
        for array in arrays:
            defined &= ~jnp.isnan(array).reshape(-1, self.rows).any(axis=0)
        results = self.each_row(trace, *arrays)
        values = [jnp.where(defined, jnp.moveaxis(result, 0, -1), jnp.nan) for result in results]
        return Computed(values).after(*needs)

    def _at(self, live: Sequence[Array], kind: type[DenseBlock] | None = None) -> DenseBlock:
        """A block like this one, at other values."""
        given = dict(zip(self.form.live, live, strict=True))
        return (kind or type(self))(self.form, given, self.constants, len(live[0]))

    def _growth_gradient(self) -> Computed:
        """One pass back through the life cycle, from the sensitivities to its entries."""
        by_entry = self[Quantity("matrix_sensitivity")]
        _, pull_back = jax.vjp(lambda live: self.build(live)[0], self.live)
        (slopes,) = pull_back(jnp.moveaxis(by_entry.values, -1, 0))
        # A parameter that the matrix ignores has no slope either, where growth rate has none.
        defined = jnp.isfinite(by_entry.values[0, 0])
        return by_entry._replace(values=[jnp.where(defined, slope, jnp.nan) for slope in slopes])

    def _gradient(self, term: terms.Gradient, kind: type[DenseBlock] | None = None) -> Computed:
        of, moving = term.of, [self.values[name] for name in term.names]

        def again(moved: list[Array]) -> tuple[Array, Any]:
            given = self.values | dict(zip(term.names, moved, strict=True))
            block = self._at([given[name] for name in self.form.live], kind)
            values = jnp.concatenate(columns_of(block[of].values, self.rows))
            return values, (values, block[of]._replace(values=None))

        def unit_vectors(count: int) -> Array:
            return jnp.broadcast_to(jnp.eye(count)[:, :, None], (count, count, self.rows))

        # Rows do not affect each other, so one pass serves all of them.
        count = sum(map(len, columns_of(self[of].values, self.rows)))
        if count <= len(moving):
            _, pull_back, (values, found) = jax.vjp(again, moving, has_aux=True)
            (slopes,) = jax.vmap(pull_back)(unit_vectors(count))
        else:
            along = functools.partial(jax.jvp, again, (moving,), has_aux=True)
            _, slopes, (values, found) = jax.vmap(
                lambda unit: along((list(unit),)), out_axes=(None, 0, None)
            )(unit_vectors(len(moving)))
        slopes = [jnp.where(jnp.isfinite(values), slope, jnp.nan) for slope in slopes]
        status = 0 if np.ndim(found.status) == 0 else found.status
        return Computed([s[0] if count == 1 else s for s in slopes], status, found.trusted)

    def _slopes(self, term: terms.Slopes) -> Computed:
        found, slopes = [self[term.of]], []
        # All the slopes that are wanted of one term come from one pass.
        alike = [
            t
            for t in terms.within(terms.Joined(self.form.terms))
            if isinstance(t, terms.Slopes) and t.of == term.of
        ]
        wanted = {name for other in (term, *alike) for name in other.names}
        along = tuple(name for name in self.form.live if name in wanted or term.of == GROWTH_RATE)
        for name in term.names:
            if term.across_steps and name in self.form.stepped:
                found.append(self._difference(term.of, name))
                slopes.append(found[-1].values)
            else:
                found.append(self[terms.Gradient(term.of, along)])
                slopes.append(found[-1].values[along.index(name)])
        if term.relative:
            inverse = 1 / found[0].values
            slopes = [s * self.values[n] * inverse for n, s in zip(term.names, slopes, strict=True)]
        return Computed(slopes).after(*found)

    @cached_property
    def _either_side(self) -> DenseBlock:
        """These rows with each stepped parameter in turn a step lower, and then a step higher."""
        form, moved = self.form, []
        for i, name in enumerate(form.stepped):
            width, low, high = (self.constants[len(form.parameters) + 3 * i + k] for k in range(3))
            x = self.values[name]
            for side in (jnp.maximum(x - width, low), jnp.minimum(x + width, high)):
                moved.append([side if other == name else self.values[other] for other in form.live])
        return self._at([jnp.concatenate(column) for column in zip(*moved, strict=True)])

    def _difference(self, of: Term, name: str) -> Computed:
        """The slope across a parameter's steps. It is taken on one side if the other has none."""
        sides, first = self._either_side, 2 * self.form.stepped.index(name)

        def pair(array: Array) -> Array:
            split = array.reshape(*array.shape[:-1], -1, self.rows)
            return jnp.moveaxis(split, -2, 0)[first : first + 2]

        def whole(block: DenseBlock) -> Array:
            values = jnp.concatenate(columns_of(block[of].values, block.rows))
            return jnp.where(block.valid, values, jnp.nan)

        here, there, x = whole(self), pair(whole(sides)), pair(sides.values[name])[:, None]
        known = jnp.isfinite(there)
        there, x = jnp.where(known, there, here), jnp.where(known, x, self.values[name])
        slope: Stack = jnp.where(jnp.isfinite(here), (there[1] - there[0]) / (x[1] - x[0]), jnp.nan)
        trusted = pair(~sides.valid | sides[of].trusted).all(axis=0)
        return Computed(slope[0] if len(slope) == 1 else slope, 0, trusted)

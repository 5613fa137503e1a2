"""Computing terms from a life cycle's pattern, at a cost in proportion to its transitions.

A method named like an entry of the table is a faster way to it, or gives None if it has none. Rows
for which it cannot vouch are not `trusted`, and are done again by the general solver.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.matrix import sparse, squaring
from jaxdemog.matrix.arrays import take
from jaxdemog.matrix.chains import Chained, by_kind, is_chain
from jaxdemog.matrix.descriptors import log_ratio_time
from jaxdemog.matrix.elimination import Arc, Plan, plan_around
from jaxdemog.matrix.passes import Passes, Stack, Taped, Unrolled, Vectors
from jaxdemog.matrix.perron import Eigenpair
from jaxdemog.matrix.sparse import greatest, least, pick, scaled, times, total
from jaxdemog.matrix.status import Status
from jaxdemog.outputs.blocks import SURVIVAL_LIMIT, DenseBlock, Form
from jaxdemog.outputs.computed import Computed
from jaxdemog.outputs.sparse.graph import Evaluation
from jaxdemog.outputs.table import are_adult
from jaxdemog.outputs.terms import Gradient, Quantity, Slopes

# XLA takes about 10 ms to compile each step that is written out.
_MOST_UNROLLED, _MOST_UNROLLED_IN_CHAIN = 120, 30
_A, _U, _F = range(3)


def _passes(unrolled: bool, plan: Plan, arcs: Stack) -> Passes:
    if unrolled:
        return Unrolled(plan, arcs)
    return Chained(plan, arcs) if is_chain(plan) else Taped(plan, arcs)


class SparseBlock(DenseBlock):
    """For a form whose pattern has a `fast_work`."""

    def __init__(self, form: Form, given: Mapping[str, Array], constants: Array, rows: int) -> None:
        super().__init__(form, given, constants, rows)
        assert form.pattern is not None
        self.pattern, plan = form.pattern, form.pattern.plan
        most = _MOST_UNROLLED_IN_CHAIN if plan and is_chain(plan) else _MOST_UNROLLED
        self._unrolled = plan is not None and len(plan.steps) <= most
        if not self.pattern.as_written:
            self._arcs, self._pull_back, (self._parts, self._entries) = jax.vjp(
                self._evaluate, self.live, has_aux=True
            )
        elif any(isinstance(term, Slopes) for term in form.terms):
            # One pass gives the matrices and the way back. XLA does not see that two are alike.
            _, self._pull_back, self.matrices = jax.vjp(
                lambda live: ((built := self.build(live))[0], built), self.live, has_aux=True
            )

    def _evaluate(self, live: list[Array]) -> tuple[Stack, Any]:
        """The arcs of `A`. Beside them, those of each matrix and all the distinct ones."""
        pattern, values = self.pattern, self.values | dict(zip(self.form.live, live, strict=True))
        distinct = sorted({node for entries in pattern.entries for node in entries})
        settings = self.constants[len(self.constants) - len(pattern.slots) :]
        inputs = list(values.values())
        found = Evaluation(pattern.graph, inputs, distinct, self.rows, pattern.slots, settings)

        def stack(nodes: Sequence[int]) -> Stack:
            return list(map(found.one, nodes)) if self._unrolled or not nodes else found.many(nodes)

        parts = list(map(stack, pattern.entries))
        return parts[_A], (parts, stack(distinct))

    @cached_property
    def _faults(self) -> tuple[Array, Array]:
        if self.pattern.as_written:
            return super()._faults
        return ~jnp.isfinite(total(self._entries)) | self._missing_input, least(self._entries) < 0

    def _column_sums(self, matrix: int, values: Stack) -> tuple[list[int], Stack]:
        """The columns of `U` or `F` that are not empty, and the sums of `values` in them."""
        members: dict[int, list[int]] = {}
        for k, (_, j) in enumerate(self.pattern.arcs_of[matrix]):
            members.setdefault(j, []).append(k)
        if not isinstance(values, Array):
            return list(members), [total(pick(values, group)) for group in members.values()]
        layers = []
        for layer in range(max(map(len, members.values()))):
            present = np.array([layer < len(group) for group in members.values()])
            picked = pick(values, [group[min(layer, len(group) - 1)] for group in members.values()])
            layers.append(
                picked if present.all() else jnp.where(present[:, None], jnp.asarray(picked), 0)
            )
        return list(members), total(layers)  # type: ignore[arg-type]

    def _spread(self, places: Sequence[Any], values: Stack, wanted: Sequence[Any]) -> Array:
        """The `values` at `wanted` places, which are 0 where they are not among `places`."""
        slots = {place: k for k, place in enumerate(places)}
        padded = jnp.concatenate([jnp.asarray(values), jnp.zeros((1, self.rows))])
        return take(padded, [slots.get(place, len(slots)) for place in wanted])

    @cached_property
    def _survival_above_one(self) -> Any:
        if self.pattern.as_written:
            return super()._survival_above_one
        if len(self._parts) == 1 or not len(self._parts[_U]):
            return False
        most = greatest(self._column_sums(_U, self._parts[_U])[1])
        return most > SURVIVAL_LIMIT[self.form.precision]

    def _quantity(self, term: Quantity) -> Computed:
        if self.pattern.as_written:
            return self._eigenpair() if term.name == "eigenpair" else super()._quantity(term)
        faster = getattr(self, term.name, None)
        arcs = [] if term.arcs is None else [term.arcs]
        if faster is not None and (arcs or not term.name.startswith("matrix_")):
            found: Computed | None = faster(*arcs)
            if found is not None:
                return found
        return super()._quantity(term)

    def _gradient(self, term: Gradient, kind: type[DenseBlock] | None = None) -> Computed:
        # Repeated squaring has no rule for its derivatives.
        return super()._gradient(term, kind if self.pattern.plan else DenseBlock)

    @cached_property
    def _solution(self) -> sparse.Solution:
        plan, n = self.pattern.plan, self.pattern.size
        if plan is not None:
            passes = functools.partial(_passes, self._unrolled)
            return sparse.solve(plan, passes, self._arcs, self.valid)
        if self.pattern.as_written:
            return squaring.solve(self.matrices[0], self.valid, rows_first=True)
        A = self._spread(self.pattern.arcs_of[_A], self._arcs, list(np.ndindex(n, n)))
        return squaring.solve(A.reshape(n, n, self.rows), self.valid, rows_first=False)

    def _eigenpair(self) -> Computed:
        vectors = self.stable_stage().values, self.reproductive_value().values
        status = jnp.full(self.rows, Status.OK, jnp.int8)
        return self._solved(Eigenpair(self._solution.value, *vectors, status))

    def _solved(self, values: Any) -> Computed:
        return Computed(values, 0, self._solution.trusted)

    def _weights(self, arcs: Sequence[Arc]) -> Stack:
        """``v[i] * w[j]`` for each arc, not yet divided by ``v . w``."""
        left, right = self._solution.left, self._solution.right

        def of(some: Iterable[Arc]) -> Stack:
            to, origin = map(list, zip(*some, strict=True))
            return times(pick(left, to), pick(right, origin))

        kinds = [list(same) for _, same in itertools.groupby(arcs, lambda arc: by_kind(arc)[0])]
        if self._unrolled or len(kinds) > 3:
            return of(arcs)
        return jnp.concatenate([jnp.asarray(of(same)) for same in kinds])  # slices, not gathers

    def _growth_gradient(self) -> Computed:
        if not self.pattern.as_written:
            weights = self._weights(self.pattern.arcs_of[_A])
        elif hasattr(self, "_pull_back"):
            left, right = map(jnp.asarray, (self._solution.left, self._solution.right))
            weights = left.T[:, :, None] * right.T[:, None]
        else:
            return super()._growth_gradient()
        (slopes,) = self._pull_back(weights)
        return self._solved(scaled(slopes, 1 / self._solution.overlap))

    def growth_rate(self) -> Computed:
        return self._solved(self._solution.value)

    def stable_stage(self) -> Computed:
        return self._solved(scaled(self._solution.right, 1 / total(self._solution.right)))

    def reproductive_value(self) -> Computed:
        _, right, left, overlap, _ = self._solution
        return self._solved(scaled(left, total(right) / overlap))

    def matrix_sensitivity(self, arcs: Sequence[Arc]) -> Computed | None:
        if not arcs:
            return None
        return self._solved(scaled(self._weights(arcs), 1 / self._solution.overlap))

    def matrix_elasticity(self, arcs: Sequence[Arc]) -> Computed:
        slopes = self[Quantity("matrix_sensitivity", tuple(arcs))].values
        same = list(arcs) == self.pattern.arcs_of[_A]
        rates = self._arcs if same else self._spread(self.pattern.arcs_of[_A], self._arcs, arcs)
        return self._solved(scaled(times(slopes, rates), 1 / self._solution.value))

    def life_stage_elasticity(self) -> Computed | None:
        plan, arcs_of, stages = self.pattern.plan, self.pattern.arcs_of, range(self.pattern.size)
        if not (plan and is_chain(plan) and arcs_of[_U] and {i for i, _ in arcs_of[_F]} == {0}):
            return None
        U, F = self._parts[_U], self._parts[_F]
        if self.form.juveniles is None:
            fecundity = self._spread(*self._column_sums(_F, F), stages)
            stays = self._spread(arcs_of[_U], U, [(j, j) for j in stages]) > 0
            follows_barren = (jnp.roll(fecundity, 1, axis=0) == 0).at[0].set(False)
            young = jnp.cumsum(are_adult(fecundity, stays, follows_barren), axis=0) == 0
        else:
            young = jnp.array(self.form.juveniles)[:, None]
        young = take(young, [j for _, j in arcs_of[_U]])
        survival = jnp.asarray(times(U, self._weights(arcs_of[_U])))
        parts = times(F, self._weights(arcs_of[_F])), survival * young, survival * ~young
        whole = self._solution.value * self._solution.overlap
        return self._solved([total(part) / whole for part in parts])

    def _cohort(self, start: int, columns: list[int], rewards: Stack) -> Computed | None:
        """Follow a cohort from `start`, earning a reward each step that it spends in `columns`.

        An extra stage feeds `start` and collects the rewards. Eliminating all others at mu = 1
        leaves the lifetime reward as its loop; the "eigenvectors" are the time spent in each stage
        and the reward still to come from it. It is put first, so that a chain stays a chain.
        """
        one, U, extra = jnp.ones(self.rows), self._parts[_U], -1
        arcs = [*self.pattern.arcs_of[_U], (start, extra), *[(extra, j) for j in columns]]
        arcs = [(i + 1, j + 1) for i, j in arcs]
        plan = plan_around(self.pattern.size + 1, arcs, 0, 2 * self.pattern.most_steps)
        if plan is None:
            return None
        values: Stack = (
            [*U, one, *rewards]
            if self._unrolled
            else jnp.concatenate([jnp.asarray(x).reshape(-1, self.rows) for x in (U, one, rewards)])
        )
        passes = _passes(self._unrolled, plan, values)
        found = passes.vectors(jnp.where(self.valid, one, jnp.nan), 0 * one)
        # The longest stay bounds the rounding that the pivots have suffered.
        margin = sparse.smallest_pivot(one.dtype)
        trusted = (found.pivot > margin) & (total(found.right) * margin < 1)
        weight = passes.weight_at_one() if isinstance(passes, Chained) else found.weight
        masked = jnp.where(self.valid, weight, jnp.nan)
        vectors = Vectors(masked, found.pivot, found.right[1:], found.left[1:])
        return Computed(vectors, 0, trusted)

    def _offspring(self, start: int) -> Computed | None:
        if not len(self._parts[_F]):
            return None
        return self._cohort(start, *self._column_sums(_F, self._parts[_F]))

    @cached_property
    def _newborns(self) -> Computed | None:
        """A cohort's offspring, if all are born into one stage: R0 is then a plain sum."""
        stages = {i for i, _ in self.pattern.arcs_of[_F]}
        return self._offspring(stages.pop()) if len(stages) == 1 else None

    @cached_property
    def stationary_stage(self) -> Computed:
        if self.pattern.as_written or self._newborns is None:
            return self[Quantity("stable_stage")]
        stays = self._newborns.values.right
        return self._newborns._replace(values=scaled(stays, 1 / total(stays)))

    def life_expectancy(self) -> Computed | None:
        n = self.pattern.size
        if (found := self._cohort(0, list(range(n)), jnp.ones((n, self.rows)))) is None:
            return None
        margin = sparse.smallest_pivot(found.values.weight.dtype)
        return Computed(found.values.left, 0, total(found.values.left) * margin < 1).after(found)

    def net_reproductive_rate(self) -> Computed | None:
        return self._newborns and self._newborns._replace(values=self._newborns.values.weight)

    def generation_time_log_ratio(self) -> Computed | None:
        if self._newborns is None:
            return None
        (rate, w, *_), (R0, _, _, to_come) = self._solution, self._newborns.values
        births = total(times(self._parts[_F], pick(w, [j for _, j in self.pattern.arcs_of[_F]])))
        time = log_ratio_time(rate, R0, total(times(to_come, w)) / births, births > 0)
        return self._solved(time).after(self._newborns)

    def generation_time_parent_age(self) -> Computed | None:
        if not len(self._parts[_F]):
            return None
        births = total(times(self._parts[_F], self._weights(self.pattern.arcs_of[_F])))
        whole = self._solution.value * self._solution.overlap
        return self._solved(whole / jnp.where(births > 0, births, jnp.nan))

    def generation_time_cohort(self) -> Computed | None:
        if (found := self._offspring(0)) is None:
            return None
        offspring, _, stays, to_come = found.values
        return found._replace(values=total(times(stays, to_come)) / offspring)

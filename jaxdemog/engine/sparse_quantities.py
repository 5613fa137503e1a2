"""The built-in quantities from a life cycle's pattern, with the rows on the last axis throughout.

Rows for which this way cannot vouch are marked as not `trusted`, and are done again by the general
solver.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.engine.quantities import Quantities
from jaxdemog.engine.structure import SURVIVAL_LIMIT, Structure
from jaxdemog.matrix import sparse, squaring
from jaxdemog.matrix.arrays import take
from jaxdemog.matrix.chains import Chained, is_chain
from jaxdemog.matrix.descriptors import log_ratio_time
from jaxdemog.matrix.elimination import Arc, Plan, plan_around
from jaxdemog.matrix.passes import Passes, Stack, Taped, Unrolled, Vectors
from jaxdemog.matrix.sparse import greatest, least, pick, times, total
from jaxdemog.outputs.sparse.graph import Evaluation

# XLA takes about 10 ms to compile each step that is written out.
_MOST_UNROLLED, _MOST_UNROLLED_IN_CHAIN = 120, 30


class SparseQuantities(Quantities):
    """Costs in proportion to the number of transitions."""

    def __init__(self, structure: Structure, inputs: Sequence[Array], rows: int) -> None:
        super().__init__(structure, inputs, rows)
        plan = structure.plan
        most = _MOST_UNROLLED_IN_CHAIN if plan and is_chain(plan) else _MOST_UNROLLED
        self._unrolled = plan is not None and len(plan.steps) <= most
        self._arcs, self._pull_back, self._parts = jax.vjp(
            self._evaluate, self.inputs, has_aux=True
        )

    def _evaluate(self, inputs: list[Array]) -> tuple[Stack, dict[str, Any]]:
        """The arcs of `A`, and beside them the arcs of `U` and `F` and the checks on them."""
        structure = self.structure
        assert structure.graph is not None
        found = Evaluation(structure.graph, inputs, np.unique(structure.nodes).tolist(), self.rows)

        def stack(nodes: Sequence[int]) -> Stack:
            return [found.one(node) for node in nodes] if self._unrolled else found.many(nodes)

        A = [structure.nodes[0][arc] for arc in structure.arcs]
        parts: dict[str, Any] = {}
        entries = set(A)
        for matrix, name in zip(range(1, len(structure.nodes)), "UF", strict=False):
            nodes = [structure.nodes[matrix][arc] for arc in structure.arcs_of(matrix)]
            parts[name] = stack(nodes) if nodes else []
            entries.update(nodes)
        parts["entries"] = stack(sorted(entries))
        return stack(A), parts

    def _passes(self, plan: Plan, arcs: Stack) -> Passes:
        if self._unrolled:
            return Unrolled(plan, arcs)
        return Chained(plan, arcs) if is_chain(plan) else Taped(plan, arcs)

    @cached_property
    def _faults(self) -> tuple[Array, Array]:
        entries = self._parts["entries"]
        return ~jnp.isfinite(total(entries)) | self._missing_input, least(entries) < 0

    def _column_sums(self, matrix: int, values: Stack) -> tuple[list[int], Stack]:
        """The columns of `U` (1) or `F` (2) that are not empty, and their sums."""
        members: dict[int, list[int]] = {}
        for k, (_, j) in enumerate(self.structure.arcs_of(matrix)):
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

    @cached_property
    def doubtful(self) -> Any:
        if not len(self._parts.get("U", ())):
            return False
        most = greatest(self._column_sums(1, self._parts["U"])[1])
        return most > SURVIVAL_LIMIT[most.dtype.name]

    @cached_property
    def _solution(self) -> sparse.Solution:
        plan, n = self.structure.plan, self.structure.size
        if plan is not None:
            solution = sparse.solve(plan, self._passes, self._arcs, self.valid)
        else:
            slots = {arc: k for k, arc in enumerate(self.structure.arcs)}
            padded = jnp.concatenate([jnp.asarray(self._arcs), jnp.zeros((1, self.rows))])
            A = take(padded, [slots.get((i, j), len(slots)) for i, j in np.ndindex(n, n)])
            solution = squaring.solve(A.reshape(n, n, self.rows), self.valid)
        self.trusted = self.trusted & solution.trusted
        return solution

    def _scaled(self, values: Stack, factor: Array) -> Stack:
        return values * factor if isinstance(values, Array) else [x * factor for x in values]

    @cached_property
    def growth_rate(self) -> Array:
        return self._solution.value

    @cached_property
    def stable_stage(self) -> Stack:
        return self._scaled(self._solution.right, 1 / total(self._solution.right))

    @cached_property
    def reproductive_value(self) -> Stack:
        solution = self._solution
        return self._scaled(solution.left, total(solution.right) / solution.overlap)

    def _weights(self, arcs: Sequence[Arc]) -> Stack:
        """``v[i] * w[j]`` for each arc, not yet divided by ``v . w``."""
        to, origin = map(list, zip(*arcs, strict=True))
        return times(pick(self._solution.left, to), pick(self._solution.right, origin))

    @cached_property
    def sensitivity(self) -> Stack:
        slopes = self._pull_back(self._weights(self.structure.arcs))[0]
        return self._scaled(slopes, 1 / self._solution.overlap)

    @cached_property
    def matrix_sensitivity(self) -> Stack:
        return self._scaled(self._weights(self.structure.arcs), 1 / self._solution.overlap)

    @cached_property
    def matrix_elasticity(self) -> Stack:
        return self._scaled(times(self.matrix_sensitivity, self._arcs), 1 / self.growth_rate)

    def _cohort(self, start: int, columns: list[int], rewards: Stack) -> Vectors | None:
        """Follow a cohort from `start`, earning a reward each step that it spends in `columns`.

        An extra stage feeds `start` and collects the rewards. Eliminating all others at mu = 1
        leaves the lifetime reward as its loop; the "eigenvectors" are the time spent in each stage
        and the reward still to come from it.
        """
        extra, one = self.structure.size, jnp.ones(self.rows)
        arcs = [*self.structure.arcs_of(1), (start, extra), *[(extra, j) for j in columns]]
        plan = plan_around(extra + 1, arcs, extra, 2 * self.structure.most_steps)
        if plan is None:
            return None
        values: Stack = (
            [*self._parts["U"], one, *rewards]
            if self._unrolled
            else jnp.concatenate(
                [
                    jnp.asarray(part).reshape(-1, self.rows)
                    for part in (self._parts["U"], one, rewards)
                ]
            )
        )
        found = self._passes(plan, values).vectors(jnp.where(self.valid, one, jnp.nan), 0 * one)
        # The longest stay bounds the rounding that the pivots have suffered.
        margin = sparse.smallest_pivot(one.dtype)
        self.trusted = self.trusted & (found.pivot > margin) & (total(found.right) * margin < 1)
        masked = jnp.where(self.valid, found.weight, jnp.nan)
        return Vectors(masked, found.pivot, found.right[:extra], found.left[:extra])

    def _offspring(self, start: int) -> Vectors | None:
        if not len(self._parts["F"]):
            return None
        return self._cohort(start, *self._column_sums(2, self._parts["F"]))

    @cached_property
    def _newborns(self) -> Vectors | None:
        """A cohort's offspring, if all are born into one stage: R0 is then a plain sum."""
        stages = {i for i, _ in self.structure.arcs_of(2)}
        return self._offspring(stages.pop()) if len(stages) == 1 else None

    @cached_property
    def life_expectancy(self) -> Stack:
        n = self.structure.size
        found = self._cohort(0, list(range(n)), jnp.ones((n, self.rows)))
        if found is None:
            return super().life_expectancy
        margin = sparse.smallest_pivot(found.weight.dtype)
        self.trusted = self.trusted & (total(found.left) * margin < 1)
        return found.left

    @cached_property
    def net_reproductive_rate(self) -> Array:
        return super().net_reproductive_rate if self._newborns is None else self._newborns.weight

    @cached_property
    def generation_time(self) -> Array:
        if self._newborns is None:
            return super().generation_time
        w = self._solution.right
        births = total(times(self._parts["F"], pick(w, [j for _, j in self.structure.arcs_of(2)])))
        slope = total(times(self._newborns.left, w)) / births
        return log_ratio_time(self.growth_rate, self._newborns.weight, slope, births > 0)

    @cached_property
    def generation_time_parent_age(self) -> Array:
        if not len(self._parts["F"]):
            return super().generation_time_parent_age
        births = total(times(self._parts["F"], self._weights(self.structure.arcs_of(2))))
        return self.growth_rate * self._solution.overlap / jnp.where(births > 0, births, jnp.nan)

    @cached_property
    def generation_time_cohort(self) -> Array:
        found = self._offspring(0)
        if found is None:
            return super().generation_time_cohort
        return total(times(found.right, found.left)) / found.weight

"""What is known about a model before any row is drawn: its pattern and solving plan."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.extend import core

from jaxdemog.matrix.elimination import Arc, Plan, plan_for
from jaxdemog.outputs.sparse.graph import Graph, TooIntricateError
from jaxdemog.outputs.sparse.tracing import graph_of, work_in

# Survival that sums to 1 in decimals may exceed it by rounding.
SURVIVAL_LIMIT = {"float64": 1 + 1e-9, "float32": 1 + 1e-5}
_MOST_STAGES_SQUARED = 24


class Structure:
    """A life cycle's trace, from its varying parameters to `A`, and `U` and `F` if it has them."""

    def __init__(self, trace: core.ClosedJaxpr) -> None:
        self._trace = trace
        self.size = n = trace.out_avals[0].shape[0]
        self.graph: Graph | None = None
        self.nodes: list[np.ndarray] = []  # of each matrix
        self.plan: Plan | None = None
        self.arcs: list[Arc] = [(i, j) for j in range(n) for i in range(n)]
        self.dense_work = work_in(trace.jaxpr) + 10 * n * n
        self.fast_work: int | None = None  # None if only the general solver will do
        self.most_steps = max(1000, min(n**3 // 10, 20_000))
        try:
            self.graph, self.nodes = graph_of(trace)
        except TooIntricateError:
            return
        self.arcs = self.arcs_of(0)
        plan = plan_for(n, self.arcs, self.most_steps)
        if not self.arcs or (plan is not None and not plan.loop_steps):
            return
        # Beyond so many steps for each iteration, products of whole matrices are the faster way.
        if plan is not None and plan.loop_steps <= max(100, n**3 // 40):
            self.plan = plan
        if self.plan is not None or n <= _MOST_STAGES_SQUARED:
            nodes = len(self.graph.needed(np.unique(self.nodes).tolist()))
            solving = len(self.plan.steps) if self.plan else 30 * n * n
            self.fast_work = nodes + solving + work_in(trace.jaxpr, loops_only=True)

    def build(self, values: Sequence[Array]) -> list[Array]:
        """One row's matrices."""
        return list(core.jaxpr_as_fun(self._trace)(*values))

    def arcs_of(self, matrix: int) -> list[Arc]:
        """The entries of `A` (0), `U` (1) or `F` (2) that are not always zero, by column."""
        assert self.graph is not None
        nodes = self.nodes[matrix]
        zeros = [number for number in np.unique(nodes).tolist() if self.graph.value(number) == 0]
        return [(i, j) for j, i in np.argwhere(~np.isin(nodes, zeros).T).tolist()]

"""What is known about a life cycle before any row is drawn: its transitions, and a solving plan."""

import contextlib
import functools

import jax
import numpy as np

from jaxdemog.core.traces import Trace
from jaxdemog.matrix.elimination import Arc, Plan, plan_for
from jaxdemog.outputs.sparse.graph import Graph, Operation, TooIntricateError
from jaxdemog.outputs.sparse.tracing import graph_of, work_in

_MOST_STAGES_SQUARED = 24


class Pattern:
    """Of a life cycle whose parameters are `fixed` at these values, or live where None.

    Two are equal if they differ only in their `settings`, which a compiled program is given.
    """

    def __init__(self, life_cycle: Trace, fixed: tuple[float | None, ...]) -> None:
        self.size = n = life_cycle.jaxpr.out_avals[0].shape[0]
        self.graph = Graph()
        self.nodes: list[np.ndarray] = []  # of A, and of U and F if there are such
        self.plan: Plan | None = None
        self.fast_work: int | None = None  # None if only the general solver will do
        self.most_steps = max(1000, min(n**3 // 10, 20_000))
        # Constants folded into the graph merge equal nodes, so one that is too large may then fit.
        for fold in (False, True):
            if not self.nodes:
                with contextlib.suppress(TooIntricateError):
                    self.graph, self.nodes = graph_of(life_cycle.jaxpr, fixed, fold=fold)
        self.arcs_of = [self._arcs(nodes) for nodes in self.nodes]
        self.arcs = self.arcs_of[0] if self.nodes else [(i, j) for j, i in np.ndindex(n, n)]
        self.entries = [
            [int(nodes[arc]) for arc in arcs]
            for nodes, arcs in zip(self.nodes, self.arcs_of, strict=True)
        ]
        needed = self.graph.needed(node for entries in self.entries for node in entries)
        self.slots = {node: k for k, node in enumerate(filter(self.graph.is_setting, needed))}
        self.settings = [float(self.graph.present[node]) for node in self.slots]
        live = tuple(value is None for value in fixed)
        shape = [node.arguments for node in self.graph.nodes if isinstance(node.action, Operation)]
        self._key = life_cycle, repr([live, self.graph.folded, shape, self.arcs_of, self.entries])
        if self.nodes and self.arcs:
            self._plan(len(needed) + work_in(life_cycle.jaxpr.jaxpr, loops_only=True))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def _arcs(self, nodes: np.ndarray) -> list[Arc]:
        """The entries that are not zero in every row, by column."""
        zeros = [node for node in np.unique(nodes).tolist() if self.graph.present.get(node) == 0]
        return [(i, j) for j, i in np.argwhere(~np.isin(nodes, zeros).T).tolist()]

    def _plan(self, building: int) -> None:
        n, plan = self.size, plan_for(self.size, self.arcs, self.most_steps)
        if plan is not None and not plan.loop_steps:
            return
        # Beyond so many steps for each iteration, products of whole matrices are the faster way.
        if plan is not None and plan.loop_steps <= max(100, n**3 // 40):
            self.plan, self.fast_work = plan, building + len(plan.steps)
        elif n <= _MOST_STAGES_SQUARED:
            self.fast_work = building + 30 * n * n


@functools.lru_cache(maxsize=32)
def pattern_of(life_cycle: Trace, fixed: tuple[float | None, ...]) -> Pattern:
    """The pattern, which may be asked for inside a user's own `jax.jit`."""
    with jax.core.eval_context():
        return Pattern(life_cycle, fixed)

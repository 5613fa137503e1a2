"""What is known about a life cycle before any row is drawn: its transitions, and a solving plan."""

import contextlib
import functools

import jax
import numpy as np
from jax import Array

from jaxdemog.core.compiling import BRIEF, usable
from jaxdemog.core.errors import warn
from jaxdemog.core.traces import Trace
from jaxdemog.matrix.chains import by_kind
from jaxdemog.matrix.elimination import Arc, Plan, groups_of, plan_for
from jaxdemog.matrix.squaring import MOST_STAGES_ROWS_LAST
from jaxdemog.outputs.sparse.graph import Evaluation, Graph, Operation, TooIntricateError
from jaxdemog.outputs.sparse.tracing import graph_of, work_in

# The last series of JAX whose traces the tests have read. On a later one, each graph is checked.
NEWEST_TESTED_JAX = (0, 12)
_ENTRIES_IN_CACHE = 2**14  # of a block's matrices, for which it holds several arrays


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
        self.as_written = False  # whether the matrices are built by the trace, and not the graph
        understood = True
        try:
            self.graph, self.nodes = _read(life_cycle, fixed)
        except Exception as error:  # The reader leans on JAX's internals, which may change anyhow.
            understood = False
            cause, tested = repr(error)[:200], ".".join(map(str, NEWEST_TESTED_JAX))
            warn(
                f"jaxdemog cannot read how JAX {jax.__version__} traces this life cycle: {cause}. "
                "It uses its general solver, which gives the same results more slowly. "
                f"It was tested with JAX 0.10 to {tested}."
            )
        self.arcs_of = [self._arcs(nodes) for nodes in self.nodes]
        self.arcs = self.arcs_of[0] if self.nodes else [(i, j) for j, i in np.ndindex(n, n)]
        # The outputs' columns follow `arcs`. The solver's stacks follow `arcs_of`.
        if all(i in (0, j, j + 1) for i, j in self.arcs):
            self.arcs_of = [sorted(arcs, key=by_kind) for arcs in self.arcs_of]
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
        if understood and self.arcs:
            self._plan(life_cycle, len(needed))

    @property
    def most_cpu_rows(self) -> int | None:
        """Large matrices need no neighbours to fill a CPU's vectors, and a few fill its cache."""
        if not self.as_written or self.size <= MOST_STAGES_ROWS_LAST:
            return None
        return 1 << max(_ENTRIES_IN_CACHE // self.size**2, 1).bit_length() - 1

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def _arcs(self, nodes: np.ndarray) -> list[Arc]:
        """The entries that are not zero in every row, by column."""
        zeros = [node for node in np.unique(nodes).tolist() if self.graph.present.get(node) == 0]
        return [(i, j) for j, i in np.argwhere(~np.isin(nodes, zeros).T).tolist()]

    def _plan(self, life_cycle: Trace, nodes: int) -> None:
        n, jaxpr = self.size, life_cycle.jaxpr.jaxpr
        building = nodes + work_in(jaxpr, loops_only=True)
        plan = plan_for(n, self.arcs_of[0], self.most_steps) if self.nodes else None
        if plan is not None and not plan.loop_steps:
            return
        # Beyond so many steps for each iteration, products of whole matrices are the faster way.
        if plan is not None and plan.loop_steps <= max(100, n**3 // 40):
            self.plan, self.fast_work = plan, building + len(plan.steps)
        elif len(groups_of(n, self.arcs)) == 1:  # Squaring vouches for no other.
            self.as_written = n > MOST_STAGES_ROWS_LAST or not self.nodes
            self.fast_work = (work_in(jaxpr) if self.as_written else building) + 10 * n * n


def _read(life_cycle: Trace, fixed: tuple[float | None, ...]) -> tuple[Graph, list[np.ndarray]]:
    """The graph and its matrices' nodes, of which there are none if it would be too large."""
    # Constants folded into the graph merge equal nodes, so one that is too large may then fit.
    for fold in (False, True):
        with contextlib.suppress(TooIntricateError):
            graph, nodes = graph_of(life_cycle.jaxpr, fixed, fold=fold)
            if jax.__version_info__[:2] > NEWEST_TESTED_JAX:
                _compare(graph, nodes, life_cycle, fixed)
            return graph, nodes
    return Graph(), []


def _compare(
    graph: Graph, nodes: list[np.ndarray], life_cycle: Trace, fixed: tuple[float | None, ...]
) -> None:
    """Raise an error unless the graph gives the trace's matrices in a few arbitrary rows."""
    dtype = life_cycle.jaxpr.out_avals[0].dtype
    drawn = np.random.default_rng(0).uniform(0.1, 0.9, (len(fixed), 4)) * [1, 1, 5, 50]
    inputs = [
        np.full(4, row if x is None else x, dtype) for x, row in zip(fixed, drawn, strict=True)
    ]
    distinct, which = np.unique(np.ravel(nodes), return_inverse=True)
    wanted = distinct.tolist()
    slots = {node: k for k, node in enumerate(filter(graph.is_setting, graph.needed(wanted)))}
    settings = np.array([graph.present[node] for node in slots], dtype)

    def both(inputs: list[Array], settings: Array) -> tuple[Array, list[Array]]:
        read = Evaluation(graph, inputs, wanted, 4, slots, settings).many(wanted)
        return read, jax.vmap(life_cycle, out_axes=-1, axis_size=4)(*inputs)

    read, traced = jax.jit(both, compiler_options=usable(BRIEF))(inputs, settings)
    expected, close = np.reshape(traced, (-1, 4)), np.finfo(dtype).eps ** 0.4
    agree = np.isclose(np.asarray(read)[which], expected, rtol=close, atol=close**2)
    if not agree[np.isfinite(expected)].all():
        raise ValueError("the matrix that was read is not the one that JAX computes")


@functools.lru_cache(maxsize=32)
def pattern_of(life_cycle: Trace, fixed: tuple[float | None, ...]) -> Pattern:
    """The pattern, which may be asked for inside a user's own `jax.jit`."""
    with jax.core.eval_context():
        return Pattern(life_cycle, fixed)

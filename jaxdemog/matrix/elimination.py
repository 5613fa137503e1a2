"""Planning Gaussian elimination on a life cycle's pattern, before any number is known.

Removing a stage `e` from the life-cycle graph replaces each path ``j -> e -> i`` by an arc of
weight ``a[i, e] a[e, j] / (mu - a[e, e])``. When only the root is left, its loop holds the
discounted weight of all loops through it. Substituting back gives both eigenvectors. Every step has
the one form ``c + a b / (mu - d)``, and none depends on the values.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

Arc = tuple[int, int]  # to, from

# Values live in numbered slots: these two constants, then the arcs, then each step's result.
ZERO, ONE, FIRST_ARC = 0, 1, 2


class EliminationStep(NamedTuple):
    """``slots[c] + slots[a] * slots[b] / (mu - slots[d])``"""

    c: int
    a: int
    b: int
    d: int


@dataclasses.dataclass(frozen=True)
class Plan:
    """The steps for one pattern, and the slots in which their results end up."""

    arcs: tuple[Arc, ...]
    root: int
    steps: tuple[EliminationStep, ...]
    loop_steps: int  # the first so many give `loops`; the rest only serve the eigenvectors
    loops: int  # the weight of the loops through the root, but for its own self-loop
    root_loop: int
    self_loops: tuple[int, ...]  # of the stages that lie on a loop with the root
    diagonals: tuple[int, ...]  # mu minus each of these is a pivot
    right: tuple[int, ...]  # 1 at the root, as is `left`
    left: tuple[int, ...]
    inner_loops: bool  # whether a loop of several stages avoids the root

    @property
    def first_step(self) -> int:
        return FIRST_ARC + len(self.arcs)


def plan_for(size: int, arcs: Sequence[Arc], most_steps: int) -> Plan | None:
    """The cheapest plan among likely roots, or None if it is too long or there is no loop."""
    group = max(groups_of(size, arcs), key=len, default=[])
    if len(group) == 1:
        group = [i for i, j in arcs if i == j][:1]
    if not group or len(arcs) > most_steps:
        return None
    degree = np.bincount([i for i, j in arcs if i != j], minlength=size)
    busiest = sorted(group, key=lambda stage: -degree[stage])[:3]
    plans = [
        plan_around(size, arcs, root, most_steps) for root in dict.fromkeys([group[0], *busiest])
    ]
    return min(filter(None, plans), key=lambda p: (p.inner_loops, p.loop_steps), default=None)


def plan_around(size: int, arcs: Sequence[Arc], root: int, most_steps: int) -> Plan | None:
    """Eliminate every stage but `root`, each time the one that makes the fewest new arcs."""
    slots = {arc: FIRST_ARC + k for k, arc in enumerate(arcs)}
    diagonal = [slots.get((i, i), ZERO) for i in range(size)]
    original, diagonal[root] = list(diagonal), ZERO
    into: list[dict[int, int]] = [{} for _ in range(size)]
    out_of: list[dict[int, int]] = [{} for _ in range(size)]
    for (i, j), slot in slots.items():
        if i != j:
            into[i][j] = out_of[j][i] = slot
    steps: list[EliminationStep] = []

    def step(c: int, a: int, b: int, stage: int) -> int:
        steps.append(EliminationStep(c, a, b, diagonal[stage]))
        return FIRST_ARC + len(arcs) + len(steps) - 1

    def eliminate(stages: Iterable[int]) -> list[int]:
        waiting, order = set(stages), []
        while waiting and len(steps) <= most_steps:
            e = min(waiting, key=lambda s: (len(into[s]) * len(out_of[s]), -s))
            waiting.remove(e)
            order.append(e)
            for j in into[e]:
                del out_of[j][e]
            for i, a in out_of[e].items():
                del into[i][e]
                for j, b in into[e].items():
                    if i == j:
                        diagonal[i] = step(diagonal[i], a, b, e)
                    else:
                        into[i][j] = out_of[j][i] = step(into[i].get(j, ZERO), a, b, e)
        return order

    group = next(group for group in groups_of(size, arcs) if root in group)
    order = eliminate(set(group) - {root})
    loop_steps = len(steps)
    inner_loops = any(diagonal[stage] != original[stage] for stage in order)
    order += eliminate(set(range(size)) - set(group))
    if len(steps) > most_steps:
        return None

    right, left = [ZERO] * size, [ZERO] * size
    for vector, neighbours in ((right, into), (left, out_of)):
        vector[root] = ONE
        for e in reversed(order):
            for other, slot in neighbours[e].items():
                if vector[other] != ZERO:
                    vector[e] = step(vector[e], slot, vector[other], e)
    return Plan(
        arcs=tuple(arcs),
        root=root,
        steps=tuple(steps),
        loop_steps=loop_steps,
        loops=diagonal[root],
        root_loop=original[root],
        self_loops=tuple(original[stage] for stage in group if original[stage] != ZERO),
        diagonals=tuple(dict.fromkeys(diagonal[stage] for stage in order)),
        right=tuple(right),
        left=tuple(left),
        inner_loops=inner_loops,
    )


def groups_of(size: int, arcs: Sequence[Arc]) -> list[list[int]]:
    """The sets of stages that all lead to each other."""
    reach = np.eye(size, dtype=np.float32)
    for arc in arcs:
        reach[arc] = 1
    for _ in range(size.bit_length()):
        reach = np.minimum(reach @ reach, 1)
    leader = np.argmax(reach * reach.T, axis=1)
    return [np.flatnonzero(leader == first).tolist() for first in np.unique(leader)]

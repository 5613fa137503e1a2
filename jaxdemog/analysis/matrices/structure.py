"""The life-cycle graph: which stages lead to one another, and in cycles of what length."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

# Eigenvalues this close to the dominant one, relatively, are what the solver counts as tied.
_TIED = 1e-9


@dataclasses.dataclass(frozen=True)
class StageGroups:
    """The groups of stages that all lead to one another, and each group's period.

    A period is the greatest common divisor of the lengths of a group's loops, or 0 without any.
    """

    leaders: list[int]  # for each stage, the first of its group
    stage_periods: list[int]  # and the period of its group

    @functools.cached_property
    def groups(self) -> tuple[np.ndarray, ...]:
        leaders = np.array(self.leaders)
        return tuple(np.flatnonzero(leaders == leader) for leader in sorted(set(self.leaders)))

    @property
    def periods(self) -> tuple[int, ...]:
        return tuple(self.stage_periods[leader] for leader in sorted(set(self.leaders)))

    @property
    def irreducible(self) -> bool:
        """Whether every stage leads to every stage."""
        return not any(self.leaders) and self.stage_periods[0] > 0

    @property
    def primitive(self) -> bool:
        """Whether it is irreducible and not periodic, so that every start converges."""
        return not any(self.leaders) and self.stage_periods[0] == 1


def structure_of(A: np.ndarray) -> StageGroups:
    """The structure of the graph that has an arc for each positive entry.

    >>> structure_of(np.array([[0, 2], [0.5, 0]])).periods
    (2,)
    """
    return structures_of(A[None], [len(A)])[0]


def structures_of(A: np.ndarray, sizes: Sequence[int]) -> list[StageGroups]:
    """The same for a stack of matrices of these `sizes`, which are padded with zeros."""
    arcs, stages = A > 0, np.arange(A.shape[-1])
    leads = (arcs | np.eye(len(stages), dtype=bool)).astype(np.float32)
    for _ in range(math.ceil(math.log2(len(stages)))):
        leads = np.minimum(leads @ leads, 1)
    together = leads * leads.swapaxes(1, 2) > 0
    leaders, arcs = together.argmax(axis=1), arcs & together
    # Each group is searched from its leader. An arc that is no shortest way closes a loop.
    distance, frontier = np.full(leaders.shape, -1), leaders == stages
    onward, steps = arcs.astype(np.float32), 0
    while frontier.any():
        distance[frontier] = steps
        frontier, steps = ((onward @ frontier[:, :, None])[:, :, 0] > 0) & (distance < 0), steps + 1
    which, targets, sources = np.nonzero(arcs)
    periods, detours = (
        np.zeros_like(leaders),
        distance[which, sources] + 1 - distance[which, targets],
    )
    np.gcd.at(periods, (which, leaders[which, sources]), detours)
    periods = np.take_along_axis(periods, leaders, axis=1)
    rows = zip(leaders.tolist(), periods.tolist(), sizes, strict=False)
    return [StageGroups(first[:size], period[:size]) for first, period, size in rows]


def lasting_period(A: np.ndarray, rate: float, structure: StageGroups) -> int:
    """The length of any cycle that the population keeps up for ever."""
    period = 1
    if max(structure.stage_periods) <= 1:
        return period
    for group, own in zip(structure.groups, structure.periods, strict=True):
        if own > 1 and 0 < rate < math.inf:
            # The determinant changes sign at the group's own growth rate, and at nothing above it.
            shifted = (1 - _TIED) * np.eye(len(group)) - A[group][:, group] / rate
            if len(structure.groups) == 1 or np.linalg.slogdet(shifted).sign <= 0:
                period = math.lcm(period, own)
    return period

"""The life-cycle graph: which stages lead to one another, and in cycles of what length."""

import dataclasses
import functools
import math

import numpy as np

# Eigenvalues this close to the dominant one, relatively, are what the solver counts as tied.
_TIED = 1e-9


@dataclasses.dataclass(frozen=True)
class StageGroups:
    """The groups of stages that all lead to one another, and each group's period.

    A period is the greatest common divisor of the lengths of a group's loops, or 0 without any.
    """

    groups: tuple[np.ndarray, ...]
    periods: tuple[int, ...]

    @property
    def irreducible(self) -> bool:
        """Whether every stage leads to every stage."""
        return len(self.groups) == 1 and self.periods[0] > 0

    @property
    def primitive(self) -> bool:
        """Whether it is irreducible and not periodic, so that every start converges."""
        return self.periods == (1,)


def structure_of(A: np.ndarray) -> StageGroups:
    """The structure of the graph that has an arc for each positive entry.

    >>> structure_of(np.array([[0, 2], [0.5, 0]])).periods
    (2,)
    """
    return _structure((A > 0).tobytes(), len(A))


@functools.lru_cache(maxsize=64)  # The matrices of one study follow each other, with one pattern.
def _structure(pattern: bytes, size: int) -> StageGroups:
    arcs = np.frombuffer(pattern, dtype=bool).reshape(size, size)
    # For the small graphs that come in thousands, this is much quicker than SciPy's sparse search.
    leads = (arcs | np.eye(size, dtype=bool)).astype(np.float32)
    for _ in range(math.ceil(math.log2(size))):
        leads = np.minimum(leads @ leads, 1)
    leaders = np.argmax(leads * leads.T, axis=0)
    groups = tuple(np.flatnonzero(leaders == leader) for leader in np.unique(leaders))
    return StageGroups(groups, tuple(_period(arcs[group][:, group]) for group in groups))


def _period(arcs: np.ndarray) -> int:
    if arcs.diagonal().any():
        return 1
    distance = np.full(len(arcs), -1)
    frontier, steps = np.arange(len(arcs)) == 0, 0
    while frontier.any():
        distance[frontier] = steps
        frontier, steps = arcs[:, frontier].any(axis=1) & (distance < 0), steps + 1
    targets, sources = np.nonzero(arcs)
    return int(np.gcd.reduce(distance[sources] + 1 - distance[targets], initial=0))


def lasting_period(A: np.ndarray, rate: float, structure: StageGroups) -> int:
    """The length of any cycle that the population keeps up for ever."""
    period = 1
    for group, own in zip(structure.groups, structure.periods, strict=True):
        if own > 1 and 0 < rate < math.inf:
            # The determinant changes sign at the group's own growth rate, and at nothing above it.
            shifted = (1 - _TIED) * np.eye(len(group)) - A[group][:, group] / rate
            if len(structure.groups) == 1 or np.linalg.slogdet(shifted).sign <= 0:
                period = math.lcm(period, own)
    return period

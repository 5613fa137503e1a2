"""The life-cycle graph, and the eigenvalues below the dominant one, which depend on it."""

import dataclasses
import functools
import math

import numpy as np

# Eigenvalues this close to the dominant one, relatively, are what the solver counts as tied.
_TIED = 1e-9
# LAPACK evens out only neighbouring stages, to a factor of 2, which compounds round a long loop.
_LAPACK_BALANCES_UP_TO = 8
_MOST_BALANCING_STEPS = 100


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


def damping_and_period(A: np.ndarray, rate: float, structure: StageGroups) -> tuple[float, int]:
    """Growth rate over the second-largest modulus, and the length of any lasting cycle.

    Each group is solved apart: between groups with equal eigenvalues, such as a chain of stages
    with the same stasis, an eigenvalue routine would lose most of its digits.
    """
    if not 0 < rate < math.inf:
        return math.nan, 1
    moduli: list[float] = [0.0]
    period = 1
    for group, own_period in zip(structure.groups, structure.periods, strict=True):
        own = _moduli(A[group][:, group] / rate)
        if own[-1] > 1 - _TIED:
            period = math.lcm(period, own_period)
        moduli += own[-2:]
    second = sorted(moduli)[-2]
    if period > 1:
        return 1.0, period
    # What is left of an eigenvalue of zero is rounding.
    return (max(1 / second, 1.0) if second > 8 * len(A) * np.finfo(float).eps else math.inf), 1


def _moduli(block: np.ndarray) -> list[float]:
    if len(block) == 1:
        return [float(block[0, 0])]
    if len(block) > _LAPACK_BALANCES_UP_TO:
        block = _balanced(block)
    return sorted(np.abs(np.linalg.eigvals(block)).tolist())


def _balanced(block: np.ndarray) -> np.ndarray:
    """An irreducible matrix with its stages rescaled to make its norm least (Osborne 1960).

    That changes no eigenvalue. Least squares on the logarithms undoes any scaling of the stages,
    however extreme, and Newton's method goes on from there.
    """
    arcs = (block > 0) & ~np.eye(len(block), dtype=bool)
    logs = np.log(block, where=arcs, out=np.zeros_like(block))

    def shift(weights: np.ndarray, excess: np.ndarray) -> np.ndarray:
        links = weights + weights.T
        degrees = links.sum(axis=0)[:, None]
        # Scaling all stages alike does nothing, so the system is singular without the ridge.
        system = (1 + 1e-9) * np.eye(len(block)) - links / degrees
        scales = np.linalg.solve(system, (excess - excess.T).sum(axis=1, keepdims=True) / degrees)
        return np.asarray(scales.T - scales)

    logs += shift(arcs.astype(float), logs)
    for _ in range(_MOST_BALANCING_STEPS):
        squares = np.exp(np.clip(2 * (logs - logs[arcs].max()), -600, 0)) * arcs
        step = shift(squares, squares / 2)
        largest = np.abs(step[arcs]).max()
        logs += step / max(largest / 2, 1)
        if largest < 0.05:
            break
    return np.exp(logs, where=arcs, out=block.copy())

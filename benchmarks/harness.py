"""Timing, and the row that every benchmark reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """Seconds that jaxdemog and a peer take for the same work."""

    case: str
    ours: float
    peer_name: str
    peer: float
    target: float | None = None  # the least acceptable peer / ours
    note: str = ""
    unit: str = "s"  # or "bytes"


def seconds(work: Callable[[], object]) -> float:
    """Wall time of one call, which must finish its work before it returns."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest wall time of several calls."""
    return min(seconds(work) for _ in range(repeats))


def in_turns(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The shortest wall time of each. They take turns, because a machine's speed drifts."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def cold_and_warm(work: Callable[[], object], repeats: int = 5) -> tuple[float, float]:
    """Time of the first call, which compiles, and the best of the later ones."""
    return seconds(work), best(work, repeats)

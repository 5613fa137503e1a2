"""A histogram of any number of values in bounded memory, which merges exactly with others.

Positive floats sort as their bits do. A bin is a run of ``2 ** shift`` neighbouring floats, with
the least `shift` that covers the values in the allowed number of bins. Bins are thus as narrow as a
tight distribution needs, and logarithmic under a long tail.
"""

from __future__ import annotations

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Bins:
    """Counts of positive, finite numbers."""

    shift: int
    first: int
    counts: np.ndarray

    @classmethod
    def none(cls) -> Bins:
        return cls(0, 0, np.zeros(0, np.int64))

    def merged(self, other: Bins, most: int) -> Bins:
        if not (self.counts.size and other.counts.size):
            return self if self.counts.size else other
        least = min(b.first << b.shift for b in (self, other))
        greatest = max((b.first + len(b.counts) - 1) << b.shift for b in (self, other))
        shift = max(_shift(least, greatest, most), self.shift, other.shift)
        first = least >> shift
        counts = np.zeros((greatest >> shift) - first + 1, np.int64)
        for bins in (self, other):
            if bins.shift == shift:
                counts[bins.first - first :][: len(bins.counts)] += bins.counts
            else:
                keys = (bins.first + np.arange(len(bins.counts))) >> (shift - bins.shift)
                np.add.at(counts, keys - first, bins.counts)
        return Bins(shift, first, counts)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest number that each bin can hold."""
        starts = (self.first + np.arange(len(self.counts))) << self.shift
        return starts.view(np.float64), (starts + (1 << self.shift) - 1).view(np.float64)


def _shift(least: int, greatest: int, most: int) -> int:
    return next(shift for shift in range(64) if (greatest >> shift) - (least >> shift) < most)


@dataclasses.dataclass(frozen=True)
class Histogram:
    """Counts of numbers of either sign. NaN is left out."""

    negative: Bins  # of their sizes
    positive: Bins
    special: np.ndarray  # how many are minus infinity, zero and infinity

    def merged(self, other: Histogram, most: int) -> Histogram:
        return Histogram(
            self.negative.merged(other.negative, most),
            self.positive.merged(other.positive, most),
            self.special + other.special,
        )

    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lower edges, upper edges and counts of the bins that hold anything, in order."""
        (near, far), (low, high) = self.negative.edges(), self.positive.edges()
        below, zero, above = self.special[:, None]
        counts = np.concatenate(
            [below, self.negative.counts[::-1], zero, self.positive.counts, above]
        )
        lower, upper = (
            np.concatenate([[-np.inf], -negative[::-1], [0], positive, [np.inf]])[counts > 0]
            for negative, positive in ((far, low), (near, high))
        )
        return lower, upper, counts[counts > 0]

    def bracket(self, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the values that would stand at these positions, from 0, if all were sorted."""
        lower, upper, counts = self.cells()
        cell = np.searchsorted(np.cumsum(counts), ranks, side="right")
        return lower[cell], upper[cell]

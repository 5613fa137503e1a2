"""What is remembered of a sweep's rows, in memory that does not grow with their number."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdemog.engine.codes import STATUS_BITS
from jaxdemog.engine.histogram import Bins, Histogram

RANKED = ("elasticity", "matrix_elasticity")

_MOST_BINS, _BINS_IN_ALL = 2**16, 2**22
# Elasticities along one loop are equal in theory, and must not be ranked by their rounding.
_TIE = {"float64": 1e-9, "float32": 1e-4}


class Moments(NamedTuple):
    """Of the values that are not NaN. The mean and squares are those of the finite ones."""

    defined: int
    finite: int
    mean: float
    squares: float  # the sum of squared deviations
    low: float
    high: float


def pooled(tiles: np.ndarray) -> np.ndarray:
    """Counts, means and squares: from ``(columns, 3, parts, tiles)`` to ``(parts, 3, columns)``."""
    counts, means, squares = tiles.swapaxes(0, 1)
    count = counts.sum(axis=-1)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = (counts * means).sum(axis=-1) / np.maximum(count, 1)
        gaps = means - mean[..., None]
        return np.stack([count, mean, (squares + gaps * counts * gaps).sum(-1)]).transpose(2, 0, 1)


def _merged(parts: np.ndarray) -> np.ndarray:
    """In order, by the update of Chan, Golub & LeVeque (1983), which subtracts no large sums."""
    if len(parts) <= 1:
        return parts
    count, mean, squares = parts[0]
    with np.errstate(over="ignore", invalid="ignore"):
        for more, other_mean, other_squares in parts[1:]:
            gap, share = other_mean - mean, more / np.maximum(count + more, 1)
            squares = squares + other_squares + gap * (gap * count * share)
            count, mean = count + more, mean + gap * share
    return np.array([[count, mean, squares]])


def members(about: Mapping[str, Any], family: str) -> list[int]:
    """Where a family's columns are. Without a list of them, they are those named for it."""
    named = [name for name in about["columns"] if name.startswith(family + ".")]
    listed = set(about.get("families", {}).get(family, named))
    return [i for i, name in enumerate(about["columns"]) if name in listed]


def leaders(values: Any) -> Any:
    """Which of `values` ``(columns, rows)`` are the largest in size in their row."""
    sizes = abs(values)
    largest = sizes.max(axis=0)
    return (sizes >= largest * (1 - _TIE[values.dtype.name])) & (largest > 0)


@dataclasses.dataclass
class Summary:
    """Of consecutive parts. They are merged one at a time, however they were grouped in tasks."""

    parts: np.ndarray  # (parts, 3, columns): the count, mean and squares of the finite values
    ends: np.ndarray  # (columns, 2): the least and the greatest value
    histograms: list[Histogram]
    codes: np.ndarray  # the number of rows with each code
    declining: np.ndarray  # rows that decline, and rows for which that is known
    leading: np.ndarray  # for each column of elasticities, the rows in which it is the largest
    preview: list[np.ndarray]  # a random few of the rows, for figures

    @cached_property
    def moments(self) -> list[Moments]:
        found = []
        sums, ends = _merged(self.parts)[0].T.tolist(), self.ends.tolist()
        for (finite, *spread), (low, high), bins in zip(sums, ends, self.histograms, strict=True):
            mean, squares = (low, 0.0) if low == high and finite else spread
            defined = int(finite) + int(bins.special[0] + bins.special[2])
            found.append(Moments(defined, int(finite), mean, squares, low, high))
        return found

    def add(self, following: Summary) -> None:
        vars(self).pop("moments", None)
        self.parts = _merged(np.concatenate([self.parts, following.parts]))
        both = np.array([self.ends, following.ends])
        self.ends = np.column_stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)])
        pairs = zip(self.histograms, following.histograms, strict=True)
        self.histograms = [a.merged(b, bins_for(len(self.ends))) for a, b in pairs]
        self.codes += following.codes
        self.declining += following.declining
        self.leading += following.leading
        self.preview += following.preview

    @property
    def rows(self) -> int:
        return int(self.codes.sum())

    @property
    def statuses(self) -> np.ndarray:
        """The number of rows with each `Status`."""
        return self.codes.reshape(-1, STATUS_BITS + 1).sum(axis=0)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """As plain arrays, which is how a result stores it."""
        sides = [side for h in self.histograms for side in (h.negative, h.positive)]
        return {
            "counts": np.array([m[:2] for m in self.moments], np.int64),
            "moments": np.column_stack([_merged(self.parts)[0, 1:].T, self.ends]),
            "bin_layout": np.array([(s.shift, s.first, len(s.counts)) for s in sides], np.int64),
            "bins": np.concatenate([side.counts for side in sides]),
            "special": np.array([h.special for h in self.histograms]),
            "codes": self.codes,
            "declining": self.declining,
            "leading": self.leading,
            "preview": np.concatenate(self.preview or [np.zeros((len(self.moments), 0))], axis=1),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Summary:
        layout = arrays["bin_layout"]
        counts = np.split(arrays["bins"], np.cumsum(layout[:-1, 2]))
        sides = [Bins(at[0], at[1], c) for at, c in zip(layout.tolist(), counts, strict=True)]
        return cls(
            np.vstack([arrays["counts"][:, 1], arrays["moments"][:, :2].T])[None],
            arrays["moments"][:, 2:],
            list(map(Histogram, sides[::2], sides[1::2], arrays["special"])),
            arrays["codes"],
            arrays["declining"],
            arrays["leading"],
            [arrays["preview"]] if arrays["preview"].size else [],
        )


def bins_for(columns: int) -> int:
    """The most bins for one sign of one column."""
    return min(_MOST_BINS, _BINS_IN_ALL // columns)

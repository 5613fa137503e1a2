"""What is remembered of a sweep's rows, in memory that does not grow with their number."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdemog.engine.codes import STATUS_BITS, Batch, counted
from jaxdemog.engine.histogram import Bins, Histogram

RANKED = ("elasticity", "matrix_elasticity")

_MOST_BINS, _BINS_IN_ALL = 2**16, 2**22
_MOST_PREVIEW_ROWS, _PREVIEW_VALUES = 2**17, 2**22
_SLICE = 2**15  # rows that stay in cache while several passes go over them
# Elasticities along one loop are equal in theory, and must not be ranked by their rounding.
_TIE = {"float64": 1e-9, "float32": 1e-4}


class Moments(NamedTuple):
    """Of the values that are not NaN. The mean and squares are those of the finite ones."""

    defined: int = 0
    finite: int = 0
    mean: float = 0.0
    squares: float = 0.0  # the sum of squared deviations
    low: float = math.inf
    high: float = -math.inf

    def merged(self, other: Moments) -> Moments:
        """By the update of Chan, Golub & LeVeque (1983), which never subtracts large sums."""
        finite, gap = self.finite + other.finite, other.mean - self.mean
        share = other.finite / max(finite, 1)
        return Moments(
            self.defined + other.defined,
            finite,
            self.mean + gap * share,
            self.squares + other.squares + gap * (gap * self.finite * share),
            min(self.low, other.low),
            max(self.high, other.high),
        )


def _describe(values: np.ndarray, most_bins: int) -> tuple[Moments, Histogram]:
    values = np.ascontiguousarray(values, float)
    low, high = float(values.min()), float(values.max())
    if math.isnan(low):
        values = values[~np.isnan(values)]
        low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    finite = values if math.isfinite(low) and math.isfinite(high) else values[np.isfinite(values)]
    mean, squares = (low if low == high and finite.size else 0.0), 0.0
    if finite.size and low != high:
        with np.errstate(over="ignore", invalid="ignore"):
            mean = float(finite.mean())
            for start in range(0, len(finite), _SLICE):
                deviations = finite[start : start + _SLICE] - mean
                squares += float(np.einsum("i,i->", deviations, deviations))
    moments = Moments(len(values), len(finite), mean, squares, low, high)
    return moments, Histogram.of(values, low, high, most_bins)


def members(about: Mapping[str, Any], family: str) -> list[int]:
    """Where a family's columns are. Without a list of them, they are those named for it."""
    named = [name for name in about["columns"] if name.startswith(family + ".")]
    listed = set(about.get("families", {}).get(family, named))
    return [i for i, name in enumerate(about["columns"]) if name in listed]


def leaders(values: np.ndarray) -> np.ndarray:
    """Which of `values` ``(columns, rows)`` are the largest in size in their row."""
    sizes = np.abs(values)
    largest = sizes.max(axis=0)
    return (sizes >= largest * (1 - _TIE[values.dtype.name])) & (largest > 0)


@dataclasses.dataclass
class Summary:
    """Of consecutive rows. Merging parts in order gives the same result wherever they ran."""

    moments: list[Moments]
    histograms: list[Histogram]
    codes: np.ndarray  # the number of rows with each code
    declining: np.ndarray  # rows that decline, and rows for which that is known
    leading: np.ndarray  # for each column of elasticities, the rows in which it is the largest
    preview: list[np.ndarray]  # a random few of the rows, for figures

    @classmethod
    def of(cls, batch: Batch, start: int, about: Mapping[str, Any]) -> Summary:
        """For a `batch` that begins at row `start` of the sweep that `about` describes."""
        columns, total = about["columns"], about["rows"]
        values, count = batch.values, len(batch.codes)
        described = [_describe(column, _bins(len(values))) for column in values]
        declining = np.zeros(2, np.int64)
        if about["declining_by"] is not None:
            i = columns.index(about["declining_by"])
            below = values[i] < 1 - 8 * np.finfo(values.dtype).eps  # 1, rounded, is stable
            declining[:] = np.count_nonzero(below), described[i][0].defined

        leading = np.zeros(len(values), np.int64)
        for found in filter(None, (members(about, family) for family in RANKED)):
            for at in range(0, count, _SLICE):
                ahead = leaders(values[found, at : at + _SLICE])
                leading[found] += [np.count_nonzero(row) for row in ahead]

        kept = min(total, _MOST_PREVIEW_ROWS, _PREVIEW_VALUES // len(values))
        wanted = (start + count) * kept // total - start * kept // total
        chosen = np.sort(np.random.default_rng(start).choice(count, wanted, replace=False))
        moments, histograms = map(list, zip(*described, strict=True))
        preview = [values[:, chosen]] if wanted else []
        return cls(moments, histograms, counted(batch.codes), declining, leading, preview)

    def add(self, following: Summary) -> None:
        most = _bins(len(self.moments))
        for i, (moments, histogram) in enumerate(
            zip(following.moments, following.histograms, strict=True)
        ):
            self.moments[i] = self.moments[i].merged(moments)
            self.histograms[i] = self.histograms[i].merged(histogram, most)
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
            "moments": np.array([m[2:] for m in self.moments]),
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
        pairs = zip(arrays["counts"].tolist(), arrays["moments"].tolist(), strict=True)
        return cls(
            [Moments(*whole, *real) for whole, real in pairs],
            list(map(Histogram, sides[::2], sides[1::2], arrays["special"])),
            arrays["codes"],
            arrays["declining"],
            arrays["leading"],
            [arrays["preview"]] if arrays["preview"].size else [],
        )


def _bins(columns: int) -> int:
    return min(_MOST_BINS, _BINS_IN_ALL // columns)

"""What a device keeps of its share of a chunk: moments, extremes, histograms and counts.

Sums are taken over tiles of a fixed number of rows, in a fixed order, and the rest is exact. So
nothing here depends on how rows are divided among chunks and devices.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.engine.chunk import covering, each, first_row, stacked
from jaxdemog.engine.codes import DOUBTFUL
from jaxdemog.engine.summary import leaders

_FAN = 8  # values that one pass over memory combines
SPECIAL = 4  # bins for minus infinity, zero, infinity and NaN


class Layout(NamedTuple):
    """What is to be kept of a sweep's columns."""

    tile: int
    bins: int  # the most for one sign of one column
    declining: int | None  # the column that says whether a row declines
    families: tuple[tuple[int, ...], ...]  # columns that are ranked among themselves


class Totals(NamedTuple):
    """Running totals, which stay on a device. Signs are negative, then positive.

    A number's bin is that of `histogram.Bins`, modulo a ring of at least as many as are in use. So
    nothing moves as the range grows, until the bins have to be widened.
    """

    counts: Any  # (columns * (2 * ring + SPECIAL),)
    ends: Any  # (columns, signs, 2): the least size, and minus the greatest, of finite numbers
    shifts: Any  # (columns, signs)
    codes: Any  # rows with each code but 0
    leading: Any  # (columns,)
    declining: Any  # (1,)

    @classmethod
    def none(cls, columns: int, bins: int) -> "Totals":
        width = 2 * covering(bins) + SPECIAL
        counts = (np.zeros(n, np.int32) for n in (columns * width, 2 * DOUBTFUL, columns, 1))
        ends, shifts = np.full((columns, 2, 2), np.inf), np.zeros((columns, 2), np.int64)
        return cls(next(counts), ends, shifts, *counts)


def _fold(join: Callable[..., Array], x: Array, term: Callable[[Array], Array]) -> Array:
    """One pass that shortens the last axis, whose length is a power of two."""
    parts = [term(part) for part in jnp.split(x, min(_FAN, x.shape[-1]), axis=-1)]
    while len(parts) > 1:
        parts = list(map(join, parts[::2], parts[1::2]))
    return lax.optimization_barrier(parts[0])


def total(x: Array, term: Callable[[Array], Array] = lambda x: x) -> Array:
    """The sum of `term` over a tile on the last axis. XLA's own may add in any order."""
    x = _fold(lax.add, x, term)
    return x[..., 0] if x.shape[-1] == 1 else total(x)


def code_counts(codes: Array, wanted: Array) -> Array:
    """How many of the `wanted` rows have each code. Code 0, the usual one, is not counted."""
    slots = jnp.where(wanted & (codes != 0), codes, 2 * DOUBTFUL).ravel()
    return jnp.zeros(2 * DOUBTFUL, np.int32).at[slots].add(1, mode="drop")


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64) & np.int64(2**63 - 1)


def _shifts(ends: Array, bins: int) -> Array:
    """The least shift that covers each sign in so many `bins`."""
    least, greatest = _bits(ends)[..., :1], _bits(ends)[..., 1:]
    shift = np.arange(64)
    return ((greatest >> shift) - (least >> shift) >= bins).sum(axis=-1)


def _column(layout: Layout, arguments: tuple[Array, Array, Array]) -> Any:
    """The moments of each tile, the new ends and shifts, and each value's bin."""
    (x, ends, offset), ring = arguments, covering(layout.bins)
    tiles = x.reshape(-1, layout.tile)
    count = total(tiles, lambda x: jnp.where(lax.is_finite(x), 1.0, 0.0))
    mean = total(tiles, lambda x: jnp.where(lax.is_finite(x), x, 0)) / jnp.maximum(count, 1)
    squares = total(tiles, lambda x: jnp.where(lax.is_finite(x), (x - mean[:, None]) ** 2, 0))

    def lesser(a: Array, b: Array) -> Array:
        return lax.select(a < b, a, b)

    def least(sign: int, end: int) -> Array:
        def term(x: Array) -> Array:
            return jnp.where((sign * x > 0) & (sign * x < np.inf), sign * end * x, np.inf)

        return _fold(lesser, x, term).min()

    found = jnp.array([[least(sign, end) for end in (1, -1)] for sign in (-1, 1)])
    ends = jnp.minimum(ends, found)
    shifts = _shifts(ends, layout.bins)
    usual = jnp.where(
        x < 0, _bits(x) >> shifts[0] & ring - 1, (_bits(x) >> shifts[1] & ring - 1) + ring
    )
    special = jnp.where(x < 0, 0, jnp.where(x == 0, 1, jnp.where(x > 0, 2, 3))) + 2 * ring
    slots = jnp.where(lax.is_finite(x) & (x != 0), usual, special).astype(np.int32) + offset
    return jnp.stack([count, mean, squares]), ends, shifts, slots


def _widened(totals: Totals, shifts: Array, ring: int) -> Array:
    """The counts so far, in the wider bins of these `shifts`."""
    counts = totals.counts.reshape(len(shifts), -1)
    first = (_bits(totals.ends[..., 0]) >> totals.shifts)[..., None]
    keys = first + (lax.iota(np.int64, ring) - first & ring - 1)
    slots = (keys >> (shifts - totals.shifts)[..., None] & ring - 1) + np.array([[0], [ring]])
    column = np.arange(len(shifts))[:, None]
    empty = counts.at[:, :-SPECIAL].set(0)
    return empty.at[column, slots.reshape(-1, 2 * ring)].add(counts[:, :-SPECIAL]).ravel()


def reduce(
    layout: Layout, count: Array, totals: Totals, arrays: Sequence[Array], codes: Array
) -> tuple[Totals, Array, Array]:
    """Add a chunk's first `count` rows to `totals`. Also gives its tiles' moments, and its rows."""
    wanted = first_row(codes.size) + lax.iota(np.int32, codes.size) < count
    values = jnp.where(wanted, stacked(arrays), np.nan)
    offsets = np.arange(0, totals.counts.size, totals.counts.size // len(values), np.int32)
    moments, ends, shifts, slots = each(
        functools.partial(_column, layout), (values.astype(float), totals.ends, offsets)
    )
    must_widen = jnp.any((shifts != totals.shifts) & (totals.ends[..., 0] < np.inf))
    widen = functools.partial(_widened, totals, shifts, covering(layout.bins))
    counts = lax.cond(must_widen, widen, lambda: totals.counts).at[slots.ravel()]
    counts = counts.add(1, mode="promise_in_bounds", wrap_negative_indices=False)

    leading, declining = totals.leading, totals.declining
    for family in map(np.array, layout.families):
        leading = leading.at[family].add(leaders(values[family]).sum(axis=1, dtype=np.int32))
    if layout.declining is not None:
        below = values[layout.declining] < 1 - 8 * np.finfo(values.dtype).eps  # 1, rounded
        declining += below.sum(dtype=np.int32)
    coded = totals.codes + code_counts(codes.ravel(), wanted)
    return Totals(counts, ends, shifts, coded, leading, declining), moments[None], values

"""What a device keeps of its share of a chunk: moments, extremes, histograms and counts.

Sums are taken over tiles of a fixed number of rows, in a fixed order, and the rest is exact. So
nothing here depends on how rows are divided among chunks and devices.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.engine.chunk import covering, first_row, on_cpu, stacked
from jaxdemog.engine.codes import DOUBTFUL
from jaxdemog.engine.summary import leaders
from jaxdemog.matrix.arrays import apart, take

_FAN = 8  # values that one pass over memory adds up
_SIGN, _INFINITY = np.int64(-(2**63)), np.array(np.inf).view(np.int64)[()]
SPECIAL = 3  # bins after each ring: for zero, infinity and NaN


class Reduction(NamedTuple):
    """What is to be kept of a sweep's columns."""

    tile: int
    bins: int  # the most for one sign of one column
    declining: int | None  # the column that says whether a row declines
    families: tuple[tuple[int, ...], ...]  # columns that are ranked among themselves
    brief: bool  # whether there are so few values that optimising the code would not pay


class Totals(NamedTuple):
    """Running totals, which stay on a device. Signs are negative, then positive.

    A number's bin is that of `histogram.Bins`, modulo a ring of at least as many as are in use. So
    nothing moves as the range grows, until the bins have to be widened.
    """

    counts: Any  # (columns * signs * (ring + SPECIAL),)
    least: Any  # (columns, signs): the bits of the least size
    greatest: Any  # and of the greatest finite one, which are 0 if there is none
    shifts: Any  # (columns, signs)
    codes: Any  # rows with each code but 0
    leading: Any  # (columns,)
    declining: Any  # (1,)

    @classmethod
    def none(cls, columns: int, bins: int) -> "Totals":
        width = 2 * (covering(bins) + SPECIAL)
        counts = (np.zeros(n, np.int32) for n in (columns * width, 2 * DOUBTFUL, columns, 1))
        least, greatest, shifts = (np.full((columns, 2), x, np.int64) for x in (_INFINITY, 0, 0))
        return cls(next(counts), least, greatest, shifts, *counts)


def total(x: Array, term: Callable[[Array], Array] = lambda x: x) -> Array:
    """The sum of `term` over the last axis, a power of two long. XLA's own may add in any order."""
    parts = [term(part) for part in jnp.split(x, min(_FAN, x.shape[-1]), axis=-1)]
    while len(parts) > 1:
        parts = list(map(lax.add, parts[::2], parts[1::2]))
    x = lax.optimization_barrier(parts[0])
    return x[..., 0] if x.shape[-1] == 1 else total(x)


def dot(a: Array, b: Array) -> Array:
    """The `total` of products. Each is rounded first, which XLA would do for some shapes only."""
    return total(a * b, lambda product: jnp.where(product == 0, 0, product))


def code_counts(codes: Array, wanted: Array) -> Array:
    """How many of the `wanted` rows have each code. Code 0, the usual one, is not counted."""
    slots = jnp.where(wanted & (codes != 0), codes, 2 * DOUBTFUL).ravel()
    return jnp.zeros(2 * DOUBTFUL, np.int32).at[slots].add(1, mode="drop")


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _ranges(bits: Array) -> tuple[Array, Array, Array]:
    """The finite values in each tile, and each column's `least` and `greatest`.

    Integers are reduced in one vectorised pass, which floats are not.
    """
    sizes = bits ^ _SIGN, bits  # those of the other sign are negative
    terms = [jnp.where(size > 0, size, _INFINITY) for size in sizes]
    terms += [jnp.where(size < _INFINITY, size, 0) for size in sizes]
    terms.append((bits & ~_SIGN < _INFINITY).astype(np.int64))
    joins = lax.min, lax.min, lax.max, lax.max, lax.add
    *ends, count = lax.reduce(
        terms,
        [_INFINITY] * 2 + [np.int64(0)] * 3,
        lambda a, b: [join(x, y) for join, x, y in zip(joins, a, b, strict=True)],
        (2,),
    )
    return count, jnp.stack(ends[:2], -1).min(axis=1), jnp.stack(ends[2:], -1).max(axis=1)


def _moments(tiles: Array, count: Array) -> Array:
    mean = total(tiles, lambda x: jnp.where(lax.is_finite(x), x, 0)) / jnp.maximum(count, 1)
    squares = total(tiles, lambda x: jnp.where(lax.is_finite(x), (x - mean[..., None]) ** 2, 0))
    return jnp.stack([count, mean, squares], axis=1)


def _shifts(least: Array, greatest: Array, bins: int) -> Array:
    """The least that cover these ranges in so many `bins`. A range's length leaves four to try."""
    length = 64 - lax.clz(jnp.maximum(greatest - least, 0))
    lowest = jnp.maximum(length - bins.bit_length() - 1, 0)
    return lowest + sum((greatest >> lowest + i) - (least >> lowest + i) >= bins for i in range(3))


def _slots(bits: Array, shifts: Array, ring: int) -> Array:
    """Where each value is counted."""
    size, negative = bits & ~_SIGN, bits < 0
    shift = jnp.where(negative, shifts[:, :1], shifts[:, 1:])
    usual = lax.shift_right_logical(size, shift) & ring - 1
    special = jnp.where(size > _INFINITY, ring + 2, ring + 1)
    slots = jnp.where(size == 0, ring, jnp.where(size < _INFINITY, usual, special))
    slots += jnp.where(negative, 0, ring + SPECIAL)
    return slots.astype(np.int32) + 2 * (ring + SPECIAL) * lax.iota(np.int32, len(bits))[:, None]


def _widened(totals: Totals, shifts: Array, ring: int) -> Array:
    """The counts so far, in the wider bins of these `shifts`."""
    first = (totals.least >> totals.shifts).reshape(-1, 1)
    slot = lax.iota(np.int64, ring + SPECIAL)
    keys = first + (slot - first & ring - 1)
    moved = jnp.where(slot < ring, keys >> (shifts - totals.shifts).reshape(-1, 1) & ring - 1, slot)
    moved += slot.size * np.arange(len(first))[:, None]
    return jnp.zeros_like(totals.counts).at[moved.ravel()].add(totals.counts)


def reduce(
    layout: Reduction, count: Array, totals: Totals, arrays: Sequence[Array], codes: Array
) -> tuple[Totals, Array, Array]:
    """Add a chunk's first `count` rows to `totals`. Also gives its tiles' moments, and its rows."""
    wanted = first_row(codes.size) + lax.iota(np.int32, codes.size) < count
    parts = [stacked([x]) for x in arrays]

    def padded(parts: list[Array]) -> Array:
        return jnp.concatenate([jnp.where(wanted, part, np.nan) for part in parts])

    # By itself, a concatenation is a plain copy.
    values = lax.cond(wanted[-1], jnp.concatenate, padded, parts) if on_cpu() else padded(parts)
    tiles = values.astype(float).reshape(len(values), -1, layout.tile)
    finite, least, greatest = _ranges(_bits(tiles))
    moments, ring = _moments(tiles, finite.astype(float)), covering(layout.bins)

    least, greatest = jnp.minimum(least, totals.least), jnp.maximum(greatest, totals.greatest)
    shifts = _shifts(least, greatest, layout.bins)
    must_widen = jnp.any((shifts != totals.shifts) & (totals.greatest > 0))
    counts = lax.cond(must_widen, lambda: _widened(totals, shifts, ring), lambda: totals.counts)

    def entries() -> tuple[Array, Array]:
        return _slots(_bits(values.astype(float)), shifts, ring), jnp.ones(values.shape, np.int32)

    # Fused with the scatter's operands, these would be computed one value at a time.
    slots, ones = map(jnp.ravel, apart(entries, count) if on_cpu() else entries())
    counts = counts.at[slots].add(ones, mode="promise_in_bounds", wrap_negative_indices=False)

    leading, declining = totals.leading, totals.declining
    for family in layout.families:
        ahead = leaders(take(values, list(family))).sum(axis=1, dtype=np.int32)
        leading = leading.at[np.array(family)].add(ahead)
    if layout.declining is not None:
        below = values[layout.declining] < 1 - 8 * np.finfo(values.dtype).eps  # 1, rounded
        declining += below.sum(dtype=np.int32)
    coded = totals.codes + code_counts(codes.ravel(), wanted)
    return Totals(counts, least, greatest, shifts, coded, leading, declining), moments[None], values

"""Uniform numbers for any stretch of a design. Row `i` depends only on the seed and `i`.

Stored sweeps are resumed from these streams, so their values never change between releases.
"""

import functools
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

METHODS = ("sobol", "lhs", "random")
ROW_BITS = 48
LONGEST_TILE = 256

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = 6  # of the Feistel network; four already make a pseudo-random permutation
_BELOW_ONE = 1 - 2.0**-53


def tables(method: str, seed: int, dimensions: int, tile: int) -> list[np.ndarray]:
    """All that `uniforms` needs to know of the seed, with one row for each dimension."""
    counters = np.arange(1, 65 * dimensions + 1, dtype=np.uint64).reshape(dimensions, 65)
    random = _mix(_mix(np.array([seed], np.uint64) + _GOLDEN) + counters * _GOLDEN)
    if method != "sobol":
        return [random[:, : _ROUNDS + 1]]
    # Matousek's linear scramble, and a digital shift.
    directions = direction_numbers(dimensions)
    scrambled = np.zeros_like(directions)
    for bit in range(64):
        column = (random[:, bit, None] | np.uint64(2**63)) >> np.uint64(63 - bit)
        scrambled ^= column * (directions >> np.uint64(bit) & np.uint64(1))
    first_points = random[:, 64:]
    for bit in range(tile.bit_length() - 1):
        first_points = np.hstack([first_points, first_points ^ scrambled[:, bit, None]])
    return [scrambled, first_points]


def uniforms(
    method: str, tables: Sequence[Array], size: Array, start: Array, rows: int
) -> list[Array]:
    """Rows `start` onward of a design of `size` rows, strictly between 0 and 1. Needs 64 bits.

    A Sobol point is the XOR of the direction numbers that the bits of its row select. So every
    aligned tile of 2 ** k rows is the first tile, XOR one number. `rows` and `start` are
    multiples of the length of the tile in `tables`.
    """
    key = tables[0]
    if method == "sobol":
        starts = start + np.arange(0, rows, tables[1].shape[1], dtype=np.uint64)
        chosen = starts[:, None] >> np.arange(ROW_BITS, dtype=np.uint64) & 1
        offsets = lax.reduce(key[:, None] * chosen, np.uint64(0), lax.bitwise_xor, (2,))
        tiles = zip(offsets, tables[1], strict=True)
        return [_fraction(offset[:, None] ^ first).reshape(rows) for offset, first in tiles]
    index = start + jnp.arange(rows, dtype=jnp.uint64)
    noise = [_fraction(_mix(k[-1] + index * _GOLDEN)) for k in key]
    if method == "random":
        return noise
    strata = jax.vmap(_permute, (0, None, None))(key, jnp.minimum(index, size - 1), size)
    # Given a division, XLA may or may not multiply by the inverse, depending on the sharding.
    width = 1 / size.astype(jnp.float64)
    return [jnp.minimum((s + u) * width, _BELOW_ONE) for s, u in zip(strata, noise, strict=True)]


def _fraction(bits: Array) -> Array:
    """The top 52 bits as the middle of one of 2 ** 52 equal parts of 0 to 1."""
    return lax.bitcast_convert_type(bits >> 12 | np.uint64(1023 << 52), jnp.float64) - _BELOW_ONE


def _mix(x: Any) -> Any:
    """The finaliser of SplitMix64 (Steele, Lea & Flood 2014)."""
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


def _permute(key: Array, index: Array, size: Array) -> Array:
    """Where a keyed shuffle of ``range(size)`` puts each index, without building the shuffle.

    A Feistel network permutes a rectangle a little larger than `size`, and is applied again to
    whatever lands outside (Black & Rogaway 2002).
    """
    bits = (64 - lax.clz(size)) // 2
    mask = (np.uint64(1) << bits) - 1
    height = (size + mask) >> bits

    def shuffle(x: Array) -> Array:
        row, column = x >> bits, x & mask
        for i in range(0, _ROUNDS, 2):
            row += (_mix(key[i] + column * _GOLDEN) >> 32) * height >> 32
            row = jnp.where(row >= height, row - height, row)
            column = (column + _mix(key[i + 1] + row * _GOLDEN)) & mask
        return row << bits | column

    return lax.while_loop(
        lambda x: jnp.any(x >= size), lambda x: jnp.where(x >= size, shuffle(x), x), shuffle(index)
    )


@functools.lru_cache(maxsize=8)
def direction_numbers(dimensions: int) -> np.ndarray:
    """Joe and Kuo's (2008) Sobol direction numbers, as 64-bit fractions ``(dimension, bit)``."""
    spec = importlib.util.find_spec("scipy")
    assert spec is not None
    # SciPy ships the table. Importing scipy.stats for it would take longer than most sweeps.
    path = Path(str(spec.origin)).parent / "stats" / "_sobol_direction_numbers.npz"
    if not path.exists():
        from scipy.stats import qmc

        return np.array(qmc.Sobol(dimensions, scramble=False, bits=64)._sv[:, :ROW_BITS])
    with np.load(path) as table:
        polynomials, firsts = (table[name][:dimensions].tolist() for name in ("poly", "vinit"))
    numbers = [[1] * ROW_BITS]
    for polynomial, first in zip(polynomials[1:], firsts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        m = first[:degree]
        while len(m) < ROW_BITS:
            following = m[-degree]
            for k in range(1, degree + 1):
                following ^= (polynomial >> (degree - k) & 1) * m[-k] << k
            m.append(following)
        numbers.append(m)
    return np.array(numbers, np.uint64) << np.arange(63, 63 - ROW_BITS, -1).astype(np.uint64)

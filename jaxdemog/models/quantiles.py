"""Fast quantile functions: a slow one, tabulated once as piecewise polynomials.

Each tail is cut at the powers of two, and each of those octaves into equal pieces, so that a
probability's own bits are the index of its piece. A draw then costs a few look-ups and
multiplications, as accurately in the far tails as in the middle.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.core.errors import InputError

Tail = Callable[[np.ndarray], np.ndarray]

_OCTAVES = 53  # designs give probabilities from 2 ** -53 to 1 - 2 ** -53
_DEGREE = 5
_TOLERANCE = 1e-11  # of the value, or of the distribution's spread where that is larger
_FINEST = 12  # at most 2 ** 12 pieces an octave


class QuantileTable:
    """Interpolates ``lower(p)``, the quantile at `p`, and ``upper(p)``, that at ``1 - p``."""

    def __init__(self, lower: Tail, upper: Tail, what: str) -> None:
        spread = float(upper(np.array(0.001)) - lower(np.array(0.001)))
        # Rough tails are rare, so the octaves near the middle decide how fine the pieces are.
        for bits in range(5, _FINEST + 1):
            if all(_fit(tail, bits, 3, spread) is not None for tail in (lower, upper)):
                tails = [_fit(tail, bits, _OCTAVES, spread) for tail in (lower, upper)]
                if tails[0] is not None and tails[1] is not None:
                    self._bits = bits
                    self._coefficients = np.concatenate([tails[0], tails[1]], axis=1)
                    return
        raise InputError(f"{what} is too extreme to draw from accurately.")

    def __call__(self, u: Array) -> Array:
        # Just below one half, so that the median falls in the last piece.
        p = jnp.clip(jnp.minimum(u, 1 - u), 2.0 ** -(_OCTAVES + 1), 0.5 - 2.0**-54)
        raw = lax.bitcast_convert_type(p, jnp.int64)
        shift = 52 - self._bits
        piece = (raw >> shift) - ((1022 - _OCTAVES) << self._bits)
        piece = (piece + jnp.where(u > 0.5, _OCTAVES << self._bits, 0)).astype(jnp.int32)
        x = (raw & ((1 << shift) - 1)).astype(p.dtype) * 2.0 ** (1 - shift) - 1
        value = jnp.zeros_like(x)
        for row in self._coefficients[::-1]:
            found = (
                jnp.asarray(row)
                .at[piece]
                .get(mode="promise_in_bounds", wrap_negative_indices=False)
            )
            value = value * x + found
        return value


def _fit(tail: Tail, bits: int, octaves: int, spread: float) -> np.ndarray | None:
    """Coefficients ``(power, piece)`` for the octaves below one half, or None if too coarse."""
    nodes = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
    x = np.append(nodes, 0.0)  # the error of Chebyshev interpolation peaks in the middle
    within = 1 + (np.arange(2**bits)[None, :] + (x[:, None] + 1) / 2) / 2**bits
    p = within[:, None, :] * 2.0 ** np.arange(-1 - octaves, -1)[None, :, None]
    exact = tail(p.reshape(len(x), -1))
    if not np.isfinite(exact).all():
        return None
    fitted = np.linalg.solve(np.vander(nodes, increasing=True), exact[:-1] - exact[-1])
    good = np.abs(fitted[0]) <= _TOLERANCE * np.maximum(np.abs(exact[-1]), spread)
    fitted[0] += exact[-1]
    return fitted if good.all() else None

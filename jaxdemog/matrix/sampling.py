"""Random numbers for simulation, each a rising function of one uniform or normal number.

Runs that share those numbers then differ only by their parameters. JAX's own samplers reject and
retry, which breaks that pairing and is many times slower.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

_REACH = 5.4  # of a normal score made from 23 random bits
_TERMS, _LARGEST_MEAN_SUMMED = 34, 12
_DEGREE, _POINTS = 18, 161


def _mixed(x: Array) -> Array:
    """Wellons's 32-bit hash, in which every bit of the input flips half of the output's."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def keys(seed: Array, trajectories: Array) -> tuple[Array, Array]:
    """Each trajectory's key, from a seed of two 32-bit halves and its own number."""
    first = _mixed(_mixed(seed[0] + np.uint32(0x9E3779B9)) + trajectories.astype(np.uint32))
    return first, _mixed(first ^ _mixed(seed[1] + np.uint32(0x85EBCA6B)))


def uniform(key: tuple[Array, Array], place: Array) -> Array:
    """The uniform number that each trajectory has at `place`, in single precision."""
    bits = _mixed(_mixed(key[0] + place.astype(np.uint32) * np.uint32(0x9E3779B9)) ^ key[1])
    return ((bits >> 9).astype(np.int32).astype(np.float32) + 0.5) * np.float32(2.0**-23)


def normal(u: Array) -> Array:
    """The normal score of a uniform number."""
    return lax.erf_inv(2 * u - 1) * np.float32(math.sqrt(2))


def binomial(u: Array, count: Array, chance: Array) -> Array:
    """How many of `count` succeed, each with this `chance`."""
    flip = chance > 0.5
    p = jnp.where(flip, 1 - chance, chance)
    none = count.astype(np.float32) * jnp.log1p(-p.astype(np.float32))
    drawn = jnp.minimum(_counted(jnp.where(flip, 1 - u, u), count * p, p, none), count)
    return jnp.where(flip, count - drawn, drawn)


def poisson(u: Array, mean: Array) -> Array:
    """A Poisson count of this `mean`."""
    return _counted(u, mean, jnp.zeros_like(mean), -mean.astype(np.float32))


def _counted(u: Array, mean: Array, p: Array, log_none: Array) -> Array:
    """The quantile of a binomial count, or of a Poisson one if `p` is 0.

    A small one is found by summing the chances of 0, 1, 2, ... A large one follows Cornish and
    Fisher's expansion, with Sheppard's correction for rounding.
    """
    m, p = mean.astype(np.float32), p.astype(np.float32)
    first, odds = m / (1 - p), p / (1 - p)
    chance = jnp.exp(log_none)
    # The sum of all the chances may round to a little under 1.
    rest, small = u * np.float32(1 - 4e-6) - chance, jnp.zeros_like(u)
    for k in range(_TERMS):
        small = jnp.where(rest > 0, np.float32(k + 1), small)
        chance *= (first + odds) * np.float32(1 / (k + 1)) - odds
        rest -= chance
    z, sd = normal(u), jnp.sqrt(jnp.maximum(m * (1 - p), 1))
    skew, tails, square = 1 - 2 * p, 1 - 6 * p * (1 - p), z * z
    bend = z * (tails * (square - 3) / 24 - skew**2 * (2 * square - 5) / 36 - 1 / 24) / sd
    large = jnp.floor(mean + (sd * z + skew * (square - 1) / 6 + bend + 0.5).astype(mean.dtype))
    return jnp.where(mean < _LARGEST_MEAN_SUMMED, small.astype(mean.dtype), jnp.maximum(large, 0))


def log_odds_curve(a: Array, b: Array | None) -> Array:
    """Coefficients of the log odds of a Beta(a, b) variable, as a function of its normal score.

    Without `b` they give the logarithm of a Gamma(a) one. The density is integrated on a grid that
    widens into the tails, and a polynomial is put through the result at Chebyshev's points.
    """
    spread = jnp.sqrt(1 / a + (0 if b is None else 1 / b))
    mode, scale = jnp.log(a if b is None else a / b), jnp.minimum(spread, 1.0)
    above = jnp.log1p(7 * spread + 22 / a) if b is None else 7 * spread + 20 / b
    ends = jnp.arcsinh(jnp.stack([-7 * spread - 20 / a, above]) / scale)
    t, width = jnp.linspace(ends[0], ends[1], _POINTS), (ends[1] - ends[0]) / (_POINTS - 1)

    def log_density(t: Array) -> Array:
        y = scale * jnp.sinh(t)
        if b is None:
            return a * (y - jnp.expm1(y)) + jnp.log(jnp.cosh(t))
        return (
            a * y
            - (a + b) * (jax.nn.softplus(mode + y) - jax.nn.softplus(mode))
            + jnp.log(jnp.cosh(t))
        )

    # Gauss's two-point rule in each cell. Each tail is summed from its own end.
    inner = t[:-1] + width * jnp.array([[0.5 - 0.5 / 3**0.5], [0.5 + 0.5 / 3**0.5]])
    cells = jnp.exp(log_density(inner)).sum(axis=0)
    below, beyond, whole = jnp.cumsum(cells)[:-1], jnp.cumsum(cells[::-1])[::-1][1:], cells.sum()
    tail = jnp.maximum(jnp.minimum(below, beyond) / whole, 1e-30)
    z, t = jnp.where(below < beyond, 1, -1) * ndtri(tail), t[1:-1]
    slope = jnp.exp(-(z**2) / 2 - log_density(t)) * whole * width / (2 * math.sqrt(2 * math.pi))

    angles = np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1)
    nodes = jnp.asarray(_REACH * np.cos(angles))
    i = jnp.clip(jnp.sum(z < nodes[:, None], axis=1, dtype=np.int16) - 1, 0, len(z) - 2)
    run = z[i + 1] - z[i]
    s, bows = (nodes - z[i]) / run, (run * slope[i] - width, run * slope[i + 1] - width)
    at_nodes = t[i] + s * width + s * (1 - s) * ((1 - s) * bows[0] - s * bows[1])
    values, middle = scale * jnp.sinh(at_nodes), _DEGREE // 2
    powers = np.linalg.inv(np.vander(np.cos(angles), increasing=True))
    return jnp.sum(powers * (values - values[middle]), axis=1).at[0].add(mode + values[middle])


def rise_of(coefficients: Array, z: Array) -> Array:
    """The curve ``(..., coefficients)`` at scores ``(..., trajectories)``, less its first term.

    It has the precision of the scores. Odd and even powers are summed apart, which a processor
    does side by side.
    """
    x, terms = jnp.clip(z / _REACH, -1, 1), coefficients.astype(z.dtype)
    sums = [jnp.zeros_like(x)] * 2
    for k in range(_DEGREE, 0, -1):
        sums[k % 2] = sums[k % 2] * (x * x) + terms[..., k, None]
    return (sums[0] * x + sums[1]) * x

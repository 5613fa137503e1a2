"""Lifetime measures of a life cycle ``A = U + F``: survival `U` and reproduction `F`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdemog.core.errors import InputError, one_of, whole_number
from jaxdemog.matrix.arrays import as_matrices, is_valid, links, path_sums, product, reachable
from jaxdemog.matrix.eigen import dominant
from jaxdemog.matrix.perron import Eigenpair

GENERATION_TIMES = ("log_ratio", "parent_age", "cohort")

# Within this distance of lambda = 1, log R0 / log lambda is too close to 0 / 0 to divide out.
_NEARLY_STATIONARY = 0.01


def fundamental_matrix(U: ArrayLike) -> Array:
    """``N = inv(I - U)``: entry ``[i, j]`` is the time spent in stage `i`, starting from `j`.

    It is infinite, never negative, where the path passes through stages that no one leaves.
    """
    return _for_each(_fundamental, as_matrices(U, "U"))


def life_expectancy(U: ArrayLike) -> Array:
    """Time steps that an individual of each stage has left to live, the present one included.

    The column sums of ``inv(I - U)`` (Caswell 2001, section 5.3), and infinite for a stage that
    leads to one that never dies.

    >>> print(life_expectancy([[0.0, 0.0], [0.5, 0.75]]))
    [3. 4.]
    """
    return jnp.sum(fundamental_matrix(U), axis=-2)


def net_reproductive_rate(U: ArrayLike, F: ArrayLike) -> Array:
    """Offspring that replace one newborn over its lifetime (R0).

    The spectral radius of ``F @ inv(I - U)``. It is above 1 exactly when the population grows,
    and infinite if a reproducing stage never dies.

    >>> print(f"{net_reproductive_rate([[0, 0], [0.5, 0.75]], [[0, 1.5], [0, 0]]):.2f}")
    3.00
    """
    return _for_each(_net_reproductive_rate, *_matching(U, F))


def generation_time(
    U: ArrayLike, F: ArrayLike, method: str = "log_ratio", *, start: int = 0
) -> Array:
    """Time steps from one generation to the next, from survival `U` and reproduction `F`.

    `method` is one of three definitions:

    - ``"log_ratio"``: the time in which the population grows by R0, ``log R0 / log lambda``.
      It is continuous through lambda = 1.
    - ``"parent_age"``: the mean age of mothers in the stable population,
      ``lambda v.w / (v F w)`` (Bienvenu and Legendre 2015).
    - ``"cohort"``: the mean age at reproduction of a cohort that begins in stage `start`, at
      age 1.

    All are NaN where no one reproduces.

    >>> print(f"{generation_time([[0, 0], [0.5, 0.5]], [[0, 1], [0, 0]]):.2f}")
    3.00
    """
    U, F = _matching(U, F)
    one_of("generation time", method, GENERATION_TIMES)
    start = whole_number("start", start, 0, U.shape[-1] - 1)
    if method == "cohort":
        return _for_each(_cohort, U, F)[..., start]
    if start:
        raise InputError("start applies only to method='cohort'.")
    return _for_each(_log_ratio if method == "log_ratio" else _parent_age, U, F)


def _matching(U: ArrayLike, F: ArrayLike) -> tuple[Array, Array]:
    U, F = as_matrices(U, "U"), as_matrices(F, "F")
    if U.shape[-1] != F.shape[-1]:
        raise InputError(f"U has {U.shape[-1]} stages but F has {F.shape[-1]}.")
    shape, dtype = jnp.broadcast_shapes(U.shape, F.shape), jnp.result_type(U, F)
    return jnp.broadcast_to(U, shape).astype(dtype), jnp.broadcast_to(F, shape).astype(dtype)


@functools.partial(jax.jit, static_argnums=0)
def _for_each(function: Callable[..., Array], *matrices: Array) -> Array:
    """Apply a function of single matrices over the leading axes, giving NaN for invalid ones."""

    def checked(*single: Array) -> Array:
        valid = jnp.all(jnp.stack([is_valid(matrix) for matrix in single]))
        result = function(*single)
        # A factor, not a selection, so that the derivatives are NaN too.
        return result * jnp.where(valid, jnp.ones((), result.dtype), jnp.nan)

    mapped: Callable[..., Array] = checked
    for _ in range(matrices[0].ndim - 2):
        mapped = jax.vmap(mapped)
    return mapped(*matrices)


def _fundamental(U: Array) -> Array:
    N = path_sums(U)
    # Survival that sums to 1 in decimals seldom does in binary, and leaves a stay of about 1 / eps.
    immortal = jnp.diagonal(N) * (8 * len(U) * jnp.finfo(U.dtype).eps) > 1
    return jnp.where(links((N > 0) & immortal[None, :], N > 0), jnp.inf, N)


def _next_generation(U: Array, F: Array) -> tuple[Array, Eigenpair]:
    """R0, and the dominant eigenpair of the finite part of ``F N``."""
    N = _fundamental(U)
    endless = links(F > 0, jnp.isinf(N))
    offspring = product(F, jnp.where(jnp.isinf(N), 0, N))
    # Endless offspring count only if their line leads back to their mother's stage.
    returns = reachable(endless | (offspring > 0)).T
    pair = dominant(jnp.where(endless, 0, offspring))
    return jnp.where(jnp.any(endless & returns), jnp.inf, pair.value), pair


def _net_reproductive_rate(U: Array, F: Array) -> Array:
    return _next_generation(U, F)[0]


def _log1p_over(x: Array) -> Array:
    """``log(1 + x) / x``, with its derivatives, through x = 0."""
    small = jnp.abs(x) < 0.02
    safe = jnp.where(small, 1, x)
    series = jnp.zeros_like(x)
    for power in range(11, -1, -1):  # 0.02 ** 12 is far below rounding
        series = 1 / (power + 1) - x * series
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def log_ratio_time(rate: Array, R0: Array, slope: Array, has_slope: Array) -> Array:
    """``log R0 / log rate``, given ``slope = (R0 - 1) / (rate - 1)`` free of cancellation."""
    near = has_slope & (jnp.abs(rate - 1) < _NEARLY_STATIONARY) & (R0 > 0.1) & (R0 < 10)
    smooth = jnp.where(near, slope, 1) * (
        _log1p_over(jnp.where(near, R0 - 1, 0)) / _log1p_over(jnp.where(near, rate - 1, 0))
    )
    direct = jnp.log(R0) / jnp.log(jnp.where(near, 2, rate))
    resolved = (R0 > 0) & (jnp.abs(rate - 1) > jnp.finfo(rate.dtype).eps ** 0.5)
    time = jnp.where(near, smooth, jnp.where(resolved, direct, jnp.nan))
    # A stage that neither dies nor breeds can hold lambda at 1 while R0 is below it.
    return jnp.where(jnp.isinf(R0), jnp.inf, jnp.where(time > 0, time, jnp.nan))


def _log_ratio(U: Array, F: Array) -> Array:
    rate, w, _, _ = dominant(U + F)
    R0, (_, _, y, _) = _next_generation(U, F)
    # From y F N = R0 y and (U + F) w = rate w: (R0 - 1) y F w = (rate - 1) R0 y . w.
    births = product(y, product(F, w))
    has_slope = births > 0
    slope = R0 * product(y, w) / jnp.where(has_slope, births, 1)
    return log_ratio_time(rate, R0, slope, has_slope)


def _parent_age(U: Array, F: Array) -> Array:
    return parent_age(F, dominant(U + F))


def parent_age(F: Array, eigenpair: Eigenpair) -> Array:
    """The mean age of mothers in the stable population of one life cycle."""
    births = product(eigenpair.left, product(F, eigenpair.right))
    return eigenpair.value / jnp.where(births > 0, births, jnp.nan)


def _cohort(U: Array, F: Array) -> Array:
    N = _fundamental(U)
    fecundity = jnp.sum(F, axis=0)
    endless = links(fecundity > 0, jnp.isinf(N))
    N = jnp.where(jnp.isinf(N), 0, N)
    offspring = product(fecundity, N)
    breeds = offspring > 0
    ages = product(offspring, N) / jnp.where(breeds, offspring, 1)
    return jnp.where(endless, jnp.inf, jnp.where(breeds, ages, jnp.nan))

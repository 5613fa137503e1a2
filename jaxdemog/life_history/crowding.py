"""How crowding lowers a rate. Each gives a value for one individual, as a matrix entry needs."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def beverton_holt(total: ArrayLike, half: ArrayLike) -> Array:
    """``1 / (1 + total / half)``: the share of a rate that is left, which is half at `half`.

    >>> print(beverton_holt(300.0, 100.0))
    0.25
    """
    return 1 / (1 + jnp.divide(total, half))


def ricker(total: ArrayLike, peak: ArrayLike) -> Array:
    """``exp(-total / peak)``: the share of a rate that is left. Recruits are most at `peak`."""
    return jnp.exp(-jnp.divide(total, peak))


def beverton_holt_steepness(
    spawners: ArrayLike, steepness: ArrayLike, recruits: ArrayLike, unfished: ArrayLike
) -> Array:
    """Recruits for each unit of `spawners`, when `unfished` spawners give so many `recruits`.

    A fifth of those spawners give the share `steepness` of them (Mace & Doonan 1988).
    """
    h = jnp.asarray(steepness)
    return 4 * h * recruits / (unfished * (1 - h) + spawners * (5 * h - 1))


def ricker_steepness(
    spawners: ArrayLike, steepness: ArrayLike, recruits: ArrayLike, unfished: ArrayLike
) -> Array:
    """As `beverton_holt_steepness`, on Ricker's curve."""
    rise = 1.25 * jnp.log(5 * jnp.asarray(steepness))
    return jnp.divide(recruits, unfished) * jnp.exp(rise * (1 - jnp.divide(spawners, unfished)))


def per_recruit(survival: ArrayLike, amount: ArrayLike) -> Array:
    """The sum over ages of `amount`, each times the chance of living to that age.

    >>> print(per_recruit(jnp.array([0.5, 0.5]), jnp.array([0.0, 8.0])))
    2.0
    """
    survival, amount = jnp.broadcast_arrays(jnp.atleast_1d(survival), amount)
    return jnp.sum(jnp.cumprod(survival) * amount)

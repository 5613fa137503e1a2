"""The two common shapes of life cycle, built from vital rates. Both are differentiable."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdemog.core.errors import InputError, one_of

CENSUSES = ("pre-breeding", "post-breeding")


def leslie(
    survival: ArrayLike,
    fecundity: ArrayLike,
    *,
    census: str,
    maturity: ArrayLike | None = None,
    breeding_interval: ArrayLike | None = None,
    plus_group: bool = False,
) -> tuple[Array, Array]:
    """Survival and reproduction ``(U, F)`` of an age-structured population.

    For ages 1 to n, `survival` is the chance of reaching that age from the one before and
    `fecundity` the daughters born at that age. `census` has no default. Counted "post-breeding",
    the classes are ages 0 to n - 1, and a mother must survive to breed. Counted "pre-breeding",
    they are ages 1 to n, and a daughter must survive to be counted. The growth rate is the same.

    No one breeds before `maturity`. With a `breeding_interval` of k whole years, females breed at
    maturity (by default the first age with any fecundity) and every k years after it. With
    `plus_group`, the last age's rates go on for ever; otherwise no one outlives it.

    >>> U, F = leslie([0.5, 0.75], [0.0, 2.0], census="post-breeding")
    >>> print(U + F)
    [[0.  1.5]
     [0.5 0. ]]
    """
    one_of("census", census, CENSUSES)
    survival, fecundity = _by_class("age", survival=survival, fecundity=fecundity)
    count = len(survival)
    age = np.arange(1.0, count + 1)
    if breeding_interval is not None:
        if plus_group:
            raise InputError("a plus group has no single age, so it takes no breeding_interval.")
        if maturity is None:
            maturity = jnp.min(jnp.where(fecundity > 0, age, count))
        interval = jnp.asarray(breeding_interval, float)
        resting = jnp.mod(age - jnp.ceil(maturity), interval) != 0
        whole = (interval >= 1) & (interval == jnp.floor(interval))
        fecundity = jnp.where(whole, jnp.where(resting, 0, fecundity), jnp.nan)
    if maturity is not None:
        fecundity = jnp.where(age < maturity, 0, fecundity)
        fecundity = jnp.where(jnp.isnan(maturity), jnp.nan, fecundity)

    if census == "post-breeding":
        ageing, births = survival[:-1], survival * fecundity
    else:
        ageing, births = survival[1:], survival[0] * fecundity
    empty = jnp.zeros((count, count), survival.dtype)
    U = empty.at[np.arange(1, count), np.arange(count - 1)].set(ageing)
    if plus_group:
        U = U.at[-1, -1].set(survival[-1])
    return U, empty.at[0].set(births)


def stage_durations(
    survival: ArrayLike, duration: ArrayLike, fecundity: ArrayLike, *, method: str = "geometric"
) -> tuple[Array, Array]:
    """Survival and reproduction ``(U, F)`` of stages that follow each other.

    Each stage has a `survival` per time step, a `duration` of one or more steps (infinite for
    adults that never age out), and a `fecundity`: the recruits to the first stage that one member
    yields by the next census. Those who leave the last stage die.

    The share of survivors that moves on is ``1 / duration`` if `method` is "geometric". If it is
    "fixed", it is the share in their last year, in a stationary population where all stay exactly
    that long: ``s ** (d - 1) (1 - s) / (1 - s ** d)`` (Crouse, Crowder and Caswell 1987).

    >>> U, F = stage_durations([0.5, 0.75], [4, jnp.inf], [0.0, 1.0])
    >>> print(U)
    [[0.375 0.   ]
     [0.125 0.75 ]]
    """
    one_of("method", method, ("geometric", "fixed"))
    survival, duration, fecundity = _by_class(
        "stage", survival=survival, duration=duration, fecundity=fecundity
    )
    endless, single = jnp.isinf(duration), duration == 1
    years = jnp.where(endless, 2, duration)
    if method == "geometric":
        moving = 1 / years
    else:
        log_s = jnp.log(jnp.where(survival == 0, 1, survival))
        moving = survival ** (years - 1) * _exprel(log_s) / (years * _exprel(years * log_s))
        moving = jnp.where(single & (survival == 0), 1, moving)
    moving = jnp.where(endless, 0, jnp.where(duration >= 1, moving, jnp.nan))
    U = jnp.diag(survival * (1 - moving)) + jnp.diag((survival * moving)[:-1], k=-1)
    return U, jnp.zeros_like(U).at[0].set(fecundity)


def _exprel(x: Array) -> Array:
    """``(exp(x) - 1) / x``, with its derivatives, through x = 0."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(
        small, 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))), jnp.expm1(safe) / safe
    )


def _by_class(kind: str, **rates: ArrayLike) -> list[Array]:
    """The rates as vectors of one length. A single number stands for every class."""
    arrays = [jnp.asarray(rate, float) for rate in rates.values()]
    shapes = {array.shape for array in arrays} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        found = ", ".join(f"{name} {a.shape}" for name, a in zip(rates, arrays, strict=True))
        raise InputError(f"give one value for each {kind}, the same number of each; got {found}.")
    return [jnp.broadcast_to(array, shape) for array in arrays]

"""The two common shapes of life cycle, built from vital rates. Both are differentiable."""

import math
import numbers

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdemog.core.errors import InputError, one_of
from jaxdemog.matrix.roots import Bracket, implicitly, root_in

CENSUSES = ("pre-breeding", "post-breeding")
METHODS = ("geometric", "fixed", "stable")
_TINY = 1e-30  # stands for 0 in a logarithm
_LOG_TINY = math.log(_TINY)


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
    survival: ArrayLike,
    duration: ArrayLike,
    fecundity: ArrayLike,
    *,
    method: str = "geometric",
    census: str | None = None,
) -> tuple[Array, Array]:
    """Survival and reproduction ``(U, F)`` of stages that follow each other.

    Each stage has a `survival` per time step, a `duration` of one or more steps (infinite for
    adults that never age out), and a `fecundity`: the recruits to the first stage that one member
    yields by the next census. Those who leave the last stage die.

    With a `census`, life starts in the first stage and `fecundity` is the daughters born, as in
    `leslie`. Counted "post-breeding", a mother must survive, and breeds as the stage that she is
    then in. Counted "pre-breeding", the first step of life is not seen, so a first stage whose
    duration is the plain number 1 is left out.

    The share of survivors that moves on is ``1 / duration`` if `method` is "geometric". If it is
    "fixed", it is the share in their last year, in a stationary population where all stay exactly
    that long: ``s ** (d - 1) (1 - s) / (1 - s ** d)`` (Crouse, Crowder and Caswell 1987). If it is
    "stable", ``s / growth_rate`` stands for `s` there (Caswell's form), which gives the growth rate
    of the same life cycle by age.

    >>> U, F = stage_durations([0.5, 0.75], [4, jnp.inf], [0.0, 1.0])
    >>> print(U)
    [[0.375 0.   ]
     [0.125 0.75 ]]
    """
    one_of("method", method, METHODS)
    if census is not None:
        one_of("census", census, CENSUSES)
    s, d, m = _by_class("stage", survival=survival, duration=duration, fecundity=fecundity)
    if census == "pre-breeding":
        first = duration[0] if isinstance(duration, list | tuple | np.ndarray) else duration
        unseen = int(isinstance(first, numbers.Real) and first == 1 and len(s) > 1)
        s, d, m = s[unseen:], d.at[0].add(-1)[unseen:], (s[0] * m)[unseen:]
    endless, single = jnp.isinf(d), d == 1
    years = jnp.where(endless, 2, d)
    if method == "geometric":
        moving = 1 / years
    elif method == "fixed":
        log_s = jnp.log(jnp.where(s == 0, 1, s))
        moving = s ** (years - 1) * _exprel(log_s) / (years * _exprel(years * log_s))
        moving = jnp.where(single & (s == 0), 1, moving)
    else:
        log_s = jnp.log(jnp.maximum(s, _TINY))
        y = log_s - _log_growth_rate(log_s, d, m, census == "post-breeding")
        moving = jnp.exp((years - 1) * y + (_log_exprel(y) - _log_exprel(years * y))) / years
    moving = jnp.where(endless, 0, jnp.where(d >= 1, moving, jnp.nan))
    staying, growing = s * (1 - moving), (s * moving)[:-1]
    if census == "post-breeding":
        m = staying * m + jnp.append(growing * m[1:], 0)
    U = jnp.diag(staying) + jnp.diag(growing, k=-1)
    return U, jnp.zeros_like(U).at[0].set(m)


def _log_growth_rate(log_s: Array, duration: Array, fecundity: Array, born: bool) -> Array:
    """The root of the Euler-Lotka equation, with each stage's ages summed as a geometric series.

    `fecundity` is of those `born` at a count, or else of those recruited by the next. With too few
    births for a root, the growth rate is the survival of a stage without end, or next to 0.
    """

    def excess(given: tuple[Array, ...], r: Array) -> Array:
        log_s, duration, fecundity = given
        y, endless = log_s - r.reshape(()), jnp.isinf(duration)
        years = jnp.where(endless, 2, duration)
        through = jnp.where(endless, 1e3 * _LOG_TINY, years * y)
        entering = jnp.append(0, jnp.cumsum(through)[:-1])
        if born:  # Newborns do not breed.
            entering, years = entering.at[0].add(y[0]), years.at[0].add(-1)
        terms = entering + jnp.where(
            endless,
            -jnp.log(-jnp.expm1(jnp.where(endless, y, -1))),
            _log_exprel(years * y) - _log_exprel(y),
        )
        weights = fecundity * jnp.where(endless, 1, years)
        top = lax.stop_gradient(jnp.max(jnp.where(weights > 0, terms, terms.min())))
        total = jnp.sum(weights * jnp.exp(jnp.where(terms - top < 60, terms - top, 60)))
        return top + jnp.log(jnp.maximum(total, _TINY)) - (0 * r if born else r)

    def search(given: tuple[Array, ...]) -> tuple[Array, Array]:
        log_s, duration, fecundity = given
        low = jnp.max(jnp.where(jnp.isinf(duration), log_s, _LOG_TINY), keepdims=True)
        low += 4 * jnp.finfo(low.dtype).eps * (1 + jnp.abs(low))
        # No column of the matrix sums to more than this.
        high = jnp.log((2 + fecundity.max(keepdims=True)) * jnp.maximum(jnp.exp(log_s).max(), 1))
        bracket = Bracket(high, excess(given, high), low, excess(given, low))
        exists = (bracket.at_far > 0) & (fecundity > 0).any()
        root = root_in(lambda r: excess(given, r), bracket, exists)
        return jnp.where(exists, root, low)[None], 1 - exists.astype(low.dtype)

    return implicitly(search, excess)((log_s, duration, fecundity))[0].reshape(())


def _log_exprel(x: Array) -> Array:
    """``log((exp(x) - 1) / x)``, which does not overflow."""
    return jnp.where(x > 0, x, 0) + jnp.log(_exprel(jnp.where(x > 0, -x, x)))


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

"""The distributions of observations, which all fits share. Impossible arguments give NaN."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxdemog.core.errors import InputError
from jaxdemog.core.faults import first_true
from jaxdemog.io.observations import measurements
from jaxdemog.io.tables import Table

_LARGEST_SIZE = 1e7  # of a negative binomial, which is then Poisson to within rounding


def times_log(count: Any, chance: Any) -> Array:
    """``count * log(chance)``, which is 0, and has a derivative, where both are 0."""
    return count * jnp.log(jnp.where((count == 0) & (chance >= 0), 1, chance))


def normal(y: Any, mean: Any, sd: Any) -> Array:
    return -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd) - math.log(2 * math.pi) / 2


def poisson(y: Any, mean: Any) -> Array:
    return times_log(y, mean) - mean - gammaln(y + 1)


def binomial(y: Any, trials: Any, chance: Any) -> Array:
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    found = ways + times_log(y, chance) + times_log(trials - y, 1 - chance)
    return jnp.where(y <= trials, found, -jnp.inf)


def negative_binomial(y: Any, mean: Any, size: Any) -> Array:
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways + times_log(y, mean) - y * jnp.log(size) - (y + size) * jnp.log1p(mean / size)


def _log_moments(mean: Any, sd: Any) -> tuple[Array, Array]:
    variance = jnp.log1p((sd / mean) ** 2)
    return jnp.log(mean) - variance / 2, jnp.sign(sd) * jnp.sqrt(variance)


class Family(NamedTuple):
    """A distribution. Its functions take its arguments as in the first of its `forms`."""

    forms: Mapping[tuple[str, ...], Callable[..., Any] | None]  # each with its conversion
    log_density: Callable[..., Array]
    moments: Callable[..., tuple[Any, Any]]  # mean and variance; of the logarithm, if lognormal
    draw: Callable[..., np.ndarray]


FAMILIES = {
    "normal": Family(
        {("mean", "sd"): None}, normal, lambda m, sd: (m, sd**2), lambda rng, *x: rng.normal(*x)
    ),
    "lognormal": Family(
        {
            ("meanlog", "sdlog"): None,
            ("median", "sdlog"): lambda median, sd: (jnp.log(median), sd),
            ("mean", "sd"): _log_moments,
        },
        lambda y, m, sd: normal(jnp.log(y), m, sd) - jnp.log(y),
        lambda m, sd: (m, sd**2),
        lambda rng, *x: rng.lognormal(*x),
    ),
    "poisson": Family({("mean",): None}, poisson, lambda m: (m, m), lambda rng, m: rng.poisson(m)),
    "binomial": Family(
        dict.fromkeys([("trials", "chance"), ("n", "p"), ("size", "prob")]),
        binomial,
        lambda n, p: (n * p, n * p * (1 - p)),
        lambda rng, n, p: rng.binomial(np.round(n).astype(int), p),
    ),
    "negative_binomial": Family(
        {("mean", "size"): None},
        negative_binomial,
        lambda m, size: (m, m + m**2 / size),
        lambda rng, m, size: rng.poisson(rng.gamma(size, m / size)),
    ),
}


def blurred(family: str, y: Array, mean: Array, variance: Array) -> Array:
    """The log density of `y`, when doubt about its mean has widened its moments to these.

    A Poisson or negative binomial count is then negative binomial. A binomial one is made normal.
    """
    if family in ("poisson", "negative_binomial"):
        square = jnp.where(mean == 0, 1, mean**2)
        return negative_binomial(y, mean, 1 / ((variance - mean) / square + 1 / _LARGEST_SIZE))
    return FAMILIES["normal" if family == "binomial" else family].log_density(
        y, mean, jnp.sqrt(variance)
    )


def scoring(family: str, y: np.ndarray, logs: np.ndarray | None = None) -> tuple[Any, Any]:
    """A lognormal or Poisson likelihood as least squares, near the log means `logs`.

    Returns each count as a log count, and the information in it (Fisher's scoring).
    """
    if family == "lognormal":
        return np.log(y), 1.0
    if logs is None:
        return np.log(y + 0.5), y + 0.5
    mean, variance = FAMILIES[family].moments(np.exp(np.clip(logs, -300, 300)))
    return logs + y / mean - 1, mean * (mean / variance)


def observed(rows: Table, name: str, family: str, flag: str = "") -> np.ndarray:
    """A column, if the `family` can give all its values. `flag` is how a family is chosen."""
    values = rows.numbers(name) if family == "normal" else measurements(rows, name)
    if family == "lognormal" and (row := first_true(values == 0)) is not None:
        raise InputError(
            f"{rows.place(row)}: {name!r} is 0, which has no logarithm. Give {flag}poisson, or "
            "leave the cell blank if there was no count."
        )
    if not family.endswith("normal") and (row := first_true(values % 1 > 0)) is not None:
        raise InputError(
            f"{rows.place(row)}: {family.replace('poisson', 'Poisson')} error needs counts of "
            f"animals, but {name!r} is {values[row]:g}. For estimates or indices give "
            f"{flag}lognormal."
        )
    return values

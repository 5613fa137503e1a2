"""Total mortality Z from catch at age. The regressions take a batch of catches at once."""

from typing import NamedTuple

import numpy as np


class Decline(NamedTuple):
    """The line ``log catch = intercept - z age``, for each catch of a batch."""

    z: np.ndarray
    se: np.ndarray
    intercept: np.ndarray
    centre: np.ndarray  # the age at which the line is best known
    centre_se: np.ndarray  # the standard error of the line there
    df: np.ndarray


def regression(ages: np.ndarray, catch: np.ndarray, used: np.ndarray, weighted: bool) -> Decline:
    """Regress log catch on age, over the `used` ages that are not empty.

    With `weighted`, each age counts by the log catch that the plain line predicts for it, or not
    at all if that is negative (Maceina & Bettoli 1998).
    """
    used = used & (catch > 0)
    log_catch = np.log(np.where(used, catch, 1))
    line = _line(ages, log_catch, used * 1.0)
    if not weighted:
        return line
    predicted = line.intercept[..., None] - line.z[..., None] * ages
    return _line(ages, log_catch, np.where(used & (predicted > 0), predicted, 0))


def _line(ages: np.ndarray, log_catch: np.ndarray, weights: np.ndarray) -> Decline:
    df = np.count_nonzero(weights, axis=-1) - 2
    with np.errstate(divide="ignore", invalid="ignore"):
        total = weights.sum(-1)
        centre, level = (weights * ages).sum(-1) / total, (weights * log_catch).sum(-1) / total
        x, y = ages - centre[..., None], log_catch - level[..., None]
        spread = (weights * x**2).sum(-1)
        z = np.where(df >= 0, -(weights * x * y).sum(-1) / spread, np.nan)
        variance = (weights * (y + z[..., None] * x) ** 2).sum(-1) / np.where(df > 0, df, np.nan)
        se, centre_se = np.sqrt(variance / spread), np.sqrt(variance / total)
    return Decline(z, se, level + z * centre, centre, centre_se, df)


class Geometric(NamedTuple):
    """Chapman and Robson's estimates, for each catch of a batch."""

    z: np.ndarray
    se: np.ndarray
    survival: np.ndarray
    survival_se: np.ndarray


def chapman_robson(
    ages: np.ndarray, catch: np.ndarray, used: np.ndarray, plus: bool = False
) -> Geometric:
    """Survival ``T / (n + T - 1)`` of `n` animals whose years past the first used age sum to `T`.

    Z is its negative logarithm, less the bias found by Hoenig, Lawing and Hoenig (1983).

    With `plus`, the last class holds all older animals too. The `m` in it are not seen to die, and
    the likelihood ``S^T (1 - S)^(n - m)`` is greatest at ``T / (n - m + T)``.
    """
    first = ages[np.argmax(used, axis=-1)]
    n = (catch * used).sum(-1) * 1.0
    years = (catch * used * (ages - first[..., None])).sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        if plus:
            deaths = n - catch[..., -1]
            survival = np.where((years > 0) & (deaths > 0), years / (deaths + years), np.nan)
            se = (1 - survival) * np.sqrt(survival / (n * (1 - survival ** (ages[-1] - first))))
            return Geometric(-np.log(survival), se / survival, survival, se)
        survival = np.where((years > 0) & (n > 1), years / (n + years - 1), np.nan)
        survival_se = np.sqrt(survival * (survival - (years - 1) / (n + years - 2)))
        z = -np.log(survival) - (n - 1) * (n - 2) / (n * (years + 1) * (n + years - 1))
        return Geometric(z, -np.expm1(-z) / np.sqrt(n * np.exp(-z)), survival, survival_se)


def overdispersion(ages: np.ndarray, catch: np.ndarray, survival: float) -> float:
    """Pearson's chi-square about the geometric decline, over its degrees of freedom.

    The decline starts from the first age's catch, as in FSA (Smith et al. 2012).
    """
    expected = np.maximum(catch[0] * survival ** (ages - ages[0]), np.finfo(float).tiny)
    return float(np.sum((catch - expected) ** 2 / expected) / (len(ages) - 1))

"""Ranking models by AICc, and averaging over them (Burnham & Anderson 2002)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

Z_95 = 1.959963984540054  # the 97.5 % point of the normal distribution


def aicc(
    neg2_log_likelihood: ArrayLike, n_parameters: ArrayLike, n: ArrayLike, c_hat: float = 1.0
) -> Floats:
    """``-2 log L / c_hat + 2 K + 2 K (K + 1) / (n - K - 1)``; infinite unless ``n > K + 1``.

    >>> float(aicc(100.0, 2, 15))
    105.0
    """
    k = np.asarray(n_parameters, float)
    spare = np.asarray(n, float) - k - 1
    penalty = np.where(spare > 0, 2 * k + 2 * k * (k + 1) / np.where(spare > 0, spare, 1), np.inf)
    return np.asarray(neg2_log_likelihood, float) / c_hat + penalty


def akaike_weights(criteria: ArrayLike) -> Floats:
    """``exp(-delta / 2)``, scaled to sum to 1. A model with no finite criterion gets 0.

    If none has one, the weights are NaN.

    >>> akaike_weights([10.0, 12.0, float("nan")]).round(3).tolist()
    [0.731, 0.269, 0.0]
    """
    values = np.asarray(criteria, float)
    ranked = np.isfinite(values)
    if not ranked.any():
        return np.full(values.shape, np.nan)
    support = np.exp(-(np.where(ranked, values, np.inf) - values[ranked].min()) / 2)
    return support / support.sum()


def model_average(weights: ArrayLike, values: ArrayLike, se: ArrayLike) -> tuple[Floats, Floats]:
    """The weighted mean over models (the first axis), and its unconditional standard error.

    ``se = sqrt(sum w (se_i^2 + (value_i - mean)^2))``. Models of weight 0 play no part.

    >>> [float(x) for x in model_average([0.5, 0.5], [1.0, 7.0], [4.0, 4.0])]
    [4.0, 5.0]
    """
    share = np.asarray(weights, float)
    used = share != 0
    share, estimates, errors = share[used], np.asarray(values)[used], np.asarray(se)[used]
    mean = np.tensordot(share, estimates, 1)
    return mean, np.sqrt(np.tensordot(share, errors**2 + (estimates - mean) ** 2, 1))

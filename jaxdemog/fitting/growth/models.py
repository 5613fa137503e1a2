"""One growth curve for one group, fitted by least squares or by its posterior."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdemog.core.errors import InputError, warn
from jaxdemog.fitting.growth.kernel import CURVES, PARAMETERS, LeastSquares
from jaxdemog.inference.estimates import (
    delta_method,
    from_draws,
    multiplier,
    normal_draws,
    resampled,
    wald,
)
from jaxdemog.inference.selection import aicc
from jaxdemog.io.observations import in_group
from jaxdemog.report.result import Estimate

if TYPE_CHECKING:
    from jaxdemog.fitting.growth.bayes import Posterior

# Past this many animals, estimates are as good as normal, and each refit is slow.
_LARGE_SAMPLE = 5_000
_TOLERATED_FAILURES = 0.025  # one tail of a 95 % interval
_DRAWS_IN_A_BAND = 4_000


@dataclasses.dataclass
class GrowthModel(ABC):
    """A fitted curve. `estimates` holds l_inf, k, l0, sigma and, for von Bertalanffy, t0.

    `log_likelihood` is that of the sizes themselves under either error, so AICc can compare the
    errors too. `weight` is the Akaike weight among the curves of the same group.
    """

    name: str
    group: str | None
    n: int
    estimates: dict[str, Estimate]
    n_parameters: int
    log_likelihood: float = math.nan
    aicc: float = math.nan
    weight: float = math.nan
    rss: float = math.nan

    @abstractmethod
    def _band(self, ages: np.ndarray) -> dict[str, np.ndarray]:
        """Size at each age, with its standard error and 95 % limits."""

    @abstractmethod
    def _draws(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Joint draws of the parameters."""

    def _json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(GrowthModel)}


def _with_t0(draws: pd.DataFrame, curve: str) -> pd.DataFrame:
    if curve != "von-bertalanffy" or "t0" in draws or not all(draws["l0"] < draws["l_inf"]):
        return draws
    return draws.assign(t0=np.log1p(-draws["l0"] / draws["l_inf"]) / draws["k"])


@functools.partial(jax.jit, static_argnums=0)
def _size_and_gradient(curve: str, parameters: Array, ages: Array) -> tuple[Array, Array]:
    def size(x: Array) -> Array:
        return CURVES[curve](ages, *x)

    return size(parameters), jax.jacfwd(size)(parameters)


@functools.partial(jax.jit, static_argnums=0)
def _sizes(curve: str, draws: Array, ages: Array) -> Array:
    return CURVES[curve](jnp.expand_dims(ages, 1), *draws.T)


class LikelihoodModel(GrowthModel):
    """Intervals are by Student's t and the delta method, or percentiles if bootstrapped."""

    def __init__(
        self, fit: LeastSquares, name: str, group: str | None, sizes: np.ndarray, lognormal: bool
    ) -> None:
        n, errors = len(sizes), np.sqrt(np.diag(fit.covariance))
        estimates = {
            label: wald(value, se, fit.df)
            for label, value, se in zip(PARAMETERS, fit.parameters, errors, strict=True)
        }
        if name == "von-bertalanffy":
            l_inf, k, l0 = fit.parameters
            t0, growth = math.log1p(-l0 / l_inf) / k, k * (l_inf - l0)
            gradient = np.array([l0 / l_inf / growth, -t0 / k, -1 / growth])
            estimates["t0"] = wald(t0, delta_method(gradient, fit.covariance), fit.df)
        estimates["sigma"] = _residual_sd(fit.rss, fit.df)
        count = n - fit.df + 1
        # Sizes that lie exactly on a curve leave only rounding, which must not be a log of 0.
        variance = max(fit.rss / n, (1e-16 * (1 if lognormal else sizes.mean())) ** 2)
        log_likelihood = -n / 2 * (math.log(2 * math.pi * variance) + 1)
        if lognormal:
            log_likelihood -= float(np.log(sizes).sum())
        criterion = float(aicc(-2 * log_likelihood, count, n))
        super().__init__(name, group, n, estimates, count, log_likelihood, criterion, rss=fit.rss)
        self._fit = fit
        self._refits: pd.DataFrame | None = None

    def _bootstrap(self, replicates: int, rng: np.random.Generator) -> None:
        """Replace the standard errors and intervals by those of refits to resampled animals."""
        self._refits = self._resample(replicates, rng)
        for label, column in self._refits.items():
            spread = from_draws(column.to_numpy())
            self.estimates[label] = dataclasses.replace(spread, value=self.estimates[label].value)

    def _resample(self, replicates: int, rng: np.random.Generator) -> pd.DataFrame:
        """Refits, with each resample that determines no curve replaced by another."""
        found, tried = np.empty((0, 3)), 0
        which = f"the {self.name} curve{in_group(self.group)}"
        while (wanted := replicates - len(found)) > 0:
            more = self._fit.resample(wanted, rng)
            found, tried = np.vstack([found, more[~np.isnan(more[:, 0])]]), tried + wanted
            if tried > 10 * replicates + 100:
                raise InputError(f"hardly any resample determines {which}. Use --bayes instead.")
        if (failed := 1 - replicates / tried) > _TOLERATED_FAILURES and tried >= 100:
            warn(
                f"{100 * failed:.0f} % of resamples did not determine {which} and were replaced, "
                "so its draws understate the uncertainty. A prior on l_inf would help."
            )
        return _with_t0(pd.DataFrame(found, columns=PARAMETERS), self.name)

    def _draws(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        if self._refits is not None:
            return resampled(self._refits, n, rng)
        precise = all(self.estimates[x].se < 0.1 * self.estimates[x].value for x in ("l_inf", "k"))
        if self.n <= _LARGE_SAMPLE or not precise:
            return self._resample(n, rng)
        drawn = normal_draws(self._fit.parameters, self._fit.covariance, n, rng)
        return _with_t0(pd.DataFrame(drawn, columns=PARAMETERS), self.name)

    def _band(self, ages: np.ndarray) -> dict[str, np.ndarray]:
        size, gradient = jax.device_get(_size_and_gradient(self.name, self._fit.parameters, ages))
        if self._refits is not None:
            return _band_of_draws(self.name, self._refits, ages) | {"size": size}
        se = delta_method(gradient, self._fit.covariance)
        reach = multiplier(self._fit.df) * se
        return {"size": size, "se": se, "lower": size - reach, "upper": size + reach}


def _residual_sd(rss: float, df: int) -> Estimate:
    from scipy.special import chdtri

    sigma = math.sqrt(rss / df)
    lower, upper = np.sqrt(rss / chdtri(df, [0.025, 0.975])).tolist()
    return Estimate(sigma, sigma / math.sqrt(2 * df), lower, upper)


def _band_of_draws(curve: str, draws: pd.DataFrame, ages: np.ndarray) -> dict[str, np.ndarray]:
    thinned = draws[list(PARAMETERS)].to_numpy()[:: max(1, len(draws) // _DRAWS_IN_A_BAND)]
    sizes = np.asarray(_sizes(curve, thinned, ages))
    lower, upper = np.quantile(sizes, [0.025, 0.975], axis=1)
    return {"size": sizes.mean(1), "se": sizes.std(1, ddof=1), "lower": lower, "upper": upper}


class BayesianModel(GrowthModel):
    """Estimates are posterior means, with central 95 % credible intervals."""

    def __init__(self, posterior: Posterior, name: str, group: str | None, n: int) -> None:
        self._posterior = posterior
        draws = _with_t0(posterior.draws, name)
        usual = [label for label in (*PARAMETERS, "t0", "sigma") if label in draws]
        self._all_draws = draws[list(dict.fromkeys([*usual, *draws]))]
        estimates = {
            label: from_draws(column.to_numpy(), mean=True)
            for label, column in self._all_draws.items()
        }
        super().__init__(name, group, n, estimates, len(posterior.priors))

    def _draws(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return resampled(self._all_draws, n, rng)

    def _band(self, ages: np.ndarray) -> dict[str, np.ndarray]:
        return _band_of_draws(self.name, self._all_draws, ages)

    def _json(self) -> dict[str, Any]:
        posterior = self._posterior
        checks = {**posterior.checks.to_dict(), "divergences": posterior.divergences}
        return super()._json() | {"priors": posterior.priors, "diagnostics": checks}

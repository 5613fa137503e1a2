"""Least-squares fits of the growth curves, one at a time or thousands of resamples at once.

Each curve is ``a + (b - a) (1 - exp(-K u)) / (1 - exp(-K))`` in size, its logarithm or its
reciprocal, where `u` runs from 0 at the youngest age to 1 at the oldest (Schnute 1981). Unlike the
asymptote, `a`, `b` and `K` always have a finite best value, which any start reaches. Data that
show no slowing of growth then come out as ``K <= 0``, not as a search that runs away.

The curve and the error are traced, so one compilation serves all six models.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog import life_history
from jaxdemog.core.compiling import BRIEF, BULK, compiled
from jaxdemog.inference.minimise import Minimum, least_squares
from jaxdemog.io.observations import padded

CURVES = {
    "von-bertalanffy": life_history.von_bertalanffy,
    "gompertz": life_history.gompertz,
    "logistic": life_history.logistic_growth,
}
PARAMETERS = ("l_inf", "k", "l0")

_STARTING_RATES = (0.3, 1.5, 4.0, 12.0)  # K, from nearly straight to level within a third of life
_SLOWEST = 1e-4  # a K below this is a straight line to within rounding
_FASTEST = 14.0  # growth left after the second age, exp(-14), that no measurement could show
_CELLS_AT_ONCE = 2**15  # resamples times ages in a batch, which then stays in the cache
_ANIMALS_AT_ONCE = 2**22  # resamples times animals, which bounds the memory

# Why a fit has no answer; 0 is a good fit.
PROBLEMS = (
    "",
    "size does not increase with age",
    "growth does not slow with age, so there is no asymptote",
    "growth is over before the second age sampled, so there is no rate",
    "the fit did not converge",
)


class SizesAtAge(NamedTuple):
    """Sizes at age, reduced to what least squares needs: a count and a mean for each age."""

    progress: np.ndarray  # u
    animals: np.ndarray
    mean: np.ndarray  # of size over `unit`, or of its logarithm
    origin: float  # the age at u = 0
    span: float
    unit: float
    birth: float  # the fixed size at age 0 over `unit`, or NaN
    curve: int
    lognormal: bool


def _straighten(curve: int, size: Array) -> Array:
    return lax.switch(curve, [jnp.positive, jnp.log, jnp.reciprocal], size)


def _unbend(curve: int, value: Array) -> Array:
    return lax.switch(curve, [jnp.positive, jnp.exp, jnp.reciprocal], value)


def _ends(x: Array, sample: SizesAtAge) -> tuple[Array, Array]:
    """`a` and `b`. With a fixed size at birth `x` is only ``(K, b)``."""
    return x[2] if x.size == 3 else _straighten(sample.curve, jnp.asarray(sample.birth)), x[1]


def _residuals(x: Array, sample: SizesAtAge) -> Array:
    (a, b), u, straight = _ends(x, sample), sample.progress, jnp.abs(x[0]) < _SLOWEST
    rate = jnp.where(straight, 1, x[0])
    bend = x[0] * u * (1 - u) * (1 / 2 + x[0] * (1 - 2 * u) / 12)
    share = jnp.where(straight, u + bend, (1 - jnp.exp(-rate * u)) * (-1 / jnp.expm1(-rate)))
    size = _unbend(sample.curve, a + (b - a) * share)
    expected = lax.cond(sample.lognormal, jnp.log, jnp.positive, size)
    return jnp.sqrt(sample.animals) * (expected - sample.mean)


def _parameters(x: Array, sample: SizesAtAge) -> Array:
    """l_inf, k and l0."""
    (a, b), k = _ends(x, sample), x[0] / sample.span
    limit = a - (b - a) / jnp.expm1(-x[0])
    at_birth = limit + (a - limit) * jnp.exp(k * sample.origin)
    l_inf, l0 = sample.unit * _unbend(sample.curve, jnp.stack([limit, at_birth]))
    return jnp.stack([l_inf, k, l0])


def _problem(fit: Minimum, sample: SizesAtAge) -> Array:
    young, old = _unbend(sample.curve, jnp.stack(_ends(fit.x, sample)))
    ages = jnp.where(sample.animals > 0, sample.progress, jnp.inf)
    youngest = jnp.min(ages) if fit.x.size == 3 else 0
    gap = jnp.min(jnp.where(ages > youngest, ages, jnp.inf)) - youngest
    parameters = _parameters(fit.x, sample)
    too_few = jnp.sum(jnp.isfinite(ages) & (ages > youngest)) < 2
    causes = [
        old <= young * (1 + 1e-9),
        (fit.x[0] < _SLOWEST) | (parameters[0] <= 0),
        fit.x[0] * gap > _FASTEST,
        ~fit.converged | too_few | ~jnp.isfinite(parameters).all(),
    ]
    return jnp.select(causes, [1, 2, 3, 4], 0)


@compiled(BRIEF)
def _fit(sample: SizesAtAge, starts: Any) -> tuple[Minimum, Array, Array, Array]:
    starts = starts.at[:, 1:].set(_straighten(sample.curve, starts[:, 1:]))
    fit = least_squares(_residuals, starts, (sample,))
    jacobian = jax.jacfwd(_parameters)(fit.x, sample)
    covariance = jacobian @ fit.covariance @ jacobian.T
    problem = _problem(fit, sample)
    problem = jnp.where((problem == 0) & fit.flat.any(), len(PROBLEMS) - 1, problem)
    return fit, _parameters(fit.x, sample), covariance, problem


@compiled(BULK)
def _refit(sample: SizesAtAge, start: Array, counts: Any, means: Any, tolerance: float) -> Array:
    def one(count: Array, mean: Array) -> Array:
        resample = sample._replace(animals=count, mean=mean)  # type: ignore[arg-type]
        fit = least_squares(_residuals, start, (resample,), tolerance=tolerance, max_rounds=8)
        return jnp.where(_problem(fit, resample) == 0, _parameters(fit.x, resample), jnp.nan)

    return jax.vmap(one)(counts, means)


class LeastSquares:
    """One curve fitted to one group.

    Attributes:
        parameters: l_inf, k and l0, with their `covariance` as R's ``nls`` gives it.
        rss: the residual sum of squares, of sizes or of their logarithms.
        problem: why the data do not determine the curve, or "".
    """

    def __init__(
        self, ages: np.ndarray, sizes: np.ndarray, curve: str, lognormal: bool, l0: float | None
    ) -> None:
        distinct, self._index, count = np.unique(ages, return_inverse=True, return_counts=True)
        origin = float(distinct[0]) if l0 is None else 0.0
        span, unit = float(distinct[-1]) - origin, float(sizes.mean())
        self._values = np.log(sizes / unit) if lognormal else sizes / unit
        mean = np.bincount(self._index, self._values) / count
        # Padding sits at the oldest age, where every curve is positive.
        progress = 1 - padded(1 - (distinct - origin) / span)
        birth, which = np.nan if l0 is None else l0 / unit, list(CURVES).index(curve)
        self._sample = SizesAtAge(
            progress, padded(count * 1.0), padded(mean), origin, span, unit, birth, which, lognormal
        )
        ends = [sizes[ages >= np.quantile(ages, 0.9)], sizes[ages <= np.quantile(ages, 0.1)]]
        levels = [max(end.mean() / unit, 1e-3) for end in ends][: 2 if l0 is None else 1]
        starts = np.array([[rate, *levels] for rate in _STARTING_RATES])
        fit, self.parameters, covariance, problem = jax.device_get(_fit(self._sample, starts))

        rss = 2 * float(fit.value) + float(np.sum((self._values - mean[self._index]) ** 2))
        self._solution, self.problem = fit.x, PROBLEMS[problem]
        self.df = len(ages) - len(fit.x)
        self.covariance = covariance * rss / self.df
        # Each refit is then good to a thousandth of a standard error.
        self._tolerance = max(1e-6 * rss / self.df, 1e-20)
        self.rss = rss if lognormal else rss * unit**2
        if l0 is not None:
            self.parameters = np.array([*self.parameters[:2], l0])
            self.covariance[2] = self.covariance[:, 2] = 0

    def resample(self, replicates: int, rng: np.random.Generator) -> np.ndarray:
        """Parameters refitted to animals drawn with replacement; NaN where there is no answer."""
        n, width = len(self._values), len(padded(np.unique(self._index), tightly=True))
        sample = jax.tree.map(lambda x: x[:width] if np.ndim(x) else x, self._sample)
        batch = max(1, min(_CELLS_AT_ONCE // width, _ANIMALS_AT_ONCE // n, 250))
        found = []
        for _ in range(0, replicates, batch):
            picked = rng.integers(n, size=(batch, n))
            cells = (self._index[picked] + width * np.arange(batch)[:, None]).ravel()
            counts = np.bincount(cells, minlength=batch * width).reshape(batch, width) * 1.0
            sums = np.bincount(cells, self._values[picked].ravel(), batch * width)
            means = sums.reshape(batch, width) / np.maximum(counts, 1)
            found.append(_refit(sample, self._solution, counts, means, self._tolerance))
        return np.concatenate(found)[:replicates]

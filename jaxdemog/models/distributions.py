"""What is known about one uncertain parameter."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdemog.core.errors import InputError, real_number
from jaxdemog.models.quantiles import QuantileTable

POSITIVE = ("sd", "sdlog", "a", "b", "shape", "rate", "scale")  # arguments that are above 0


class Distribution(ABC):
    """The distribution of one parameter."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The least and greatest possible values."""

    @abstractmethod
    def _draw(self, u: Array) -> Array:
        """The quantile function on float64 JAX arrays, for use inside a compiled design."""

    @abstractmethod
    def _exact(self, p: np.ndarray) -> np.ndarray:
        """The quantile function on the host."""

    def _log_density(self, x: Array) -> Any:
        raise InputError(f"{type(self).__name__} has no density.")

    def log_density(self, value: ArrayLike) -> Array:
        """The logarithm of the density, which is differentiable and follows JAX's precision."""
        x, (low, high) = jnp.asarray(value, float), self.bounds
        return jnp.where((x < low) | (x > high), -jnp.inf, self._log_density(x))

    @classmethod
    def _unchecked(cls, *arguments: Any) -> Self:
        """One whose arguments are arrays, as when a prior depends on another parameter."""
        made = object.__new__(cls)
        vars(made).update(zip([f.name for f in dataclasses.fields(cls)], arguments, strict=True))  # type: ignore[arg-type]
        return made

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The value below which the parameter lies with the given probability."""
        return self._exact(np.asarray(probability, dtype=float))

    @property
    def median(self) -> float:
        """The central value, unless the model states another."""
        return float(self.quantile(0.5))

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            what = f"{type(self).__name__}'s {field.name}"
            open_ended = field.name in ("low", "high") and isinstance(self, TruncatedNormal)
            value = real_number(what, getattr(self, field.name), infinite=open_ended)
            if field.name in POSITIVE and value <= 0:
                raise InputError(f"{what} must be above 0, not {value:g}.")
            object.__setattr__(self, field.name, value)
        low, high = self.bounds
        if low == high:
            raise InputError(f"both bounds are {low:g}. To fix the parameter, give the number.")
        if low > high:
            raise InputError(f"the bounds are reversed: {low:g} is above {high:g}.")


class _ClosedForm(Distribution):
    """A distribution between `low` and `high` whose quantile serves NumPy and JAX alike."""

    low: float
    high: float

    @abstractmethod
    def _formula(self, u: Any, xp: Any) -> Any: ...

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    def _draw(self, u: Array) -> Array:
        return self._formula(u, jnp)

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return self._formula(np.where((p >= 0) & (p <= 1), p, np.nan), np)


class _Tabulated(Distribution):
    """A distribution whose exact quantile is too slow to take for every row."""

    @abstractmethod
    def _upper(self, p: np.ndarray) -> np.ndarray:
        """The quantile at ``1 - p``."""

    def _draw(self, u: Array) -> Array:
        # Interpolation error must not carry a survival of almost 0 below it.
        return jnp.clip(_table(self)(u), *self.bounds)


@functools.lru_cache(maxsize=256)
def _table(distribution: _Tabulated) -> QuantileTable:
    return QuantileTable(distribution._exact, distribution._upper, repr(distribution))


def _stats() -> Any:
    from jax.scipy import stats

    return stats


def _special() -> Any:
    from scipy import special

    return special


@dataclasses.dataclass(frozen=True)
class Uniform(_ClosedForm):
    """Every value from `low` to `high` is equally likely.

    >>> Uniform(0.5, 1.0).median
    0.75
    """

    low: float
    high: float

    def _formula(self, u: Any, xp: Any) -> Any:
        return self.low + (self.high - self.low) * u

    def _log_density(self, x: Array) -> Any:
        return 0 * x - jnp.log(self.high - self.low)


@dataclasses.dataclass(frozen=True)
class LogUniform(_ClosedForm):
    """Every order of magnitude from `low` to `high` is equally likely."""

    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise InputError(f"LogUniform's low must be above 0, not {self.low:g}.")

    def _formula(self, u: Any, xp: Any) -> Any:
        return self.low * xp.exp((np.log(self.high) - np.log(self.low)) * u)

    def _log_density(self, x: Array) -> Any:
        return -jnp.log(x * jnp.log(self.high / self.low))


@dataclasses.dataclass(frozen=True)
class Triangular(_ClosedForm):
    """From `low` to `high`, and most likely at `mode`."""

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.low <= self.mode <= self.high:
            raise InputError(
                f"the mode {self.mode:g} is outside {self.low:g} to {self.high:g}. "
                "The order is low, mode, high."
            )

    def _formula(self, u: Any, xp: Any) -> Any:
        width, rise = self.high - self.low, self.mode - self.low
        rising = u * width < rise
        step = xp.sqrt(width * xp.where(rising, u * rise, (1 - u) * (width - rise)))
        return xp.where(rising, self.low + step, self.high - step)

    def _log_density(self, x: Array) -> Any:
        end = jnp.where(x < self.mode, self.low, self.high)
        height = jnp.where(x == self.mode, 1, (x - end) / (self.mode - end))
        return jnp.log(2 * height / (self.high - self.low))


@dataclasses.dataclass(frozen=True)
class Integer(_ClosedForm):
    """Every whole number from `low` to `high`, both included, is equally likely."""

    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise InputError(f"Integer needs whole bounds, not {self.low:g} and {self.high:g}.")

    def _formula(self, u: Any, xp: Any) -> Any:
        return xp.minimum(self.low + xp.floor((self.high - self.low + 1) * u), self.high)

    def _log_density(self, x: Array) -> Any:
        return jnp.where(x % 1 == 0, -jnp.log(self.high - self.low + 1), -jnp.inf)


@dataclasses.dataclass(frozen=True)
class Normal(_Tabulated):
    """The bell curve with this `mean` and `sd`.

    It is unbounded: for a survival, prefer `Beta` or `TruncatedNormal`.
    """

    mean: float
    sd: float

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return self.mean + self.sd * _special().ndtri(p)

    def _upper(self, p: np.ndarray) -> np.ndarray:
        return self.mean - self.sd * _special().ndtri(p)

    def _draw(self, u: Array) -> Array:
        return self.mean + self.sd * _table(Normal(0, 1))(u)

    def _log_density(self, x: Array) -> Any:
        return _stats().norm.logpdf(x, self.mean, self.sd)


@dataclasses.dataclass(frozen=True)
class TruncatedNormal(_Tabulated):
    """A normal of this `mean` and `sd`, restricted (not clamped) to `low` to `high`."""

    mean: float
    sd: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return self._between(p, 1 - p)

    def _upper(self, p: np.ndarray) -> np.ndarray:
        return self._between(1 - p, p)

    def _between(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        special = _special()
        a, b = ((bound - self.mean) / self.sd for bound in self.bounds)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Whichever tail is the smaller holds its probability without rounding.
            left, right = (
                np.logaddexp(
                    np.log(above) + special.log_ndtr(sign * a),
                    np.log(below) + special.log_ndtr(sign * b),
                )
                for sign in (1, -1)
            )
        z = np.where(left < right, 1, -1) * special.ndtri_exp(np.minimum(left, right))
        return np.clip(self.mean + self.sd * z, *self.bounds)

    def _log_density(self, x: Array) -> Any:
        # Beyond 1000 sd there is nothing, and an infinite bound would have no derivative.
        far = 1000 * self.sd + jnp.abs(x - self.mean)
        a, b = (jnp.clip(end - self.mean, -far, far) / self.sd for end in self.bounds)
        return _stats().truncnorm.logpdf(x, a, b, self.mean, self.sd)


def _one_form(name: str, native: dict[str, Any], mean: Any, sd: Any) -> bool:
    """Whether a distribution was given by its mean and sd, refusing a mixture of both forms."""
    given = [value is not None for value in (*native.values(), mean, sd)]
    if given not in ([True, True, False, False], [False, False, True, True]):
        raise InputError(f"{name} takes either {' and '.join(native)}, or mean and sd.")
    if given[2] and (real_number(f"{name}'s mean", mean) <= 0 or real_number("sd", sd) <= 0):
        raise InputError(f"{name}'s mean and sd must be above 0, not {mean:g} and {sd:g}.")
    return given[2]


@dataclasses.dataclass(frozen=True, init=False)
class LogNormal(Distribution):
    """A positive quantity whose natural logarithm is normal.

    Give `meanlog` and `sdlog` of the logarithm, as in R, or `mean` and `sd` of the quantity.
    """

    meanlog: float
    sdlog: float

    def __init__(
        self,
        meanlog: float | None = None,
        sdlog: float | None = None,
        *,
        mean: float | None = None,
        sd: float | None = None,
    ) -> None:
        if _one_form("LogNormal", {"meanlog": meanlog, "sdlog": sdlog}, mean, sd) and mean and sd:
            sdlog = math.sqrt(math.log1p((sd / mean) * (sd / mean)))
            meanlog = math.log(mean) - sdlog**2 / 2
        object.__setattr__(self, "meanlog", meanlog)
        object.__setattr__(self, "sdlog", sdlog)
        self.__post_init__()

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return np.exp(self.meanlog + self.sdlog * _special().ndtri(p))

    def _draw(self, u: Array) -> Array:
        return jnp.exp(Normal(self.meanlog, self.sdlog)._draw(u))

    def _log_density(self, x: Array) -> Any:
        return _stats().norm.logpdf(jnp.log(x), self.meanlog, self.sdlog) - jnp.log(x)


@dataclasses.dataclass(frozen=True, init=False)
class Beta(_Tabulated):
    """A probability, by its shapes `a` and `b`, or by an estimate's `mean` and `sd`.

    >>> Beta(mean=0.5, sd=0.25)
    Beta(a=1.5, b=1.5)
    """

    a: float
    b: float

    def __init__(
        self,
        a: float | None = None,
        b: float | None = None,
        *,
        mean: float | None = None,
        sd: float | None = None,
    ) -> None:
        if _one_form("Beta", {"a": a, "b": b}, mean, sd) and mean and sd:
            if mean >= 1:
                raise InputError(f"Beta's mean must be below 1, not {mean:g}.")
            widest = math.sqrt(mean * (1 - mean))
            if sd >= widest:
                raise InputError(
                    f"a probability with mean {mean:g} cannot have an sd of {sd:g}: "
                    f"it must be below {widest:.4g}."
                )
            size = mean * (1 - mean) / sd / sd - 1
            a, b = mean * size, (1 - mean) * size
        object.__setattr__(self, "a", a)
        object.__setattr__(self, "b", b)
        self.__post_init__()

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return _special().betaincinv(self.a, self.b, p)

    def _upper(self, p: np.ndarray) -> np.ndarray:
        return 1 - _special().betaincinv(self.b, self.a, p)

    def _log_density(self, x: Array) -> Any:
        return _stats().beta.logpdf(x, self.a, self.b)


class _Positive(_Tabulated):
    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclasses.dataclass(frozen=True)
class Gamma(_Positive):
    """A positive quantity whose mean is `shape` / `rate`."""

    shape: float
    rate: float

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return _special().gammaincinv(self.shape, p) / self.rate

    def _upper(self, p: np.ndarray) -> np.ndarray:
        return _special().gammainccinv(self.shape, p) / self.rate

    def _log_density(self, x: Array) -> Any:
        return _stats().gamma.logpdf(x, self.shape, scale=1 / self.rate)


@dataclasses.dataclass(frozen=True)
class HalfNormal(_Positive):
    """The size of a normal deviate that has mean 0 and this `sd`."""

    sd: float

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return self.sd * math.sqrt(2) * _special().erfinv(p)

    def _upper(self, p: np.ndarray) -> np.ndarray:
        return -self.sd * _special().ndtri(p / 2)

    def _log_density(self, x: Array) -> Any:
        return _stats().norm.logpdf(x, 0, self.sd) + math.log(2)


@dataclasses.dataclass(frozen=True)
class Exponential(_ClosedForm):
    """A positive quantity, most likely near 0, whose mean is 1 / `rate`."""

    rate: float
    low, high = 0.0, math.inf

    def _formula(self, u: Any, xp: Any) -> Any:
        return -xp.log1p(-u) / self.rate

    def _log_density(self, x: Array) -> Any:
        return jnp.log(self.rate) - self.rate * x


@dataclasses.dataclass(frozen=True)
class HalfCauchy(_ClosedForm):
    """A positive quantity with a very long tail, whose median is `scale`."""

    scale: float
    low, high = 0.0, math.inf

    def _formula(self, u: Any, xp: Any) -> Any:
        return self.scale * xp.tan(math.pi / 2 * u)

    def _log_density(self, x: Array) -> Any:
        return _stats().cauchy.logpdf(x, 0, self.scale) + math.log(2)

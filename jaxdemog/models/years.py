"""Values that are drawn anew each year: the ``[years]`` of a model."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxdemog.core.errors import InputError, one_of, whole_number
from jaxdemog.matrix.sampling import log_odds_curve, rise_of
from jaxdemog.models.distributions import Distribution, Triangular
from jaxdemog.models.parameter_specs import KINDS
from jaxdemog.models.scope import Formulas, Number

MOST_YEARLY, MOST_YEARS = 100, 10_000

# The ways to give each kind's arguments. A list takes the first.
_ARGUMENTS: dict[str, list[tuple[str, ...]]] = {
    "normal": [("mean", "sd")],
    "lognormal": [("meanlog", "sdlog"), ("mean", "sd")],
    "beta": [("a", "b"), ("mean", "sd")],
    "gamma": [("shape", "rate"), ("mean", "sd")],
    "uniform": [("low", "high")],
    "triangular": [("low", "mode", "high")],
    "integer": [("low", "high")],
}
_KEYS = (*_ARGUMENTS, "chance", "series", "autocorrelation", "ages")


@dataclasses.dataclass(frozen=True)
class Yearly:
    """One yearly value. `by_class` is whether each age has a draw of its own."""

    kind: str
    arguments: dict[str, Number]
    autocorrelation: Number | None = None
    by_class: bool = False
    whole_numbers: range = range(0)

    @classmethod
    def of(cls, spec: Any, formulas: Formulas) -> Yearly:
        if isinstance(spec, Distribution):
            kind = next((key for key, kind in KINDS.items() if isinstance(spec, kind)), "that")
            spec = {kind: dict(vars(spec))}
        if not isinstance(spec, Mapping):
            raise InputError("write a distribution, as in { beta = { mean = 0.85, sd = 0.05 } }.")
        kinds = [key for key in spec if one_of("yearly key", key, _KEYS) in _KEYS[:-2]]
        if len(kinds) != 1:
            raise InputError("give one distribution, or a chance, or a series.")
        kind, given = kinds[0], spec[kinds[0]]
        by_class = one_of("ages", spec.get("ages", "shared"), ("shared", "independent")) != "shared"
        if kind == "series":
            listed = hasattr(given, "__len__") and not isinstance(given, str | Mapping)
            if not listed or not 0 < len(given) <= MOST_YEARS or len(spec) > 1:
                raise InputError(f"a series is a list of 1 to {MOST_YEARS:,} values, and no more.")
            given = {str(i): item for i, item in enumerate(given)}
        else:
            given = {"chance": given} if kind == "chance" else _by_name(kind, given)
        whole = range(0)
        if kind == "integer":
            low, high = (whole_number(end, given[end], -(10**6), 10**6) for end in ("low", "high"))
            whole = range(low, high + 1)
        memory = spec.get("autocorrelation")
        arguments = {key: formulas.number(source) for key, source in given.items()}
        return cls(
            kind, arguments, None if memory is None else formulas.number(memory), by_class, whole
        )

    def check(self, p: Mapping[str, Any]) -> None:
        """Refuse arguments that no distribution has, at the values `p`."""
        if self.autocorrelation is not None and not abs(memory := self.autocorrelation(p)) < 1:
            raise InputError(f"its autocorrelation must be between -1 and 1, not {memory:g}.")
        if self.kind == "series":
            return
        arrays = jnp.broadcast_arrays(*[jnp.ravel(number(p)) for number in self.arguments.values()])
        for values in set(zip(*[array.tolist() for array in arrays], strict=True)):
            given = dict(zip(self.arguments, values, strict=True))
            if self.kind == "chance":
                if not 0 <= values[0] <= 1:
                    raise InputError(f"its chance must be from 0 to 1, not {values[0]:g}.")
            elif given.get("sd", given.get("sdlog")) != 0:
                KINDS["lognormal" if "sd" in given and self.kind == "gamma" else self.kind](**given)

    def outcomes(self, p: Mapping[str, Any]) -> list[tuple[Any, Array]]:
        """Its mean, or for an event each outcome with its chance."""
        x = {key: number(p) for key, number in self.arguments.items()}
        if self.kind == "chance" and not x["chance"].ndim and not self.by_class:
            return [(1 - x["chance"], jnp.zeros(())), (x["chance"], jnp.ones(()))]
        if self.kind == "integer" and not self.by_class:
            return [
                (1 / len(self.whole_numbers), jnp.asarray(k, float))
                for k in self.whole_numbers[:65]
            ]
        return [(1, self.mean(p))]

    def mean(self, p: Mapping[str, Any]) -> Array:
        x = [number(p) for number in self.arguments.values()]
        if "mean" in self.arguments or self.kind in ("chance", "series"):
            return x[0]
        if self.kind == "lognormal":
            return jnp.exp(x[0] + x[1] ** 2 / 2)
        if self.kind in ("beta", "gamma"):
            return x[0] / (x[1] if self.kind == "gamma" else x[0] + x[1])
        return sum(x[1:], x[0]) / len(x)

    def prepared(self, p: Mapping[str, Any], classes: int) -> list[Array]:
        """What `value_of` needs, worked out once for a row. Impossible arguments give NaN."""
        x = [number(p) for number in self.arguments.values()]
        if self.kind == "series":
            return [jnp.stack(jnp.broadcast_arrays(*x))]
        x = jnp.broadcast_arrays(*x, *([jnp.zeros(classes)] if self.by_class else []))[: len(x)]
        by_moments = "mean" in self.arguments
        if self.kind in ("normal", "lognormal"):
            if self.kind == "lognormal" and by_moments:
                variance = jnp.log1p((x[1] / x[0]) ** 2)
                x = [jnp.log(x[0]) - variance / 2, jnp.sign(x[1]) * jnp.sqrt(variance)]
            return [x[0], jnp.where(x[1] >= 0, x[1], jnp.nan)]
        if self.kind in ("beta", "gamma"):
            return self._curve(x[0], x[1], by_moments)
        rising = [a <= b for a, b in itertools.pairwise(x)] or [(x[0] >= 0) & (x[0] <= 1)]
        return [jnp.where(jnp.all(jnp.stack(rising), axis=0), value, jnp.nan) for value in x]

    def _curve(self, first: Array, second: Array, by_moments: bool) -> list[Array]:
        a, b, steady = first, second, by_moments & (second == 0)
        if by_moments:
            ratio = first / jnp.where(steady, 0.01, jnp.where(second > 0, second, jnp.nan)) ** 2
            size = ratio * (1 - first) - 1
            a, b = (
                (first * ratio, ratio)
                if self.kind == "gamma"
                else (first * size, (1 - first) * size)
            )
        a = jnp.where((a > 0) & (b > 0), a, jnp.nan)
        if self.kind == "gamma":
            curve = jnp.vectorize(lambda a: log_odds_curve(a, None), signature="()->(k)")(a)
            curve, level = curve.at[..., 0].add(-jnp.log(b)), jnp.log(first)
        else:
            curve = jnp.vectorize(log_odds_curve, signature="(),()->(k)")(a, b)
            level = jnp.log(first) - jnp.log1p(-first)
        return [jnp.where(steady[..., None], jnp.zeros_like(curve).at[..., 0].set(level), curve)]


def value_of(kind: str, prepared: Sequence[Array], z: Array, step: Array) -> Array:
    """A yearly value at its normal scores, with the trajectories on the last axis."""
    if kind == "series":
        return prepared[0][jnp.minimum(step, len(prepared[0]) - 1)][..., None] + 0 * z
    if kind in ("beta", "gamma"):
        level, rise = prepared[0][..., :1], rise_of(prepared[0], z)
        if kind == "gamma":
            return jnp.exp(level) * jnp.exp(rise)
        return 1 / (1 + jnp.exp(-jnp.clip(level, -700, 700)) * jnp.exp(-rise))
    x = [argument[..., None] for argument in prepared]
    if kind in ("normal", "lognormal"):
        rise = x[1] * z
        return x[0] + rise if kind == "normal" else jnp.exp(x[0]) * jnp.exp(rise.astype(z.dtype))
    if kind == "chance":  # a high score is an event, as it is a high value of any other kind
        return (z > -jax.scipy.special.ndtri(x[0])) + 0 * x[0]
    shape: Any = Triangular if kind == "triangular" else KINDS[kind]
    return shape._unchecked(*x)._draw(ndtr(z))


def _by_name(kind: str, given: Any) -> dict[str, Any]:
    forms = _ARGUMENTS[kind]
    if isinstance(given, list | tuple) and len(given) == len(forms[0]):
        if len(forms) > 1:
            raise InputError(
                f"name the two numbers: {kind} = {{ mean = m, sd = s }}, or "
                f"{{ {forms[0][0]} = ..., {forms[0][1]} = ... }}."
            )
        return dict(zip(forms[0], given, strict=True))
    for form in forms:
        if isinstance(given, Mapping) and set(given) == set(form):
            return {key: given[key] for key in form}
    raise InputError(f"{kind} takes {', or '.join(' and '.join(form) for form in forms)}.")

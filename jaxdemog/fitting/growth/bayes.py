"""The posterior of a growth curve, sampled by numpyro's NUTS."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.distributions import biject_to, constraints

from jaxdemog.core.compiling import BRIEF, compiled
from jaxdemog.core.errors import InputError
from jaxdemog.fitting.growth.kernel import CURVES
from jaxdemog.inference.likelihoods import normal
from jaxdemog.inference.priors import Prior, parse_priors, sample_priors
from jaxdemog.inference.sampler import CHAINS, WARMUP, checks_of, run_chains, sampled_well
from jaxdemog.io.observations import padded
from jaxdemog.models.distributions import Distribution

_ORDER = ("l_inf", "k", "l0", "t0", "sigma")
_SHORT = 300_000  # ages times steps, below which compiling takes longer than sampling
_CANDIDATES = 200  # draws from the priors, of which the likeliest starts a chain
_PRIOR_DRAWS = 100_000  # enough for a smooth histogram of a prior much wider than its posterior


@dataclasses.dataclass(frozen=True)
class Posterior:
    """Draws of all chains, one after another, with the checks on them and the priors' own draws."""

    draws: pd.DataFrame
    checks: pd.DataFrame
    divergences: int
    priors: dict[str, str]
    prior_draws: pd.DataFrame


@dataclasses.dataclass(frozen=True)
class _Model:
    """All that the compiled sampler depends on, apart from the data."""

    priors: tuple[Prior, ...]
    curve: str
    lognormal: bool

    def constrain(
        self, constants: Mapping[str, Array], free: Array
    ) -> tuple[dict[str, Array], Array]:
        """Parameters from unbounded coordinates, and the log prior density of the coordinates."""
        values: dict[str, Array] = {}
        density = jnp.zeros(())
        for index, prior in enumerate(self.priors):
            distribution = prior.distribution({**constants, **values})
            transform = _onto(distribution)
            values[prior.name] = value = transform(free[index])
            density += distribution.log_density(value)
            density += transform.log_abs_det_jacobian(free[index], value)
        return values, density

    def release(self, constants: Mapping[str, Array], values: Mapping[str, Array]) -> Array:
        values = {**constants, **values}
        return jnp.stack([_onto(p.distribution(values)).inv(values[p.name]) for p in self.priors])

    def __call__(self, data: Mapping[str, Any], free: Array) -> Array:
        """Minus the log posterior. The animals of one age enter by their mean and scatter."""
        values, density = self.constrain(data["constants"], free)
        l_inf, k, sigma = values["l_inf"], values["k"], values["sigma"]
        l0 = (
            -l_inf * jnp.expm1(k * values["t0"]) if "t0" in values else values.get("l0", data["l0"])
        )
        size = CURVES[self.curve](data["age"], l_inf, k, l0)
        expected = jnp.log(size) if self.lognormal else size
        density += jnp.sum(data["count"] * normal(data["mean"], expected, sigma))
        return data["within"] / (2 * sigma**2) - density


def _onto(distribution: Distribution) -> Any:
    """The map from the whole line onto the values that `distribution` can take."""
    low, high = distribution.bounds
    has_low, has_high = (not (isinstance(x, float) and math.isinf(x)) for x in (low, high))
    if has_low:
        return biject_to(
            constraints.interval(low, high) if has_high else constraints.greater_than(low)
        )
    return biject_to(constraints.less_than(high) if has_high else constraints.real)


@compiled(BRIEF, static=1)
def _starts(model: _Model, data: Mapping[str, Any], candidates: Mapping[str, Any]) -> Any:
    starts = jax.vmap(model.release, (None, 0))(data["constants"], candidates)
    return starts, jnp.nan_to_num(
        jax.vmap(model, (None, 0))(data, starts), nan=jnp.inf, posinf=jnp.inf
    )


@compiled(BRIEF, static=1)
def _values(model: _Model, constants: Mapping[str, Array], free: Any) -> dict[str, Array]:
    return jax.vmap(model.constrain, (None, 0))(constants, free)[0]


def complete_priors(
    given: Mapping[str, str],
    ages: np.ndarray,
    sizes: np.ndarray,
    curve: str,
    lognormal: bool,
    l0: float | None,
) -> tuple[Prior, ...]:
    """The priors given, and for the other parameters wide ones on the scale of the data."""
    birth = [name for name in ("l0", "t0") if name in given]
    if len(birth) + (l0 is not None) > 1:
        raise InputError("give only one of a fixed l0, a prior on l0 and a prior on t0.")
    if birth == ["t0"] and curve != "von-bertalanffy":
        raise InputError(f"the {curve} curve never reaches size 0, so it has no t0. Use l0.")
    texts = {
        "l_inf": f"lognormal({math.log(sizes.max()):.3g}, 0.7)",
        "k": f"lognormal({math.log(2 / ages.max()):.3g}, 1.5)",
        "sigma": f"half_cauchy({1 if lognormal else sizes.mean():.3g})",
    }
    if l0 is None and not birth:
        texts["l0"] = f"uniform(0, {sizes.max():.4g})"
    return parse_priors(texts | dict(given), _ORDER, signed=["t0"])


def sample_posterior(
    ages: np.ndarray,
    sizes: np.ndarray,
    curve: str,
    lognormal: bool,
    l0: float | None,
    priors: tuple[Prior, ...],
    samples: int,
    rng: np.random.Generator,
    place: str,
) -> Posterior:
    """Run the chains, and warn if they cannot be trusted."""
    prior_draws = sample_priors(priors, _PRIOR_DRAWS, rng)
    values = np.log(sizes) if lognormal else sizes
    distinct, index, count = np.unique(ages, return_inverse=True, return_counts=True)
    mean = np.bincount(index, values) / count
    data = {
        "age": distinct[-1] + padded(distinct - distinct[-1], tightly=True),
        "count": padded(count * 1.0, tightly=True),
        "mean": padded(mean, tightly=True),
        "within": np.sum((values - mean[index]) ** 2),
        "l0": np.float64(np.nan if l0 is None else l0),
        "constants": {k: np.float64(x) for prior in priors for k, x in prior.constants.items()},
    }
    model, starts = _Model(priors, curve, lognormal), []
    for chain in range(CHAINS):
        own = {name: drawn[chain::CHAINS][:_CANDIDATES] for name, drawn in prior_draws.items()}
        points, energy = jax.device_get(_starts(model, data, own))
        if not np.isfinite(energy.min()):
            raise InputError(f"{place}: the priors allow no curve that could give these sizes.")
        starts.append(points[energy.argmin()])
    brief = len(distinct) * (WARMUP + samples) <= _SHORT
    free, divergences = run_chains(model, data, starts, samples, rng, brief=brief)

    found = jax.device_get(_values(model, data["constants"], np.concatenate(free)))
    draws = pd.DataFrame({name: found[name] for name in (*_ORDER, *found) if name in found})
    checks = checks_of({name: draws[name].to_numpy().reshape(CHAINS, -1) for name in draws})
    sampled_well(checks, divergences, place)
    if "t0" in draws:
        draws["l0"] = -draws["l_inf"] * np.expm1(draws["k"] * draws["t0"])
    elif l0 is not None:
        draws["l0"] = l0
    texts = {prior.name: prior.text for prior in priors}
    return Posterior(draws, checks, divergences, texts, pd.DataFrame(prior_draws))

"""Monte Carlo draws of one species' life history, and the rates that follow from each."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdemog import life_history
from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.precision import in_float64
from jaxdemog.fitting.rmax.inputs import TRAITS, Known
from jaxdemog.inference.estimates import from_draws, generator
from jaxdemog.models.distributions import Distribution, Uniform

OUTPUTS = ("rmax", "mortality", "fishing_mortality")


def _rates(traits: Mapping[str, Any]) -> tuple[Array, Array]:
    """rmax and natural mortality."""
    maturity, mortality = traits["age_at_maturity"], traits.get("mortality")
    if mortality is None:
        mortality = life_history.mortality_lifespan(maturity, traits["max_age"])
    daughters = traits.get("daughters")
    if daughters is None:
        daughters = traits["litter_size"] / 2 / traits["breeding_interval"]
    survival = traits.get("survival_to_maturity")
    return life_history.rmax(maturity, daughters, mortality, survival), mortality


_compiled_rates = jax.jit(_rates)
_gradient = jax.jit(jax.grad(lambda traits: _rates(traits)[0]))


@dataclasses.dataclass(frozen=True)
class LifeHistory:
    """A life history. `place` opens any message about it."""

    name: str
    place: str
    traits: dict[str, Known]

    @in_float64
    def draw(self, n: int, seed: int) -> dict[str, np.ndarray]:
        """Traits and rates. Each trait has its own stream, which all species share."""
        values = {}
        for rng, name in zip(generator(seed).spawn(len(TRAITS)), TRAITS, strict=True):
            trait = self.traits.get(name)
            if isinstance(trait, Uniform):
                values[name] = rng.uniform(trait.low, trait.high, n)
            elif isinstance(trait, Distribution):
                values[name] = trait.quantile(rng.random(n))
            elif trait is not None:
                values[name] = rng.choice(trait, n) if np.ndim(trait) else np.full(n, trait)
        life = {name: column for name, column in values.items() if name != "z"}
        values["rmax"], values["mortality"] = jax.device_get(_compiled_rates(life))
        if "z" in values:
            values["fishing_mortality"] = values["z"] - values["mortality"]
        if "max_age" in values and not (ok := values["max_age"] >= values["age_at_maturity"]).all():
            values = {name: column[ok] for name, column in values.items()}
        return values

    @in_float64
    def sensitivity(self) -> pd.DataFrame:
        """The derivative of rmax by each trait, with all at their medians."""
        traits = {
            name: trait.median if isinstance(trait, Distribution) else trait
            for name, trait in self.traits.items()
            if name != "z"
        }
        slopes = jax.device_get(_gradient(traits))
        rows = [(name, value, float(slopes[name])) for name, value in traits.items()]
        return pd.DataFrame(rows, columns=["trait", "median", "sensitivity"])

    def summary(self, n: int, seed: int) -> dict[str, Any]:
        """Estimates, with the chance of overfishing if Z is known."""
        n = 1 if all(isinstance(trait, float) for trait in self.traits.values()) else n
        values = self.draw(n, seed)
        kept = len(values["rmax"]) / n
        if kept < 0.5:
            raise InputError(f"{self.place}max_age is below age_at_maturity. Are they exchanged?")
        if kept < 1:
            warn(
                f"{self.place}{100 * (1 - kept):.2g} % of draws had max_age below "
                "age_at_maturity, and were left out."
            )
        if not np.isfinite(values["rmax"]).all():
            raise InputError(f"{self.place}these values are too extreme to give rmax.")
        found: dict[str, Any] = {k: from_draws(values[k]) for k in OUTPUTS if k in values}
        if "z" in values:
            exceeds = values["fishing_mortality"] > values["rmax"]
            found["chance_fishing_exceeds_rmax"] = float(exceeds.mean())
            if found["fishing_mortality"].value < 0:
                warn(f"{self.place}Z is below natural mortality, so one of the two is wrong.")
        return found

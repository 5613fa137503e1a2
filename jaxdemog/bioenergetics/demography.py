"""From a cohort's vital rates to the population's growth, and its response to each parameter."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.bioenergetics.cohort import Population
from jaxdemog.bioenergetics.life import Habitat, Schedule, leslie_parts
from jaxdemog.outputs.table import of_matrices

# Degrees searched for the end of growth. The response is smooth on a scale of several degrees.
WARMINGS = np.arange(-10, 15.1, 0.5)


class Measures(NamedTuple):
    """What a Leslie matrix says. Entry i is for the animals that are i years old at the census."""

    growth_rate: Array
    net_reproductive_rate: Array
    generation_time: Array  # the mean age of mothers in the stable population
    stable_age: Array
    reproductive_value: Array  # 1 for a newborn
    survival_elasticity: Array
    fertility_elasticity: Array
    life_stage_elasticity: Array


@dataclasses.dataclass(frozen=True)
class Recalibration:
    """The feeding that would keep the baseline's weights. Changes are mean percentages."""

    status: str
    p: np.ndarray | None = None
    p_change: float = math.nan
    ration_change: float = math.nan  # in prey eaten for each gram of body weight
    growth_rate: float = math.nan


@dataclasses.dataclass(frozen=True)
class Scenario:
    """One scenario with p held at the baseline's values.

    Arrays have an entry for each year of life, from the first: `weight` (g) is that at its end, and
    `stable_age` and `reproductive_value` are those at its start. `temperature` has one a day.
    """

    status: str
    message: str
    growth_rate: float
    net_reproductive_rate: float
    generation_time: float  # the mean age of mothers in the stable population
    weight_change: float  # percent from the baseline, averaged over ages
    elasticity: dict[str, float]  # summed: fertility, juvenile_survival and adult_survival
    p: np.ndarray
    weight: np.ndarray
    survival: np.ndarray
    breeding: np.ndarray
    fecundity: np.ndarray
    stable_age: np.ndarray
    reproductive_value: np.ndarray
    survival_elasticity: np.ndarray
    fertility_elasticity: np.ndarray
    temperature: np.ndarray
    recalibrated: Recalibration | None
    outputs: dict[str, float] | None = None  # the columns that were asked for


@dataclasses.dataclass(frozen=True)
class Gradients:
    """Derivatives of the baseline's growth rate with p held. `warming` is by movement."""

    warming: dict[str, float]
    value: dict[str, float]
    sensitivity: dict[str, float]
    elasticity: dict[str, float]
    steps: dict[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class WarmingResponse:
    """Growth rate along a range of warming. `limit` is where it falls through 1, or NaN."""

    limit: float
    is_lethal: bool  # growth does not fade out there, but is cut off
    warming: np.ndarray
    growth_rate: np.ndarray


@jax.jit
def measures(schedule: Schedule, adult_age: int = 1) -> Measures:
    """Growth rate and its companions. Those after R0 are NaN if no one breeds."""
    U, F = leslie_parts(schedule)
    juveniles = jnp.arange(1, len(U) + 1) < adult_age
    names = "growth_rate", "net_reproductive_rate", "generation_time_parent_age", "stable_stage"
    more = "reproductive_value", "matrix_sensitivity", "life_stage_elasticity"
    found = of_matrices(names + more, A=U + F, U=U, F=F, juveniles=juveniles)
    rate, replacement, parent_age, w, v, slopes, summed = found.values()
    survival, fertility = [jnp.sum(slopes * part, axis=0) / rate for part in (U, F)]
    return Measures(rate, replacement, parent_age, w, v / v[0], survival, fertility, summed)


def warming_response(population: Population, habitat: Habitat) -> WarmingResponse:
    """The warming nearest to none at which a growing population begins to decline."""
    from scipy.optimize import brentq

    def warmed(warming: float) -> Habitat:
        return habitat._replace(q={**habitat.q, "warming": float(warming)})

    def rate(warming: float) -> float:
        if population.frozen(warmed(warming)):
            return math.nan
        return float(measures(population.schedule(warmed(warming))).growth_rate)

    rates = np.array([rate(warming) for warming in WARMINGS])
    falls = np.flatnonzero((rates[:-1] >= 1) & (rates[1:] < 1))
    if not falls.size:
        return WarmingResponse(math.nan, False, WARMINGS.copy(), rates)
    # A population that grows today stops at the next fall; one that declines passed the last.
    ahead = falls[WARMINGS[falls] >= 0]
    fall = ahead[0] if ahead.size else falls[-1]
    limit = brentq(lambda warming: rate(warming) - 1, *WARMINGS[fall : fall + 2], xtol=1e-9)
    is_lethal = bool(population.lethal(warmed(limit + 1e-6)))
    return WarmingResponse(limit, is_lethal, WARMINGS.copy(), rates)

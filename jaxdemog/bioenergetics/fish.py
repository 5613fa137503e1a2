"""The daily growth of a batch of fish, and the fit of p to a target, as pure JAX."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.bioenergetics import wisconsin
from jaxdemog.bioenergetics.feeding_level import solve
from jaxdemog.bioenergetics.wisconsin import HIGHEST_P, Forms, Parameters, Thermal
from jaxdemog.core.compiling import WIDE, compiled

Column: TypeAlias = Any  # a NumPy array on the way in or out, and a JAX array in between

GIVEN = ("p", "ration", "ration_percent")
FITTED = ("final_weight", "consumption")
# The equations let a fish shrink to nothing. One that is down to half its best weight is reported.
STARVED_SHARE = 0.5
LIGHTEST = 1e-9  # g
HEAVIEST = 1e12  # g; a run that passes this has diverged, and is stopped before it overflows
NEVER = -np.inf
_TOLERANCE = 1e-6  # on a fit's relative misfit, before the step that refines it
_TYPICAL_P = 0.5
_SAMPLED = 8  # the first guess at p looks at one day in this many


class Days(NamedTuple):
    """What the fish meet, a row a day."""

    day: Column
    temperature: Column
    prey_energy: Column  # J/g, averaged over the diet
    indigestible: Column
    density: Column  # the fish's J/g at the start of the day, under PREDEDEQ 1
    next_density: Column
    spawned: Column  # share of body weight


class Fish(NamedTuple):
    """A batch of fish. `warming` has one entry if they all share it."""

    initial_weight: Column
    value: Column  # p, the ration or the target
    first_day: Column
    last_day: Column
    warming: Column


class Flows(NamedTuple):
    """What a fish eats in grams, and its budget in joules, over a day or a whole run."""

    consumption: Array
    consumed: Array
    respiration: Array
    egestion: Array
    excretion: Array
    digestion: Array
    spawning: Array
    p: Array


class Run(NamedTuple):
    """The state of each fish, and its totals so far. A day is `NEVER` until the event happens."""

    weight: Array
    totals: Flows
    days: Array
    best_weight: Array
    highest_p: Array
    starved_on: Array
    exhausted: Array  # its energy ran out, so the run ended early
    diverged: Array


def _flows(
    forms: Forms, mode: str, q: Parameters, value: Array, weight: Array, day: Days, heat: Thermal
) -> Flows:
    log_weight = wisconsin.log(weight)
    most = weight * wisconsin.maximum_consumption(q, heat.feeding, log_weight)
    if mode == "p":
        grams, p = value * most, value
    else:
        grams = value if mode == "ration" else value / 100 * weight
        # Where it is too warm to feed at all, any ration is infinitely many times the maximum.
        p = jnp.minimum(grams / jnp.maximum(most, 1e-300), HIGHEST_P)
    joules = grams * day.prey_energy
    lost = wisconsin.losses(forms, q, heat, p, day.indigestible)
    respired = wisconsin.respiration(forms, q, heat.respiration, heat.swimming, log_weight)
    body = weight * wisconsin.energy_density(forms, q, weight, day.density)
    wasted = (joules * share for share in lost)
    return Flows(grams, joules, weight * respired, *wasted, body * day.spawned, p)  # type: ignore[call-arg]


def _grow(
    forms: Forms, mode: str, q: Parameters, days: Days, heat: Thermal, fish: Fish
) -> tuple[Run, tuple[Array, Flows, Array]]:
    def one_day(run: Run, today: tuple[Days, Thermal]) -> tuple[Run, tuple[Array, Flows, Array]]:
        day, weight = today[0], run.weight
        flows = _flows(forms, mode, q, fish.value, weight, *today)
        spent = flows.respiration + flows.egestion + flows.excretion + flows.digestion
        body = weight * wisconsin.energy_density(forms, q, weight, day.density)
        energy = body + flows.consumed - spent - flows.spawning
        grown = wisconsin.weight_holding(
            forms, q, jnp.where(energy > 0, energy, body), weight, day.next_density
        )
        due = (day.day >= fish.first_day) & (day.day <= fish.last_day)
        due &= ~(run.exhausted | run.diverged)
        exhausted, diverged = due & (energy <= 0), due & ~(grown < HEAVIEST)
        lived = due & ~(exhausted | diverged)
        weight = jnp.where(lived, grown, weight)
        flows = Flows(*(jnp.where(lived, flow, 0) for flow in flows))
        starved = exhausted | (weight < STARVED_SHARE * run.best_weight)
        run = Run(
            weight,
            jax.tree.map(jnp.add, run.totals, flows),
            run.days + lived,
            jnp.maximum(run.best_weight, weight),
            jnp.maximum(run.highest_p, flows.p),
            jnp.where(starved & (run.starved_on == NEVER), day.day, run.starved_on),
            run.exhausted | exhausted,
            run.diverged | diverged,
        )
        return run, (weight, flows, lived)

    start = fish.initial_weight
    zero, no = jnp.zeros_like(start), jnp.zeros(start.shape, bool)
    totals = Flows(*[zero] * len(Flows._fields))
    first = Run(start, totals, zero, start, zero, zero + NEVER, no, no)
    return lax.scan(one_day, first, (days, heat))


def _thermal(forms: Forms, q: Parameters, days: Days, fish: Fish) -> Thermal:
    return wisconsin.thermal(forms, q, days.temperature[:, None] + fish.warming)


@compiled(WIDE, static=2)
def run_totals(forms: Forms, mode: str, q: Parameters, days: Days, fish: Fish) -> tuple[Run, Array]:
    """Each fish's run at a given p or ration (one of `GIVEN`), and the grams it ate each day."""
    run, (_, flows, _) = _grow(forms, mode, q, days, _thermal(forms, q, days, fish), fish)
    return run, flows.consumption


@compiled(WIDE, static=2)
def run_daily(
    forms: Forms, mode: str, q: Parameters, days: Days, fish: Fish
) -> tuple[Array, Flows, Array]:
    """Each day's closing weight and flows, and whether it is part of the run: (days, fish)."""
    return _grow(forms, mode, q, days, _thermal(forms, q, days, fish), fish)[1]


def _first_guess(forms: Forms, q: Parameters, days: Days, heat: Thermal, fish: Fish) -> Array:
    """The p that would pay for steady growth in length up to the target weight."""
    sampled = slice(_SAMPLED // 2, None, _SAMPLED)
    days = Days(*(series[sampled, None] for series in days))
    heat = Thermal(*(series[sampled] for series in heat))
    length = fish.last_day - fish.first_day + 1
    share = (days.day - fish.first_day) / length
    first, last = jnp.cbrt(fish.initial_weight), jnp.cbrt(fish.value)
    size = first + (last - first) * jnp.clip(share, 0, 1)
    flows = _flows(forms, "p", q, jnp.asarray(_TYPICAL_P), size**3, days, heat)
    density = wisconsin.energy_density(forms, q, size**3, days.density)
    needed = flows.respiration + density * 3 * size**2 * (last - first) / length
    kept = flows.consumed - flows.egestion - flows.excretion - flows.digestion
    due = (share >= 0) & (share < 1)
    guess = _TYPICAL_P * jnp.sum(needed, 0, where=due) / jnp.sum(kept, 0, where=due)
    return jnp.where(jnp.isfinite(guess), jnp.clip(guess, 0.05, 1), _TYPICAL_P)


@compiled(WIDE, static=2)
def fit_p(forms: Forms, target: str, q: Parameters, days: Days, fish: Fish) -> tuple[Array, Array]:
    """The p at which each fish meets its target (one of `FITTED`), and whether it does."""
    heat = _thermal(forms, q, days, fish)

    def misfit(p: Array) -> tuple[Array, None]:
        run, _ = _grow(forms, "p", q, days, heat, fish._replace(value=p))
        reached = run.weight if target == "final_weight" else run.totals.consumption
        # Growth is close to linear in p on the scale of length, the cube root of weight.
        value = 3 * (jnp.cbrt(reached / fish.value) - 1)
        return jnp.where(run.diverged, jnp.inf, jnp.where(run.exhausted, -jnp.inf, value)), None

    start = jnp.full_like(fish.value, _TYPICAL_P)
    if target == "final_weight":
        start = _first_guess(forms, q, days, heat, fish)
    solution = solve(misfit, start, _TOLERANCE)
    return solution.refined, solution.converged

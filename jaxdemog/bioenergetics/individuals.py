"""The individual-based cohort: every female, every day, with her own luck.

A female dies when her summed hazard passes an exponential deviate drawn at birth, her reserve.
That is the same in law as a daily draw. It also tells who will die early, so the cohort is sorted
by reserve into groups, and a group costs nothing once it has died out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jaxdemog.bioenergetics import wisconsin
from jaxdemog.bioenergetics.fish import Days
from jaxdemog.bioenergetics.life import (
    Habitat,
    Life,
    Schedule,
    around_breeding,
    evaluate,
    grow,
    heat_hazard,
    lived_days,
    ratio,
)
from jaxdemog.bioenergetics.wisconsin import YEAR
from jaxdemog.core.compiling import WIDE, compiled

GROUP = 64


class _Females(NamedTuple):
    weight: Array
    reserve: Array  # she lives while this is above 0
    cost: Array  # her respiration, relative to the mean
    pregnant: Array


class _Tally(NamedTuple):
    """Sums over females, in one year."""

    present: Array  # on the breeding day
    mothers: Array
    daughters: Array
    survivors: Array
    weight: Array
    ration: Array


def _live(
    life: Life, habitat: Habitat, females: _Females, days: Days, age: Array, p: Array, key: Array
) -> tuple[_Females, Array]:
    """The females after these days, and the sum of each one's daily rations."""
    forms, q, variation = life.forms, habitat.q, life.variation
    limit = variation.temperature_limit
    State = tuple[Array, Array, Array, Array]  # weight, hazard, rations, never out of energy

    def hazard_at(weight: Array, temperature: Array) -> Array:
        return evaluate(life.mortality, q, weight, age, temperature=temperature) / YEAR

    def one_day(state: State, today: tuple[Days, Array, Array, Array]) -> tuple[State, None]:
        (weight, hazard, eaten, fed), (day, noise, yesterday, is_later) = state, today
        # A day's hazard is added on the next, from the weight carried over. Fused with the day's
        # growth, XLA would not vectorise it.
        hazard += is_later * hazard_at(weight, yesterday)
        warmth, luck = noise.astype(weight.dtype)
        temperature = day.temperature + jnp.clip(variation.temperature_sd * warmth, -limit, limit)
        meal = p * jnp.maximum(1 + variation.feeding_cv * luck, 0)
        heat, log_weight = wisconsin.thermal(forms, q, temperature), wisconsin.log(weight)
        ration = meal * wisconsin.maximum_consumption(q, heat.feeding, log_weight)
        retained = wisconsin.losses(forms, q, heat, meal, day.indigestible).retained
        respired = wisconsin.respiration(forms, q, heat.respiration, heat.swimming, log_weight)
        gain = ration * day.prey_energy * retained - females.cost * respired
        weight, lives = grow(forms, q, day, weight, gain)
        return (weight, hazard, eaten + ration, fed & lives), None

    count, zero = len(days.day), jnp.zeros(GROUP)
    if not count:
        return females, zero
    # Single precision is ample for noise, and cheaper to draw.
    noise = random.normal(key, (count, 2, GROUP), jnp.float32)
    each_day = days, noise, jnp.roll(days.temperature, 1), jnp.ones(count).at[0].set(0)
    start = females.weight, zero, zero, jnp.ones(GROUP, bool)
    (weight, hazard, eaten, fed), _ = lax.scan(one_day, start, each_day)
    hazard += hazard_at(weight, days.temperature[-1]) + heat_hazard(forms, q, days).sum()
    return females._replace(
        weight=weight, reserve=jnp.where(fed, females.reserve - hazard, 0)
    ), eaten


def _year(
    life: Life, habitat: Habitat, females: _Females, age: Array, p: Array, key: Array
) -> tuple[_Females, _Tally]:
    q, (before, after) = habitat.q, around_breeding(life, lived_days(habitat))
    early_key, mating_key, late_key = random.split(key, 3)
    females, eaten_before = _live(life, habitat, females, before, age, p, early_key)

    weight, present = females.weight, females.reserve > 0
    mothers = present & females.pregnant
    daughters = jnp.sum(evaluate(life.daughters, q, weight, age), where=mothers)
    lighter = jnp.where(mothers, weight - evaluate(life.weight_lost, q, weight, age), weight)
    females = females._replace(
        weight=jnp.where(lighter > 0, lighter, weight),
        reserve=jnp.where(lighter > 0, females.reserve, 0),
        pregnant=random.uniform(mating_key, (GROUP,)) < evaluate(life.maturity, q, weight, age),
    )
    females, eaten_after = _live(life, habitat, females, after, age, p, late_key)

    alive, ration = females.reserve > 0, (eaten_before + eaten_after) / YEAR
    totals = jnp.sum(females.weight, where=alive), jnp.sum(ration, where=alive)
    return females, _Tally(present.sum(), mothers.sum(), daughters, alive.sum(), *totals)


def _cohort(life: Life, count: int, habitat: Habitat, p: Array, key: Array) -> Schedule:
    variation, shape = life.variation, (-(-count // GROUP), GROUP)
    birth_key, cost_key, death_key, daily_key = random.split(key, 4)
    birth = 1 + variation.birth_cv * random.normal(birth_key, shape)
    reserve = jnp.sort(random.exponential(death_key, (count,)))
    newborn = _Females(
        habitat.q["birth_weight"] * jnp.clip(birth, variation.birth_low, variation.birth_high),
        jnp.pad(reserve, (-count % GROUP, 0)).reshape(shape),
        jnp.maximum(1 + variation.respiration_cv * random.normal(cost_key, shape), 0),
        jnp.zeros(shape, bool),
    )
    State = tuple[Array, _Females, Array]  # years lived, the group, and the cohort's tallies

    def follow(tallies: Array, group: tuple[_Females, Array]) -> tuple[Array, None]:
        def one_year(state: State) -> State:
            i, females, tallies = state
            level, key = p[i] * habitat.q["feeding"], random.fold_in(group[1], i)
            females, tally = _year(life, habitat, females, i + 1.0, level, key)
            return i + 1, females, tallies.at[i].add(jnp.array(tally))

        def goes_on(state: State) -> Array:
            # Asking across the scenarios keeps their year, and so their random numbers, shared.
            living = lax.psum(jnp.sum(state[1].reserve > 0), "scenarios")
            return jnp.asarray((state[0] < life.ages) & (living > 0))

        return lax.while_loop(goes_on, one_year, (jnp.array(0), group[0], tallies))[2], None

    empty = jnp.zeros((life.ages, len(_Tally._fields)))
    total = _Tally(*lax.scan(follow, empty, (newborn, random.split(daily_key, shape[0])))[0].T)
    started = jnp.append(count, total.survivors[:-1])
    return Schedule(
        weight=ratio(total.weight, total.survivors),
        survival=ratio(total.survivors, started),
        breeding=ratio(total.mothers, total.present),
        fecundity=ratio(total.daughters, total.present),
        ration=ratio(total.ration, total.survivors),
    )


@compiled(WIDE, static=2)
def simulate_cohorts(life: Life, count: int, habitats: Habitat, p: Array, keys: Array) -> Schedule:
    """Cohorts of `count` females, as (replicates, scenarios, ages).

    `habitats` are stacked on a first axis. The scenarios of a replicate share its key, so they
    meet the same luck, and their differences are sharper than their values.
    """
    cohort = functools.partial(_cohort, life, count)
    scenarios = jax.vmap(cohort, in_axes=(0, None, None), axis_name="scenarios")
    return jax.vmap(scenarios, in_axes=(None, None, 0))(habitats, p, keys)

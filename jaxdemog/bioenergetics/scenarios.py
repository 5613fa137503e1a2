"""Comparing temperature scenarios: what happens to growth, and what it would take to keep it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdemog.bioenergetics.batch import LETHAL, OK, STARVED, UNREACHABLE
from jaxdemog.bioenergetics.cohort import MOVEMENTS, Population
from jaxdemog.bioenergetics.demography import (
    Gradients,
    Recalibration,
    Scenario,
    measures,
    warming_response,
)
from jaxdemog.bioenergetics.fish import STARVED_SHARE
from jaxdemog.bioenergetics.individuals import simulate_cohorts
from jaxdemog.bioenergetics.inputs import MAX_GAP, Reading
from jaxdemog.bioenergetics.life import Habitat, Schedule, experienced_temperature, is_sound
from jaxdemog.bioenergetics.scenario_result import RATES, ScenarioComparison
from jaxdemog.bioenergetics.sections import MOST_FEMALES
from jaxdemog.bioenergetics.smooth import calibrate_p
from jaxdemog.bioenergetics.species import SpeciesSource, as_species
from jaxdemog.core.errors import InputError, at, warn, whole_number
from jaxdemog.core.precision import in_float64
from jaxdemog.io.tables import ReadOptions
from jaxdemog.models.assumptions import assumptions
from jaxdemog.models.scenarios import BASELINE, MOST_SCENARIOS
from jaxdemog.outputs.requests import OutputsLike, Requested
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.table import LIFE_STAGES
from jaxdemog.outputs.terms import GROWTH_RATE, Slopes
from jaxdemog.report.assumed import Assumed

MOST_REPLICATES = 10_000
_COHORTS_AT_ONCE = 10  # replicates times scenarios; more fall out of the cache


@in_float64
def run_scenarios(
    species: SpeciesSource = "cownose",
    scenarios: Mapping[str, Mapping[str, Any] | None] | Iterable[str] | None = None,
    *,
    gradients: bool = False,
    warming_limit: bool = False,
    replicates: int = 0,
    females: int | None = None,
    seed: int = 0,
    temperature: Any = None,
    date_order: str | None = None,
    temperature_column: str | None = None,
    max_gap: int = MAX_GAP,
    read: ReadOptions | None = None,
    progress: Callable[[int, int], None] | None = None,
    outputs: OutputsLike | None = None,
) -> ScenarioComparison:
    """Follow a cohort through each scenario, and find the population growth that it implies.

    The feeding level p of each age is calibrated to the species' weights at age. Each scenario is
    then run twice: with p held, which changes weight and so survival and breeding, and with p
    recalibrated, which says how much more food would keep the baseline's weights.

    `scenarios` are names from the species file (by default all), or a mapping from new names to
    changes, such as ``{"hot": {"warming": 3, "movement": "restricted"}}``. `gradients` adds the
    derivative of growth rate with respect to every parameter, and `warming_limit` the warming at
    which growth stops. `replicates` adds that many individual-based cohorts of `females` each.
    `outputs` adds any outputs, formulas and functions that `sweep` takes, with p held.

    `temperature` replaces the file's. It is read as by `energy_budget`, with `temperature_column`,
    `date_order` and `max_gap`.

    >>> result = run_scenarios("cownose", ["warm_refuge"])
    >>> [round(scenario.growth_rate, 3) for scenario in result.scenarios.values()]
    [1.025, 1.013]
    """
    replicates = whole_number("replicates", replicates, 0, MOST_REPLICATES)
    seed = whole_number("seed", seed, 0, 2**32 - 1)
    if females is not None and not replicates:
        raise InputError("females is the size of each replicate, so give replicates too.")
    reading = Reading(read, date_order, temperature_column, max_gap)
    population = Population(as_species(species, read), temperature, reading)
    count = population.cohort.females if females is None else females
    count = whole_number("females", count, 1, MOST_FEMALES)
    habitats = _habitats(population, scenarios)

    baseline = population.schedule(population.baseline)
    found = {}
    for name, habitat in habitats.items():
        with at(f"scenario {name}"):
            found[name] = scenario = _scenario(population, habitat, baseline, outputs)
        if scenario.status != OK:
            warn(f"scenario {name}: {scenario.status}. {scenario.message}")
    movements = _movements(population)
    responses = {m: warming_response(population, h) for m, h in movements.items() if warming_limit}
    species = population.species
    return ScenarioComparison(
        name=species.name,
        scenarios=found,
        gradients=_gradients(population, movements) if gradients else None,
        warming=responses,
        _cohorts=_replicates(population, habitats, replicates, count, seed, progress),
        _females=count,
        _adult_age=population.adult_age,
        _reconstructed=species._reconstructed,
        _about=[*species._reconstruction(), *species._notes, *dict.fromkeys(reading.notes)],
    )._assuming(functools.partial(_assumed, population))


@in_float64
def _assumed(population: Population) -> Assumed:
    return assumptions(population.model(population.baseline, population.baseline.q))()


def _habitats(population: Population, scenarios: Any) -> dict[str, Habitat]:
    if scenarios is None:
        scenarios = list(population.species._scenarios)
    if not isinstance(scenarios, Iterable):
        raise InputError("scenarios must be names, or a mapping from names to changes.")
    if not isinstance(scenarios, Mapping):
        scenarios = dict.fromkeys([scenarios] if isinstance(scenarios, str) else scenarios)
    if len(scenarios) > MOST_SCENARIOS:
        raise InputError(f"give at most {MOST_SCENARIOS} scenarios. For more, use a sweep.")
    habitats = {BASELINE: population.baseline}
    for name, spec in scenarios.items():
        spec = population.named(name) if spec is None else spec
        with at(f"scenario {name}"):
            if name == BASELINE and spec:
                raise InputError("that name is kept for the species as it is. Choose another.")
            habitats[str(name)] = population.habitat(spec)
    return habitats


def _movements(population: Population) -> dict[str, Habitat]:
    """The baseline under each way of moving. Without a refuge there is only one."""
    if "refuge_temperature" not in population.baseline.q:
        return {"no refuge": population.baseline}
    return {movement: population.habitat({"movement": movement}) for movement in MOVEMENTS}


def _verdict(population: Population, habitat: Habitat, rates: Schedule) -> tuple[str, str]:
    for age in np.flatnonzero(~np.asarray(is_sound(rates))):
        if np.isnan(rates.weight[age]):
            raise InputError(
                f"at age {age + 1}, weight grows without limit, or a formula of [cohort] has no "
                "value at the weight reached."
            )
        raise InputError(
            f"at age {age + 1}, survival is {rates.survival[age]:.4g}, the share breeding "
            f"{rates.breeding[age]:.4g} and fecundity {rates.fecundity[age]:.4g}. Check that the "
            "formulas of [cohort] hold at every weight."
        )
    if fault := population.lethal(habitat):
        return LETHAL, f"None survive, because {fault}"
    best = np.maximum.accumulate(np.r_[habitat.q["birth_weight"], rates.weight])[1:]
    for age in np.flatnonzero(rates.weight < STARVED_SHARE * best):
        if rates.weight[age] == 0:
            return STARVED, f"None live to age {age + 1}."
        return STARVED, f"By age {age + 1}, mean weight is under half of what it had been."
    return OK, ""


def _mean_change(values: Any, baseline: Any) -> float:
    """The percentage change, averaged over the ages that both cohorts reach."""
    both = (values > 0) & (baseline > 0)
    return float(np.mean(values[both] / baseline[both] - 1) * 100) if both.any() else math.nan


def _scenario(
    population: Population, habitat: Habitat, baseline: Schedule, outputs: OutputsLike | None
) -> Scenario:
    rates = population.schedule(habitat)
    status, message = _verdict(population, habitat, rates)
    found = jax.device_get(measures(rates, population.adult_age))
    if status == OK and not found.growth_rate > 0:
        status, message = "zero growth rate", "No female ever breeds."
    comparable = habitat is not population.baseline and baseline.weight.all()
    return Scenario(
        status=status,
        message=message,
        **{name: float(getattr(found, name)) for name in RATES},
        weight_change=_mean_change(rates.weight, baseline.weight),
        elasticity=dict(zip(LIFE_STAGES, found.life_stage_elasticity.tolist(), strict=True)),
        p=population.p * habitat.q["feeding"],
        weight=np.where(rates.weight > 0, rates.weight, np.nan),
        survival=rates.survival,
        breeding=rates.breeding,
        fecundity=rates.fecundity,
        stable_age=found.stable_age,
        reproductive_value=found.reproductive_value,
        survival_elasticity=found.survival_elasticity,
        fertility_elasticity=found.fertility_elasticity,
        temperature=np.asarray(experienced_temperature(habitat)),
        recalibrated=_recalibrated(population, habitat, baseline) if comparable else None,
        outputs=None if outputs is None else _outputs(population, habitat, outputs),
    )


def _outputs(population: Population, habitat: Habitat, outputs: OutputsLike) -> dict[str, float]:
    model = population.model(habitat, habitat.q)
    own = {"generation_time": "generation_time_parent_age"}
    return RowFunction(model, outputs, {}, all_slopes=True, sparse=False, synonyms=own).at_centre()


def _recalibrated(population: Population, habitat: Habitat, baseline: Schedule) -> Recalibration:
    if population.lethal(habitat):
        return Recalibration(LETHAL)
    p, met, rates = jax.device_get(calibrate_p(population.life, habitat, baseline.weight))
    if not met.all():
        return Recalibration(f"{UNREACHABLE['final_weight']} at age {np.argmin(met) + 1}")
    return Recalibration(
        OK if p.max() <= max(1, population.p.max()) else "needs p above 1",
        p,
        _mean_change(p, population.p),
        _mean_change(rates.ration, baseline.ration),
        float(measures(rates).growth_rate),
    )


def _gradients(population: Population, movements: Mapping[str, Habitat]) -> Gradients:
    rate = float(measures(population.schedule(population.baseline)).growth_rate)
    if not rate > 0:
        raise InputError("the baseline's growth rate is 0, so it has no gradients.")
    found, steps = dict[str, dict[str, float]](), dict[str, str]()
    for movement, habitat in movements.items():
        names = ("warming",) if found else tuple(habitat.q)
        asked = {"slopes": Requested(Slopes(GROWTH_RATE, names), names)}
        function = RowFunction(population.model(habitat, habitat.q), asked, {}, sparse=False)
        found[movement] = dict(zip(names, function.at_centre().values(), strict=True))
        steps |= {name: str(step) for name, step in function.steps.items()}
    values = {name: value for name, value in population.baseline.q.items() if name != "warming"}
    slopes = {name: next(iter(found.values()))[name] for name in values}
    return Gradients(
        warming={movement: float(gradient["warming"]) for movement, gradient in found.items()},
        value=values,
        sensitivity=slopes,
        elasticity={name: slope * values[name] / rate for name, slope in slopes.items()},
        steps=steps,
    )


def _replicates(
    population: Population,
    habitats: Mapping[str, Habitat],
    replicates: int,
    count: int,
    seed: int,
    progress: Callable[[int, int], None] | None,
) -> dict[str, np.ndarray]:
    """Each of `RATES`, and weight at age, as (replicates, scenarios, ...)."""
    if not replicates:
        return {}
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *habitats.values())
    size = int(np.clip(_COHORTS_AT_ONCE // len(habitats), 1, replicates))
    # A replicate's key depends on its number alone, so more replicates extend a shorter run.
    keys_of = jax.vmap(jax.random.fold_in, in_axes=(None, 0))
    blocks = []
    for start in range(0, replicates, size):
        keys = keys_of(jax.random.key(seed), np.arange(start, start + size))
        block = simulate_cohorts(population.life, count, stacked, jnp.asarray(population.p), keys)
        blocks.append(np.stack(block, axis=2))
        if progress:
            progress(min(start + size, replicates), replicates)
    schedules = np.concatenate(blocks)[:replicates]
    found = [[measures(Schedule(*rates)) for rates in replicate] for replicate in schedules]
    cohorts = {
        name: np.array([[float(getattr(one, name)) for one in replicate] for replicate in found])
        for name in RATES
    }
    weight = schedules[:, :, Schedule._fields.index("weight")]
    return cohorts | {"weight": np.where(weight > 0, weight, np.nan)}

"""Coupling a species' energy budget to its demography."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.bioenergetics.fish import Days
from jaxdemog.bioenergetics.inputs import (
    MAX_GAP,
    Reading,
    daily,
    label_of,
    read_input,
    read_inputs,
    usual_spacing,
)
from jaxdemog.bioenergetics.life import (
    Habitat,
    Life,
    Schedule,
    evaluate,
    experienced_temperature,
    is_sound,
    leslie_parts,
    lethal_limit,
)
from jaxdemog.bioenergetics.parameters import check_values, needs_warmth, rules, spelled
from jaxdemog.bioenergetics.sections import Cohort
from jaxdemog.bioenergetics.series import Series
from jaxdemog.bioenergetics.smooth import calibrate_p, expected_schedule
from jaxdemog.bioenergetics.species import Species, SpeciesSource, as_species
from jaxdemog.bioenergetics.stocking import too_cold
from jaxdemog.bioenergetics.wisconsin import YEAR
from jaxdemog.core.errors import InputError, at, one_of, real_number, warn
from jaxdemog.core.faults import first_true
from jaxdemog.core.precision import in_float64
from jaxdemog.io.tables import ReadOptions
from jaxdemog.models.model import Model
from jaxdemog.models.scenarios import BASELINE

MOVEMENTS = ("refuge", "restricted")
_WIDEST_WARMING = 30
# The CV that breeding or not adds to weight. A rate's error is of the order of its square.
_WIDEST_BREEDING_SPREAD = 0.15
_RATES = {"mortality": np.inf, "maturity": 1, "daughters": np.inf, "weight_lost": np.inf}


class Population:
    """A species' cohort in its baseline habitat, with p calibrated. Build it in float64."""

    def __init__(self, species: Species, temperature: Any, reading: Reading) -> None:
        if species._cohort is None:
            raise InputError(
                f"{species._label} has no [cohort] section, so it describes one fish: run "
                "`jaxdemog budget` on it. `jaxdemog init cownose` gives a file with a cohort."
            )
        sources = dict(species._inputs)
        if temperature is not None:
            sources["temperature"] = temperature
            kept = {k: why for k, why in species._reconstructed.items() if k != "temperature"}
            species = dataclasses.replace(species, _reconstructed=kept)
        for name in sorted(sources.keys() & {"spawning", "mortality"}):
            warn(f"{label_of(name, sources.pop(name))} is not used: [cohort] has its own rule.")
        self.species, self.reading = species, reading
        self.cohort: Cohort = species._cohort  # type: ignore[assignment]
        self.life: Life = self.cohort.life

        given = read_inputs(sources, self.life.forms, reading)
        series = {name: self._through_the_year(name, item) for name, item in given.items()}
        days, _ = daily(series, self.life.forms, species.parameters, np.arange(1.0, YEAR + 1))
        # The year repeats, so energy density must end where it began.
        days = days._replace(next_density=np.roll(days.density, -1))
        q = {"warming": 0.0, "feeding": 1.0, **species.parameters}
        if "predator_energy" in series:
            q.pop("ED", None)
        if np.ptp(days.prey_energy) == 0:
            q["prey_energy"] = float(days.prey_energy[0])
        self.baseline = Habitat(q, days, np.True_)
        with at(species._label):
            self.check(self.baseline)
            self.p, rates = self._feeding_levels()
        self._warn_of_costly_breeding(rates)
        # Unless it is stated, the first age at which breeding is half as common as it gets.
        first = int(np.argmax(rates.breeding >= rates.breeding.max() / 2)) + 1
        self.adult_age = self.cohort.adult_age or first

    def _through_the_year(self, name: str, series: Series) -> Series:
        usual = usual_spacing(series) if name == "temperature" else None
        if series.is_of_calendar and self.cohort.year_starts is not None:
            series = series.as_cycle(self.cohort.year_starts)
        elif series.clock != "day":
            if self.cohort.year_starts is None:
                raise InputError(
                    f"{series.name} goes by the calendar, so say when the cohort's year starts: "
                    'year_starts = "1 May" under [cohort].'
                )
            if series.clock == "date" and np.ptp(series.times) >= YEAR:
                self.reading.notes.append(f"{series.name}: each calendar day is a mean over years.")
            series = series.as_cycle(self.cohort.year_starts)
        elif series.times[-1] > YEAR + 1:
            warn(f"{series.name}: days 1 to {YEAR} are repeated each year; the rest is not used.")
        if not (series.is_constant or series.repeats) and (self.cohort.year_starts or 1) > 1:
            self.reading.notes.append(
                f"{series.name}: day 1 is year_starts. If it is 1 January, name the column doy."
            )
        if gaps := series.gaps(1, YEAR, usual, self.reading.max_gap):
            warn(gaps)
        return series

    def _feeding_levels(self) -> tuple[np.ndarray, Schedule]:
        if self.cohort.weights is None:
            p = np.asarray(self.cohort.p)
            return p, jax.device_get(expected_schedule(self.life, self.baseline, p))
        if fault := self.lethal(self.baseline):
            raise InputError(f"p cannot be calibrated, because {fault}")
        weights = self.cohort.weights
        p, met, rates = jax.device_get(calibrate_p(self.life, self.baseline, weights))
        if (age := first_true(~met)) is not None:
            raise InputError(
                f"unreachable weight: no p gives the weight_at_age of {weights[age]:.5g} g at age "
                f"{age + 1}. The nearest is {rates.weight[age]:.5g} g, at p = {p[age]:.3f}."
            )
        if p.max() > 1:
            warn(
                f"weight_at_age needs p = {p.max():.3g} at age {p.argmax() + 1}, which is more "
                "than the species' maximum consumption."
            )
        return np.asarray(p), rates

    def _warn_of_costly_breeding(self, rates: Schedule) -> None:
        """The smooth cohort spreads a mother's loss over all females, which suits a small loss."""
        q, age = self.baseline.q, np.arange(1.0, self.life.ages + 1)
        start = np.r_[q["birth_weight"], rates.weight[:-1]]
        weight = np.maximum(start + (rates.weight - start) * self.life.breeding_day / YEAR, 1e-9)
        lost = np.asarray(evaluate(self.life.weight_lost, q, weight, age)) / weight
        spread = lost * np.sqrt(abs(rates.breeding * (1 - rates.breeding)))
        if (i := first_true((spread > _WIDEST_BREEDING_SPREAD) & (rates.weight > 0))) is not None:
            warn(
                f"at age {i + 1}, {rates.breeding[i]:.0%} of females breed and each loses about "
                f"{lost[i]:.0%} of her weight. The smooth cohort averages that loss over all of "
                "them, so check it against --replicates."
            )

    def habitat(self, scenario: Mapping[str, Any]) -> Habitat:
        """The baseline with a scenario's changes."""
        if not isinstance(scenario, Mapping):
            raise InputError('write a scenario as { warming = 2, movement = "restricted" }.')
        q, days = dict(self.baseline.q), self.baseline.days
        for key, value in scenario.items():
            name = one_of("parameter", spelled(str(key)), (*q, "movement", "temperature"))
            if name in q:
                q[name] = real_number(name, value)
        if abs(q["warming"]) > _WIDEST_WARMING:
            raise InputError(f"warming must be within {_WIDEST_WARMING} degrees.")
        if "temperature" in scenario:
            given = read_input("temperature", scenario["temperature"], self.reading)
            water = self._through_the_year("temperature", given).on(np.asarray(days.day))
            days = days._replace(temperature=water[:, 0])
        movement = one_of("movement", scenario.get("movement", MOVEMENTS[0]), MOVEMENTS)
        habitat = Habitat(q, days, np.bool_(movement == "refuge"))
        self.check(habitat)
        return habitat

    def check(self, habitat: Habitat) -> None:
        """Refuse parameters, water and formulas for which the cohort has no meaning."""
        check_values(self.life.forms, habitat.q)
        if fault := self.frozen(habitat):
            raise InputError(fault)
        birth, weights = habitat.q["birth_weight"], self.cohort.weights
        weight = np.geomspace(birth, birth if weights is None else weights.max(), self.life.ages)
        age, water = np.arange(1.0, self.life.ages + 1), habitat.days.temperature.mean()
        for name, highest in _RATES.items():
            formula = getattr(self.life, name)
            values = np.asarray(evaluate(formula, habitat.q, weight, age, temperature=water))
            for i in np.flatnonzero(~(np.isfinite(values) & (values >= 0) & (values <= highest))):
                rule = "from 0 to 1" if highest == 1 else "finite, and 0 or more"
                raise InputError(
                    f"{name} is {values[i]:.4g} at {weight[i]:.5g} g and age {i + 1}, but must "
                    f"be {rule}."
                )

    def frozen(self, habitat: Habitat) -> str:
        """Why the water is too cold for the equations, or ""."""
        if not needs_warmth(self.life.forms, habitat.q):
            return ""
        variation = self.life.variation
        # No normal deviate in single precision is further out than this.
        spread = min(variation.temperature_limit, 5.5 * variation.temperature_sd)
        coldest = np.asarray(experienced_temperature(habitat)) - spread
        when = f"day {coldest.argmin() + 1}" + (" for the coldest individual" if spread else "")
        return too_cold(coldest.min(), when) if coldest.min() <= 0 else ""

    def lethal(self, habitat: Habitat) -> str:
        """When the water kills the cohort, or ""."""
        limit = lethal_limit(self.life.forms, habitat.q)
        days = np.flatnonzero(np.asarray(experienced_temperature(habitat)) >= limit)
        return (
            f"the water reaches the lethal {limit:g} C on day {days[0] + 1}." if days.size else ""
        )

    def schedule(self, habitat: Habitat) -> Schedule:
        """The expected vital rates, with p held at its baseline values."""
        rates: Schedule = jax.device_get(expected_schedule(self.life, habitat, self.p))
        return rates

    def model(self, habitat: Habitat, parameters: Mapping[str, Any], name: str = "") -> Model:
        """The life cycle in `habitat`. The census comes just after breeding."""
        life_cycle = _LifeCycle(self.life, habitat.days, habitat.finds_refuge, self.p)
        stages = [f"age {age}" for age in range(self.life.ages)]
        model = Model(life_cycle, parameters, stages, name=name, central=habitat.q)
        model.juveniles = tuple(age < self.adult_age for age in range(1, self.life.ages + 1))
        model._text = self.species._text
        return model

    def named(self, scenario: str) -> Mapping[str, Any]:
        """A scenario of the species file."""
        known = {BASELINE: {}, **self.species._scenarios}
        spec: Mapping[str, Any] = known[one_of("scenario", scenario, known)]
        return spec


@dataclasses.dataclass(frozen=True, eq=False)
class _LifeCycle:
    life: Life
    days: Days
    finds_refuge: Array
    p: np.ndarray

    def __call__(self, q: Mapping[str, Array]) -> tuple[Array, Array]:
        habitat = Habitat(dict(q), self.days, self.finds_refuge)
        rates = expected_schedule(self.life, habitat, self.p)
        # Nothing can be raised in a sweep, so values that `Population.check` would refuse give NaN.
        holds = [holds for _, holds, _ in rules(self.life.forms, q)]
        sound = jnp.all(jnp.array(holds)) & jnp.all(is_sound(rates))
        return leslie_parts(rates._replace(survival=jnp.where(sound, rates.survival, jnp.nan)))


@in_float64
def cohort_model(
    species: SpeciesSource,
    scenario: str | Mapping[str, Any] = BASELINE,
    *,
    temperature: Any = None,
    date_order: str | None = None,
    temperature_column: str | None = None,
    max_gap: int = MAX_GAP,
    read: ReadOptions | None = None,
) -> Model:
    """The life cycle that a species' energy budget gives, as an ordinary `Model`.

    The feeding level p of each age is calibrated once, at the baseline, and then held. The model's
    parameters are `warming`, `feeding` (a factor on every p), the physiology and those of the
    cohort's formulas. Each call grows the cohort day by day to get the survival ``P_a`` and
    fecundity ``m_a`` of its Leslie matrix, and is differentiable throughout. `scenario`, a name
    from the file or a mapping of changes, sets the central values and how the animals move.

    `temperature` replaces the file's. It is read as by `energy_budget`, with `temperature_column`,
    `date_order` and `max_gap`.

    >>> model = cohort_model("cownose", "warm_refuge")
    >>> len(model.stages), model.central["warming"]
    (25, 2.0)
    """
    reading = Reading(read, date_order, temperature_column, max_gap)
    population = Population(as_species(species, read), temperature, reading)
    habitat = population.habitat(
        population.named(scenario) if isinstance(scenario, str) else scenario
    )
    parameters: dict[str, Any] = dict(habitat.q)
    with at(f"{population.species._label}, [ranges]"):
        for name, spread in population.species._ranges.items():
            value = parameters[one_of("parameter", name, parameters)]
            if spread.bounds[0] <= value <= spread.bounds[1]:
                parameters[name] = spread
            else:
                warn(f"{name} is {value:g}, outside its range in [ranges], so it is held there.")
    name = population.species.name
    name += " (some inputs reconstructed)" if population.species._reconstructed else ""
    model = population.model(habitat, parameters, name)
    for key, changes in population.species._scenarios.items():
        with at(f"scenario {key}"):
            changed = population.habitat(changes)
        values = {n: changed.q[n] for n in map(spelled, changes) if n in changed.q}
        life_cycle = _LifeCycle(population.life, changed.days, changed.finds_refuge, population.p)
        model.scenarios[key] = functools.partial(_in_habitat, life_cycle, values)
    return model


def _in_habitat(life_cycle: _LifeCycle, values: Mapping[str, float], model: Model) -> Model:
    model = model.with_parameters(**values)
    model._life_cycle = life_cycle
    return model

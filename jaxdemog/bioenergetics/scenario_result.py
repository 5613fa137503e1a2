"""The result of `run_scenarios`."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.bioenergetics.demography import Gradients, Scenario, WarmingResponse
from jaxdemog.models.scenarios import BASELINE
from jaxdemog.outputs.steps import describe_steps
from jaxdemog.report.result import Estimate, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RATES = ("growth_rate", "net_reproductive_rate", "generation_time")
_BY_AGE = (
    *("p", "weight", "survival", "breeding", "fecundity"),
    *("survival_elasticity", "fertility_elasticity"),
)
_FEW_REPLICATES = 40  # fewer cannot place a 2.5 % tail


@dataclasses.dataclass(frozen=True, repr=False)
class ScenarioComparison(Result):
    """`scenarios` by name and, if asked for, `gradients` and the `warming` response by movement."""

    name: str
    scenarios: dict[str, Scenario]
    gradients: Gradients | None
    warming: dict[str, WarmingResponse]
    _cohorts: dict[str, np.ndarray]
    _females: int
    _adult_age: int
    _reconstructed: dict[str, str]
    _about: list[str]

    def by_age(self) -> pd.DataFrame:
        """A row for each year of life in each scenario. `age` is that at the year's end."""
        tables = []
        for name, scenario in self.scenarios.items():
            columns = {key: getattr(scenario, key) for key in _BY_AGE}
            needed = scenario.recalibrated.p if scenario.recalibrated else None
            columns["p_recalibrated"] = np.nan if needed is None else needed
            columns["stable_age_at_start"] = scenario.stable_age
            columns["reproductive_value_at_start"] = scenario.reproductive_value
            ages = np.arange(1, len(scenario.p) + 1)
            tables.append(pd.DataFrame({"scenario": name, "age": ages, **columns}))
        return pd.concat(tables, ignore_index=True)

    def replicates(self) -> pd.DataFrame:
        """A row for each individual-based cohort. The scenarios of a replicate share their luck."""
        count = len(self._cohorts.get("growth_rate", ()))
        rows = pd.MultiIndex.from_product(
            [range(1, count + 1), self.scenarios], names=["replicate", "scenario"]
        )
        values = {name: np.ravel(self._cohorts.get(name, ())) for name in RATES}
        return pd.DataFrame(values, rows).reset_index()

    def _spread(self) -> dict[str, dict[str, Estimate]]:
        """By scenario: the cohorts' mean, standard deviation and middle 95 %."""
        if not self._cohorts:
            return {}
        values = {name: self._cohorts[name] for name in RATES}
        values["growth_rate_change"] = values["growth_rate"] - values["growth_rate"][:, :1]
        return {
            scenario: {name: _estimate(pd.Series(x[:, i])) for name, x in values.items()}
            for i, scenario in enumerate(self.scenarios)
        }

    def _title(self) -> str:
        return f"{self.name}: from temperature to population growth"

    def _finding(self) -> str:
        rates = {name: one.growth_rate for name, one in self.scenarios.items()}
        known = {name: rate for name, rate in rates.items() if math.isfinite(rate)}
        if BASELINE not in known:
            return ""
        lowest = min(known, key=known.__getitem__)
        worst = f", and lowest in {lowest}: {known[lowest]:.4f}" if lowest != BASELINE else ""
        return f"The growth rate is {known[BASELINE]:.4f} at the baseline{worst}."

    def _notes(self) -> Sequence[str]:
        notes = [
            f"{name}: {scenario.status}. {scenario.message}"
            for name, scenario in self.scenarios.items()
            if scenario.message
        ]
        notes += [_limit_in_words(movement, found) for movement, found in self.warming.items()]
        notes.append(
            "p is the proportion of maximum consumption that is eaten. Generation time is the "
            "mean age of mothers, in years."
        )
        if self.gradients:
            notes.append("For a temperature, read the derivative: elasticity depends on the scale.")
            notes += describe_steps(self.gradients.steps)
        if 0 < len(self._cohorts.get("growth_rate", ())) < _FEW_REPLICATES:
            notes.append(f"With under {_FEW_REPLICATES} replicates, the intervals are too narrow.")
        return notes + self._about

    def _tables(self) -> dict[str, pd.DataFrame]:
        def table(rows: Mapping[str, Any], columns: Sequence[str], index: str) -> pd.DataFrame:
            return pd.DataFrame(list(rows.values()), pd.Index(rows, name=index), list(columns))

        held, needed, summed = {}, {}, {}
        for name, one in self.scenarios.items():
            held[name] = [*(getattr(one, rate) for rate in RATES), one.weight_change, one.status]
            summed[name] = list(one.elasticity.values())
            if again := one.recalibrated:
                needed[name] = [
                    again.p_change,
                    again.ration_change,
                    again.growth_rate,
                    again.status,
                ]
        rates = ["growth rate", "R0", "generation time"]
        tables = {"With p held": table(held, [*rates, "weight change (%)", "status"], "scenario")}
        if asked := {name: one.outputs for name, one in self.scenarios.items() if one.outputs}:
            tables["Outputs"] = pd.DataFrame(asked).rename_axis("output")
        if needed:
            headings = ["p change (%)", "ration change (%)", "growth rate", "status"]
            caption = "With p recalibrated (to keep the baseline's weights)"
            tables[caption] = table(needed, headings, "scenario")
        caption = f"Summed elasticities (adults from age {self._adult_age})"
        tables[caption] = table(
            summed, ["fertility", "juvenile survival", "adult survival"], "scenario"
        )
        if spread := self._spread():
            count = len(self._cohorts["growth_rate"])
            caption = f"Individual-based cohorts ({count:,} of {self._females:,} females)"
            labels = [*rates, "growth rate - baseline's"]
            rows = [
                (name, label, *dataclasses.astuple(estimate))
                for i, label in enumerate(labels)
                for name, estimates in spread.items()
                for estimate in [list(estimates.values())[i]]
                if i < len(rates) or name != BASELINE
            ]
            headings = ["scenario", "measure", "mean", "SD", "2.5 %", "97.5 %"]
            tables[caption] = pd.DataFrame(rows, columns=headings)
        if found := self.gradients:
            slopes = {f"warming ({way})": [0.0, x, math.nan] for way, x in found.warming.items()}
            for name in sorted(found.value, key=lambda name: -abs(found.elasticity[name])):
                slopes[name] = [found.value[name], found.sensitivity[name], found.elasticity[name]]
            caption = "Gradients of growth rate (at the baseline, with p held)"
            tables[caption] = table(slopes, ["value", "derivative", "elasticity"], "parameter")
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"by age": self.by_age()}
        if self._cohorts:
            tables["replicates"] = self.replicates()
        if self.warming:
            rates = {way: found.growth_rate for way, found in self.warming.items()}
            steps = next(iter(self.warming.values())).warming
            tables["growth rate by warming"] = pd.DataFrame({"warming": steps, **rates})
        return tables

    def _json(self) -> Mapping[str, Any]:
        spread = self._spread()
        scenarios = {}
        for name, scenario in self.scenarios.items():
            fields = {key: value for key, value in vars(scenario).items() if key != "temperature"}
            scenarios[name] = fields | {"replicates": spread.get(name)}
        return {
            "name": self.name,
            "scenarios": scenarios,
            "gradients": self.gradients,
            "warming": self.warming,
            "reconstructed": self._reconstructed,
            "notes": self._notes(),
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.bioenergetics import figures as draw

        figures = {
            "growth_rate": functools.partial(draw.growth_rates, self.scenarios, self._spread()),
            "weight": functools.partial(draw.weights, self.scenarios, self._cohorts.get("weight")),
            "temperature": functools.partial(draw.temperatures, self.scenarios),
            "feeding": functools.partial(draw.feeding_levels, self.scenarios),
            "demography": functools.partial(draw.demography, self.scenarios),
        }
        if self.gradients:
            figures["gradients"] = functools.partial(draw.elasticities, self.gradients.elasticity)
        if self.warming:
            figures["warming"] = functools.partial(draw.warming, self.warming)
        return {name: self._labelled(figure) for name, figure in figures.items()}

    def _labelled(self, draw: Callable[[], Figure]) -> Callable[[], Figure]:
        from jaxdemog.bioenergetics.figures import with_caveat

        return lambda: with_caveat(draw(), list(self._reconstructed))


def _estimate(values: pd.Series) -> Estimate:
    if values.count() < 2:
        return Estimate(values.mean())
    return Estimate(values.mean(), values.std(), *values.quantile([0.025, 0.975]))


def _limit_in_words(movement: str, found: WarmingResponse) -> str:
    if math.isnan(found.limit):
        state = "declines" if not np.any(found.growth_rate >= 1) else "does not stop growing"
        span = f"{found.warming[0]:+g} to {found.warming[-1]:+g} C"
        return f"Movement {movement!r}: the population {state} at any warming from {span}."
    cause = ", where the water becomes lethal" if found.is_lethal else ""
    return f"Movement {movement!r}: growth stops at a warming of {found.limit:+.2f} C{cause}."

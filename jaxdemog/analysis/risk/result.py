"""What `simulate` returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.inference.estimates import estimate_rows, table_of, wald
from jaxdemog.models.model import Model
from jaxdemog.report.result import Estimate, Result
from jaxdemog.report.tables import BANDS, percent, with_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = ("extinction_risk", "minimum_size", "final_size", "recovery_chance", "recovery_time")
_EXAMPLES = 12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """The futures of a population. Each estimate's error is that of the simulation alone.

    Attributes:
        trajectories, failed: how many were followed, and how many more had to be left out.
        extinction_risk: the chance that what is `counted` is ever below `threshold`.
        minimum_size, final_size: the means of each trajectory's lowest and last count.
        recovery_chance, recovery_time: of reaching `goal`, and when half have. That may be never.
        parameter_share: of the variance in whether a trajectory falls below the threshold, the
            share that knowing the parameters would remove.
        risk_sd: how much the risk itself differs between draws of the parameters.
        impossible_years: the share of years with a negative entry or a chance above 1.
        by_year: the risk so far, the chance of having recovered, and the count's spread.
    """

    name: str
    trajectories: int
    failed: int
    counted: str
    threshold: float
    goal: float
    extinction_risk: Estimate
    minimum_size: Estimate
    final_size: Estimate
    recovery_chance: Estimate
    recovery_time: Estimate
    parameter_share: float
    risk_sd: float
    impossible_years: float
    by_year: pd.DataFrame
    _examples: np.ndarray
    _recovering: str
    _remarks: list[str]

    @classmethod
    def of(
        cls,
        model: Model,
        sums: Mapping[str, Any],
        paths: np.ndarray,
        each: int,
        asked: int,
        uncertain: bool,
        notes: list[str],
    ) -> Simulation:
        """From sums over the draws, of `each` trajectories, and the `paths` that were kept."""
        draws, settings = sums["draws"], model.population
        mean = {key: sums[key][0] / draws for key in sums if key != "draws"}
        spread = {
            key: np.maximum(sums[key][1] / draws - x**2, 0) * draws / (draws - 1)
            for key, x in mean.items()
        }
        se = {
            key: np.sqrt(np.where(x > 1e-14 * mean[key] ** 2, x, 0) / draws)
            for key, x in spread.items()
        }

        def last(key: str) -> Estimate:
            return wald(float(np.ravel(mean[key])[-1]), float(np.ravel(se[key])[-1]))

        random = settings.individuals or any(y.kind != "series" for y in model.years.values())
        independent = draws * (1 if uncertain else each) if random or uncertain else math.inf
        risk = mean["risk"][-1]
        # Part of the spread between draws is only the luck of their few trajectories.
        between = (
            max(spread["risk"][-1] * each - risk * (1 - risk), 0) / (each - 1) if uncertain else 0.0
        )
        years = np.arange(settings.horizon + 1)
        times = [
            np.append(years, np.inf)[
                np.argmax(np.append(mean["recovered"] + k * se["recovered"], 1) >= 0.5)
            ]
            for k in (0, 1.96, -1.96)
        ]
        columns = {
            "extinction_risk": mean["risk"],
            "risk_se": se["risk"],
            "recovered": mean["recovered"],
            "mean": mean["count"],
        }
        columns |= dict(zip(BANDS, np.quantile(paths, [*BANDS.values()], axis=1), strict=True))
        goal = f"{'its goal, on average ' if se['goal'] else ''}{mean['goal']:.5g}"
        if settings.goal is None:
            recovering = "doubling" + ("" if se["goal"] else f" to {goal}")
        else:
            recovering = f"reaching {goal}{',' if se['goal'] else ''}"
        if se["threshold"]:
            notes = ["The threshold differs between draws, and that is its mean.", *notes]
        if below := mean["risk"][0]:
            notes = [f"{percent(below)} of the trajectories start below the threshold.", *notes]
        return cls(
            model.name,
            draws * each,
            (asked - draws) * each,
            settings.counted,
            float(f"{mean['threshold']:.12g}"),
            float(f"{mean['goal']:.12g}"),
            _share(last("risk"), independent),
            last("minimum"),
            last("count"),
            _share(last("recovered"), independent),
            Estimate(float(times[0]), math.nan, float(times[1]), float(times[2])),
            min(between / (risk * (1 - risk)), 1.0) if 0 < risk < 1 else math.nan,
            math.sqrt(between),
            float(mean["impossible"]),
            pd.DataFrame(columns, pd.Index(years + settings.first_year, name="year")),
            paths[:, : _EXAMPLES * each : each],
            recovering,
            notes,
        )

    def _title(self) -> str:
        return (
            f"{self.name}: {self.trajectories:,} trajectories of {len(self.by_year) - 1} time steps"
        )

    def _notes(self) -> Sequence[str]:
        risk, time = self.extinction_risk, self.recovery_time.value
        value, lower, upper = (percent(x, risk.se) for x in (risk.value, risk.lower, risk.upper))
        error = f" (simulation error: {lower} to {upper})" if risk.upper > risk.lower else ""
        notes = [
            f"The risk that the count ({self.counted}) falls below {self.threshold:.5g} is "
            f"{value}{error}."
        ]
        if self.parameter_share > 0:
            notes.append(
                f"Not knowing the parameters accounts for {100 * self.parameter_share:.0f} % of "
                f"the doubt about that outcome, and luck for the rest. Between draws of the "
                f"parameters, the risk has an sd of {self.risk_sd:.2f}."
            )
        half = f" Half have after {time:.0f} steps." if math.isfinite(time) else ""
        chance = percent(self.recovery_chance.value)
        reach = f"The chance of {self._recovering} in that time is {chance}."
        return [*notes, reach + half, *self._remarks]

    def _tables(self) -> dict[str, pd.DataFrame]:
        rows = estimate_rows({name: getattr(self, name) for name in _MEASURES})
        shown = np.unique(np.linspace(0, len(self.by_year) - 1, 6).round().astype(int))
        years = self.by_year.iloc[shown]
        # A rough error of the mean count and its quantiles, from the width of their middle 95 %.
        rough = (years["97.5%"] - years["2.5%"]) / 4 / self.trajectories**0.5
        errors = dict.fromkeys(("mean", *BANDS), rough)
        errors |= dict.fromkeys(
            ("extinction_risk", "recovered"), [0.5 / self.trajectories**0.5] * 6
        )
        return {
            "Outcomes (with the simulation's error)": table_of(rows).rename(
                columns={"parameter": "outcome"}
            ),
            f"Some years (counts of {self.counted})": with_errors(
                years.drop(columns=["risk_se", "25%", "75%"]), errors
            ),
        }

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"by year": self.by_year}

    def _json(self) -> Mapping[str, Any]:
        document = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return document | {
            "by_year": self.by_year.reset_index().to_dict("list"),
            "notes": self._notes(),
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.risk import figures

        return {
            "trajectories": lambda: figures.fan(
                self.by_year, self._examples, self.counted, self.threshold
            ),
            "risk": lambda: figures.risk_curve(self.by_year, self.counted, self.threshold),
        }


def _share(found: Estimate, independent: float) -> Estimate:
    """Within 0 and 1. What never happened may yet, about 3.7 times in as many tries."""
    unseen = 3.69 / independent
    lower, upper = min(found.lower, 1 - unseen), max(found.upper, unseen)
    return Estimate(found.value, found.se, max(lower, 0.0), min(upper, 1.0))

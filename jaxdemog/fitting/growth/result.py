"""What `fit_growth` returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdemog.core.errors import InputError, one_of, warn
from jaxdemog.core.precision import in_float64
from jaxdemog.fitting.growth.kernel import CURVES
from jaxdemog.fitting.growth.models import BayesianModel, GrowthModel
from jaxdemog.inference.estimates import (
    by_group,
    draw_count,
    draws_by_group,
    estimate_rows,
    generator,
    points,
    table_of,
    wald,
)
from jaxdemog.inference.selection import Z_95, model_average
from jaxdemog.io.observations import in_group
from jaxdemog.report.result import Estimate, Result, with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class GrowthFit(Result):
    """Growth curves. `models` holds each group's in turn, the best by AICc first.

    Attributes:
        error: how sizes were taken to scatter about the curves.
        group_tests: for each curve, the likelihood-ratio test that all groups share it.
    """

    models: list[GrowthModel]
    error: str
    group_tests: pd.DataFrame
    _data: pd.DataFrame
    _columns: tuple[str, str]
    _source: str
    _remarks: list[str]
    _seed: int

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The estimates of a fit with one curve and no groups."""
        if len(self.models) > 1:
            raise InputError("each curve and group has its own estimates: see .models.")
        return self.models[0].estimates

    @in_float64
    def predict(self, ages: ArrayLike, *, curve: str | None = None) -> pd.DataFrame:
        """Size at each age with its 95 % band, by one curve or averaged over all by AICc."""
        ages, tables = points("ages", ages), []
        for group, models in self._by_group().items():
            if curve is None and self._averages(models):
                bands = [model._band(ages) for model in models]
                sizes, errors = ([band[key] for band in bands] for key in ("size", "se"))
                size, se = model_average([model.weight for model in models], sizes, errors)
                band = {
                    "size": size,
                    "se": se,
                    "lower": size - Z_95 * se,
                    "upper": size + Z_95 * se,
                }
            else:
                band = self._model(group, curve)._band(ages)
            labels = {} if group is None else {"group": group}
            tables.append(pd.DataFrame({**labels, "age": ages, **band}))
        return pd.concat(tables, ignore_index=True)

    @in_float64
    def draws(
        self, n: int = 4000, seed: int = 0, *, curve: str | None = None, group: str | None = None
    ) -> pd.DataFrame:
        """Joint draws of l_inf, k and l0: the posterior, or else bootstrap refits.

        They are von Bertalanffy's unless another `curve` is named or it is the only one fitted,
        since `k` of one curve is wrong in another. All groups come side by side, as ``k_female``
        and ``k_male``, unless one is named.
        """
        n, rng = draw_count(n), generator(seed)
        return draws_by_group(
            self._by_group(), group, lambda name: self._model(name, curve)._draws(n, rng)
        )

    def _by_group(self) -> dict[str | None, list[GrowthModel]]:
        grouped: dict[str | None, list[GrowthModel]] = {}
        for model in self.models:
            grouped.setdefault(model.group, []).append(model)
        return grouped

    def _curves(self) -> list[str]:
        return [name for name in CURVES if any(model.name == name for model in self.models)]

    def _model(self, group: str | None, curve: str | None) -> GrowthModel:
        fitted = {model.name: model for model in self._by_group()[group]}
        if curve is None:
            curve = self._curves()[0] if len(self._curves()) == 1 else "von-bertalanffy"
        if one_of("curve", curve, CURVES) not in fitted:
            raise InputError(
                f"there is no {curve} fit{in_group(group)}. Name one of: {', '.join(fitted)}."
            )
        return fitted[curve]

    @staticmethod
    def _averages(models: Sequence[GrowthModel]) -> bool:
        return len(models) > 1 and math.isfinite(models[0].weight)

    def _averaged(self) -> dict[str | None, dict[str, Estimate]]:
        """Only the sizes are averaged, as `k` means something else in each curve."""

        def average(models: list[GrowthModel], name: str) -> Estimate:
            found = [model.estimates[name] for model in models]
            weights = [model.weight for model in models]
            mean, se = model_average(weights, [e.value for e in found], [e.se for e in found])
            return wald(float(mean), float(se))

        return {
            group: {name: average(models, name) for name in ("l_inf", "l0")}
            for group, models in self._by_group().items()
            if self._averages(models)
        }

    def _bayesian(self) -> list[BayesianModel]:
        return [model for model in self.models if isinstance(model, BayesianModel)]

    def _title(self) -> str:
        kind = "Bayesian growth" if self._bayesian() else "Growth"
        return f"{kind} of {self._columns[1]} in {self._source} ({self.error} error)"

    def _finding(self) -> str:
        best = {group: models[0] for group, models in self._by_group().items()}
        return by_group(
            {
                group: f"{with_interval(model.estimates['l_inf'])} by the {model.name} curve"
                for group, model in best.items()
            },
            f"The asymptotic {self._columns[1]} is",
        )

    def _notes(self) -> Sequence[str]:
        return self._remarks

    def _ranking(self) -> pd.DataFrame:
        columns = ("group", "name", "n", "n_parameters", "log_likelihood", "aicc")
        rows = [
            {column: getattr(model, column) for column in columns}
            | {"delta": model.aicc - models[0].aicc, "weight": model.weight}
            for models in self._by_group().values()
            for model in models
        ]
        return table_of(rows).rename(columns={"name": "curve"})

    def _sampling(self) -> pd.DataFrame:
        rows = [
            {"group": model.group, "parameter": name, "prior": model._posterior.priors[name]}
            | {**checks, "divergences": model._posterior.divergences}
            for model in self._bayesian()
            for name, checks in model._posterior.checks.iterrows()
        ]
        return table_of(rows)

    def _tables(self) -> dict[str, pd.DataFrame]:
        rows = [
            row
            for model in self.models
            for row in estimate_rows(model.estimates, group=model.group, curve=model.name)
        ]
        if self._bayesian():
            return {
                "Estimates (posterior means, 95 % credible intervals)": table_of(rows),
                "Priors and sampling": self._sampling(),
            }
        tables = {"Models": self._ranking(), "Estimates (95 % intervals)": table_of(rows)}
        if averaged := self._averaged():
            rows = [row for g, found in averaged.items() for row in estimate_rows(found, group=g)]
            tables["Averaged over the curves"] = table_of(rows)
        if len(self.group_tests):
            tables["Do the groups differ? (likelihood-ratio test)"] = self.group_tests
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        tables, groups = {}, self._by_group().values()
        # One file of draws a curve. The plain name is kept for the curve that `draws` gives.
        for curve in self._curves():
            if all(any(model.name == curve for model in models) for models in groups):
                plain = curve == "von-bertalanffy" or len(self._curves()) == 1
                try:
                    tables["draws" if plain else f"draws {curve}"] = self.draws(
                        seed=self._seed, curve=curve
                    )
                except InputError as error:
                    warn(f"no draws were saved: {error}")
        if all(self._averages(models) for models in groups) or len(self._curves()) == 1:
            tables["size at age"] = self.predict(np.linspace(0, self._data["age"].max(), 101))
        return tables

    def _json(self) -> Mapping[str, Any]:
        return {
            "error": self.error,
            "models": [model._json() for model in self.models],
            "averaged": [{"group": g, "estimates": found} for g, found in self._averaged().items()],
            "group_tests": self.group_tests.to_dict("records"),
            "notes": self._remarks,
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.growth import figures as growth

        shown = self._by_group(), self._data, self._columns
        figures = {
            "growth": lambda: growth.growth_figure(*shown),
            "residuals": lambda: growth.residual_figure(*shown, self.error),
        }
        if self._bayesian():
            figures["priors"] = lambda: growth.prior_figure(self._bayesian(), self._columns)
        return figures

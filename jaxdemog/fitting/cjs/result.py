"""What `fit_cjs` returns: a ranked set of models."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdemog.core.errors import InputError, checked_seed, one_of, suggest, warn, whole_number
from jaxdemog.core.names import find_name
from jaxdemog.fitting.cjs import rates, tables
from jaxdemog.fitting.cjs.bootstrap import Bootstrap
from jaxdemog.fitting.cjs.estimate import FittedModel
from jaxdemog.fitting.cjs.summary import Histories
from jaxdemog.fitting.cjs.variables import PARAMETERS
from jaxdemog.inference.selection import aicc, akaike_weights
from jaxdemog.report.result import Estimate, Result, with_interval
from jaxdemog.report.tables import format_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWS = 1_000_000
_MOST_PREDICTIONS = 10_000
_SAVED_DRAWS = 4000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CjsFit(Result):
    """Cormack-Jolly-Seber models, best first.

    `estimates`, `coefficients`, `products`, `predict` and `draws` are those of the best model.
    ``fit["phi(t)p(.)"]`` gives the same for another.

    Attributes:
        histories: the data, with their m-array, tests of fit and sex ratio.
        c_hat: the overdispersion that was allowed for.
        bootstrap: `observed`, `deviances`, `p_value` and `c_hat`, if it was asked for.
    """

    histories: Histories
    c_hat: float
    bootstrap: Bootstrap | None
    _fitted: tuple[FittedModel, ...]
    _saturated: float | None  # -2 log L of that model, which individual covariates rule out
    _predicted: pd.DataFrame | None = None

    def __getitem__(self, name: str) -> CjsFit:
        return dataclasses.replace(
            self, _fitted=(model_named(name, self._fitted),), _predicted=None
        )

    @property
    def best(self) -> str:
        """The name of the model with the least AICc, or QAICc."""
        return self._fitted[0].name

    @property
    def models(self) -> pd.DataFrame:
        """The ranking, by model name."""
        fit = np.array([model.neg2_log_likelihood for model in self._fitted])
        k, n = [model.n_parameters for model in self._fitted], self.histories.n_releases
        criterion = aicc(fit, k, n, self.c_hat)
        columns = {"n_parameters": k, "neg2_log_likelihood": fit, "aicc": aicc(fit, k, n)}
        if self.c_hat != 1:
            columns["qaicc"] = criterion
        columns["delta"] = criterion - (criterion[0] if np.isfinite(criterion[0]) else np.nan)
        columns |= {"weight": akaike_weights(criterion), "deviance": fit - (self._saturated or 0)}
        return pd.DataFrame(columns, pd.Index([model.name for model in self._fitted], name="model"))

    @functools.cached_property
    def estimates(self) -> pd.DataFrame:
        """Survival per unit of time and recapture, with individual covariates at their means.

        `status` is "ok", "fixed", "boundary" (no standard error) or "not estimable" (no value).
        """
        return tables.stacked({x: self.predict(x) for x in PARAMETERS})

    @functools.cached_property
    def averaged(self) -> pd.DataFrame:
        """As `estimates`, averaged over the models, with unconditional standard errors."""
        return tables.stacked({x: self.predict(x, average=True) for x in PARAMETERS})

    @property
    def coefficients(self) -> pd.DataFrame:
        """The formulas' coefficients, on the logit scale."""
        return tables.coefficient_table(self._fitted[0], self.c_hat)

    @property
    def products(self) -> pd.DataFrame:
        """Products that can be estimated where their factors cannot, such as the last phi x p."""
        return tables.product_table(self._fitted[0], self.c_hat)

    @functools.cached_property
    def likelihood_ratio_tests(self) -> pd.DataFrame:
        """A test for each pair of nested models. The statistic is divided by c-hat."""
        return tables.likelihood_ratio_table(self._fitted, self.c_hat)

    @property
    def standardization(self) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation by which each covariate was standardised."""
        return tables.standardization(self._fitted[0])

    def predict(
        self, parameter: str = "phi", /, *, average: bool = False, **covariates: ArrayLike
    ) -> pd.DataFrame:
        """A rate at given covariate values, in their own units: ``predict(length=[5, 9])``.

        Lists are paired value by value. Other individual covariates stand at their means.
        """
        one_of("parameter", parameter, PARAMETERS)
        models = self._fitted if average else self._fitted[:1]
        weights = self.models["weight"].to_numpy() if average else None
        given = _given(models, parameter, covariates)
        return tables.labelled_rates(models, parameter, self.c_hat, given, weights)

    def draws(self, n: int = _SAVED_DRAWS, seed: int = 0) -> pd.DataFrame:
        """Joint draws of the rates (`phi`, `phi_2012`) and coefficients (`beta_phi_length`).

        They follow the normal approximation on the logit scale, widened by c-hat. What is not
        estimable has no column, and a rate on the boundary is constant.
        """
        n, seed = whole_number("n", n, 1, _MOST_DRAWS), checked_seed(seed)
        edge = self.estimates["parameter"][self.estimates["status"] == rates.BOUNDARY]
        if len(edge):
            warn(
                f"{self.best} has {len(edge)} value(s) of {' and '.join(edge.unique())} on the "
                "boundary, whose draws show no uncertainty."
            )
        return pd.DataFrame(tables.joint_draws(self._fitted[0], self.c_hat, n, seed))

    def _title(self) -> str:
        return f"Cormack-Jolly-Seber survival. {self.histories._title()}"

    def _finding(self) -> str:
        phi = self.predict("phi")[rates.ESTIMATE].dropna(subset="value").drop_duplicates()
        if len(phi) == 1:
            found = with_interval(Estimate(*phi.iloc[0]))
            return f"Apparent survival is {found}, by {self.best}."
        low, high = phi["value"].min(), phi["value"].max()
        sentence = (
            f"Estimates of apparent survival run from {low:.2f} to {high:.2f}, by {self.best}."
        )
        return sentence if len(phi) else ""

    def _notes(self) -> Sequence[str]:
        notes = []
        if len(self._fitted) > 1:
            weight = format_cell(round(self.models["weight"].iloc[0], 3))
            notes.append(f"The best of {len(self._fitted)} models is {self.best}, weight {weight}.")
        notes.append(
            "phi is apparent survival (alive and still in the area) per unit of time, labelled by "
            "the start of its interval; p is the chance of being seen."
        )
        if self.c_hat != 1:
            notes.append(f"Ranking, errors and tests allow for c-hat = {self.c_hat:.4g}.")
        notes += [
            f"Coefficients refer to ({name} - {mean:.6g}) / {sd:.6g}."
            for name, (mean, sd) in self.standardization.items()
        ]
        if (self.estimates["status"] == rates.BOUNDARY).any():
            notes.append("A rate on the boundary has no standard error, but it is not certain.")
        if self._saturated is None:
            notes.append("With individual covariates, deviance is -2 log L.")
        return [*notes, *self.histories._notes()]

    def _tables(self) -> dict[str, pd.DataFrame]:
        found = {
            "Models": self.models,
            f"Estimates ({self.best}; 95 % intervals)": self.estimates,
            "Products (of rates that are not estimable apart)": self.products,
            "Predictions": self._predicted,
            "Coefficients (logit scale)": self.coefficients,
        }
        if len(self._fitted) > 1:
            found["Model averages (weight: of the models that estimate the rate)"] = self.averaged
            found["Likelihood-ratio tests"] = self.likelihood_ratio_tests
        if self.bootstrap:
            found["Bootstrap test of fit"] = pd.DataFrame([self.bootstrap.summary()])
        shown = {name: x for name, x in found.items() if x is not None and len(x)}
        return shown | self.histories._tables()

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        draws = tables.joint_draws(self._fitted[0], self.c_hat, _SAVED_DRAWS, 0)
        saved = {"draws": pd.DataFrame(draws)} if draws else {}
        if len(self._fitted) > 1:
            for what in ("estimates", "coefficients"):
                each = {name: getattr(self[name], what) for name in self.models.index}
                saved[f"{what} of all models"] = tables.stacked(each, "model")
        if self.bootstrap:
            saved["bootstrap deviances"] = pd.DataFrame({"deviance": self.bootstrap.deviances})
        return saved | self.histories._saved_tables()

    def _json(self) -> dict[str, Any]:
        def records(table: pd.DataFrame) -> list[Any]:
            return table.to_dict("records")

        models = records(self.models.rename_axis("name").reset_index())
        for entry, model in zip(models, self._fitted, strict=True):
            own = self[model.name]
            entry["converged"] = model.converged
            entry["standardization"] = {
                name: {"mean": mean, "sd": sd} for name, (mean, sd) in own.standardization.items()
            }
            entry |= {
                x: records(getattr(own, x)) for x in ("estimates", "coefficients", "products")
            }
        return {
            "models": models,
            "c_hat": self.c_hat,
            "averaged": records(self.averaged),
            "likelihood_ratio_tests": records(self.likelihood_ratio_tests),
            "predictions": [] if self._predicted is None else records(self._predicted),
            "bootstrap": self.bootstrap.summary() if self.bootstrap else None,
            **self.histories._json(),
            "notes": self._notes(),
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.cjs import figures as draw

        figures: dict[str, Callable[[], Figure]] = {}
        occasions, words = self.histories.occasions, {"phi": "survival", "p": "recapture"}
        for rate, word in words.items():
            best = self.predict, self._fitted[0], occasions
            figures[word] = partial(draw.by_occasion, *best, rate)
        # Each covariate is drawn from the best model that has it.
        for (rate, word), model in itertools.product(words.items(), self._fitted):
            for name in model.predictors[rate].covariate_ranges():
                shown = self[model.name].predict, model, occasions, rate, name
                figures.setdefault(f"{word} by {name}", partial(draw.along_covariate, *shown))
        if self.bootstrap:
            figures["bootstrap"] = partial(draw.simulated_deviances, self.bootstrap)
        return figures | self.histories._figures()


def model_named(name: str, models: Sequence[FittedModel]) -> FittedModel:
    """The model of that name, however it is spaced. Case matters: time is not Time."""
    for model in models:
        if model.name.replace(" ", "") == str(name).replace(" ", ""):
            return model
    raise InputError(f"no model is named {name!r}. {suggest(name, (x.name for x in models))}")


def _given(
    models: Sequence[FittedModel], parameter: str, covariates: dict[str, ArrayLike]
) -> dict[str, np.ndarray]:
    """The values to predict at, under the names that the formulas use."""
    known = [name for model in models for name in model.predictors[parameter].covariates]
    given = {}
    for name, values in covariates.items():
        if not find_name(name, known):
            whose = models[0].name if len(models) == 1 else "any model"
            raise InputError(
                f"{name!r} is not a numeric covariate of {parameter} in {whose}. "
                + suggest(name, known)
            )
        try:
            numbers = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        if (
            numbers.ndim > 1
            or not (0 < len(numbers) <= _MOST_PREDICTIONS)
            or not np.isfinite(numbers).all()
        ):
            raise InputError(f"{name} must be a number, or a list of up to {_MOST_PREDICTIONS:,}.")
        given[find_name(name, known)] = numbers
    if len({len(values) for values in given.values()} - {1}) > 1:
        raise InputError(f"the lists for {' and '.join(given)} must be of one length.")
    return dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))

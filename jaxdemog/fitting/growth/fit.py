"""Fitting growth curves to size at age."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, one_of, warn, whole_number
from jaxdemog.core.precision import in_float64
from jaxdemog.fitting.growth.kernel import CURVES, LeastSquares
from jaxdemog.fitting.growth.models import BayesianModel, GrowthModel, LikelihoodModel
from jaxdemog.fitting.growth.result import GrowthFit
from jaxdemog.inference.estimates import finite_number, generator
from jaxdemog.inference.priors import PriorSource, read_priors
from jaxdemog.inference.selection import akaike_weights
from jaxdemog.io.observations import (
    complete_rows,
    counted,
    exact_rows,
    fit_each,
    groups,
    in_group,
    measurements,
    warn_of_counts,
)
from jaxdemog.io.tables import ReadOptions, TableSource, read_table

ERRORS = ("additive", "lognormal")
MOST_REPLICATES = 1_000_000
MOST_SAMPLES = 100_000
_FEWEST_REPLICATES = 100
_USUAL_SAMPLES = 2000
_FAR_ASYMPTOTE = 1.5  # times the largest size measured
_REMEDY = (
    "Add older or younger animals, fix the size at birth with --l0, or say what is known of the "
    'largest size, as in --prior "l_inf=normal(MEAN, SD)".'
)


@in_float64
def fit_growth(
    data: TableSource,
    age: str = "age",
    size: str = "size",
    *,
    curve: str | Sequence[str] | None = None,
    error: str = "additive",
    by: str | None = None,
    l0: float | None = None,
    bootstrap: int = 0,
    priors: PriorSource | None = None,
    samples: int = _USUAL_SAMPLES,
    seed: int = 0,
    read: ReadOptions | None = None,
) -> GrowthFit:
    """Fit growth curves to a table of ages and sizes, and rank them by AICc.

    Args:
        curve: "von-bertalanffy", "gompertz", "logistic" or several. The default is all three, or
            von Bertalanffy alone with `priors`.
        error: "additive" for the same scatter at all sizes, "lognormal" for scatter in proportion.
        by: a column whose groups, such as the sexes, are fitted apart and compared.
        l0: a known size at birth, to hold fixed.
        bootstrap: take standard errors and intervals from this many refits to resampled animals.
        priors: makes the fit Bayesian. A TOML file, or a mapping such as
            ``{"l_inf": "normal(3100, 100)"}``. Parameters left out get wide priors.
        samples: the draws kept from each of the four chains of a Bayesian fit.

    >>> data = {"age": [0, 1, 2, 3, 4, 5], "size": [36.1, 67.8, 84.1, 92.0, 96.1, 97.9]}
    >>> fit = fit_growth(data, curve="von-bertalanffy")
    >>> round(fit.estimates["l_inf"].value), round(fit.estimates["k"].value, 2)
    (100, 0.69)
    """
    lognormal = one_of("error", error, ERRORS) == "lognormal"
    curves = _curves(curve, bayesian=priors is not None)
    if whole_number("bootstrap", bootstrap, 0, MOST_REPLICATES):
        bootstrap = whole_number("bootstrap", bootstrap, _FEWEST_REPLICATES, MOST_REPLICATES)
        if priors is not None:
            raise InputError("a Bayesian fit has its own intervals. Give priors or bootstrap.")
    samples = whole_number("samples", samples, 10, MOST_SAMPLES)
    if priors is None and samples != _USUAL_SAMPLES:
        warn("samples was not used: it is for a Bayesian fit. Add --bayes, or give --bootstrap.")
    given, rng = None if priors is None else read_priors(priors), generator(seed)

    table, notes = complete_rows(read_table(data, read), [age, size], [by])
    table = exact_rows(table, age, notes)
    ages, sizes = measurements(table, age), measurements(table, size, positive=True)
    warn_of_counts(table, [ages, sizes], [age, size], "give each of them a row")
    if l0 is not None:
        l0 = _birth_size(l0, ages, sizes, curves, lognormal)
        notes.append(f"Size at birth was fixed at {l0:g}.")

    def fit(name: str | None, rows: np.ndarray) -> Sequence[GrowthModel]:
        group = _Group(name, ages[rows], sizes[rows], lognormal, l0, table.name + in_group(name))
        if given is None:
            return group.by_least_squares(curves, int(bootstrap), rng)
        return [group.by_posterior(curves[0], given, samples, rng)]

    members = groups(table, by, notes)
    fits = fit_each(members, fit, notes)
    models = [model for own in fits.values() for model in own]
    labels = np.full(len(table), None)
    for name, rows in members.items():
        labels[rows] = name
    fitted = np.sort(np.concatenate([members[name] for name in fits]))

    tests = []
    if given is None and len(fits) > 1:
        pooled = _Group(None, ages[fitted], sizes[fitted], lognormal, l0, table.name)
        tests = [pooled.test_against([m for m in models if m.name == c], len(fits)) for c in curves]
    if lognormal:
        notes.append("The curve is the median size at age, and sigma the SD of log size.")
    if bootstrap:
        notes.append(f"Standard errors and intervals are from {bootstrap:,} bootstrap refits.")
    observed = pd.DataFrame({"group": labels[fitted], "age": ages[fitted], "size": sizes[fitted]})
    columns, group_tests = (table.find(age), table.find(size)), pd.DataFrame(filter(None, tests))
    return GrowthFit(models, error, group_tests, observed, columns, table.name, notes, seed)


def _curves(curve: str | Sequence[str] | None, *, bayesian: bool) -> list[str]:
    if curve is None:
        return ["von-bertalanffy"] if bayesian else list(CURVES)
    names = [str(name).lower().replace("_", "-").replace(" ", "-") for name in np.atleast_1d(curve)]
    curves = list(dict.fromkeys(one_of("curve", name, CURVES) for name in names or [""]))
    if bayesian and len(curves) > 1:
        raise InputError(
            "k differs in meaning between curves, so priors serve one curve at a time."
        )
    return curves


def _birth_size(
    l0: float, ages: np.ndarray, sizes: np.ndarray, curves: list[str], lognormal: bool
) -> float:
    l0 = finite_number("l0", l0)
    if not 0 <= l0 < sizes.max():
        raise InputError(
            f"the size at birth, {l0:g}, must be from 0 to the largest size, {sizes.max():g}. "
            "Is it in the same unit?"
        )
    if l0 == 0 and (curves != ["von-bertalanffy"] or (lognormal and ages.min() == 0)):
        raise InputError(
            "a size at birth of 0 needs --curve von-bertalanffy and, if some animals have age 0, "
            "additive error."
        )
    return l0


@dataclasses.dataclass(frozen=True)
class _Group:
    name: str | None
    ages: np.ndarray
    sizes: np.ndarray
    lognormal: bool
    l0: float | None
    place: str

    def _require_enough(self, different_ages: int, animals: int) -> None:
        # With the size at birth fixed, newborns say nothing more about the curve.
        found = len(np.unique(self.ages if self.l0 is None else self.ages[self.ages > 0]))
        if found < different_ages or len(self.ages) < animals:
            raise InputError(
                f"{self.place} has {counted(len(self.ages), 'animal')} of "
                f"{counted(found, 'different age')}, and this fit needs at least {animals} of "
                f"{different_ages}. Age more animals"
                + (", or fix the size at birth with --l0" if self.l0 is None else "")
                + (", or fit without groups." if self.name is not None else ".")
            )

    def by_least_squares(
        self, curves: list[str], bootstrap: int, rng: np.random.Generator
    ) -> list[LikelihoodModel]:
        free = 3 if self.l0 is None else 2
        self._require_enough(free, free + 1)
        fits = {c: LeastSquares(self.ages, self.sizes, c, self.lognormal, self.l0) for c in curves}
        if all(fit.problem for fit in fits.values()):
            problem = fits[curves[0]].problem
            raise InputError(
                f"{self.place}: the data do not determine the curve: {problem}. {_REMEDY}"
            )
        models = []
        for curve, fit in fits.items():
            if fit.problem:
                warn(f"{self.place}: the {curve} curve is left out, because {fit.problem}.")
                continue
            models.append(
                model := LikelihoodModel(fit, curve, self.name, self.sizes, self.lognormal)
            )
            self._warn_if_weak(model)
            if bootstrap:
                model._bootstrap(bootstrap, rng)
        for model, weight in zip(models, akaike_weights([m.aicc for m in models]), strict=True):
            model.weight = float(weight)
        if len(models) > 1 and math.isinf(models[0].aicc):
            warn(f"{self.place} has too few animals for AICc, so the curves are not averaged.")
        return sorted(models, key=lambda model: (model.aicc, model.rss))

    def _warn_if_weak(self, model: GrowthModel) -> None:
        l_inf, k = model.estimates["l_inf"], model.estimates["k"]
        if l_inf.value > _FAR_ASYMPTOTE * self.sizes.max():
            doubt = f"l_inf, {l_inf.value:.4g}, is far above the largest size, {self.sizes.max():g}"
        elif k.lower <= 0 or l_inf.lower <= 0:
            doubt = f"the interval of {'k' if k.lower <= 0 else 'l_inf'} includes 0"
        else:
            return
        warn(f"{self.place}: the data barely determine the {model.name} curve: {doubt}. {_REMEDY}")

    def by_posterior(
        self, curve: str, given: Mapping[str, str], samples: int, rng: np.random.Generator
    ) -> BayesianModel:
        from jaxdemog.fitting.growth.bayes import complete_priors, sample_posterior

        self._require_enough(2, 4)
        problem = (self.ages, self.sizes, curve, self.lognormal, self.l0)
        priors = complete_priors(given, *problem)
        posterior = sample_posterior(*problem, priors, samples, rng, self.place)
        model = BayesianModel(posterior, curve, self.name, len(self.ages))
        if "l_inf" not in given:
            self._warn_if_weak(model)
        return model

    def test_against(self, apart: list[GrowthModel], count: int) -> dict[str, object]:
        """Kimura's (1980) test of one curve for all, against one for each of `count` groups."""
        from scipy.special import chdtrc

        rss = sum(model.rss for model in apart)
        if len(apart) < count or rss == 0:
            return {}
        together = LeastSquares(self.ages, self.sizes, apart[0].name, self.lognormal, self.l0)
        if together.problem:
            return {}
        chi_square = max(0.0, len(self.ages) * math.log(together.rss / rss))
        df = (count - 1) * (apart[0].n_parameters - 1)
        p = float(chdtrc(df, chi_square))
        return {"curve": apart[0].name, "chi_square": chi_square, "df": df, "p": p}

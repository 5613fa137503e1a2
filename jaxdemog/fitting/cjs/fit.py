"""Fitting and ranking Cormack-Jolly-Seber models."""

import dataclasses
import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, checked_seed, one_of, warn, whole_number
from jaxdemog.core.names import find_name
from jaxdemog.core.precision import in_float64
from jaxdemog.fitting.cjs.bootstrap import Bootstrap, run_bootstrap, saturated_neg2_log_likelihood
from jaxdemog.fitting.cjs.dataset import Dataset
from jaxdemog.fitting.cjs.design import build_predictor, lacking_animals
from jaxdemog.fitting.cjs.estimate import FittedModel, fit_model
from jaxdemog.fitting.cjs.fixed import parse_fixed, require_possible
from jaxdemog.fitting.cjs.formula import Formula, parse_formula
from jaxdemog.fitting.cjs.goodness import OVERALL
from jaxdemog.fitting.cjs.histories import Names, listed, read_histories
from jaxdemog.fitting.cjs.occasion_covariates import read_occasion_covariates
from jaxdemog.fitting.cjs.result import CjsFit, model_named
from jaxdemog.fitting.cjs.summary import Histories
from jaxdemog.fitting.cjs.variables import Kind, Variables
from jaxdemog.inference.selection import aicc
from jaxdemog.io.tables import TableSource
from jaxdemog.io.unused import columns_note

_MOST_MODELS = 256
_MOST_REPLICATES = 100_000
_LARGEST_C_HAT = 1000
_SIGNIFICANT = 0.05


@in_float64
def fit_cjs(
    data: "Histories | TableSource",
    phi: Names = None,
    p: Names = None,
    *,
    occasion_covariates: "TableSource | None" = None,
    fixed: Mapping[str, float] | None = None,
    standardize: bool = False,
    drop_missing: bool = False,
    c_hat: float | str = 1.0,
    n_parameters: Mapping[str, int] | None = None,
    bootstrap: int = 0,
    seed: int = 0,
    **reading: Any,
) -> CjsFit:
    """Estimate apparent survival (phi) and recapture (p), with program MARK's conventions.

    Both are logit-linear, and survival over an interval is ``phi ** length``. Each formula for
    `phi` is fitted with each for `p`. With neither, those are "~1" and "~time".

    Args:
        data: what `read_histories` takes, or what it returns.
        phi, p: formulas as in RMark, such as "~sex * time" or ["~1", "~length"].
        occasion_covariates: a table with a row for each occasion, or for each interval.
        fixed: rates to hold, as in ``{"p:2012": 0}``.
        standardize: centre and scale the individual covariates.
        drop_missing: leave out animals that lack a covariate, from all models, and sightings that
            lack a date.
        c_hat: overdispersion: a number, or estimated by the "tests" or the "bootstrap".
        n_parameters: counts to use in place of the structural ones, by model name.
        bootstrap: replicates for the test of fit of the most general model.
        seed: of the bootstrap.
        reading: options of `read_histories`, such as `groups` and `intervals`.

    >>> data = {"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]}
    >>> fit_cjs(data, phi="~1", p="~1").estimates["value"].round(3).tolist()
    [0.8, 0.5]
    """
    formulas = _formulas(phi, p)
    bootstrap = whole_number("bootstrap", bootstrap, 0, _MOST_REPLICATES)
    seed = checked_seed(seed)
    _check_c_hat(c_hat, bootstrap)
    read = reading.get("read")
    if not isinstance(data, Histories):
        data = read_histories(data, drop_missing=drop_missing, **reading)
    elif late := [x for x in reading if x != "read" or occasion_covariates is None]:
        raise InputError(f"these histories are already read: give {', '.join(late)} there.")

    names = list(dict.fromkeys(x for own in formulas.values() for f in own for x in f.names))
    by_occasion, notes = read_occasion_covariates(occasion_covariates, data.occasions, names, read)
    histories = dataclasses.replace(data._data, notes=(*data._data.notes, *notes))
    histories = _usable(Variables(histories, by_occasion), formulas, names, drop_missing)
    histories = _accounted_for(Variables(histories, by_occasion), names)
    # Animals that were never released say nothing about any rate, not even through a mean.
    variables = Variables(histories.select(histories.at_risk.sum(axis=1) > 0), by_occasion)
    held = parse_fixed(fixed or {}, variables.data)
    require_possible(held, variables)
    predictors = [
        [build_predictor(name, formula, variables, held[name], standardize) for formula in own]
        for name, own in formulas.items()
    ]
    _warn_of_empty_occasions(histories, {x.where.get("time") for x in held["p"]})
    models = _recounted([fit_model(*x) for x in itertools.product(*predictors)], n_parameters or {})
    for model in models:
        if not model.converged:
            warn(f"{model.name} did not converge, so its numbers may be wrong.")

    test = _bootstrap(models, variables.data, bootstrap, seed) if bootstrap else None
    inflation = _c_hat(c_hat, histories, test)
    if inflation == 1:
        _warn_of_misfit(histories)
    n = histories.n_releases
    models.sort(
        key=lambda x: (aicc(x.neg2_log_likelihood, x.n_parameters, n, inflation), x.n_parameters)
    )
    if crowded := [model.name for model in models if model.n_parameters + 1 >= n]:
        warn(f"{n} releases are too few for AICc to be defined for {', '.join(crowded)}.")
    is_individual = any(model.is_individual for model in models)
    saturated = None if is_individual else saturated_neg2_log_likelihood(variables.data)
    return CjsFit(Histories(histories), inflation, test, tuple(models), saturated)


def _formulas(phi: Names, p: Names) -> dict[str, list[Formula]]:
    default = ["~1"] if listed(phi) or listed(p) else ["~1", "~time"]
    formulas = {}
    for name, texts in (("phi", phi), ("p", p)):
        parsed = map(parse_formula, listed(texts) or default)
        formulas[name] = list({formula.label: formula for formula in parsed}.values())
    if len(formulas["phi"]) * len(formulas["p"]) > _MOST_MODELS:
        raise InputError(f"these formulas make more than the limit of {_MOST_MODELS} models.")
    return formulas


def _usable(
    variables: Variables, formulas: Mapping[str, list[Formula]], names: list[str], drop: bool
) -> Dataset:
    """The animals to analyse, grouped by every factor that a formula names."""
    data = variables.data
    for name in names:
        variables.check(name)
    factors = (find_name(x, data.traits) for x in names if variables.kind(x) == Kind.GROUP)
    groups = tuple(dict.fromkeys([*data.groups, *filter(None, factors)]))
    data = dataclasses.replace(data, groups=groups)
    if drop and (lacking := lacking_animals(formulas, variables)).any():
        if lacking.all():
            raise InputError(f"{data.source}: no animal has all the covariates.")
        note = f"Left out {np.abs(data.count)[lacking].sum():,} animal(s) that lack a covariate."
        data = dataclasses.replace(data.select(~lacking), notes=(*data.notes, note))
    if not (data.seen.sum(axis=1) > 1).any():
        last = data.places[-1].rpartition(", ")[2]
        raise InputError(
            f"{data.places[0]} to {last}: there are no recaptures. No animal was seen on more "
            "than one occasion, so survival cannot be estimated."
        )
    return data


def _accounted_for(variables: Variables, names: list[str]) -> Dataset:
    """The data, with a note of the columns that no model uses."""
    data = variables.data
    used = {*data.groups, *data.consulted, *(x for n in names for x in variables.traits_of(n))}
    doubted = dataclasses.replace(data, may_count=tuple(x for x in data.may_count if x not in used))
    if doubted.may_count:
        warn(doubted.doubt_of_counts)
    unused = [name for name in data.traits if name not in used]
    notes = (*data.notes, *columns_note(data.source, unused, "no model uses"))
    return dataclasses.replace(data, notes=notes, may_count=())


def _recounted(models: list[FittedModel], counts: Mapping[str, int]) -> list[FittedModel]:
    by_name = {model.name: model for model in models}
    for given, count in counts.items():
        model = model_named(given, models)
        count = whole_number(f"the number of parameters of {model.name}", count, 0, 10_000)
        by_name[model.name] = dataclasses.replace(model, n_parameters=count)
    return list(by_name.values())


def _bootstrap(models: Sequence[FittedModel], data: Dataset, n: int, seed: int) -> Bootstrap:
    eligible = [model for model in models if not model.is_individual]
    if not eligible:
        raise InputError(
            "the bootstrap compares deviances, which say nothing of fit under individual "
            "covariates. Add a model without them, such as phi ~time."
        )
    general = max(eligible, key=lambda model: (model.n_parameters, -model.neg2_log_likelihood))
    test = run_bootstrap(general, data, n, seed)
    if test.unconverged:
        warn(f"{test.unconverged:,} of the {n:,} bootstrap refits did not converge.")
    return test


def _check_c_hat(c_hat: object, bootstrap: int) -> None:
    if isinstance(c_hat, str):
        if one_of("estimate of c-hat", c_hat, ("tests", "bootstrap")) != "tests" and not bootstrap:
            raise InputError("c-hat from the bootstrap needs replicates, as in --bootstrap 1000.")
    elif not (isinstance(c_hat, numbers.Real) and 1 <= float(c_hat) <= _LARGEST_C_HAT):
        raise InputError(
            f"c-hat must be from 1 to {_LARGEST_C_HAT:,}, not {c_hat!r}. If its estimate is below "
            "1, use 1."
        )


def _c_hat(choice: float | str, data: Dataset, test: Bootstrap | None) -> float:
    if not isinstance(choice, str):
        return float(choice)
    if test and choice == "bootstrap":
        estimate = test.c_hat
    else:
        estimate = Histories(data).goodness_of_fit()["c_hat"].iloc[-1]
    if np.isnan(estimate):
        raise InputError(f"these data are too few to estimate c-hat by the {choice}.")
    return max(float(estimate), 1.0)


def _warn_of_empty_occasions(data: Dataset, fixed_on: set[int | None]) -> None:
    looked = (data.surveyed[:, 1:] & data.at_risk).any(axis=0) & ~data.seen[:, 1:].any(axis=0)
    if empty := [data.occasions[t] for t in np.flatnonzero(looked) + 1 if t not in fixed_on]:
        warn(
            f"no animal was seen on occasion {', '.join(empty)}. If nobody looked, say so with "
            f"--fix p:{empty[0]}=0 (fixed= in Python), or constant recapture will be too low."
        )


def _warn_of_misfit(data: Dataset) -> None:
    if not data.tests:
        return
    tests = Histories(data).goodness_of_fit()
    for group in data.crossed_groups.levels:
        own = tests.loc[group]
        overall, failed = own.loc[OVERALL], own["p_value"] < _SIGNIFICANT
        if not failed[OVERALL]:
            continue
        causes = []
        if failed["3.SR"] and own["signed"]["3.SR"] > 0:
            causes.append("3.SR points to transients, which bias survival low: try phi ~ageclass. ")
        if failed["2.CT"]:
            more = "more" if own["signed"]["2.CT"] < 0 else "less"
            causes.append(f"2.CT shows that animals just seen are {more} likely to be seen next. ")
        warn(
            f"lack of fit of phi(t)p(t){f' in group {group}' if data.groups else ''}: chi-square "
            f"{overall['statistic']:.1f} on {overall['df']:.0f} df, P = {overall['p_value']:.2g}, "
            f"c-hat {overall['c_hat']:.2f}. {''.join(causes)}--c-hat widens the intervals."
        )

"""Fitting chosen parameters of a model to targets or counts, and answering management questions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.calibration.counts import Columns, CountSeries, read_series
from jaxdemog.analysis.calibration.estimate import Estimation, estimate
from jaxdemog.analysis.calibration.limits import Free, read_free
from jaxdemog.analysis.calibration.problem import Point, Search
from jaxdemog.analysis.calibration.reach import REACHED, is_underdetermined, reach
from jaxdemog.analysis.calibration.result import Calibration
from jaxdemog.analysis.calibration.targets import read_targets
from jaxdemog.analysis.decisions.safe_limit import needs_sample, safe_limit
from jaxdemog.analysis.decisions.statistics import is_statistic
from jaxdemog.analysis.loading import Studied, as_studied
from jaxdemog.core.errors import InputError, listed, one_of, warn
from jaxdemog.core.precision import in_float64
from jaxdemog.inference.estimates import delta_method, finite_number, multiplier, wald
from jaxdemog.io.tables import ReadOptions, TableSource, read_table
from jaxdemog.models.assumptions import assumptions
from jaxdemog.models.model import Model
from jaxdemog.outputs.requests import OutputsLike
from jaxdemog.report.result import Estimate

CHANGES = ("relative", "absolute")
_MOST_ALONE = 20
_WIDEST_COSTS = 1e8  # ratio of the dearest to the cheapest


@in_float64
def calibrate(
    model: Studied,
    targets: Mapping[Any, Any] | None = None,
    free: Free = (),
    *,
    costs: Mapping[str, float] | None = None,
    change: str = "relative",
    counts: TableSource | None = None,
    time: str | None = None,
    count: Columns | None = None,
    error: str = "lognormal",
    initial: Sequence[float] | Mapping[str, float] | None = None,
    read: ReadOptions | None = None,
    outputs: OutputsLike | None = None,
    parameters: Mapping[Any, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Calibration:
    """Find the values of the `free` parameters that meet `targets`, or that best fit `counts`.

    The other parameters stay at their central values, unless a target is a statistic over their
    uncertainty, such as ``share_declining``. Where many values meet the targets, the result
    is the smallest change: the least sum of ``cost * change ** 2``.

    Args:
        model: as for `sweep`.
        targets: such as ``{"growth_rate": 1, "stable_stage.adult": 0.3}``. A key is any one column
            of a sweep, a formula or a function. Given as ``(value, standard error)``, targets are
            observations, and are fitted.
        free: names, or a mapping from each to its ``(low, high)``. By default a parameter keeps
            within its distribution's range, and a fixed one does not turn negative. No survival
            is ever taken above 1.
        costs: of changing each free parameter; 1 where not given.
        change: measured "relative" to each parameter's value, or "absolute" in its own units.
        counts: a table with a column `time` in model steps, such as years, and columns of counts.
        count: those columns. Each counts the stage it is named for, or else all stages; or map
            it to its stages, as in ``{"sharks": "juvenile+adult"}``.
        error: of the counts, "lognormal" or "poisson".
        initial: each stage's number at the first count, if known. By default it is estimated.
        read: overrides for reading the counts.
        outputs: named functions and formulas, as for `sweep`, which the targets can then name.
        parameters: of a plain function, as for `Model`.
        samples, seed: of the draws, if a target is a statistic of them, as for `optimize`.

    >>> result = calibrate("manta", {"growth_rate": 1}, free="sigma_a")
    >>> round(result.parameters["sigma_a"], 4), result.converged
    (0.8043, True)
    """
    studied = as_studied(model, parameters)
    if isinstance(free, tuple | dict) and not free and not any(map(is_statistic, targets or ())):
        read_targets(targets or {}, outputs, studied, ())  # a fault there is the first to tell
    ranges = read_free(free, studied)
    freed = dict.fromkeys(ranges, "free")
    relative = one_of("change", change, CHANGES) == "relative"
    if (
        isinstance(studied, Model)
        and isinstance(targets, Mapping)
        and any(needs_sample(t, studied) for t in targets)
    ):
        if counts is not None or outputs is not None or time or count or initial is not None:
            raise InputError("a statistic is reached by itself: give no counts and no outputs=.")
        before = np.array([abs(studied.central[name]) for name in ranges])
        weights = np.sqrt(_costs(costs or {}, list(ranges))) / np.where(
            relative & (before > 0), before, 1
        )
        limit = safe_limit(studied, targets, ranges, weights, samples, seed)
        return limit._assuming(assumptions(studied, given=freed))
    if samples is not None or seed:
        raise InputError("samples and seed are for a target such as share_declining.")
    aims, function = read_targets({} if targets is None else targets, outputs, studied, ranges)
    assumed = assumptions(studied, function.form.life_cycle, drawn=False, given=freed)
    series = None
    if counts is not None:
        if not isinstance(studied, Model):
            raise InputError("counts are of a life cycle's stages, and a plain function has none.")
        series = read_series(read_table(counts, read), studied, time, count, error, initial)
    elif time or count or initial is not None or error != "lognormal":
        raise InputError("time, count, error and initial describe counts, but none are given.")
    elif not aims:
        raise InputError("give a target, such as growth_rate=1, or a table of counts.")
    if series is None and not aims[0].is_observed:
        prices = np.sqrt(_costs({} if costs is None else costs, list(ranges)))
        search = Search(function, ranges, aims, None)
        return _reached(search, prices, relative, bool(costs))._assuming(assumed)
    if aims and not aims[0].is_observed:
        raise InputError("beside counts, a target is an observation, and needs a standard error.")
    if costs or not relative:
        raise InputError(
            "costs and change choose among ways to reach a target. A fit has no use for them."
        )
    return _fitted(Search(function, ranges, aims, series))._assuming(assumed)


def _costs(given: object, free: list[str]) -> np.ndarray:
    if not isinstance(given, Mapping):
        raise InputError("costs must map free parameters to numbers.")
    costs = dict.fromkeys(free, 1.0)
    for name, cost in given.items():
        costs[one_of("free parameter", name, free)] = finite_number(f"the cost of {name}", cost)
        if costs[name] <= 0:
            raise InputError(f"the cost of {name} must be above 0, not {cost:g}.")
    if max(costs.values()) > _WIDEST_COSTS * min(costs.values()):
        raise InputError(
            f"one cost is over {_WIDEST_COSTS:,.0f} times another. To keep a parameter as it is, "
            "leave it out of the free ones."
        )
    return np.array([*costs.values()])


def _values(problem: Search, x: np.ndarray) -> dict[str, float]:
    return dict(zip(problem.free, x.tolist(), strict=False))


def _words(values: Mapping[str, float], digits: int = 5) -> str:
    return listed(f"{name} = {value:.{digits}g}" for name, value in values.items())


def _target_table(problem: Search, point: Point) -> pd.DataFrame:
    targets = problem.targets
    columns: dict[str, Any] = {"target": [target.value for target in targets]}
    if any(target.is_observed for target in targets):
        columns["se"] = [target.se for target in targets]
    columns["before"] = problem.outputs(problem.at(problem.anchor))
    columns["after"] = problem.outputs(point)
    return pd.DataFrame(columns, pd.Index([target.name for target in targets], name="output"))


def _limits_reached(problem: Search, point: Point) -> list[str]:
    count = len(problem.free)
    pressed = problem.on_a_limit(point.x)[:count]
    found = [
        f"{name} is at its {'lower' if x - low < high - x else 'upper'} limit, {x:.6g}"
        for name, x, low, high, at in zip(
            problem.free, point.x, problem.low, problem.high, pressed, strict=False
        )
        if at
    ]
    if not found and problem.model.is_split:
        survival = point.excess[-len(problem.model.stages) :]
        before = problem.at(problem.origin).excess[-len(survival) :]
        full = np.flatnonzero((survival > -1e-7) & (before < -1e-7))
        found = [f"survival of {problem.model.stages[i]} is 1" for i in full]
    return found[:12]


def _reached(problem: Search, prices: np.ndarray, relative: bool, costed: bool) -> Calibration:
    units = np.where(relative & (problem.anchor != 0), np.abs(problem.anchor), 1)
    point, status, others, is_smallest = reach(problem, prices / units)
    table, values = _target_table(problem, point), _values(problem, point.x)
    wanted, limits = _words(table["target"].to_dict(), 10), _limits_reached(problem, point)
    if status == "reached":
        notes = [f"Reached {wanted} at {_words(values)}."]
        if is_underdetermined(problem, point):
            size = "in proportion to each value" if relative else "in each parameter's own units"
            notes.append(
                f"Many values would do. This is the smallest change found, {size}"
                + (", weighted by cost." if costed else ".")
            )
            if not is_smallest:
                warn("the target is met, but a smaller change may exist: the search stalled.")
            if relative and (zeros := [n for n in values if problem.model.central[n] == 0]):
                notes.append(f"{', '.join(zeros)} started at 0, so changed in its own units.")
        elif costed:
            warn("the targets leave no choice among the parameters, so the costs had no effect.")
        notes += [f"Also reached at {_words(_values(problem, x))}." for x in others]
        notes += [f"Here {'; '.join(limits)}."] if limits else []
    else:
        close = np.allclose(table["after"], table["target"], rtol=1e-4, atol=REACHED)
        nearest = f"{_words(table['after'].to_dict(), 10 if close else 5)}, at {_words(values)}"
        if status == "unreachable":
            notes = [f"Unreachable. The nearest reachable is {nearest}."]
            cause = f" ({'; '.join(limits)})" if limits else ""
            widen = ", or widen a range with --free NAME=LOW:HIGH" if limits else ""
            remedy = f"Free more parameters{widen}."
            if len(table) > len(values):
                remedy += " If the targets are observations, give their standard errors."
            warn(f"{wanted} cannot be reached{cause}. {remedy}")
        else:
            notes = [f"The search did not converge. It stopped with {nearest}."]
            warn("the search did not converge. Give narrower ranges with --free NAME=LOW:HIGH.")
    alone = _each_alone(problem) if len(table) == 1 and 1 < len(values) <= _MOST_ALONE else None
    return Calibration(values, status, table, problem, point.x, notes + problem.notes, alone)


def _each_alone(problem: Search) -> pd.DataFrame:
    rows = []
    for i, name in enumerate(problem.free):
        single = problem.alone(name)
        point, status = problem.at(problem.anchor), "unreachable"
        if single.starts:
            point, status, *_ = reach(single, 1 / problem.scale)
        rows.append((point.x[i], problem.outputs(point)[0], status))
    columns = ["value", problem.targets[0].name, "status"]
    return pd.DataFrame(rows, pd.Index(problem.free, name="parameter"), columns)


def _fitted(problem: Search) -> Calibration:
    fit, series = estimate(problem), problem.series
    x, estimates = fit.point.x, {}
    errors = np.sqrt(np.diag(fit.covariance))
    errors[fit.flat | problem.on_a_limit(x) | (errors == 0)] = np.nan
    for i, name in enumerate(problem.names):
        found = wald(x[i], errors[i], fit.df)
        lower, upper = np.clip([found.lower, found.upper], problem.low[i], problem.high[i]).tolist()
        estimates[name] = dataclasses.replace(found, lower=lower, upper=upper)
    _warn_of_doubts(problem, fit)
    notes, counts = [], None
    if series is not None:
        estimates["sigma" if series.error == "lognormal" else "dispersion"] = Estimate(fit.scatter)
        notes, counts = list(series.notes), _count_table(problem, series, fit)
        if series.error == "poisson" and fit.scatter > 1:
            notes.append("Standard errors are widened for overdispersion.")
    determined = fit.converged and not fit.flat[: len(problem.free)].any()
    return Calibration(
        _values(problem, x),
        "fitted" if fit.converged else "no convergence",
        _target_table(problem, fit.point),
        problem,
        x,
        notes + problem.notes,
        estimates=estimates,
        counts=counts,
        _covariance=fit.covariance if determined else None,
        _df=fit.df,
    )


def _warn_of_doubts(problem: Search, fit: Estimation) -> None:
    if not fit.converged:
        warn("the fit did not converge. Free fewer parameters, or give them narrower ranges.")
    if flat := [name for name, idle in zip(problem.free, fit.flat, strict=False) if idle]:
        warn(
            f"the data do not determine {', '.join(flat)}: other values fit equally well. Free "
            "fewer parameters, or add counts by stage or targets with standard errors."
        )
    if limits := _limits_reached(problem, fit.point):
        warn(f"the best fit lies on a limit ({'; '.join(limits)}), so the intervals are unsure.")
    for target, residual in zip(problem.targets, fit.residuals, strict=False):
        if abs(residual) > 3:
            warn(f"the fit misses {target.name} by {abs(residual):.3g} standard errors.")
    if problem.series is not None and fit.scatter > 1e-5:
        census, residuals = problem.series.census, fit.residuals[len(problem.targets) :]
        order = np.lexsort((census.step, census.column))
        pairs = np.diff(census.column[order]) == 0
        run = residuals[order]
        correlation = np.sum(run[1:] * run[:-1] * pairs) / np.sum(run**2)
        # Independent residuals pass this about one time in a hundred.
        if correlation > 2.33 / math.sqrt(len(run)):
            warn(
                f"the counts stay above or below the fit for long runs (autocorrelation "
                f"{correlation:.2f}). Rates may vary over time, so the intervals are too narrow."
            )


def _count_table(problem: Search, series: CountSeries, fit: Estimation) -> pd.DataFrame:
    k = len(problem.targets)
    logs, slopes = fit.point.predictions[k:], fit.point.jacobian[k:]
    reach = multiplier(fit.df) * delta_method(slopes, fit.covariance)
    with np.errstate(over="ignore"):
        band = np.exp([logs, logs - reach, logs + reach])
    table = pd.DataFrame(
        {
            "time": series.first_time + series.census.step,
            "column": np.array(series.columns)[series.census.column],
            "count": series.values,
            **dict(zip(("fitted", "lower", "upper"), band, strict=True)),
        }
    )
    order = np.lexsort((series.census.step, series.census.column))
    return table.iloc[order].reset_index(drop=True)

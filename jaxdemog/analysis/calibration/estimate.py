"""Maximum likelihood for counts, and for targets that carry a standard error.

Poisson counts are fitted by iteratively reweighted least squares, as R's ``glm`` fits them, so
both errors share one compiled sum of squares. The scatter of the counts is estimated alongside.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxdemog.analysis.calibration.counts import NOBODY, CountSeries
from jaxdemog.analysis.calibration.problem import Point, Search
from jaxdemog.core.errors import InputError
from jaxdemog.core.faults import first_true
from jaxdemog.inference.likelihoods import scoring
from jaxdemog.io.observations import counted

_REWEIGHTINGS = 60
_FIRST_SIGMA = 0.2
_LEAST_SIGMA = 1e-6  # counts made without error must not get infinite weight
_TOLERANCE = 1e-14  # of the log-likelihood


class Estimation(NamedTuple):
    point: Point
    covariance: np.ndarray
    flat: np.ndarray
    converged: bool
    df: float  # of Student's t for the intervals
    scatter: float  # sigma of the log counts, or the Poisson dispersion; NaN without counts
    residuals: np.ndarray  # of the targets and then the counts, in standard deviations


def estimate(problem: Search) -> Estimation:
    """The likeliest values of the unknowns, with their covariance."""
    series, k = problem.series, len(problem.targets)
    counts = series.values if series else np.zeros(0)
    poisson = series is not None and series.error == "poisson"
    informative = _informative(problem, series) if series else np.zeros(0, bool)
    values = np.array([target.value for target in problem.targets])
    precision = np.array([1 / target.se for target in problem.targets])
    no_pull = np.zeros(len(problem.names))

    # Each count enters as `response`, a log count of variance ``sd ** 2 / information``.
    response, information = scoring("poisson" if poisson else "lognormal", counts)
    information = informative * information
    sd, scatter, df = 1.0 if poisson else _FIRST_SIGMA, math.nan, math.inf
    starts, steady = problem.starts, False
    for _ in range(_REWEIGHTINGS):
        goal, weight = np.r_[values, response], np.r_[precision, np.sqrt(information) / sd]
        weights = problem.weights(goal, weight, no_pull)
        ends = [problem.descend(start, weights, _TOLERANCE) for start in starts]
        least = min(np.nan_to_num(fit.value, nan=np.inf) for _, fit in ends)
        point, fit = next(e for e in [*ends, ends[0]] if not e[1].value > least + 1e-6)
        covariance = np.asarray(fit.covariance) * np.outer(problem.scale, problem.scale)
        if steady or series is None:
            break
        logs = point.predictions[k:]
        if poisson:
            response, information = scoring("poisson", counts, logs)
            information = informative * information
        slopes = np.nan_to_num(point.jacobian[k:]) * weight[k:, None]
        df = informative.sum() - np.sum(slopes @ covariance * slopes)
        if df < 0.5:
            raise InputError(
                f"{series.source} has {counted(informative.sum(), 'count')}, too few to show the "
                f"scatter around {counted(len(problem.names), 'unknown')} "
                f"({', '.join(problem.names[:12])}). Add counts, or free fewer parameters."
            )
        variance = float(np.sum(information * (response - logs) ** 2) / df)
        scatter = variance if poisson else math.sqrt(variance)
        before, sd = sd, max(math.sqrt(variance), 1.0 if poisson else _LEAST_SIGMA)
        moved = np.abs(logs - problem.at(starts[0]).predictions[k:]) * weight[k:]
        steady = abs(sd / before - 1) < 1e-6 and moved.max() < 1e-5
        starts = [point.x]

    residuals = weight * (goal - point.predictions)
    converged = bool(fit.converged) and (steady or series is None)
    df = math.inf if poisson and sd == 1 else df
    return Estimation(
        problem.settled(point, fit),
        covariance,
        np.asarray(fit.flat),
        converged,
        df,
        scatter,
        residuals,
    )


def _informative(problem: Search, series: CountSeries) -> np.ndarray:
    """The counts of stages that can have animals by then. A count in any other is refused."""
    logs = np.max([problem.at(x).predictions[len(problem.targets) :] for x in problem.starts], 0)
    empty = logs < math.log(NOBODY) / 2
    if (i := first_true(empty & (series.values > 0))) is not None:
        time, column = series.first_time + series.census.step[i], series.census.column[i]
        raise InputError(
            f"{series.source}: {series.columns[column]!r} is {series.values[i]:g} at {time:g}, "
            "when the model can have no such animals. Check the initial numbers."
        )
    return np.asarray(~empty)

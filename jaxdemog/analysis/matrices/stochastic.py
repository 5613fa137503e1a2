"""Growth and the risk of extinction when each year brings one of several matrices."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdemog.analysis.matrices import inputs
from jaxdemog.analysis.matrices.derivatives import transitions as named_transitions
from jaxdemog.analysis.matrices.environment import Environment, environment
from jaxdemog.analysis.matrices.measures import Measures, measure
from jaxdemog.analysis.matrices.projection import (
    describe_start,
    describe_unreached,
    initial_numbers,
    reached_from,
)
from jaxdemog.analysis.matrices.structure import structure_of
from jaxdemog.core.errors import InputError, checked_seed, either, listed, warn, whole_number
from jaxdemog.core.precision import in_float64
from jaxdemog.io.matrices import Matrix
from jaxdemog.io.options import ReadOptions
from jaxdemog.matrix.stochastic import growth_and_gradient, share_fallen, tuljapurkar
from jaxdemog.models.stages import amounts
from jaxdemog.report.result import Estimate, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_KINDS = 5_000
MOST_SIMULATED = 2 * 10**8  # runs times steps times stages, which the gradient holds in memory

_RUNS = 100
_HORIZON, _TRAJECTORIES = 50, 10_000
# The 97.5 % points of Student's t on _RUNS - 1 degrees of freedom, and of the normal.
_T, _Z = 1.9842169515864174, 1.959963984540054
_TIMES_SHOWN = 10
_NO_ERROR = 1e-12  # a standard error that is only rounding


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StochasticGrowth(Result):
    """What `stochastic_growth` finds. Intervals measure the error of simulation alone.

    Attributes:
        growth_rate: the long-run growth of almost every trajectory.
        start_growth_rate: that of the initial population, if one was given. It is lower if they
            never reach the fastest stages.
        log_growth_rate: the logarithm of `growth_rate`, which is what popbio reports.
        tuljapurkar: the small-noise approximation to `growth_rate`.
        matrices: each kind of year, with its probability and its own growth rate.
        mean_matrix_growth_rate: that of the `mean_matrix`, which ignores the variation.
        sensitivity: of `growth_rate` to adding the same amount to an entry in every matrix.
        elasticity: to scaling an entry in every matrix. It is the sum of `elasticity_to_mean`
            and `elasticity_to_sd`, which scale only its mean or only its departures from that.
        extinction: by time, the chance of having fallen below the threshold, if one was given.
    """

    stages: tuple[str, ...]
    matrices: pd.DataFrame
    growth_rate: Estimate
    start_growth_rate: Estimate | None
    log_growth_rate: Estimate
    tuljapurkar: float
    mean_matrix_growth_rate: float
    mean_matrix: np.ndarray
    sensitivity: np.ndarray
    elasticity: np.ndarray
    elasticity_to_mean: np.ndarray
    elasticity_to_sd: np.ndarray
    extinction: pd.DataFrame | None
    notes: tuple[str, ...]

    @property
    def by_transition(self) -> pd.DataFrame:
        """The transitions that occur, indexed as "juvenile -> adult", the most elastic first."""
        rows, columns, names = named_transitions(self.mean_matrix > 0, self.stages)
        keys = ("sensitivity", "elasticity", "elasticity_to_mean", "elasticity_to_sd")
        table = pd.DataFrame(
            {key: getattr(self, key)[rows, columns] for key in keys},
            index=pd.Index(names, name="transition"),
        )
        return table.sort_values("elasticity", ascending=False, kind="stable")

    def _title(self) -> str:
        count = len(self.matrices)
        return f"Stochastic growth over {count:,} {'matrix' if count == 1 else 'matrices'}"

    def _notes(self) -> Sequence[str]:
        own = self.start_growth_rate or self.growth_rate
        headline = describe_start(own.value, self.growth_rate.value)
        if own.lower < 1 < own.upper and own.se > _NO_ERROR:
            headline += " The simulation cannot tell this from no change."
        return [headline, *self.notes]

    def _tables(self) -> dict[str, pd.DataFrame]:
        estimates = {
            "growth_rate": self.growth_rate,
            "log_growth_rate": self.log_growth_rate,
            "tuljapurkar": Estimate(self.tuljapurkar),
            "mean_matrix_growth_rate": Estimate(self.mean_matrix_growth_rate),
        }
        if self.start_growth_rate and self.start_growth_rate.value < self.growth_rate.value:
            estimates = {"start_growth_rate": self.start_growth_rate, **estimates}
        tables = {
            "Growth": pd.DataFrame(estimates.values(), pd.Index(list(estimates), name="measure")),
            "Matrices": self.matrices,
            "Transitions (most elastic first)": self.by_transition,
        }
        if self.extinction is not None:
            times = np.unique(np.linspace(0, len(self.extinction) - 1, _TIMES_SHOWN + 1).round())
            tables["Risk of quasi-extinction"] = self.extinction.iloc[times.astype(int)]
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.extinction is None else {"extinction": self.extinction}

    def _json(self) -> Mapping[str, Any]:
        document = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        document["matrices"] = self.matrices.to_dict("index")
        if self.extinction is not None:
            document["extinction"] = self.extinction.reset_index().to_dict("list")
        return document

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.matrices import dynamics_figures as dynamics

        figures = {}
        if (risk := self.extinction) is not None:
            figures["extinction"] = lambda: dynamics.extinction(risk)
        if self.growth_rate.value > 0:
            figures["elasticity"] = lambda: dynamics.stochastic_elasticity(self.by_transition)
        return figures


@in_float64
def stochastic_growth(
    matrices: Any,
    *,
    probabilities: Any = None,
    transitions: Any = None,
    autocorrelation: float | None = None,
    steps: int = 2_000,
    initial: Any = None,
    threshold: float | None = None,
    counted: Sequence[str] | None = None,
    horizon: int | None = None,
    trajectories: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    stages: Sequence[str] | None = None,
    read: ReadOptions | None = None,
) -> StochasticGrowth:
    """Simulate growth when each time step draws one of `matrices`.

    Args:
        matrices: a list or mapping of matrices with the same stages.
        probabilities: how often each comes, in order or by name. By default, equally often.
        transitions: instead, a matrix whose column `j` has the chances of what follows kind `j`.
        autocorrelation: the correlation between one year and the next, at those probabilities.
        steps: the length of each of 100 runs, after a quarter as many that are discarded.
        initial, threshold: starting numbers, as for `project`, and the size below which the
            population counts as extinct. Give both for the risk of quasi-extinction.
        counted: the stages that count towards the threshold. By default, all.
        horizon: how far ahead the risk is found: 50 steps by default.
        trajectories, samples: from how many simulations, by either name: 10,000 by default.

    >>> print(f"{stochastic_growth([[[0.5]], [[2.0]]]).growth_rate.value:.2f}")
    1.00
    """
    steps = whole_number("steps", steps, 20, 10**6)
    trajectories = either(samples=samples, trajectories=trajectories)
    seeds = np.random.SeedSequence(checked_seed(seed)).spawn(2)
    for_growth, for_risk = map(np.random.default_rng, seeds)
    if (initial is None) != (threshold is None) or (counted is not None and initial is None):
        raise InputError("the risk of extinction needs both initial numbers and a threshold.")
    for option, value in {"horizon": horizon, "trajectories": trajectories}.items():
        if value is not None and threshold is None:
            warn(
                f"{option} was not used: it applies to the risk of extinction, which needs initial "
                "numbers and a threshold. The growth rate's simulation is set by steps."
            )
    stack = inputs.stacked(matrices, stages, read)
    A = stack.matrices
    if len(A) > MOST_KINDS:
        raise InputError(f"the limit is {MOST_KINDS:,} kinds of year, not {len(A):,}.")
    _require_affordable(_RUNS * steps, A, "steps")
    world = environment(stack.names, probabilities, transitions, autocorrelation, read)
    mean = np.tensordot(world.probabilities, A, 1)
    at_mean, *each = measure([Matrix(matrix, stack.stages) for matrix in (mean, *A)])
    mean_rate, right, left = (
        at_mean[key] for key in ("growth_rate", "stable_stage", "reproductive_value")
    )
    notes = [
        f"Years are {'independent' if world.independent else 'a Markov chain'}. Intervals are the "
        f"error of simulating {_RUNS} runs of {steps:,} steps, not that of the data.",
        *world.notes,
    ]
    occurring = A[world.probabilities > 0]
    if not (varies := bool((occurring != occurring[0]).any())):
        notes[0] = "Nothing varies: every year has the same matrix."
        warn(
            "nothing varies from year to year, so this is a plain projection, and any risk is 0 or "
            "100 %. Give a matrix for each kind of year."
            + "".join(f" {note}" for note in stack.notes if note.endswith(inputs.CENTRAL_VALUES))
        )

    risk = start = None
    if threshold is not None:
        start = initial_numbers(initial, stack.stages, right)
        risk, note = _risk(stack, world, start, threshold, counted, horizon, trajectories, for_risk)
        notes.append(note if varies else _describe_certain_fall(risk, threshold))

    years = world.years(steps + steps // 4, _RUNS, for_growth)
    groups = _groups(A, mean, world, years, steps, at_mean)
    log_rate, gradient = groups[0].log_rate, _gradient(groups, A, mean, years, steps)
    if log_rate.value == -math.inf:
        notes.append("Some sequence of years leaves no one alive, so extinction is certain.")
    rate, own_rate = _exponential(log_rate), None
    if start is not None:
        reached = reached_from(start, mean)
        own_rate = _exponential(next(g for g in groups if reached[g.stages].any()).log_rate)
        if own_rate.value < rate.value:
            notes.insert(0, describe_unreached(stack.stages, reached, rate.value))
    approximate = tuljapurkar(A, world.probabilities, world.transitions, mean_rate, right, left)
    return StochasticGrowth(
        stages=stack.stages,
        matrices=pd.DataFrame(
            {"probability": world.probabilities, "growth_rate": [x["growth_rate"] for x in each]},
            index=pd.Index(stack.names, name="matrix"),
        ),
        growth_rate=rate,
        start_growth_rate=own_rate,
        log_growth_rate=log_rate,
        tuljapurkar=float(np.exp(approximate)),
        mean_matrix_growth_rate=mean_rate,
        mean_matrix=mean,
        sensitivity=rate.value * gradient.sum(axis=0),
        elasticity=(gradient * A).sum(axis=0),
        elasticity_to_mean=gradient.sum(axis=0) * mean,
        elasticity_to_sd=(gradient * (A - mean)).sum(axis=0),
        extinction=risk,
        notes=(*notes, *stack.notes),
    )._assuming(stack.assumed)


class _GroupGrowth(NamedTuple):
    """Stages that all lead to one another, how fast they grow alone, and the gradient of that."""

    stages: np.ndarray
    log_rate: Estimate
    gradient: np.ndarray


def _groups(
    A: np.ndarray,
    mean: np.ndarray,
    world: Environment,
    years: np.ndarray,
    steps: int,
    at_mean: Measures,
) -> list[_GroupGrowth]:
    """The groups of the life cycle, fastest first. The whole grows as fast as its fastest group.

    Simulated together, a slower but more variable group leads for long spells and biases growth.
    """
    groups, found = [], structure_of(mean).groups
    for stages in found:
        own = A[:, stages][:, :, stages]
        if len(stages) == 1 < len(found):  # One stage grows by the geometric mean of its entries.
            shares = world.probabilities[:, None, None]
            rates = np.where(shares > 0, own, 1)
            with np.errstate(divide="ignore"):
                value, gradient = float(np.sum(shares * np.log(rates))), shares / rates
            groups.append(_GroupGrowth(stages, Estimate(value, 0.0, value, value), gradient))
            continue
        block = Matrix(mean[np.ix_(stages, stages)], ())
        values = at_mean if len(found) == 1 else measure([block])[0]
        # Weighting by reproductive value takes out most of the noise of stage structure.
        vectors = np.array([values["stable_stage"], values["reproductive_value"]])
        w, v = vectors if (vectors > 0).all() else np.ones_like(vectors)
        growth, gradient = map(np.asarray, growth_and_gradient(own, years, w, v, steps // 4))
        groups.append(_GroupGrowth(stages, _mean_growth(growth), gradient))
    return sorted(groups, key=lambda group: -group.log_rate.value)


def _gradient(
    groups: list[_GroupGrowth], A: np.ndarray, mean: np.ndarray, years: np.ndarray, steps: int
) -> np.ndarray:
    """The gradient of log growth rate by every entry of every matrix."""
    fastest, *others = groups
    if fastest.log_rate.value == -math.inf:
        return np.full_like(A, np.nan)
    if not others:
        return fastest.gradient
    if others[0].log_rate.upper >= fastest.log_rate.lower:
        warn(
            "separate groups of stages grow at rates that cannot be told apart. The elasticities "
            "are those of one group, and could as well belong to another."
        )
    # A transition that never occurs could join two groups, which only the whole can show.
    ones = np.ones(len(mean))
    whole = np.asarray(growth_and_gradient(A, years, ones, ones, steps // 4)[1])
    gradient = np.where(mean > 0, 0, whole)
    gradient[:, fastest.stages[:, None], fastest.stages] = fastest.gradient
    return gradient


def _exponential(log_rate: Estimate) -> Estimate:
    rate, lower, upper = (math.exp(x) for x in (log_rate.value, log_rate.lower, log_rate.upper))
    return Estimate(rate, rate * log_rate.se, lower, upper)


def _require_affordable(years: int, A: np.ndarray, option: str) -> None:
    stages = A.shape[-1]
    most = MOST_SIMULATED // (stages * max(stages // 100, 1))
    if years > most:
        raise InputError(
            f"with {stages:,} stages the limit is {most:,} simulated years, not {years:,}. "
            f"Ask for fewer {option}."
        )


def _mean_growth(growth: np.ndarray) -> Estimate:
    """Steps of one run are correlated, but runs are independent, so the error comes from those."""
    if np.isneginf(growth).any():
        return Estimate(-math.inf)
    by_run = growth.mean(axis=0)
    value, se = float(by_run.mean()), float(by_run.std(ddof=1)) / math.sqrt(_RUNS)
    drift = growth[: len(growth) // 2].mean(axis=0) - by_run
    if abs(drift.mean()) > max(4.5 * drift.std(ddof=1) / math.sqrt(_RUNS), 1e-6):
        warn(
            "growth differs between the first and second halves of the simulation, so the stage "
            "structure had not settled and the interval is too narrow. Ask for more steps."
        )
    return Estimate(value, se, value - _T * se, value + _T * se)


def _risk(
    stack: inputs.Stack,
    world: Environment,
    start: np.ndarray,
    threshold: float,
    counted: Sequence[str] | None,
    horizon: int | None,
    count: int | None,
    random: np.random.Generator,
) -> tuple[pd.DataFrame, str]:
    """The chance of having fallen below the threshold by each time, and a sentence on it."""
    horizon = whole_number("horizon", _HORIZON if horizon is None else horizon, 1, 100_000)
    count = whole_number("trajectories", _TRAJECTORIES if count is None else count, 10, 10**6)
    _require_affordable(horizon * count, stack.matrices, "trajectories or a shorter horizon")
    (threshold,) = amounts(threshold, ["the population"], "the threshold")
    names = stack.stages if counted is None else [counted] if isinstance(counted, str) else counted
    weights = amounts(dict.fromkeys(names, 1), stack.stages, "counted")
    if start @ weights < threshold * (1 - 1e-12):
        raise InputError(
            f"the population starts at {start @ weights:g}, already below the threshold of "
            f"{threshold:g}."
        )
    # Runs go in batches, because each step gathers a matrix for every run.
    batch = min(count, max(2**22 // stack.matrices[0].size, 1))
    fallen = np.zeros(horizon + 1)
    for runs in np.diff([*range(0, count, batch), count]):
        years = world.years(horizon, runs, random)
        shares = share_fallen(stack.matrices, years, start, weights, threshold)
        fallen[1:] += np.round(runs * np.asarray(shares))

    # Wilson's interval, which keeps its width when no run, or every run, has fallen.
    centre = (fallen + _Z**2 / 2) / (count + _Z**2)
    half = _Z * np.sqrt(fallen * (1 - fallen / count) + _Z**2 / 4) / (count + _Z**2)
    table = pd.DataFrame(
        {
            "risk": fallen / count,
            "lower": np.where(fallen > 0, centre - half, 0),
            "upper": np.where(fallen < count, centre + half, 1),
        },
        index=pd.RangeIndex(horizon + 1, name="time"),
    )
    table.iloc[0] = 0
    chance = f"{100 * fallen[-1] / count:.3g} %"
    if fallen[-1] == 0:
        chance = f"under {100 * table['upper'].iloc[-1]:.2g} %: none of {count:,} runs did"
    elif chance == "100 %":
        chance = f"about 100 %: {fallen[-1]:,.0f} of {count:,} runs did"
    among = "" if weights.all() else f" in {listed(names)}"
    return table, (
        f"From {start @ weights:,.6g}{among}, the chance of falling below {threshold:,g} by time "
        f"{horizon:,} is {chance}."
    )


def _describe_certain_fall(risk: pd.DataFrame, threshold: float) -> str:
    fallen = risk.index[risk["risk"] > 0]
    if len(fallen):
        return f"The one projection falls below {threshold:,g} at time {fallen[0]:,}."
    return f"The one projection is not below {threshold:,g} by time {risk.index[-1]:,}."

"""Growth and the risk of extinction when each year brings one of several matrices."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.matrices import inputs
from jaxdemog.analysis.matrices.derivatives import transitions as named_transitions
from jaxdemog.analysis.matrices.environment import Environment, environment
from jaxdemog.analysis.matrices.measures import measure
from jaxdemog.analysis.matrices.projection import initial_numbers
from jaxdemog.analysis.matrices.single import describe_growth
from jaxdemog.core.errors import InputError, checked_seed, warn, whole_number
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
# The 97.5 % points of Student's t on _RUNS - 1 degrees of freedom, and of the normal.
_T, _Z = 1.9842169515864174, 1.959963984540054
_TIMES_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StochasticGrowth(Result):
    """What `stochastic_growth` finds. Intervals measure the error of simulation alone.

    Attributes:
        growth_rate: the long-run growth of almost every trajectory.
        log_growth_rate: its logarithm, which is what popbio reports.
        tuljapurkar: the small-noise approximation to `growth_rate`.
        mean_matrix_growth_rate: that of the mean matrix, which ignores the variation.
        sensitivity: of `growth_rate` to adding the same amount to an entry in every matrix.
        elasticity: to scaling an entry in every matrix. It is the sum of `elasticity_to_mean`
            and `elasticity_to_sd`, which scale only its mean or only its departures from that.
        extinction: by time, the chance of having fallen below the threshold, if one was given.
    """

    stages: tuple[str, ...]
    matrices: pd.DataFrame
    growth_rate: Estimate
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
        return [describe_growth(self.growth_rate.value), *self.notes]

    def _tables(self) -> dict[str, pd.DataFrame]:
        estimates = {
            "growth_rate": self.growth_rate,
            "log_growth_rate": self.log_growth_rate,
            "tuljapurkar": Estimate(self.tuljapurkar),
            "mean_matrix_growth_rate": Estimate(self.mean_matrix_growth_rate),
        }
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
    horizon: int = 50,
    trajectories: int = 10_000,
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
        horizon, trajectories: how far ahead the risk is found, and from how many simulations.

    >>> print(f"{stochastic_growth([[[0.5]], [[2.0]]]).growth_rate.value:.2f}")
    1.00
    """
    steps = whole_number("steps", steps, 20, 10**6)
    seeds = np.random.SeedSequence(checked_seed(seed)).spawn(2)
    for_growth, for_risk = map(np.random.default_rng, seeds)
    if (initial is None) != (threshold is None) or (counted is not None and initial is None):
        raise InputError("the risk of extinction needs both initial numbers and a threshold.")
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
        f"error of simulating {_RUNS} runs of {steps:,} steps, not that of the data."
    ]

    risk = None
    if threshold is not None:
        start = initial_numbers(initial, stack.stages, right)
        risk, note = _risk(stack, world, start, threshold, counted, horizon, trajectories, for_risk)
        notes.append(note)

    # Weighting by reproductive value takes out most of the noise of stage structure. In a reducible
    # life cycle, though, the group that wins need not be the mean matrix's, so all must count.
    usable = at_mean["irreducible"] and (right > 0).all() and (left > 0).all()
    w, v = (right, left) if usable else np.ones((2, len(mean)))
    years = world.years(steps + steps // 4, _RUNS, for_growth)
    growth, gradient = map(np.asarray, growth_and_gradient(A, years, w, v, steps // 4))
    log_rate = _mean_growth(growth)
    if log_rate.value == -math.inf:
        notes.append("Some sequence of years leaves no one alive, so extinction is certain.")
        gradient = np.full_like(gradient, np.nan)
    rate, lower, upper = (math.exp(x) for x in (log_rate.value, log_rate.lower, log_rate.upper))
    approximate = tuljapurkar(A, world.probabilities, world.transitions, mean_rate, right, left)
    return StochasticGrowth(
        stages=stack.stages,
        matrices=pd.DataFrame(
            {"probability": world.probabilities, "growth_rate": [x["growth_rate"] for x in each]},
            index=pd.Index(stack.names, name="matrix"),
        ),
        growth_rate=Estimate(rate, rate * log_rate.se, lower, upper),
        log_growth_rate=log_rate,
        tuljapurkar=float(np.exp(approximate)),
        mean_matrix_growth_rate=mean_rate,
        mean_matrix=mean,
        sensitivity=rate * gradient.sum(axis=0),
        elasticity=(gradient * A).sum(axis=0),
        elasticity_to_mean=gradient.sum(axis=0) * mean,
        elasticity_to_sd=(gradient * (A - mean)).sum(axis=0),
        extinction=risk,
        notes=(*notes, *stack.notes),
    )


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
    horizon: int,
    count: int,
    random: np.random.Generator,
) -> tuple[pd.DataFrame, str]:
    """The chance of having fallen below the threshold by each time, and a sentence on it."""
    horizon = whole_number("horizon", horizon, 1, 100_000)
    count = whole_number("trajectories", count, 10, 10**6)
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
    return table, (
        f"From {start @ weights:,.6g}, the chance of falling below {threshold:,g} by time "
        f"{horizon:,} is {100 * fallen[-1] / count:.3g} %."
    )

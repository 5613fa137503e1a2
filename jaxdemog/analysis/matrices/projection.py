"""Projecting a population from its present numbers, and measuring its short-term swings."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.loading import load_model
from jaxdemog.analysis.matrices import inputs
from jaxdemog.analysis.matrices.measures import Measures, measure
from jaxdemog.analysis.matrices.single import describe_growth
from jaxdemog.core.errors import InputError, either, listed, warn, whole_number
from jaxdemog.core.faults import first_true
from jaxdemog.core.precision import in_float64
from jaxdemog.io.matrices import Matrix
from jaxdemog.io.options import ReadOptions
from jaxdemog.matrix.status import Status
from jaxdemog.matrix.transients import Transients, trajectory, transients
from jaxdemog.models.stages import amounts
from jaxdemog.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STEPS = 100_000

# The search for the highest and lowest points goes on to the second only if it has not settled.
_HORIZONS = (2_000, 200_000)
_MOST_WORK = 4 * 10**9
_TIMES_SHOWN = 21
_SAME_RATE = 1e-9


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Projection(Result):
    """What `project` finds.

    Each index is the population's size over that of one which starts equally large at the stable
    stage distribution.

    Attributes:
        numbers: by time and stage.
        status: "ok", or the reason why some indices are undefined.
        start_growth_rate: below `growth_rate` if this start never reaches the fastest stages.
        reactivity, inertia: the index after one step, and in the long run.
        max_amplification, max_attenuation: the index at its highest and lowest.
        max_amplification_time, max_attenuation_time: when. Infinite if only approached.
        bounds: the same for a population that starts wholly in each stage. No start goes beyond.
    """

    name: str
    status: str
    growth_rate: float
    start_growth_rate: float
    numbers: pd.DataFrame
    reactivity: float
    inertia: float
    max_amplification: float
    max_amplification_time: float
    max_attenuation: float
    max_attenuation_time: float
    bounds: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def total(self) -> np.ndarray:
        """The size of the population at times 0, 1, 2 and so on."""
        return np.asarray(self.numbers.to_numpy().sum(axis=1))

    def _indices(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in Transients._fields}

    def _with_total(self) -> pd.DataFrame:
        table = self.numbers.copy()
        table.insert(0, "total", self.total, allow_duplicates=True)
        return table

    def _title(self) -> str:
        return f"Projection of {self.name}"

    def _notes(self) -> Sequence[str]:
        total = self.total
        return [
            f"{total[0]:,.6g} individuals become {total[-1]:,.6g} by time {len(total) - 1:,}.",
            describe_start(self.start_growth_rate, self.growth_rate),
            "The indices compare size with that of a population at the stable stage distribution.",
            *self.notes,
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        last = len(self.numbers) - 1
        every = -(-last // (_TIMES_SHOWN - 1))
        return {
            "Numbers": self._with_total().iloc[sorted({*range(0, last, every), last})],
            "Transient indices": pd.DataFrame({"value": self._indices()}).rename_axis("index"),
            "Bounds (starting wholly in one stage)": self.bounds,
        }

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"projection": self._with_total()}

    def _json(self) -> Mapping[str, Any]:
        return {
            "name": self.name,
            "status": self.status,
            "stages": list(self.numbers.columns),
            "growth_rate": self.growth_rate,
            "start_growth_rate": self.start_growth_rate,
            "numbers": self.numbers.to_numpy(),
            "total": self.total,
            **self._indices(),
            "bounds": self.bounds.to_dict("index"),
            "notes": self.notes,
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.matrices import dynamics_figures as dynamics

        return {"projection": lambda: dynamics.projection(self.numbers, self.growth_rate)}


@in_float64
def project(
    matrix: Any,
    initial: Any,
    steps: int | None = None,
    *,
    horizon: int | None = None,
    stages: Sequence[str] | None = None,
    read: ReadOptions | None = None,
) -> Projection:
    """Project a population by ``n(t + 1) = A n(t)``, and measure its transient dynamics.

    Args:
        matrix: whatever `analyze` takes, or a tuple ``(U, F)``.
        initial: a number for each stage; a mapping from some stages' names to numbers; or one
            total, which is spread over the stable stage distribution.
        horizon, steps: how many time steps to project, by either name: 20 by default.

    >>> project([[0, 2], [0.5, 0.5]], [8, 0], horizon=2).total.tolist()
    [8.0, 4.0, 10.0]
    """
    steps = whole_number(
        "the number of steps", either(20, horizon=horizon, steps=steps), 1, MOST_STEPS
    )
    source = load_model(matrix, read=read) if inputs.names_a_model(matrix, read) else matrix
    found = inputs.checked(inputs.unchecked(source, read=read), stages)
    if steps * found.A.size > _MOST_WORK:
        raise InputError(
            f"with {len(found.A):,} stages the limit is {_MOST_WORK // found.A.size:,} steps."
        )
    (values,) = measure([Matrix(found.A, found.stages)])
    start = initial_numbers(initial, found.stages, values["stable_stage"])
    numbers = np.asarray(trajectory(found.A, start, steps))
    if (time := first_true(~(numbers < 1e300).all(axis=1))) is not None:
        raise InputError(f"the population passes 1e300 at time {time:,}. Project fewer steps.")

    notes, own_rate = list(found.notes), values["growth_rate"]
    if not (reached := reached_from(start, found.A)).all():
        (part,) = measure([Matrix(found.A * np.outer(reached, reached), found.stages)])
        if part["growth_rate"] < own_rate * (1 - _SAME_RATE):
            own_rate = part["growth_rate"]
            notes.insert(0, describe_unreached(found.stages, reached, values["growth_rate"]))
    if values["status"] != Status.OK.text:
        notes.append(f"Status: {values['status']}, so some indices are undefined.")
    if values["period"] > 1:
        notes.append(f"Numbers cycle every {values['period']} steps; inertia is the cycle's mean.")
    starts = np.vstack([start / start.sum(), np.eye(len(start))])
    indices = _indices(found.A, starts, values)
    return Projection(
        name=found.name,
        status=values["status"],
        growth_rate=values["growth_rate"],
        start_growth_rate=own_rate,
        numbers=pd.DataFrame(numbers, pd.RangeIndex(steps + 1, name="time"), list(found.stages)),
        bounds=indices.iloc[1:].set_axis(pd.Index(found.stages, name="stage")),
        notes=tuple(notes),
        **indices.iloc[0].to_dict(),
    )._assuming(inputs.assumed(source, found))


def initial_numbers(initial: Any, stages: Sequence[str], stable: np.ndarray) -> np.ndarray:
    """Numbers in each stage, where one number alone is a total at the stable distribution."""
    if isinstance(initial, Mapping | list | tuple) or np.ndim(initial) > 0:
        return amounts(initial, stages, "the initial population")
    total = amounts(initial, ["the total"], "the initial population")
    if np.isnan(stable).any():
        raise InputError(
            "there is no one stable stage distribution to spread the initial total over. "
            "Give a number for each stage."
        )
    return np.asarray(total * stable)


def reached_from(start: np.ndarray, A: np.ndarray) -> np.ndarray:
    """Which stages these individuals, or their descendants, ever occupy."""
    reached = newest = start > 0
    while newest.any():
        newest = A[:, newest].any(axis=1) & ~reached
        reached = reached | newest
    return reached


def describe_start(own_rate: float, rate: float) -> str:
    """The long-run growth of one start in words, where the life cycle's growth rate is `rate`."""
    sentence = describe_growth(own_rate) if own_rate else "The population dies out."
    return f"From this start, {sentence[0].lower()}{sentence[1:]}" if own_rate < rate else sentence


def describe_unreached(stages: Sequence[str], reached: np.ndarray, rate: float) -> str:
    """Why a start grows more slowly than the life cycle can."""
    names = listed(repr(stage) for stage, is_in in zip(stages, reached, strict=True) if not is_in)
    return (
        f"This start never leads to {names}. The growth rate of {rate:.5g}, and what is derived "
        "from it, hold only for a population that does."
    )


def _indices(A: np.ndarray, starts: np.ndarray, values: Measures) -> pd.DataFrame:
    rate, value = values["growth_rate"], values["reproductive_value"]
    for horizon in _HORIZONS:
        horizon = min(horizon, _MOST_WORK // A.size)
        found, settled = transients(A, rate, value, starts, values["period"], horizon)
        if settled or not rate:
            break
    else:
        warn(
            f"the population had not settled after {horizon:,} steps, so its maximum "
            "amplification and attenuation may be more extreme than those given."
        )
    return pd.DataFrame({name: np.asarray(index) for name, index in found._asdict().items()})

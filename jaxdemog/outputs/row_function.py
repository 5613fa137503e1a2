"""A model and a list of outputs, as one pure function of a row of parameter values.

Every verb is a transformation of this function. It is made from the model as it is at this moment.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdemog.core.compiling import BRIEF, BULK, compiled
from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.traces import digest
from jaxdemog.matrix.status import Status
from jaxdemog.models.inputs import Inputs
from jaxdemog.models.model import Model
from jaxdemog.outputs.blocks import DenseBlock, Form
from jaxdemog.outputs.dynamics import Course, Crowding, describe_course
from jaxdemog.outputs.requests import OutputsLike, Requested, Resolver
from jaxdemog.outputs.simulation import RELATIVE_STEP
from jaxdemog.outputs.sparse.pattern import Pattern, pattern_of
from jaxdemog.outputs.sparse.tracing import is_slow
from jaxdemog.outputs.steps import Extent, Stride, may_jump, steps_of
from jaxdemog.outputs.table import SIMULATED, SOLVED, rests_on
from jaxdemog.outputs.terms import Applied, Joined, Quantity, Searched, Slopes, Term, within

MOST_COLUMNS = 20_000
REMEDIES = {
    Status.UNBOUNDED: "No total stops the population from growing, so it has no equilibrium.",
    Status.NO_SOLUTION: "Widen `within`, or check that the rates change smoothly with the totals.",
}


class RowFunction:
    """The `columns` that the outputs make, and the `form` and `constants` that compute them.

    Args:
        extents: for each parameter that differs between rows, the values that it takes.
        all_slopes: a bare ``elasticity`` covers every parameter, and not only those that vary.
        with_slopes: after the columns come their derivatives along each varying parameter.
        slopes_along: the same, along these parameters only.
        sparse: if false, only the general solver is used, which suits a few rows.
    """

    def __init__(
        self,
        model: Inputs,
        outputs: OutputsLike | None,
        extents: Mapping[str, Extent],
        *,
        precision: str = "float64",
        all_slopes: bool = False,
        with_slopes: bool = False,
        slopes_along: Sequence[str] = (),
        sparse: bool = True,
        synonyms: Mapping[str, str] | None = None,
    ) -> None:
        self.model, varying = model, tuple(extents)
        self._central = model.central | dict.fromkeys(model.feedback, 0.0)
        names = tuple(self._central)
        self._extents = tuple(extents.get(n, Extent(x, x, x)) for n, x in self._central.items())
        with jax.core.eval_context(), jax.enable_x64(precision == "float64"):
            self._life_cycle = model.trace() if isinstance(model, Model) else None
            slopes_of = tuple(model.parameters) if all_slopes else varying
            resolver = Resolver(
                model, slopes_of, lambda: self._pattern(varying).arcs, synonyms or {}
            )
            self.requests: dict[str, Requested] = resolver.resolve(outputs)
            self.columns = [c for name, one in self.requests.items() for c in one.columns(name)]
            if sparse and len(self.columns) > MOST_COLUMNS:
                raise InputError(f"these outputs make more than {MOST_COLUMNS:,} columns.")
            terms: tuple[Term, ...] = tuple(request.term for request in self.requests.values())
            slopes = [t for t in within(Joined(terms)) if isinstance(t, Slopes)]
            wanted = list(dict.fromkeys(name for term in slopes for name in term.names))
            parts = list(within(Joined(terms)))
            self._needs = set[str]().union(
                *(rests_on(t.name) for t in parts if isinstance(t, Quantity))
            )
            in_time = self._in_time()
            moved = [t.name for t in parts if isinstance(t, Searched)]
            live = tuple(
                dict.fromkeys([*varying, *wanted, *moved, *(model.feedback if in_time[0] else ())])
            )
            self.steps = self.steps_in(wanted)
            if along := varying if with_slopes else tuple(slopes_along):
                terms += (
                    Slopes(terms[0] if len(terms) == 1 else Joined(terms), along, False, False),
                )
            pattern = self._pattern(live) if sparse and self._life_cycle else None
        if pattern is not None and pattern.fast_work is None:
            pattern = None
        self.form = Form(
            self._life_cycle,
            names,
            varying,
            live,
            (*self.steps,),
            terms,
            pattern,
            model.juveniles,
            precision,
            *in_time,
        )
        numbers = [*self._central.values(), *(x for step in self.steps.values() for x in step)]
        self.constants = np.array(numbers + (pattern.settings if pattern else []), precision)
        self._warn_of_own_steps(slopes)

    def _in_time(self) -> tuple[Crowding | None, Course | None, Course | None]:
        model, needs = self.model, self._needs
        if not isinstance(model, Model):
            return None, None, None
        course = Course.of(model, True) if "fates" in needs else None
        steady = needs & {*SOLVED} or (course and course.settings.initial == "equilibrium")
        uncrowded = Course.of(model, False) if "long_run" in needs else None
        return Crowding.of(model) if steady else None, course, uncrowded

    @property
    def notes(self) -> list[str]:
        """What a result has to say of how these outputs were found."""
        model, form = self.model, self.form
        if not isinstance(model, Model):
            return []
        notes = [*model.notes, *(model.assumed if "A" in self._needs or "U" in self._needs else [])]
        if form.crowding and model.years:
            notes.append("An equilibrium is that of the average year.")
        if form.course or form.uncrowded:
            notes += describe_course(model)
            count = model.population.trajectories
            notes.append(
                f"Every row has the same {count:,} trajectories of luck, so rows differ only by "
                f"their parameters. They share one error: in a risk, an SE of "
                f"{0.5 / count**0.5:.2g} at most."
            )
            if any(isinstance(term, Slopes) for term in within(Joined(form.terms))):
                notes.append(
                    f"Simulated slopes are differences of {RELATIVE_STEP:.0%} either side."
                )
        return notes

    def _pattern(self, live: Sequence[str]) -> Pattern:
        assert self._life_cycle is not None
        fixed = tuple(None if name in live else x for name, x in self._central.items())
        return pattern_of(self._life_cycle, fixed)

    def steps_in(self, names: Sequence[str]) -> dict[str, Stride]:
        """Those of the parameters `names` that make the life cycle jump."""
        if not isinstance(self.model, Model) or not names:
            return {}
        trace, order = self._life_cycle, list(self._central)
        if trace is None or trace.jaxpr.in_avals[0].dtype != float:
            with jax.core.eval_context(), jax.enable_x64(True):
                trace = self.model.trace()
        suspects = [order[i] for i in may_jump(trace.jaxpr.jaxpr)]
        found = {n: steps_of(trace, order.index(n), self._extents) for n in names if n in suspects}
        return {name: step for name, step in found.items() if step is not None}

    def _warn_of_own_steps(self, slopes: Sequence[Slopes]) -> None:
        parts = (part for term in slopes for part in within(term.of))
        if any(isinstance(part, Applied) and may_jump(part.trace.jaxpr.jaxpr) for part in parts):
            warn(
                "a formula or function under elasticity() or sensitivity() compares or rounds. Any "
                "jump that this makes is not in the slope. `jaxdemog sensitivity` does see jumps."
            )

    @property
    def digest(self) -> str:
        """Equal for functions that give equal rows."""
        form = self.form
        fixed = [x for name, x in self._central.items() if name not in form.varying]
        asked = [(name, request.term) for name, request in self.requests.items()]
        plain = dataclasses.replace(form, pattern=None, terms=())
        return digest(plain, asked, fixed, self.model.stages, list(self.steps.values()))

    @property
    def is_slow(self) -> bool:
        """Whether a row takes so long that even a few repay optimising the code."""
        return bool(self.form.course or self.form.uncrowded) or (
            self._life_cycle is not None and is_slow(self._life_cycle.jaxpr.jaxpr)
        )

    def at_centre(self) -> dict[str, float]:
        """Each column at the model's central values."""
        with jax.enable_x64(self.form.precision == "float64"):
            values, status, doubtful = jax.device_get(
                _ONE_ROW[self.is_slow](self.form, self.constants)
            )
        if status[0] >= Status.UNBOUNDED:
            warn(f"some outputs have no value: {Status(status[0]).text}. {REMEDIES[status[0]]}")
        if np.any(doubtful) and self._needs & {*SIMULATED}:
            warn(
                "some simulated years had a negative entry or a survival above 1. "
                "`jaxdemog simulate` counts them."
            )
        numbers = [x for array in values for x in array.ravel().tolist()]
        return dict(zip(self.columns, numbers, strict=True))


def _one_row(form: Form, constants: Array) -> Any:
    block = DenseBlock(form, {}, constants, 1)
    return *block.results()[:2], block.doubtful


_ONE_ROW: dict[bool, Callable[..., Any]] = {
    slow: compiled(BULK if slow else BRIEF, static=1)(_one_row) for slow in (False, True)
}

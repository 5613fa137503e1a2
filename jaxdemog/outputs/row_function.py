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
from jaxdemog.models.model import Inputs, Model
from jaxdemog.outputs.blocks import DenseBlock, Form
from jaxdemog.outputs.requests import OutputsLike, Requested, Resolver
from jaxdemog.outputs.sparse.pattern import Pattern, pattern_of
from jaxdemog.outputs.sparse.tracing import is_slow
from jaxdemog.outputs.steps import Extent, Step, may_jump, steps_of
from jaxdemog.outputs.terms import Applied, Joined, Slopes, Term, within

MOST_COLUMNS = 20_000


class RowFunction:
    """The `columns` that the outputs make, and the `form` and `constants` that compute them.

    Args:
        extents: for each parameter that differs between rows, the values that it takes.
        all_slopes: a bare ``elasticity`` covers every parameter, and not only those that vary.
        with_slopes: after the columns come their derivatives along each varying parameter.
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
        sparse: bool = True,
        synonyms: Mapping[str, str] | None = None,
    ) -> None:
        self.model, self._central, varying = model, model.central, tuple(extents)
        names = tuple(self._central)
        self._extents = tuple(extents.get(n, Extent(x, x, x)) for n, x in self._central.items())
        with jax.core.eval_context(), jax.enable_x64(precision == "float64"):
            self._life_cycle = model.trace() if isinstance(model, Model) else None
            slopes_of = names if all_slopes else varying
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
            live = tuple(dict.fromkeys([*varying, *wanted]))
            self.steps = self.steps_in(wanted)
            if with_slopes:
                terms += (
                    Slopes(terms[0] if len(terms) == 1 else Joined(terms), varying, False, False),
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
        )
        numbers = [*self._central.values(), *(x for step in self.steps.values() for x in step)]
        self.constants = np.array(numbers + (pattern.settings if pattern else []), precision)
        self._warn_of_own_steps(slopes)

    def _pattern(self, live: Sequence[str]) -> Pattern:
        assert self._life_cycle is not None
        fixed = tuple(None if name in live else x for name, x in self._central.items())
        return pattern_of(self._life_cycle, fixed)

    def steps_in(self, names: Sequence[str]) -> dict[str, Step]:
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
        return self._life_cycle is not None and is_slow(self._life_cycle.jaxpr.jaxpr)

    def at_centre(self) -> dict[str, float]:
        """Each column at the model's central values."""
        with jax.enable_x64(self.form.precision == "float64"):
            values = jax.device_get(_ONE_ROW[self.is_slow](self.form, self.constants))
        numbers = [x for array in values for x in array.ravel().tolist()]
        return dict(zip(self.columns, numbers, strict=True))


def _one_row(form: Form, constants: Array) -> Any:
    return DenseBlock(form, {}, constants, 1).results().values


_ONE_ROW: dict[bool, Callable[..., Any]] = {
    slow: compiled(BULK if slow else BRIEF, static=1)(_one_row) for slow in (False, True)
}

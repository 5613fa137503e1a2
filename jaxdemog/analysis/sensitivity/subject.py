"""What a sensitivity study looks at: a model's outputs or any JAX function, and its parameters."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxdemog.core.errors import InputError, one_of
from jaxdemog.core.precision import in_float64
from jaxdemog.core.traces import with_rules
from jaxdemog.engine.chunk import Block, Chunk, sizes
from jaxdemog.engine.designs import Sample
from jaxdemog.engine.outputs import OutputsLike, resolve
from jaxdemog.engine.program import Program, program_for
from jaxdemog.engine.recipe import Recipe, Traced, as_numbers, column_names, trace
from jaxdemog.models.files import as_model
from jaxdemog.models.model import Inputs, Model, Values
from jaxdemog.outputs.sparse.tracing import work_in

MOST_OUTPUTS = 500

Studied = Model | str | os.PathLike[str] | Callable[..., Any]


class _Function(Traced):
    """A plain function, traced as it is at this moment."""

    @in_float64
    def __init__(
        self, function: Callable[..., Any], inputs: Inputs, varying: Sequence[str]
    ) -> None:
        arguments = inspect.signature(function).parameters
        takes_all = any(about.kind is about.VAR_KEYWORD for about in arguments.values())
        required = [
            name
            for name, about in arguments.items()
            if about.default is about.empty and about.kind is not about.VAR_KEYWORD
        ]
        by_name = len(required) != 1 or required[0] in inputs.parameters
        for name in required if by_name else ():
            one_of("parameter", name, inputs.parameters)
        self.columns: list[str] = []

        def row(values: list[Array]) -> list[Array]:
            p = Values({name: jnp.asarray(x, float) for name, x in inputs.central.items()})
            p.update(zip(varying, values, strict=True))
            taken = {name: x for name, x in p.items() if takes_all or name in arguments}
            found = function(**taken) if by_name else function(p)
            named = found if isinstance(found, Mapping) else {"output": found}
            arrays = {str(k): as_numbers("the function's result", v) for k, v in named.items()}
            self.columns = [c for k, v in arrays.items() for c in column_names(k, v.shape)]
            return [array.ravel() for array in arrays.values()]

        scalars = [jax.ShapeDtypeStruct((), np.float64)] * len(varying)
        self.trace = trace("the function", row, scalars)[0]
        super().__init__(with_rules(self.trace), self.columns)


class _FunctionProgram:
    """Looks like a `Program`, with no matrix to solve."""

    def __init__(self, function: _Function) -> None:
        self._trace, self.columns = function.trace, function.columns
        inputs = len(self._trace.in_avals)
        self.general_work = work_in(self._trace.jaxpr) + inputs + len(self.columns)
        self.chunk = Chunk(self.general, inputs, *sizes(self.general_work), "float64")

    def general(self, inputs: list[Array], rows: int) -> tuple[list[Array], Array]:
        arrays = jax.vmap(core.jaxpr_as_fun(self._trace), out_axes=-1)(*inputs)
        return list(arrays), jnp.zeros(rows, jnp.int8)

    def __call__(self, inputs: Sequence[Any], values: np.ndarray, codes: np.ndarray) -> None:
        self.chunk(inputs, values, codes)


_function_program = functools.lru_cache(maxsize=16)(_FunctionProgram)


@functools.lru_cache(maxsize=16)
def _with_slopes(program: Program | _FunctionProgram) -> Chunk:
    """The outputs, followed by their derivatives with respect to each parameter in turn."""
    block: Block = program.general

    def values_and_slopes(inputs: list[Array], rows: int) -> tuple[list[Array], Array]:
        def outputs(inputs: list[Array]) -> tuple[Array, Array]:
            arrays, codes = block(inputs, rows)
            return jnp.concatenate(arrays), codes

        values, pull_back, codes = jax.vjp(outputs, inputs, has_aux=True)
        # Rows do not affect each other, so one pass gives an output's gradient in all of them.
        picks = jnp.broadcast_to(jnp.eye(len(values))[:, :, None], (len(values), *values.shape))
        return [values, *jax.vmap(pull_back)(picks)[0]], codes

    work = 2 * program.general_work * len(program.columns)
    return Chunk(values_and_slopes, len(program.chunk.shapes), *sizes(work), "float64")


class Subject:
    """It can be pickled. The program is then made again where it is used."""

    def __init__(
        self,
        studied: Studied,
        outputs: OutputsLike | None,
        parameters: Mapping[Any, Any] | None,
        correlations: Mapping[tuple[str, str], float] | None,
        design: Sample,
        slopes: bool = False,
    ) -> None:
        self.inputs: Inputs
        self._function: Callable[..., Any] | None = None
        if callable(studied):
            if parameters is None or outputs is not None:
                raise InputError(
                    "a plain function takes parameters={name: distribution}, and no outputs=: "
                    "have it return a dict for several. For a life cycle, make a Model of it."
                )
            self._function, self.inputs = studied, Inputs(parameters, correlations=correlations)
            self.name = str(getattr(studied, "__name__", "function"))
        else:
            if parameters is not None or correlations is not None:
                raise InputError("a model has its own parameters. See model.with_parameters().")
            self.inputs = model = as_model(studied)
            self.name = model.name
            self._outputs = resolve("growth_rate" if outputs is None else outputs, model)
        self.varying, self._slopes = design._varying(self.inputs), slopes
        self.columns: list[str] = self._program.columns
        if not 0 < len(self.columns) <= MOST_OUTPUTS:
            raise InputError(
                f"a study takes 1 to {MOST_OUTPUTS} outputs, not {len(self.columns):,}."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_program", "evaluate")}

    @cached_property
    def _program(self) -> Program | _FunctionProgram:
        if self._function is not None:
            return _function_program(_Function(self._function, self.inputs, self.varying))
        assert isinstance(self.inputs, Model)
        return program_for(Recipe(self.inputs, self.varying, self._outputs, "float64"))

    @cached_property
    def evaluate(self) -> Program | _FunctionProgram | Chunk:
        """Fills the outputs of a chunk of rows, and then their slopes if those were asked for."""
        if not self._slopes:
            return self._program
        if isinstance(self.inputs, Model) and self.columns == ["growth_rate"]:
            outputs = resolve(["growth_rate", "sensitivity"], self.inputs)
            return program_for(Recipe(self.inputs, self.varying, outputs, "float64"))
        return _with_slopes(self._program)

    @property
    def chunk_rows(self) -> int:
        return self.evaluate.rows if isinstance(self.evaluate, Chunk) else self.evaluate.chunk.rows

    def groups(self, asked: Mapping[str, Sequence[str]] | None) -> dict[str, tuple[str, ...]]:
        """Independent sets of parameters: those `asked` for, then the rest."""
        if not isinstance(asked, Mapping | None):
            raise InputError('groups maps names to parameters: {"survival": ["s1", "s2"]}.')
        groups: dict[str, tuple[str, ...]] = {}
        home: dict[str, str] = {}
        for label, listed in (asked or {}).items():
            groups[str(label)] = names = (listed,) if isinstance(listed, str) else tuple(listed)
            if not names:
                raise InputError(f"the group {label!r} is empty.")
            for name in names:
                if one_of("varying parameter", name, self.varying) in home:
                    raise InputError(f"{name} is in the group {home[name]!r} already.")
                home[name] = str(label)
        for source in self.inputs._sources:
            homes = {home.get(name) for name in source.names}
            label = " + ".join(source.names)
            if len(homes) > 1:
                raise InputError(
                    f"{', '.join(source.names)} depend on each other, so their effects cannot be "
                    "told apart. Put them in one group, or in none."
                )
            if homes == {None} and groups.setdefault(label, source.names) != source.names:
                raise InputError(f"the group {label!r} has the name of a parameter outside it.")
        return groups

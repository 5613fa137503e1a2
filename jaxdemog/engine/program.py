"""The compiled program of a sweep: from columns of parameter values to columns of outputs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxdemog.core.errors import InputError
from jaxdemog.engine import outputs as kinds
from jaxdemog.engine.chunk import Block, Chunk, sizes
from jaxdemog.engine.codes import DOUBTFUL, REDO
from jaxdemog.engine.outputs import Output
from jaxdemog.engine.quantities import Quantities
from jaxdemog.engine.recipe import Recipe, column_names
from jaxdemog.engine.sparse_quantities import SparseQuantities
from jaxdemog.engine.structure import Structure
from jaxdemog.matrix.status import Status
from jaxdemog.outputs.sparse.tracing import work_in

MOST_COLUMNS = 20_000
_MOST_ROWS_REDONE_AT_ONCE = 256


class Program:
    """A model's outputs as a function of its varying parameters."""

    def __init__(self, recipe: Recipe, chunk_size: int | None) -> None:
        self._recipe = recipe
        with jax.enable_x64(recipe.precision == "float64"):
            self._structure = structure = Structure(recipe.trace)
        self.columns = [name for output in recipe.outputs for name in self._columns(output)]
        if len(self.columns) > MOST_COLUMNS:
            raise InputError(f"these outputs make more than {MOST_COLUMNS:,} columns.")
        needs = {need for names, _ in recipe.functions.values() for need in names}
        extra = len(self.columns) + structure.dense_work * bool(needs & set(kinds.MATRICES))
        extra += sum(work_in(trace.jaxpr) for _, trace in recipe.functions.values())

        # The general solver is differentiable, and right for every row.
        self.general: Block = functools.partial(self._block, Quantities)
        self.general_work = structure.dense_work + extra
        self.work = (structure.fast_work or structure.dense_work) + extra
        main, (rows, blocks) = self.general, sizes(self.work)
        inputs = len(recipe.varying)
        self._second_try: Chunk | None = None
        if structure.fast_work is not None:
            few = min(sizes(self.general_work)[0], _MOST_ROWS_REDONE_AT_ONCE)
            self._second_try = Chunk(self.general, inputs, few, 1, recipe.precision)
            main = functools.partial(self._block, SparseQuantities)
        if chunk_size is not None:
            blocks = -(-chunk_size // (rows * jax.local_device_count()))
        self.chunk = Chunk(main, inputs, rows, blocks, recipe.precision)

    def __call__(self, inputs: Sequence[Any], values: np.ndarray, codes: np.ndarray) -> None:
        """Fill `values` and `codes` for up to one chunk of rows."""
        self.chunk(inputs, values, codes)
        if self._second_try is not None and codes.max() >= REDO:
            redo, size = np.flatnonzero(codes >= REDO), self._second_try.rows
            for rows in np.split(redo, range(size, len(redo), size)):
                found = np.empty((len(values), len(rows)), values.dtype), np.empty_like(codes[rows])
                self._second_try([np.asarray(column)[rows] for column in inputs], *found)
                values[:, rows], codes[rows] = found

    def _columns(self, output: Output) -> list[str]:
        name, source, stages = output.name, output.source, self._recipe.stages
        if name in self._recipe.functions:
            return column_names(name, self._recipe.functions[name][1].out_avals[0].shape)
        if source in kinds.SCALARS:
            return [name]
        if source in kinds.BY_TRANSITION:
            return [f"{name}.{stages[j]} -> {stages[i]}" for i, j in self._structure.arcs]
        labels = stages if source in kinds.BY_STAGE else self._recipe.varying
        return [f"{name}.{label}" for label in labels]

    def _block(
        self, kind: type[Quantities], inputs: list[Array], rows: int
    ) -> tuple[list[Array], Array]:
        found = kind(self._structure, inputs, rows)
        arrays = [a for output in self._recipe.outputs for a in self._output(output, found)]
        undefined = jnp.zeros(rows, bool)
        for array in arrays:
            undefined |= jnp.isnan(array).any(axis=0)
        code = found.status()
        code = jnp.where((code == Status.OK) & undefined, Status.UNDEFINED, code)
        redo = found.valid & ~jnp.asarray(found.trusted)
        code += jnp.where(found.doubtful, DOUBTFUL, 0) + jnp.where(redo, REDO, 0)
        return arrays, code.astype(jnp.int8)

    def _output(self, output: Output, found: Quantities) -> list[Array]:
        """Arrays ``(columns, rows)``. They are not stacked, or XLA would compute each again."""
        function = self._recipe.functions.get(output.name)
        values = _users(*function, found) if function else getattr(found, str(output.source))
        arrays = [values] if isinstance(values, Array) else values
        return [
            jnp.where(found.valid, a.reshape(-1, found.rows), jnp.nan) for a in arrays if a.size
        ]


def _users(needs: Sequence[str], trace: core.ClosedJaxpr, found: Quantities) -> Array:
    """A user's function on each row. It is undefined where a quantity that it takes is."""
    arguments, defined = list(found.inputs), jnp.ones(found.rows, bool)
    for name in needs:
        if name in kinds.MATRICES:
            arguments.append(jnp.moveaxis(found.matrices[kinds.MATRICES.index(name)], 0, -1))
        else:
            values = jnp.asarray(getattr(found, name))
            defined &= ~jnp.isnan(values).reshape(-1, found.rows).any(axis=0)
            arguments += list(values) if name in kinds.BY_PARAMETER else [values]
    (values,) = jax.vmap(core.jaxpr_as_fun(trace), in_axes=-1, out_axes=-1)(*arguments)
    return jnp.where(defined, values, jnp.nan)


@functools.lru_cache(maxsize=16)
def program_for(recipe: Recipe, chunk_size: int | None = None) -> Program:
    """The program for a recipe, which is compiled once however often it is asked for."""
    return Program(recipe, chunk_size)

"""A row function compiled for chunks: from columns of parameter values to columns of outputs."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.engine.chunk import Step, cpu_sizes, first_row, fitted, on_cpu, power_of_two
from jaxdemog.engine.codes import DOUBTFUL, REDO
from jaxdemog.engine.memory import device_bytes, is_exhausted
from jaxdemog.outputs.blocks import DenseBlock, Form
from jaxdemog.outputs.sparse.block import SparseBlock
from jaxdemog.outputs.work import work_of

# A GPU's block is as large as its memory allows, within these. So many values take some seconds.
_GPU_VALUES, _MOST_GPU_ROWS = 2**40, 2**20
# Two chunks are under way at once, and each is copied to be summarised.
_SHARE_OF_MEMORY = 1 / 4
# Rows that are redone at once. One doubtful row costs as much as so many.
_FEW, _SHARE_REDONE_ON_GPU = 256, 1 / 32
_NONE = np.iinfo(np.int32).max


class Solved(NamedTuple):
    """A chunk on the devices. Rows beyond those that were asked for mean nothing."""

    inputs: list[Any]  # each (rows,)
    outputs: list[Array]  # each (blocks, columns, rows of a block)
    codes: Array  # (blocks, rows of a block)


class Chunk(Step):
    """Solves `blocks` blocks of `rows` rows on each device, and finds its first row to redo."""

    def __init__(self, form: Form, constants: int, rows: int, blocks: int) -> None:
        self.rows = rows * blocks * jax.local_device_count()
        kind = SparseBlock if form.pattern else DenseBlock

        def solve(fixed: Array, columns: list[Array]) -> tuple[list[Array], Array, Array]:
            parts = [column.reshape(blocks, rows) for column in columns]
            arrays, codes = lax.map(lambda part: _block(kind, form, fixed, part, rows), parts)
            row = first_row(codes.size) + lax.iota(np.int32, codes.size)
            return arrays, codes, jnp.where(codes.ravel() >= REDO, row, _NONE).min(keepdims=True)

        fixed, column = (jax.ShapeDtypeStruct((n,), form.precision) for n in (constants, self.rows))
        super().__init__(solve, (fixed, [column] * len(form.varying)), form.precision)


class Program:
    """The sparse solver, if the life cycle has one, and the general solver for what it leaves."""

    def __init__(self, form: Form, constants: int, block: int, blocks: int) -> None:
        self._form, self.block = form, block
        self.chunk = Chunk(form, constants, block, blocks)
        self._second_try: Step | None = None
        self._lock = threading.Lock()

    @property
    def second_try(self) -> Step | None:
        """Does again the rows that the sparse solver cannot vouch for."""
        with self._lock:
            if self._second_try is None and self._form.pattern:
                self._second_try = self._fitted_second_try()
        return self._second_try

    def _fitted_second_try(self) -> Step:
        (fixed, inputs), (arrays, codes, _) = self.chunk.shapes, self.chunk.lowered().out_info
        shapes = (fixed, jax.ShapeDtypeStruct((), np.int32)), inputs, arrays, codes

        @functools.cache
        def step(few: int) -> Step:
            redo = functools.partial(_redo, self._form, few)
            return Step(redo, shapes, self._form.precision, reused=(2, 3))

        work, few = work_of(self._form)[1], min(_FEW, self.block)
        if on_cpu():
            return step(min(cpu_sizes(work)[0], few))
        return step(largest_block(step, work, max(self.block * _SHARE_REDONE_ON_GPU, few)))

    def __call__(self, constants: Array, columns: Sequence[Any], count: int) -> Solved:
        """The first `count` rows of a chunk. Only one number a device comes to the host."""
        inputs = [fitted(column, self.chunk.rows, self._form.precision) for column in columns]
        arrays, codes, first = self.chunk(constants, inputs)
        if np.asarray(first).min() < count and (redo := self.second_try) is not None:
            arrays, codes = redo((constants, np.int32(count)), inputs, arrays, codes)
        return Solved(inputs, arrays, codes)


def _block(
    kind: type[DenseBlock], form: Form, constants: Array, inputs: list[Array], rows: int
) -> tuple[list[Array], Array]:
    block = kind(form, dict(zip(form.varying, inputs, strict=True)), constants, rows)
    arrays, status, trusted = block.results()
    flags = jnp.where(block.doubtful, DOUBTFUL, 0) + jnp.where(trusted, 0, REDO)
    return arrays, (status + flags).astype(jnp.int8)


def _redo(
    form: Form, few: int, common: Any, inputs: list[Array], arrays: list[Array], codes: Array
) -> tuple[list[Array], Array]:
    """Gather the rows to redo, a `few` at a time, and put their answers in place."""
    (constants, count), size = common, codes.size
    row = lax.iota(np.int32, size)
    wanted = (codes.ravel() >= REDO) & (first_row(size) + row < count)
    place = jnp.cumsum(wanted, dtype=np.int32)
    slots = jnp.where(wanted, place - 1, size)
    queue = jnp.full(size, size, np.int32).at[slots].set(row, mode="drop").reshape(-1, few)
    ends = np.cumsum([array.shape[1] for array in arrays])[:-1]

    def some(turn: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        rows = queue[turn]
        given = [column[jnp.where(rows < size, rows, rows[0])] for column in inputs]
        found, status = _block(DenseBlock, form, constants, given, few)
        block, within = jnp.divmod(rows, codes.shape[1])
        pairs = zip(state[0], jnp.split(jnp.concatenate(found), ends), strict=True)
        arrays = [old.at[block, :, within].set(new.T, mode="drop") for old, new in pairs]
        return arrays, state[1].at[block, within].set(status, mode="drop")

    return lax.fori_loop(np.int32(0), -(-place[-1] // few), some, (arrays, codes))


def largest_block(step_for: Callable[[int], Step], work: int, most: float) -> int:
    """The rows, up to `most`, whose step fits in a GPU's memory once it is compiled."""
    rows = power_of_two(min(_GPU_VALUES / work, most), 1, _MOST_GPU_ROWS)
    while rows > 1:
        try:
            excess = step_for(rows).bytes_needed() / (device_bytes() * _SHARE_OF_MEMORY)
        except jax.errors.JaxRuntimeError as error:  # compiling tries out some of the kernels
            if not is_exhausted(error):
                raise
            excess = 16
        if excess <= 1:
            break
        rows = power_of_two(rows / excess, 1, rows // 2)
    return rows


@functools.lru_cache(maxsize=16)
def program_for(form: Form, constants: int, block: int, blocks: int) -> Program:
    """The program for a form, which is compiled once however often it is asked for."""
    return Program(form, constants, block, blocks)

"""A row function compiled for chunks: from columns of parameter values to columns of outputs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.engine.chunk import Chunk, sizes
from jaxdemog.engine.codes import DOUBTFUL, REDO
from jaxdemog.outputs.blocks import DenseBlock, Form
from jaxdemog.outputs.sparse.block import SparseBlock
from jaxdemog.outputs.work import work_of

MOST_ROWS_REDONE_AT_ONCE = 256


class Program:
    """The sparse solver, if the life cycle has one, and the general solver for what it leaves."""

    def __init__(self, form: Form, constants: int, chunk_size: int | None) -> None:
        def chunk(kind: type[DenseBlock], rows: int, blocks: int) -> Chunk:
            block = functools.partial(_block, kind, form)
            return Chunk(block, len(form.varying), constants, rows, blocks, form.precision)

        self.work, general = work_of(form)
        rows, blocks = sizes(self.work)
        if chunk_size is not None:
            blocks = -(-chunk_size // (rows * jax.local_device_count()))
        self.chunk = chunk(SparseBlock if form.pattern else DenseBlock, rows, blocks)
        few = min(sizes(general)[0], MOST_ROWS_REDONE_AT_ONCE)
        self.second_try = chunk(DenseBlock, few, 1) if form.pattern else None

    def __call__(
        self, constants: Any, inputs: Sequence[Any], values: np.ndarray, codes: np.ndarray
    ) -> None:
        """Fill `values` and `codes` for up to one chunk of rows."""
        self.chunk(constants, inputs, values, codes)
        if self.second_try is not None and codes.max() >= REDO:
            redo, size = np.flatnonzero(codes >= REDO), self.second_try.rows
            for rows in np.split(redo, range(size, len(redo), size)):
                found = np.empty((len(values), len(rows)), values.dtype), np.empty_like(codes[rows])
                self.second_try(constants, [np.asarray(column)[rows] for column in inputs], *found)
                values[:, rows], codes[rows] = found


def _block(
    kind: type[DenseBlock], form: Form, constants: Array, inputs: list[Array], rows: int
) -> tuple[list[Array], Array]:
    block = kind(form, dict(zip(form.varying, inputs, strict=True)), constants, rows)
    arrays, status, trusted = block.results()
    flags = jnp.where(block.doubtful, DOUBTFUL, 0) + jnp.where(trusted, 0, REDO)
    return arrays, (status + flags).astype(jnp.int8)


@functools.lru_cache(maxsize=16)
def program_for(form: Form, constants: int, chunk_size: int | None) -> Program:
    """The program for a form, which is compiled once however often it is asked for."""
    return Program(form, constants, chunk_size)

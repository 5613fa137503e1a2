"""Compiling a function of a block of rows, to run over a chunk on every local device."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdemog.core.compiling import BULK, usable

# From constants, columns of inputs and their length, to arrays ``(columns, rows)`` and rows' codes.
OfBlock = Callable[[Array, list[Array], int], tuple[list[Array], Array]]

# Found by trial. Blocks of fewer rows spend their time on calls, unless a row is very heavy.
_BLOCK_VALUES, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 2**17, 64, 2048
_CHUNK_VALUES, _MOST_CHUNK_ROWS = 2**23, 2**15
_GPU_VALUES, _MOST_GPU_ROWS = 2**26, 2**20


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def sharding() -> NamedSharding | None:
    """Rows divided among the local devices, if there are several."""
    if jax.local_device_count() == 1:
        return None
    return NamedSharding(Mesh(np.array(jax.local_devices()), ("rows",)), PartitionSpec("rows"))


def _everywhere() -> NamedSharding | None:
    return (shared := sharding()) and NamedSharding(shared.mesh, PartitionSpec())


def on_every_device(constants: np.ndarray) -> Array:
    """`constants`, sent once for all the chunks that will read them."""
    with jax.enable_x64(True):
        return jax.device_put(constants, _everywhere())


def power_of_two(wanted: float, low: int, high: int) -> int:
    """The greatest power of two up to `wanted`, within limits."""
    return min(max(2 ** int(math.log2(max(wanted, 1))), low), high)


def sizes(work: int) -> tuple[int, int]:
    """Rows in a block and blocks in a chunk, for a row that computes about `work` values.

    On a CPU, a block's values should stay in a core's cache, and a chunk should last long enough
    to hide the cost of calling it. A GPU wants one block, as large as its memory allows.
    """
    if not on_cpu():
        return power_of_two(_GPU_VALUES / work, 8, _MOST_GPU_ROWS), 1
    fewest = power_of_two(8 * _BLOCK_VALUES / work, 16, _FEWEST_BLOCK_ROWS)
    block = power_of_two(_BLOCK_VALUES / work, fewest, _MOST_BLOCK_ROWS)
    return block, power_of_two(_CHUNK_VALUES / work, block, _MOST_CHUNK_ROWS) // block


class _Once:
    """Calls a function's compiled form, which the first caller makes while others wait."""

    def __init__(self, lower: Callable[[], jax.stages.Lowered]) -> None:
        self._lower, self._lock = lower, threading.Lock()
        self._compiled: Any = None

    def ready(self) -> jax.stages.Compiled:
        with self._lock:
            if self._compiled is None:
                self._compiled = self._lower().compile(usable(BULK))
        return self._compiled

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.ready())(*arguments)


def compile_once(
    function: Callable[..., Any], shapes: Sequence[Any], precision: str, **settings: Any
) -> _Once:
    """`function` for arguments of these shapes, compiled when it is first needed."""

    def lower() -> jax.stages.Lowered:
        with jax.enable_x64(precision == "float64"):
            return jax.jit(function, **settings).lower(*shapes)

    return _Once(lower)


class Chunk:
    """A function of a block, run on `blocks` blocks of `rows` rows on each device."""

    def __init__(
        self, block: OfBlock, inputs: int, constants: int, rows: int, blocks: int, precision: str
    ) -> None:
        self.precision = precision
        self.rows = rows * blocks * jax.local_device_count()

        def on_one_device(fixed: Array, columns: list[Array]) -> tuple[list[Array], Array]:
            stacked = [column.reshape(blocks, rows) for column in columns]
            return lax.map(lambda part: block(fixed, part, rows), stacked)

        self.function: Callable[..., Any] = on_one_device
        if (shared := sharding()) is not None:
            spec, specs = shared.spec, (PartitionSpec(), shared.spec)
            self.function = jax.shard_map(
                on_one_device, mesh=shared.mesh, in_specs=specs, out_specs=spec, check_vma=False
            )
        column = jax.ShapeDtypeStruct((self.rows,), precision, sharding=shared)
        fixed = jax.ShapeDtypeStruct((constants,), precision, sharding=_everywhere())
        self.shapes = fixed, [column] * inputs
        self.compiled = compile_once(self.function, self.shapes, precision)

    def __call__(
        self, constants: Array, inputs: Sequence[Any], values: np.ndarray, codes: np.ndarray
    ) -> None:
        """Fill `values` ``(columns, rows)`` and `codes`, which may be shorter than a chunk."""
        with jax.enable_x64(self.precision == "float64"):
            found, found_codes = self.compiled(constants, list(map(self._fitted, inputs)))
        count, column = len(codes), 0
        for array in map(np.asarray, found):  # each (blocks, columns, rows of a block)
            for i in range(array.shape[1]):
                values[column] = array[:, i].reshape(-1)[:count]
                column += 1
        codes[:] = np.asarray(found_codes).reshape(-1)[:count]

    def _fitted(self, column: Any) -> Any:
        if isinstance(column, np.ndarray):
            column = column.astype(self.precision, copy=False)
            if len(column) < self.rows:
                column = np.pad(column, (0, self.rows - len(column)), mode="edge")
            return column if sharding() is None else jax.device_put(column, sharding())
        return column

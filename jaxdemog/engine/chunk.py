"""Compiling a function of a chunk of rows, of which each local device takes an equal share."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdemog.core.compiling import BRIEF, SIDE_BY_SIDE, usable

# Found by trial. Blocks of fewer rows spend their time on calls, unless a row is very heavy.
_BLOCK_VALUES, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 2**17, 64, 2048
_CHUNK_VALUES, _MOST_CHUNK_ROWS = 2**23, 2**15
_GPU_VALUES, _MOST_GPU_ROWS = 2**26, 2**20

# Adding up fewer values than this takes less time than optimising the code that does it.
BRIEF_VALUES = 2**20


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


def on_every_device(constants: Any) -> Any:
    """`constants`, sent once for all the chunks that will read them."""
    with jax.enable_x64(True):
        return jax.device_put(constants, _everywhere())


def first_row(rows: int) -> Array:
    """Inside a `Step`: where in the chunk this device's share of so many `rows` begins."""
    return jnp.int32(0) if sharding() is None else lax.axis_index("rows") * rows


def each(function: Callable[[Any], Any], arrays: Any) -> Any:
    """Map over the first axis: in turn on a CPU, to stay in its cache, and at once on a GPU."""
    return lax.map(function, arrays) if on_cpu() else jax.vmap(function)(arrays)


def power_of_two(wanted: float, low: int, high: int) -> int:
    """The greatest power of two up to `wanted`, within limits."""
    return min(max(2 ** int(math.log2(max(wanted, 1))), low), high)


def covering(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()


def cpu_sizes(work: int) -> tuple[int, int]:
    """Rows in a block and blocks in a chunk, for a row that computes about `work` values.

    A block's values should stay in a core's cache, and a chunk should last long enough to hide the
    cost of calling it.
    """
    fewest = power_of_two(8 * _BLOCK_VALUES / work, 16, _FEWEST_BLOCK_ROWS)
    block = power_of_two(_BLOCK_VALUES / work, fewest, _MOST_BLOCK_ROWS)
    return block, power_of_two(_CHUNK_VALUES / work, block, _MOST_CHUNK_ROWS) // block


def sizes(work: int) -> tuple[int, int]:
    """`cpu_sizes`, or for a GPU one block that is small enough without measuring its memory."""
    return cpu_sizes(work) if on_cpu() else (power_of_two(_GPU_VALUES / work, 8, _MOST_GPU_ROWS), 1)


class Step:
    """A function that each device applies to its own rows. It is compiled when first needed.

    Every device gets the first argument whole. The others, and all results, are divided along their
    first axis. The arguments `reused` become results, and cannot be read afterwards. A `brief`
    step is quick to compile and slow to run.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        shapes: Sequence[Any],
        precision: str = "float64",
        reused: tuple[int, ...] = (),
        brief: bool = False,
    ) -> None:
        def placed(tree: Any, where: NamedSharding | None) -> Any:
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), tree
            )

        self.function, shared = function, sharding()
        if shared is not None:
            specs = (PartitionSpec(), *[shared.spec] * (len(shapes) - 1))
            self.function = jax.shard_map(
                function, mesh=shared.mesh, in_specs=specs, out_specs=shared.spec, check_vma=False
            )
        self.shapes = placed(shapes[0], _everywhere()), *placed(list(shapes[1:]), shared)
        self._double, self._reused = precision == "float64", reused
        self._options = SIDE_BY_SIDE | (BRIEF if brief else {})
        self._tracing, self._compiling = threading.Lock(), threading.Lock()
        self._lowered: Any = None
        self._compiled: Any = None

    def lowered(self) -> jax.stages.Lowered:
        with self._tracing, jax.enable_x64(self._double):
            if self._lowered is None:
                jitted = jax.jit(self.function, donate_argnums=self._reused)
                self._lowered = jitted.lower(*self.shapes)
        return self._lowered

    def compiled(self) -> jax.stages.Compiled:
        """The first caller makes it while others wait."""
        with self._compiling:
            if self._compiled is None:
                self._compiled = self.lowered().compile(usable(self._options))
        return self._compiled

    def bytes_needed(self) -> int:
        """On each device, as the compiler has laid it out."""
        if (found := self.compiled().memory_analysis()) is None:
            return 0
        held = found.argument_size_in_bytes + found.output_size_in_bytes
        return int(held + found.temp_size_in_bytes)

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self._double):
            return (self._compiled or self.compiled())(*arguments)


def fitted(column: Any, rows: int, precision: str) -> Any:
    """A column as a step of so many `rows` takes it. One on the host is padded and sent."""
    if not isinstance(column, np.ndarray):
        return column
    column = column.astype(precision, copy=False)
    if len(column) < rows:
        column = np.pad(column, (0, rows - len(column)), mode="edge")
    if on_cpu() and sharding() is None:
        return column
    with jax.enable_x64(True):
        return jax.device_put(column, sharding())


def stacked(arrays: Sequence[Array]) -> Array:
    """``(columns, rows)``, from columns ``(rows,)`` and from ``(blocks, columns, rows)``."""
    return jnp.concatenate(
        [a[None] if a.ndim == 1 else a.swapaxes(0, 1).reshape(a.shape[1], -1) for a in arrays]
    )


def copy_rows(arrays: Sequence[Any], values: np.ndarray) -> None:
    """Bring the first rows of what `stacked` takes into `values` ``(columns, rows)``."""
    column = 0
    # From a GPU, all the transfers are begun before the first is awaited.
    for array in map(np.asarray, arrays) if on_cpu() else jax.device_get(list(arrays)):
        for part in array[None] if array.ndim == 1 else array.swapaxes(0, 1):
            values[column] = part.reshape(-1)[: values.shape[1]]
            column += 1

"""Every measure of many matrices of mixed sizes, from a few compiled programs.

Matrices are padded with empty stages to the next of a few sizes. An empty stage adds an eigenvalue
of zero and no path, so it changes no answer.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdemog.analysis.matrices.structure import lasting_period, structure_of
from jaxdemog.io.comadre import Progress
from jaxdemog.io.matrices import Matrix
from jaxdemog.matrix.status import Status
from jaxdemog.outputs.table import of_matrices

Measures = dict[str, Any]

# Each size costs a compilation. Most published matrices fit the first.
_SIZES = (8, 24, 64)
_ENTRIES_AT_ONCE = 2**14

MATURITY = ("maturity_probability", "age_at_maturity")
BY_STAGE = ("life_expectancy", "lifespan_variance", *MATURITY)
OF_LIFE_CYCLE = (
    "net_reproductive_rate",
    "generation_time_log_ratio",
    "generation_time_parent_age",
    "generation_time_cohort",
)


def measure(matrices: Sequence[Matrix], progress: Progress | None = None) -> list[Measures]:
    """The measures of each matrix. Those of `BY_STAGE` have a value for each starting stage."""
    results: list[Measures] = [{} for _ in matrices]
    split = {i: (m.U, m.reproduction) for i, m in enumerate(matrices) if m.U is not None}
    whole = {i: (matrix.A,) for i, matrix in enumerate(matrices)}
    done, total = 0, len(split) + len(whole)
    for kernel, arguments in ((_lifetime, split), (_long_run, whole)):
        for index, values in _in_batches(kernel, arguments):
            results[index].update(values)
            if kernel is _long_run:
                _complete(results[index], matrices[index])
            done += 1
            if progress and (done % 100 == 0 or done == total):
                progress(done, total)
    return results


def _in_batches(
    kernel: Callable[..., dict[str, Array]], arguments: dict[int, Any]
) -> Iterator[tuple[int, Measures]]:
    by_size = defaultdict(list)
    for index, (first, *_) in arguments.items():
        padded = next((size for size in _SIZES if size >= len(first)), -(-len(first) // 32) * 32)
        by_size[padded].append(index)
    for size, indices in by_size.items():
        count = 1 if len(arguments) == 1 else max(_ENTRIES_AT_ONCE // size**2, 1)
        for start in range(0, len(indices), count):
            chunk = indices[start : start + count]
            batch = np.zeros((len(arguments[chunk[0]]), count, size, size))
            for slot, index in enumerate(chunk):
                stages = len(arguments[index][0])
                batch[:, slot, :stages, :stages] = arguments[index]
            outputs = jax.device_get(kernel(*batch))
            for slot, index in enumerate(chunk):
                stages = len(arguments[index][0])
                yield (
                    index,
                    {
                        name: array[slot].item() if array.ndim == 1 else array[slot, :stages].copy()
                        for name, array in outputs.items()
                    },
                )


@jax.jit
@jax.vmap
def _long_run(A: Array) -> dict[str, Array]:
    names = ("growth_rate", "stable_stage", "reproductive_value", "damping_ratio", "eigenpair")
    found = of_matrices(names, A=A)
    found["status"] = found.pop("eigenpair").status
    return found


@jax.jit
@jax.vmap
def _lifetime(U: Array, F: Array) -> dict[str, Array]:
    names = (*OF_LIFE_CYCLE, "life_expectancy", "lifespan_variance", "maturity")
    found = of_matrices(names, A=U + F, U=U, F=F)
    found.update(zip(MATURITY, found.pop("maturity"), strict=True))
    return found


def _complete(values: Measures, matrix: Matrix) -> None:
    """Add what follows from the eigenvectors and from the life-cycle graph."""
    A, status = matrix.A, Status(values["status"])
    parts = [part for part in (matrix.U, matrix.F, matrix.C) if part is not None]
    if status is not Status.MISSING and any((part < 0).any() for part in parts):
        status = Status.NEGATIVE
    if len(A) == 1 and status is Status.ZERO_GROWTH:  # Padding hid that there is only one stage.
        values.update(stable_stage=np.ones(1), reproductive_value=np.ones(1))
    rate, w, v = (values[key] for key in ("growth_rate", "stable_stage", "reproductive_value"))
    with np.errstate(all="ignore"):
        values["sensitivity"] = np.outer(v, w)
        values["elasticity"] = v[:, None] * (A / rate) * w
    values.update(irreducible=None, primitive=None, period=None)
    if not math.isnan(rate):
        structure = structure_of(A)
        values["period"] = lasting_period(A, rate, structure)
        values.update(irreducible=structure.irreducible, primitive=structure.primitive)
    if matrix.U is not None and status is Status.OK and np.isinf(values["life_expectancy"]).any():
        status = Status.IMMORTAL
    values["status"] = status.text

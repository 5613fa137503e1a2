"""Every measure of many matrices of mixed sizes, from a few compiled programs.

Matrices are padded with empty stages to the next of a few sizes. An empty stage adds an eigenvalue
of zero and no path, so it changes no answer.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdemog.analysis.matrices.structure import StageGroups, lasting_period, structures_of
from jaxdemog.core.compiling import BULK, compiled
from jaxdemog.core.precision import in_float64
from jaxdemog.engine.workers import cores, for_each
from jaxdemog.io.comadre import Progress
from jaxdemog.io.matrices import Matrix
from jaxdemog.matrix.status import Status
from jaxdemog.outputs.table import of_matrices

Measures = dict[str, Any]

# Each size costs a compilation. Most published matrices fit the first.
_SIZES = (8, 12, 24, 64)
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
    alike = defaultdict(list)
    for index, matrix in enumerate(matrices):
        stages = len(matrix.A)
        padded = next((size for size in _SIZES if size >= stages), -(-stages // 32) * 32)
        alike[padded, matrix.U is None].append(index)
    batches = []
    for (size, _), indices in alike.items():
        count = 1 if len(matrices) == 1 else max(_ENTRIES_AT_ONCE // size**2, 1)
        starts = range(0, len(indices), count)
        batches += [(start, indices[start : start + count], count, size) for start in starts]
    # The first batches of all sizes go first, so that their programs are compiled side by side.
    batches.sort(key=lambda batch: batch[0])
    results: dict[int, Measures] = {}
    lock = threading.Lock()

    def one_batch(number: int) -> None:
        _, indices, count, size = batches[number]
        found = _of_batch([matrices[index] for index in indices], count, size)
        with lock:
            results.update(zip(indices, found, strict=True))
            if progress:
                progress(len(results), len(matrices))

    for_each(one_batch, range(len(batches)), cores())
    return [results[index] for index in range(len(matrices))]


@in_float64
def _of_batch(matrices: Sequence[Matrix], count: int, size: int) -> list[Measures]:
    """Matrices that are all split or all whole, by the programs for `count` of this `size`."""
    split, sizes = matrices[0].U is not None, [len(matrix.A) for matrix in matrices]
    A, *parts = batch = np.zeros((3 if split else 1, count, size, size))
    for slot, (matrix, n) in enumerate(zip(matrices, sizes, strict=True)):
        batch[:, slot, :n, :n] = (matrix.A, matrix.U, matrix.reproduction) if split else matrix.A
    found = jax.device_get((_lifetime(*parts) if split else {}) | _long_run(A))
    w, v = found["stable_stage"].copy(), found["reproductive_value"].copy()
    # Padding hid that there is only one stage.
    alone = np.flatnonzero(
        (np.array(sizes) == 1) & (found["status"][: len(sizes)] == Status.ZERO_GROWTH)
    )
    w[alone] = v[alone] = 1
    with np.errstate(all="ignore"):
        elasticity = v[:, :, None] * (A / found["growth_rate"][:, None, None]) * w[:, None]
        found |= {"sensitivity": v[:, :, None] * w[:, None], "elasticity": elasticity}
    found |= {"stable_stage": w, "reproductive_value": v}
    results: list[Measures] = [{} for _ in matrices]
    for name, array in found.items():
        numbers = array.tolist() if array.ndim == 1 else None
        for slot, n in enumerate(sizes):
            if numbers:
                results[slot][name] = numbers[slot]
            else:
                results[slot][name] = (
                    array[slot, :n] if array.ndim == 2 else array[slot, :n, :n]
                ).copy()
    for values, matrix, structure in zip(results, matrices, structures_of(A, sizes), strict=True):
        _complete(values, matrix, structure)
    return results


@compiled(BULK)
@jax.vmap
def _long_run(A: Any) -> dict[str, Array]:
    names = ("growth_rate", "stable_stage", "reproductive_value", "damping_ratio", "eigenpair")
    found = of_matrices(names, A=A)
    found["status"] = found.pop("eigenpair").status
    return found


@compiled(BULK)
@jax.vmap
def _lifetime(U: Any, F: Any) -> dict[str, Array]:
    names = (*OF_LIFE_CYCLE, "life_expectancy", "lifespan_variance", "maturity")
    found = of_matrices(names, A=U + F, U=U, F=F)
    found.update(zip(MATURITY, found.pop("maturity"), strict=True))
    return found


def _complete(values: Measures, matrix: Matrix, structure: StageGroups) -> None:
    """Add the status, and what follows from the life-cycle graph."""
    rate, status = values["growth_rate"], Status(values["status"])
    parts = [part for part in (matrix.U, matrix.F, matrix.C) if part is not None]
    if status is not Status.MISSING and any((part < 0).any() for part in parts):
        status = Status.NEGATIVE
    values.update(irreducible=None, primitive=None, period=None)
    if not math.isnan(rate):
        values["period"] = lasting_period(matrix.A, rate, structure)
        values.update(irreducible=structure.irreducible, primitive=structure.primitive)
    if (
        matrix.U is not None
        and status is Status.OK
        and math.inf in values["life_expectancy"].tolist()
    ):
        status = Status.IMMORTAL
    values["status"] = status.text

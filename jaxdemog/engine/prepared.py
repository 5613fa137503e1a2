"""One sweep, checked and ready to compute any stretch of its rows."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdemog.core.errors import InputError, one_of, warn, whole_number
from jaxdemog.engine.chunk import (
    copy_rows,
    covering,
    cpu_sizes,
    on_cpu,
    on_every_device,
    power_of_two,
)
from jaxdemog.engine.codes import Batch, span_of
from jaxdemog.engine.designs import MOST_ROWS, Columns, Design
from jaxdemog.engine.memory import is_exhausted
from jaxdemog.engine.program import Program, Solved, largest_block, program_for
from jaxdemog.engine.summary import RANKED, Summary
from jaxdemog.engine.tally import Summariser, tile_of
from jaxdemog.engine.uniforms import LONGEST_TILE
from jaxdemog.engine.workers import for_each
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.requests import OutputsLike
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.terms import GROWTH_RATE, Quantity
from jaxdemog.outputs.work import work_of

T = TypeVar("T")

MOST_CHUNK_ROWS = 2**24
_PART_VALUES = 2**22  # 32 MB: large enough for Parquet, small enough to hold several
_FEWEST_PART_ROWS = LONGEST_TILE  # so that drawing can begin at any part
_AFFORDABLE_VALUES = 2**31
_MOST_CHUNKS_IN_PART = 64  # a slow model loses little when it is stopped
_FEWEST_GPU_ROWS = 1024  # small designs share one program
_lowering = threading.Lock()


class PreparedSweep:
    """A model's outputs over a design. A Dask worker makes the program again, and checks it."""

    def __init__(
        self,
        model: Inputs,
        design: Design,
        outputs: OutputsLike | None,
        precision: str = "float64",
        chunk_size: int | None = None,
        *,
        with_slopes: bool = False,
    ) -> None:
        if not isinstance(design, Design):
            raise InputError("a design comes from sample(n), grid(name=values) or rows(table).")
        self.model, self.design, self.rows = model, design, len(design)
        self.precision = one_of("precision", str(precision), ("float64", "float32"))
        if chunk_size is not None:
            chunk_size = whole_number("chunk_size", chunk_size, 1, MOST_CHUNK_ROWS)
        self._chunk_size, self._asked, self._with_slopes = chunk_size, outputs, with_slopes
        self._extents, self._digest = design.extents(model), ""
        self.varying, self.outputs = tuple(self._extents), self.function.columns
        self._digest, self.columns = self.function.digest, [*self.varying, *self.outputs]
        if not self.outputs:
            raise InputError("every entry of the matrix is 0, so these outputs have no columns.")
        self._work = work_of(self.function.form)[0]
        # Parts are the same on every device, because sums are rounded part by part.
        self.rows_held = power_of_two(_PART_VALUES / len(self.columns), _FEWEST_PART_ROWS, 2**20)
        most = _MOST_CHUNKS_IN_PART * math.prod(cpu_sizes(self._work))
        self.part_rows = power_of_two(most, _FEWEST_PART_ROWS, self.rows_held)
        self._most_chunk = self._most_block = MOST_ROWS

    def __getstate__(self) -> dict[str, Any]:
        made_again = ("function", "program", "_constants", "_drawings")
        return {key: value for key, value in vars(self).items() if key not in made_again}

    @cached_property
    def function(self) -> RowFunction:
        options: dict[str, Any] = {"precision": self.precision, "with_slopes": self._with_slopes}
        function = RowFunction(self.model, self._asked, self._extents, **options)
        if self._digest not in ("", function.digest):
            raise InputError(
                "on a Dask worker the model computes something else than it does here. Give the "
                "workers the same versions of JAX and of your modules, and pass what you change "
                "at run time as a parameter."
            )
        return function

    @cached_property
    def program(self) -> Program:
        """Each device's share of a chunk is a power of two, and a whole number of tiles."""
        form, constants = self.function.form, len(self.function.constants)
        devices, tile = jax.local_device_count(), tile_of(self.part_rows)
        most = power_of_two(self._most_chunk / devices, 1, MOST_CHUNK_ROWS)
        asked = self._chunk_size and covering(-(-self._chunk_size // devices))

        def program(block: int, rows: int = 0) -> Program:
            return program_for(form, constants, block, max(rows, tile, block) // block)

        if on_cpu():
            block, blocks = cpu_sizes(self._work)
            rows = min(asked or block * blocks, most, self._most_block * blocks)
            suited = form.pattern.most_cpu_rows if form.pattern else None
            return program(min(block, suited or block, self._most_block), rows)
        needed = max(covering(-(-self.rows // devices)), _FEWEST_GPU_ROWS)
        most = min(asked or most, most, needed, self._most_block)
        return program(largest_block(lambda rows: program(rows).chunk, self._work, most))

    def limit_chunks(self, rows: int) -> None:
        """Keep chunks within so many `rows`, for a caller that never asks for more at once."""
        if rows < self._most_chunk:
            self._most_chunk = rows
            vars(self).pop("program", None)

    def recovering(self, work: Callable[[Program], T]) -> T:
        """The result of `work`, which starts again with smaller blocks if memory runs out."""
        while True:
            program = self.program
            try:
                return work(program)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_exhausted(error):
                    raise
                if program.block == 1:
                    raise InputError(
                        "the device has too little free memory for one row. Stop other programs "
                        "that use it, or ask for fewer outputs."
                    ) from error
            with _lowering:
                if program.block <= self._most_block:  # or another thread has lowered it already
                    self._most_block = program.block // 2
                    warn(
                        f"the device ran out of memory with {program.block:,} rows at once, so "
                        "the run goes on with half as many. The results are the same."
                    )
                vars(self).pop("program", None)

    @cached_property
    def _constants(self) -> Any:
        return on_every_device(self.function.constants)

    @cached_property
    def _drawings(self) -> Callable[[int], Columns]:
        """The design's columns, by the rows in a chunk."""
        model, design, precision = self.model, self.design, self.precision
        return functools.cache(lambda rows: design.columns(model, rows, precision))

    @property
    def width(self) -> int:
        """The columns that `evaluate` gives: the outputs, then any slopes."""
        return len(self.outputs) * (1 + len(self.varying) * self._with_slopes)

    @property
    def chunk_rows(self) -> int:
        return self.program.chunk.rows

    def solve(self, program: Program, inputs: Sequence[Any], count: int) -> Solved:
        """Up to one chunk of any rows, which stay on the devices."""
        return program(self._constants, inputs, count)

    def evaluate(self, inputs: Sequence[Any], values: np.ndarray, codes: np.ndarray) -> None:
        """Fill `values` ``(outputs, rows)`` and `codes`, for any rows."""

        def work(program: Program) -> None:
            size = program.chunk.rows
            for start in range(0, len(codes), size):
                rows = slice(start, start + size)
                given = [x if len(x) == size else np.asarray(x)[rows] for x in inputs]
                found = self.solve(program, given, len(codes[rows]))
                _fill(Batch(values, codes).part(rows), found.outputs, found.codes)

        self.recovering(work)

    @property
    def parts(self) -> int:
        return math.ceil(self.rows / self.part_rows)

    def affordable(self, most: int) -> int:
        """A number of rows like these, up to `most`, that takes well under a minute."""
        return power_of_two(_AFFORDABLE_VALUES / self._work, min(most, 1024), most)

    def span(self, part: int) -> range:
        return span_of(part, self.part_rows, self.rows)

    def record(self) -> dict[str, Any]:
        """What was asked, as the manifest stores it."""
        model, requests = self.model, self.function.requests
        names = {request.term: name for name, request in requests.items()}
        families: dict[str, list[str]] = {family: [] for family in RANKED}
        for name, request in requests.items():
            if request.family in RANKED and name.partition(".")[0] == request.family:
                families[request.family] += request.columns(name)
        return {
            "model": {
                "name": model.name,
                "text": model.source_text(),
                "stages": list(model.stages),
                "fixed": {k: v for k, v in model.central.items() if k not in self.varying},
                "digest": self._digest,
            },
            "design": self.design.record(model),
            "precision": self.precision,
            "varying": list(self.varying),
            "columns": self.columns,
            "families": families,
            "held": [n for source in model.sources for n in source.names if n not in self.varying],
            "notes": [*self.function.notes, *self.design.notes],
            "steps": {name: str(step) for name, step in self.function.steps.items()},
            # R0 is below 1 exactly when the growth rate is.
            "declining_by": names.get(GROWTH_RATE, names.get(Quantity("net_reproductive_rate"))),
            "rows": self.rows,
        }

    def agrees_with(self, stored: np.ndarray) -> bool:
        """Whether it gives these rows ``(columns, rows)``, but for slopes across steps."""
        inputs, values = np.split(stored.astype(self.precision), [len(self.varying)])
        found = Batch.empty(len(values), values.shape[1], self.precision)
        self.evaluate(list(inputs), *found)
        kept = [name.rpartition(".")[2] not in self.function.steps for name in self.outputs]
        close = np.finfo(self.precision).eps ** 0.6
        return np.allclose(found.values[kept], values[kept], close, close, equal_nan=True)

    def compile(self, *more: Callable[[], object]) -> None:
        """Compile the drawing, the program and `more` side by side."""

        def work(program: Program) -> None:
            steps = [program.chunk.compiled, lambda: self._drawings(program.chunk.rows)(0), *more]
            for_each(lambda step: steps[step](), range(len(steps)), len(steps))

        self.recovering(work)

    def compute(
        self, span: range, threads: int, progress: Callable[[int], None] | None = None
    ) -> Batch:
        """These rows, which begin a part. `progress` is told how many are done."""
        batch, lock = Batch.empty(len(self.columns), len(span), self.precision), threading.Lock()

        def work(program: Program) -> Batch:
            size, done = program.chunk.rows, 0
            columns = self._drawings(size)

            def one_chunk(offset: int) -> None:
                nonlocal done
                part = batch.part(slice(offset, offset + size))
                found = self.solve(program, columns(span.start + offset), len(part.codes))
                _fill(part, [*found.inputs, *found.outputs], found.codes)
                if progress is not None:
                    with lock:
                        done += len(part.codes)
                        progress(done)

            for_each(one_chunk, range(0, len(span), size), threads)
            return batch

        return self.recovering(work)

    def tally(self, about: Mapping[str, Any], program: Program) -> Summariser:
        arrays, codes, _ = program.chunk.lowered().out_info
        return Summariser(about, [*program.chunk.shapes[1], *arrays], codes)

    def summarise(self, span: range, about: Mapping[str, Any], threads: int) -> Summary:
        """These rows' summary. The rows themselves stay on the devices."""

        def work(program: Program) -> Summary:
            columns = self._drawings(program.chunk.rows)

            def source(start: int, count: int) -> tuple[Sequence[Any], Any]:
                found = self.solve(program, columns(start), count)
                return [*found.inputs, *found.outputs], found.codes

            return self.tally(about, program).of(span, source, threads)

        return self.recovering(work)


def _fill(batch: Batch, arrays: Sequence[Any], codes: Any) -> None:
    copy_rows(arrays, batch.values)
    batch.codes[:] = np.asarray(codes).reshape(-1)[: len(batch.codes)]

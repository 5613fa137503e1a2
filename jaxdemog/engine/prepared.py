"""One sweep, checked and ready to compute any stretch of its rows."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, one_of, whole_number
from jaxdemog.engine.chunk import on_every_device, power_of_two
from jaxdemog.engine.codes import Batch, span_of
from jaxdemog.engine.designs import Columns, Design
from jaxdemog.engine.program import Program, program_for
from jaxdemog.engine.summary import RANKED
from jaxdemog.engine.workers import for_each
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.requests import OutputsLike
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.terms import GROWTH_RATE, Quantity

MOST_CHUNK_ROWS = 2**24
_PART_VALUES = 2**22  # 32 MB: large enough for Parquet, small enough to hold several
_FEWEST_PART_ROWS = 256
_AFFORDABLE_VALUES = 2**31
_MOST_CHUNKS_IN_PART = 64  # a slow model loses little when it is stopped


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
        most = power_of_two(_MOST_CHUNKS_IN_PART * self.chunk_rows, _FEWEST_PART_ROWS, 2**20)
        self.part_rows = power_of_two(_PART_VALUES / len(self.columns), _FEWEST_PART_ROWS, most)

    def __getstate__(self) -> dict[str, Any]:
        made_again = ("function", "program", "_constants", "_inputs")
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
        return program_for(self.function.form, len(self.function.constants), self._chunk_size)

    @cached_property
    def _constants(self) -> Any:
        return on_every_device(self.function.constants)

    @cached_property
    def _inputs(self) -> Columns:
        return self.design.columns(self.model, self.chunk_rows, self.precision)

    @property
    def chunk_rows(self) -> int:
        return self.program.chunk.rows

    def evaluate(self, inputs: Sequence[Any], values: np.ndarray, codes: np.ndarray) -> None:
        """Fill `values` ``(outputs, rows)`` and `codes`, for up to one chunk of any rows."""
        self.program(self._constants, inputs, values, codes)

    @property
    def parts(self) -> int:
        return math.ceil(self.rows / self.part_rows)

    def affordable(self, most: int) -> int:
        """A number of rows like these, up to `most`, that takes well under a minute."""
        return power_of_two(_AFFORDABLE_VALUES / self.program.work, min(most, 1024), most)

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
        found, size = Batch.empty(len(values), values.shape[1], self.precision), self.chunk_rows
        for start in range(0, values.shape[1], size):
            rows = slice(start, start + size)
            self.evaluate(list(inputs[:, rows]), *found.part(rows))
        kept = [name.rpartition(".")[2] not in self.function.steps for name in self.outputs]
        close = np.finfo(self.precision).eps ** 0.6
        return np.allclose(found.values[kept], values[kept], close, close, equal_nan=True)

    def compile(self) -> None:
        """Compile the drawing and the program side by side."""
        steps: list[Callable[[], object]] = [
            self.program.chunk.compiled.ready,
            lambda: self._inputs(0),
        ]

        def run(step: int) -> None:
            steps[step]()

        for_each(run, range(len(steps)), len(steps))

    def compute(
        self, span: range, threads: int, progress: Callable[[int], None] | None = None
    ) -> Batch:
        """These rows. `progress` is told how many are done."""
        batch = Batch.empty(len(self.columns), len(span), self.precision)
        columns, size = self._inputs, self.chunk_rows
        done, lock = 0, threading.Lock()

        def one_chunk(offset: int) -> None:
            nonlocal done
            values, codes = batch.part(slice(offset, offset + size))
            inputs = columns(span.start + offset)
            self.evaluate(inputs, values[len(inputs) :], codes)
            for row, column in zip(values, inputs, strict=False):
                row[:] = np.asarray(column)[: len(codes)]
            if progress is not None:
                with lock:
                    done += len(codes)
                    progress(done)

        for_each(one_chunk, range(0, len(span), size), threads)
        return batch

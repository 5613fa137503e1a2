"""One sweep, checked and ready to compute any stretch of its rows."""

from __future__ import annotations

import math
import os
import threading
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, one_of, whole_number
from jaxdemog.engine.chunk import power_of_two
from jaxdemog.engine.codes import Batch, span_of
from jaxdemog.engine.designs import Columns, Design
from jaxdemog.engine.outputs import OutputsLike, resolve
from jaxdemog.engine.program import Program, program_for
from jaxdemog.engine.recipe import Recipe
from jaxdemog.engine.workers import for_each
from jaxdemog.models.files import as_model
from jaxdemog.models.model import Model

MOST_CHUNK_ROWS = 2**24
_PART_VALUES = 2**22  # 32 MB: large enough for Parquet, small enough to hold several
_FEWEST_PART_ROWS = 256
_AFFORDABLE_VALUES = 2**31
_MOST_CHUNKS_IN_PART = 64  # a slow model loses little when it is stopped


class Job:
    """It can be pickled. The program is then made again where it is used."""

    def __init__(
        self,
        model: Model | str | os.PathLike[str],
        design: Design,
        outputs: OutputsLike,
        precision: str = "float64",
        chunk_size: int | None = None,
    ) -> None:
        self.model = model = as_model(model)
        if not isinstance(design, Design):
            raise InputError("a design comes from sample(n), grid(name=values) or rows(table).")
        self.design, self.rows, self.varying = design, len(design), design._varying(model)
        self.precision = one_of("precision", str(precision), ("float64", "float32"))
        if chunk_size is not None:
            chunk_size = whole_number("chunk_size", chunk_size, 1, MOST_CHUNK_ROWS)
        self._chunk_size, self._outputs = chunk_size, resolve(outputs, model)
        self.columns = [*self.varying, *self._program.columns]
        if not self._program.columns:
            raise InputError("every entry of the matrix is 0, so these outputs have no columns.")
        for name, count in Counter([*self.columns, "status"]).most_common(1):
            if count > 1:
                raise InputError(
                    f"the result would have two columns named {name!r}. "
                    "Rename that parameter or output."
                )
        most = power_of_two(
            _MOST_CHUNKS_IN_PART * self._program.chunk.rows, _FEWEST_PART_ROWS, 2**20
        )
        self.part_rows = power_of_two(_PART_VALUES / len(self.columns), _FEWEST_PART_ROWS, most)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_recipe", "_program", "_inputs")}

    @cached_property
    def _recipe(self) -> Recipe:
        return Recipe(self.model, self.varying, self._outputs, self.precision)

    @cached_property
    def _program(self) -> Program:
        return program_for(self._recipe, self._chunk_size)

    @cached_property
    def _inputs(self) -> Columns:
        return self.design._columns(self.model, self._program.chunk.rows, self.precision)

    @property
    def parts(self) -> int:
        return math.ceil(self.rows / self.part_rows)

    def affordable(self, most: int) -> int:
        """A number of rows like these, up to `most`, that takes well under a minute."""
        return power_of_two(_AFFORDABLE_VALUES / self._program.work, min(most, 1024), most)

    def span(self, part: int) -> range:
        return span_of(part, self.part_rows, self.rows)

    def record(self) -> dict[str, Any]:
        """What was asked, as the manifest stores it."""
        model, names = self.model, {o.source: o.name for o in self._outputs if not o.function}
        return {
            "model": {
                "name": model.name,
                "text": model._source_text(),
                "stages": list(model.stages),
                "fixed": {k: v for k, v in model.central.items() if k not in self.varying},
                "digest": self._recipe.digest,
            },
            "design": self.design._record(model),
            "precision": self.precision,
            "varying": list(self.varying),
            "columns": self.columns,
            # R0 is below 1 exactly when the growth rate is.
            "declining_by": names.get("growth_rate", names.get("net_reproductive_rate")),
            "rows": self.rows,
        }

    def compile(self) -> None:
        """Compile the drawing and the program side by side."""
        steps: list[Callable[[], object]] = [
            self._program.chunk.compiled.ready,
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
        program, columns, size = self._program, self._inputs, self._program.chunk.rows
        done, lock = 0, threading.Lock()

        def one_chunk(offset: int) -> None:
            nonlocal done
            values, codes = batch.part(slice(offset, offset + size))
            inputs = columns(span.start + offset)
            program(inputs, values[len(inputs) :], codes)
            for row, column in zip(values, inputs, strict=False):
                row[:] = np.asarray(column)[: len(codes)]
            if progress is not None:
                with lock:
                    done += len(codes)
                    progress(done)

        for_each(one_chunk, range(0, len(span), size), threads)
        return batch

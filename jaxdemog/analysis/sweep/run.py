"""Running a sweep: into memory, into a folder, or into a summary alone."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxdemog.analysis.curves import curves
from jaxdemog.analysis.loading import Studied, as_studied
from jaxdemog.analysis.sweep.result import SweepResult
from jaxdemog.core.errors import InputError, warn
from jaxdemog.engine.codes import DOUBTFUL, Batch, counted
from jaxdemog.engine.designs import Design
from jaxdemog.engine.memory import require_room
from jaxdemog.engine.parts import DamagedError
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.store import Store, claim
from jaxdemog.engine.summary import Summary
from jaxdemog.engine.workers import Progress, cores, feeders, in_order
from jaxdemog.matrix.status import Status
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.requests import OutputsLike

DEFAULT_OUTPUTS = ("growth_rate", "elasticity")

_MOST_PARTS_AT_ONCE = 8
_TASKS, _MOST_PARTS_IN_TASK = 2048, 128
_CHECKPOINT_SECONDS = 20


def sweep(
    model: Studied,
    design: Design,
    outputs: OutputsLike = DEFAULT_OUTPUTS,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    keep_rows: bool = True,
    scheduler: Any = None,
    precision: str = "float64",
    chunk_size: int | None = None,
    progress: Progress | None = None,
    parameters: Mapping[Any, Any] | None = None,
) -> SweepResult:
    """Compute `outputs` for every combination of parameter values in `design`.

    Args:
        model: a `Model`, the name of a built-in one, the path of a model file, or a plain JAX
            function of named parameters that returns a number, an array or a dict of them.
        design: from `sample`, `grid` or `rows`.
        outputs: names of built-in outputs, formulas such as ``"growth_rate < 1"``, and JAX
            functions whose arguments are named for what they need. A dict names the columns.
        out: a new folder to stream the rows into, so that memory sets no limit.
        resume: continue the sweep in `out`, redoing any part that is missing or damaged.
        keep_rows: if false, only the summary is kept, in memory or in `out`.
        scheduler: a Dask client, cluster or address, to run on many machines.
        precision: "float32" is faster on most GPUs, and right to about six digits.
        chunk_size: rows computed in one call, rounded up. It does not change the result.
        progress: called with the rows done and the rows in all.
        parameters: of a plain function, as for `Model`.

    >>> from jaxdemog import grid
    >>> result = sweep("manta", grid(sigma_a=[0.68, 0.95]))
    >>> result["growth_rate"].round(4)
    array([0.9602, 1.0676])
    """
    studied = as_studied(model, parameters)
    asked = usual_outputs(studied) if outputs is DEFAULT_OUTPUTS else outputs
    job = PreparedSweep(studied, design, asked, precision, chunk_size)
    return run(job, out, resume, keep_rows, scheduler, progress)


def usual_outputs(model: Inputs) -> OutputsLike | None:
    """Growth rate, its elasticities and the model's own outputs; or all that a function gives."""
    return [*DEFAULT_OUTPUTS, *model.outputs] if model.stages else None


def open_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """Open the folder that a sweep wrote. Columns are read when they are asked for."""
    store = Store.read(Path(path).expanduser())
    again = "Run the same sweep again with --resume (resume=True in Python)."
    if not store.manifest["complete"]:
        raise InputError(f"the sweep in {path} is incomplete. {again}")
    try:
        summary = store.load_summary()
        for part in range(len(store) if store.manifest["keep_rows"] else 0):
            store.check(part)
    except DamagedError as error:
        raise InputError(f"the sweep in {path} is incomplete: {error}. {again}") from None
    return SweepResult(store.manifest, store, summary)


def run(
    job: PreparedSweep,
    out: str | os.PathLike[str] | None,
    resume: bool,
    keep_rows: bool,
    scheduler: Any,
    progress: Progress | None,
) -> SweepResult:
    """`sweep`, for a job that is already checked."""
    if resume and out is None:
        raise InputError("to resume, name the sweep's folder with --out (out= in Python).")
    name, count = Counter([*job.columns, "status"]).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"the result would have two columns named {name!r}. Rename that parameter or output."
        )
    tell = progress or (lambda done, total: None)
    about = {**job.record(), "part_rows": job.part_rows, "keep_rows": bool(keep_rows)}
    if out is None and keep_rows:
        require_room(job.rows, len(job.columns), job.precision)
        with _timed(job, scheduler) as timing:
            batch = _in_memory(job, scheduler, tell)
        result = SweepResult({**about, "timing": timing}, batch)
        codes = counted(batch.codes)
    elif out is None:
        with _timed(job, scheduler) as timing:
            summary = _streamed(job, about, None, scheduler, tell, timing)
        result, codes = SweepResult({**about, "timing": timing}, None, summary), summary.codes
    else:
        with claim(out, about, resume, job.agrees_with) as store:
            job.part_rows = store.manifest["part_rows"]
            with _timed(job, scheduler) as timing, _advice_on_failure(out):
                summary = _streamed(job, about, store, scheduler, tell, timing)
            store.finish(summary, timing)
        result, codes = SweepResult(store.manifest, store, summary), summary.codes
    result._curves = curves(job.model, job.columns, uncertain=True)
    warn_of_survival(int(codes[DOUBTFUL:].sum()), job.rows)
    if codes.reshape(-1, DOUBTFUL)[:, [Status.MISSING, Status.NEGATIVE]].sum() == job.rows:
        warn(
            "no row has a possible matrix: each has a negative or missing entry. "
            "`jaxdemog analyze`, with the same values given by --set, names the transition."
        )
    return result


def warn_of_survival(doubtful: int, rows: int) -> None:
    if doubtful:
        warn(
            f"in {doubtful:,} of {rows:,} rows, survival from some stage adds up to more than 1, "
            "or a simulated year had such a survival or a negative entry. "
            "Check the ranges of the parameters, and that offspring count as reproduction."
        )


@contextlib.contextmanager
def _timed(job: PreparedSweep, scheduler: Any) -> Iterator[dict[str, Any]]:
    began = time.perf_counter()
    if scheduler is None:
        job.compile()
    compiled = time.perf_counter()
    timing = {
        "device": device_in_use() if scheduler is None else "a Dask cluster",
        "rows": job.rows,
        "compile_seconds": compiled - began,
    }
    yield timing
    timing["seconds"] = time.perf_counter() - compiled


def device_in_use() -> str:
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return "cpu (1 core)" if cores() == 1 else f"cpu ({cores()} cores)"
    return f"{len(devices)} x {devices[0].device_kind}"


@contextlib.contextmanager
def _advice_on_failure(out: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"{out} could not be written: {error.strerror or error}. What is done is kept. "
            "Continue with --resume (resume=True in Python).",
        ) from error


@dataclasses.dataclass(frozen=True)
class _Rows:
    """The task that computes one part's rows."""

    job: PreparedSweep

    def __call__(self, part: int) -> Batch:
        return self.job.compute(self.job.span(part), 1)


def _in_memory(job: PreparedSweep, scheduler: Any, tell: Progress) -> Batch:
    if scheduler is None:
        return job.compute(range(job.rows), feeders(), lambda done: tell(done, job.rows))
    batch = Batch.empty(len(job.columns), job.rows, job.precision)
    for part, found in enumerate(in_order(_Rows(job), range(job.parts), 1, scheduler)):
        span = job.span(part)
        values, codes = batch.part(slice(span.start, span.stop))
        values[:], codes[:] = found
        tell(span.stop, job.rows)
    return batch


@dataclasses.dataclass(frozen=True)
class _Part:
    """The task that summarises one part, from its file if that is sound, and stores it."""

    job: PreparedSweep
    about: dict[str, Any]
    store: Store | None
    threads: int
    together: int  # parts in one task, which is 1 if rows are stored

    def __call__(self, first: int) -> tuple[Summary, Batch | None, bool]:
        """The summary, the rows if they could not be stored from here, and whether it was new."""
        found = self._one(first)
        for part in range(first + 1, min(first + self.together, self.job.parts)):
            found[0].add(self._one(part)[0])
        return found

    def _one(self, part: int) -> tuple[Summary, Batch | None, bool]:
        job, span = self.job, self.job.span(part)
        store = self.store if self.store is not None and self.store.is_here() else None
        if store is not None and store.path(part).exists():
            with contextlib.suppress(DamagedError):
                batch = store.load(part, job.columns)
                return Summary.of(batch, span.start, self.about), None, False
        batch = job.compute(span, self.threads)
        if store is not None:
            store.write(part, batch)
        unstored = batch if store is None and self.store is not None else None
        return Summary.of(batch, span.start, self.about), unstored, True


def _streamed(
    job: PreparedSweep,
    about: dict[str, Any],
    store: Store | None,
    scheduler: Any,
    tell: Progress,
    timing: dict[str, Any],
) -> Summary:
    summary, has_rows = None, store is not None and store.manifest["keep_rows"]
    if store is not None:
        store.reopen()
        if not has_rows:
            with contextlib.suppress(DamagedError):
                summary = store.load_summary()
    # One process merges all the tasks' summaries, which would hold up a large cluster.
    together = 1 if has_rows else min(max(job.parts // _TASKS, 1), _MOST_PARTS_IN_TASK)
    parts = range(-(-summary.rows // job.part_rows) if summary else 0, job.parts, together)
    at_once = max(min(cores(), len(parts), _MOST_PARTS_AT_ONCE), 1)
    task = _Part(
        job,
        about,
        store if has_rows else None,
        1 if scheduler else -(-feeders() // at_once),
        together,
    )
    timing["rows"], saved = 0, time.monotonic()
    with contextlib.closing(in_order(task, parts, at_once, scheduler)) as results:
        for part, (found, unstored, new) in zip(parts, results, strict=True):
            timing["rows"] += found.rows * new
            if summary is None:
                summary = found
            else:
                summary.add(found)
            if store is not None and unstored is not None:
                store.write(part, unstored)
            if (
                store is not None
                and not has_rows
                and time.monotonic() > saved + _CHECKPOINT_SECONDS
            ):
                store.write_summary(summary)
                saved = time.monotonic()
            tell(summary.rows, job.rows)
    assert summary is not None
    return summary

"""Running a sweep: into memory, into a folder, or into a summary alone."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxdemog.analysis.curves import curves, warn_of_limits
from jaxdemog.analysis.loading import Studied, as_studied
from jaxdemog.analysis.sweep.result import SweepResult
from jaxdemog.core.errors import InputError, warn
from jaxdemog.engine.chunk import power_of_two
from jaxdemog.engine.codes import DOUBTFUL, Batch, counted
from jaxdemog.engine.designs import Design, Sample
from jaxdemog.engine.memory import require_room
from jaxdemog.engine.parts import DamagedError
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.store import Store, claim
from jaxdemog.engine.summary import Summary
from jaxdemog.engine.tally import longest_stretch, summary_of, tally_for_host
from jaxdemog.engine.workers import Progress, cores, feeders, in_order
from jaxdemog.matrix.status import Status
from jaxdemog.models.assumptions import assumptions, of_parameters
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.requests import OutputsLike
from jaxdemog.report.assumed import Assumed

DEFAULT_OUTPUTS = ("growth_rate", "elasticity")

_MOST_TASKS_AT_ONCE = 8
_DASK_TASKS, _MOST_PARTS_IN_TASK = 2048, 128
_CHUNKS_IN_TASK = 128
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
        chunk_size: rows computed in one call, rounded up. On a GPU it can only lower them. It
            does not change the result.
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
    """Open the folder that a sweep wrote at `path`. Columns are read when they are asked for."""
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
    return SweepResult(store.manifest, store, summary)._assuming(lambda: _stored(store.manifest))


def _stored(about: Mapping[str, Any]) -> Assumed:
    """What a folder records of its model. That is not enough to draw the life cycle."""
    model, sources = about["model"], about["design"].get("sources", ())
    known = model.get("fixed", {}) | _listed_values(about, "drawn, as below")
    notes = [source.replace("Single(names=", "(") for source in sources]
    return dataclasses.replace(of_parameters(known, {}), notes=notes, text=model.get("text"))


def _listed_values(about: Mapping[str, Any], otherwise: str) -> dict[str, str]:
    """In words, the values of each parameter that varies."""
    axes, words = about["design"].get("axes", {}), "{count:,} values, from {first:g} to {last:g}"
    return {n: words.format(**axes[n]) if n in axes else otherwise for n in about["varying"]}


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
        if scheduler is not None:
            job.limit_chunks(job.part_rows)
        with _timed(job, scheduler, time.perf_counter()) as timing:
            batch = _in_memory(job, scheduler, tell)
        result = SweepResult({**about, "timing": timing}, batch)
        codes = counted(batch.codes)
    elif out is None:
        summary, timing = _streamed(job, about, None, scheduler, tell)
        result, codes = SweepResult({**about, "timing": timing}, None, summary), summary.codes
    else:
        with claim(out, about, resume, job.agrees_with) as store:
            job.part_rows = about["part_rows"] = store.manifest["part_rows"]
            with _advice_on_failure(out):
                summary, timing = _streamed(job, about, store, scheduler, tell)
            store.finish(summary, timing)
        result, codes = SweepResult(store.manifest, store, summary), summary.codes
    result._curves = curves(job.model, job.columns, uncertain=True)
    if result._curves:
        warn_of_limits(job.model, {n: (x["min"], x["max"]) for n, x in result._usual.items()})
    warn_of_survival(int(codes[DOUBTFUL:].sum()), job.rows)
    if codes.reshape(-1, DOUBTFUL)[:, [Status.MISSING, Status.NEGATIVE]].sum() == job.rows:
        warn(
            "no row has a possible matrix: each has a negative or missing entry. "
            "`jaxdemog analyze`, with the same values given by --set, names the transition."
        )
    drawn = isinstance(job.design, Sample)
    given = {} if drawn else _listed_values(about, "given row by row")
    trace = job.function.form.life_cycle
    return result._assuming(assumptions(job.model, trace, drawn=drawn, given=given))


def warn_of_survival(doubtful: int, rows: int, which: str = "rows") -> None:
    if doubtful:
        warn(
            f"in {doubtful:,} of {rows:,} {which}, survival from some stage adds up to more than "
            "1, or a simulated year had such a survival or a negative entry. "
            "Check the ranges of the parameters, and that offspring count as reproduction."
        )


@contextlib.contextmanager
def _timed(
    job: PreparedSweep, scheduler: Any, began: float, *compiling: Callable[[], object]
) -> Iterator[dict[str, Any]]:
    if scheduler is None:
        job.compile(*compiling)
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
class _Parts:
    """The task that summarises some consecutive parts, and stores their rows in any `store`."""

    job: PreparedSweep
    about: dict[str, Any]
    store: Store | None
    threads: int
    together: int

    def __call__(self, first: int) -> tuple[list[Summary], dict[int, Batch], int]:
        """Summaries, the parts that could not be stored from here, and how many rows are new."""
        job, parts = self.job, range(first, min(first + self.together, self.job.parts))
        if self.store is None:
            span = range(job.span(first).start, job.span(parts[-1]).stop)
            return [job.summarise(span, self.about, self.threads)], {}, len(span)
        is_here, found = self.store.is_here(), dict[int, Batch]()
        for part in parts if is_here else ():
            if self.store.path(part).exists():
                with contextlib.suppress(DamagedError):
                    found[part] = self.store.load(part, job.columns)
        new = self._computed([part for part in parts if part not in found])
        for part, batch in new.items() if is_here else ():
            self.store.write(part, batch)
        found |= new
        summaries = [summary_of(found[part], job.span(part).start, self.about) for part in parts]
        return summaries, {} if is_here else new, sum(len(batch.codes) for batch in new.values())

    def _computed(self, parts: list[int]) -> dict[int, Batch]:
        if not parts:
            return {}
        spans = [self.job.span(part) for part in parts]
        first = spans[0].start
        batch = self.job.compute(range(first, spans[-1].stop), self.threads)
        rows = (slice(span.start - first, span.stop - first) for span in spans)
        return dict(zip(parts, map(batch.part, rows), strict=True))


def _parts_in_task(job: PreparedSweep, has_rows: bool, scheduler: Any) -> int:
    """A task is whole parts and whole chunks, so that no row is computed twice."""
    most = longest_stretch(job.part_rows, len(job.columns))
    if scheduler is not None:
        # One process merges all the tasks' summaries, which would hold up a large cluster.
        wanted = min(job.parts // _DASK_TASKS, most // job.part_rows)
        together = 1 if has_rows else power_of_two(wanted, 1, _MOST_PARTS_IN_TASK)
        job.limit_chunks(together * job.part_rows)
        return together
    job.limit_chunks(max(job.rows_held, job.part_rows) if has_rows else most)
    least = math.lcm(job.chunk_rows, job.part_rows)
    # Reading the devices' totals takes as long as several chunks.
    share = job.rows // _tasks_at_once(has_rows)
    wanted = min(_CHUNKS_IN_TASK * job.chunk_rows, most, share)
    return least * (1 if has_rows else max(wanted // least, 1)) // job.part_rows


def _tasks_at_once(has_rows: bool) -> int:
    """Writing rows keeps the host's cores busy, whatever computes them."""
    return min(cores(), _MOST_TASKS_AT_ONCE, cores() if has_rows else feeders())


def _streamed(
    job: PreparedSweep, about: dict[str, Any], store: Store | None, scheduler: Any, tell: Progress
) -> tuple[Summary, dict[str, Any]]:
    """The summary and the timing."""
    summary, has_rows, began = None, about["keep_rows"], time.perf_counter()
    together = _parts_in_task(job, has_rows, scheduler)
    if store is not None:
        store.reopen()
        if not has_rows:
            with contextlib.suppress(DamagedError):
                summary = store.load_summary()
    parts = range(-(-summary.rows // job.part_rows) if summary else 0, job.parts, together)
    at_once = max(min(_tasks_at_once(has_rows), len(parts)), 1)
    # Each thread of a summary has totals of its own, so there are no spare ones.
    threads = (
        1 if scheduler else -(-(feeders() if has_rows else min(feeders(), cores())) // at_once)
    )
    task = _Parts(job, about, store if has_rows else None, threads, together)

    def compile_tally() -> None:
        (tally_for_host(about) if has_rows else job.tally(about, job.program)).step.compiled()

    with (
        _timed(job, scheduler, began, compile_tally) as timing,
        contextlib.closing(in_order(task, parts, at_once, scheduler)) as results,
    ):
        timing["rows"], saved = 0, time.monotonic()
        for found, unstored, new in results:
            timing["rows"] += new
            summary = summary or found.pop(0)
            for following in found:
                summary.add(following)
            if store is not None:
                for part, batch in unstored.items():
                    store.write(part, batch)
                if not has_rows and time.monotonic() > saved + _CHECKPOINT_SECONDS:
                    store.write_summary(summary)
                    saved = time.monotonic()
            tell(summary.rows, job.rows)
    assert summary is not None
    return summary, timing

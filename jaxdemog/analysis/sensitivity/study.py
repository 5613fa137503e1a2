"""What all sensitivity studies share: sums taken chunk by chunk, failed rows, and intervals.

The sample is cut into 16 to 32 consecutive sections, each an even sample in itself. Intervals come
from leaving out one section at a time.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxdemog.analysis.sensitivity.sums import Summing, SumsForm, step_for
from jaxdemog.analysis.sweep.run import warn_of_survival
from jaxdemog.core.errors import (
    InputError,
    checked_seed,
    either,
    one_of,
    real_number,
    warn,
    whole_number,
)
from jaxdemog.engine.chunk import BRIEF_VALUES, covering, power_of_two
from jaxdemog.engine.codes import DOUBTFUL, STATUS_BITS
from jaxdemog.engine.designs import MOST_ROWS, Columns, Sample
from jaxdemog.engine.memory import device_bytes
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.program import Program
from jaxdemog.engine.tally import tile_of
from jaxdemog.engine.uniforms import LONGEST_TILE
from jaxdemog.engine.workers import Progress, feeders, in_order
from jaxdemog.matrix.status import TEXTS, Status
from jaxdemog.report.result import Estimate

FEWEST_SAMPLES, MOST_OUTPUTS = 32, 500
_SECTIONS = 16
_TASKS, _MOST_CHUNKS_IN_TASK = 256, 64
_SUMS_IN_TASK = 2**22
# With its copies and the differences between points, in each of two chunks that are under way.
_BYTES_FOR_VALUE = 128

# Arrays with the outputs on their last axis.
Sums = dict[str, np.ndarray]
Failed = str | float | Sequence[float] | None


def design_of(n: int | None, samples: int | None, seed: int) -> Sample:
    return Sample(
        whole_number(
            "the number of samples", either(samples=samples, n=n), FEWEST_SAMPLES, MOST_ROWS
        ),
        checked_seed(seed),
        "sobol",
    )


def groups_of(
    sweep: PreparedSweep, asked: Mapping[str, Sequence[str]] | None
) -> dict[str, tuple[str, ...]]:
    """Independent sets of parameters: those `asked` for, then the rest."""
    if not isinstance(asked, Mapping | None):
        raise InputError('groups maps names to parameters: {"survival": ["s1", "s2"]}.')
    groups: dict[str, tuple[str, ...]] = {}
    home: dict[str, str] = {}
    for label, listed in (asked or {}).items():
        groups[str(label)] = names = (listed,) if isinstance(listed, str) else tuple(listed)
        if not names:
            raise InputError(f"the group {label!r} is empty.")
        for name in names:
            if one_of("varying parameter", name, sweep.varying) in home:
                raise InputError(f"{name} is in the group {home[name]!r} already.")
            home[name] = str(label)
    for source in sweep.model.sources:
        homes = {home.get(name) for name in source.names}
        label = " + ".join(source.names)
        if len(homes) > 1:
            raise InputError(
                f"{', '.join(source.names)} depend on each other, so their effects cannot be "
                "told apart. Put them in one group, or in none."
            )
        if homes == {None} and groups.setdefault(label, source.names) != source.names:
            raise InputError(f"the group {label!r} has the name of a parameter outside it.")
    return groups


class Study(ABC):
    """A method says which points to evaluate, what to sum, and what the sums mean."""

    def __init__(self, sweep: PreparedSweep, design: Sample, failed: Failed) -> None:
        if len(sweep.outputs) > MOST_OUTPUTS:
            raise InputError(
                f"a study takes 1 to {MOST_OUTPUTS} outputs, not {len(sweep.outputs):,}."
            )
        self.sweep, self.design = sweep, design
        self.failed = _policy(failed, sweep.outputs)
        self.section_rows = power_of_two(len(design) / _SECTIONS, 1, MOST_ROWS)
        self._tile = min(self.section_rows, tile_of(sweep.part_rows))
        self.centre = np.zeros(len(sweep.outputs))
        self.evaluations = self.failures = 0
        self.notes = list(sweep.function.notes)

    @abstractmethod
    def drawing(self) -> tuple[Callable[..., Any], int]:
        """A hashable function of uniforms, and how many it takes for each parameter."""

    @abstractmethod
    def points(self, drawn: Any) -> list[Sequence[Any]]:
        """Each set of parameter columns at which the outputs are needed."""

    @abstractmethod
    def summing(self) -> Summing:
        """A hashable JAX function that takes the sums over one tile of rows."""

    @abstractmethod
    def statistics(self, sums: Sums) -> Sums:
        """What is estimated. The sums include "count", the rows that were used."""

    def values_at(self, point: Sequence[Any], rows: int) -> np.ndarray:
        """The outputs, and any slopes after them, on the host: ``(columns, rows)``."""
        values = np.empty((self.sweep.width, rows))
        self.sweep.evaluate(point, values, np.empty(rows, np.int8))
        return values

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_drawings"}

    @cached_property
    def _drawings(self) -> Callable[[int], Columns]:
        """What is drawn, by the rows in a chunk."""
        drawn = functools.partial(self.design.drawn, *self.drawing(), self.sweep.model)
        return functools.cache(drawn)

    def first_rows(self, rows: int) -> Any:
        """What is drawn for the design's first `rows`, on the host."""

        def work(program: Program) -> Any:
            starts = range(0, rows, program.chunk.rows)
            chunks = map(self._drawings(program.chunk.rows), starts)
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *chunks)

        return self.sweep.recovering(work)

    def run(self, scheduler: Any, progress: Progress | None) -> dict[str, np.ndarray]:
        """Each statistic's value, standard error and interval, on the first axis."""
        n, outputs = len(self.design), len(self.centre)
        task_rows = self._task_rows()
        # Sums are taken around a typical value, so that a large mean costs no precision.
        few = min(n, LONGEST_TILE)
        pilot = self.values_at(self.points(self.first_rows(few))[0], few)[:outputs]
        self.centre = np.array(
            [np.median(x[np.isfinite(x)] if np.isfinite(x).any() else 0) for x in pilot]
        )

        sections: dict[int, Sums] = {}
        counts = np.zeros((2, 2 * DOUBTFUL), np.int64)
        starts = range(0, n, task_rows)
        tasks = in_order(functools.partial(self._task, task_rows), starts, feeders(), scheduler)
        for start, (tiles, more) in zip(starts, tasks, strict=True):
            counts += more
            self._add(sections, start, tiles)
            if counts[1].any() and self.failed is None:
                tasks.close()
                raise InputError(_refusal(counts, start + task_rows >= n))
            if progress is not None:
                progress(min(start + task_rows, n), n)
        self._report(counts)
        return self._jackknife(list(sections.values()))

    def _task_rows(self) -> int:
        """Whole chunks, which are small enough to hold the outputs at every point."""
        sweep, outputs, devices = self.sweep, len(self.centre), jax.local_device_count()
        points = 2 * len(sweep.varying) + 2  # at most
        sweep.limit_chunks(devices * device_bytes() // (_BYTES_FOR_VALUE * points * outputs))
        affordable = _SUMS_IN_TASK * self._tile / (points**2 * outputs)
        wanted = min(len(self.design) / _TASKS, affordable) / sweep.chunk_rows
        chunks = power_of_two(wanted, 1, _MOST_CHUNKS_IN_TASK)
        rows = math.lcm(chunks * sweep.chunk_rows, LONGEST_TILE)
        sweep.limit_chunks(rows)  # a Dask worker may have a larger device
        return rows

    def _task(self, rows: int, start: int) -> tuple[Sums, np.ndarray]:
        """Sums by tile, and the codes of all evaluations and of those that failed."""
        n, replaces = len(self.design), isinstance(self.failed, list)
        stop, stand_ins = min(start + rows, n), np.array(self.failed) if replaces else self.centre
        brief = n * (len(self.sweep.varying) + 2) * len(self.centre) <= BRIEF_VALUES

        def work(program: Program) -> tuple[Sums, np.ndarray]:
            size, found, step = program.chunk.rows, [], None
            reached = min(size // jax.local_device_count(), covering(n))
            plan = SumsForm(self.summing(), self._tile, reached, replaces, brief)
            for first in range(start, stop, size):
                drawn, count = self._drawings(size)(first), min(size, stop - first)
                solved = [self.sweep.solve(program, x, count) for x in self.points(drawn)]
                arguments = (
                    (np.int32(count), self.centre, stand_ins),
                    [array for one in solved for array in one.outputs],
                    [one.codes for one in solved],
                    drawn,
                )
                step = step or step_for(plan, arguments)
                found.append(step(*arguments))
            tiles, counts = jax.tree.map(lambda *x: np.concatenate(x), *jax.device_get(found))
            used = -(-(stop - start) // self._tile)
            return {key: sums[:used] for key, sums in tiles.items()}, counts.sum(axis=0)

        return self.sweep.recovering(work)

    def _add(self, sections: dict[int, Sums], start: int, tiles: Sums) -> None:
        """Tile by tile, so that rounding does not depend on how they were grouped."""
        size, first = self.section_rows // self._tile, start // self._tile
        for section in range(first // size, (first + len(tiles["count"]) - 1) // size + 1):
            own = slice(max(section * size - first, 0), (section + 1) * size - first)
            sums = sections.setdefault(section, {})
            for key, more in tiles.items():
                so_far = sums.get(key, np.zeros_like(more[0]))
                sums[key] = np.concatenate([so_far[None], more[own]]).cumsum(axis=0)[-1].copy()

    def _report(self, counts: np.ndarray) -> None:
        self.evaluations, self.failures = counts.sum(axis=1).tolist()
        warn_of_survival(int(counts[0, DOUBTFUL:].sum()), self.evaluations)
        if self.failures and self.failed == "drop":
            self.notes.append(
                f"{_failures(counts)}, and the samples that needed them were dropped."
            )
            warn(
                f"{self.notes[-1]} That distorts the result unless they are few, because the "
                "parameters of the remaining samples are no longer independent."
            )
        elif self.failures and isinstance(self.failed, list):
            pairs = zip(self.failed, self.sweep.outputs, strict=True)
            given = ", ".join(f"{value:g} for {output}" for value, output in pairs)
            self.notes.append(f"{_failures(counts)}, and count as {given}.")

    def _jackknife(self, sections: list[Sums]) -> dict[str, np.ndarray]:
        from scipy.special import stdtrit

        count = len(sections)

        def without(left_out: int | None) -> Sums:
            kept = [sums for i, sums in enumerate(sections) if i != left_out]
            return self.statistics({key: sum(sums[key] for sums in kept) for key in kept[0]})  # type: ignore[misc]

        found = {}
        with np.errstate(invalid="ignore", divide="ignore"):
            others = [without(i) for i in range(count)]
            for key, value in without(None).items():
                se = np.std([other[key] for other in others], axis=0) * math.sqrt(count - 1)
                reach = stdtrit(count - 1, 0.975) * se
                found[key] = np.array([value, se, value - reach, value + reach])
        return found


def spread(sums: Sums, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean (less the centre) and variance, from the sums of so many `samples` a row."""
    mean = sums["values"] / (samples * sums["count"])
    variance = sums["squares"] / (samples * sums["count"]) - mean**2
    return mean, np.maximum(variance, 0)


def by_output(
    array: np.ndarray, outputs: Sequence[str], labels: Sequence[Any]
) -> dict[str, dict[Any, Estimate]]:
    """Estimates by output and label, from an array ``(4, labels, outputs)``."""
    return {
        output: {label: Estimate(*array[:, i, o].tolist()) for i, label in enumerate(labels)}
        for o, output in enumerate(outputs)
    }


def swapped(
    base: Sequence[Any], other: Sequence[Any], names: Sequence[str], groups: Mapping[str, Any]
) -> list[Sequence[Any]]:
    """For each group, the columns of `base` with that group's taken from `other`."""
    return [
        [y if name in group else x for name, x, y in zip(names, base, other, strict=True)]
        for group in groups.values()
    ]


def _policy(failed: Failed, outputs: Sequence[str]) -> str | list[float] | None:
    """Each output has its own stand-in: a growth rate of 0 is a "growth_rate < 1" of 1."""
    if failed is None or (isinstance(failed, str) and failed == "drop"):
        return failed
    given = list(failed) if isinstance(failed, list | tuple | np.ndarray) else [failed]
    values = [real_number('failed, unless it is "drop",', value) for value in given]
    if len(values) != len(outputs):
        raise InputError(
            f"failed needs one number for each output ({', '.join(outputs[:12])}), in that order."
        )
    return values


def _failures(counts: np.ndarray, whole: bool = True) -> str:
    by_status = counts[1].reshape(-1, STATUS_BITS + 1).sum(axis=0)
    by_status[Status.UNDEFINED] += by_status[Status.OK]
    causes = ", ".join(f"{t} {n:,}" for t, n in zip(TEXTS[1:], by_status[1:], strict=False) if n)
    of = f"{'' if whole else 'the first '}{counts[0].sum():,}"
    return f"{counts[1].sum():,} of {of} evaluations gave no finite output ({causes})"


def _refusal(counts: np.ndarray, whole: bool) -> str:
    return (
        f"{_failures(counts, whole)}, so there are no indices. Narrow the parameters' ranges, or "
        "say how to treat them: --failed drop leaves them out, and --failed NUMBER replaces them "
        "(failed= in Python)."
    )

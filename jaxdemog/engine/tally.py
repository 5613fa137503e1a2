"""Summarising a stretch of a sweep on the devices, and reading the totals once at its end."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdemog.engine.chunk import BRIEF_VALUES, Step, covering, on_cpu, power_of_two
from jaxdemog.engine.codes import Batch
from jaxdemog.engine.histogram import Bins, Histogram
from jaxdemog.engine.reducing import SPECIAL, Reduction, Totals, reduce
from jaxdemog.engine.summary import RANKED, Summary, bins_for, members, pooled
from jaxdemog.engine.workers import for_each

# From a first row and a number of rows, a chunk's arrays of columns and its codes.
Source = Callable[[int, int], tuple[Sequence[Any], Any]]

_MOST_PREVIEW_ROWS, _PREVIEW_VALUES = 2**17, 2**22
_TILES_IN_PART, _FEWEST_TILE_ROWS, _MOST_TILE_ROWS = 64, 16, 2048
_TILES_HELD = 2**21  # of all columns, whose moments wait on the host until their stretch ends
_SENT_VALUES, _MOST_SENT_ROWS = 2**18, 2**15


def tile_of(part_rows: int) -> int:
    """Rows that are always added up together. No chunk that the engine chooses has fewer."""
    return power_of_two(part_rows / _TILES_IN_PART, _FEWEST_TILE_ROWS, _MOST_TILE_ROWS)


def longest_stretch(part_rows: int, columns: int) -> int:
    """The rows that are best summarised at once, at most. A device counts them in 32 bits."""
    return power_of_two(tile_of(part_rows) * _TILES_HELD / columns, part_rows, 2**28)


class Summariser:
    """Summarises the sweep that `about` describes, from chunks with these arrays and codes."""

    def __init__(self, about: Mapping[str, Any], arrays: Sequence[Any], codes: Any) -> None:
        names, by = about["columns"], about["declining_by"]
        self._about, self._rows, self._devices = about, codes.size, jax.local_device_count()
        families = (tuple(members(about, family)) for family in RANKED)
        self._layout = Reduction(
            min(tile_of(about["part_rows"]), self._rows // self._devices),
            bins_for(len(names)),
            None if by is None else names.index(by),
            tuple(filter(None, families)),
            about["rows"] * len(names) <= BRIEF_VALUES,
        )
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*arrays, codes))
        self.step = _step(self._layout, len(names), shapes)

    def of(self, span: range, source: Source, threads: int) -> Summary:
        """Of the rows of `span`, which is whole parts and at most 2 ** 31 rows a device."""
        names, size, tile = self._about["columns"], self._rows, self._layout.tile
        part_rows, starts = self._about["part_rows"], range(span.start, span.stop, size)
        parts = -(-len(span) // part_rows)
        moments = np.zeros((len(names), 3, max(parts * part_rows, len(starts) * size) // tile))
        shown, preview = _previewed(self._about["rows"], len(names)), {}
        idle: list[Totals] = []  # one for each thread

        def one_chunk(start: int) -> None:
            count = min(size, span.stop - start)
            arrays, codes = source(start, count)
            try:
                totals = idle.pop()
            except IndexError:
                totals = _no_totals(len(names), self._layout.bins)
            totals, found, values = self.step(np.int32(count), totals, tuple(arrays), codes)
            tiles = slice((start - span.start) // tile, (start - span.start + size) // tile)
            moments[..., tiles] = np.concatenate(np.asarray(found), axis=-1)
            idle.append(totals)
            first, last = np.searchsorted(shown, [start, start + count])
            if last > first:
                preview[start] = _taken(values, shown[first:last] - start)

        for_each(one_chunk, starts, threads)
        by_part = moments[..., : parts * part_rows // tile].reshape(len(names), 3, parts, -1)
        found = [
            self._read(Totals(*one))
            for totals in jax.device_get(idle)
            for one in zip(*(np.split(x, self._devices) for x in totals), strict=True)
        ]
        summary = found[0]
        for other in found[1:]:
            summary.add(other)
        summary.parts, summary.preview = pooled(by_part), [preview[k] for k in sorted(preview)]
        summary.codes[0] = len(span) - summary.codes.sum()
        return summary

    def _read(self, totals: Totals) -> Summary:
        """The extremes, histograms and counts of one device."""
        bits = np.stack([totals.least, totals.greatest], axis=-1)
        sizes, keys = bits.view(np.float64), (bits >> totals.shifts[..., None]).tolist()
        counts = totals.counts.reshape(len(bits), 2, -1)
        histograms, ends = [], np.empty((len(counts), 2))
        for i, column in enumerate(counts):
            zeros, infinite, _ = column[:, -SPECIAL:].T.tolist()
            special, sides = np.array([infinite[0], sum(zeros), infinite[1]]), [Bins.none()] * 2
            seen = [x for x, n in zip((-np.inf, 0.0, np.inf), special, strict=True) if n]
            for side, ring in enumerate(column[:, :-SPECIAL]):
                if totals.greatest[i, side]:
                    (first, last), shift = keys[i][side], int(totals.shifts[i, side])
                    used = np.roll(ring, -(first % len(ring)))[: last - first + 1]
                    sides[side] = Bins(shift, first, used.astype(np.int64))
                    seen += ((2 * side - 1) * sizes[i, side]).tolist()
            histograms.append(Histogram(sides[0], sides[1], special))
            ends[i] = min(seen, default=np.inf), max(seen, default=-np.inf)
        by = self._layout.declining
        known = 0 if by is None else counts[by, :, :-1].sum()
        declining = np.array([totals.declining[0], known], np.int64)
        codes, leading = totals.codes.astype(np.int64), totals.leading.astype(np.int64)
        return Summary(np.zeros((0, 3, len(ends))), ends, histograms, codes, declining, leading, [])


def tally_for_host(about: Mapping[str, Any]) -> Summariser:
    """For rows that are in the host's memory."""
    columns, devices = len(about["columns"]), jax.local_device_count()
    rows = power_of_two(_SENT_VALUES / columns, tile_of(about["part_rows"]), _MOST_SENT_ROWS)
    values = jax.ShapeDtypeStruct((devices, columns, rows), about["precision"])
    return Summariser(about, [values], jax.ShapeDtypeStruct((devices, rows), np.int8))


def summary_of(batch: Batch, start: int, about: Mapping[str, Any]) -> Summary:
    """Of a `batch` of whole parts, which begins at row `start`."""
    tally = tally_for_host(about)
    devices, columns, rows = tally.step.shapes[2][0].shape

    def source(first: int, count: int) -> tuple[Sequence[Any], Any]:
        values, codes = batch.part(slice(first - start, first - start + count))
        if missing := devices * rows - count:
            values, codes = np.pad(values, ((0, 0), (0, missing))), np.pad(codes, (0, missing))
        return [values.reshape(columns, devices, rows).swapaxes(0, 1)], codes.reshape(devices, rows)

    return tally.of(range(start, start + len(batch.codes)), source, 1)


def _no_totals(columns: int, bins: int) -> Totals:
    devices, none = jax.local_device_count(), Totals.none(columns, bins)
    return none if devices == 1 else Totals(*(np.concatenate([x] * devices) for x in none))


@functools.lru_cache(maxsize=32)
def _step(layout: Reduction, columns: int, shapes: tuple[Any, ...]) -> Step:
    count, totals = jax.ShapeDtypeStruct((), np.int32), _no_totals(columns, layout.bins)
    arguments = count, totals, shapes[:-1], shapes[-1]
    return Step(functools.partial(reduce, layout), arguments, reused=(1,), brief=layout.brief)


@functools.lru_cache(maxsize=4)
def _previewed(rows: int, columns: int) -> np.ndarray:
    """The rows that figures show: one at random from each of many equal stretches."""
    kept = min(rows, _MOST_PREVIEW_ROWS, _PREVIEW_VALUES // columns)
    steps = np.arange(kept + 1)
    edges = rows // kept * steps + rows % kept * steps // kept
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _taken(values: Array, rows: np.ndarray) -> np.ndarray:
    """These `rows` of a chunk, which has ``(columns, rows)`` on each device."""
    devices, size = jax.local_device_count(), values.shape[1]
    device, within = np.divmod(rows, size)
    if not on_cpu():  # where the host cannot read them in place
        places = np.zeros(covering(len(rows)), np.int32)
        places[: len(rows)] = within
        values = _taking(len(places), values.shape, values.dtype)(places, values)
        within = np.arange(len(rows))
    return np.asarray(values).reshape(devices, -1, values.shape[1])[device, :, within].T


@functools.lru_cache(maxsize=8)
def _taking(count: int, shape: tuple[int, int], dtype: Any) -> Step:
    shapes = jax.ShapeDtypeStruct((count,), np.int32), jax.ShapeDtypeStruct(shape, dtype)
    return Step(lambda places, values: values[:, places], shapes)

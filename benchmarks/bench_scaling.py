"""How a sweep's time and memory grow, and what distributions and storage cost."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jaxdemog as jd
from benchmarks import life_cycles
from benchmarks.harness import Comparison, best, in_turns, seconds

ROWS = 2**22
_PEAK = """
import sys, jaxdemog as jd
jd.sweep("manta", jd.sample(int(sys.argv[1])), out=sys.argv[2] or None)
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def _warm(model: jd.Model, rows: int, **options: Any) -> float:
    jd.sweep(model, jd.sample(1))
    return best(partial(jd.sweep, model, jd.sample(rows), **options), 7)


def _peak_bytes(rows: int, *, stored: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _PEAK, str(rows), folder * stored]
        return 1024 * float(subprocess.run(command, capture_output=True, check=True).stdout)


def run() -> Iterator[Comparison]:
    model = life_cycles.three_stages()
    plain = _warm(model, ROWS)
    wall, busy = time.perf_counter(), time.process_time()
    many = _warm(model, 10 * ROWS)
    cores = (time.process_time() - busy) / (time.perf_counter() - wall)
    note = f"{cores:.2f} cores busy"
    yield Comparison("42 million rows", many, "10 x a tenth of them", 10 * plain, note=note)

    for ages, rows in (20, 2**17), (100, 2**15):
        short, long = (_warm(life_cycles.leslie(n), rows) / rows for n in (ages, 10 * ages))
        yield Comparison(f"{10 * ages:,} ages, a row", long, f"10 x {ages} ages", 10 * short)

    beta = jd.Beta(mean=0.68, sd=0.147)
    for what, names in ("one beta parameter", ["adult"]), ("all beta", model.parameters):
        ours = _warm(model.with_parameters(**dict.fromkeys(names, beta)), ROWS)
        yield Comparison(f"3 stages, {what}, a row", ours / ROWS, "uniform", plain / ROWS, 0.5)

    sweep = partial(jd.sweep, model, jd.sample(4 * ROWS))
    works = partial(sweep, keep_rows=False), sweep, lambda: sweep()._summary
    bare, kept, both = (spent / (4 * ROWS) for spent in in_turns(*works))
    case = "3 stages, summary only, a row"
    yield Comparison(case, bare, "in memory", kept, round(1 / 1.5, 2))
    yield Comparison(case, bare, "in memory, then summarised", both)
    with tempfile.TemporaryDirectory() as folder:
        stored = seconds(partial(jd.sweep, model, jd.sample(4 * ROWS), out=folder)) / 4
    yield Comparison("3 stages, to Parquet, a row", stored / ROWS, "in memory", plain / ROWS)

    if Path("/proc/self/status").exists():
        large, small = (_peak_bytes(rows, stored=True) for rows in (10**8, 10**7))
        note = f"10^7 rows kept in memory: {_peak_bytes(10**7, stored=False) / 1e6:,.0f} MB"
        case = "peak memory, 10^8 rows to Parquet"
        yield Comparison(case, large, "10^7 rows", small, round(1 / 1.2, 2), note, "bytes")

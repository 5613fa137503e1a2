"""Compile sweeps for an NVIDIA A100, on a machine that need not have one, and say what they cost.

It fails if a program calls back to the host, or if a sweep computes rows that it does not need.
Name cases to check only those.
"""

import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

import jaxdemog as jd
from benchmarks.life_cycles import MODELS
from jaxdemog.analysis.sweep.run import DEFAULT_OUTPUTS
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.program import program_for
from jaxdemog.outputs.blocks import DenseBlock


def _cownose() -> jd.Model:
    model = jd.cohort_model("cownose", {"movement": "restricted"})
    return model.with_parameters(warming=jd.Uniform(0, 2), feeding=jd.Uniform(0.97, 1.03))


class Case(NamedTuple):
    """What makes a model, and the outputs to ask of it."""

    model: Callable[[], jd.Model]
    outputs: Sequence[str] = DEFAULT_OUTPUTS


CASES = {
    "3 stages": Case(MODELS["3 stages"]),
    "7 stages": Case(MODELS["7 stages"]),
    "54 ages": Case(MODELS["54 ages"]),
    "dense 10": Case(MODELS["dense 10"]),
    "dense 60": Case(MODELS["dense 60"]),
    "100 sizes": Case(MODELS["100 sizes"]),
    "cownose": Case(_cownose),
    "3 stages, lifetime": Case(MODELS["3 stages"], ["generation_time", "life_expectancy"]),
    "3 stages, whole matrix": Case(MODELS["3 stages"], ["damping_ratio", "age_at_maturity"]),
}

A100 = """
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
gpu_device_info { cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64
 threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
 shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
 registers_per_core_limit: 65536 registers_per_block_limit: 65536 clock_rate_ghz: 1.41
 memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864 }
"""

# How often a loop that runs until its rows converge will turn cannot be read from the program.
ASSUMED_TURNS = 3
LAUNCH_SECONDS, WAIT_SECONDS = 4e-6, 15e-6
SWEPT_ROWS = 2**20
LAUNCH, WAIT = np.eye(2, dtype=int)

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r" = .*? ([a-z][a-z-]*)\((.*)")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_CALLBACK = re.compile(r'custom_call_target="[^"]*callback| (send|recv|infeed|outfeed)\(')


def launches_and_waits(hlo: str) -> tuple[int, int]:
    """Kernels that a compiled program starts, and times that the host waits to read a condition."""
    found = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in found}

    def of(name: str) -> np.ndarray:
        total = np.zeros(2, int)
        for kind, rest in _INSTRUCTION.findall(bodies[name]):
            called = dict(re.findall(r"(\w+)=%([\w.-]+)", rest))
            if kind == "while":
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
                    total += int(known[1]) * of(called["body"])
                else:
                    total += ASSUMED_TURNS * of(called["body"])
                    total += (ASSUMED_TURNS + 1) * (of(called["condition"]) + WAIT)
            elif kind == "conditional":
                branches = [n for n in re.findall(r"%([\w.-]+)", rest) if n in bodies]
                total += WAIT + np.max([of(branch) for branch in branches], axis=0)
            elif kind == "call":
                total += of(called["to_apply"])
            elif kind not in _FREE and not kind.endswith("-done"):
                total += LAUNCH
        return total

    launches, waits = of(next(name for entry, name, _ in found if entry))
    return int(launches), int(waits)


def calls_back(hlo: str) -> bool:
    """Whether a compiled program stops to run something on the host."""
    return bool(_CALLBACK.search(hlo))


def rows_computed(model: jd.Model, rows: int, **options: Any) -> int:
    """How many rows the solvers are really given in a sweep of `rows` rows."""
    counts: list[int] = []
    results = DenseBlock.results

    def counted(block: DenseBlock) -> Any:
        jax.debug.callback(lambda _: counts.append(block.rows), block.live[0][0])
        return results(block)

    program_for.cache_clear()
    with mock.patch.object(DenseBlock, "results", counted):
        jd.sweep(model, jd.sample(rows), **options)
        jax.effects_barrier()
    program_for.cache_clear()
    return sum(counts)


def _compile(cases: Sequence[str]) -> Iterator[str]:
    """Print a line for each case, and yield what is wrong."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    card = SingleDeviceSharding(topology.devices[0])
    print("| Case | Rows a chunk | Launches | Waits | Memory | To the host, a row | At most |")
    print("|---|---|---|---|---|---|---|")
    for name in cases:
        model, outputs = CASES[name]
        chunk = PreparedSweep(model(), jd.sample(2**30), outputs).program.chunk
        shapes = jax.tree.map(lambda shape: shape.update(sharding=card), chunk.shapes)
        with jax.enable_x64(True):
            compiled = jax.jit(chunk.function).lower(*shapes).compile()
        hlo, memory = compiled.as_text(), compiled.memory_analysis()
        launches, waits = launches_and_waits(hlo)
        results = memory.output_size_in_bytes
        held = memory.argument_size_in_bytes + memory.temp_size_in_bytes + results
        rate = chunk.rows / (launches * LAUNCH_SECONDS + waits * WAIT_SECONDS)
        print(
            f"| {name} | {chunk.rows:,} | {launches:,} | {waits:,} | {held / 1e6:,.0f} MB "
            f"| {results / chunk.rows:.0f} bytes | {rate:.0e} rows a second |",
            flush=True,
        )
        if calls_back(hlo):
            yield f"{name} calls back to the host."
    print("\nThe rates are estimates from launches and waits alone. No GPU was run.\n")


def _count_rows() -> Iterator[str]:
    """Run a sweep on the CPU, in chunks of a GPU's size."""
    with tempfile.TemporaryDirectory() as folder:
        ways = {"kept": {}, "streamed": {"out": f"{folder}/run"}, "summed": {"keep_rows": False}}
        for way, options in ways.items():
            computed = rows_computed(MODELS["7 stages"](), SWEPT_ROWS, **options)
            print(f"7 stages, {way}: {computed:,} rows computed for {SWEPT_ROWS:,}.", flush=True)
            if computed != SWEPT_ROWS:
                yield f"a sweep whose rows are {way} does not compute each row once."


def main() -> None:
    chosen = sys.argv[1:] or list(CASES)
    if not set(chosen) <= set(CASES):
        sys.exit(f"Choose from: {', '.join(CASES)}")
    jax.config.update("jax_platforms", "cpu")
    # The package asks JAX for its backend wherever a GPU needs other sizes or other code.
    with mock.patch("jax.default_backend", return_value="gpu"):
        faults = [*_compile(chosen), *([] if sys.argv[1:] else _count_rows())]
    sys.exit("\n".join(f"FAILED: {fault}" for fault in faults) or None)


if __name__ == "__main__":
    main()

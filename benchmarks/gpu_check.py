"""Compile sweeps for an NVIDIA A100, on a machine that need not have one, and say what they cost.

Each case runs as it would on the card, but that every compiled step answers with zeros. The check
fails if a step calls back to the host, or if rows are computed that were not asked for. Name cases
to check only those.
"""

import collections
import contextlib
import functools
import multiprocessing
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxdemog as jd
from benchmarks.life_cycles import MODELS
from jaxdemog.engine.chunk import Step
from jaxdemog.engine.program import Chunk
from jaxdemog.engine.workers import cores

ROWS = 2**22


def summed(model: Any, *outputs: str) -> int:
    """A sweep for its summary. Like the others, it returns how many rows it has to compute."""
    jd.sweep(model, jd.sample(ROWS), outputs or ("growth_rate", "elasticity"), keep_rows=False)
    return ROWS


def kept(model: Any) -> int:
    return len(jd.sweep(model, jd.sample(ROWS)))


def streamed(model: Any) -> int:
    with tempfile.TemporaryDirectory() as folder:
        return len(jd.sweep(model, jd.sample(ROWS // 4), out=f"{folder}/run"))


def sobol(model: jd.Model) -> int:
    jd.sobol(model, ROWS)
    return ROWS * (len(model.parameters) + 2)


def cownose() -> jd.Model:
    model = jd.cohort_model("cownose", {"movement": "restricted"})
    return model.with_parameters(warming=jd.Uniform(0, 2), feeding=jd.Uniform(0.97, 1.03))


# A verb; a built-in model's name, or what makes a model; and any outputs but the usual ones.
CASES: dict[str, tuple[Any, ...]] = {
    "3 stages": (summed, MODELS["3 stages"]),
    "3 stages, Sobol study": (sobol, MODELS["3 stages"]),
    "7 stages": (summed, MODELS["7 stages"]),
    "7 stages, kept": (kept, MODELS["7 stages"]),
    "7 stages, streamed": (streamed, MODELS["7 stages"]),
    "54 ages": (summed, MODELS["54 ages"]),
    "dense 10": (summed, MODELS["dense 10"]),
    "dense 60": (summed, MODELS["dense 60"]),
    "100 sizes": (summed, MODELS["100 sizes"]),
    "cownose": (summed, cownose),
    "lifetime": (summed, "manta", "generation_time", "damping_ratio", "age_at_maturity"),
    "simulated": (summed, "small_population", "extinction_risk", "stochastic_growth_rate"),
    "solved": (summed, "fished_shark", "equilibrium.catch", "f_crash", "f_msy"),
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

CARD_BYTES = 0.75 * 85_100_068_864  # JAX takes three quarters
# These leave out the slow tuning of each kernel's instructions, on which no count depends.
UNTUNED = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
# How often a loop that runs until its rows converge will turn cannot be read from the program.
ASSUMED_TURNS = 3
LAUNCH_SECONDS, WAIT_SECONDS = 4e-6, 15e-6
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


@functools.cache
def for_the_card(step: Step) -> jax.stages.Compiled:
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    card = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(lambda shape: shape.update(sharding=card), step.shapes)
    with jax.enable_x64(True):
        return jax.jit(step.function).lower(*shapes).compile(UNTUNED)


@contextlib.contextmanager
def pretended(calls: collections.Counter[Step], fetched: list[int]) -> Iterator[None]:
    """The engine on an A100. It notes each step's `calls`, and the bytes that are `fetched`."""

    @functools.cache
    def answer(step: Step) -> Any:
        with jax.enable_x64(True):
            found = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), for_the_card(step).out_info)
        # A chunk's last result is its first row to redo.
        return (*found[:-1], found[-1] + step.rows) if isinstance(step, Chunk) else found

    def call(step: Step, *_: Any) -> Any:
        calls[step] += 1
        return answer(step)

    def noting(fetch: Callable[..., Any]) -> Callable[..., Any]:
        def noted(given: Any, *more: Any, **options: Any) -> Any:
            fetched.extend(x.nbytes for x in jax.tree.leaves(given) if isinstance(x, jax.Array))
            return fetch(given, *more, **options)

        return noted

    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch("jaxdemog.engine.program.device_bytes", return_value=CARD_BYTES),
        mock.patch.multiple(Step, compiled=lambda step: for_the_card(step), __call__=call),
        mock.patch("jax.device_get", noting(jax.device_get)),
        mock.patch("numpy.asarray", noting(np.asarray)),
        warnings.catch_warnings(action="ignore"),  # the answers mean nothing
    ):
        yield


def check(name: str) -> tuple[str, list[str]]:
    """The case's line of the table, and what is wrong with it."""
    verb, model, *outputs = CASES[name]
    calls, fetched = collections.Counter[Step](), list[int]()
    with pretended(calls, fetched):
        needed = verb(model if isinstance(model, str) else model(), *outputs)
        memory = max(step.bytes_needed() for step in calls)
    chunks = {step: count for step, count in calls.items() if isinstance(step, Chunk)}
    computed, count = sum(step.rows * n for step, n in chunks.items()), sum(chunks.values())
    texts = {step: for_the_card(step).as_text() for step in calls}
    launches, waits = (
        sum(n * np.array(launches_and_waits(texts[s])) for s, n in calls.items()) / count
    )
    rate = computed / count / (launches * LAUNCH_SECONDS + waits * WAIT_SECONDS)
    line = (
        f"| {name} | {computed // count:,} | {launches:,.0f} | {waits:,.0f} | {memory / 1e6:,.0f} "
        f"| {sum(fetched) / needed:.1f} | {rate:.0e} |"
    )
    faults = []
    if any(map(calls_back, texts.values())):
        faults.append(f"{name} calls back to the host.")
    pilot = computed // count if verb is sobol else 0  # a study first finds its outputs' centres
    if not needed <= computed <= needed + pilot:
        faults.append(f"{name} computes {computed:,} rows for {needed:,}.")
    return line, faults


def main() -> None:
    chosen = sys.argv[1:] or list(CASES)
    if not set(chosen) <= set(CASES):
        sys.exit(f"Choose from: {'; '.join(CASES)}")
    # XLA would log each first try at a chunk that is too large for the card.
    os.environ.update(JAX_PLATFORMS="cpu", TF_CPP_MIN_LOG_LEVEL="2")
    print(
        "| Case | Rows a chunk | Launches | Waits | Memory, MB | Bytes a row to the host | Rate |"
    )
    print("|---|---|---|---|---|---|---|")
    faults = []
    with ProcessPoolExecutor(min(cores(), 4), multiprocessing.get_context("spawn")) as pool:
        running = [pool.submit(check, name) for name in reversed(chosen)]  # the slowest come last
        for line, found in (future.result() for future in reversed(running)):
            print(line, flush=True)
            faults += found
    print("\nThe rate is an estimate: the rows a second that launches and waits alone would allow.")
    sys.exit("\n".join(f"FAILED: {fault}" for fault in faults) or None)


if __name__ == "__main__":
    main()

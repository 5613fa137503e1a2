"""What the host spends on a row, with a GPU's chunks and the device's work taken away."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax

import jaxdemog as jd
from benchmarks.harness import Comparison
from benchmarks.life_cycles import MODELS
from jaxdemog.engine.chunk import Step

ROWS = 2**30
BUDGET = 1e-9


def _as_gpu() -> str:
    return "gpu"


@contextlib.contextmanager
def _instant_device() -> Iterator[None]:
    """A step repeats its first answer. Its arguments still go through one of JAX's calls."""
    answers: dict[Step, Any] = {}
    call, nothing = Step.__call__, jax.jit(lambda *arguments: 0, keep_unused=True)

    def instantly(step: Step, *arguments: Any) -> Any:
        if step not in answers:
            answers[step] = jax.block_until_ready(call(step, *arguments))
        else:
            with jax.enable_x64(True):
                nothing(*arguments)
        return answers[step]

    with (
        mock.patch("jax.default_backend", _as_gpu),
        mock.patch.object(Step, "__call__", instantly),
        warnings.catch_warnings(action="ignore"),  # the answers mean nothing
    ):
        yield


def _processor_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def run() -> Iterator[Comparison]:
    summary = partial(jd.sweep, design=jd.sample(ROWS), keep_rows=False)
    cases = {
        f"summary of {name}": (partial(summary, MODELS[name]()), ROWS)
        for name in ("3 stages", "7 stages", "54 ages")
    }
    for name in "3 stages", "7 stages":
        model, samples = MODELS[name](), ROWS // 8
        rows = samples * (len(model.parameters) + 2)
        cases[f"Sobol study of {name}"] = partial(jd.sobol, model, samples), rows
    for case, (work, rows) in cases.items():
        with _instant_device():
            ours = min(_processor_seconds(work) for _ in range(3)) / rows
        yield Comparison(f"the host's time, {case}, a row", ours, "our budget", BUDGET, 1)

"""``jit(vmap(value_and_grad(f)))`` of ``jd.as_function``, beside a sweep of the same rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
from numpy.testing import assert_allclose

import jaxdemog as jd
from benchmarks.harness import Comparison, in_turns
from benchmarks.life_cycles import MODELS


def run() -> Iterator[Comparison]:
    for name in ("3 stages", "7 stages", "54 ages"):
        model = MODELS[name]()
        function = jax.jit(jax.vmap(jax.value_and_grad(jd.as_function(model))))
        for rows in (2**16, 2**20):
            sweep = partial(jd.sweep, model, jd.sample(rows), ["growth_rate", "sensitivity"])
            swept = sweep()
            with jax.enable_x64(True):
                values = {key: jax.device_put(swept[key]) for key in model.parameters}
                for key, slope in _finished(function, values)[1].items():
                    assert_allclose(slope, swept[f"sensitivity.{key}"], rtol=1e-9, atol=1e-13)
                ours, theirs = in_turns(partial(_finished, function, values), sweep, repeats=9)
            case = f"as_function, {name}, a row of {rows:,}"
            yield Comparison(case, ours / rows, "jd.sweep", theirs / rows, 0.333)


def _finished(function: Any, values: Any) -> Any:
    return jax.block_until_ready(function(values))

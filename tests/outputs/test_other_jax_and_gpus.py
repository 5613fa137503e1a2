"""A JAX whose traces are not understood, and what a GPU would make of a user's function."""

import json
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from benchmarks import gpu_check
from jaxdemog.core.traces import Trace, digest
from jaxdemog.outputs.sparse import pattern, primitives


def two_stages(p):
    return jnp.stack([jnp.stack([0.0, p["f"]]), jnp.stack([0.5, 0.25])])


@pytest.fixture
def later_jax(monkeypatch):
    monkeypatch.setattr(pattern, "NEWEST_TESTED_JAX", (0, 0))
    pattern.pattern_of.cache_clear()
    yield
    pattern.pattern_of.cache_clear()


@pytest.mark.usefixtures("later_jax")
@pytest.mark.parametrize(
    "misread",
    [lambda *xs, renamed: np.stack(xs, renamed), lambda *xs, axis: np.stack(xs[::-1], axis)],
    ids=["fails", "is wrong"],
)
def test_a_trace_that_is_misread_goes_to_the_general_solver(monkeypatch, misread):
    monkeypatch.setitem(primitives._MOVEMENT, "stack", misread)
    monkeypatch.setitem(
        primitives._MOVEMENT,
        "concatenate",
        lambda *xs, dimension: misread(*(x[0] for x in xs), axis=0),
    )
    f = np.array([1.5, 3.0])
    with pytest.warns(jd.DemographyWarning, match="general solver"):
        result = jd.sweep(jd.Model(two_stages, {"f": 1.0}), jd.rows({"f": f}), "stable_stage")
    rate = 0.125 + np.sqrt(0.125**2 + f / 2)
    assert_allclose(result[result.columns[1]], f / (f + rate), rtol=1e-14)


@pytest.mark.usefixtures("later_jax", "x64")
def test_a_later_jax_that_is_read_rightly_keeps_the_fast_solver():
    model = jd.load_model("manta")
    assert pattern.pattern_of(model.trace(), (None, None, 0.9, 0.5)).plan is not None


def test_float32_products_and_their_slopes_are_not_left_to_tf32():
    @jax.custom_jvp
    def squared(A):
        return A @ A

    squared.defjvp(lambda A, dA: (squared(*A), A[0] @ dA[0] + dA[0] @ A[0]))

    def function(A):
        return jnp.einsum("ij,jk", jax.jit(squared)(A), A)

    A = jnp.ones((3, 3), "float32")
    trace = Trace("it", function, function, A)
    text = jax.jit(jax.value_and_grad(lambda A: trace(A)[0].sum())).lower(A).as_text()
    products = re.findall(r"dot_general .*", text)
    assert len(products) > 4
    assert all("HIGHEST, HIGHEST" in line for line in products)
    # Stored sweeps are resumed by the digest of the function as it was written.
    assert Trace("it", None, jnp.dot, A, A).digest == digest(jax.make_jaxpr(jnp.dot)(A, A))


def test_devices_says_why_a_plugin_failed(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/card.py").write_text("def initialize(): raise OSError('old driver')")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    done = subprocess.run(
        [sys.executable, "-m", "jaxdemog", "devices", "--json"],
        env=os.environ | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        check=True,
    )
    (problem,) = json.loads(done.stdout)["problems"]
    assert problem.endswith("jax_plugins.card.initialize(): old driver")


def test_the_gpu_check_counts_loops_and_sees_a_callback():
    hlo = """
%body (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  %a = f64[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = f64[] copy(%a)
}
%test (p: f64[]) -> pred[] {
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%fused
}
ENTRY %main (p: f64[]) -> f64[] {
  %w = (f64[], s32[]) while(%p), condition=%test, body=%body, x={"known_trip_count":{"n":"10"}}
  ROOT %v = f64[] while(%w), condition=%test, body=%body
}
"""
    turns = gpu_check.ASSUMED_TURNS
    assert gpu_check.launches_and_waits(hlo) == (20 + 3 * turns + 1, turns + 1)
    for function, calls in ((jnp.sin, False), (lambda x: jax.pure_callback(np.sin, x, x), True)):
        assert (
            gpu_check.calls_back(jax.jit(function).lower(jnp.ones(2)).compile().as_text()) is calls
        )

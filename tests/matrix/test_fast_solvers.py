"""The solvers of dense life cycles and of chains, against LAPACK, and what they must not trust."""

import functools
import json
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.matrix import sparse, squaring
from jaxdemog.matrix.chains import Chained, by_kind
from jaxdemog.matrix.elimination import plan_around

pytestmark = pytest.mark.usefixtures("x64")


def assert_right(found, row, A, rtol):
    for ours, matrix in ((found.right, A), (found.left, A.T)):
        values, vectors = np.linalg.eig(matrix)
        vector = vectors[:, values.real.argmax()].real
        assert_allclose(found.value[row], values.real.max(), rtol=1e-13)
        assert_allclose(ours[:, row] / ours[0, row], vector / vector[0], rtol=rtol)


@pytest.mark.parametrize(("n", "rows_first"), [(6, False), (30, True)])
def test_squaring_is_right_or_says_that_it_may_not_be(n, rows_first):
    block = np.random.default_rng(0).uniform(0.1, 1, (n // 2, n // 2)) / n

    def patches(within, between):
        return np.kron([[1, between], [between, within]], block)

    # In the ties, every vector that treats the patches alike has no residual from the start.
    right = [patches(0.5, 0.3), patches(0.99, 0.002), 1e4 * patches(1, 0.5)]
    wrong = [patches(1, 0), patches(1, 1e-12), np.kron([[0, 1], [1, 0]], block), 0 * right[0]]
    stack = np.array([*right, *wrong, right[0]])
    solve = jax.jit(functools.partial(squaring.solve, rows_first=rows_first))
    valid = np.arange(len(stack)) < len(stack) - 1

    def solved(stack):
        return jax.device_get(solve(stack if rows_first else np.moveaxis(stack, 0, -1), valid))

    found = solved(stack)
    assert found.trusted.tolist() == [True] * 3 + [False] * 5
    assert np.isnan(found.value[-1])
    for row, A in enumerate(right):
        assert_right(found, row, A, rtol=1e-11)
    among_equals = solved(np.array([right[0]] * len(stack)))
    assert np.array_equal(among_equals.right[:, 0], found.right[:, 0])


@pytest.mark.parametrize(
    ("n", "stays", "backend"), [(12, False, "gpu"), (36, True, "cpu"), (72, False, "cpu")]
)
def test_chains_with_gaps_in_breeding(n, stays, backend):
    rng, age = np.random.default_rng(n), np.arange(n)
    A = np.diag(rng.uniform(0.8, 0.95, n - 1), -1) + np.diag(0.1 * stays * (age % 4 == 1))
    A[0] += rng.uniform(0.1, 0.3, n) * (age % 5 != 3) * (age > 1)
    arcs = sorted(zip(*(x.tolist() for x in np.nonzero(A)), strict=True), key=by_kind)
    values = np.array([[A[arc]] for arc in arcs])
    solve = functools.partial(sparse.solve, plan_around(n, arcs, 0, 1000), Chained)
    with mock.patch("jax.default_backend", return_value=backend):
        found = jax.device_get(jax.jit(solve)(values, np.array([True])))
    assert found.trusted.all()
    assert_right(found, 0, A, rtol=1e-9)


def test_soay_sheep_on_a_mesh_of_sizes(reference):
    """Ellner, Childs & Rees (2016), chapter 2. Its answer is the same from 30 points on."""
    case = json.loads((reference / "sizes/soay_sheep.json").read_text())
    width, normal, logistic = 2.1 / 30, jax.scipy.stats.norm.pdf, jax.nn.sigmoid
    z = 1.6 + width * (np.arange(30) + 0.5)

    def life_cycle(p):
        alive = width * logistic(p["s0"] + p["s1"] * z)
        lambs = alive * logistic(p["b0"] + p["b1"] * z) * logistic(p["r0"]) / 2
        growth = normal(z[:, None], p["g0"] + p["g1"] * z, p["g_sd"])
        return alive * growth, lambs * normal(z[:, None], p["c0"] + p["c1"] * z, p["c_sd"])

    design = jd.rows({name: [x, np.nan] for name, x in case["parameters"].items()})
    result = jd.sweep(
        jd.Model(life_cycle, case["parameters"]), design, ["growth_rate", "sensitivity"]
    )
    assert list(result["status"]) == ["ok", "missing or infinite entry"]
    assert_allclose(result["growth_rate"][0], case["own"]["growth_rate_by_m"]["30"], rtol=1e-9)
    for name, slope in case["own"]["sensitivity_of_growth_rate"].items():
        assert_allclose(result[f"sensitivity.{name}"][0], slope, atol=1e-5)

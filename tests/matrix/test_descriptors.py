import json

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd

pytestmark = pytest.mark.usefixtures("x64")
BREEDS = [[0, 1.0], [0, 0]]


@pytest.mark.slow
def test_published_matrices(reference):
    checked = 0
    for line in (reference / "matrices/published_matrices.jsonl").read_text().splitlines():
        case = json.loads(line)
        if "generation_time_log_ratio" not in case["expected"] or len(case["A"]) not in (4, 6):
            continue  # other sizes are checked through jd.analyze
        U, F = np.array(case["U"], float), np.array(case["F"], float)
        ours = {
            "net_reproductive_rate": jd.net_reproductive_rate(U, F),
            "life_expectancy": jd.life_expectancy(U),
            "generation_time_log_ratio": jd.generation_time(U, F),
            "generation_time_parent_age": jd.generation_time(U, F, "parent_age"),
            "generation_time_cohort_from_first_stage": jd.generation_time(U, F, "cohort"),
        }
        for name, value in ours.items():
            assert_allclose(value, case["expected"][name], rtol=1e-11, err_msg=case["id"] + name)
        checked += 1
    assert checked > 25


def test_immortal_stages():
    U = [[0, 0], [0.5, 1]]
    assert jd.net_reproductive_rate(U, BREEDS) == np.inf
    assert np.all(jd.life_expectancy(U) == np.inf)
    assert jd.generation_time(U, BREEDS) == jd.generation_time(U, BREEDS, "cohort") == np.inf
    assert_allclose(jd.generation_time(U, BREEDS, "parent_age"), 4.73205080757, rtol=1e-11)
    # The immortal stage is barren, or no newborn ever reaches it.
    assert jd.net_reproductive_rate(U, [[0.7, 0], [0, 0]]) == pytest.approx(0.7)
    assert jd.net_reproductive_rate([[0.5, 0], [0, 1]], [[0.2, 1], [0, 0]]) == pytest.approx(0.4)


@pytest.mark.parametrize(
    "U", [[[0.999, 0.3], [0.001, 0.7]], [[0.1, 0.7], [0.9, 0.3]], [[2, 0], [1, 3]]]
)
def test_survival_of_one_or_more_never_gives_a_finite_life(U):
    assert np.all(jd.life_expectancy(U) == np.inf)


def _time(f):
    return jd.generation_time(jnp.array([[0, 0], [0.5, 0.5]]), f * jnp.array(BREEDS))


time_and_derivatives = jax.jit(lambda f: (_time(f), jax.grad(_time)(f), jax.hessian(_time)(f)))


@pytest.mark.parametrize("excess", [0, 1e-15, -1e-9, 1e-5, 0.019, 0.021, -0.029, 0.031, 2])
def test_log_ratio_is_smooth_through_a_stationary_population(excess):
    def exact(f):
        return mpmath.log(f) / mpmath.log((1 + mpmath.sqrt(1 + 8 * f)) / 4)

    with mpmath.workdps(150):
        at = mpmath.mpf(1 + excess) + mpmath.mpf(10) ** -30
        expected = [float(mpmath.diff(exact, at, order)) for order in range(3)]
    ours = time_and_derivatives(1.0 + excess)
    for value, right, tolerance in zip(ours, expected, (1e-13, 1e-10, 1e-8), strict=True):
        assert_allclose(value, right, rtol=tolerance)


def test_derivatives_of_closed_forms():
    def measures(s):
        U = jnp.array([[0, 0], [0.5, s]])
        cohort = jd.generation_time(U, BREEDS, "cohort")
        return jnp.stack([jd.net_reproductive_rate(U, BREEDS), jd.life_expectancy(U)[1], cohort])

    assert_allclose(jax.jacrev(measures)(0.75), [8, 16, 16], rtol=1e-12)
    assert_allclose(jax.hessian(measures)(0.75), [64, 128, 128], rtol=1e-12)


def test_undefined_is_nan():
    U, barren = [[0, 0], [0.5, 0.5]], np.zeros((2, 2))
    assert jd.net_reproductive_rate(U, barren) == 0
    for method in ("log_ratio", "parent_age", "cohort"):
        assert np.isnan(jd.generation_time(U, barren, method))
    assert np.isnan(jd.life_expectancy([[0, 0], [-0.5, 0.5]])).all()
    assert np.isnan(jd.net_reproductive_rate(U, [[0, np.nan], [0, 0]]))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxdemog as jd
from jaxdemog.outputs.steps import Extent, steps_of

AGE = np.arange(1, 31)


def shark(p):
    survival = jnp.full(30, jnp.exp(-2 / (p["alpha"] + 30)))
    return jd.leslie(survival, p["pups"], census="post-breeding", maturity=p["alpha"])


def euler_lotka(alpha, pups=1.0):
    births = np.exp(-2 * AGE / (alpha + 30)) * pups * (alpha <= AGE)
    return brentq(lambda rate: births @ rate**-AGE - 1, 0.5, 3, xtol=1e-14)


def across(alpha):
    return (euler_lotka(alpha + 1) - euler_lotka(alpha - 1)) / 2


SHARK = jd.Model(shark, {"alpha": jd.Integer(8, 12), "pups": 1.0})


def test_later_maturity_harms_although_it_lowers_mortality():
    result = jd.sweep(SHARK, jd.grid(alpha=[9, 10, 11]))
    expected = [across(alpha) * alpha / euler_lotka(alpha) for alpha in (9, 10, 11)]
    assert_allclose(result["elasticity.alpha"], expected, rtol=1e-9)
    assert max(expected) < -0.1
    assert "alpha acts in steps" in repr(result)
    assert result.to_dict()["steps"] == {"alpha": "from 1 below to 1 above"}


def test_a_fixed_step_is_marked_in_every_verb():
    fixed = SHARK.with_parameters(alpha=10, pups=jd.Uniform(0.5, 1.5))
    analysis = jd.analyze(fixed)
    assert analysis.parameters.loc["alpha", "sensitivity"] == pytest.approx(across(10), rel=1e-9)
    assert list(analysis.steps) == ["alpha"]
    swept = jd.sweep(fixed, jd.grid(pups=[1.0]), "sensitivity.alpha")
    assert swept["sensitivity.alpha"] == pytest.approx(across(10), rel=1e-9)
    with pytest.warns(jd.DemographyWarning, match="alpha acts in steps"):
        jax.eval_shape(jax.grad(jd.as_function(fixed)), {"alpha": 10.0})
    with pytest.warns(jd.DemographyWarning, match="alpha acts in steps"):
        jd.calibrate(fixed, {"growth_rate": euler_lotka(9.5)}, {"alpha": (9.1, 10)})
    screened = jd.screen(fixed.with_parameters(alpha=jd.Uniform(8, 12)), 32)
    assert np.isnan(screened["total_bound"]["growth_rate"]["alpha"].value)
    assert "alpha acts in steps" in repr(screened)


def step_of(entry, low, high):
    model = jd.Model(lambda p: jnp.array([[entry(p["x"])]]), {"x": low})
    with jax.enable_x64(True):
        return steps_of(model.trace(), 0, (Extent(low, (low + high) / 2, high),))


@pytest.mark.parametrize(
    ("entry", "low", "high", "width"),
    [
        (lambda x: jnp.round(4 * x), 0.3, 2.1, 0.25),
        (lambda x: jnp.floor(x / 12) + x, 100, 100, 12),
        (lambda x: jnp.arange(20.0)[x.astype(int)], 2, 2, 1),
        (lambda x: jnp.sum(x == AGE) + 1.0, 3, 9, 1),
        (lambda x: jax.lax.scan(lambda n, a: (n + (a > x), None), 0.0, AGE)[0], 7.5, 7.5, 1),
        (lambda x: jnp.where(x > 28.3, 0.5, 0.9), 25, 30, np.inf),
        (lambda x: jnp.where(x > 28.3, 0.5, 0.9), 20, 25, None),
        (lambda x: jnp.where(x > 0.4, 2 * x - 0.4, x), 0, 1, None),  # a corner
        (lambda x: jnp.where(x > 0, jax.nn.sigmoid(500 * (x - 0.5)), 0), 0.1, 0.9, None),
    ],
)
def test_steps_are_told_from_corners_and_steep_curves(entry, low, high, width):
    step = step_of(entry, low, high)
    assert (step and step.width) == width


@given(st.floats(1, 29), st.floats(0, 10))
def test_an_age_steps_by_one_wherever_it_lies(low, span):
    with jax.enable_x64(True):
        extents = Extent(low, low + span / 2, low + span), Extent(1, 1, 1)
        assert steps_of(SHARK.trace(), 0, extents).width == 1
        assert steps_of(SHARK.trace(), 1, extents) is None


def test_a_breeding_interval_is_differenced_on_the_side_that_exists():
    def life_cycle(p):
        return jd.leslie(jnp.full(9, 0.8), 1.0, census="post-breeding", breeding_interval=p["k"])

    result = jd.sweep(
        jd.Model(life_cycle, {"k": 1}), jd.grid(k=[1, 2, 3]), ["growth_rate", "sensitivity"]
    )
    one, two, three = result["growth_rate"]
    assert_allclose(result["sensitivity.k"][:2], [two - one, (three - one) / 2], rtol=1e-12)


def test_a_formula_that_jumps_has_no_silent_slope():
    with pytest.warns(jd.DemographyWarning, match="compares or rounds"):
        jd.analyze("manta", outputs="sensitivity(growth_rate > 1).sigma_a")


def test_a_range_that_spans_zero_is_given_per_unit():
    model = jd.Model(
        lambda p: jnp.array([[jnp.exp(-0.02 * p["warming"])]]), {"warming": jd.Uniform(-3, 1)}
    )
    result = jd.sweep(model, jd.sample(256))
    assert result.summary().loc["elasticity.warming", "mean"] > 0  # which reads as helpful
    assert result.to_dict()["per_unit"]["warming"]["mean"] == pytest.approx(-2, rel=1e-12)
    assert "Parameters by elasticity" not in repr(result)

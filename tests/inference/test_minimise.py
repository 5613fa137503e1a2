import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from jaxdemog.inference.estimates import from_draws
from jaxdemog.inference.minimise import least_squares, minimise

pytestmark = pytest.mark.usefixtures("x64")

OPEN = {"lower": np.full(3, -np.inf), "upper": np.full(3, np.inf)}
seeds = st.integers(0, 2**32)


def linear(x, design, y):
    return design @ x - y


def regression(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(12, 3)), rng.normal(size=12)


def awkward(x, which):
    """Several hard losses behind one compilation."""
    a, b = x
    valley = 100 * (b - a**2) ** 2 + (1 - a) ** 2
    wells = (a**2 - 1) ** 2 + 0.3 * a + b**2
    ridge = (a * b - 2) ** 2
    hole = 5 * a - 3 * jnp.log(jnp.where(which == 3, a, 1)) + (b - 1) ** 2
    return jnp.select([which == i for i in range(5)], [valley, wells, ridge, hole, a**2 - b**2])


def from_starts(which, *starts):
    return minimise(awkward, np.array((starts * 2)[:2], float), (which,), tolerance=1e-18)


@given(seeds)
def test_estimates_and_covariance_do_not_depend_on_units(seed):
    design, y = regression(seed)
    units = np.array([1e-2, 1, 1e3])
    fit = least_squares(linear, np.zeros(3), (design * units, y), **OPEN)
    assert fit.converged
    assert fit.rank == 3
    np.testing.assert_allclose(fit.x * units, np.linalg.lstsq(design, y)[0], atol=1e-6)
    covariance = fit.covariance * np.outer(units, units)
    np.testing.assert_allclose(covariance, np.linalg.inv(design.T @ design), atol=1e-10)


@given(seeds)
def test_bounded_fits_match_scipy_and_report_their_bounds(seed):
    design, y = regression(seed)
    lower, upper = np.array([0, -np.inf, -0.2]), np.array([np.inf, 0.1, 0.2])
    fit = least_squares(linear, np.array([1.0, 0, 0]), (design, y), lower=lower, upper=upper)
    expected = lsq_linear(design, y, (lower, upper), method="bvls")
    assert fit.converged
    np.testing.assert_allclose(fit.x, expected.x, atol=1e-6)
    np.testing.assert_array_equal(fit.at_bound, expected.active_mask != 0)
    np.testing.assert_array_equal(np.isnan(fit.se), expected.active_mask != 0)


def test_a_flat_direction_spoils_only_the_parameters_in_it():
    design, y = regression(0)
    design[:, 1] = 2 * design[:, 0]
    fit = least_squares(linear, np.zeros(3), (design, y), **OPEN)
    assert (fit.converged, fit.rank, fit.flat.tolist()) == (True, 2, [True, True, False])
    assert fit.se[2] ** 2 == pytest.approx(np.linalg.inv(design[:, 1:].T @ design[:, 1:])[1, 1])


def test_a_curved_valley_is_followed_to_its_end():
    fit = from_starts(0, [-1.2, 1])
    assert fit.converged
    np.testing.assert_allclose(fit.x, [1, 1], atol=1e-8)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv([[802, -400], [-400, 200]]), 1e-6)


def test_the_best_of_several_starts_is_kept():
    roots = np.sort(np.roots([4, 0, -4, 0.3]))
    assert from_starts(1, [2, 1]).x[0] == pytest.approx(roots[2], 1e-7)
    assert from_starts(1, [2, 1], [-2, 1]).x[0] == pytest.approx(roots[0], 1e-7)


def test_a_curved_ridge_is_flat():
    fit = from_starts(2, [3, 3])
    assert (fit.converged, fit.rank, fit.flat.all()) == (True, 1, True)
    assert np.prod(fit.x) == pytest.approx(2)


def test_undefined_points_are_stepped_back_from():
    np.testing.assert_allclose(from_starts(3, [1.9, 0]).x, [0.6, 1], 1e-7)
    np.testing.assert_allclose(from_starts(3, [-1, 0], [1.9, 0]).x, [0.6, 1], 1e-7)
    assert not from_starts(3, [-1, 0]).converged


def test_a_saddle_or_an_endless_slope_is_not_convergence():
    assert not from_starts(4, [1, 0]).converged
    assert not from_starts(4, [1, 1]).converged


def test_thousands_of_binomial_fits_run_at_once():
    def loss(p, alive):
        return -jnp.sum(alive * jnp.log(p) + (2000 - alive) * jnp.log1p(-p))

    alive = np.arange(2001.0)
    fits = jax.vmap(lambda k: minimise(loss, np.array([0.5]), (k,), lower=0, upper=1))(alive)
    p = alive / 2000
    assert fits.converged.all()
    np.testing.assert_allclose(fits.x[:, 0], p, atol=2e-7)
    np.testing.assert_allclose(fits.se[1:-1, 0], np.sqrt(p * (1 - p) / 2000)[1:-1], 1e-4)
    assert np.flatnonzero(fits.at_bound).tolist() == [0, 2000]


@pytest.mark.parametrize("n", [2, 1001, 200_000])
@pytest.mark.parametrize("arrange", [np.array, np.sort, np.round])
def test_summaries_of_draws_are_the_exact_quantiles(n, arrange):
    draws = arrange(3 * np.random.default_rng(n).lognormal(size=n))
    found = from_draws(draws)
    expected = np.quantile(draws, [0.025, 0.5, 0.975])
    np.testing.assert_allclose([found.lower, found.value, found.upper], expected, 1e-13)

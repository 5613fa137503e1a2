"""The samplers' distribution functions against SciPy's. docs/risk.md states these errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxdemog.matrix import sampling

pytestmark = pytest.mark.usefixtures("x64")
EVEN = ((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)
SCORES = np.linspace(-5.3, 5.3, 401)
binomial, poisson = jax.jit(sampling.binomial), jax.jit(sampling.poisson)


@jax.jit
def curve(a, b):
    coefficients = sampling.log_odds_curve(a, b)
    return coefficients[0] + sampling.rise_of(coefficients, SCORES)


def stated_error(shape):
    return 1e-5 if shape >= 1 else 1e-3 if shape >= 0.3 else 1e-2


def error(drawn, exact):
    values, counts = np.unique(drawn, return_counts=True)
    return np.abs(np.cumsum(counts) / len(drawn) - exact.cdf(values)).max()


@given(st.integers(0, 60) | st.integers(0, 10**9), st.floats(0, 1) | st.floats(1e-9, 1e-6))
def test_binomial_counts(count, chance):
    drawn = np.asarray(
        binomial(EVEN, jnp.full(EVEN.shape, float(count)), jnp.full(EVEN.shape, chance))
    )
    assert error(drawn, stats.binom(count, chance)) < 2.5e-4
    assert 0 <= drawn.min() <= drawn.max() <= count


@given(st.floats(0, 30) | st.floats(0, 1e9))
def test_poisson_counts(mean):
    assert (
        error(np.asarray(poisson(EVEN, jnp.full(EVEN.shape, mean))), stats.poisson(mean)) < 2.5e-4
    )


@given(st.floats(-1, 6), st.floats(-1, 6))
def test_beta_and_gamma_values(log_a, log_b):
    a, b, exact = 10**log_a, 10**log_b, stats.norm.cdf(SCORES)
    y = np.asarray(curve(a, b))
    found = np.where(
        y < 0, stats.beta.cdf(special.expit(y), a, b), stats.beta.sf(special.expit(-y), b, a)
    )
    assert np.abs(found - exact).max() < stated_error(min(a, b))
    found = stats.gamma.cdf(np.exp(curve(a, None)), a)
    assert np.abs(found - exact).max() < stated_error(a)


def test_uniforms_are_even_and_unrelated_across_trajectories_places_and_seeds():
    def table(seed):
        key = sampling.keys(jnp.array([0, seed], np.uint32), jnp.arange(20_000))
        return np.asarray(sampling.uniform(key, jnp.arange(12)[:, None]), float)

    u = table(0)
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.01
    series = np.vstack([u, np.roll(u, 1, axis=1), table(1)])
    assert np.abs(np.corrcoef(series) - np.eye(36)).max() < 4.5 / 20_000**0.5

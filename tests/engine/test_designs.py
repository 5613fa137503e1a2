import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import qmc

import jaxdemog as jd
from jaxdemog.engine import uniforms
from jaxdemog.models.inputs import Inputs

UNIT = Inputs({name: jd.Uniform(0, 1) for name in "abc"})
CHUNK = 1024


def drawn(design, inputs=UNIT, chunk=CHUNK):
    columns = design.columns(inputs, chunk, "float64")
    return np.hstack([columns(start) for start in range(0, len(design), chunk)])[:, : len(design)]


def test_direction_numbers_give_scipys_sobol_points():
    numbers, index = uniforms.direction_numbers(40), np.arange(4096)
    points = np.zeros((4096, 40), np.uint64)
    for bit in range(12):
        points[(index ^ index >> 1) >> bit & 1 == 1] ^= numbers[:, bit]
    assert_array_equal(points / 2.0**64, qmc.Sobol(40, scramble=False).random(4096))


@given(st.integers(0, 2**63 - 1), st.sampled_from([0, 2**32, 2**47]))
def test_any_aligned_stretch_of_a_sobol_sample_is_a_net(seed, start):
    a, b, c = np.array(jd.sample(2**48, seed=seed).columns(UNIT, CHUNK, "float64")(start))
    assert len(set((c * CHUNK).astype(int))) == CHUNK
    for bits in range(11):
        cells = zip((a * 2**bits).astype(int), (b * 2 ** (10 - bits)).astype(int), strict=True)
        assert len(set(cells)) == CHUNK


@given(st.integers(1, 3000), st.integers(0, 10**9))
def test_a_latin_hypercube_has_one_row_in_each_stratum(n, seed):
    strata = (drawn(jd.sample(n, seed=seed, method="lhs")) * n).astype(int)
    assert_array_equal(np.sort(strata), np.tile(np.arange(n), (3, 1)))


@pytest.mark.parametrize("method", uniforms.METHODS)
def test_samples_are_uniform_independent_and_follow_the_seed(method):
    u = drawn(jd.sample(20_000, seed=1, method=method))
    assert min(stats.kstest(column, "uniform").pvalue for column in u) > 0.001
    cells = np.histogramdd(u.T, bins=6, range=[(0, 1)] * 3)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.001
    assert_array_equal(u, drawn(jd.sample(20_000, seed=1, method=method), chunk=48))
    assert not np.isin(u, drawn(jd.sample(20_000, seed=2, method=method))).any()


@pytest.mark.parametrize("method", uniforms.METHODS)
def test_row_numbers_do_not_wrap_at_32_bits(method):
    columns = jd.sample(2**40, method=method).columns(UNIT, CHUNK, "float64")
    stretches = np.array([columns(start) for start in (0, 2**31, 2**32, 2**33, 2**39)])
    assert len(np.unique(stretches)) == stretches.size
    assert_allclose(stretches.mean(axis=2), 0.5, atol=0.04)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 50))
def test_a_grid_is_the_product_of_its_axes(lengths, chunk):
    axes = {name: np.arange(n) / 8 for name, n in zip("abc", lengths, strict=False)}
    assert_array_equal(
        drawn(jd.grid(**axes), chunk=chunk).T, list(itertools.product(*axes.values()))
    )


def test_a_grid_past_32_bits():
    axis = np.arange(10_000)
    rows = jd.grid(a=axis, b=axis, c=axis).columns(UNIT, 2, "float64")(1234_5678_9999)
    assert_array_equal(np.transpose(rows), [[1234, 5678, 9999], [1234, 5679, 0]])


def test_a_copula_keeps_its_marginals_and_has_the_rank_correlation():
    parameters = {"a": jd.Beta(6, 3), "b": jd.LogNormal(0, 1), "c": jd.Uniform(0, 1)}
    a, b, c = drawn(jd.sample(2**15), Inputs(parameters, correlations={("a", "b"): -0.7}))
    assert_allclose(stats.spearmanr(a, b)[0], 6 / np.pi * np.arcsin(-0.7 / 2), atol=1e-3)
    assert abs(stats.spearmanr(a, c)[0]) < 1e-3
    assert stats.kstest(b, stats.lognorm(1).cdf).statistic < 3e-3


def test_dirichlet_shares_sum_to_one_with_the_right_covariance():
    shares = drawn(jd.sample(2**15), Inputs({("a", "b", "c"): jd.Dirichlet([12, 5, 3])}))
    assert_allclose(shares.sum(axis=0), 1, rtol=1e-15)
    assert_allclose(shares.mean(axis=1), [0.6, 0.25, 0.15], atol=1e-5)
    assert_allclose(np.cov(shares), stats.dirichlet([12, 5, 3]).cov(), rtol=2e-3)


def test_joint_draws_stay_together_beside_distributions():
    model = jd.Model(lambda p: jnp.ones((1, 1)), dict(UNIT.parameters))
    x = np.random.default_rng(0).normal(size=64)
    a, b, c = drawn(
        jd.sample(1024), model.with_draws(pd.DataFrame({"A": x, "y": -x}), a="A", c="y")
    )
    assert_array_equal(a, -c)
    assert_array_equal(np.unique(a, return_counts=True)[1], np.full(64, 16))
    assert stats.kstest(b, "uniform").statistic < 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.sample(0), "whole number"),
        (lambda: jd.sample(10**15), "whole number"),
        (lambda: jd.sample(10, seed=-1), "seed"),
        (lambda: jd.sample(10, method="latin"), "lhs"),
        (lambda: jd.grid(), "needs a parameter"),
        (lambda: jd.grid(a=[]), "finite numbers"),
        (lambda: jd.grid(a=[0.5, np.nan]), "finite numbers"),
        (lambda: jd.grid(a=["0.5"]), "finite numbers"),
        (lambda: jd.grid(a=[[1, 2], [3, 4]]), "finite numbers"),
        (lambda: jd.grid(**dict.fromkeys("abcdef", range(1000))), "at most"),
        (lambda: jd.grid(aa=[1]).varying(UNIT), "Did you mean 'a'"),
        (lambda: jd.rows({"a": [1], "chain": [1]}).varying(UNIT), "'chain'.*remove that column"),
        (lambda: jd.sample(8).varying(Inputs({"a": 1})), "nothing to sample"),
        (lambda: jd.grid(a=[1]).varying(Inputs({("a", "b"): jd.Dirichlet([1, 1])})), "sum to 1"),
        (
            lambda: Inputs(UNIT.parameters, correlations={("a", "b"): 0.9, ("b", "c"): 0.9}),
            "contradict",
        ),
    ],
)
def test_bad_designs(make, message):
    with pytest.raises(jd.InputError, match=message):
        make()

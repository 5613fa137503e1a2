import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdemog as jd
from tests.matrix import oracle

A = np.array([[0, 0, 1.5], [0.4, 0.5, 0], [0, 0.25, 0.9]])
STAGES = ["calf", "young", "adult"]


def extremes(result):
    return [
        getattr(result, f"max_{name}{suffix}")
        for name in ("amplification", "attenuation")
        for suffix in ("", "_time")
    ]


@given(st.sampled_from(oracle.STRUCTURES), st.integers(0, 10**6))
def test_indices_are_those_of_a_long_plain_projection(structure, seed):
    M = oracle.generate(structure, 4, seed)
    start = np.random.default_rng(seed).uniform(0, 100, 4)
    result = jd.project(M, start, 2)
    assert_allclose(result.numbers, [start, M @ start, M @ M @ start])
    standard, numbers, sizes = M / result.growth_rate, start / start.sum(), []
    for _ in range(6_000):
        sizes.append(numbers.sum())
        numbers = standard @ numbers
    assert_allclose([result.reactivity, result.inertia], [sizes[1], np.mean(sizes[-4:])], 1e-6)
    high, high_time, low, low_time = extremes(result)
    assert_allclose([high, low], [max(sizes), min(sizes)], 1e-6)
    for level, time in ((high, high_time), (low, low_time)):
        assert_allclose(sizes[int(min(time, 5_999))], level, 1e-6)


def test_the_bounds_are_the_indices_of_one_animal_in_each_stage():
    for seed in range(3):
        M = oracle.generate("leslie", 4, seed)
        bounds, sizes = jd.project(M, 100, 2).bounds, oracle.relative_sizes(M, range(2000))
        assert_allclose(bounds[["reactivity", "inertia"]].T, sizes[[1, -1]], 1e-9)
        for column, levels in (("amplification", sizes.max(0)), ("attenuation", sizes.min(0))):
            times = bounds[f"max_{column}_time"].clip(upper=1999).astype(int)
            assert_allclose([bounds[f"max_{column}"], sizes[times, range(4)]], [levels] * 2, 1e-9)


def test_a_total_starts_at_the_stable_stage_and_never_strays():
    for seed in range(10):
        result = jd.project(oracle.generate("leslie", 4, seed), 500, 2)
        assert_allclose(result.total, 500 * result.growth_rate ** np.arange(3))
        assert_allclose(extremes(result), [1, 0, 1, 0])


def test_a_cycle_peaks_in_its_first_round():
    for fecundity in np.linspace(0.8, 30, 12):
        result = jd.project([[0, 0, fecundity], [0.1, 0, 0], [0, 0.2, 0]], [0, 0, 1])
        peak = fecundity / (0.02 * fecundity) ** (1 / 3)
        assert extremes(result)[:2] == pytest.approx([peak, 1])


def test_a_tiny_trough_is_not_mistaken_for_the_long_run():
    M = np.array([[0, 0, 5e14], [1e-15, 0, 0], [0, 1, 0.5]])  # lambda is 1
    assert_allclose(extremes(jd.project(M, [1, 0, 0]))[2:], [1e-15, 1])


@pytest.mark.parametrize(("stasis", "time"), [(0, 1), (0.1, np.inf), (0.99, np.inf)])
def test_the_old_alone_die_out(stasis, time):
    result = jd.project([[1, 0], [0.5, stasis]], [0, 10])
    assert [result.inertia, *extremes(result)] == [0, 1, 0, 0, time]


def test_without_a_long_run_numbers_are_still_projected():
    result = jd.project([[0, 0], [0.5, 0]], [8, 0], 2)
    assert (result.total.tolist(), result.status) == ([8, 4, 0], "zero growth rate")
    assert np.isnan([result.reactivity, result.inertia, *extremes(result)]).all()
    assert result.plot()._repr_png_()
    with pytest.warns(jd.DemographyWarning, match="had not settled"):
        assert jd.project([[1, 0], [1, 1]], [1, 0], 2).total.tolist() == [1, 2, 3]


def test_stages_go_by_name():
    result = jd.project(A, {"Adult": 10}, 1, stages=STAGES)
    assert result.numbers.loc[1].to_dict() == {"calf": 15, "young": 0, "adult": 9}
    assert_allclose(result.plot().axes[0].lines[0].get_ydata(), [10, 24])


@pytest.mark.parametrize(
    ("matrix", "initial", "steps", "message"),
    [
        (A, [1, 2], 1, "one number for each stage: 3, not 2"),
        (A, [1, -2, 3], 1, "-2 for 'stage 2'"),
        (A, [0, 0, 0], 1, "zero for every stage"),
        (A, {"adult": 1}, 1, "no stage is named 'adult'"),
        (A, 10, 0, "steps must be a whole number"),
        (np.eye(2), 10, 1, "no one stable stage"),
        ([[1e100]], 1, 20, "passes 1e300 at time 3"),
        (np.eye(300), 1, 100_000, "limit is 44,444 steps"),
    ],
)
def test_impossible_projections_are_refused(matrix, initial, steps, message):
    with pytest.raises(jd.InputError, match=message):
        jd.project(matrix, initial, steps)


@pytest.mark.parametrize(
    ("start", "rate", "headline"),
    [
        ([0, 0, 100], 0.8, "From this start, in the long run the population declines by 20 %"),
        ([0, 1, 100], 0.3 + 0.84**0.5, "In the long run the population grows by 21.7 %"),
    ],
)
def test_the_headline_is_of_this_start(start, rate, headline):
    result = jd.project([[0, 1.5, 0], [0.5, 0.6, 0], [0, 0.2, 0.8]], start, 2)
    assert result.to_dict()["start_growth_rate"] == pytest.approx(rate)
    assert headline in repr(result)

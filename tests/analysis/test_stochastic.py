import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from tests.matrix import oracle

SCALARS = {"bad": [[0.5]], "good": [[2.0]]}
MEAN = np.array([[0.2, 1.5], [0.4, 0.6]])
DEPARTURES = np.array([[[0.1, 1], [-0.2, 0]], [[-0.1, 0], [0.3, -0.4]], [[0, -1], [-0.1, 0.4]]])
IN_TURN = np.roll(np.eye(3), 1, axis=0)


def in_turn(matrices):
    """The exact growth rate when three kinds of year follow one another in order."""
    return np.abs(np.linalg.eigvals(matrices[2] @ matrices[1] @ matrices[0])).max() ** (1 / 3)


@pytest.mark.parametrize("autocorrelation", [None, 0.8, -0.3])
def test_intervals_cover_the_truth_as_often_as_they_claim(autocorrelation):
    options = {"probabilities": [0.25, 0.75], "autocorrelation": autocorrelation, "steps": 100}
    found = [jd.stochastic_growth(SCALARS, seed=s, **options).log_growth_rate for s in range(60)]
    assert sum(e.lower < np.log(2) / 2 < e.upper for e in found) >= 52
    rho = autocorrelation or 0
    se = np.log(4) * np.sqrt(0.25 * 0.75 * (1 + rho) / (1 - rho) / 100**2)
    assert np.mean([e.se for e in found]) == pytest.approx(se, rel=0.05)


def test_a_fixed_cycle_of_years_has_exact_growth_and_elasticities():
    matrices = MEAN + DEPARTURES
    result = jd.stochastic_growth(matrices, transitions=IN_TURN, steps=120)
    assert result.growth_rate.value == pytest.approx(in_turn(matrices), rel=1e-10)
    assert abs(in_turn(matrices[::-1]) / in_turn(matrices) - 1) > 0.01
    changes = {
        "elasticity": matrices,
        "elasticity_to_mean": MEAN,
        "elasticity_to_sd": DEPARTURES,
        "sensitivity": in_turn(matrices),
    }
    for name, change in changes.items():
        steps = 1e-6 * np.eye(4).reshape(4, 2, 2)
        slopes = [
            np.log(in_turn(matrices + e * change) / in_turn(matrices - e * change)) for e in steps
        ]
        assert_allclose(getattr(result, name).ravel(), np.array(slopes) / 2e-6, atol=1e-8)


def test_tuljapurkar_is_right_to_second_order_in_correlated_years():
    matrices = MEAN + 0.002 * DEPARTURES
    result = jd.stochastic_growth(matrices, transitions=IN_TURN, steps=120)
    independent, at_mean = jd.stochastic_growth(matrices, steps=120), in_turn(3 * [MEAN])
    expected = pytest.approx(in_turn(matrices) - at_mean, rel=0.01, abs=0)
    assert result.tuljapurkar - at_mean == expected
    assert independent.tuljapurkar - at_mean != expected


@pytest.mark.parametrize("chances", [None, [0.2, 0.5, 0.3]])
def test_tuljapurkar_weighs_independent_years_by_their_chances(chances):
    matrices = np.random.default_rng(0).uniform(0.3, 1, (3, 2, 2))
    result = jd.stochastic_growth(matrices, probabilities=chances, steps=120)
    assert_allclose(np.log(result.tuljapurkar), oracle.tuljapurkar(matrices, chances), 1e-10)


def test_the_patch_that_wins_need_not_be_the_best_on_average():
    result = jd.stochastic_growth([np.diag([0.25, 1.1]), np.diag([3, 1.1])])
    assert result.growth_rate.value == pytest.approx(1.1)
    assert_allclose(result.elasticity, [[0, 0], [0, 1]], atol=1e-9)


def test_a_slower_but_more_variable_patch_does_not_blur_the_winner():
    result = jd.stochastic_growth([np.diag([1.5, 1.02]), np.diag([0.66, 1])], steps=120)
    assert result.growth_rate.value == pytest.approx(1.02**0.5, rel=1e-12)
    assert_allclose(result.elasticity, [[0, 0], [0, 1]], atol=1e-12)


def test_a_patch_of_several_stages_is_simulated_alone():
    patch = MEAN + DEPARTURES
    matrices = np.zeros((3, 3, 3))
    matrices[:, 1:, 1:], matrices[:, 1, 0] = patch, 0.1
    matrices[:, 0, 0] = 0.999 * in_turn(patch) * np.array([4, 1, 0.25])
    result = jd.stochastic_growth(matrices, transitions=IN_TURN, steps=120)
    assert result.growth_rate.value == pytest.approx(in_turn(patch), rel=1e-10)
    assert_allclose([result.elasticity[1:, 1:].sum(), abs(result.elasticity[:, 0]).sum()], [1, 0])


def test_patches_that_tie_are_warned_of():
    with pytest.warns(jd.DemographyWarning, match="cannot be told apart"):
        jd.stochastic_growth([np.diag([2, 1]), np.diag([1, 2])], steps=120)


def test_the_headline_is_of_this_start():
    matrices = [[[1.5, 0], [0.2, 0.9]], [[1.2, 0], [0.2, 0.4]]]
    old, young = (
        jd.stochastic_growth(matrices, steps=120, initial=start, threshold=1, horizon=6)
        for start in ([0, 100], [100, 0])
    )
    assert old.start_growth_rate.value == pytest.approx(0.6)
    assert "From this start, in the long run the population declines by 40 %" in repr(old)
    assert young.start_growth_rate.value == old.growth_rate.value == pytest.approx(1.8**0.5)
    assert "In the long run the population grows by 34.2 %" in repr(young)
    assert "under 0.038 %: none of 10,000 runs" in repr(young)


def test_distributions_that_were_not_used_are_named():
    with pytest.warns(jd.DemographyWarning, match="nothing varies.*not its distributions"):
        result = jd.stochastic_growth("stages", steps=20)
    assert "Nothing varies" in repr(result)


@pytest.mark.parametrize("option", ["horizon", "trajectories"])
def test_an_option_of_the_risk_is_not_ignored_without_one(option):
    with pytest.warns(jd.DemographyWarning, match=f"{option} was not used"):
        jd.stochastic_growth(SCALARS, steps=100, **{option: 50})


def test_a_fatal_year_makes_extinction_certain():
    result = jd.stochastic_growth([[[0.0]], [[3.0]]], steps=100)
    assert result.growth_rate.value == 0
    assert np.isnan(result.elasticity).all()
    assert "extinction is certain" in repr(result)


def test_slow_settling_is_warned_of():
    # The first patch is the better on average, so runs start there, but the second takes over.
    matrices = [[[rate, 1e-30], [1e-30, 1.4]] for rate in (0.25, 3)]
    with pytest.warns(jd.DemographyWarning, match="more steps"):
        jd.stochastic_growth(matrices, steps=400)


@pytest.mark.parametrize("counted", [None, ["stage 2"]])
def test_extinction_risk_agrees_with_enumeration(counted):
    matrices, start = 0.8 * (MEAN + DEPARTURES), np.array([5.0, 20.0])
    chain = np.array([[0.6, 0.1, 0.2], [0.3, 0.7, 0.3], [0.1, 0.2, 0.5]])
    shares = np.linalg.matrix_power(chain, 200)[:, 0]
    weights, threshold = ([0, 1], 8) if counted else ([1, 1], 20)
    expected = np.zeros(7)
    for years in itertools.product(range(3), repeat=6):
        numbers = itertools.accumulate(years, lambda n, k: matrices[k] @ n, initial=start)
        fallen = np.maximum.accumulate([n @ weights < threshold for n in numbers])
        expected += fallen * shares[years[0]] * chain[years[1:], years[:-1]].prod()
    result = jd.stochastic_growth(
        matrices, transitions=chain, steps=120, initial=start, threshold=threshold,
        counted=counted, horizon=6, trajectories=40_000,
    )  # fmt: skip
    assert 0.1 < expected[-1] < 0.99
    se = np.sqrt(expected * (1 - expected) / 40_000)
    assert (abs(result.extinction["risk"] - expected) <= 3.5 * se).all()
    assert_allclose(result.extinction.eval("upper - lower")[6], 2 * 1.96 * se[6], rtol=0.05)
    assert_allclose(result.plot().axes[0].lines[0].get_ydata(), 100 * result.extinction["risk"])


def test_touching_the_threshold_is_not_falling_below_it():
    with pytest.warns(jd.DemographyWarning, match="nothing varies"):
        result = jd.stochastic_growth([[[0.5]]], steps=100, initial=40, threshold=10, horizon=4)
    assert "The one projection falls below 10 at time 3." in repr(result)
    assert result.extinction["risk"].tolist() == [0, 0, 0, 1, 1]


def test_years_go_by_name_and_the_seed_fixes_the_result():
    chain = pd.DataFrame([[0.9, 0.3], [0.1, 0.7]], ["good", "bad"], ["good", "bad"])
    first, again, other = (
        jd.stochastic_growth(SCALARS, transitions=chain, steps=100, seed=s) for s in (1, 1, 2)
    )
    assert first.matrices["probability"].to_dict() == pytest.approx({"bad": 0.25, "good": 0.75})
    assert first.growth_rate == again.growth_rate != other.growth_rate


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ({"probabilities": {"god": 1}}, "Did you mean 'good'"),
        ({"transitions": [[0.9, 0.1], [0.3, 0.7]]}, "so transpose it"),
        ({"transitions": np.eye(2)}, "never lead"),
        ({"transitions": IN_TURN}, "3 rows, but there are 2"),
        ({"transitions": np.eye(2), "autocorrelation": 0.5}, "give no probabilities"),
        ({"probabilities": [0.2, 0.8], "autocorrelation": -0.5}, "at least -0.25"),
        ({"threshold": 10}, "needs both"),
        ({"initial": 5, "threshold": 10}, "already below"),
        ({"initial": 50, "threshold": np.nan}, "the threshold has nan"),
        ({"initial": 50, "threshold": 1, "horizon": 10**5}, "fewer trajectories"),
        ({"steps": 10**7}, "whole number"),
    ],
)
def test_impossible_environments_are_refused(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.stochastic_growth(SCALARS, **options)

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdemog as jd

YEARS = np.arange(2001, 2017)
STEPS = YEARS - 2001
# Its growth rate is s + f, and half of its stable population is adult.
SIMPLE = jd.Model(
    lambda p: (p["s"] * jnp.eye(2), p["f"] * (1 - jnp.eye(2))),
    {"s": 0.6, "f": 0.3},
    ["young", "adult"],
)
TOTALS = np.random.default_rng(0).poisson(400 * 0.96**STEPS)


def fit_totals(values, model=SIMPLE, **options):
    return jd.calibrate(model, free="s", counts={"year": YEARS, "count": values}, **options)


def projected(s, f, young, adult):
    A = np.array([[s, f], [f, s]])
    return np.array([np.linalg.matrix_power(A, t) @ [young, adult] for t in STEPS])


def test_lognormal_totals_are_a_regression_of_log_count_on_time():
    result, line = fit_totals(TOTALS), stats.linregress(STEPS, np.log(TOTALS))
    s, first, growth = result.estimates["s"], result.estimates["initial"], np.exp(line.slope)
    assert (s.value, s.se) == pytest.approx((growth - 0.3, growth * line.stderr), 1e-6)
    assert s.upper - s.value == pytest.approx(stats.t.ppf(0.975, 14) * s.se)
    assert first.value == pytest.approx(np.exp(line.intercept))
    reach = stats.t.ppf(0.975, 14) * line.intercept_stderr
    assert result.counts.upper[0] == pytest.approx(np.exp(line.intercept + reach))
    draws = result.draws(100_000).s.quantile([0.025, 0.975])
    np.testing.assert_allclose(draws, [s.lower, s.upper], atol=0.05 * s.se)
    assert (result.status, "counts all stages" in repr(result)) == ("fitted", True)


@pytest.mark.parametrize(
    "counts",
    [np.array([5, 4, 6, 3, 4, 2, 3, 2, 1, 2, 0, 1, 1, 0, 1, 0]), TOTALS + 60 * (STEPS % 2)],
    ids=["zeros", "overdispersed"],
)
def test_poisson_totals_are_a_glm(counts):
    design, beta = np.column_stack([np.ones(16), STEPS]), np.array([np.log(counts.mean()), 0])
    for _ in range(30):
        mean = np.exp(design @ beta)
        covariance = np.linalg.inv(design.T * mean @ design)
        beta += covariance @ design.T @ (counts - mean)
    dispersion = np.sum((counts - mean) ** 2 / mean) / 14
    found, growth = fit_totals(counts, error="poisson").estimates, np.exp(beta[1])
    se = growth * np.sqrt(covariance[1, 1] * max(1, dispersion))
    assert (found["s"].value, found["s"].se) == pytest.approx((growth - 0.3, se), 1e-5)
    assert found["dispersion"].value == pytest.approx(dispersion, 1e-5)


def test_a_count_of_one_stage_scales_the_population():
    table = {"year": YEARS, "nests": TOTALS}
    result = jd.calibrate(SIMPLE, free="s", counts=table, count={"nests": "adult"})
    whole = fit_totals(TOTALS).estimates["initial"].value
    assert result.estimates["initial"].value == pytest.approx(2 * whole)
    assert "No column counts young." in repr(result)


def test_exact_counts_give_back_their_rate():
    assert fit_totals(50 * 1.07**STEPS).parameters["s"] == pytest.approx(0.77, 1e-9)


def test_a_fit_on_a_limit_is_warned_of():
    with pytest.warns(jd.DemographyWarning) as caught:
        result = fit_totals(TOTALS, SIMPLE.with_parameters(s=jd.Uniform(0.2, 0.6)))
    assert "s is at its upper limit, 0.6" in str(caught[0].message)
    assert "long runs" in str(caught[1].message)
    assert result.parameters == {"s": 0.6}
    assert np.isnan(result.estimates["s"].se)


def test_counts_by_stage_with_gaps_match_scipy():
    noise = np.random.default_rng(1).lognormal(0, 0.05, (16, 2))
    counts = projected(0.85, 0.12, 20, 300) * noise
    counts[3, 0] = counts[7] = np.nan
    table = pd.DataFrame({"Year": YEARS, "Young": counts[:, 0], "Adult": counts[:, 1]})
    result = jd.calibrate(SIMPLE, free=["s", "f"], counts=table[::-1])
    seen = np.isfinite(counts)
    best, covariance = optimize.curve_fit(
        lambda _, *x: np.log(projected(*x))[seen], None, np.log(counts[seen]), [0.8, 0.1, 20, 300]
    )
    found = [result.estimates[name] for name in ("s", "f", "initial.young", "initial.adult")]
    np.testing.assert_allclose([e.value for e in found], best, 1e-6)
    np.testing.assert_allclose([e.se for e in found], np.sqrt(np.diag(covariance)), 1e-4)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert result.draws(20_000).corr().loc["s", "f"] == pytest.approx(correlation, abs=0.01)
    assert "Passed over 3 missing counts" in repr(result)
    assert [axes.get_ylabel() for axes in result.plot().axes] == [
        "Young (number)",
        "Adult (number)",
    ]


def test_totals_alone_determine_only_the_growth_rate():
    table, known = {"year": YEARS, "count": 320 * 0.96**STEPS}, {"young": 20, "adult": 300}
    with pytest.warns(jd.DemographyWarning, match="do not determine s, f"):
        result = jd.calibrate(SIMPLE, free=["s", "f"], counts=table, initial=known)
    assert sum(result.parameters.values()) == pytest.approx(0.96)
    with pytest.raises(jd.InputError, match="only a fit that determines"):
        result.draws()


def test_an_observed_target_is_weighed_against_the_counts():
    model = jd.Model(lambda p: jnp.array([[p["s"]]]), {"s": 0.9})
    table = {"year": YEARS, "count": TOTALS}
    found = jd.calibrate(model, {"growth_rate": (0.965, 0.003)}, "s", counts=table).estimates

    def residuals(x):
        misses = np.log(TOTALS) - x[1] - STEPS * np.log(x[0])
        return np.r_[(x[0] - 0.965) / 0.003, misses / found["sigma"].value]

    expected = optimize.least_squares(residuals, [0.96, 6], xtol=1e-14, ftol=1e-14)
    se = np.linalg.inv(expected.jac.T @ expected.jac)[0, 0] ** 0.5
    assert (found["s"].value, found["s"].se) == pytest.approx((expected.x[0], se), 1e-5)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"year": [1, 2, 3], "count": [5, 0, 2]}, {}, "row 1.*--error poisson"),
        ({"year": [1, 2, 3], "count": [5, 0.5, 2]}, {"error": "poisson"}, "needs counts"),
        ({"year": [1, 2, 3], "count": [0, 0, 0]}, {"error": "poisson"}, "every count is 0"),
        ({"year": [1, 2, 3], "count": [5, -9, 2]}, {}, "--missing=-9"),
        ({"year": [1, 2.5, 3], "count": [5, 4, 2]}, {}, "row 1.*whole steps"),
        ({"year": [1, 2, 20_000], "count": [5, 4, 2]}, {}, "at most 5,000"),
        ({"year": [1, 1, 1], "count": [5, 4, 2]}, {}, "one time"),
        ({"year": [1, 2, 3], "count": [5, 4, "-"]}, {}, "2 counts, too few"),
        ({"season": [1, 2, 3], "count": [5, 4, 2]}, {}, "--time"),
        ({"year": [1, 2, 3], "seen": [5, 4, 2]}, {}, "--count"),
        ({"year": [1, 2], "a": [5, 4], "adult": [5, 4]}, {"count": ["a", "adult"]}, "a=adult"),
        ({"year": [1, 2], "a": [5, 4]}, {"count": {"a": "young+adlut"}}, "Did you mean 'adult'"),
        ({"year": [1, 2, 3], "young": [5, 4, 3]}, {"initial": [0, 9]}, "no such animals"),
        ({"year": [1, 2], "count": [5, 4]}, {"initial": [9]}, "each stage: 2, not 1"),
        ({"year": [1, 2], "count": [5, 4]}, {"targets": {"growth_rate": 1}}, "standard error"),
    ],
)
def test_unusable_counts_are_refused_with_their_cause(table, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.calibrate(SIMPLE, free="s", counts=table, **options)


def test_each_column_of_counts_is_used_or_named():
    young, adults = projected(0.7, 0.3, 50, 200).T
    counts = {"year": YEARS, "young": young, "Adults": adults}
    fit = jd.calibrate(SIMPLE, free="s", counts=counts)
    assert fit.estimates["initial.adult"].value == pytest.approx(200)
    counts = {"year": YEARS, "young": TOTALS, "Alttiere": adults.round()}
    with pytest.warns(jd.DemographyWarning, match="not from 'Alttiere'"):
        jd.calibrate(SIMPLE, free="s", counts=counts)

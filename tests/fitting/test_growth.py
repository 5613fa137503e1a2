import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxdemog as jd

VB = "von-bertalanffy"
CURVES = {
    VB: lambda t, l_inf, k, l0: l_inf - (l_inf - l0) * np.exp(-k * t),
    "gompertz": lambda t, l_inf, k, l0: l_inf * (l0 / l_inf) ** np.exp(-k * t),
    "logistic": lambda t, l_inf, k, l0: l_inf / (1 + (l_inf / l0 - 1) * np.exp(-k * t)),
}
PARAMETERS = ("l_inf", "k", "l0")
SAMPLES = {
    "mobula_japanica_digitised": ("mobula_japanica_digitised", "age", "dw_mm", None),
    "barrowclift_mobular": ("barrowclift2024_devil_rays", "Age", "DW", "Sp == 'M. mobular'"),
    "barrowclift_thurstoni": ("barrowclift2024_devil_rays", "Age", "DW", "Sp == 'M. thurstoni'"),
    "smart2015_blacktip": ("smart2015_blacktip", "Age", "Length", None),
    "harry2019_blacktip": ("harry2019_blacktip", "AgeAgree", "STL", None),
    "kimura_hake_F": ("kimura1980_hake", "age", "length", "sex == 'F'"),
    "kimura_hake_M": ("kimura1980_hake", "age", "length", "sex == 'M'"),
}


def sample(reference, name):
    file, age, size, rows = SAMPLES[name]
    table = pd.read_csv(reference / "growth" / f"{file}.csv")
    return (table.query(rows) if rows else table), age, size


def simulated(n=90, seed=0, l_inf=200, sd=8):
    rng = np.random.default_rng(seed)
    age = rng.integers(0, 15, n)
    return pd.DataFrame(
        {"age": age, "size": CURVES[VB](age, l_inf, 0.25, 60) + rng.normal(0, sd, n)}
    )


def least_squares(curve, error, age, size, start):
    """What R's nls reports: estimates, errors, sigma, and the log likelihood on its own scale."""
    scale = np.log if error == "lognormal" else np.asarray
    best, covariance = optimize.curve_fit(
        lambda t, *x: scale(CURVES[curve](t, *x)), age, scale(size), start, xtol=1e-13, ftol=1e-13
    )
    misses = scale(size) - scale(CURVES[curve](age, *best))
    log_likelihood = stats.norm.logpdf(misses, 0, np.sqrt(np.mean(misses**2))).sum()
    return (
        best,
        np.diag(covariance) ** 0.5,
        np.sqrt(misses @ misses / (len(age) - 3)),
        log_likelihood,
    )


def values(model, field="value", names=PARAMETERS):
    return [getattr(model.estimates[name], field) for name in names]


@pytest.mark.parametrize("error", ["additive", "lognormal"])
@pytest.mark.parametrize("name", [name for name in SAMPLES if "thurstoni" not in name])
def test_fits_match_r_nls(reference, name, error):
    answers = pd.read_csv(reference / "growth/answers_R_nls.csv")
    answers = answers.query("data == @name and error == @error").set_index("model")
    table, age, size = sample(reference, name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdemog.fitting.growth.fit.warn", lambda message: None)
        fit = jd.fit_growth(table, age, size, error=error)
    assert len(fit.models) == 3
    jacobian = np.log(table.dropna(subset=[age, size])[size]).sum() * (error == "lognormal")
    for model in fit.models:
        r = answers.loc["vb" if model.name == VB else model.name]
        errors = r[["Linf_se", "k_se", "L0_se"]].to_numpy(float)
        # nls stops at a relative offset of 1e-5, so its answers are good to about 1e-4 SE.
        gaps = (values(model) - r[["Linf", "k", "L0"]].to_numpy(float)) / errors
        np.testing.assert_allclose(gaps, 0, atol=2e-4)
        np.testing.assert_allclose(values(model, "se"), errors, 1e-4)
        assert model.n == r["n"]
        assert model.estimates["sigma"].value == pytest.approx(r["sigma"], 1e-8)
        assert model.log_likelihood + jacobian == pytest.approx(r["loglik"], abs=1e-6)
        assert model.aicc == pytest.approx(-2 * model.log_likelihood + 8 + 40 / (r["n"] - 5))
        known = table[[age, size]].dropna().to_numpy(float).T
        _, se, *rest = least_squares(model.name, error, *known, values(model))
        np.testing.assert_allclose(se, errors, 1e-4)
        assert rest == pytest.approx([r["sigma"], r["loglik"]], abs=1e-6)


@pytest.mark.parametrize("error", ["additive", "lognormal"])
def test_errors_sigma_and_aicc_are_those_of_least_squares_on_simulated_sizes(error):
    data = simulated()
    fit = jd.fit_growth(data, error=error)
    assert len(fit.models) == 3
    for model in fit.models:
        best, se, sigma, log_likelihood = least_squares(
            model.name, error, data.age, data["size"], [200, 0.3, 60]
        )
        np.testing.assert_allclose([values(model), values(model, "se")], [best, se], 1e-5)
        assert model.estimates["sigma"].value == pytest.approx(sigma, 1e-8)
        # Likelihoods are of the sizes, not of their logarithms, so error models can be compared.
        log_likelihood -= np.log(data["size"]).sum() if error == "lognormal" else 0
        assert model.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
        assert model.aicc == pytest.approx(-2 * log_likelihood + 2 * 4 * 90 / (90 - 4 - 1))


def test_simulated_growth_that_never_slows_does_not_determine_the_curve():
    data = simulated()
    with pytest.raises(jd.InputError, match=r"do not determine.*no asymptote.*--prior"):
        jd.fit_growth(data.assign(size=data["size"] / 10 + 50 * 1.1**data.age), curve=VB)


def test_simulated_groups_are_compared_by_kimuras_likelihood_ratio():
    groups = [simulated(45).assign(sex="F"), simulated(45, 1, l_inf=190).assign(sex="M")]
    both = pd.concat(groups, ignore_index=True)
    squares = [
        least_squares(VB, "additive", x.age, x["size"], [200, 0.3, 60])[2] ** 2 * (len(x) - 3)
        for x in (both, *groups)
    ]
    chi_square = 90 * np.log(squares[0] / sum(squares[1:]))
    found = jd.fit_growth(both, by="sex", curve=VB).group_tests[["chi_square", "df", "p"]].iloc[0]
    np.testing.assert_allclose(found, [chi_square, 3, stats.chi2.sf(chi_square, 3)], 1e-6)


@pytest.mark.parametrize("error", ["additive", "lognormal"])
@pytest.mark.parametrize("curve", CURVES)
def test_where_nls_fails_the_data_are_said_not_to_determine_the_curve(reference, curve, error):
    with pytest.raises(jd.InputError, match=r"do not determine.*no asymptote.*--prior"):
        jd.fit_growth(*sample(reference, "barrowclift_thurstoni"), curve=curve, error=error)


@settings(max_examples=30)
@given(
    st.sampled_from(list(CURVES)),
    st.sampled_from(["additive", "lognormal"]),
    st.floats(-3, 6),
    st.floats(-1, 3),
    st.floats(0.15, 1.5),
    st.floats(0.02, 0.6),
)
def test_exact_sizes_give_back_their_curve_in_any_units(curve, error, metres, days, k, birth):
    age, truth = np.arange(1, 15) * 10**days, [10**metres, k / 10**days, birth * 10**metres]
    data = {"age": age, "size": CURVES[curve](age, *truth)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdemog.fitting.growth.fit.warn", lambda message: None)
        np.testing.assert_allclose(
            values(jd.fit_growth(data, curve=curve, error=error)), truth, 1e-6
        )


def test_t0_and_its_error_are_those_of_a_fit_by_t0():
    data = simulated()
    best, covariance = optimize.curve_fit(
        lambda t, l_inf, k, t0: -l_inf * np.expm1(k * (t0 - t)),
        data.age,
        data["size"],
        [200, 0.2, -1],
    )
    t0 = jd.fit_growth(data, curve=VB).estimates["t0"]
    np.testing.assert_allclose([t0.value, t0.se], [best[2], covariance[2, 2] ** 0.5], 1e-4)
    assert t0.upper - t0.value == pytest.approx(stats.t.ppf(0.975, 87) * t0.se)


@pytest.mark.parametrize("curve", CURVES)
def test_a_fixed_size_at_birth(curve):
    data = simulated()
    best, covariance = optimize.curve_fit(
        lambda t, l_inf, k: CURVES[curve](t, l_inf, k, 55), data.age, data["size"], [200, 0.3]
    )
    fit = jd.fit_growth(data, curve=curve, l0=55)
    np.testing.assert_allclose(values(fit), [*best, 55], 1e-5)
    np.testing.assert_allclose(values(fit, "se"), [*np.sqrt(np.diag(covariance)), 0], 1e-4)
    assert fit.models[0].n_parameters == 3


def test_the_band_at_age_0_is_the_interval_of_l0_and_averages_follow_the_weights():
    fit = jd.fit_growth(simulated())
    aicc = np.array([model.aicc for model in fit.models])
    weights = np.exp((aicc.min() - aicc) / 2) / np.exp((aicc.min() - aicc) / 2).sum()
    assert aicc.tolist() == sorted(aicc)
    np.testing.assert_allclose([model.weight for model in fit.models], weights)
    for model in fit.models:
        band, l0 = fit.predict(0, curve=model.name).iloc[0], model.estimates["l0"]
        np.testing.assert_allclose(band[["size", "lower", "upper"]], [l0.value, l0.lower, l0.upper])
    l0, se = (np.array([values(m, f)[2] for m in fit.models]) for f in ("value", "se"))
    expected = [weights @ l0, np.sqrt(weights @ (se**2 + (l0 - weights @ l0) ** 2))]
    np.testing.assert_allclose(fit.predict([0]).loc[0, ["size", "se"]], expected)
    averaged = fit.to_dict()["averaged"][0]["estimates"]["l0"]
    np.testing.assert_allclose([averaged["value"], averaged["se"]], expected)


def test_groups_are_compared_as_kimura_did(reference):
    fit = jd.fit_growth(reference / "growth/kimura1980_hake.csv", size="length", by="sex", curve=VB)
    assert [(model.group, model.n) for model in fit.models] == [("F", 13), ("M", 11)]
    hake = pd.read_csv(reference / "growth/kimura1980_hake.csv")
    pooled = optimize.curve_fit(CURVES[VB], hake.age, hake.length, [60, 0.3, 1])[0]
    rss = np.sum((hake.length - CURVES[VB](hake.age, *pooled)) ** 2)
    chi_square = 24 * np.log(rss / (28.800377880387 + 19.4233877012549))  # the sums of R's nls
    expected = [chi_square, 3, stats.chi2.sf(chi_square, 3)]
    np.testing.assert_allclose(fit.group_tests[["chi_square", "df", "p"]].iloc[0], expected, 1e-6)
    assert {"k_F", "k_M"} < set(fit.draws(10))
    assert list(fit.draws(10, group="M")) == [*PARAMETERS, "t0"]


def test_each_bootstrap_refit_is_scipys_fit_to_the_same_animals():
    data = simulated()
    fit = jd.fit_growth(data, curve=VB)
    draws = fit.draws(20, seed=3)[list(PARAMETERS)].to_numpy()
    for found, rows in zip(
        draws, np.random.default_rng(3).integers(90, size=(20, 90)), strict=True
    ):
        age, size = data.to_numpy()[rows].T
        expected = optimize.curve_fit(CURVES[VB], age, size, [200, 0.25, 60])[0]
        np.testing.assert_allclose((found - expected) / values(fit, "se"), 0, atol=2e-3)


def test_bootstrap_intervals_are_repeatable_and_near_the_asymptotic_ones():
    data = simulated(400)
    plain, first, again = (jd.fit_growth(data, curve=VB, bootstrap=n) for n in (0, 2000, 2000))
    assert first.estimates == again.estimates
    assert values(first) == values(plain)
    assert values(first, "se") != values(plain, "se")
    np.testing.assert_allclose(values(first, "se"), values(plain, "se"), 0.15)
    band = first.predict([0]).iloc[0]
    assert band["lower"] == pytest.approx(first.estimates["l0"].lower)


def test_draws_feed_a_model():
    draws = jd.fit_growth(simulated(), curve=VB).draws(500)
    assert draws.corr().loc["l_inf", "k"] < -0.7
    model = jd.load_model("whale_shark").with_draws(draws)
    assert model.central["k"] == pytest.approx(draws["k"].median())


def test_missing_rows_are_dropped_and_counted():
    data = simulated().astype(float)
    data.loc[:2, "age"], data.loc[2:3, "size"] = np.nan, np.nan
    fit = jd.fit_growth(data, curve=VB)
    assert "Dropped 4 of 90 rows for missing values (3 in 'age', 2 in 'size')" in repr(fit)
    assert fit.estimates == jd.fit_growth(data.dropna(), curve=VB).estimates


def test_young_animals_alone_get_a_warning():
    data = simulated(200, sd=3, l_inf=400).query("age < 3")
    with pytest.warns(jd.DemographyWarning, match="barely determine.*far above the largest size"):
        jd.fit_growth(data, curve=VB)


def test_doubts_about_the_saved_draws_reach_the_report(cli, tmp_path):
    simulated(40, sd=14).query("age < 7").to_csv(tmp_path / "young.csv", index=False)
    cli("growth", tmp_path / "young.csv", "--curve", VB, "--out", tmp_path / "out")
    assert "of resamples did not determine" in (tmp_path / "out/report.html").read_text()


AGES = np.arange(12.0)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"age": [1, 1, 2, 2], "size": [3, 4, 5, 6]}, {}, "2 different ages.*Age more animals"),
        ({"age": AGES, "size": 10 + 3 * AGES}, {"curve": VB}, "no asymptote"),
        ({"age": AGES, "size": 50 - AGES**1.5}, {}, "does not increase"),
        ({"age": AGES, "size": np.full(12, 7.0)}, {}, "does not increase"),
        ({"age": AGES, "size": [10, *[50] * 11]}, {}, "growth is over before"),
        ({"age": AGES, "size": AGES}, {}, "row 0: 'size' is 0, but must be above 0"),
        ({"age": AGES - 1, "size": AGES + 1}, {}, "cannot be negative.*--missing=-1"),
        ({"age": AGES, "length": AGES + 1}, {}, "no column 'size'.*length"),
        (None, {"size": "age"}, "two purposes"),
        (None, {"curve": "gomperts"}, "Did you mean 'gompertz'"),
        (None, {"error": "log"}, "no error is named"),
        (None, {"l0": 900}, "same unit"),
        (None, {"l0": 0}, "needs --curve von-bertalanffy"),
        (None, {"bootstrap": 5}, "from 100"),
        (None, {"bootstrap": 10**9}, "1,000,000"),
        (None, {"bootstrap": 200, "priors": {}}, "priors or bootstrap"),
        (None, {"curve": [VB, "gompertz"], "priors": {}}, "one curve at a time"),
    ],
)
def test_unusable_input_is_refused_with_its_cause(data, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit_growth(simulated() if data is None else data, **options)

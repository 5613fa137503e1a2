"""Every answer of program MARK, RMark and R2ucare in the reference folder."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.fitting.cjs import rates
from tests.fitting.cjs import oracle
from tests.fitting.cjs.helpers import quiet_fit, rates_of

FORMULAS = {".": "~1", "t": "~time"}
ESTIMATE = ["value", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def folder(reference):
    return reference / "cjs"


@pytest.fixture(scope="module")
def weather(folder):
    table = pd.read_csv(folder / "dipper_environment.csv")
    flood = table["year"].isin([1982, 1983]).astype(int)
    return table.assign(temp=table["winter_temp_C"], flood=flood, wet=1 * (table["year"] == 1983))


def formulas(name):
    phi, p = name.removeprefix("phi(").removesuffix(")").split(")p(")
    return FORMULAS.get(phi, phi).replace("Inondation", "flood"), p.replace("flood", "wet")


@pytest.mark.parametrize("row", range(21))
def test_model_table(folder, weather, row):
    answers = pd.read_csv(folder / "answers_MARK_models.csv")
    assert len(answers) == 21
    mark = answers.iloc[row]
    source, groups = {
        "pooled": ("dipper.csv", None),
        "sex": ("rmark_dipper.inp", ["male", "female"]),
        "one": ("markbook_ed_males.inp", None),
    }[mark["groups"]]
    # MARK's count here leaves out a survival of 0, which its count for phi(sex+age) includes.
    counts = {"phi(age)p(.)": 6} if mark["model"] == "phi(age)p(.)" else None
    ours = jd.fit_cjs(
        folder / source,
        *formulas(mark["model"]),
        groups=groups,
        occasion_covariates=weather,
        n_parameters=counts,
    ).models.iloc[0]
    assert ours["n_parameters"] == mark["npar"]
    assert ours[["aicc", "deviance"]].tolist() == pytest.approx(
        [mark["AICc"], mark["deviance"]], abs=1e-3
    )
    if np.isfinite(mark["neg2lnL"]):
        assert ours["neg2_log_likelihood"] == pytest.approx(mark["neg2lnL"], abs=1e-3)


def by_hand(source, name, weather, group=None):
    """The oracle's fit to the dippers."""
    covariates = {key: weather[key].tolist() for key in ("temp", "flood", "wet")}
    phi, p = (FORMULAS.get(x, x) for x in formulas(name))
    rows = oracle.terms(phi, 6, **covariates), oracle.terms(p, 6, 1, **covariates)
    return oracle.fit(oracle.tallied(source, group), *rows)


@pytest.fixture(scope="module")
def dippers(folder):
    return pd.read_csv(folder / "dipper.csv", dtype=str)


@pytest.mark.parametrize("row", [0, 3, 5, 6, 14, 15, 16, 20])
def test_the_oracle_has_marks_table(folder, dippers, weather, row):
    mark = pd.read_csv(folder / "answers_MARK_models.csv").iloc[row]
    source = dippers.query("sex == 'Male'") if mark["groups"] == "one" else dippers
    line = by_hand(source, mark["model"], weather, mark["groups"]).line
    assert [line["n_parameters"], line["aicc"], line["deviance"]] == pytest.approx(
        mark[["npar", "AICc", "deviance"]].tolist(), abs=1e-3
    )


def test_the_oracle_has_marks_errors_and_intervals(folder, dippers, weather):
    answers = pd.read_csv(folder / "answers_MARK_estimates.csv")
    mark = answers.query("model == 'Phi(~ageclass)p(~1)'")[["estimate", "se", "lcl", "ucl"]]
    model = by_hand(dippers, "phi(ageclass)p(.)", weather)
    real = [oracle.rate(model, row) for row in np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]])]
    assert np.vstack([oracle.coefficients(model), real]) == pytest.approx(mark.to_numpy(), abs=1e-4)


def test_the_oracle_has_the_books_survival_over_a_long_interval(folder):
    table = jd.read_histories(folder / "markbook_missing_occasion_interval.inp").to_pandas()
    rows = oracle.terms("~time", 4), oracle.terms("~1", 4)
    model = oracle.fit(oracle.tallied(table), *rows, np.array([1, 1, 2, 1]))
    assert oracle.rate(model, np.array([1, 0, 1, 0, 0]))[0] == pytest.approx(0.7846, abs=1e-4)


def test_a_boundary_estimate_counts_as_in_rmark(folder):
    models = jd.fit_cjs(folder / "dipper.csv", "~age").models
    assert models["n_parameters"].item() == 7
    assert models["aicc"].item() == pytest.approx(677.0885, abs=1e-3)
    adjusted = jd.fit_cjs(folder / "dipper.csv", "t", "t", n_parameters={"phi(t) p(t)": 12})
    assert adjusted.models["aicc"].item() == pytest.approx(681.7057, abs=1e-3)


def test_estimates(folder, weather):
    answers = pd.read_csv(folder / "answers_MARK_estimates.csv")
    marked = []
    for (name, scale), mark in answers.groupby(["model", "scale"]):
        phi, p = formulas(name.replace("Phi", "phi"))
        fit = jd.fit_cjs(folder / "dipper.csv", phi, p, occasion_covariates=weather)
        ours = fit.estimates if scale == "real" else fit.coefficients
        mark = mark[["estimate", "se", "lcl", "ucl"]].to_numpy()
        # Where the data give no answer, MARK prints a standard error of 0, or a huge one.
        sound = (mark[:, 1] > 1e-3) & (mark[:, 1] < 100)
        assert (ours["status"] == "ok").tolist() == sound.tolist(), name
        found = ours[ESTIMATE].to_numpy()
        assert found[sound, 0] == pytest.approx(mark[sound, 0], abs=1e-4), name
        assert found[sound, 1:] == pytest.approx(mark[sound, 1:], abs=1e-4), name
        marked += ours["status"][~sound].tolist() if scale == "real" else []
    assert marked == ["boundary", "not estimable", "not estimable"]


def test_only_the_last_product_is_estimable(folder):
    fit = jd.fit_cjs(folder / "dipper.csv", "~time", "~time", start=1981)
    assert fit.histories.n_releases == 426
    assert fit.products["product"].tolist() == ["phi 1986 x p 1987"]
    # 52 of the 98 birds released in 1986 were seen in 1987, so the error is binomial.
    assert fit.products["value"].item() == pytest.approx(0.7655955 * 0.6930712, abs=1e-4)
    assert fit.products["se"].item() == pytest.approx(np.sqrt(52 * 46 / 98**3), abs=1e-6)


def test_a_missing_occasion(folder):
    book = [0.879, 0.760, 0.7846, 0.822]
    skipped = folder / "markbook_missing_occasion_interval.inp"
    long = jd.fit_cjs(skipped, "~time", intervals=[1, 1, 2, 1])
    assert rates_of(long.estimates, "phi")["value"].tolist() == pytest.approx(book, abs=5e-4)
    assert long.estimates["value"][2] == pytest.approx(0.7846, abs=1e-4)

    dotted = jd.fit_cjs(folder / "markbook_missing_occasion_dot.inp", "~time")
    pd.testing.assert_frame_equal(dotted.models, long.models)
    phi = rates_of(dotted.estimates, "phi")
    assert phi["status"].tolist() == ["ok", "ok", "not estimable", "not estimable", "ok"]
    assert dotted.products["product"].tolist() == ["phi 3 x phi 4"]
    assert dotted.products["value"].item() ** 0.5 == pytest.approx(0.7846, abs=1e-4)
    tests = [fit.histories.goodness_of_fit() for fit in (dotted, long)]
    pd.testing.assert_frame_equal(*tests)


def test_seasons_of_unequal_length(folder):
    source, seasons = folder / "markbook_variable_interval.inp", {"winter": [0, 1] * 3}
    whole = jd.fit_cjs(source, "~winter", occasion_covariates=seasons).predict(winter=[0, 1])
    assert whole["value"].tolist() == pytest.approx([0.6958, 0.7739], abs=1e-4)
    monthly = jd.fit_cjs(source, "~winter", occasion_covariates=seasons, intervals=[7, 5] * 3)
    by_month = monthly.predict(winter=[0, 1])["value"].to_numpy()
    assert by_month ** [7, 5] == pytest.approx(whole["value"].to_numpy(), abs=1e-6)


@pytest.mark.slow
def test_whale_shark_sightings(folder):
    log = folder / "whaleshark_wildbook_encounters_DATES_ALTERED.csv"
    fit = quiet_fit(log, "~time", "~time", years=(1998, 2016))
    assert fit.histories.n_animals == 74
    assert fit.models["neg2_log_likelihood"].item() == pytest.approx(652.4818, abs=1e-3)


def test_model_averaging(folder):
    given = pd.read_csv(folder / "answers_MARK_model_average_input.csv")
    tables = [
        pd.DataFrame({"value": [row.estimate], "se": [row.se], "status": ["ok"]})
        for row in given.itertuples()
    ]
    ours = rates.averaged(tables, given["weight"].to_numpy())[ESTIMATE].iloc[0]
    for found in (ours.tolist(), oracle.averaged(given["weight"], given["estimate"], given["se"])):
        assert found == pytest.approx([0.8804713, 0.1072292, 0.4999712, 0.9819060], abs=1e-4)


@pytest.mark.slow
def test_bootstrap_of_the_males(folder):
    fit = jd.fit_cjs(folder / "markbook_ed_males.inp", bootstrap=1000, c_hat="bootstrap")
    test = fit.bootstrap
    assert (test.model, test.unconverged) == ("phi(t)p(t)", 0)
    assert test.observed == pytest.approx(36.401, abs=1e-3)
    # MARK's figures are themselves from 1,000 replicates: allow three errors of the difference.
    error = 3 * np.sqrt(2 / 1000)
    assert test.deviances.mean() == pytest.approx(25.67, abs=error * test.deviances.std())
    assert test.p_value == pytest.approx(0.08, abs=error * np.sqrt(0.08 * 0.92))
    assert fit.c_hat == test.c_hat == pytest.approx(test.observed / test.deviances.mean())


def test_tests_2_and_3(folder):
    mantas = jd.read_histories(folder / "manta_raja_ampat.csv", groups=["site", "sex"])
    sources = [
        ("manta_", mantas),
        ("dipper_", jd.read_histories(folder / "dipper.csv", groups="sex")),
        ("dipper_", jd.read_histories(folder / "dipper.csv")),
    ]
    totals = {
        prefix + group.lower().replace(" ", "_").replace("all", "pooled"): table.loc[group]
        for prefix, data in sources
        for group, table in data.goodness_of_fit().groupby("group")
    }
    for row in pd.read_csv(folder / "answers_R2ucare.csv").itertuples():
        test = "overall" if row.test == "overall_CJS" else f"{row.test[4]}.{row.test[5:].upper()}"
        ours = totals[row.data].loc[test, ["statistic", "df", "p_value", "signed"]]
        theirs = [row.stat, row.df, row.p, row.signed]
        # Half of the last digit that R2ucare prints.
        assert ours.tolist() == pytest.approx(theirs, abs=5e-4 + 1e-12, nan_ok=True), row


def test_the_oracle_has_r2ucares_tests(folder, dippers):
    mantas = pd.read_csv(folder / "manta_raja_ampat.csv", dtype=str)
    sources = {f"manta_{site}_{sex}": own for (site, sex), own in mantas.groupby(["site", "sex"])}
    sources |= {f"dipper_{sex.lower()}": own for sex, own in dippers.groupby("sex")}
    for name, theirs in pd.read_csv(folder / "answers_R2ucare.csv").groupby("data"):
        ours = oracle.goodness_of_fit(oracle.tallied(sources.get(name, dippers)))
        assert np.array([*ours.values()]) == pytest.approx(
            theirs[["stat", "df", "p", "signed"]].to_numpy(), abs=5e-4 + 1e-12, nan_ok=True
        )


def test_the_lack_of_fit_at_dampier_is_reported(folder):
    with pytest.warns(jd.DemographyWarning) as caught:
        fit = jd.fit_cjs(folder / "manta_raja_ampat.csv", groups=["site", "sex"])
    female, male = (str(warning.message) for warning in caught)
    assert "dampier female: chi-square 132.9 on 34 df" in female
    assert "transients" in female
    assert "dampier male" in male
    assert sorted(fit.models["n_parameters"]) == [2, 11, 11, 19]


@pytest.mark.parametrize(
    ("name", "options", "phi", "n_parameters"),
    [
        ("capsid", {}, "~time", 13),
        ("indcov1", {"covariates": ["mass", "mass2"]}, "~mass + mass2", 4),
        ("ed_mod_covar", {"covariates": ["male", *(f"x{i}" for i in range(1, 7))]}, "~male + x", 4),
        ("multi_group", {"groups": {"sex": list("ffmm"), "colony": list("gpgp")}}, "~group", 5),
    ],
)
def test_the_other_files_fit(folder, name, options, phi, n_parameters):
    fit = quiet_fit(folder / f"markbook_{name}.inp", ["~1", phi], **options)
    assert sorted(fit.models["n_parameters"]) == [2, n_parameters]
    assert fit.likelihood_ratio_tests["df"].tolist() == [n_parameters - 2]


def test_sex_as_a_covariate_is_sex_as_a_group(folder):
    source = folder / "markbook_ed_mod_covar.inp"
    models = jd.fit_cjs(source, "~cov1", groups="dippers").models
    assert models["neg2_log_likelihood"].item() == pytest.approx(666.6762, abs=1e-3)
    assert models["deviance"].item() == models["neg2_log_likelihood"].item()

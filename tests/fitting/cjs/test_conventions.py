"""The conventions of MARK and U-CARE, on simulated data, so that they are checked anywhere."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jaxdemog as jd
from tests.fitting.cjs import oracle
from tests.fitting.cjs.helpers import chance_by_enumeration, quiet_fit, rates_of, simulate

ESTIMATE = ["value", "se", "lower", "upper"]
GOODNESS = ["statistic", "df", "p_value", "signed"]
LENGTHS, RAIN = np.array([1, 0.5, 2, 1, 1.5]), [3, 1, 4, 1, 5, 9]


@pytest.fixture(scope="module")
def study():
    """Simulated: two sexes on six uneven occasions, with every ninth animal lost on capture."""
    random = np.random.default_rng(3)
    table = simulate(0.75**LENGTHS, 0.55, random.integers(0, 5, 400), 3)
    lost = (table.index % 9 == 0) & (table["ch"].str.count("1") > 1)
    return table.assign(sex=random.choice(["f", "m"], 400), freq=np.where(lost, -1, 1))


@pytest.fixture(scope="module")
def by_hand(study):
    @functools.cache
    def by_hand(phi, p, group=None):
        rows = oracle.terms(phi, 5, rain=RAIN), oracle.terms(p, 5, 1, rain=RAIN)
        return oracle.fit(oracle.tallied(study, group), *rows, LENGTHS)

    return by_hand


@pytest.fixture(scope="module")
def four(study):
    return jd.fit_cjs(study, intervals=LENGTHS)


def assert_line(found, expected):
    assert found[list(expected.line)].to_dict() == pytest.approx(expected.line, abs=1e-5)


@pytest.mark.parametrize(("phi", "p"), list(itertools.product(["~1", "~time"], repeat=2)))
def test_the_count_aicc_and_deviance(four, by_hand, phi, p):
    name = f"phi({phi})p({p})".replace("~1", ".").replace("~time", "t")
    assert_line(four.models.loc[name], by_hand(phi, p))


def test_the_sample_size_is_the_releases_that_could_be_recaptured():
    table = {"ch": ["1101", "1010", "0110", "0001", "0101"], "freq": [2, -3, 1, 5, -7]}
    assert jd.read_histories(table).n_releases == 2 * 2 + 3 * 1 + 1 * 2 + 5 * 0 + 7 * 1


@pytest.mark.parametrize(
    ("phi", "p", "group"), [("~1", "~1", "sex"), ("~ageclass", "~1", None), ("~rain", "~1", None)]
)
def test_groups_age_classes_and_covariates(study, by_hand, phi, p, group):
    weather = {"rain": RAIN} if "rain" in phi else None
    fit = jd.fit_cjs(study, phi, p, groups=group, intervals=LENGTHS, occasion_covariates=weather)
    expected = by_hand(phi, p, group)
    assert_line(fit.models.iloc[0], expected)
    found = fit.coefficients[ESTIMATE].to_numpy()
    assert found == pytest.approx(oracle.coefficients(expected), abs=1e-5)


def test_with_an_individual_covariate_the_deviance_is_minus_twice_the_log_likelihood(study):
    line = jd.fit_cjs(study.assign(size=study.index % 7), "~size").models.iloc[0]
    assert line["deviance"] == line["neg2_log_likelihood"]


def test_rates_are_per_unit_of_time_with_intervals_from_the_logit_scale(four, by_hand):
    rows = [*([*oracle.terms("~time", 5)(None, 0, t), 0] for t in range(5)), np.eye(6)[5]]
    expected = [oracle.rate(by_hand("~time", "~1"), np.array(row, float)) for row in rows]
    found = four["phi(t)p(.)"].estimates[ESTIMATE].to_numpy()
    assert found == pytest.approx(np.array(expected), abs=1e-5)


def test_weights_and_averages_carry_the_doubt_between_models(four):
    support = np.exp(-four.models["aicc"] / 2)
    assert four.models["weight"].tolist() == pytest.approx(list(support / support.sum()))
    first = pd.DataFrame(four[name].estimates.iloc[0] for name in support.index)
    expected = oracle.averaged(support, first["value"], first["se"])
    assert rates_of(four.averaged, "phi").loc[0, ESTIMATE].tolist() == pytest.approx(expected)


def test_only_the_last_product_is_estimable_and_it_is_binomial(study):
    fit = jd.fit_cjs(study, "~time", "~time")
    caught = study[study["ch"].str[4] == "1"]
    again = caught["ch"].str.endswith("1")[(caught["freq"] > 0) | caught["ch"].str.endswith("1")]
    share = again.mean()
    assert fit.products["product"].tolist() == ["phi 5 x p 6"]
    assert fit.products.loc[0, ["value", "se"]].tolist() == pytest.approx(
        [share, np.sqrt(share * (1 - share) / len(again))], abs=1e-6
    )
    assert fit.estimates["status"].tolist() == 2 * [*4 * ["ok"], "not estimable"]


def test_an_estimate_on_the_boundary_counts_unless_the_user_says_otherwise():
    """Simulated with certain recapture, so nobody known to be alive was missed."""
    table = simulate(np.full(5, 0.6), 1, np.arange(100) % 5, 0)
    animals, constant = oracle.tallied(table), oracle.terms("~1", 5)
    fit, expected = jd.fit_cjs(table, "~1"), oracle.fit(animals, constant, constant)
    assert fit.estimates["status"].tolist() == ["ok", "boundary"]
    assert_line(fit.models.iloc[0], expected)
    told, n = jd.fit_cjs(table, "~1", n_parameters={"phi(.)p(.)": 1}), oracle.releases(animals)
    assert told.models["aicc"].item() == pytest.approx(
        expected.line["neg2_log_likelihood"] + 2 * n / (n - 2)
    )


def test_a_missed_occasion_leaves_the_product_of_the_survivals_around_it(study):
    kept = study[study["ch"].str[2] == "0"]
    dotted, skipped = (kept.assign(ch=kept["ch"].str.slice_replace(2, 3, x)) for x in (".", ""))
    fit = quiet_fit(dotted, "~time")
    rows = oracle.terms("~time", 4), oracle.terms("~1", 4)
    expected = oracle.fit(oracle.tallied(skipped), *rows)
    assert_line(fit.models.iloc[0], expected)
    assert fit.products["product"].tolist() == ["phi 2 x phi 3"]
    across = oracle.rate(expected, np.array([1, 1, 0, 0, 0]))[:2]
    assert fit.products.loc[0, ["value", "se"]].tolist() == pytest.approx(across, abs=1e-5)


def test_the_bootstrap_refits_each_replicate_and_gives_c_hat():
    """Simulated counts, so large that the deviance is chi-square: 120 free chances, less 11."""
    random, counts, df = np.random.default_rng(2), {}, 120 - 11
    for first in range(6):
        tails = itertools.product("01", repeat=6 - first)
        histories = ["0" * first + "1" + "".join(tail) for tail in tails]
        chances = [chance_by_enumeration(x, [0.9] * 6, [0.5] * 6) for x in histories]
        counts |= dict(zip(histories, random.multinomial(20_000, chances), strict=True))
    table = {"ch": [*counts], "freq": [*counts.values()]}
    fit = quiet_fit(table, "~time", "~time", bootstrap=1000, c_hat="bootstrap")
    test, line = fit.bootstrap, fit.models.iloc[0]
    saturated = oracle.saturated(oracle.tallied(table))
    assert test.observed == pytest.approx(line["neg2_log_likelihood"] - saturated, abs=1e-5)
    assert test.deviances.mean() == pytest.approx(df, abs=4 * np.sqrt(2 * df / 1000))
    tail = chi2.sf(test.observed, df)
    assert test.p_value == pytest.approx(tail, abs=4 * np.sqrt(tail * (1 - tail) / 1000))
    assert 1 < fit.c_hat == pytest.approx(test.observed / test.deviances.mean())


@pytest.mark.parametrize(("animals", "seed"), [(40, 0), (90, 1), (200, 2), (500, 3), (3000, 4)])
def test_tests_2_and_3_from_thin_tables_to_full_ones(animals, seed):
    table = simulate(np.full(7, 0.85), 0.4, np.arange(animals) % 7, seed)
    table = table.assign(sex=np.where(table.index % 2, "f", "m"))
    table["freq"] = np.where((table.index % 9 == 0) & (table["ch"].str.count("1") > 1), -1, 1)
    found, overall = jd.read_histories(table, groups="sex").goodness_of_fit(), np.zeros(2)
    for sex, own in table.groupby("sex"):
        expected = oracle.goodness_of_fit(oracle.tallied(own))
        for test, numbers in expected.items():
            ours = found.loc[(sex, test), GOODNESS].tolist()
            assert ours == pytest.approx(numbers, nan_ok=True), (sex, test)
        overall += expected["overall"][:2]
    assert found["c_hat"]["all groups", "overall"] == pytest.approx(overall[0] / overall[1])


def test_transients_are_named_as_the_cause_of_a_lack_of_fit():
    """Simulated: half of the animals leave for good as soon as they are marked."""
    stays = np.tile(0.8 * (np.arange(600) % 2)[:, None], 5)
    table = simulate(stays, 0.6, np.arange(600) % 5, 0)
    statistic, df, *_ = oracle.goodness_of_fit(oracle.tallied(table))["overall"]
    with pytest.warns(jd.DemographyWarning, match=f"{statistic:.1f} on {df:.0f} df.*transients"):
        jd.fit_cjs(table, "~1")

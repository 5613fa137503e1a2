import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jaxdemog as jd

CLASSES = {"age": [3, 4, 5, 6, 7], "mature": [0, 2, 5, 9, 10], "examined": [10] * 5}
ANIMALS = pd.DataFrame(
    [
        (age, int(i < mature))
        for age, mature, _ in zip(*CLASSES.values(), strict=True)
        for i in range(10)
    ],
    columns=["age", "mature"],
)


def test_silky_sharks_match_fisher_scoring(reference):
    assert_fisher_scoring(pd.read_csv(reference / "growth/grant2018_silky_maturity.csv").dropna())


def test_simulated_sharks_match_fisher_scoring():
    random = np.random.default_rng(0)
    ages = random.uniform(0, 20, 50)
    mature = random.binomial(1, expit(0.6 * (ages - 9)))
    assert_fisher_scoring(pd.DataFrame({"Age": ages, "Maturity": mature}))


def assert_fisher_scoring(sharks):
    design, beta = np.column_stack([np.ones(len(sharks)), sharks.Age]), np.zeros(2)
    for _ in range(30):
        p = expit(design @ beta)
        covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design)
        beta += covariance @ design.T @ (sharks.Maturity - p)
    found = jd.fit_maturity(sharks, "Age", "Maturity").estimates
    for name, value, variance in zip(
        ("intercept", "slope"), beta, np.diag(covariance), strict=True
    ):
        assert (found[name].value, found[name].se) == pytest.approx((value, variance**0.5), 1e-6)
    assert found["x50"].value == pytest.approx(-beta[0] / beta[1], 1e-7)
    assert found["x95"].value == pytest.approx((logit(0.95) - beta[0]) / beta[1], 1e-7)


def test_two_classes_have_a_closed_form():
    fit = jd.fit_maturity({"age": [4, 6], "mature": [20, 80], "n": [100, 100]}, "age", total="n")
    # Each logit has variance 1 / (100 * 0.2 * 0.8), and x50 is midway between them.
    assert fit.estimates["x50"].se == pytest.approx(np.sqrt(1 / 32) / np.log(4))
    band = fit.predict([6]).loc[0, ["mature", "lower", "upper"]]
    np.testing.assert_allclose(band, expit(np.log(4) + np.array([0, -1, 1]) * 1.959964 / 4), 1e-6)
    draws = fit.draws(20_000)
    assert draws.x50.std() == pytest.approx(fit.estimates["x50"].se, 0.05)
    assert (draws.x95 > draws.x50).all()


@pytest.mark.parametrize(
    ("codes", "stages"),
    [((0, 1), None), (("No", "YES"), None), ((False, True), None), (("II", "IV"), ["iv"])],
)
def test_animals_in_any_coding_give_the_result_of_their_classes(codes, stages):
    animals = ANIMALS.assign(mature=np.array(codes)[ANIMALS.mature])
    expected = jd.fit_maturity(CLASSES, "age", total="examined").estimates
    assert jd.fit_maturity(animals, "age", stages=stages).estimates == expected


def test_groups_get_their_own_ogives():
    both = pd.concat([ANIMALS.assign(sex="m"), ANIMALS.assign(sex="f", age=ANIMALS.age + 2)])
    fit = jd.fit_maturity(both, "age", by="sex")
    female, male = (model.estimates["x50"].value for model in fit.models)
    assert female - male == pytest.approx(2)
    assert list(fit.draws(5)) == ["x50_f", "x95_f", "x50_m", "x95_m"]


def test_two_ways_to_store_an_accent_are_one_group():
    sites = np.resize(["Bah\u00eda", "Bahi\u0301a"], len(ANIMALS))
    fit = jd.fit_maturity(ANIMALS.assign(site=sites), "age", by="site")
    assert [(model.group, model.n) for model in fit.models] == [("Bah\u00eda", 50)]


@pytest.mark.parametrize(
    ("mature", "message"),
    [
        ([0, 0, 1, 1], "no immature animal has age above 2 and no mature one below 3"),
        ([1, 1, 1, 1], "every animal is mature"),
        ([1, 1, 0, 0], "does not rise with age"),
        (["M", "F", "M", "F"], "--stages"),
        ([1, 2, 3, 4], "--stages"),
    ],
)
def test_data_without_an_ogive_are_refused(mature, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit_maturity({"age": [1, 2, 3, 4], "mature": mature}, "age")


def test_shares_are_not_taken_for_counts():
    with pytest.raises(jd.InputError, match=r"row 1: 0\.2 mature of 10"):
        jd.fit_maturity(CLASSES | {"mature": [0, 0.2, 0.5, 0.9, 1]}, "age", total="examined")

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdemog as jd

FISHERIES = [
    "brook_trout",
    "miranda_bettoli",
    "rockbass",
    "mobula_japanica_digitised",
    "barrowclift_mobular",
    "barrowclift_thurstoni",
]
CATCH = {"age": [1, 2, 3, 4, 5, 6, 7], "n": [12, 60, 33, 21, 0, 6, 2]}


def line_by_hand(ages, catch, weighted):
    """Z, its error and its interval. The weights are the log catches on the unweighted line."""
    ages, logs = ages[catch > 0], np.log(catch[catch > 0])
    weights = np.polyval(np.polyfit(ages, logs, 1), ages) if weighted else np.ones(len(ages))
    kept = weights > 0
    (slope, _), covariance = np.polyfit(ages[kept], logs[kept], 1, w=weights[kept] ** 0.5, cov=True)
    se = covariance[0, 0] ** 0.5
    return [-slope, se, *stats.t.interval(0.95, kept.sum() - 2, -slope, se)]


def chapman_robson_by_hand(ages, catch):
    """Z less its bias, survival, the error of each, and the chi-square about the decline."""
    n, years = catch.sum(), catch @ (ages - ages[0])
    s = years / (n + years - 1)
    z = -np.log(s) - (n - 1) * (n - 2) / (n * (years + 1) * (n + years - 1))
    expected = catch[0] * s ** (ages - ages[0])
    errors = 2 * np.sinh(z / 2) / n**0.5, np.sqrt(s**2 - s * (years - 1) / (n + years - 2))
    return [z, errors[0], s, errors[1]], np.sum((catch - expected) ** 2 / expected)


def against_fsa(reference, name, method):
    catch = pd.read_csv(reference / "mortality/catch_at_age.csv").query("data == @name")
    answers = pd.read_csv(reference / "mortality/answers_FSA.csv").query("data == @name")
    first, last = catch.age[catch.used].agg(["min", "max"])
    fit = jd.catch_curve(catch[catch.age <= last], count="catch", method=method, ages=(first, None))
    return fit, answers.set_index("method"), catch


@pytest.mark.parametrize("name", FISHERIES)
@pytest.mark.parametrize(
    ("method", "theirs"), [("regression", "catchCurve"), ("weighted", "catchCurve_weighted")]
)
def test_regressions_match_fsa(reference, name, method, theirs):
    fit, answers, catch = against_fsa(reference, name, method)
    expected = answers.loc[theirs, ["Z", "Z_se", "Z_lo", "Z_hi"]].to_numpy(float)
    np.testing.assert_allclose(dataclasses.astuple(fit.z), expected, 1e-9)
    used = catch.loc[catch.used, ["age", "catch"]].to_numpy(float).T
    np.testing.assert_allclose(line_by_hand(*used, method == "weighted"), expected, 1e-9)


@pytest.mark.parametrize("name", FISHERIES)
def test_chapman_robson_matches_fsa(reference, name):
    fit, answers, catch = against_fsa(reference, name, "chapman-robson")
    plain, widen = answers.loc["chapmanRobson_Hoenigetal"], max(fit.c_hat, 1) ** 0.5
    found = [fit.z.value, fit.z.se / widen, 100 * fit.survival.value, 100 * fit.survival.se / widen]
    np.testing.assert_allclose(found, plain[["Z", "Z_se", "S_pct", "S_se_pct"]].to_numpy(float))
    # FSA's degrees of freedom count the unused ages too, and it was not shown the empty ages.
    used = fit.catch[fit.catch.used].reset_index()
    empty = sum(used.catch[0] * fit.survival.value**i for i in used.index[used.catch == 0])
    theirs = (answers.loc["chapmanRobson_Smithetal", "Z_se"] / plain["Z_se"]) ** 2
    assert fit.c_hat * (len(used) - 1) - empty == pytest.approx(theirs * (len(catch) - 1))
    estimates, chi_square = chapman_robson_by_hand(*catch[catch.used][["age", "catch"]].T.values)
    np.testing.assert_allclose(np.multiply(estimates, [1, 1, 100, 100]), found)
    assert chi_square == pytest.approx(theirs * (len(catch) - 1))


@pytest.mark.parametrize("seed", range(4))
def test_each_method_has_fsas_definition_on_a_simulated_catch(seed):
    """Year classes vary, and the oldest ages are so thin that the line predicts under one fish."""
    random, ages = np.random.default_rng(seed), np.arange(2, 13)
    catch = random.poisson(900 * np.exp(-0.6 * ages) * random.lognormal(0, 0.1 * seed, 11))
    catch[-1] = 1
    table, given = {"age": ages, "n": catch}, {"count": "n", "ages": (2, None)}
    for method in ("regression", "weighted"):
        found = dataclasses.astuple(jd.catch_curve(table, method=method, **given).z)
        np.testing.assert_allclose(found, line_by_hand(ages, catch, method == "weighted"), 1e-9)
    fit = jd.catch_curve(table, method="chapman-robson", **given)
    expected, chi_square = chapman_robson_by_hand(ages, catch)
    assert fit.c_hat == pytest.approx(chi_square / 10)
    widen = max(chi_square / 10, 1) ** 0.5
    found = [fit.z.value, fit.z.se / widen, fit.survival.value, fit.survival.se / widen]
    np.testing.assert_allclose(found, expected)


def test_the_default_runs_from_the_peak_and_notes_empty_ages():
    fit = jd.catch_curve(CATCH, count="n")
    line = stats.linregress([2, 3, 4, 6, 7], np.log([60, 33, 21, 6, 2]))
    assert (fit.z.value, fit.z.se) == pytest.approx((-line.slope, line.stderr))
    assert fit.catch.age[fit.catch.used].tolist() == [2, 3, 4, 6, 7]
    assert "Dropped 1 empty age (5)" in repr(fit)
    draws = fit.draws(100_000).z.quantile([0.025, 0.975])
    np.testing.assert_allclose(draws, [fit.z.lower, fit.z.upper], 0.01)


@pytest.mark.parametrize("method", ["regression", "weighted", "chapman-robson"])
def test_animals_give_the_result_of_their_counts(method):
    ages = np.random.default_rng(0).permutation(np.repeat(CATCH["age"], CATCH["n"])) + 0.4
    found = jd.catch_curve({"age": ages}, method=method)
    assert found.z == jd.catch_curve(CATCH, count="n", method=method).z
    assert "rounded down" in repr(found)


@given(st.floats(0.01, 3), st.floats(1e-3, 1e9), st.sampled_from([1, 0.5, 2]))
def test_an_exact_decline_gives_its_rate(z, size, step):
    ages = step * np.arange(2, 9)
    fit = jd.catch_curve({"age": ages, "n": size * np.exp(-z * ages)}, count="n")
    assert fit.z.value == pytest.approx(z, 1e-9)


def test_subsamples_have_the_distribution_found_by_enumeration():
    ages, slopes = np.repeat([1, 2, 3, 4, 5], [3, 4, 3, 3, 2]), []
    for kept in itertools.combinations(ages, 12):
        catch = np.bincount(kept)
        used = np.flatnonzero(catch * (np.arange(len(catch)) >= catch.argmax()))
        slopes.append(-np.polyfit(used, np.log(catch[used]), 1)[0] if len(used) > 1 else np.nan)
    draws = jd.catch_curve({"age": ages}, subsamples=50_000).draws(50_000).z
    assert set(draws.round(9)) == set(np.round(slopes, 9))
    assert draws.mean() == pytest.approx(np.mean(slopes), abs=4 * np.std(slopes) / 50_000**0.5)


def test_the_devil_rays_subsamples(reference):
    file = reference / "growth/mobula_japanica_digitised.csv"
    z = jd.catch_curve(file, subsamples=20_000).subsampled_z
    assert (z.value, z.lower, z.upper) == pytest.approx((0.240, 0.201, 0.362), abs=0.002)
    young = jd.catch_curve(file, subsamples=20_000, ages=(None, 9)).subsampled_z
    assert young.value == pytest.approx(0.225, abs=0.001)


@pytest.mark.parametrize(
    ("catch", "options", "message"),
    [
        ([1, 2, 4, 9], {"ages": (1, None)}, "does not fall"),
        ([40, 20, 10, 5], {"ages": (1, 3), "method": "chapman-robson"}, "Z too high"),
        ([40.5, 20, 10, 5], {"method": "weighted"}, "depends on their unit"),
    ],
)
def test_doubtful_fits_are_warned_of(catch, options, message):
    with pytest.warns(jd.DemographyWarning, match=message):
        jd.catch_curve({"age": [1, 2, 3, 4], "n": catch}, count="n", **options)


@pytest.mark.parametrize("mark", ["", "NA", "-", "?", "ND", "."])
def test_any_mark_for_a_missing_catch_drops_its_row(mark):
    fit = jd.catch_curve(CATCH | {"n": [12, 60, 33, 21, mark, 6, 2]}, count="n")
    assert fit.z == jd.catch_curve(CATCH, count="n").z
    assert "Dropped 1 of 7 rows for missing values (1 in 'n')" in repr(fit)


def test_a_forgotten_count_column_is_pointed_out():
    with pytest.warns(jd.DemographyWarning) as caught:
        guessed = jd.catch_curve(CATCH)
    assert "--count" in str(caught[0].message)
    assert guessed.z == jd.catch_curve(CATCH, count="n").z


def lakes(heading="catch"):
    """Catches that fall by a half each year in lake a, and by two thirds in lake b."""
    catch = [*(640 // 2 ** np.arange(7)), *(729 // 3 ** np.arange(5))]
    return {"lake": [*"aaaaaaabbbbb"], "age": [*range(1, 8), *range(1, 6)], heading: catch}


@pytest.mark.parametrize("scale", [1, 0.37])
def test_rows_that_are_ages_are_known_under_any_heading(scale):
    table = lakes("Fang")
    table["Fang"] = np.multiply(table["Fang"], scale)
    with pytest.warns(jd.DemographyWarning, match="'Fang' was not used"):
        jd.catch_curve(table)


def test_each_group_has_its_own_curve(cli, tmp_path):
    pd.DataFrame(lakes()).to_csv(path := tmp_path / "lakes.csv", index=False)
    path.write_text(path.read_text() + "c,1,9\nc,2,4\n")
    found = cli.json("catch-curve", path, "--by", "lake", "--out", tmp_path / "out")
    z = {model["group"]: model["z"]["value"] for model in found["models"]}
    assert z == pytest.approx({"a": np.log(2), "b": np.log(3)})
    assert "group 'c' was left out" in found["warnings"][-1]
    assert list(pd.read_csv(tmp_path / "out" / "draws.csv")) == ["z_a", "z_b"]


@pytest.mark.parametrize("written", ["5+", "5 plus", ">=5", ">4"])
def test_a_plus_group_is_no_single_age(written):
    table = {"age": [1, 2, 3, 4, written], "n": [1000, 900, 810, 729, 6561]}
    assert jd.catch_curve(table, count="n").survival.value == pytest.approx(0.9)
    fit = jd.catch_curve(table, count="n", method="chapman-robson", subsamples=50)
    assert fit.survival.value == pytest.approx(0.9)
    assert fit.catch["fitted"].tolist() == pytest.approx(table["n"])
    # The information in a binomial trial for each animal at each single age that it reached.
    assert fit.survival.se == pytest.approx(np.sqrt(0.9 * 0.1 / (10000 + 9000 + 8100 + 7290)))
    assert fit.subsampled_z.value == pytest.approx(-np.log(0.9), rel=0.01)


def test_ages_that_all_have_a_plus_are_years_of_life():
    table = {"age": ["0+", "1+", "2+", "3+"], "n": [80, 40, 20, 10]}
    assert jd.catch_curve(table, count="n").catch["used"].all()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"n": [1, 6.5, 3, 2, 1, 1, 1]}, {"method": "chapman-robson"}, "row 1.*needs counts"),
        ({"n": [1, 6.5, 3, 2, 1, 1, 1]}, {"subsamples": 10}, "subsampling needs counts"),
        ({"n": [1, 2, 3, 4, 5, 9, 1]}, {}, "2 ages with a catch from the peak.*--ages"),
        ({"n": [0] * 7}, {}, "0 ages"),
        ({"n": [9, 5, -3, 2, 1, 1, 1]}, {}, "cannot be negative"),
        ({"age": np.arange(7) / 2}, {"method": "chapman-robson"}, "one unit apart"),
        ({"age": np.arange(7) * 2}, {"method": "chapman-robson"}, "one unit apart"),
        ({"age": np.arange(7) * 1e6}, {}, "past the limit"),
        ({}, {"ages": (6, 2)}, "after the last"),
        ({}, {"method": "chapman"}, "Did you mean 'chapman-robson'"),
        ({}, {"subsamples": 10, "keep": 80}, "between 0 and 1"),
    ],
)
def test_unusable_input_is_refused_with_its_cause(changes, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.catch_curve(CATCH | changes, count="n", **options)

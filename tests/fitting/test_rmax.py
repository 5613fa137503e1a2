import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

import jaxdemog as jd
from jaxdemog.report.result import Estimate

RAY = {"age_at_maturity": (5, 6), "max_age": (15, 20), "daughters": (0.25, 0.5)}
FIXED = {"age_at_maturity": 5.5, "max_age": 17.5, "daughters": 0.375}


def root(age_at_maturity, max_age, daughters, survival=None):
    age, m = age_at_maturity, 2 / (age_at_maturity + max_age)
    recruits = daughters * (survival or np.exp(-m * age))
    return brentq(
        lambda r: np.exp(r * age) - np.exp(r * (age - 1) - m) - recruits, -1, 3, xtol=1e-15
    )


def test_the_devil_ray_of_pardo_et_al():
    result = jd.rmax(**RAY)
    rate, m = result.rmax, result.mortality
    assert (rate.value, rate.lower, rate.upper) == pytest.approx((0.0774, 0.0418, 0.1083), abs=5e-4)
    assert (m.value, m.lower, m.upper) == pytest.approx((0.087, 0.079, 0.097), abs=6e-4)
    assert result.rmax == jd.rmax(**RAY).rmax != jd.rmax(**RAY, seed=1).rmax
    draws = result.draws(30)
    np.testing.assert_allclose(draws.rmax, [root(*row) for row in draws[list(RAY)].to_numpy()])


def test_fixed_traits_give_the_root_and_its_slopes():
    document = jd.rmax(**FIXED).to_dict()
    assert document["rmax"]["lower"] == document["rmax"]["value"] == pytest.approx(root(**FIXED))
    for name, value in FIXED.items():
        up, down = (root(**FIXED | {name: value + step}) for step in (1e-5, -1e-5))
        assert document["sensitivity"][name] == pytest.approx((up - down) / 2e-5, 1e-6)


def test_other_ways_to_give_a_life_history():
    litters = jd.rmax(age_at_maturity=5.5, mortality=2 / 23, litter_size=1.5, breeding_interval=2)
    assert litters.rmax.value == pytest.approx(root(**FIXED))
    doomed = jd.rmax(**FIXED, survival_to_maturity=0.1)
    assert doomed.rmax.value == pytest.approx(root(**FIXED, survival=0.1))
    assert "rmax is negative" in repr(doomed)


def test_the_chance_of_overfishing_for_each_kind_of_z():
    limit, noise = root(**FIXED) + 2 / 23, 0.005
    fit = jd.catch_curve({"age": range(6), "n": [90, 81, 55, 60, 41, 39]}, count="n")
    cases = [
        (0.2, 1),
        ((0.1, 0.3), (0.3 - limit) / 0.2),
        (Estimate(0.2, 0.03), stats.norm.sf(limit, 0.2, 0.03)),
        (np.array([0.1, 0.2, 0.2, 0.2]), 0.75),
        (pd.DataFrame({"z": [0.1, 0.2]}), 0.5),
    ]
    for z, chance in cases:
        assert jd.rmax(**FIXED, z=z).chance_fishing_exceeds_rmax == pytest.approx(chance, abs=noise)
    result = jd.rmax(**FIXED, z=fit)
    expected = stats.t.sf(limit, 4, fit.z.value, fit.z.se)
    assert result.chance_fishing_exceeds_rmax == pytest.approx(expected, abs=2 * noise)
    assert result.fishing_mortality.value == pytest.approx(fit.z.value - 2 / 23, abs=1e-3)


def test_an_estimate_keeps_its_uncertainty():
    ages = jd.rmax(**FIXED | {"age_at_maturity": Estimate(5.5, 0.4)}).draws().age_at_maturity
    assert (ages.mean(), ages.std()) == pytest.approx((5.5, 0.4), abs=0.02)


def test_a_table_of_species_is_ranked(tmp_path):
    (tmp_path / "species.csv").write_text(
        "Species;Age at maturity;tmax;daughters_min;daughters_max\n"
        "skate;4;12;20;20\nray;5-6;15 to 20;0,25;0,5\nunknown;;9;1;2\ndogfish;30,5;80;1,5;1,5\n"
    )
    result = jd.rmax(tmp_path / "species.csv", columns={"max_age": "tmax"})
    assert result.table.species.tolist() == ["dogfish", "ray", "skate"]
    expected = [root(30.5, 80, 1.5), jd.rmax(**RAY).rmax.value, root(4, 12, 20)]
    np.testing.assert_allclose(result.table.rmax, expected)
    assert "Dropped 1 of 4 rows" in repr(result)
    assert result.draws(3, species="skate").daughters.tolist() == [20] * 3
    with pytest.raises(jd.InputError, match=r"see \.table"):
        dataclasses.astuple(result.rmax)


def test_rank_among_simulated_species():
    others = np.random.default_rng(0).uniform(0.02, 0.3, 30)
    table = pd.DataFrame({"species": [f"ray {i}" for i in range(30)], "rmax": others})
    assert f"ranks {1 + np.sum(others < root(**FIXED))} of 31" in repr(
        jd.rmax(**FIXED, among=table)
    )


@pytest.mark.parametrize(
    ("file", "columns"),
    [
        ("pardo_dulvy2022_rmax_63spp", {}),
        ("barrowclift_batoid_rmax_85spp", {"species": "BinomName"}),
    ],
)
def test_rank_among_published_species(reference, file, columns):
    path = reference / "mortality" / f"{file}.csv"
    result, published = jd.rmax(**RAY, among=path, columns=columns), pd.read_csv(path).rmax
    rank = 1 + (published < result.rmax.value).sum()
    assert f"ranks {rank} of {len(published) + 1}" in repr(result)


def test_doubtful_life_histories_are_warned_of():
    with pytest.warns(jd.DemographyWarning, match="Z is below natural mortality"):
        jd.rmax(**FIXED, z=0.05)
    with pytest.warns(jd.DemographyWarning, match="1[23] % of draws had max_age below"):
        jd.rmax(age_at_maturity=(4, 6), max_age=(5, 7), daughters=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"age_at_maturity": None}, "age_at_maturity is missing"),
        ({"age_at_maturity": (6, 5)}, "reversed"),
        ({"age_at_maturity": 0}, "must be above 0"),
        ({"age_at_maturity": "five"}, "finite number"),
        ({"max_age": 3}, "exchanged"),
        ({"max_age": None}, "give max_age"),
        ({"mortality": 0.1}, "one or the other"),
        ({"litter_size": 2}, "either daughters"),
        ({"daughters": jd.Normal(0.4, 0.1)}, "TruncatedNormal"),
        ({"survival_to_maturity": 60}, "probability"),
        ({"samples": 10**12}, "10,000,000"),
    ],
)
def test_impossible_life_histories_are_refused(changes, message):
    with pytest.raises(jd.InputError, match=message):
        jd.rmax(**FIXED | changes)


@pytest.mark.parametrize("cell", ["05:06", "2024-05-06", "5-6-7", "about 5-6"])
def test_a_range_that_a_spreadsheet_mangled_is_refused(cell):
    table = {"species": ["ray"], "age_at_maturity": [cell], "max_age": [20], "daughters": [1]}
    with pytest.raises(jd.InputError, match="row 0, column 'age_at_maturity'"):
        jd.rmax(table)

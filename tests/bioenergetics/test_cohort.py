"""The smooth and the individual-based cohort, and their coupling to a Leslie matrix."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxdemog as jd
from tests.bioenergetics import oracle
from tests.bioenergetics.files import edited

AGES = np.arange(1, 26)
GOMPERTZ = 24668.6 * (1152.3 / 24668.6) ** np.exp(-0.12647 * AGES)
WATER = 23 + 8 * np.cos(2 * np.pi * (np.arange(1, 366) - 92) / 365)
CURVE = 'weight_at_age = "gompertz(age, 24668.6, 0.12647, 1152.3)"'


@pytest.fixture(scope="module")
def rays():
    return jd.run_scenarios("cownose", gradients=True, warming_limit=True)


@pytest.fixture(scope="module")
def model():
    return jd.cohort_model("cownose")


def matrix(model, **values):
    with jax.enable_x64(True):
        return np.asarray(model.matrices(values)[0])


def growth_rate(model, **values):
    return abs(np.linalg.eigvals(matrix(model, **values))).max()


@pytest.mark.slow
def test_the_five_scenarios_match_an_independent_calculation(rays, reference):
    expected = json.loads((reference / "bioenergetics/cownose_expected.json").read_text())
    assert list(rays.scenarios) == list(expected["scenarios"])
    for name, theirs in expected["scenarios"].items():
        ours = rays.scenarios[name]
        assert ours.growth_rate == pytest.approx(theirs["growth_rate"], abs=0.0005)
        assert ours.net_reproductive_rate == pytest.approx(theirs["net_reproductive_rate"], 0.005)
        assert ours.generation_time == pytest.approx(theirs["generation_time_parent_age"], 0.005)
        np.testing.assert_allclose(ours.p, theirs["p"], atol=0.002)
        np.testing.assert_allclose(ours.weight, theirs["mean_weight_g"], rtol=0.005)
        np.testing.assert_allclose(ours.survival, theirs["survival"], atol=0.002)
        np.testing.assert_allclose(ours.breeding, theirs["fraction_pupping"], atol=0.01)
        if name != "baseline":
            np.testing.assert_allclose(ours.recalibrated.p, theirs["p_recalibrated"], atol=0.002)


@pytest.mark.slow
def test_calibration_meets_the_weights_at_age(rays):
    np.testing.assert_allclose(rays.scenarios["baseline"].weight, GOMPERTZ, rtol=1e-9)


@pytest.mark.slow
def test_each_scenario_has_the_papers_temperatures(rays):
    capped = np.minimum(WATER, 30)
    expected = [capped, np.minimum(WATER + 2, 30), capped + 2, WATER - 2, capped - 2]
    np.testing.assert_allclose([one.temperature for one in rays.scenarios.values()], expected)


@pytest.mark.slow
def test_recalibrated_p_gives_back_the_baselines_weights(rays, tmp_path):
    needed = rays.scenarios["warm_restricted"].recalibrated
    path = edited(tmp_path, "cownose", CURVE, f"p = {needed.p.tolist()}")
    fed = jd.run_scenarios(path, "warm_restricted").scenarios["warm_restricted"]
    np.testing.assert_allclose(fed.weight, GOMPERTZ, rtol=1e-8)
    assert fed.growth_rate == pytest.approx(needed.growth_rate)


def test_without_variation_the_cohort_is_one_ray_followed_by_hand(tmp_path):
    path = edited(
        *(tmp_path, "cownose", CURVE, "p = [0.6, 0.7, 0.7]", "ages = 25", "ages = 3"),
        *("{ mean = 777, sd = 171, min = 500, max = 1000 }", "777", "adult_age = 4", ""),
        *("_sd = 1.5", "_sd = 0", "g_cv = 0.05", "g_cv = 0", "n_cv = 0.05", "n_cv = 0"),
    )
    species = jd.load_species(path)
    found = jd.run_scenarios(species, []).scenarios["baseline"]
    q, weight, pregnant = oracle.described(species), 777.0, 0.0
    for age, p in enumerate([0.6, 0.7, 0.7]):
        hazard, fecundity = 0.0, pregnant / 2
        for day, t in enumerate(np.minimum(WATER, 30), 1):
            weight = oracle.next_weight(q, weight, t, p, 26735.76)
            hazard += (0.1 + 0.6658 * np.exp(-weight / 921.49)) / 365
            if day == 15:
                weight, pregnant = weight - 777 * pregnant, expit(0.002018 * (weight - 4754.4))
        ours = found.weight[age], found.survival[age], found.fecundity[age]
        assert ours == pytest.approx((weight, np.exp(-hazard), fecundity), rel=1e-10)


@pytest.mark.slow
def test_the_demography_is_that_of_the_leslie_matrix(rays, model):
    found = rays.scenarios["warm_refuge"]
    U, F = np.diag(found.survival[:-1], -1), np.zeros((25, 25))
    F[0] = found.survival * found.fecundity
    np.testing.assert_allclose(matrix(model, warming=2.0), U + F, rtol=1e-12)
    values, right = np.linalg.eig(U + F)
    top = np.argmax(values.real)
    rate, w, v = values[top].real, right[:, top].real, np.linalg.inv(right)[top].real
    offspring = np.cumprod(found.survival) * found.fecundity
    assert found.growth_rate == pytest.approx(rate, rel=1e-12)
    assert found.net_reproductive_rate == pytest.approx((F @ np.linalg.inv(np.eye(25) - U))[0, 0])
    assert found.generation_time == pytest.approx(np.sum(AGES * offspring / rate**AGES))
    np.testing.assert_allclose(found.stable_age, w / w.sum())
    np.testing.assert_allclose(found.reproductive_value, v / v[0])
    elasticity = np.outer(v, w) * (U + F) / (rate * v @ w)
    np.testing.assert_allclose(found.fertility_elasticity, elasticity[0], atol=1e-12)
    ageing = np.diag(elasticity, -1)
    np.testing.assert_allclose(found.survival_elasticity, [*ageing, 0], atol=1e-12)
    summed = [elasticity[0].sum(), ageing[:3].sum(), ageing[3:].sum()]
    assert list(found.elasticity.values()) == pytest.approx(summed)


@pytest.mark.slow
def test_gradients_through_25_years_match_finite_differences(rays, model):
    slopes = rays.gradients.sensitivity | {"warming": rays.gradients.warming["refuge"]}
    assert slopes.keys() == model.central.keys()
    for name, value in model.central.items():
        step = 1e-6 * (abs(value) or 1)
        # FA is 0, its lower limit, so the differences are one-sided, of second order.
        at = [growth_rate(model, **{name: value + i * step}) for i in range(3)]
        difference = (4 * at[1] - 3 * at[0] - at[2]) / (2 * step)
        assert slopes[name] == pytest.approx(difference, rel=2e-5), name
    restricted = jd.cohort_model("cownose", {"movement": "restricted"})
    rise = growth_rate(restricted, warming=1e-5) - growth_rate(restricted, warming=-1e-5)
    assert rays.gradients.warming["restricted"] == pytest.approx(rise / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_a_gradient_needs_only_megabytes(rays, x64):
    model = jd.load_model("cownose")
    gradient = jax.grad(lambda values: model.matrices(values)[0].sum())
    compiled = jax.jit(gradient).lower(model.central).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5e6


@pytest.mark.slow
def test_growth_stops_at_the_warming_limit(rays):
    for movement, response in rays.warming.items():
        model = jd.cohort_model("cownose", {"movement": movement})
        assert growth_rate(model, warming=response.limit) == pytest.approx(1, abs=1e-9)
        assert not response.is_lethal


def test_the_warming_limit_when_heat_kills_first_or_nothing_grows():
    delicate = jd.load_species(
        "cownose", parameters={"CTO": 30.6, "CTM": 30.7, "base_mortality": 0}
    )
    found = jd.run_scenarios(delicate, [], warming_limit=True)
    assert found.warming["restricted"].limit == pytest.approx(0.7)
    assert "+0.70 C, where the water becomes lethal" in repr(found)
    doomed = jd.load_species("cownose", parameters={"base_mortality": 0.5})
    assert "declines at any warming" in repr(jd.run_scenarios(doomed, [], warming_limit=True))


@pytest.mark.slow
def test_individual_cohorts_average_to_the_smooth_one(rays):
    names = ["baseline", "warm_restricted"]
    result = jd.run_scenarios("cownose", names, replicates=15, seed=1)
    cohorts = result.replicates()
    for i, name in enumerate(names):
        smooth, own = rays.scenarios[name], cohorts[cohorts["scenario"] == name]
        for rate in ("growth_rate", "net_reproductive_rate", "generation_time"):
            assert abs(own[rate].mean() - getattr(smooth, rate)) < 3 * own[rate].sem()
        weights = result._cohorts["weight"][:, i]
        error = weights.std(axis=0, ddof=1) / np.sqrt(15)
        assert np.all(abs(weights.mean(axis=0) - smooth.weight) < 4 * error)
    spread = result.to_dict()["scenarios"]["baseline"]["replicates"]["growth_rate"]
    assert 0.003 < spread["se"] < 0.007
    assert spread["lower"] < rays.scenarios["baseline"].growth_rate < spread["upper"]


def test_hopeless_scenarios_have_a_status_and_a_growth_rate():
    scenarios = {
        "boiled": {"warming": 6, "movement": "restricted"},
        "unfed": {"feeding": 0},
        "costly": {"ACT": 3},
        "barren": {"maturity_weight": 1e9},
        "indigestible": {"UA": 0.9},
    }
    with pytest.warns(jd.DemographyWarning):
        found = jd.run_scenarios("cownose", scenarios).scenarios
    statuses = ["ok", "lethal temperature", "starved", "ok", "zero growth rate", "starved"]
    assert [one.status for one in found.values()] == statuses
    assert "lethal 36 C on day 63" in found["boiled"].message
    assert [found[name].growth_rate for name in ("boiled", "barren")] == [0, 0]
    assert found["unfed"].growth_rate < 1e-3
    assert found["costly"].recalibrated.status == "needs p above 1"
    assert found["indigestible"].recalibrated.status == "unreachable weight at age 1"


@pytest.mark.parametrize(
    "values",
    [{"CTO": 40.0}, {"CQ": 0.5}, {"CA": -0.1}, {"CB": 0.2}, {"base_mortality": -0.1}],
    ids=str,
)
def test_impossible_values_give_no_matrix_instead_of_a_dead_population(model, values):
    assert np.isnan(matrix(model, **values)[1, 0])


def test_the_model_has_the_files_ranges_and_can_be_sent_to_a_worker(model):
    assert model.parameters["warming"].bounds == (-2, 2)
    copy = pickle.loads(pytest.importorskip("cloudpickle").dumps(model))
    np.testing.assert_array_equal(matrix(copy, warming=1.0), matrix(model, warming=1.0))
    with pytest.warns(jd.DemographyWarning, match="outside its range"):
        assert jd.cohort_model("cownose", {"warming": 3}).parameters["warming"] == 3


@pytest.mark.slow
def test_a_calendar_record_is_turned_to_the_start_of_the_cohorts_year(rays):
    dates = pd.date_range("2020-05-01", "2022-04-30")
    logger = {"date": dates, "temperature": np.r_[WATER - 1, WATER + 1]}
    by_day_of_year = {"doy": np.arange(1, 366), "temperature": np.roll(WATER, 120)}
    for record in (logger, by_day_of_year, WATER):
        result = jd.run_scenarios("cownose", [], temperature=record)
        np.testing.assert_allclose(result.scenarios["baseline"].p, rays.scenarios["baseline"].p)
        assert "temperature" not in result.to_dict()["reconstructed"]
    assert "day 1 is year_starts" in repr(result)
    with pytest.raises(jd.InputError, match="no reading between 27 October and 1 May"):
        jd.run_scenarios("cownose", temperature=pd.DataFrame(logger)[:180])


@pytest.mark.slow
def test_a_scenario_may_have_its_own_water(rays):
    found = jd.run_scenarios("cownose", {"bay": {"temperature": WATER + 2}}).scenarios["bay"]
    assert found.growth_rate == pytest.approx(rays.scenarios["warm_refuge"].growth_rate)


def test_an_unreachable_weight_names_its_age():
    species = jd.load_species("cownose")
    weights = np.where(AGES == 7, 1e7, GOMPERTZ)
    cohort = dataclasses.replace(species._cohort, weights=weights)
    with pytest.raises(jd.InputError, match=r"unreachable weight.* at age 7. The nearest is"):
        jd.run_scenarios(dataclasses.replace(species, _cohort=cohort))


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ({"scenarios": ["warm_refuse"]}, "Did you mean 'warm_refuge'"),
        ({"scenarios": {"x": {"warmth": 1}}}, "scenario x: no parameter is named 'warmth'"),
        ({"scenarios": {"x": {"movement": "none"}}}, "Choose from: refuge, restricted"),
        ({"scenarios": {"x": {"base_mortality": -1}}}, "scenario x: mortality is -0.7"),
        ({"scenarios": {"x": {"CB": 0.2}}}, "grows without limit"),
        ({"scenarios": {"baseline": {"warming": 1}}}, "that name is kept"),
        ({"scenarios": map(str, range(201))}, "at most 200 scenarios"),
        ({"replicates": -1}, "replicates must be a whole number"),
        ({"females": 10}, "give replicates too"),
    ],
)
def test_bad_requests_are_refused(arguments, fault):
    with pytest.raises(jd.InputError, match=fault):
        jd.run_scenarios("cownose", **arguments)


@pytest.mark.slow
def test_a_sweep_has_the_scenarios_and_their_gradients(rays, model):
    design = jd.rows({"warming": [0, 2, -2, 0], "CTO": [28, 28, 28, 40]})
    found = jd.sweep(model, design, outputs=["growth_rate", "sensitivity"])
    expected = [rays.scenarios[n].growth_rate for n in ("baseline", "warm_refuge", "cool_refuge")]
    np.testing.assert_allclose(found["growth_rate"], [*expected, np.nan], rtol=1e-10)
    assert found["sensitivity.warming"][0] == pytest.approx(rays.gradients.warming["refuge"])
    assert found["sensitivity.CTO"][0] == pytest.approx(rays.gradients.sensitivity["CTO"])
    assert [status == "ok" for status in found["status"]] == [True, True, True, False]


@pytest.mark.slow
def test_cohorts_are_seeded_and_agree_with_the_smooth_one_under_other_equations(tmp_path):
    trout = """
        [species]
        CEQ = 3\nCA = 0.3\nCB = -0.27\nCQ = 5\nCTO = 15\nCTM = 18\nCTL = 24\nCK1 = 0.36\nCK4 = 0.01
        REQ = 1\nRA = 0.0026\nRB = -0.22\nRQ = 0.07\nRTO = 0.023\nSDA = 0.17
        RTL = 25\nRK1 = 1\nRK4 = 0.13\nACT = 9.7\nBACT = 0.04
        EGEQ = 3\nFA = 0.21\nFB = -0.22\nFG = 0.63\nEXEQ = 3\nUA = 0.03\nUB = 0.58\nUG = -0.3
        PREDEDEQ = 3\nAlpha1 = 3500\nBeta1 = 0.08
        [inputs]
        temperature = { mean = 12, amplitude = 6, warmest_day = 200 }
        prey_energy = { day = [1, 200, 365], prey = [3500, 5000, 3500] }
        indigestible = 0.1
        [cohort]
        ages = 3\nbreeding_day = 365\np = [0.6, 0.5, 0.5]
        birth_weight = { mean = 2, sd = 0.4, min = 1, max = 3 }
        mortality = "0.02 * temperature + weight^-0.5"
        maturity = "expit((weight - 80) / 30)"
        daughters = "weight / 100"
        weight_lost = "0.1 * weight"
        [variation]
        temperature_sd = 2\ntemperature_limit = 3\nfeeding_cv = 0.2\nrespiration_cv = 0.1
    """
    (tmp_path / "trout.toml").write_text(trout)
    result = jd.run_scenarios(tmp_path / "trout.toml", replicates=20, females=700)
    smooth, cohorts = result.scenarios["baseline"], result.replicates()["growth_rate"]
    assert abs(cohorts.mean() - smooth.growth_rate) < 3 * cohorts.sem() < 0.03
    weights = pd.DataFrame(result._cohorts["weight"][:, 0])
    assert all(abs(weights.mean() - smooth.weight) < 3 * weights.sem())

    def rates(seed):
        fewer = jd.run_scenarios(tmp_path / "trout.toml", replicates=10, females=700, seed=seed)
        return fewer.replicates()["growth_rate"].tolist()

    assert rates(0) == cohorts[:10].tolist()
    assert not set(rates(1)) & set(cohorts)


def test_a_loss_at_breeding_that_the_smooth_cohort_cannot_average_is_warned_of():
    precocious = jd.load_species("cownose", parameters={"maturity_weight": 1000})
    with pytest.warns(jd.DemographyWarning, match="at age 2, .* each loses about 46% of her"):
        jd.cohort_model(precocious)

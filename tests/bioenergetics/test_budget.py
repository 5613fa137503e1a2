import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog.bioenergetics.batch import daily_survival
from tests.bioenergetics import oracle

PERCH = jd.load_species("fish")
WATER = 14 + 10 * np.cos(2 * np.pi * (np.arange(1, 366) - 200) / 365)
PLAIN = {"temperature": WATER, "diet": {"prey": 1}, "prey_energy": 3500, "spawning": 0}
doubtful = pytest.mark.filterwarnings("ignore::jaxdemog.DemographyWarning")


def run(**arguments):
    return jd.energy_budget(PERCH, **PLAIN | arguments)


def test_each_fish_has_its_own_days_and_warming():
    fish = {
        "initial_weight": [80, 5, 300],
        "p": [0.4, 0.6, 0.3],
        "first_day": [1, 100, 365],
        "last_day": [365, 220, 365],
        "warming": [0, 1.5, -2],
    }
    result = run(**fish)
    for i, (weight, p, first, last, warming) in enumerate(zip(*fish.values(), strict=True)):
        for t in WATER[first - 1 : last] + warming:
            weight = oracle.next_weight(oracle.described(PERCH), weight, t, p, 3500)
        assert result["final_weight"][i] == pytest.approx(weight, rel=1e-11)


@doubtful
@given(st.floats(0.5, 2000), st.floats(0.15, 1), st.integers(1, 60), st.integers(0, 300))
def test_a_fit_recovers_p_and_energy_is_conserved(weight, p, first, length):
    fish = {"initial_weight": weight, "first_day": [first, 1], "last_day": [first + length, 365]}
    grown = run(p=p, **fish).to_pandas()
    for target in ("final_weight", "consumption"):
        np.testing.assert_allclose(run(**{target: grown[target]}, **fish)["p"], p, atol=1e-7)
    spent = grown.filter(like="_j").drop(columns="consumed_j").sum(axis=1)
    stored = (grown["final_weight"] - weight) * 4186
    np.testing.assert_allclose(spent + stored, grown["consumed_j"], rtol=1e-10)


def test_many_fish_give_what_each_gives_alone(monkeypatch):
    monkeypatch.setattr("jaxdemog.bioenergetics.batch._BLOCK_CELLS", 8 * 368)
    targets = np.linspace(90, 300, 21)
    together = run(final_weight=targets)
    np.testing.assert_allclose(together["final_weight"], targets, rtol=1e-10)
    assert together["p"][-1] == pytest.approx(run(final_weight=300)["p"][0], rel=1e-10)


def test_each_fault_is_a_status_of_its_own_fish():
    fish = pd.DataFrame(
        [
            {"name": "sound", "initial_weight": 80, "final_weight": 120},
            {"name": "hungry", "initial_weight": 80, "p": 0},
            {"name": "giant", "initial_weight": 80, "final_weight": 1e6},
            {"name": "tiny", "initial_weight": 80, "final_weight": 1e-3},
            {"name": "unweighed", "p": 0.5},
            {"name": "both", "initial_weight": 80, "p": 0.5, "final_weight": 100},
            {"name": "negative", "initial_weight": -1, "p": 0.5},
        ]
    )
    with pytest.warns(jd.DemographyWarning) as warned:
        result = run(fish=fish)
    unreachable, bad = ["unreachable weight"] * 2, ["bad input"] * 3
    assert result["status"].tolist() == ["ok", "starved", *unreachable, *bad]
    assert len(warned) == 3
    causes = ["half of its best", "No p gives", "No p gives", "missing", "exactly one", "is -1"]
    assert all(a in b for a, b in zip(causes, result["message"][1:], strict=True))
    assert not result.to_pandas()[:4].isna().any(axis=None)
    assert result["p"][3] == pytest.approx(0, abs=1e-9)
    # Egestion outruns the meal, so no p gives more than the nearest run.
    nearest = result["p"][2]
    with pytest.warns(jd.DemographyWarning, match="more than the species' maximum"):
        around = run(p=[nearest - 0.01, nearest + 0.01])["final_weight"]
    assert around.max() < result["final_weight"][2]


def test_a_fish_out_of_energy_ends_its_run():
    with pytest.warns(jd.DemographyWarning, match="no energy left"):
        result = run(initial_weight=0.01, p=0, temperature=25)
    days = result.daily()
    assert result["status"][0] == "starved"
    assert 0 < len(days) < 365
    assert result["final_weight"][0] == days["weight"].iloc[-1] > 0


def test_lethal_water_names_its_first_day():
    water = np.where(np.arange(1, 366) >= 200, 33.0, 20.0)
    with pytest.warns(jd.DemographyWarning, match="On day 200 the water reaches the lethal 33 C"):
        result = run(p=0.5, temperature=water, last_day=[199, 365])
    assert result["status"].tolist() == ["ok", "lethal temperature"]
    assert not result.to_pandas().isna().any(axis=None)


def test_water_too_warm_to_feed_in_is_warned_of():
    with pytest.warns(jd.DemographyWarning, match="upper limit of the species' feeding curve"):
        run(p=0.6, warming=4.5)


def test_growth_without_limit_is_a_status():
    species = jd.load_species("fish", parameters={"CB": 0.5})
    with pytest.warns(jd.DemographyWarning, match="without limit"):
        result = jd.energy_budget(species, p=1)
    assert result["status"][0] == "diverged"
    assert np.isfinite(result["final_weight"][0])


def test_prey_add_up_to_consumption_and_days_to_totals():
    result = jd.energy_budget("fish")
    totals, days = result.to_pandas().iloc[0], result.daily()
    assert totals.filter(like="consumption.").sum() == pytest.approx(totals["consumption"])
    for column in ("consumption", "consumption.minnows", "spawning_j", "respiration_j"):
        assert days[column].sum() == pytest.approx(totals[column])
    assert totals["spawning_j"] == pytest.approx(0.12 * days["weight"][113] * 4186)


def test_a_cause_of_death_takes_its_share_over_each_spell():
    dying = {"day": [1, 101, 365], "natural": [0.5, 0.2, 0.2]}
    result = run(p=0.4, number=1000, mortality=dying)
    assert result.daily()["number"][[99, 364]].tolist() == pytest.approx([500, 400])
    with pytest.warns(jd.DemographyWarning, match="combined as in FB4"):
        daily_survival(np.full((2, 2), 0.5))


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ({"p": 0.5, "final_weight": 100}, "give exactly one of"),
        ({"p": 50}, "p is 50, but must be from 0 to 5"),
        ({"p": "half"}, "p must be a number"),
        ({"p": [0.1, 0.2], "initial_weight": [1, 2, 3]}, "initial_weight has 3, p has 2"),
        ({"p": np.zeros(1_000_001)}, "up to 1,000,000"),
        ({"first_day": 300, "last_day": 200}, "before first_day"),
        ({"first_day": 1.5}, "days must be whole"),
        ({"last_day": 400}, "runs from day 1 to day 365, but the run needs day 1 to day 400"),
        ({"first_day": "2021-03-01"}, "say which date is day 1"),
        ({"warming": -5}, "the water is -1 C on day"),
        ({"fish": {"length": [3]}}, "has none of the columns"),
        ({"fish": {"p": [0.3]}, "p": 0.4}, "do not give it again"),
    ],
)
def test_bad_requests_are_refused(arguments, fault):
    with pytest.raises(jd.InputError, match=fault):
        run(**arguments)

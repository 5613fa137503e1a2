"""FB4's design files, on a fish that loses nothing, so that its growth has a closed form."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd

SPECIES = {"Species": "Ideal", "CEQ": 1, "CA": 0.01, "CB": 0, "CQ": 0.05, "REQ": 2, "RA": 1e-15}
SPECIES |= {"RB": 0, "RQ": 2, "RTO": 40, "RTM": 45, "ACT": 1, "SDA": 0, "EGEQ": 1, "FA": 0}
SPECIES |= {"EXEQ": 1, "UA": 0, "PREDEDEQ": 1, "ED": 4000}
RUN = {"Species_Num": 1, "Initial_W": 10, "fit.to": "p-value", "fit.to.value": 0.5}
RUN |= {"First_day": 1, "Last_day": 21, "T_File": "t.csv", "Prey_E_File": "prey.csv"}
WATER = np.linspace(10, 30, 21)


def grown(weight, water=WATER):
    return weight * np.prod(1 + 0.5 * 0.01 * np.exp(0.05 * water))


@pytest.fixture
def budget(tmp_path):
    (tmp_path / "t.csv").write_text("day,temperature\n1,10\n21,30\n")
    (tmp_path / "prey.csv").write_text("day,prey\n1,4000\n21,4000\n")
    (tmp_path / "deaths.csv").write_text("day,all\n1,0.2\n21,0.2\n")

    def run(*changes, species=None, **options):
        design = pd.DataFrame([RUN | change for change in changes])
        design.to_csv(tmp_path / "design.csv", index=False, na_rep="NA")
        table = species or pd.DataFrame([SPECIES])
        return jd.energy_budget(table, fish=tmp_path / "design.csv", **options)

    return run


@pytest.mark.parametrize("warming", [0, 3])
def test_thermoregulation_caps_each_days_temperature(budget, warming):
    runs = [{"Use_Thermoregulation": on, "Thermoregulation_Temp": 22} for on in (True, False)]
    found, water = budget(*runs, warming=warming), WATER + warming
    expected = [grown(10, np.minimum(water, 22)), grown(10, water)]
    assert found["final_weight"] == pytest.approx(expected, rel=1e-9)
    assert found.daily()["temperature"][:21].max() == pytest.approx(22)


def test_na_continues_from_the_run_before(budget):
    dying = {"calc.pop_mort": True, "Mort_File": "deaths.csv"}
    found = budget(
        {"N_indiv": 100, **dying}, {"Initial_W": None, **dying}, {"Initial_W": None}, {"N_indiv": 5}
    )
    once = grown(1)
    assert found["final_weight"] == pytest.approx(10 * once ** np.array([1, 2, 3, 1]), rel=1e-9)
    assert found["final_number"] == pytest.approx([80, 64, 64, 5])


@pytest.mark.parametrize("fault", [{"T_File": "absent.csv"}, {"fit.to": "weight"}])
def test_nothing_continues_from_a_run_that_failed(budget, fault):
    with pytest.warns(jd.DemographyWarning):
        found = budget({}, fault, {"Initial_W": None}, {"Initial_W": None}, {})
    assert found["status"][2:].tolist() == ["bad input", "bad input", "ok"]
    assert f"that run's status is {found['status'][1]!r}" in found["message"][2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"calc.nut": True}, "calc.nut is TRUE, but"),
        ({"calc.contaminant": "T"}, "calc.contaminant is TRUE, but"),
        ({"Use_Thermoregulation": True}, "Thermoregulation_Temp must be above 0.*not NA"),
        ({"Use_Thermoregulation": True, "Thermoregulation_Temp": 80}, "Celsius, not 80"),
        ({"Thermoregulation_Temp": 20}, "Use_Thermoregulation must be TRUE or FALSE"),
        ({"Use_Thermoreg": True}, "no such setting. Did you mean 'Use_Thermoregulation'"),
        ({"Initial_W": None}, "initial_weight is missing"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(budget, change, message):
    with pytest.raises(jd.InputError, match=message):
        budget(change)


def test_what_overrides_another_choice_is_warned_of(budget):
    species = jd.load_species(pd.DataFrame([SPECIES]), parameters={"oxycal": 14000})
    with pytest.warns(jd.DemographyWarning, match="names 'Pike', but every run uses"):
        budget({"Species_txt": "Pike"}, species=species)
    with pytest.warns(jd.DemographyWarning, match="in place of the species' 14000"):
        budget({"Oxycal": 13560}, species=species)


@pytest.mark.parametrize("seed", range(8))
def test_respelled_headings_and_stray_columns_change_nothing_and_are_named(budget, tmp_path, seed):
    random = np.random.default_rng(seed)
    budget({"Use_Thermoregulation": True, "Thermoregulation_Temp": 22}, {"Initial_W": None})
    design = pd.read_csv(tmp_path / "design.csv")
    spellings = [str.upper, str.lower, lambda name: name.replace("_", " ")]
    design = design.rename(columns=lambda name: random.choice(spellings)(name))
    design["stray"] = [["wet", "dry"], [7, 3], [False, False]][seed % 3]
    design[random.permutation(design.columns)].to_csv(tmp_path / "design.csv", index=False)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", jd.DemographyWarning)
        found = jd.energy_budget(pd.DataFrame([SPECIES]), fish=tmp_path / "design.csv")
    assert found["final_weight"][1] == pytest.approx(grown(grown(10, np.minimum(WATER, 22))))
    said = [str(w.message) for w in warned] if seed % 3 == 1 else found.to_dict()["notes"]
    assert any("'stray' is not used" in sentence for sentence in said)


def logged(start, day, **options):
    dates = pd.date_range(start, periods=21)
    table = {"date": dates.strftime("%d/%m/%Y"), "day": day(dates), "celsius": WATER}
    return jd.energy_budget(
        pd.DataFrame([SPECIES]),
        initial_weight=10,
        p=0.5,
        temperature=table,
        prey_energy=4000,
        **options,
    )


@pytest.mark.parametrize(
    ("start", "day", "first"),
    [
        ("2021-03-05", lambda dates: dates.day, 1),
        ("2021-03-20", lambda dates: dates.day, 1),
        ("2021-12-20", lambda dates: dates.day_of_year, 1),
        ("2021-03-05", lambda dates: dates.day_name(), 1),
        ("2021-03-05", lambda dates: np.arange(101, 122), 101),
    ],
)
def test_a_day_beside_a_date_is_used_only_if_it_counts_the_runs_days(start, day, first):
    found = logged(start, day, first_day=first, last_day=first + 9)
    assert found["final_weight"][0] == pytest.approx(grown(10, WATER[:10]), rel=1e-9)


def test_days_and_dates_that_disagree_are_refused():
    with pytest.raises(jd.InputError, match="'day' and 'date' do not advance together"):
        logged("2021-03-05", lambda dates: np.arange(21) * 7 + 1)


def test_days_of_the_month_are_not_taken_for_want_of_readable_dates():
    table = {"date": [44270, 44271], "day": [15, 16], "celsius": [10, 11]}
    with pytest.raises(jd.InputError, match="a spreadsheet's day number"):
        jd.energy_budget("fish", temperature=table)


def test_a_blank_that_moves_day_one_is_warned_of():
    table = {"date": pd.date_range("2021-03-05", periods=22), "celsius": [np.nan, *WATER]}
    run = {"initial_weight": 10, "p": 0.5, "prey_energy": 4000}
    with pytest.warns(jd.DemographyWarning, match="starts on a later date"):
        found = jd.energy_budget(pd.DataFrame([SPECIES]), temperature=table, **run)
    assert found["final_weight"][0] == pytest.approx(grown(10), rel=1e-9)


def test_options_meant_for_one_file_do_not_spoil_another(tmp_path):
    (tmp_path / "prey.csv").write_text("day,prey\n0,3000\n1,4000\n365,4000\n")
    with (
        pytest.warns(jd.DemographyWarning, match="looks like a row of data"),
        pytest.raises(jd.InputError, match=r"prey\.csv: after --skip 1"),
    ):
        jd.energy_budget("fish", prey_energy=tmp_path / "prey.csv", read=jd.ReadOptions(skip=1))
    run = {"initial_weight": 10, "p": 0.5, "last_day": 21, "prey_energy": 4000}
    with pytest.warns(jd.DemographyWarning, match="--temperature-column is not used"):
        jd.energy_budget(pd.DataFrame([SPECIES]), temperature=15, temperature_column="deep", **run)

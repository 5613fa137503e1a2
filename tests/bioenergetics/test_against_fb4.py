"""Fish Bioenergetics 4.0's own runs, species table and input files."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.io.tables import read_table
from tests.bioenergetics import oracle

CASES = [
    *("alewife_seasonal_energy", "bay_anchovy", "chinook_constant_diet", "lionfish"),
    *("lake_trout_constant_diet", "lake_trout_shrink_constant_diet", "northern_pike"),
    *(f"yellow_perch_{name}" for name in ("example1", "example1A", "example2B", "ration_g")),
    *(f"yellow_perch_{name}" for name in ("fit_consumption", "ration_pct", "spawn_mortality")),
]
RATIONS = {"Ration": "ration_percent", "Ration_prey": "ration"}
TARGETS = {"Weight": "final_weight", "Consumption": "consumption"}
SPECIFIC_RATES = {
    "consumed_j": "Consumption",
    "respiration_j": "Respiration",
    "egestion_j": "Egestion",
    "excretion_j": "Excretion",
    "digestion_j": "SDA",
}
EXAMPLE_P = 0.3383314609527588  # of yellow_perch_example1


@pytest.fixture(scope="module")
def files(reference):
    return reference / "bioenergetics/fb4_input_files"


@pytest.fixture(scope="module")
def table(files):
    return read_table(files / "Parameters_official.csv")


@pytest.fixture
def design(files):
    return pd.read_csv(files / "FB4_Design_Example_1.csv", keep_default_na=False, dtype=str)[:1]


@pytest.mark.parametrize("name", CASES)
def test_a_case_replays_and_is_fitted(reference, table, name):
    case = json.loads((reference / f"bioenergetics/fb4_cases/{name}.json").read_text())
    settings, given, theirs = case["settings"], case["inputs"], case["outputs"]
    species = jd.load_species(table, case["species_row"])
    arguments = {key: settings[key] for key in ("initial_weight", "first_day", "last_day")}
    arguments |= {key: given[key] for key in ("temperature", "diet", "prey_energy")}
    arguments |= {
        "indigestible": given["indigestible"] if case["parameters"]["EGEQ"] == 3 else None,
        "predator_energy": given["pred_energy"] if case["parameters"]["PREDEDEQ"] == 1 else None,
        "spawning": given.get("reproduction"),
        "mortality": given.get("mortality"),
        "number": settings["n"],
    }
    mode, value = settings["fit_to"], settings["fit_value"]
    feeding = {RATIONS[mode]: value} if mode in RATIONS else {"p": theirs["p"]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "p reaches|the water passes")
        run = jd.energy_budget(species, **arguments, **feeding)
        if mode in TARGETS:
            fit = jd.energy_budget(species, **arguments, **{TARGETS[mode]: value})
            assert fit["p"][0] == pytest.approx(theirs["p"], abs=1e-5)
            assert fit[TARGETS[mode]][0] == pytest.approx(value, rel=1e-10)

    assert run["status"][0] == "ok"
    assert run["final_weight"][0] == pytest.approx(theirs["final_weight"], rel=1e-9)
    assert run["consumption"][0] == pytest.approx(theirs["total_consumption_g"], rel=1e-9)
    days, q = theirs["daily"], case["parameters"] | {"oxycal": settings["oxycal"]}
    # The oracle too is held to FB4, as it stands in for FB4 where these files are absent.
    for ours in (run.daily(), oracle.run(q, **arguments, **feeding)):
        assert ours["day"].tolist() == days["Day"]
        np.testing.assert_allclose(ours["weight"], days["Weight.g"], rtol=1e-9)
        np.testing.assert_allclose(ours["consumption"], days["Consumption.g"], rtol=1e-9)
        morning = np.r_[settings["initial_weight"], ours["weight"][:-1]]
        for column, rate in SPECIFIC_RATES.items():
            expected = days[f"Specific.{rate}.Rate.J.g.d"]
            np.testing.assert_allclose(ours[column] / morning, expected, rtol=1e-9)
        if settings["mortality"]:
            np.testing.assert_allclose(ours["number"], days["Population.Number"], rtol=1e-9)
    if settings["mortality"]:
        alive = np.r_[settings["n"], days["Population.Number"][:-1]]
        assert run["population_consumption"][0] == pytest.approx(alive @ days["Consumption.g"])


def test_each_species_loads_or_has_its_fault_named(table):
    faults = {}
    for number in range(1, len(table) + 1):
        try:
            jd.load_species(table, number)
        except (jd.InputError, jd.DemographyWarning) as fault:
            faults[number] = str(fault)
    assert (len(table), list(faults)) == (105, [27, 28, 29, 30, 44, 77])
    assert all("looks like a Q10" in faults[number] for number in range(27, 31))
    assert "line 45 (Lingcod): CEQ is missing" in faults[44]
    assert "RQ is 0.0811, but must be above 1 under REQ 2" in faults[77]
    filled = {"CEQ": 1, "CA": 0.3, "cb": -0.3, "CQ": 0.07}
    assert jd.load_species(table, "lingcod", parameters=filled).parameters["CB"] == -0.3


def test_species_are_chosen_by_name_part_or_number(table):
    for choice in ("Yellow perch (adult)", "yellow PERCH (ad", 101, "101.0"):
        assert jd.load_species(table, choice).name == "Yellow perch (adult)"
    for choice, fault in [
        ("perch", "could be .*101 Yellow perch"),
        ("Yelow perch (adult)", "Did you mean"),
        (0, "species 1 to"),
        (None, "Choose one by name or number"),
    ]:
        with pytest.raises(jd.InputError, match=fault):
            jd.load_species(table, choice)


def test_a_folder_is_read_as_it_is_and_its_unused_files_are_named(cli, files):
    document = cli.json(
        *("budget", files / "Parameters_official.csv", "--species", "101", "--inputs", files),
        *("--initial-weight", 65, "--final-weight", 122),
    )
    assert document["fish"][0]["p"] == pytest.approx(EXAMPLE_P, abs=1e-5)
    unused = sorted(text.split(" is not used")[0].split("/")[-1] for text in document["warnings"])
    assert unused == ["Indigestible_Prey.csv", "Mortality.csv", "Reproduction.csv"]


def test_a_design_file_is_read_as_it_is(cli, files):
    document = cli.json(
        "budget", files / "Parameters_official.csv", "--design", files / "FB4_Design_Example_1.csv"
    )
    assert document["fish"][0]["fish"] == "Example 1"
    assert document["fish"][0]["p"] == pytest.approx(EXAMPLE_P, abs=1e-5)


def test_a_faulty_run_of_a_design_spoils_no_other(cli, files, design, tmp_path):
    shutil.copytree(files, tmp_path / "Main Inputs")
    spawning = {"calc.spawn": "TRUE", "Reprod_File": "Main Inputs\\Reproduction.csv"}
    dying = {"calc.pop_mort": "TRUE", "Mort_File": "Main Inputs/Mortality.csv", "N_indiv": "1000"}
    changes = [
        {"T_File": "absent.csv"},
        {"Species_Num": "100"},
        {"fit.to.value": "1e6"},
        {"calc.spawn": "TRUE"},
        {"fit.to": "p-value", "fit.to.value": "0.4", **spawning, **dying},
    ]
    pd.concat([design.assign(**change) for change in changes]).to_csv(tmp_path / "design.csv")
    runs = cli.json(
        "budget", files / "Parameters_official.csv", "--design", tmp_path / "design.csv"
    )["fish"]
    statuses = ["bad input", "bad input", "unreachable weight", "bad input", "ok"]
    assert [run["status"] for run in runs] == statuses
    causes = ["absent.csv", "Correct Species_Num", "No p gives", "names no file", ""]
    assert all(cause in run["message"] for cause, run in zip(causes, runs, strict=True))
    # FB4's results for yellow_perch_spawn_mortality.
    assert runs[-1]["final_weight"] == pytest.approx(148.47661598974008, rel=1e-9)
    assert runs[-1]["final_number"] == pytest.approx(921.1968450829789, rel=1e-9)

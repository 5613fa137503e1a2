"""The conventions and files of FB4, on invented fish and water, so that they are checked anywhere.

Where the reference data are present, `test_against_fb4.py` holds the oracle to FB4's own runs.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from tests.bioenergetics import oracle

PERCH = jd.load_species("fish")
TROUT = oracle.made_up({"CEQ": 3, "REQ": 1, "EGEQ": 3, "EXEQ": 3, "PREDEDEQ": 2})
TROUT |= {"Cutoff": 100, "Alpha2": 5930}  # where the two lines of energy density meet
OXYCAL = {"oxycal": 13560}
INPUTS = {
    "temperature": {"day": [1, 45, 190, 260, 365], "temperature": [6, 4, 21, 17, 5]},
    "diet": {"day": [1, 120, 365], "flies": [1, 0.3, 0.6], "fry": [0, 0.7, 0.4]},
    "prey_energy": {"day": [1, 365], "fry": [4400, 3900], "flies": [2800, 3300]},
}
LOSSES = {
    "predator_energy": {"day": [1, 150, 365], "predator": [4000, 5200, 4300]},
    "spawning": {"day": [1, 110, 111, 365], "share": [0, 0.06, 0, 0]},
    "mortality": {"day": [1, 150, 365], "natural": [0.1, 0.3, 0.3], "nets": [0.2, 0.2, 0.2]},
    "number": 500,
}
YEAR = {"initial_weight": 70, "first_day": 1, "last_day": 365}


def by_hand(**arguments):
    return oracle.run(oracle.described(PERCH) | OXYCAL, **YEAR | INPUTS | arguments)


def assert_same_days(result, expected):
    assert_allclose(result.daily()[expected.columns], expected, rtol=1e-9)
    totals = [expected["weight"].iloc[-1], expected["consumption"].sum()]
    assert_allclose([result["final_weight"][0], result["consumption"][0]], totals, rtol=1e-9)


@pytest.mark.parametrize("days", [{}, {"first_day": 105, "last_day": 224}])
def test_inputs_energy_density_spawning_and_deaths_fall_on_their_days(days):
    result = jd.energy_budget(PERCH, **YEAR | days, **INPUTS, **LOSSES, p=0.45)
    expected = by_hand(**days, **LOSSES, p=0.45)
    assert_same_days(result, expected)
    at_dawn = np.r_[500, expected["number"][:-1]]
    assert result["population_consumption"][0] == pytest.approx(at_dawn @ expected["consumption"])


@pytest.mark.parametrize("feeding", [{"ration": 1.1}, {"ration_percent": 1.3}])
def test_a_ration_sets_each_days_p_in_the_waste_equations(feeding):
    given = YEAR | INPUTS | {"spawning": LOSSES["spawning"]} | feeding
    assert_same_days(jd.energy_budget(PERCH, **given), by_hand(**given))


@pytest.mark.parametrize("target", ["final_weight", "consumption"])
def test_the_fitted_p_is_the_one_that_made_the_target(target):
    days = by_hand(**LOSSES, p=0.45)
    made = {"final_weight": days["weight"].iloc[-1], "consumption": days["consumption"].sum()}
    result = jd.energy_budget(PERCH, **YEAR, **INPUTS, **LOSSES, **{target: made[target]})
    assert result["p"][0] == pytest.approx(0.45, abs=1e-9)


def test_indigestible_prey_and_an_energy_density_that_changes_its_line():
    given = YEAR | INPUTS | {"p": 0.5}
    given["indigestible"] = {"day": [1, 365], "flies": [0.1, 0.2], "fry": [0.03, 0.03]}
    expected = oracle.run(TROUT | OXYCAL, **given)
    assert expected["weight"].iloc[0] < TROUT["Cutoff"] < expected["weight"].iloc[-1]
    table = pd.DataFrame([{"Species": "Trout"} | TROUT])
    assert_same_days(jd.energy_budget(table, **given), expected)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Files laid out as FB4's are: bare CR line ends, NA, and unnamed columns after the last."""
    folder = tmp_path_factory.mktemp("fb4")
    (folder / "Main Inputs").mkdir()
    perch = oracle.described(PERCH)
    del perch["oxycal"]
    species = {
        "Pond trout": TROUT,
        "Pond perch (juvenile)": perch | {"CA": 0.4},
        "Pond perch (adult)": perch,
        "Unfed eel": perch | {"CEQ": None, "CA": None},
        "Hasty goby": perch | {"CEQ": 1},
        "Cold smelt": perch | {"RQ": 0.08},
    }
    table = pd.DataFrame([{"Species": name} | values for name, values in species.items()])
    text = table.to_csv(index=False, na_rep="NA", lineterminator=",,,\r")
    (folder / "Parameters_official.csv").write_text(text, newline="")
    names = ["Temperature", "Diet_prop", "Prey_E", "Pred_E", "Reproduction", "Mortality"]
    for name, columns in zip(names, (INPUTS | LOSSES).values(), strict=False):
        path = folder / "Main Inputs" / f"{name}.csv"
        pd.DataFrame(columns).to_csv(path, index=False, lineterminator="\r")
    return folder


def test_species_are_chosen_by_name_part_or_number_and_their_faults_named(folder):
    table = folder / "Parameters_official.csv"
    for choice in ("Pond perch (adult)", "pond PERCH (ad", 3, "3.0"):
        assert jd.load_species(table, choice).parameters == PERCH.parameters
    for choice, fault in [
        ("perch", "could be .*3 Pond perch"),
        ("Pnd perch (adult)", "Did you mean"),
        (0, "species 1 to"),
        (None, "Choose one by name or number"),
        ("eel", r"line 5 \(Unfed eel\): CEQ is missing"),
        ("smelt", "RQ is 0.08, but must be above 1 under REQ 2"),
    ]:
        with pytest.raises(jd.InputError, match=fault):
            jd.load_species(table, choice)
    with pytest.warns(jd.DemographyWarning, match="looks like a Q10"):
        jd.load_species(table, "goby")
    assert jd.load_species(table, "eel", parameters={"CEQ": 2, "ca": 0.3}).parameters["CA"] == 0.3


def test_a_folder_is_read_without_spawning_or_deaths_and_says_so(cli, folder):
    document = cli.json(
        *("budget", folder / "Parameters_official.csv", "--species", 3),
        *("--inputs", folder / "Main Inputs", "--initial-weight", 70, "--p", 0.45),
    )
    expected = by_hand(predator_energy=LOSSES["predator_energy"], p=0.45)["weight"].iloc[-1]
    assert document["fish"][0]["final_weight"] == pytest.approx(expected, rel=1e-9)
    unused = sorted(text.split(" is not used")[0].split("/")[-1] for text in document["warnings"])
    assert unused == ["Mortality.csv", "Reproduction.csv"]


def test_each_way_to_feed_in_a_design_file_and_a_faulty_run_among_them(cli, folder):
    files = {"T": "Temperature", "Diet": "Diet_prop", "Prey_E": "Prey_E", "Pred_E": "Pred_E"}
    files |= {"Reprod": "Reproduction", "Mort": "Mortality"}
    run = {f"{key}_File": f"Main Inputs\\{name}.csv" for key, name in files.items()}
    run |= {"Species_Num": 3, "Species_txt": "Pond perch (adult)", "Initial_W": 70, "N_indiv": 500}
    run |= {"First_day": 1, "Last_day": 365, "calc.spawn": True, "calc.pop_mort": True}
    fed = by_hand(**LOSSES, p=0.45)
    modes = {
        "p-value": (0.45, fed),
        "Weight": (fed["weight"].iloc[-1], fed),
        "Consumption": (fed["consumption"].sum(), fed),
        "Ration": (1.3, by_hand(**LOSSES, ration_percent=1.3)),
        "Ration_prey": (1.1, by_hand(**LOSSES, ration=1.1)),
    }
    rows = [run | {"fit.to": mode, "fit.to.value": value} for mode, (value, _) in modes.items()]
    faults = {
        "absent.csv": {"T_File": "absent.csv"},
        "Correct Species_Num": {"Species_Num": 2},
        "names no file": {"Reprod_File": "NA"},
    }
    design = pd.DataFrame([rows[0] | fault for fault in faults.values()] + rows)
    design.to_csv(folder / "design.csv", index=False)
    runs = cli.json("budget", folder / "Parameters_official.csv", "--design", folder / "design.csv")
    for cause, found in zip(faults, runs["fish"][:3], strict=True):
        assert found["status"] == "bad input"
        assert cause in found["message"]
    for (_, days), found in zip(modes.values(), runs["fish"][3:], strict=True):
        ends = days[["weight", "number"]].iloc[-1]
        assert_allclose([found["final_weight"], found["final_number"]], ends, rtol=1e-9)

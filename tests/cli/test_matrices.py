import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.usefixtures("files")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    contents = {
        "moose.csv": "Elch\n;=1+1;<b>\n=1+1;0;1\n<b>;0,5;0,5\n",
        "F.txt": "0 1\n0 0\n",
        "years.csv": "2004\n0,1\n0.25,0\n\n2005\n0,9\n1,0\n",
        "negative.csv": "0,1\n-0.5,0.5\n",
    }
    for name, content in contents.items():
        (tmp_path / name).write_text(content)


def saved(folder, name):
    return pd.read_csv(f"{folder}/{name}.csv", index_col=0)


def test_analyze_has_the_promised_keys(cli):
    document = cli.json("analyze", "moose.csv")
    expected = {
        "growth_rate": 1,
        "stable_stage": [0.5, 0.5],
        "reproductive_value": [2 / 3, 4 / 3],
        "sensitivity": np.array([[1, 1], [2, 2]]) / 3,
        "elasticity": np.array([[0, 1], [1, 1]]) / 3,
        "damping_ratio": 2,
    }
    for key, value in expected.items():
        assert_allclose(document[key], value)
    assert (document["status"], document["stages"]) == ("ok", ["=1+1", "<b>"])
    assert "decimal commas" in " ".join(document["notes"])


def test_analyze_saves_a_report(cli, tmp_path):
    done = cli("analyze", "moose.csv", "--reproduction", "F.txt", "--out", "out")
    assert "neither grows nor declines" in done.stdout
    assert saved("out", "population")["value"]["generation_time_log_ratio"] == pytest.approx(3)
    assert saved("out", "stages").index.tolist() == ["'=1+1", "<b>"]
    figures = {path.stem for path in tmp_path.glob("out/*.png")}
    assert figures == {"elasticity", "heat_maps", "stages", "life_cycle", "life_table"}
    assert "<b>" not in (tmp_path / "out/report.html").read_text("utf-8")
    assert_allclose(cli.json("analyze", "out/matrix.csv")["matrix"], [[0, 1], [0.5, 0.5]])


def test_analyze_a_model_at_other_values(cli):
    # The Japanese population of Smallegange, van der Ouderaa and Tibiriçá (2016).
    document = cli.json("analyze", "manta", "--set", "sigma_a=0.95")
    assert document["growth_rate"] == pytest.approx(1.0676, abs=5e-5)
    assert document["parameters"]["sigma_a"]["value"] == 0.95


@pytest.mark.parametrize("name", ["comadre_flat.csv", "comadre_8rows.RData"])
def test_a_whole_database_in_one_command(cli, reference, name):
    path = reference / "matrices" / name
    document = cli.json("analyze", path, "--out", "out")
    table, moose = saved("out", "matrices"), np.roots([1, -0.948, 0, -1.12 * 0.342 * 0.951])
    assert document["rows"] == len(table) == 8
    assert (table["MatrixID"][1], table["growth_rate"][1]) == (
        240296,
        pytest.approx(max(abs(moose))),
    )
    assert saved("out", "transitions")["elasticity"][1].sum() == pytest.approx(1)
    one = cli.json("analyze", path, "--where", "matrixid=240296")
    assert one["growth_rate"] == pytest.approx(max(abs(moose)))


def test_project(cli):
    document = cli.json("project", "moose.csv", "--initial", "<b>=8", "--steps", 2, "--out", "out")
    assert document["total"] == saved("out", "projection")["total"].tolist() == [8, 12, 10]
    assert_allclose([document["reactivity"], document["inertia"]], [1.5, 4 / 3])
    picked = cli.json("project", "years.csv", "--where", "name=2005", "--initial", "1,1")
    assert picked["total"][1] == 10


def test_a_script_that_names_its_stages_is_no_model(cli, tmp_path):
    (tmp_path / "moose.py").write_text('stages = ["a", "b"]\nA = np.array([[0, 1], [0.5, 0.5]])')
    assert cli.json("analyze", "moose.py")["growth_rate"] == pytest.approx(1)


def test_what_was_guessed_or_not_used_is_said(cli):
    assert "decimal commas" in cli("analyze", "moose.csv", "years.csv").stdout
    counts = cli.json("analyze", "moose.csv", "[20 4; 10 40]")
    assert "look like counts" in counts["warnings"][0]
    assert (
        "not used in reading it: skip" in cli.json("analyze", "manta", "--skip", 1)["warnings"][0]
    )


def test_ltre(cli, tmp_path):
    cli("ltre", "years.csv", "--method", "exact", "--stages", "a,b", "--out", "out")
    document = json.loads((tmp_path / "out/result.json").read_text("utf-8"))
    assert document["by_transition"]["2005"] == pytest.approx({"b -> a": 1.5, "a -> b": 1})
    variance = cli.json("ltre", "years.csv", "--design", "random")["observed"]["variance"]
    assert variance == pytest.approx(1.25**2)


def test_stochastic(cli):
    document = cli.json(
        *("stochastic", "bad = [0.5]; good = [2]", "--probabilities", "bad=0.25,good=0.75"),
        *("--initial", 10, "--threshold", 6, "--out", "out"),
    )
    growth = document["growth_rate"]
    assert abs(growth["value"] - 2**0.5) < 4 * growth["se"] < 0.01
    # The gambler's ruin: one step down is ever reached with chance 0.25 / 0.75.
    assert saved("out", "extinction")["risk"][50] == pytest.approx(1 / 3, abs=0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("analyze", "give a matrix or a model"),
        ("analyze negative.csv", "negative.csv: row 2, column 1"),
        ("analyze mose.csv", "Did you mean 'moose.csv'"),
        ("analyze moose.csv --decimal point", "line 4 (row 2, column 1)"),
        ("analyze moose.csv --separator both", "one character"),
        ("analyze moose.csv --set s=1", "is not a model"),
        ("analyze manta --where name=x", "is a model"),
        ("analyze years.csv --where name=2006", "no matrix has name = '2006'"),
        ("analyze years.csv --second-derivatives", "--where name="),
        ("project moose.csv --initial 1,000", "write a thousand as 1000"),
        ("project moose.csv --initial many", "'many' is not a number"),
        ("ltre moose.csv", "at least two"),
        ("stochastic years.csv --threshold 5", "needs both"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, message):
    assert message in cli.error(*arguments.split())

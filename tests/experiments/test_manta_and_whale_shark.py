"""The three mark-recapture studies, against their papers and Euler and Lotka's equation."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit
from scipy.stats import norm


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module


@pytest.fixture
def run(script, tmp_path):
    def run(name, *arguments):
        out = tmp_path / "out"
        script(name).main(["--out", str(out), *map(str, arguments)])
        table = pd.read_csv(out / "comparison.csv", index_col="quantity")
        figures = {path.stem for path in out.glob("*.png")}
        return table, (out / "findings.txt").read_text(encoding="utf-8"), figures

    return run


@pytest.mark.slow
def test_manta_survival(run):
    table, text, figures = run("manta_survival")
    ranges = table[table.index.str.contains("least|greatest")]
    assert ranges["ours"].round(2).tolist() == [0.64, 1.13, 0.06, 6.2, 3.89, 20.4]
    assert ranges["published"].tolist() == [0.64, 1.13, 0.06, 6.2, 3.89, 20.4]
    printed = table["ours"][table.index.str.contains("printed matrix")]
    assert printed.round(3).tolist() == [1.149, 10, 28]
    assert table["ours"].tail(2).round(3).tolist() == [1.068, 1.002]
    assert "by 0.0 with yearling survival" in text
    assert "Knowing sigma_j" in text
    assert sorted(name[:8] for name in figures) == [*(f"figure_{i}" for i in "2345"), "sobol_in"]


def stable_survival(fertility):
    """The survival, in all stages, at which a manta leaves one daughter."""

    def r0(s):
        return s * (s / 8) / (1 - 7 * s / 8) * fertility / (1 - 30 * s / 31)

    return brentq(lambda s: r0(s) - 1, 0.1, 1)


@pytest.mark.slow
def test_mozambique_on_the_raja_ampat_mantas(run, reference):
    table, text, figures = run("manta_mozambique", "--data", reference / "cjs/manta_raja_ampat.csv")
    ours, agreed = table["ours"], table[table["note"].isna()].dropna(subset="published")
    assert len(agreed) == 21
    # The paper rounds its inputs too, so allow a whole unit of its last digit.
    units = [10.0 ** -len(f"{x:g}".partition(".")[2]) for x in agreed["published"]]
    assert ((agreed["ours"] - agreed["published"]).abs() < units).all()
    assert ours["growth rate, printed matrix"] == pytest.approx(0.7917, abs=1e-4)
    assert ours["lifetime reproductive success"] == pytest.approx(0.28 / 2, abs=1e-3)
    assert "lack of fit" in text
    assert "allow for c-hat" in text
    assert "simulated" not in text.lower()
    assert {"figure_2_life_cycle", "figure_3_animals_by_sex", "survival_by_year"} <= figures

    needed = ours["survival that gives a stable population"]
    assert needed == pytest.approx(stable_survival(0.375), abs=1e-6)
    phi = ours["survival under phi(.)p(t)"]
    thresholds = [stable_survival(f) for f in np.linspace(0.25, 0.5, 101)[1::2]]
    spread = ours["its standard error"] / (phi * (1 - phi))
    chance = norm.cdf(logit(thresholds), logit(phi), spread).mean()
    assert ours["chance of decline"] == pytest.approx(chance, abs=3 * np.sqrt(chance / 10_000))


@pytest.mark.slow
def test_mozambique_without_data_says_that_they_are_simulated(run):
    table, text, _ = run("manta_mozambique")
    assert table["data"].str.startswith("SIMULATED").all()
    assert "Kept the 182 of 327 animals" in text
    ours = table["ours"]
    assert abs(ours["survival under phi(.)p(t)"] - 0.666) < 3 * ours["its standard error"]


@pytest.mark.slow
def test_whale_shark_on_the_wildbook_log(run, reference, tmp_path):
    log = pd.read_csv(reference / "cjs/whaleshark_wildbook_encounters_DATES_ALTERED.csv")
    log[log["year"] >= 1998].to_csv(tmp_path / "log.csv", index=False)
    table, text, figures = run("whale_shark", "--data", tmp_path / "log.csv")
    ours, cases = table["ours"], table[table.index.str.startswith("alpha")]
    gap = (cases["ours"] - cases["published"]).abs()
    half_a_digit = np.where(cases.index.str.endswith("age"), 0.005, 0.00005)
    assert (len(cases), cases["note"].isna().sum()) == (50, 41)
    assert (gap < half_a_digit).tolist() == cases["note"].isna().tolist()
    assert gap[gap.index.str.endswith("growth rate")].max() < 0.0006
    for case in (x.removesuffix("E(young)") for x in cases.index if "1, sc" in x and "E(" in x):
        by_formula = int(case[6:8]) / (ours[case + "mothers' age"] + 1)
        assert ours[case + "E(young)"] == pytest.approx(by_formula, rel=1e-9)

    assert "74 sharks" in text
    assert set(table["data"]) == {"SIMULATED DATA: lengths at age"}
    assert figures == {"tables_3_and_4", "survival", "growth", "growth_rate", "sobol_indices"}
    # At the medians (a litter of 300 at 19, 21, ...), the change must leave one daughter each.
    age = np.arange(1, 55)
    length = ours["l_inf"] - (ours["l_inf"] - 0.58) * np.exp(-ours["k"] * np.minimum(age, 25))
    phi = expit(ours["logit survival, intercept"] + 0.4 * (length - 7.2) / 1.4)
    young, adult = ours[ours.index.str.endswith("multiple of today's")]
    alive = np.cumprod(phi ** np.where(age <= 19, young, adult))
    assert 150 * alive[18::2].sum() == pytest.approx(1, abs=1e-6)
    assert ours["chance of decline after that change"] == pytest.approx(0.5, abs=0.05)


def test_simulated_sharks_give_back_the_published_size_effect(script):
    whale_shark = script("whale_shark")
    sightings = whale_shark.simulated_sightings()
    found = whale_shark.fit_survival(sightings).predict(length=[5, 9])
    assert ((found["value"] - [0.59, 0.81]).abs() < 2 * found["se"]).all()
    with pytest.raises(ValueError, match="Give lengths in metres"):
        whale_shark.fit_survival(sightings.assign(length=100 * sightings["length"]))


@pytest.mark.parametrize("name", ["manta_mozambique", "whale_shark"])
def test_a_bad_file_is_named_and_nothing_is_written(run, tmp_path, capsys, name):
    (tmp_path / "bad.csv").write_text("ch,sex\n110,f\n1x0,f\n")
    with pytest.raises(SystemExit, match="2"):
        run(name, "--data", tmp_path / "bad.csv")
    assert "bad.csv, line 3" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()

"""Every row and column of a table is used or accounted for, whichever command reads it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import jaxdemog as jd
from jaxdemog.io.tables import read_table

SEXES = ["female", "male"]
SEEDS = 4


def rays(rng, n=40):
    age = rng.permutation(n) % 12
    mature = (age + rng.normal(0, 2, n) > 5) * 1
    age[:4], mature[:4] = [4, 4, 7, 7], [1, 1, 0, 0]  # so that each sex has an ogive
    names = [f"Ray {i}" for i in range(n)]
    length = (1400 - 950 * np.exp(-0.25 * age) + rng.normal(0, 35, n)).round(1)
    sex = SEXES * (n // 2)
    return pd.DataFrame({"name": names, "age": age, "size": length, "mature": mature, "sex": sex})


def catches(rng):
    ages = np.tile(np.arange(1, 9), 2)
    catch = rng.poisson(900 * np.exp(-0.5 * ages)) + 1
    return pd.DataFrame({"lake": ["Léman"] * 8 + ["Big Lake"] * 8, "age": ages, "n": catch})


def histories(rng, n=40):
    seen = (rng.random((n, 5)) < 0.4) | (np.arange(5) == rng.integers(0, 4, (n, 1)))
    table = pd.DataFrame(seen * 1, columns=[f"y{year}" for year in range(2011, 2016)])
    table.insert(0, "animal", [f"Ray {i}" for i in range(n)])
    return table.assign(sex=SEXES * (n // 2))


def log(rng):
    long = histories(rng).melt(["animal", "sex"], var_name="year").query("value == 1")
    return long.assign(year=long["year"].str[1:].astype(int)).drop(columns="value")


def values(fit):
    return [[x.value for x in model.estimates.values()] for model in fit.models]


def releases(path):
    return jd.read_histories(path, groups="sex").m_array(by_group=True).to_numpy()


KINDS = {
    "growth": (rays, "sex", lambda x: values(jd.fit_growth(x, by="sex", curve="gompertz"))),
    "maturity": (rays, "sex", lambda x: values(jd.fit_maturity(x, "age", by="sex"))),
    "catch": (
        catches,
        "lake",
        lambda x: [m.z.value for m in jd.catch_curve(x, count="n", by="lake").models],
    ),
    "histories": (histories, "sex", releases),
    "log": (log, "animal", releases),
}


def with_summaries(table, label, rng):
    numbers = table.select_dtypes("number")
    kinds = [["sum"], ["mean"], ["mean", "std"], ["mean", "min", "max"]][rng.integers(4)]
    rows = numbers.agg(kinds).round(2).astype(object)
    rows.insert(0, table.columns[0], ["Ensemble", "Streuung", "Oben"][: len(kinds)])
    return pd.concat([table.astype(object), rows][:: rng.choice([1, -1])])[table.columns]


def with_margin(table, label, rng):
    table = table.assign(Summe=table.select_dtypes("number").sum(axis=1))
    total = table.select_dtypes("number").sum().to_frame().T.astype(object)
    return pd.concat([table.astype(object), total.assign(**{table.columns[0]: "Summe"})])


def with_stray_column(table, label, rng):
    stray = [np.arange(len(table)), rng.integers(1, 99, len(table)), "seen by A"][rng.integers(3)]
    table = table.copy()
    table.insert(rng.integers(table.shape[1] + 1), rng.choice(["", "No", "boat"]), stray)
    return table


def respelled(table, label, rng):
    changes = [
        str.upper,
        lambda x: x.replace(" ", "\u00a0") + ".",
        lambda x: x.replace(" ", ""),
        lambda x: x.replace("e", "é").replace("a", "ä"),
        lambda x: x.replace(" ", " 0") if x[-1].isdigit() else x[:3],
    ]
    change = changes[rng.integers(len(changes))]
    return table.assign(**{label: [change(x) if rng.random() < 0.3 else x for x in table[label]]})


@pytest.mark.parametrize("spoil", [with_summaries, with_margin, with_stray_column, respelled])
@pytest.mark.parametrize("kind", KINDS)
def test_a_spoilt_file_gives_the_clean_answer_or_a_message(kind, spoil, tmp_path):
    make, label, answer = KINDS[kind]
    path = tmp_path / "data.csv"
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        table = make(rng)
        table.to_csv(path, index=False)
        clean = answer(path)  # A warning would be an error here.
        spoil(table, label, rng).to_csv(path, index=False)
        try:
            found = answer(path)
        except (jd.InputError, jd.DemographyWarning) as message:
            said = str(message)
        else:
            said = ""
            np.testing.assert_allclose(np.sort(found, None), np.sort(clean, None), rtol=1e-6)
        assert not said or spoil is not with_stray_column, said


def test_clean_tables_with_gaps_lose_no_row():
    rng = np.random.default_rng(0)
    for n in [8, 20, 100] * 15:
        table = rays(rng, n).sort_values(rng.choice(["name", "age", "size"]))
        table["size"] = table["size"].round().mask(rng.random(n) < 0.1)
        assert len(read_table(table)) == n


@pytest.mark.parametrize("labels", [("Mean", "SD"), ("Mittel", "Streuung")])
def test_summary_rows_are_not_animals(labels):
    table = rays(np.random.default_rng(1))[["name", "age", "size"]]
    summaries = table[["age", "size"]].agg(["mean", "std"]).round(1).assign(name=labels)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.DemographyWarning)
        fit = jd.fit_growth(pd.concat([table, summaries]), curve="von-bertalanffy")
    expected, _ = curve_fit(
        lambda t, top, k, l0: top - (top - l0) * np.exp(-k * t),
        table["age"],
        table["size"],
        [1400, 0.25, 450],
    )
    assert fit.estimates["k"].value == pytest.approx(expected[1], rel=1e-5)
    notes = " ".join(fit.to_dict()["notes"])
    assert "left out as a summary" in notes
    assert "not used: 'name'" in notes


def test_a_group_too_small_to_fit_is_left_out_aloud():
    table = rays(np.random.default_rng(1))
    young = table.head(2).assign(sex="juvenile", mature=0)
    for fit in (
        lambda x: jd.fit_growth(x, by="sex"),
        lambda x: jd.fit_maturity(x, "age", by="sex"),
    ):
        with pytest.warns(jd.DemographyWarning, match="group 'juvenile' was left out"):
            found = fit(pd.concat([young, table]))
        assert values(found) == values(fit(table))


def test_short_forms_of_the_sexes_are_two_groups():
    table = rays(np.random.default_rng(1))
    fit = jd.fit_maturity(table.assign(sex=[*SEXES, "F", "m."] * 10), "age", by="sex")
    assert [(model.group, model.n) for model in fit.models] == [("female", 20), ("male", 20)]


def test_an_open_class_has_no_age_to_fit():
    table = rays(np.random.default_rng(1))
    lumped = table.assign(age=[f"{age}" if age < 10 else "10+" for age in table["age"]])
    assert values(jd.fit_growth(lumped)) == values(jd.fit_growth(table.query("age < 10")))


def test_mean_sizes_with_their_sample_sizes_are_pointed_out():
    means = rays(np.random.default_rng(1), 100).groupby("age")["size"].agg(["mean", "count"])
    with pytest.warns(jd.DemographyWarning, match="'count' was not used"):
        jd.fit_growth(means.reset_index(), size="mean", curve="gompertz")


def test_a_mistyped_first_row_is_no_row_of_units(tmp_path):
    for first, rows in (("a,old", 4), (",years", 3)):
        (tmp_path / "a.csv").write_text(f"name,age\n{first}\nb,2\nc,7\nd,3\n")
        assert len(read_table(tmp_path / "a.csv")) == rows


def test_a_first_row_of_data_is_no_header(tmp_path):
    (tmp_path / "a.csv").write_text("f,1,20.5\nm,2,31.0\nf,3,38.2\n")
    with pytest.raises(jd.InputError, match=r"line 1: expected column names"):
        read_table(tmp_path / "a.csv")

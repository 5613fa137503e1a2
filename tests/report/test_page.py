"""What a report opens with, what it says was assumed, and the digits that it prints."""

import pickle
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdemog as jd
from jaxdemog.cli.app import COMMANDS
from jaxdemog.models.life_cycle_figure import graph
from jaxdemog.report.tables import format_cell, format_table, percent

PUPS = 0.5


def life_cycle(p):
    return jnp.array([[0, 0], [p["<b>young"], p["adult"]]]), jnp.array([[0, PUPS], [0, 0]])


@pytest.fixture(scope="module")
def ray():
    known = {"<b>young": jd.Uniform(0.2, 0.6), "adult": jd.Beta(16, 4)}
    return jd.Model(life_cycle, known, ["pup", "cow"], correlations={tuple(known): 0.25})


def saved(result, folder):
    result.save(folder)
    page = (folder / "report.html").read_text(encoding="utf-8")
    return re.sub(r"base64,[^\"]*", "", page)


def test_a_report_opens_with_its_finding_and_ends_with_what_was_assumed(ray, tmp_path):
    result = jd.sweep(ray, jd.sample(4096))
    page = saved(result, tmp_path)
    marks = "The population declines", "<img", "<table", "What was assumed", "Life cycle", "<pre>"
    places = [page.index(mark) for mark in marks]
    assert places == sorted(places)
    assert "def life_cycle(p)" in page
    assert "&lt;b&gt;young and adult 0.25" in page
    assert "<b>" not in page
    assert page.count("<svg") == 2
    table = pd.read_csv(tmp_path / "assumed_parameters.csv", index_col=0)
    wanted = stats.beta(16, 4).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose(table.loc["adult"].iloc[:3].astype(float), wanted)
    assert list(table["taken as"]) == ["Uniform(low=0.2, high=0.6)", "Beta(a=16, b=4)"]


def test_the_life_cycle_is_the_one_that_ran_and_the_result_still_pickles(ray, monkeypatch):
    result = jd.sweep(ray, jd.sample(4096))
    monkeypatch.setitem(globals(), "PUPS", 9.0)
    drawn = pickle.loads(pickle.dumps(result))._assumed.graph()
    assert {"0.5", "0.4", "pup", "cow"} <= {text.get_text() for text in drawn.axes[0].texts}


def test_a_few_rows_are_printed_and_what_was_held_is_said(ray):
    result = jd.sweep(ray, jd.grid(adult=[0.5, 0.8]))
    for adult in (0.5, 0.8):
        rate = (adult + (adult**2 + 4 * 0.4 * PUPS) ** 0.5) / 2
        assert re.search(rf"{adult} +{rate:.5g}\n", repr(result))
    taken = result._assumed.tables["Assumed parameters"]["taken as"]
    assert taken["adult"] == "2 values, from 0.5 to 0.8"
    assert taken["<b>young"].startswith("held at its central value")


def test_a_stored_sweep_says_what_it_assumed(ray, tmp_path):
    jd.sweep(ray.with_parameters(adult=0.75), jd.sample(64), out=tmp_path / "run")
    assumed = jd.open_sweep(tmp_path / "run")._assumed
    assert assumed.tables["Assumed parameters"].loc["adult", "central"] == 0.75
    assert "Uniform(low=0.2, high=0.6)" in assumed.notes[0]
    assert "def life_cycle" in assumed.text


def test_a_map_has_one_scale_and_stays_within_the_values(ray):
    design = jd.grid(adult=np.linspace(0.2, 0.9, 30), **{"<b>young": [0, 0.1, 0.6]})
    axes = jd.sweep(ray, design).plot("map", x="adult", y="<b>young").axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((0.2, 0.9), (0, 0.6))
    below, above = axes.collections[0].norm(np.array([0.95, 1.05]))
    assert 0.5 - below == pytest.approx(above - 0.5)


def test_long_tables_fold_and_a_matrix_is_shown(tmp_path):
    page = saved(jd.project(np.full((4, 4), 0.25), [1, 0, 0, 0]), tmp_path)
    assert "<summary>Numbers <span>21 rows" in page
    assert "<h2>Transient indices" in page
    assert list(pd.read_csv(tmp_path / "assumed_rates.csv")["rate"]) == [0.25] * 16


@pytest.mark.parametrize("dense", [False, True])
def test_a_long_life_cycle_is_drawn_with_its_rates(dense):
    U, F = np.full((20, 20), 0.04) if dense else 0.8 * np.eye(20, k=-1), np.zeros((20, 20))
    F[0, 10:] = 3
    drawn = graph(jd.Matrix(U + F, tuple(map(str, range(20))), U=U, F=F), 0 * U)
    lines = {axes.get_ylabel(): axes.lines for axes in drawn.axes}
    np.testing.assert_allclose(lines["Survival"][0].get_ydata()[:19], 0.8)
    np.testing.assert_allclose(lines["Offspring of one"][0].get_ydata(), F[0])


@given(st.floats(-1e6, 1e6), st.floats(1e-8, 1e4))
def test_rounding_loses_no_more_than_a_twentieth_of_the_error(value, error):
    lost = abs(float(format_cell(value, error)) - value)
    assert lost <= max(error / 20, 5e-5 * abs(value)) * (1 + 1e-6)


def test_digits_follow_the_error():
    table = pd.DataFrame({"value": [0.812345, 312.345], "se": [0.0312, 41.2], "n": [0.12345] * 2})
    cells = ["0.812", "0.031", "0.12345", "312", "41", "0.12345"]
    assert format_table(table).split()[3:] == cells
    assert (percent(0.3061, 0.02), percent(0.3061, 0.001)) == ("31 %", "30.6 %")
    assert (percent(0.004, 0.02), percent(0.996, 0.02)) == ("0.4 %", "99.6 %")


def test_help_groups_every_command_by_question(cli):
    text = cli("--help").stdout
    assert re.findall(r"^  ([a-z][a-z-]+)  ", text, re.MULTILINE) == list(COMMANDS)
    assert re.search(r"What should be done\?\n  compare", text)

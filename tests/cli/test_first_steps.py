"""What a newcomer does at the command line, slips included."""

import gc
import io
import signal
import sys
import time
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.analysis.sweep.maps import View
from jaxdemog.cli import app, common
from jaxdemog.cli.model_options import chosen_model
from jaxdemog.core.errors import warn

MODEL = """\
stages = ["adult"]
[parameters]
s = 0.5
f = 0.25
[survival]
"adult -> adult" = "s"
[reproduction]
"adult -> adult" = "f"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ray.toml").write_text(MODEL)
    Path("notepad.toml.txt").write_text(MODEL)
    Path("rows.csv").write_text("s,Remarks\n0.5,checked\n")
    Path("matrix.csv").write_text(",a,b\na,0,2\nb,0.5,0\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep ray", "Did you mean 'ray.toml'"),
        ("analyze ray", "Did you mean 'ray.toml'"),
        ("sweep notepad.toml", "Did you mean 'notepad.toml.txt'"),
        ("sweep matrix.csv", "`jaxdemog analyze` reads a matrix"),
        ("sweep ray.toml --grid s=0,1,0,2", "would list 0, 1, 0, 2"),
        ("sweep ray.toml --grid f=1,05", "would list 1, 5"),
        ("sweep ray.toml --grid s=0-0.3", "LOW:HIGH:COUNT"),
        ("sweep ray.toml --set s=10%", "0.1 for 10 %"),
        ("sweep ray.toml --set s=0,1", "decimals with a point"),
        ("sweep ray.toml --draws matrix.csv", "--draws FILE:PARAMETER=COLUMN"),
        ("sweep ray.toml --rows rows.csv", "If the column is not a parameter, remove it"),
        ("init stages nowhere/a.toml", "a.toml: No such file or directory."),
    ],
)
def test_slips_are_told_how_to_mend(cli, arguments, message):
    assert message in cli.error(*arguments.split())


def test_a_model_is_known_by_its_content_and_settings_may_be_joined(cli):
    found = cli.json("project", "notepad.toml.txt", "--set", "s=0.75,f=0.5", "--initial", 8)
    assert_allclose(found["growth_rate"], 1.25)


def test_a_fits_folder_stands_for_its_draws():
    Path("fit").mkdir()
    Path("fit/draws.csv").write_text("phi\n0.7\n0.8\n0.9\n")
    assert_allclose(chosen_model("ray.toml", None, ["fit:s=phi"], None).central["s"], 0.8)


def test_no_column_of_draws_is_passed_over_for_a_space_or_a_dot():
    Path("draws.csv").write_text("sigma_y,Sigma J,sigma.a\n0.6,0.7,0.8\n")
    central = chosen_model("manta", None, ["draws.csv"], None).central
    assert_allclose([central[f"sigma_{stage}"] for stage in "yja"], [0.6, 0.7, 0.8])


def test_version(cli):
    assert cli("--version").stdout == f"jaxdemog {metadata.version('jaxdemog')}\n"


def test_help_cuts_no_summary_short(cli):
    text = " ".join(cli("--help").stdout.partition("Where do I start?")[2].split())
    assert "over many parameter combinations." in text
    assert "..." not in text


def test_ctrl_c_during_garbage_collection_is_not_lost(monkeypatch, request):
    # A process that was started in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted(*_):
        gc.callbacks.remove(interrupted)
        raise KeyboardInterrupt

    def program(**_):
        gc.callbacks.append(interrupted)
        gc.collect(0)
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    monkeypatch.setattr(gc, "set_threshold", lambda _: None)
    monkeypatch.setattr(app, "app", program)
    with pytest.raises(KeyboardInterrupt):
        app.main()


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


def test_the_way_to_resume_is_told_once_the_progress_bar_is_gone(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    terminal = Terminal(io.BytesIO(), encoding="utf-8", write_through=True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("jaxdemog.analysis.sweep.run.run", interrupted)
    with pytest.raises(SystemExit, match="130"):
        app.app(["sweep", "--samples", "8", "--out", "run"])
    assert terminal.buffer.getvalue().rstrip().endswith(b"repeat the command with --resume.")


def test_a_warning_clears_the_progress_bar_from_its_line(monkeypatch):
    def compute():
        with common.progress_bar("Sweeping"):
            warn("doubtful")
        raise jd.InputError("enough")

    terminal = Terminal(io.BytesIO(), encoding="utf-8", write_through=True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    with pytest.raises(typer.Exit):
        common.run(compute, False, None)
    assert b"\x1b[2Kwarning: doubtful\n" in terminal.buffer.getvalue()


def test_a_curve_over_one_parameter_shows_every_value_of_its_grid():
    s = np.linspace(0.5, 1, 41)
    figure = View({"s": s, "growth_rate": s**2}, ["s"], "growth_rate", None, None).response()
    assert_allclose(figure.axes[0].lines[0].get_xydata(), np.column_stack([s, s**2]))


def test_a_catch_curves_axis_has_plain_numbers():
    figure = jd.catch_curve({"age": [1, 2, 3, 4], "n": [64, 30, 9, 3]}, count="n").plot()
    figure.draw_without_rendering()
    assert {"6", "20"} <= {text.get_text() for text in figure.axes[0].get_yticklabels(minor=True)}


def test_scatter_leaves_the_line_of_stability_in_one_piece():
    x, y, z = np.random.default_rng(0).random((3, 2**17))
    rows = {"x": x, "y": y, "z": z, "growth_rate": 0.8 + 0.3 * x + 0.1 * y + 0.3 * (z - 0.5)}
    figure = View(rows, ["x", "y", "z"], "growth_rate", "x", "y").response()
    (line,) = figure.axes[0].collections[-1].allsegs[0]
    assert_allclose(line @ [0.3, 0.1], 0.2, atol=0.01)

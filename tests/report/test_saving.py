import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import typer

import jaxdemog as jd
from jaxdemog.cli import cache, common
from jaxdemog.core.folders import reserved
from jaxdemog.report import page
from jaxdemog.report.result import Result

FILES = {"counts.csv", "draws.csv", "result.json", "report.html"}


class Counts(Result):
    def __init__(self, name="rays"):
        self.name = name

    def _title(self):
        return f"Counts of {self.name}"

    def _tables(self):
        return {"Counts": pd.DataFrame({"name": [self.name], "count": [3]})}

    def _saved_tables(self):
        return {"draws": pd.DataFrame({"x": range(100)})}

    def _json(self):
        return {"name": self.name}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def fail_on_call(monkeypatch, owner, name, number, error):
    original, calls = getattr(owner, name), []

    def failing(*arguments):
        calls.append(original(*arguments))
        if len(calls) == number:
            raise error

    monkeypatch.setattr(owner, name, failing)


def program(*lines):
    """The command line's program, with this file's result in place of an analysis."""
    start = [
        "import os, runpy, warnings, pathlib, jaxdemog.cli.app as cli",
        f"globals().update(runpy.run_path({__file__!r}))",
    ]
    return [sys.executable, "-c", "\n".join([*start, *lines])]


@pytest.fixture(params=["new", "existing"])
def folder(request, tmp_path):
    if request.param == "existing":
        (tmp_path / "out").mkdir()
    return tmp_path / "out"


def test_a_full_disk_leaves_nothing_and_the_result_is_still_printed(folder, monkeypatch, capsys):
    before = list(folder.parent.rglob("*"))
    fail_on_call(monkeypatch, page, "write_csv", 2, OSError(errno.ENOSPC, "No space left"))
    with pytest.raises(typer.Exit):
        common.run(Counts, False, folder)
    printed, said = capsys.readouterr()
    assert said == f"error: {folder}: No space left. The report was not saved.\n"
    assert "Counts of rays" in printed
    assert list(folder.parent.rglob("*")) == before
    common.run(Counts, False, folder)
    assert {path.name for path in folder.parent.rglob("*")} == {"out", *FILES}


@pytest.mark.parametrize("moved", [1, 2, 3])
def test_an_interrupt_among_the_moves_takes_them_back(tmp_path, monkeypatch, moved):
    fail_on_call(monkeypatch, Path, "rename", moved, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        Counts().save(tmp_path)
    assert contents(tmp_path) == {}


def test_a_kill_leaves_nothing_to_see_and_the_next_run_clears_up(tmp_path):
    (tmp_path / "existing").mkdir()
    code = [
        "with reserved('new') as one, reserved('existing') as other:",
        "    for draft in one, other: (draft.path / 'report.html').write_text('<!doc')",
        "    os._exit(9)",
    ]
    assert subprocess.run(program(*code), cwd=tmp_path).returncode == 9
    assert not (tmp_path / "new").exists()
    assert not (tmp_path / "existing/report.html").exists()
    for name in ("new", "existing"):
        Counts().save(tmp_path / name)
        assert contents(tmp_path / name).keys() == FILES
    assert sorted(os.listdir(tmp_path)) == ["existing", "new"]


def test_a_second_run_is_refused_before_it_computes(folder, capsys):
    def first():
        with pytest.raises(typer.Exit):
            common.run(pytest.fail, False, folder)
        return Counts("first")

    common.run(first, False, folder)
    assert "another run is writing" in capsys.readouterr().err
    assert json.loads(contents(folder)["result.json"])["name"] == "first"


def test_a_file_that_appears_meanwhile_is_not_overwritten(folder):
    def compute():
        folder.mkdir(exist_ok=True)
        (folder / "draws.csv").write_text("mine")
        return Counts()

    with pytest.raises(typer.Exit):
        common.run(compute, False, folder)
    assert contents(folder) == {"draws.csv": b"mine"}


def test_a_sweep_and_a_report_keep_each_other_out(tmp_path):
    with reserved(tmp_path), pytest.raises(jd.InputError, match="another run is writing"):
        jd.sweep("manta", jd.grid(sigma_a=[0.7, 0.9]), out=tmp_path)


def test_the_working_folder_and_a_link_stay_what_they_are(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "a/b")
    monkeypatch.chdir(tmp_path / "here")
    Counts().save(".")
    Counts().save("../link")
    assert set(os.listdir()) == set(os.listdir(tmp_path / "a/b")) == FILES


def test_neither_a_closed_pipe_nor_a_narrow_console_loses_the_folder(tmp_path):
    code = [
        "def compute(): warnings.warn('doubt'); return Counts('\\u0142oso\\u015b')",
        "def both(prog_name):",
        "    common.run(lambda: Counts('\\u0142'), False, pathlib.Path('first'))",
        "    unread, pipe = os.pipe(); os.close(unread); os.dup2(pipe, 1); os.dup2(pipe, 2)",
        "    common.run(compute, False, pathlib.Path('second'))",
        "cli.app = both; cli.main()",
    ]
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(program(*code), cwd=tmp_path, env=environment, capture_output=True)
    assert b"Counts of \\u0142" in done.stdout
    saved = contents(tmp_path / "second")
    assert saved.keys() == FILES
    assert "\u0142oso\u015b" in saved["report.html"].decode()


def test_resuming_mends_cut_files_and_keeps_changed_ones(cli, tmp_path):
    command = ["sweep", "--grid", "sigma_a=0.7,0.9", "--outputs", "growth_rate", "--out", tmp_path]
    assert cli(*command).exit_code == 0
    whole = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    for name in ("report.html", "result.json", "summary.csv", "map.png"):
        (tmp_path / name).write_bytes(whole[tmp_path / name][:90] + b"\0" * 9)
    (tmp_path / "distribution.png").unlink()
    (tmp_path / "outputs.csv").write_text("my own sums")
    (warning,) = cli.json(*command, "--resume")["warnings"]
    assert "outputs.csv is not what this sweep gives" in warning
    assert set(tmp_path.iterdir()) == {*whole, tmp_path / "parts"}
    assert (tmp_path / "outputs.csv").read_text() == "my own sums"
    for name in ("summary.csv", "map.png", "distribution.png"):
        assert (tmp_path / name).read_bytes() == whole[tmp_path / name]
    assert json.loads((tmp_path / "result.json").read_bytes())["rows"] == 2
    assert (tmp_path / "report.html").read_bytes().rstrip().endswith(b"</html>")


def test_a_damaged_compile_cache_is_repaired_in_silence(tmp_path):
    code = [
        "cache.keep_compilations()",
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)",
        "folder = pathlib.Path(jax.config.jax_compilation_cache_dir)",
        "def run(n):",
        "    jax.clear_caches()",
        "    with common.collected_warnings(): jax.jit(lambda x: x + n)(1.0)",
        "    return [p.stat().st_size for p in folder.glob('*-cache')]",
        "run(1); (entry,) = folder.glob('*-cache'); entry.write_bytes(entry.read_bytes()[:20])",
        "print(run(1)[0] > 20)",
        "next(folder.glob('*-atime')).unlink()",
        "run(2); print(len(run(3)) == len(list(folder.glob('*-atime'))) > 0)",
    ]
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "JAXDEMOG"))}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    done = subprocess.run(program("import jax", *code), env=environment, capture_output=True)
    assert (done.stdout.split(), done.stderr) == ([b"True", b"True"], b"")
    assert not cache.repaired("survival is above 1")

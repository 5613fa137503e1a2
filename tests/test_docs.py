"""Every example in the README and the manual runs, in order, in an empty folder.

Python blocks run, and so do the ``jaxdemog`` lines of shell blocks. A comment on the line before a
block can say ``file: NAME`` (write it there), ``output`` (the last example printed these lines) or
``not run``. The R page's blocks run in a test of their own.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("risk", "yield", "decisions", "jax", "bioenergetics", "growth", "calibration")
BLOCK = re.compile(r"^(?:<!-- ([^\n]*?) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def words(text):
    return [line.split() for line in text.splitlines() if line.strip()]


def assert_shown(expected, printed):
    for line in words(expected):
        assert line in words(printed) or line == ["..."], printed


@pytest.mark.filterwarnings("ignore::jaxdemog.DemographyWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.stem in SLOW else ())
        for page in PAGES
    ],
)
def test_examples_run_and_links_lead_somewhere(page, cli, tmp_path, monkeypatch):
    text, names, printed = page.read_text(encoding="utf-8"), {}, ""
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    for note, language, code in BLOCK.findall(text):
        if note.startswith("file: "):
            Path(note.removeprefix("file: ")).write_text(code, encoding="utf-8")
        elif note == "output":
            if printed is not None:
                assert_shown(code, printed)
        elif language == "r":
            printed = None
        elif note == "not run":
            compile(code if language == "python" else "", page.name, "exec")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(code, page.name, "exec"), names)
            printed = stream.getvalue()
        elif language == "sh":
            printed = ""
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("jaxdemog "):
                    done = cli(*shlex.split(line, comments=True)[1:])
                    assert done.exit_code == 0, (line, done.stderr)
                    printed += done.stdout


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text(encoding="utf-8")))
    assert listed == {page.name for page in PAGES[1:]} - {"index.md"}


@pytest.mark.slow
def test_r_calls_the_commands_and_reads_their_json(tmp_path):
    probe = ["Rscript", "-e", "library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("R with its package jsonlite is not installed")
    blocks = BLOCK.findall((ROOT / "docs" / "from-r.md").read_text(encoding="utf-8"))
    script = "".join(code for _, language, code in blocks if language == "r")
    (tmp_path / "page.R").write_text(script, encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["Rscript", "page.R"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert words(done.stdout) == words("".join(c for note, _, c in blocks if note == "output"))

"""Every example in the README and the manual runs, in order, in an empty folder.

Python blocks run, and so do the ``jaxdemog`` lines of shell blocks. A comment on the line before a
block can say ``file: NAME`` (write it there), ``output`` (the last example printed these lines) or
``not run``.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("risk", "yield", "decisions")
BLOCK = re.compile(r"^(?:<!-- ([^\n]*?) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def words(text):
    return [line.split() for line in text.splitlines() if line.strip()]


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
            for line in words(code):
                assert line in words(printed) or line == ["..."], printed
        elif note == "not run":
            compile(code if language == "python" else "", page.name, "exec")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(code, page.name, "exec"), names)
            printed = stream.getvalue()
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("jaxdemog "):
                    done = cli(*shlex.split(line, comments=True)[1:])
                    assert done.exit_code == 0, (line, done.stderr)
                    printed = done.stdout


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text(encoding="utf-8")))
    assert listed == {page.name for page in PAGES[1:]}

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.unchecked import TOPICS

ROOT = Path(__file__).resolve().parents[1]
CONFTEST = """
from unchecked import Unchecked
def pytest_configure(config):
    config.pluginmanager.register(Unchecked(config))
"""
TESTS = """
import pytest
@pytest.mark.parametrize("case", range(3))
def test_needs_data(case):
    pytest.skip("the data are absent")
@pytest.mark.slow
@pytest.mark.parametrize("case", range(2))
def test_takes_long(case): ...
"""


def test_every_topic_is_of_tests_that_exist():
    assert [start for start in TOPICS if not (ROOT / start).exists()] == []


@pytest.mark.parametrize("workers", [[], ["-p", "xdist.plugin", "-n", "2"]])
def test_a_run_ends_with_what_it_left_out(tmp_path, workers):
    files = {
        "pytest.ini": "[pytest]\nmarkers = slow",
        "conftest.py": CONFTEST,
        "unchecked.py": (ROOT / "tests/unchecked.py").read_text(encoding="utf-8"),
        "tests/cli/test_cjs.py": TESTS,
        "tests/test_other.py": "import pytest\npytest.skip('no card', allow_module_level=True)",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", *workers]
    bare = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    bare["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    done = subprocess.run(command, cwd=tmp_path, env=bare, capture_output=True, text=True)
    assert done.stdout.split(" not run ")[1].splitlines()[1:-1] == [
        "1 skipped: no card.",
        "  Not checked: tests/test_other.py (1).",
        "3 skipped: the data are absent.",
        "  Not checked: MARK and U-CARE (3).",
        "2 marked slow, and left to `make test-all`.",
    ]

"""What the first release (6189dd4) took and printed. Keys and arguments may be added, none lost.

``answers.json`` holds that release's ``--json`` for each command line, and ``surface.json`` its
functions' arguments and its commands' flags. Neither is ever recorded again: a number that turns
out to be wrong is listed in `CORRECTED`, with the reason.
"""

import inspect
import json
import re
import shlex
from pathlib import Path

import pytest
import typer

import jaxdemog as jd
from jaxdemog.cli.app import app

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text(encoding="utf-8"))
SURFACE = json.loads((HERE / "surface.json").read_text(encoding="utf-8"))

# Wording, the machine and its speed are not part of the promise.
FREE = re.compile(r"(^|\.)(notes|warnings|device|devices|jax|rows_per_second|text|templates)\b")
SLOW = pytest.mark.slow
CORRECTED = {
    # An age at maturity, or an interval, had a slope of 0. It is now the difference across steps.
    "sweep (ages|whale_shark)": r"summary\.elasticity\.alpha\.",
    "analyze (ages|whale_shark)": r"parameters\.(alpha|interval|breeding_interval)\.(sens|elas)",
    # Survivorship was given a year late. A file by age now has its life table in its own ages.
    "analyze (ages|whale)": r"life_table\.",
}


def leaves(value, path=""):
    if isinstance(value, dict | list) and value:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{path}.{key}" if path else key)
    else:
        yield path, value


@pytest.mark.filterwarnings("ignore::jaxdemog.DemographyWarning")
@pytest.mark.parametrize(
    "line", [pytest.param(line, marks=SLOW if "cownose" in line else ()) for line in ANSWERS]
)
def test_a_command_prints_what_it_did(line, cli, monkeypatch):
    monkeypatch.chdir(HERE)
    document = cli.json(*shlex.split(line))
    assert ANSWERS[line].keys() <= document.keys()
    now = dict(leaves(document))
    corrected = [keys for lines, keys in CORRECTED.items() if re.match(lines, line)]
    for path, then in leaves(ANSWERS[line]):
        if FREE.search(path) or then in ({}, []):
            continue
        assert path in now
        if not any(re.match(keys, path) for keys in corrected):
            same = pytest.approx(then, rel=1e-6, abs=1e-9) if isinstance(then, float) else then
            assert now[path] == same, path


def arguments(function):
    return [
        [name, about.kind.name, about.default is about.empty]
        for name, about in inspect.signature(function).parameters.items()
    ]


@pytest.mark.parametrize("name", SURFACE["functions"])
def test_a_function_takes_what_it_did(name):
    function = jd
    for part in name.split("."):
        function = getattr(function, part)
    then, now = SURFACE["functions"][name], arguments(function)
    by_position = [argument[0] for argument in then if "POSITIONAL" in argument[1]]
    assert [argument[0] for argument in now][: len(by_position)] == by_position
    assert {argument[0] for argument in then} <= {argument[0] for argument in now}
    required = [
        {n for n, kind, needed in each if needed and "VAR" not in kind} for each in (now, then)
    ]
    assert required[0] <= required[1]


def flags():
    commands = typer.main.get_command(app).commands
    return {name: sorted(o for p in c.params for o in p.opts) for name, c in commands.items()}


def test_a_command_takes_the_flags_that_it_did():
    now = flags()
    for command, then in SURFACE["flags"].items():
        assert {flag for flag in then if flag.startswith("-")} <= set(now[command]), command

import ast
import dataclasses
import functools
import graphlib
import inspect
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import jaxdemog as jd

PACKAGE = Path(jd.__file__).parent
LAYERS = ["core", "report", "matrix", "life_history", "io", "models", "outputs", "engine"]
LAYERS += ["inference", "bioenergetics", "analysis", "fitting", "cli"]

# Names may be added. None may go: programs are written against them.
RELEASED = """
    Beta DemographyWarning Dirichlet InputError Integer LogNormal LogUniform Model Normal
    ReadOptions Triangular TruncatedNormal Uniform analyze analyze_many calibrate catch_curve
    cohort_model elasticity energy_budget fit_cjs fit_growth fit_maturity generation_time grid
    growth_rate leslie life_expectancy life_history load_model load_species ltre
    net_reproductive_rate open_sweep project read_comadre read_histories read_matrix
    reproductive_value rmax rows run_scenarios sample screen sensitivity sobol stable_stage
    stage_durations stochastic_growth sweep
    infer Inference
    Analysis Calibration CatchCurve CjsFit Design Distribution EnergyBudget Estimate Exponential
    Gamma GrowthFit HalfCauchy HalfNormal Histories Ltre Matrix MaturityFit Projection Result
    RmaxResult ScenarioComparison ScreeningResult SobolResult Species StochasticGrowth SweepResult
    as_function simulate Simulation
    compare Comparison optimize Optimum shapley ShapleyResult
"""


def test_the_released_names_are_there_and_documented():
    assert sorted(jd.__all__) == sorted(RELEASED.split())
    assert jd.__version__ == metadata.version("jaxdemog")
    assert all(getattr(jd, name).__doc__ for name in jd.__all__)


def test_every_argument_and_every_field_of_a_result_is_documented():
    page = (PACKAGE.parent / "docs" / "python.md").read_text(encoding="utf-8")
    shared = set(re.findall(r"^\| `(\w+)`", page, re.MULTILINE))
    missing = {}
    for name in set(jd.__all__) - {"life_history"}:
        thing = getattr(jd, name)
        if dataclasses.is_dataclass(thing):
            names = {field.name for field in dataclasses.fields(thing)}
        elif inspect.isclass(thing) and issubclass(thing, (jd.Result, Exception)):
            continue
        else:
            names = set(inspect.signature(thing).parameters)
        text = thing.__doc__ + (jd.sobol.__doc__ if "those of `sobol`" in thing.__doc__ else "")
        if left := {n for n in names - shared - set(re.findall(r"\w+", text)) if n[0] != "_"}:
            missing[name] = left
    assert not missing


@pytest.mark.parametrize("verb", ["sobol", "screen", "shapley"])
def test_a_study_takes_samples_by_either_name(verb):
    study = functools.partial(getattr(jd, verb), lambda a: a, parameters={"a": jd.Uniform(0, 1)})
    assert study(samples=1024).to_dict() == study(n=1024).to_dict()
    with pytest.raises(jd.InputError, match="samples and n mean the same"):
        study(1024, samples=2048)
    with pytest.raises(jd.InputError, match="the number of samples must be"):
        study()


def test_samples_and_horizon_are_understood_beside_the_older_names(cli):
    assert len(jd.sample(samples=5)) == len(jd.sample(n=5)) == 5
    assert jd.simulate("manta", samples=64, initial=50).trajectories == 64
    kinds = functools.partial(jd.stochastic_growth, [[[0.5]], [[2.0]]], initial=9, threshold=2)
    assert kinds(samples=100).to_dict() == kinds(trajectories=100).to_dict()
    lengths = [len(jd.project([[2]], 1, **o).total) for o in ({}, {"horizon": 3}, {"steps": 3})]
    assert lengths == [21, 4, 4]
    project = "project", "manta", "--initial", 100
    assert cli.json(*project, "--horizon", 3) == cli.json(*project, "--steps", 3)
    assert "--horizon" in cli.error(*project, "--horizon", 3, "--steps", 4)


def test_imports_run_one_way_wherever_they_stand():
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.glob("*/**/*.py")
    }
    uses = {}
    for module, path in paths.items():
        named = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level
                named += [f"{node.module}.{alias.name}" for alias in node.names] + [node.module]
            elif isinstance(node, ast.Import):
                named += [alias.name for alias in node.names]
        own = {name.partition(".")[2] for name in named if name.startswith("jaxdemog.")}
        ranks = [LAYERS.index(name.split(".")[0]) for name in own]
        assert max(ranks, default=0) <= LAYERS.index(module.split(".")[0]), module
        uses[module] = own & paths.keys()
    graphlib.TopologicalSorter(uses).prepare()  # which raises at a circle


def test_no_two_classes_share_a_name():
    texts = [path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")]
    names = [n.name for text in texts for n in ast.parse(text).body if isinstance(n, ast.ClassDef)]
    assert not {name for name in names if names.count(name) > 1}


def test_help_imports_nothing_heavy_and_importing_changes_no_setting():
    script = """
import sys
from jaxdemog.cli.app import app
app(["sweep", "--help"], standalone_mode=False)
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax, jaxdemog
before = dict(jax.config.values)
[getattr(jaxdemog, name) for name in jaxdemog.__all__]
assert {key: jax.config.values[key] for key in before} == before
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stderr == b""

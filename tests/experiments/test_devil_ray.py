import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "experiments" / "devil_ray.py"
KAPPA = np.linspace(0.6, 1.5, 400)[:, None]


@pytest.fixture(scope="module")
def script():
    sys.path.insert(0, str(SCRIPT.parent))
    try:
        return runpy.run_path(str(SCRIPT))
    finally:
        sys.path.remove(str(SCRIPT.parent))


@pytest.fixture(scope="module")
def out(script, reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("devil_ray")
    options = ["--data", reference / "growth/mobula_japanica_digitised.csv", "--out", folder]
    options += ["--among", reference / "mortality/pardo_dulvy2022_rmax_63spp.csv"]
    script["main"]([str(option) for option in options])
    return folder


@pytest.fixture(scope="module")
def ours(out):
    return pd.read_csv(out / "comparison.csv", index_col="quantity")["ours"]


def with_interval(ours, name):
    return ours[[name, f"{name}, 2.5 %", f"{name}, 97.5 %"]].tolist()


def posterior_by_quadrature(rays, priors):
    """Each parameter's values and marginal. Sigma's prior is flat here, so it integrates out."""
    axes = np.arange(1905, 4000, 10.0), np.arange(0.031, 0.7, 0.002), np.arange(110, 1600, 20.0)
    l_inf, k, l0 = np.ix_(*axes)
    logs = np.log(rays.dw_mm).groupby(rays.age)
    squares = (logs.var(ddof=0) * logs.size()).sum()
    for age, own in logs:
        curve = np.log(l_inf - (l_inf - l0) * np.exp(-k * age))
        squares = squares + len(own) * (curve - own.mean()) ** 2
    density = squares ** (-(len(rays) - 1) / 2)
    if priors:
        shape, rate, l_inf_sd, b, l0_sd = priors
        mixed = stats.gamma.pdf(KAPPA, shape, scale=1 / rate) * stats.norm.pdf(
            axes[0], 3100 * KAPPA, l_inf_sd
        )
        density *= mixed.sum(0)[:, None, None] * stats.beta.pdf(k, 1.05, b)
        density *= stats.norm.pdf(l0, 880, l0_sd)
    density /= density.sum()
    return {"l_inf": (axes[0], density.sum((1, 2))), "k": (axes[1], density.sum((0, 2)))}


@pytest.mark.parametrize(
    ("name", "priors", "expected"),
    [
        ("strong", (1000, 990, 100, 1.5, 200), {"l_inf": 3009, "k": 0.1225}),
        ("weaker", (200, 198, 400, 1.1, 300), {"l_inf": 2506, "k": 0.2285}),
        ("flat", None, {"l_inf": 2415, "k": 0.262}),
    ],
)
def test_growth_under_each_set_of_priors(reference, ours, name, priors, expected):
    rays = pd.read_csv(reference / "growth/mobula_japanica_digitised.csv")
    for parameter, (x, share) in posterior_by_quadrature(rays, priors).items():
        mean, *ends = with_interval(ours, f"{name} priors: {parameter}")
        sd = np.sqrt(share @ (x - share @ x) ** 2)
        # Four Monte Carlo errors, given 1,600 effective draws. `expected` is another sampler's.
        assert mean == pytest.approx(share @ x, abs=0.1 * sd)
        assert mean == pytest.approx(expected[parameter], abs=0.1 * sd)
        below = np.interp(ends, x, np.cumsum(share) - share / 2)
        np.testing.assert_allclose(below, [0.025, 0.975], atol=0.1 * np.sqrt(0.025 * 0.975))


def test_mortality_and_rmax(ours):
    assert with_interval(ours, "Z, all ages") == pytest.approx([0.240, 0.201, 0.362], abs=0.002)
    assert ours["Z, below age 10"] == pytest.approx(0.225, abs=0.001)
    assert with_interval(ours, "M") == pytest.approx([0.087, 0.079, 0.097], abs=0.001)
    assert with_interval(ours, "rmax") == pytest.approx([0.077, 0.042, 0.108], abs=0.0005)


@pytest.mark.parametrize("entry", [0, 5])
def test_the_fishing_that_it_can_bear_leaves_one_daughter_a_mother(ours, entry):
    age = np.arange(1, 500)
    births = 0.375 * np.select([age == 5, age > 5], [0.5, 1])

    def surplus(fishing):
        return births @ np.exp(-age / 11.5 - fishing * np.maximum(age - entry, 0)) - 1

    found = ours[f"fished from age {entry}: the F that it can bear"]
    assert found == pytest.approx(optimize.brentq(surplus, 0, 1), 1e-8)


def test_findings_and_figures(out):
    findings = (out / "findings.txt").read_text(encoding="utf-8")
    assert "Knowing z would remove the most variance" in findings
    assert "It ranks 5 of 64" in findings
    assert "SIMULATED" not in findings
    assert "Warning" not in findings
    assert len(list(out.glob("*.png"))) == 11


def test_a_file_without_the_columns_is_refused_before_anything_is_written(script, tmp_path, capsys):
    script["simulated_rays"]().rename(columns={"age": "bands"}).to_csv(tmp_path / "rays.csv")
    with pytest.raises(SystemExit, match="2"):
        script["main"](["--data", str(tmp_path / "rays.csv"), "--out", str(tmp_path / "out")])
    assert "no column 'age'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from tests.fitting.cjs.helpers import expit, simulate


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    random = np.random.default_rng(2)
    length = random.normal(7, 1.5, 200).round(1)
    table = simulate(np.tile(expit(length - 6)[:, None], 4), 0.6, random.integers(0, 4, 200), 2)
    path = tmp_path_factory.mktemp("cjs") / "sharks.csv"
    table.assign(length=length, site=random.choice(["=1+1", "<b>$x$"], 200)).to_csv(
        path, index=False
    )
    return path


def test_the_dipper(cli, reference):
    document = cli.json("cjs", reference / "cjs/rmark_dipper.inp", "--groups", "male,female")
    best = document["models"][0]
    assert (best["name"], best["n_parameters"]) == ("phi(.)p(.)", 2)
    numbers = [best[key] for key in ("neg2_log_likelihood", "aicc", "deviance")]
    assert numbers == pytest.approx([666.8377, 670.8660, 84.36055], abs=1e-3)
    assert sum(model["weight"] for model in document["models"]) == pytest.approx(1)
    assert (document["sex_ratio"]["females"], document["sex_ratio"]["males"]) == (153, 141)
    assert document["models"][-1]["estimates"][-1]["value"] is None


def test_flags_reach_the_fit(cli, file):
    document = cli.json(
        *("cjs", file, "--phi", "~1", "--phi", "~length", "--p", "~time", "--start", "2010"),
        *("--intervals", "1,1,2,1", "--fix", "p:2011=0.6", "--standardize", "--c-hat", "1.5"),
        *("--predict", "length=5:9:3", "--n-parameters", "phi(.)p(t)=9", "--only", "site==1+1"),
    )
    fit = jd.fit_cjs(
        file,
        ["~1", "~length"],
        "~time",
        start=2010,
        intervals=[1, 1, 2, 1],
        fixed={"p:2011": 0.6},
        standardize=True,
        c_hat=1.5,
        n_parameters={"phi(.)p(t)": 9},
        only={"site": "=1+1"},
    )
    assert document["models"] == fit.to_dict()["models"]
    assert document["occasions"] == ["2010", "2011", "2012", "2014", "2015"]
    expected = fit["phi(length)p(t)"].predict(length=[5, 7, 9])["upper"].tolist()
    assert [row["upper"] for row in document["predictions"]] == expected


@pytest.mark.slow
def test_the_report(cli, file, tmp_path):
    done = cli(
        *("cjs", file, "--phi", "~site+length", "--phi", "~site", "--bootstrap", "50"),
        *("--out", tmp_path / "out"),
    )
    assert done.exit_code == 0, done.stderr
    figures = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert figures == {"survival", "recapture", "survival_by_length", "bootstrap", "sightings"}
    assert "<b>$x$" not in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "'=1+1" in set(pd.read_csv(tmp_path / "out/estimates.csv")["site"])
    draws = pd.read_csv(tmp_path / "out/draws.csv")
    assert all(name.isidentifier() for name in draws)
    assert draws["beta_phi_length"].mean() == pytest.approx(
        1, abs=3 * draws["beta_phi_length"].std()
    )


def test_figures_show_the_estimates(file):
    fit = jd.fit_cjs(file, "~time", "~time", start=2010, c_hat=1.1)
    axes = fit.plot().axes[0]
    assert axes.lines[0].get_ydata().tolist() == fit.predict()["value"].dropna().tolist()
    assert [x.get_text() for x in axes.get_xticklabels()] == ["2010", "2011", "2012", "2013"]
    assert [x.get_text() for x in axes.texts] == ["not estimable"]
    assert axes.get_ylabel() == "Apparent survival (per year)"


def test_the_order_of_day_and_month_is_asked_for(cli, tmp_path):
    log = tmp_path / "log.csv"
    days = ["a,01/05/2020", "a,02/05/2021", "b,03/05/2020", "b,05/06/2021", "c,04/05/2021"]
    log.write_text("\n".join(["animal,date", *days]))
    assert "--date-order" in cli.error("cjs", log, "--seasons", "May")
    document = cli.json("cjs", log, "--seasons", "May", "--date-order", "dmy", "--phi", "~1")
    assert document["m_array"] == {"released": [2], "next_seen": [[1]], "never": [1]}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--phi", "~lenght"], "Did you mean 'length'?"),
        (["--intervals", "1,x"], "'x' is not a number"),
        (["--c-hat", "test"], "Did you mean 'tests'?"),
        (["--n-parameters", "12"], "MODEL=N"),
        (["--predict", "length=1:2"], "FROM:TO:COUNT"),
        (["--years", "2001:2005"], "years does not apply"),
    ],
)
def test_bad_flags(cli, file, flags, message):
    assert message in cli.error("cjs", file, *flags)

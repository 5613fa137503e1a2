"""Whole fits, against published and conjugate posteriors."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdemog as jd
from benchmarks import woodchat


def test_the_woodchat_posterior_is_the_published_one(reference, tmp_path):
    published = woodchat.write(reference, tmp_path)["deterministic"]["published"]
    fit = jd.infer(tmp_path / "deterministic.toml", samples=1000)
    assert fit.converged
    assert not fit.uninformed
    assert not woodchat.misses(fit, published)


def test_conjugate_posteriors_a_misfit_and_an_idle_parameter():
    known = {
        "s": jd.Beta(2, 3),
        "f": jd.Gamma(2, 1),
        "m": jd.Normal(0, 1),
        "idle": jd.Uniform(0, 1),
    }
    model = jd.Model(lambda p: jnp.array([[p["s"] + p["f"]]]), known)
    observations = {
        "fates": {
            "file": {"alive": [7, 9], "n": [10, 15]},
            "observed": "alive",
            "binomial": {"trials": "n", "chance": "s"},
        },
        "litters": {"file": {"pups": [0, 1, 0, 30, 0]}, "observed": "pups", "poisson": "f"},
    }
    with pytest.warns(jd.DemographyWarning, match=r"litters\] does not fit"):
        fit = jd.infer(
            model, observations=observations, log_likelihood=lambda p: -1.5 * (p["m"] - 2) ** 2
        )
    exact = {"s": stats.beta(18, 12), "f": stats.gamma(33, scale=1 / 6), "m": stats.norm(1.5, 0.5)}
    for name, posterior in (exact | {"idle": stats.uniform()}).items():
        effective = fit.diagnostics["effective_draws"][name]
        error = posterior.std() / np.sqrt(effective)
        assert fit.parameters[name].value == pytest.approx(posterior.mean(), abs=4 * error)
        assert stats.kstest(fit.draws[name], posterior.cdf).statistic < 2 / np.sqrt(effective)
    assert fit.converged
    assert fit.uninformed == ["idle"]


def test_the_template_is_fitted_and_its_draws_go_onward(cli, tmp_path):
    model, out = tmp_path / "bird.toml", tmp_path / "fit"
    assert cli("init", "songbird", model).exit_code == 0
    fit = cli.json("infer", model, "--method", "mode", "--samples", 250, "--out", out)
    assert fit["converged"]
    assert any("spread of yearly values (spring)" in text for text in fit["warnings"])
    truth = {"first_survival": 0.3, "adult_survival": 0.55, "resighting": 0.6, "founders": 90}
    for name, value in truth.items():
        assert fit["parameters"][name]["lower"] < value < fit["parameters"][name]["upper"]
    assert {"numbers", "predictions", "priors", "yearly"} == {x.stem for x in out.glob("*.png")}
    draws = pd.read_csv(out / "draws.csv")
    later = jd.load_model("songbird").with_draws(out / "draws.csv")
    start = jd.simulate(later, 8000, horizon=1, individuals=False).by_year["mean"]
    assert start[2024] == pytest.approx((draws["last.yearling"] + draws["last.adult"]).mean(), 0.01)


def test_a_resumed_model_goes_on_with_its_series_and_each_draws_own_numbers():
    years = {"rate": {"series": [9, 9, 2, 3]}}
    model = jd.Model(lambda p: jnp.array([[p["g"] * p["rate"]]]), {"g": 1}, ["all"], years=years)
    draws = {"g": [1, 2], "last.all": [100, 50], "fitted.from": [2000] * 2, "fitted.to": [2002] * 2}
    with warnings.catch_warnings(action="error", category=jd.DemographyWarning):
        found = jd.simulate(model.with_draws(draws), 256, horizon=2).by_year
    assert found.loc[2003, ["2.5%", "97.5%"]].tolist() == pytest.approx([200, 200])
    assert found.loc[2004, ["2.5%", "97.5%"]].tolist() == pytest.approx([600, 1200])

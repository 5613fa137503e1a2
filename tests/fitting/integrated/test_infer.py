"""Whole fits, against published and conjugate posteriors."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdemog as jd
from benchmarks import woodchat


@pytest.mark.slow
def test_the_woodchat_posterior_is_the_published_one_and_goes_onward(reference, tmp_path):
    published = woodchat.write(reference, tmp_path)["deterministic"]["published"]
    fit = jd.infer(tmp_path / "deterministic.toml", samples=1000)
    assert fit.converged
    assert not fit.uninformed
    assert not woodchat.misses(fit, published)
    fit.save(out := tmp_path / "fit")
    assert {x.stem for x in out.glob("*.png")} == {"numbers", "predictions", "priors", "life_cycle"}
    later = jd.load_model(tmp_path / "deterministic.toml").with_draws(out / "draws.csv")
    assert later.central == pytest.approx(fit.model.central)
    assert later.population.first_year == 20
    start = later.central["last.first_year"] + later.central["last.older"]
    assert start == pytest.approx(published["total_20"]["mean"], abs=1.5)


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
    given = {"observations": observations, "log_likelihood": lambda p: -1.5 * (p["m"] - 2) ** 2}
    with pytest.warns(jd.DemographyWarning, match=r"litters\] does not fit"):
        fit, mode = (jd.infer(model, method=method, **given) for method in ("nuts", "mode"))
    exact = {"s": stats.beta(18, 12), "f": stats.gamma(33, scale=1 / 6), "m": stats.norm(1.5, 0.5)}
    for name, posterior in (exact | {"idle": stats.uniform()}).items():
        effective = fit.diagnostics["effective_draws"][name]
        error = posterior.std() / np.sqrt(effective)
        assert fit.parameters[name].value == pytest.approx(posterior.mean(), abs=4 * error)
        assert stats.kstest(fit.draws[name], posterior.cdf).statistic < 2 / np.sqrt(effective)
        # On the logit or log scale, the mode of these is the mean.
        assert mode.parameters[name].value == pytest.approx(posterior.mean(), 1e-4)
    assert mode.parameters["m"].upper == pytest.approx(exact["m"].ppf(0.975), abs=0.05)
    assert fit.converged
    assert mode.converged
    assert fit.uninformed == ["idle"]


def test_a_resumed_model_goes_on_with_its_series_and_each_draws_own_numbers():
    years = {"rate": {"series": [9, 9, 2, 3]}}
    model = jd.Model(lambda p: jnp.array([[p["g"] * p["rate"]]]), {"g": 1}, ["all"], years=years)
    draws = {"g": [1, 2], "last.all": [100, 50], "fitted.from": [2000] * 2, "fitted.to": [2002] * 2}
    with warnings.catch_warnings(action="error", category=jd.DemographyWarning):
        found = jd.simulate(model.with_draws(draws), 256, horizon=2).by_year
    assert found.loc[2003, ["2.5%", "97.5%"]].tolist() == pytest.approx([200, 200])
    assert found.loc[2004, ["2.5%", "97.5%"]].tolist() == pytest.approx([600, 1200])

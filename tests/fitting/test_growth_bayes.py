"""The three prior sets of Pardo et al. (2016) are tested in tests/experiments/test_devil_ray.py."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdemog as jd
from jaxdemog.inference import sampler
from jaxdemog.inference.priors import parse_priors, read_priors, sample_priors

AGE = np.repeat(np.arange(1.0, 7), 3)
SIZE = 100 * -np.expm1(-0.3 * (AGE + 1)) + np.random.default_rng(0).normal(0, 4, 18)
DATA = {"age": AGE, "size": SIZE}
PRIORS = {
    "l_inf": "normal(110, 8)",
    "k": "gamma(3, 10)",
    "t0": "uniform(-4, 0.5)",
    "sigma": "lognormal(1.5, 0.4)",
}


@pytest.fixture(scope="module")
def fit():
    return jd.fit_growth(DATA, priors=PRIORS)


def test_the_posterior_agrees_with_quadrature(fit):
    axes = [(80, 140), (0.08, 0.55), (-4, 0.5), (1.5, 9)]
    l_inf, k, t0, sigma = grid = np.ix_(*(np.linspace(*ends, 81)[1::2] for ends in axes))
    squares = sum((y + l_inf * np.expm1(k * (t0 - t))) ** 2 for t, y in zip(AGE, SIZE, strict=True))
    density = np.exp(-squares / (2 * sigma**2)) * sigma**-18.0 * stats.norm.pdf(l_inf, 110, 8)
    density *= stats.gamma.pdf(k, 3, scale=0.1) * stats.lognorm.pdf(sigma, 0.4, scale=np.exp(1.5))
    density /= density.sum()
    checks = fit.to_dict()["models"][0]["diagnostics"]
    for name, x in zip(PRIORS, grid, strict=True):
        mean = np.sum(density * x)
        sd = np.sqrt(np.sum(density * (x - mean) ** 2))
        error = sd / np.sqrt(checks["effective_draws"][name])
        assert fit.estimates[name].value == pytest.approx(mean, abs=4 * error)
        assert fit.estimates[name].se == pytest.approx(sd, 0.06)
        assert checks["r_hat"][name] < 1.01
    assert checks["divergences"] == 0


def test_draws_and_bands_come_from_the_posterior(fit):
    draws = fit.draws(8000)
    np.testing.assert_allclose(draws.l0, draws.l_inf * (1 - np.exp(draws.k * draws.t0)))
    sizes = draws.l_inf * (1 - np.exp(-draws.k * (10 - draws.t0)))
    band = fit.predict([10]).iloc[0]
    expected = [sizes.mean(), *sizes.quantile([0.025, 0.975])]
    np.testing.assert_allclose(band[["size", "lower", "upper"]], expected, 0.005)
    assert [axes.get_xlabel().split()[0] for axes in fit.plot("priors").axes] == list(PRIORS)


def test_other_numbers_in_the_priors_change_the_answer_without_a_new_compilation(fit, monkeypatch):
    monkeypatch.setattr(sampler, "NUTS", None)  # which tracing the sampler would call
    narrow = jd.fit_growth(DATA, priors=PRIORS | {"l_inf": "normal(120, 0.1)"})
    assert narrow.estimates["l_inf"].value == pytest.approx(120, abs=0.05)


def test_priors_from_a_file_and_from_the_command_line(fit, cli, tmp_path):
    pd.DataFrame(DATA).to_csv(tmp_path / "fish.csv", index=False)
    lines = [f'{name} = "{text}"' for name, text in PRIORS.items() if name != "k"]
    (tmp_path / "priors.toml").write_text("\n".join(["[priors]", *lines]))
    command = ["growth", tmp_path / "fish.csv", "--priors", tmp_path / "priors.toml", "--prior"]
    document = cli.json(*command, "k=gamma(3, 10)")
    assert document["models"][0]["estimates"] == fit.to_dict()["models"][0]["estimates"]
    assert "Keep one" in cli.error(*command, "l_inf=normal(1, 1)")


def test_an_asymptote_that_only_the_default_prior_sets_is_warned_of():
    straight = {"age": AGE, "size": 20 + 10 * AGE + np.resize([-3, 0, 3], 18)}
    with pytest.warns(jd.DemographyWarning) as caught:
        jd.fit_growth(straight, priors={k: v for k, v in PRIORS.items() if k != "l_inf"})
    assert any("barely determine" in str(warning.message) for warning in caught)


def test_poor_sampling_is_warned_of():
    rng = np.random.default_rng(0)
    apart = rng.normal(size=(4, 1000)) + np.arange(4)[:, None]
    checks = sampler.checks_of({"k": apart})
    with pytest.warns(jd.DemographyWarning) as caught:
        assert not sampler.sampled_well(checks, 7, "rays.csv")
    texts = " ".join(str(warning.message) for warning in caught)
    assert all(part in texts for part in ("disagree on k", "effective draws of k", "7 of the"))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Normal(1, 2)", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("lognormal(-1, .5)", stats.lognorm(0.5, scale=np.exp(-1))),
        ("uniform(0, 2^2 / 2)", stats.uniform(0, 2)),
        ("beta(1.05, 15e-1)", stats.beta(1.05, 1.5)),
        ("gamma(20, 40)", stats.gamma(20, scale=1 / 40)),
        ("exponential(max(1, 4))", stats.expon(scale=0.25)),
        ("half normal(3)", stats.halfnorm(scale=3)),
        ("halfCauchy(0, 3)", stats.halfcauchy(scale=3)),
        (jd.Gamma(20, 40), stats.gamma(20, scale=1 / 40)),
        (jd.Beta(mean=0.5, sd=0.25), stats.beta(1.5, 1.5)),
        (jd.TruncatedNormal(1, 2, low=0.25), stats.truncnorm(-0.375, np.inf, 1, 2)),
        (jd.Triangular(0, 0.25, 1), stats.triang(0.25)),
        (jd.LogUniform(1e-5, 2), stats.loguniform(1e-5, 2)),
    ],
)
def test_each_family_is_parameterised_as_documented(text, expected):
    priors = parse_priors(read_priors({"k": text}), ["k"], signed=[])
    drawn = sample_priors(priors, 5000, np.random.default_rng(0))["k"]
    assert stats.kstest(drawn, expected.cdf).pvalue > 0.001
    density = jax.jit(lambda constants: priors[0].distribution(constants).log_density(0.4))
    assert density(priors[0].constants) == pytest.approx(expected.logpdf(0.4))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"k": "0.3"}, "write a distribution"),
        ({"k": "nomal(1, 2)"}, "Did you mean 'normal'"),
        ({"k": "gamma(2)"}, r"gamma\(shape, rate\)"),
        ({"k": "gamma(2, scale=3)"}, "values alone"),
        ({"k": "normal(1, 0)"}, "sd must always be above 0"),
        ({"k": "uniform(2, 1)"}, "below its high"),
        ({"k": "uniform(-1, 1)"}, "cannot be negative"),
        ({"Linf": "normal(100, 5)"}, "Did you mean 'l_inf'"),
        ({"l_inf": "normal(100 * kappa, 5)"}, "nothing is named 'kappa'"),
        ({"l_inf": "normal(k, 5)", "k": "normal(l_inf, 1)"}, "depend on themselves"),
        ({"k": "normal(__import__('os').getpid(), 1)"}, "not allowed"),
        ({"l0": "normal(9, 1)", "t0": "normal(0, 1)"}, "only one of"),
        ("absent.toml", "no file of priors"),
    ],
)
def test_bad_priors_are_refused_before_sampling(priors, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit_growth(DATA, priors=priors)


@pytest.mark.parametrize(
    ("text", "message"),
    [('k = "beta(1, 2)"', r"write a \[priors\] section"), ("format = 2\n[priors]", "Upgrade")],
)
def test_a_bad_file_of_priors_is_refused(tmp_path, text, message):
    (tmp_path / "priors.toml").write_text(text)
    with pytest.raises(jd.InputError, match=message):
        read_priors(tmp_path / "priors.toml")

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdemog as jd
from jaxdemog.models.expressions import Expression


@pytest.fixture
def viability(reference):
    return lambda name: json.loads((reference / "viability" / f"{name}.json").read_text())


def within_errors(found, expected, count, other=np.inf):
    expected = np.asarray(expected)
    error = np.sqrt(expected * (1 - expected) * (1 / count + 1 / other))
    return np.all(np.abs(found - expected) <= 4 * error + 1 / count)


WALK = jd.Model(
    lambda p: jnp.array([[jnp.exp(p["r"])]]),
    {"mu": jd.Normal(-0.01, 0.01), "sigma": 0.1, "rho": 0.0, "idle": jd.Uniform(0, 1)},
    years={"r": {"normal": ["mu", "sigma"], "autocorrelation": "rho"}},
    population={"initial": 100, "horizon": 1, "threshold": 95, "trajectories": 4096},
)


def test_a_random_walk_has_its_closed_forms():
    result = jd.simulate(WALK.with_parameters(rho=0.5), 40_000, horizon=20)
    lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    variance = 0.01 * np.sum(0.5**lags) + (20 * 0.01) ** 2
    assert (
        abs(result.final_size.value - 100 * np.exp(-0.2 + variance / 2)) < 4 * result.final_size.se
    )
    expected = 100 * np.exp(-0.2 + variance**0.5 * stats.norm.ppf([0.025, 0.5, 0.975]))
    assert_allclose(result.by_year.loc[20, ["2.5%", "median", "97.5%"]], expected, rtol=0.04)
    assert result.plot("trajectories").axes
    assert result.plot("risk").axes


def test_a_population_that_starts_extinct_has_not_recovered():
    model = jd.Model(
        lambda p: jnp.array([[1.5]]),
        {"start": jd.Integer(0, 1)},
        population={"initial": "10 * start"},
    )
    found = jd.simulate(model, 512, horizon=3)
    assert found.extinction_risk.value == found.recovery_chance.value == 0.5
    assert "chance of doubling in that time is 50" in repr(found)
    assert "of the trajectories start below the threshold" in repr(found)


def test_the_share_due_to_the_parameters():
    result = jd.simulate(WALK.with_parameters(mu=jd.Normal(0, 0.1)), 40_000, threshold=99.999)
    # Two draws with correlation one half are both below their median a third of the time.
    assert result.parameter_share == pytest.approx((1 / 3 - 1 / 4) / (1 / 4), abs=0.02)
    assert abs(result.extinction_risk.value - 0.5) < 4 * result.extinction_risk.se


def test_what_is_simulated_is_an_output_with_slopes():
    outputs = ["extinction_risk", "minimum_size", "final_size", "stochastic_growth_rate"]
    outputs += ["recovery_time", "impossible_years", "sensitivity(extinction_risk).sigma"]
    design, model = jd.grid(mu=[-0.05, 0.05]), WALK.with_population(trajectories=2**18, goal=104)
    found = jd.sweep(model, design, [*outputs, "elasticity(final_size).mu"])
    mu = found["mu"]
    z = (np.log(0.95) - mu) / 0.1
    assert within_errors(found["extinction_risk"], stats.norm.cdf(z), 2**18)
    assert_allclose(found["final_size"], 100 * np.exp(mu + 0.005), rtol=1e-3)
    lowest = stats.norm.cdf(mu / 0.1) + np.exp(mu + 0.005) * stats.norm.cdf(-mu / 0.1 - 0.1)
    assert_allclose(found["minimum_size"], 100 * lowest, rtol=1e-3)
    assert_allclose(found["stochastic_growth_rate"], np.exp(mu), rtol=1e-7)
    assert list(found["recovery_time"]) == [np.inf, 1]
    assert not found["impossible_years"].any()
    assert_allclose(found["elasticity(final_size).mu"], mu, rtol=1e-9)
    assert_allclose(found[outputs[-1]], -z / 0.1 * stats.norm.pdf(z), rtol=0.07, atol=0.05)


def test_noise_does_not_pass_for_an_effect_and_chunks_change_nothing():
    total = jd.sobol(WALK, 2048, "extinction_risk").total["extinction_risk"]
    assert (total["idle"].value, total["mu"].value) == (0, pytest.approx(1, abs=0.02))
    sweep = functools.partial(jd.sweep, WALK, jd.sample(100), "extinction_risk")
    assert np.array_equal(sweep()["extinction_risk"], sweep(chunk_size=100)["extinction_risk"])


def test_yearly_values_keep_their_correlation_whatever_their_memory():
    years = {
        "a": {"normal": [0, 1], "autocorrelation": 0.8},
        "b": jd.Normal(0, 1),
        "gift": {"series": [5, 6, 7]},
    }
    model = jd.Model(
        lambda p: jnp.ones((1, 1)),
        {},
        years=years,
        correlations={("a", "b"): 0.5},
        totals={"seen": "a * b + gift + year"},
        population={"initial": 1, "counted": "seen", "horizon": 4, "first_year": 2000},
    )
    means = jd.simulate(model, 80_000).by_year["mean"]
    assert_allclose(means - means.index, [5.5, 6.5, 7.5, 7.5, 7.5], atol=0.02)


CEILING = """
stages = ["J", "A"]
[years]
s = { beta = { mean = 0.85, sd = 0.05 } }
storm = { chance = 0.05 }
[survival]
"J -> A" = "0.5 * where(storm, 0.5, 1)"
"A -> A" = "s * where(storm, 0.5, 1)"
[reproduction]
"A -> J" = 0.4
[population]
initial = { J = 5, A = 15 }
horizon = 100
threshold = 6
ceiling = { A = 30 }
individuals = true
"""


YEARS = [10, 25, 50, 100]


@functools.cache
def exact_chain():
    """For CEILING, the chance of having been below each size from 1 to 20, by each year.

    The state is the numbers of juveniles and adults. Over 45 juveniles are too rare to matter.
    """
    young, old = np.arange(46), np.arange(31)
    size = 0.85 * 0.15 / 0.05**2 - 1
    staying = stats.betabinom.pmf(old, old[:, None], 0.85 * size, 0.15 * size)
    moves = np.zeros((46, 31, 31))
    for chance, spared in ((0.95, 1), (0.05, 0.5)):
        adults = staying @ stats.binom.pmf(old, old[:, None], spared)
        recruits = stats.binom.pmf(young, young[:, None], 0.5 * spared)
        capped = np.minimum(young[:, None] + old, 30)[..., None] == old
        moves += chance * np.einsum("jr,as,rsn->jan", recruits, adults, capped * 1.0, optimize=True)
    births = stats.poisson.pmf(young[:, None], 0.4 * old)
    above = young[:, None] + old >= np.arange(1, 21)[:, None, None]
    state, risks = np.zeros((20, 46, 31)), []
    state[:, 5, 15] = 1
    for _ in range(101):
        risks.append(1 - state.sum(axis=(1, 2)))
        state = above * (births @ np.einsum("kja,jan->kan", state, moves, optimize=True))
    return np.array(risks)


def test_the_exact_chain_is_the_references(viability):
    known, risks = viability("ceiling_catastrophe"), exact_chain()[YEARS]
    assert_allclose(risks[:, [0, 5]].T, [known["extinction"], known["quasi_extinction"]], atol=1e-8)
    assert_allclose(np.sum(1 - risks[-1]), known["expected_minimum_total"], atol=1e-8)


def test_a_ceiling_and_catastrophes_against_the_exact_chain(tmp_path, cli):
    risks, path = exact_chain()[YEARS], tmp_path / "model.toml"
    path.write_text(CEILING)
    found = cli.json("simulate", path, "--trajectories", 40_000)
    assert within_errors(np.take(found["by_year"]["extinction_risk"], YEARS), risks[:, 5], 40_000)
    least = found["minimum_size"]
    assert abs(least["value"] - np.sum(1 - risks[-1])) < 4 * least["se"]
    found = jd.simulate(path, 40_000, threshold=1)
    assert within_errors(found.by_year["extinction_risk"][YEARS], risks[:, 0], 40_000)


def test_one_matrix_is_the_average_over_rare_events(tmp_path):
    (tmp_path / "model.toml").write_text(CEILING)
    result = jd.analyze(tmp_path / "model.toml")
    assert_allclose(result.matrix.A, [[0, 0.4], [0.5 * 0.975, 0.85 * 0.975]], rtol=1e-14)
    assert "yearly values at their means" in repr(jd.project(tmp_path / "model.toml", 20))


def branching_process(U, fecundity, births):
    """The chance by each year that one founder of each stage has no descendants left."""
    gone, risks = np.zeros(len(U)), []
    for _ in range(101):
        risks.append(gone.prod())
        lasting = np.multiply(fecundity, 1 - gone[0])
        gone = (1 - (1 - gone) @ U) * (np.exp(-lasting) if births == "poisson" else 1 - lasting)
    return np.array(risks)


@pytest.mark.parametrize("births", ["bernoulli", "poisson"])
def test_the_branching_process_is_the_killer_whales(viability, births):
    known = viability("killer_whale_branching")
    risks = branching_process(known["U"], known["births"], births)[known["years"]]
    assert_allclose(risks, known["own_exact"][births]["one_of_each"], atol=1e-9)


@pytest.mark.parametrize("births", ["bernoulli", "poisson"])
def test_invented_whales_against_the_branching_process(births):
    U = np.diag([0, 0.5, 0.6, 0.7]) + np.diag([0.8, 0.3, 0.1], -1)
    fecundity = [0, 0.1, 0.7, 0]
    parts = U, np.outer(np.eye(4)[0], fecundity)
    model = jd.Model(lambda p: parts, {}, population={"individuals": True, "births": births})
    risk = jd.simulate(model, 40_000, initial=[1, 1, 1, 1], horizon=25).by_year["extinction_risk"]
    assert within_errors(risk, branching_process(U, fecundity, births)[:26], 40_000)


def test_invented_whole_matrices_against_every_sequence_of_years():
    """Seeds are not counted, and a population that recovers has still been below the threshold."""
    matrices = np.array([[[0.5, 3], [0.02, 0.3]], [[0.4, 1], [0.1, 1.1]], [[0.5, 0], [0, 0.9]]])
    model = jd.Model(
        lambda p: sum(A * (p["pick"] == i) for i, A in enumerate(matrices)),
        {},
        years={"pick": jd.Integer(0, 2)},
        totals={"plants": [0, 1]},
    )
    found = jd.simulate(model, 40_000, initial=[90, 20], horizon=6, threshold=10, counted="plants")
    numbers, fallen, expected = np.array([[90, 20]]), np.array([False]), [0]
    for _ in range(6):
        numbers = np.concatenate([numbers @ A.T for A in matrices])
        fallen = np.tile(fallen, 3) | (numbers[:, 1] < 10)
        expected.append(fallen.mean())
    assert within_errors(found.by_year["extinction_risk"], expected, 40_000)


def test_hudsonia_by_whole_matrices(viability):
    known = viability("hudsonia_matrices")
    matrices = np.array([*known["matrices"].values()])
    model = jd.Model(
        lambda p: sum(A * (p["pick"] == i) for i, A in enumerate(matrices)),
        {},
        years={"pick": jd.Integer(0, 3)},
        totals={"plants": [0, 1, 1, 1, 1, 1]},
    )
    risk = jd.simulate(
        model, 40_000, initial=known["initial"], threshold=10, counted="plants"
    ).by_year["extinction_risk"]
    assert within_errors(
        risk[known["years"]], known["own"]["cdf_without_rounding"], 40_000, 100_000
    )


@pytest.mark.slow
def test_hudsonia_by_correlated_rates_with_its_negative_entries(viability):
    known = viability("hudsonia_vital_rates")
    rates, own = known["rates"], known["own"]["exact_quantiles"]
    years, fixed = {}, {}
    for i, (name, mean, variance) in enumerate(zip(*rates.values(), strict=True)):
        kind = "lognormal" if 14 <= i < 18 else "beta"
        years |= {name: {kind: {"mean": mean, "sd": variance**0.5}}} if variance else {}
        fixed |= {} if variance else {name: mean}
    pairs = {
        (f"r{i + 1}", f"r{j + 1}"): known["correlation"][i][j] for i in range(13) for j in range(i)
    }
    entries = [
        [Expression(str(entry).replace(" ", "*"), rates["name"]) for entry in row]
        for row in known["matrix"]
    ]
    model = jd.Model(
        lambda p: jnp.array([[e(p) for e in row] for row in entries]),
        fixed,
        years=years,
        correlations=pairs,
    )
    with pytest.warns(jd.DemographyWarning, match="had a negative entry"):
        result = jd.simulate(model, 20_000, initial=known["initial"], threshold=500)
    assert within_errors(
        result.by_year["extinction_risk"][known["years"]], own["cdf"], 20_000, 20_000
    )
    assert within_errors(
        result.impossible_years, own["share_of_years_with_a_negative_entry"], 10**6, 10**6
    )


AGES = """
[years]
s = { beta = { mean = "0.4 + age / 10", sd = 0.1 }, ages = "%s" }
[ages]
count = 3
census = "post-breeding"
survival = "s"
fecundity = 0
[totals]
years_lived = "age"
[population]
initial = [1, 1, 0]
horizon = 1
counted = "years_lived"
"""


@pytest.mark.parametrize(("ages", "sd"), [("shared", 0.3), ("independent", 0.05**0.5)])
def test_ages_share_a_years_draw_or_do_not(ages, sd, tmp_path):
    (tmp_path / "ages.toml").write_text(AGES % ages)
    result = jd.simulate(tmp_path / "ages.toml", 40_000)
    assert result.final_size.value == pytest.approx(0.5 + 2 * 0.6, abs=0.01)
    assert result.final_size.se * 200 == pytest.approx(sd, rel=0.04)
    assert ("All ages share" in repr(result)) == (ages == "shared")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "sd = 0.05",
            "sd = 0.5",
            r"\[years\] s: a probability with mean 0.85 cannot have an sd of 0.5",
        ),
        ("{ mean = 0.85, sd = 0.05 }", "[0.85, 0.05]", "name the two numbers"),
        ("mean = 0.85", 'mean = "0.85 / (1 + total)"', "cannot depend on total"),
        ("chance = 0.05", "chance = 5", "chance must be from 0 to 1"),
        ("chance = 0.05", "chance = 0.05, autocorrelation = 1", "between -1 and 1"),
        (
            "[survival]",
            '[totals]\nx = { A = "y" }\ny = { J = "2 * x" }\n[survival]',
            "depends on itself: y needs x needs y",
        ),
        (
            "[survival]",
            "[totals]\nx = { adlut = 1 }\n[survival]",
            r"\[totals\] x: no stage is named 'adlut'",
        ),
        ("[survival]", '[outputs]\nx = "y + 1"\ny = "x"\n[survival]', "depends on itself"),
        ("horizon = 100", "horizon = 100000", "horizon must be a whole number from 1 to 10,000"),
        ("horizon = 100", "horizont = 9", "Did you mean 'horizon'"),
        ("J = 5", "J = -5", "initial must be 0 or more"),
        ("initial = { J = 5, A = 15 }", "", "needs the starting numbers"),
    ],
)
def test_what_cannot_be_simulated_is_refused(old, new, message, tmp_path):
    (tmp_path / "model.toml").write_text(CEILING.replace(old, new))
    with pytest.raises(jd.InputError, match=message):
        (jd.analyze if "[outputs]" in new else jd.simulate)(tmp_path / "model.toml")


def test_a_run_past_the_limits_is_refused():
    with pytest.raises(jd.InputError, match="trajectories times years"):
        jd.simulate(WALK, 10**8, horizon=10_000)

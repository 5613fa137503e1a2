import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdemog as jd


@pytest.fixture
def known(reference):
    return lambda name: json.loads((reference / f"{name}.json").read_text())


def test_the_value_of_information_of_two_normals():
    parameters = {"p1": jd.Normal(1, 1), "p2": jd.Normal(0, 2), "idle": jd.Uniform(0, 1), "act": 0}
    model = jd.Model(lambda p: jnp.ones((1, 1)), parameters, scenarios={"act": {"act": 1}})
    result = jd.compare(model, outputs="act * (p1 - p2)", groups={"both": ["p1", "p2"]})
    found = result.value_of_information

    def exact(sd):
        return sd * stats.norm.pdf(1 / sd) - stats.norm.cdf(-1 / sd)

    assert found.perfect == pytest.approx(exact(5**0.5), abs=1e-3)
    for name, value in {"p1": exact(1), "p2": exact(2), "both": exact(5**0.5), "idle": 0}.items():
        assert found.parameters[name] == pytest.approx(value, abs=0.006)
        assert abs(found.parameters[name] - value) <= 3 * found.parameters_se[name]
    assert result.scenarios["act"]["chance_best"] == pytest.approx(
        stats.norm.cdf(5**-0.5), abs=3e-3
    )
    assert result.plot().axes


def worth_now_and_of_knowing(table, prior):
    now = np.max(np.dot(table, prior))
    return now, np.max(table, axis=0) @ prior - now


@pytest.mark.parametrize("case", ["frogs", "turtles"])
def test_published_tables_of_actions_and_states(known, case):
    given = known("information/value_of_information")[case]
    table = np.array(given["payoff_by_action_then_state"], float)
    expected = given["value_now"], given["EVPI"]
    assert worth_now_and_of_knowing(table, given["prior"]) == pytest.approx(expected)
    assert_worth(table, given["prior"], *expected)


def test_an_invented_table_of_actions_and_states():
    table, prior = np.array([[9.0, 2, 1], [4, 6, 3], [1, 3, 8]]), [0.25, 0.45, 0.3]
    assert_worth(table, prior, *worth_now_and_of_knowing(table, prior))


def assert_worth(table, prior, now, of_knowing):
    edges = np.cumsum(prior)

    def payoff(action, u):
        return jnp.asarray(table)[action.astype(int), jnp.sum(u > edges[:-1])]

    model = jd.Model(lambda p: jnp.ones((1, 1)), {"action": 0, "u": jd.Uniform(0, 1)})
    found = jd.compare(model, {f"action {i}": {"action": i} for i in range(1, len(table))}, payoff)
    assert found.value_of_information.perfect == pytest.approx(of_knowing, rel=1e-3)
    assert found.scenarios[found.best]["summary"]["payoff"]["mean"] == pytest.approx(now, rel=1e-4)


SEABIRD = """
stages = ["age 1", "age 2", "age 3", "adult"]
[parameters]
impact = 0
[years]
%s
f = { beta = { mean = 0.3, sd = 0.15 } }
[survival]
"age 1 -> age 2" = "s1 - impact"
"age 2 -> age 3" = "s2 - impact"
"age 3 -> adult" = "s3 - impact"
"adult -> adult" = "s4 - impact"
[reproduction]
"adult -> age 1" = "where(year == 0, 119 / 400, f) * (s0 - impact)"
[population]
initial = [101, 85, 72, 400]
horizon = 30
counted = "adult"
individuals = "bernoulli"
threshold = 200
trajectories = 20000
[scenarios]
wind_farm = { impact = 0.01 }
""" % "\n".join(f"s{i} = {{ beta = {{ mean = 0.854, sd = 0.077 }} }}" for i in range(5))  # noqa: UP031


@pytest.mark.slow
def test_seabirds_with_and_without_an_impact(known, tmp_path, cli):
    """The reference counts chicks too. Here they are first seen a year later."""
    own, path = known("viability/seabird_impact")["own"], tmp_path / "seabird.toml"
    path.write_text(SEABIRD)
    found = cli.json("compare", path, "--outputs", "final_size")["scenarios"]
    means = [found[name]["summary"]["final_size"]["mean"] for name in ("baseline", "wind_farm")]
    for mean, key in zip(means, ("adults_baseline", "adults_impacted"), strict=True):
        assert mean == pytest.approx(
            own[key]["mean"], abs=4 * own[key]["sd"] * (1 / 20_000 + 1 / 50_000) ** 0.5
        )
    ratio = own["adults_impacted"]["mean"] / own["adults_baseline"]["mean"]
    assert means[1] / means[0] == pytest.approx(ratio, abs=4 * own["size_ratio_sd"] / 50_000**0.5)
    assert found["wind_farm"]["difference"]["final_size"]["mean"] == pytest.approx(
        means[1] - means[0]
    )


# Growth rate is r - h1 - 2 h2, so every chance and quantile has a closed form.
LINEAR = jd.Model(
    lambda p: jnp.array([[p["r"] - p["h1"] - 2 * p["h2"]]]),
    {"r": jd.Normal(1.2, 0.05), "h1": 0.02, "h2": 0.01, "idle": 1.0},
)
ROOM = 0.2 + 0.05 * stats.norm.ppf(0.1)
SAFE = "chance(growth_rate < 1) <= 0.1"


def test_species_from_a_sheet_with_ranges_and_blanks(tmp_path, cli):
    (tmp_path / "sharks.csv").write_text(
        "Species;Sigma A;fertility;Source\nblue;0,8-0,9;;table 2\nmako;;0,25;\n"
    )
    found = cli.json("compare", "manta", "--scenarios", tmp_path / "sharks.csv", "--samples", 256)
    assert "Columns with no numbers were not used: Source." in found["notes"]
    manta = jd.load_model("manta")
    changes = {
        "baseline": {},
        "blue": {"sigma_a": jd.Uniform(0.8, 0.9)},
        "mako": {"fertility": 0.25},
    }
    for name, change in changes.items():
        swept = jd.sweep(manta.with_parameters(**change), jd.sample(256), "growth_rate")
        assert found["scenarios"][name]["share_declining"] == swept.share_declining
        assert found["scenarios"][name]["summary"]["growth_rate"]["mean"] == pytest.approx(
            swept["growth_rate"].mean(), rel=1e-12
        )
    (tmp_path / "typo.csv").write_text("species,sigma_a,fertilty\nblue,0.8,1\n")
    assert "Did you mean 'fertility'" in cli.error(
        "compare", "manta", "--scenarios", tmp_path / "typo.csv"
    )


def test_a_range_of_ages_gives_both_ends_and_an_impossible_row_is_named():
    def two_ages(p):  # of five are ever reached
        births = jnp.where(jnp.arange(1, 6) >= p["maturity"], p["pups"], 0)
        return jnp.zeros((5, 5)).at[1, 0].set(p["s"]), jnp.zeros((5, 5)).at[0].set(births)

    model = jd.Model(two_ages, {"maturity": 2, "pups": 2, "s": 0.5})
    sheet = pd.DataFrame(
        {"name": ["either", "more"], "maturity": ["1-2", "2"], "pups": ["", "2-3"]}
    )
    found = jd.compare(model, sheet, samples=256).scenarios
    assert found["either"]["summary"]["growth_rate"]["mean"] == pytest.approx((2 + 2**0.5) / 2)
    assert found["more"]["summary"]["growth_rate"]["median"] == pytest.approx(1.25**0.5, abs=0.01)
    with pytest.warns(jd.DemographyWarning) as warned:
        jd.compare(model, {"typo": {"s": 75}, "sign": {"s": -1}, "fine": {"s": 0.4}})
    assert "rows of typo, survival" in str(warned[0].message)
    assert "growth_rate for sign (status: negative" in str(warned[1].message)


def test_draws_of_a_fit_that_did_not_converge_say_so(tmp_path):
    (tmp_path / "draws.csv").write_text("r\n1.1\n1.2\n")
    for report in ('{"converged": true}', "[]", "{"):
        (tmp_path / "result.json").write_text(report)
        assert LINEAR.with_draws(tmp_path / "draws.csv").central["r"] == pytest.approx(1.15, 0.05)
    (tmp_path / "result.json").write_text('{"converged": false}')
    with pytest.warns(jd.DemographyWarning, match="did not converge"):
        LINEAR.with_draws(tmp_path / "draws.csv")


def test_a_clear_choice_says_that_nothing_would_change_it():
    assert "Nothing that could be learnt" in repr(
        jd.compare(LINEAR, {"closed": {"h1": 0}}, samples=64)
    )
    with pytest.raises(jd.InputError, match="scenario closed: no parameter is named 'h'"):
        jd.compare(LINEAR, {"closed": {"h": 0}})


def test_a_scenario_is_picked_in_other_commands(cli):
    found = cli.json(
        "sweep",
        "cownose",
        "--scenario",
        "warm_restricted",
        "--grid",
        "feeding=1",
        "--outputs",
        "growth_rate",
    )
    # As `bioenergetics` has it.
    assert found["summary"]["growth_rate"]["mean"] == pytest.approx(0.97475, abs=1e-5)
    assert "Did you mean 'protection'" in cli.error(
        "sweep", "small_population", "--scenario", "protect"
    )


def test_a_safe_limit_has_its_closed_form():
    result = jd.calibrate(LINEAR, {"share_declining": 0.1}, "h1")
    assert result.parameters["h1"] == pytest.approx(ROOM - 0.02, abs=1e-4)
    assert result.targets.loc["share_declining", "after"] == pytest.approx(0.1, abs=1e-3)
    assert result.plot().axes
    both = jd.calibrate(LINEAR, {"quantile(growth_rate, 0.1)": 1}, ["h1", "h2"], change="absolute")
    assert_allclose(
        [*both.parameters.values()], [0.02, 0.01] + (ROOM - 0.04) * np.array([1, 2]) / 5, atol=1e-4
    )


def test_a_risk_is_a_target():
    model = jd.Model(
        lambda p: jnp.array([[jnp.exp(p["r"] - p["h"])]]),
        {"mu": jd.Normal(0.2, 0.03), "h": 0.15},
        years={"r": {"normal": ["mu", 0.04]}},
        population={"initial": 100, "horizon": 1, "threshold": 100},
    )
    result = jd.calibrate(model, {"extinction_risk": 0.1}, {"h": (0, 1)})
    assert result.converged
    assert result.parameters["h"] == pytest.approx(ROOM, abs=5e-4)


def test_the_best_plan_and_its_trade_off_have_their_closed_forms():
    free = {"h1": (0, 1), "h2": (0, 1)}
    plan = jd.optimize(
        LINEAR, free, maximize="sqrt(h1) + sqrt(h2)", subject_to=[SAFE, "sd(growth_rate) <= 1"]
    )
    assert plan.converged
    assert_allclose([*plan.parameters.values()], [2 * ROOM / 3, ROOM / 6], atol=1e-4)
    assert [one["binding"] for one in plan.constraints.values()] == [True, False]
    assert plan.constraints[SAFE]["value"] == pytest.approx(0.1, abs=1e-3)
    room = 0.2 + 0.05 * stats.norm.ppf(plan.trade_off["limit"])
    assert len(room) == 6
    assert_allclose(plan.trade_off["objective"], np.sqrt(1.5 * room), rtol=2e-3)
    assert plan.plot().axes


@pytest.mark.slow
def test_fifty_free_parameters():
    names, worth = [f"h{i}" for i in range(50)], np.linspace(1, 2, 50)
    model = jd.Model(
        lambda p: jnp.array([[p["r"] - sum(p[name] for name in names)]]),
        {"r": jd.Normal(1.2, 0.05), **dict.fromkeys(names, 0.0)},
        outputs={
            "catch": lambda p: worth @ jnp.log1p(100 * jnp.stack([p[name] for name in names]))
        },
    )
    plan = jd.optimize(
        model, dict.fromkeys(names, (0, 0.1)), maximize="catch", subject_to=SAFE, samples=1024
    )
    # Water-filling: those worth least stay at 0.
    prices = np.linspace(1, 2, 200_001)[:, None]
    options = np.maximum(worth / prices - 1, 0) / 100
    assert plan.converged
    assert_allclose(
        [*plan.parameters.values()], options[abs(options.sum(1) - ROOM).argmin()], atol=5e-5
    )


def test_what_cannot_be_met_says_so_and_gives_the_nearest():
    with pytest.warns(jd.DemographyWarning, match="cannot be met"):
        plan = jd.optimize(LINEAR, {"h1": (0.15, 1)}, maximize="h1", subject_to=SAFE)
    assert (plan.converged, plan.status, plan.parameters) == (False, "unreachable", {"h1": 0.15})
    with pytest.warns(jd.DemographyWarning, match="<= 0.1 and h1 >= 0.3 conflict"):
        jd.optimize(LINEAR, {"h1": (0, 1)}, maximize="h1", subject_to=[SAFE, "h1 >= 0.3"])


@pytest.mark.parametrize(
    ("free", "objective", "limit", "message"),
    [
        (["h1", "idle"], "h1", SAFE, "idle has no effect"),
        ("h1", "mean(h1) * r", SAFE, "goes inside mean"),
        ("h1", "h1", "chance(growth_rate) <= 0.1", "takes a comparison"),
        ("h1", "h1", "chance(growth_rate < 1) <= 10", "Write 10 % as 0.1"),
        ("h1", "h1", "chance(growth_rate < 1)", "then a number"),
        ("h1", "quantile(growth_rate, 10)", SAFE, "a share such as 0.1"),
        ("h1", "mean(stable_stage)", SAFE, "several columns"),
    ],
)
def test_what_is_no_question_is_refused(free, objective, limit, message):
    with pytest.raises(jd.InputError, match=message):
        jd.optimize(LINEAR, free, maximize=objective, subject_to=limit)


@pytest.mark.parametrize("rho", [0.9, -0.9])
def test_shapley_effects_of_correlated_normals(rho):
    """Iooss & Prieur (2019) give this closed form."""
    parameters = {"a": jd.Normal(0, 1), "b": jd.Normal(0, 1), "c": jd.Normal(0, 2)}
    result = jd.shapley(
        lambda a, b, c: a + b + c, 2**15, parameters=parameters, correlations={("b", "c"): rho}
    )
    exact = np.array([1, 1 + 2 * rho + 1.5 * rho**2, 4 + 2 * rho - 1.5 * rho**2]) / (6 + 4 * rho)
    assert_allclose([x.value for x in result.shapley["output"].values()], exact, atol=0.01)


def ishigami_shares():
    """The variances of x1 and x2 alone. That of x1 with x3 is shared equally between the two."""
    first, second, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8, 0.1**2 * np.pi**8 * 8 / 225
    return np.array([first + both / 2, second, both / 2]) / (first + second + both)


def test_the_closed_form_of_ishigamis_shares_is_the_references(known):
    assert_allclose(ishigami_shares(), known("information/shapley")["ishigami"]["shapley"], 1e-9)


def test_shapley_effects_share_out_an_interaction():
    def ishigami(x1, x2, x3):
        return jnp.sin(x1) * (1 + 0.1 * x3**4) + 7 * jnp.sin(x2) ** 2

    angles = dict.fromkeys(["x1", "x2", "x3"], jd.Uniform(-np.pi, np.pi))
    found = jd.shapley(ishigami, 2**16, parameters=angles).shapley["output"]
    assert_allclose([x.value for x in found.values()], ishigami_shares(), atol=0.005)


def test_draws_from_a_fit_get_one_shapley_effect(cli, tmp_path):
    (tmp_path / "draws.csv").write_text("sigma_a,sigma_j\n0.8,0.9\n0.9,0.8\n0.85,0.95\n")
    shown = cli(
        "sensitivity",
        "manta",
        "--method",
        "shapley",
        "--samples",
        4096,
        "--draws",
        tmp_path / "draws.csv",
    ).stdout
    assert "sigma_a + sigma_j" in shown
    assert "no honest share" in shown

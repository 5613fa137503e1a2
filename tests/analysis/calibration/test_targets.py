import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize

import jaxdemog as jd
from jaxdemog.analysis.calibration.equations import Equations
from jaxdemog.models.dependence import Dirichlet

MANTA = jd.load_model("manta")
STEADY = {"growth_rate": 1}
LEVERS = ["stay", "grow", "fishing"]


def manta(sigma_a=0.68, sigma_j=0.95, fertility=0.5):
    U = np.array([[0, 0, 0], [0.63, sigma_j * 7 / 8, 0], [0, sigma_j / 8, sigma_a * 30 / 31]])
    F = np.zeros((3, 3))
    F[0, 2] = fertility
    return U, F


def rate(A):
    return max(abs(np.linalg.eigvals(A)))


def fished_life_cycle(p):
    U = jnp.array([[p["stay"], 0], [p["grow"], p["adult"] * jnp.exp(-p["fishing"])]])
    return U, jnp.array([[0, p["births"] * (2 - p["births"])], [0, 0]])


CENTRAL = {"stay": 0.5, "grow": 0.2, "adult": 0.8, "fishing": 0.2, "births": 0.3}
FISHED = jd.Model(fished_life_cycle, CENTRAL, ["young", "adult"])


def fished_rate(stay, grow, fishing):
    return rate([[stay, 0.51], [grow, 0.8 * np.exp(-fishing)]])


def test_the_adult_survival_that_stops_the_decline():
    result = jd.calibrate("manta", STEADY, "sigma_a")
    # R0 = 1, solved for adult survival.
    expected = (1 - 0.5 * 0.63 * (0.95 / 8) / (1 - 0.95 * 7 / 8)) * 31 / 30
    assert result.parameters == {"sigma_a": pytest.approx(expected, 1e-12)}
    assert (result.converged, result.status) == (True, "reached")
    assert result.targets.loc["growth_rate", "before"] == pytest.approx(rate(sum(manta())))
    assert result.model.central == MANTA.central | result.parameters
    with pytest.raises(jd.InputError, match="only a fit"):
        result.draws()


@given(st.floats(0.54, 0.95))
def test_any_reachable_growth_rate_gives_back_its_survival(survival):
    result = jd.calibrate(MANTA, {"growth_rate": rate(sum(manta(survival)))}, "sigma_a")
    assert result.converged
    assert result.parameters["sigma_a"] == pytest.approx(survival, abs=1e-8)


def test_a_model_compiles_once_whatever_its_values(monkeypatch):
    jd.calibrate("manta", STEADY, "sigma_a")
    monkeypatch.setattr(Equations, "evaluate", None)  # which tracing would call
    other = jd.load_model("manta").with_parameters(fertility=0.6)
    result = jd.calibrate(other, {"growth_rate": 1.01}, {"sigma_a": (0, 1)})
    assert rate(sum(manta(fertility=0.6, **result.parameters))) == pytest.approx(1.01, 1e-12)


@pytest.mark.parametrize(
    ("model", "target", "limits", "nearest"),
    [
        (MANTA, 1.5, None, 0.95),
        (MANTA, 0.2, None, 0.54),
        (MANTA, 1.0, (0.1, 0.3), 0.3),
        (MANTA, rate(sum(manta(0.95))) + 1e-7, None, 0.95),
        (MANTA.with_parameters(sigma_a=0.7), 1.5, None, 1.0),  # taken to be a probability
        (MANTA, 1.5, (0, 5), 31 / 30),  # the stage's survival is then 1
    ],
)
def test_an_unreachable_target_is_reported_with_the_nearest_value(model, target, limits, nearest):
    with pytest.warns(jd.DemographyWarning, match="cannot be reached.*sigma_a is at its"):
        result = jd.calibrate(model, {"growth_rate": target}, {"sigma_a": limits})
    assert (result.converged, result.status) == (False, "unreachable")
    assert result.parameters["sigma_a"] == pytest.approx(nearest, 1e-11)
    assert result.targets["after"].item() == pytest.approx(rate(sum(manta(nearest))))


@settings(max_examples=12)
@given(
    st.floats(0.75, 1.21),
    st.lists(st.floats(0.05, 20), min_size=3, max_size=3),
    st.sampled_from(["relative", "absolute"]),
)
def test_the_smallest_change_is_that_of_scipys_slsqp(target, costs, change):
    start = np.array([0.5, 0.2, 0.2])
    weights = np.array(costs) / (start**2 if change == "relative" else 1)
    expected = minimize(
        lambda x: weights @ (x - start) ** 2 / weights.sum(),
        start,
        method="SLSQP",
        bounds=[(0, 1), (0, 1), (0, None)],
        constraints=[
            {"type": "eq", "fun": lambda x: fished_rate(*x) - target},
            {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]},
        ],
        options={"ftol": 1e-15, "maxiter": 500},
    ).x
    options = {"costs": dict(zip(LEVERS, costs, strict=True)), "change": change}
    result = jd.calibrate(FISHED, {"growth_rate": target}, LEVERS, **options)
    assert result.converged
    assert fished_rate(**result.parameters) == pytest.approx(target, 1e-9)
    np.testing.assert_allclose(list(result.parameters.values()), expected, atol=2e-5)
    assert result.parameters["stay"] + result.parameters["grow"] <= 1 + 1e-15


def test_what_each_parameter_could_do_alone():
    alone = jd.calibrate(FISHED, {"growth_rate": 0.95}, LEVERS).alone
    fishing = brentq(lambda f: fished_rate(0.5, 0.2, f) - 0.95, 0, 1)
    assert alone.loc["fishing", "value"] == pytest.approx(fishing)
    alone = jd.calibrate(FISHED, {"growth_rate": 1.07}, LEVERS).alone
    assert alone.status.tolist() == ["unreachable", "reached", "unreachable"]
    np.testing.assert_allclose(alone.value[["stay", "fishing"]], [0.8, 0], atol=1e-12)
    assert alone.growth_rate["fishing"] == pytest.approx(fished_rate(0.5, 0.2, 0))


def test_the_nearest_value_keeps_a_survival_that_two_parameters_share_at_1():
    with pytest.warns(jd.DemographyWarning, match="cannot be reached"):
        result = jd.calibrate(FISHED, {"growth_rate": 3}, LEVERS)
    best = max(fished_rate(1 - grow, grow, 0) for grow in np.linspace(0, 1, 1001))
    assert result.targets["after"].item() == pytest.approx(best, 1e-7)
    assert result.parameters["stay"] + result.parameters["grow"] <= 1 + 1e-15


def test_a_smallest_change_that_lies_at_a_tie_of_eigenvalues_is_not_vouched_for():
    # So low a rate needs the stages cut apart, and each then has that rate by itself.
    with pytest.warns(jd.DemographyWarning, match="a smaller change may exist"):
        result = jd.calibrate(FISHED, {"growth_rate": 0.1}, LEVERS)
    assert fished_rate(**result.parameters) == pytest.approx(0.1, 1e-8)


def test_a_target_already_met_changes_nothing():
    result = jd.calibrate(FISHED, {"growth_rate": fished_rate(0.5, 0.2, 0.2)}, LEVERS)
    assert result.parameters == {name: CENTRAL[name] for name in LEVERS}


def test_of_two_solutions_the_nearer_is_given_and_a_peak_is_the_nearest_value():
    model = jd.Model(lambda p: jnp.array([[p["x"] * (2 - p["x"])]]), {"x": 1.1})
    result = jd.calibrate(model, {"growth_rate": 0.75}, "x")
    assert result.parameters["x"] == pytest.approx(1.5)
    assert "Also reached at x = 0.5." in repr(result)
    with pytest.warns(jd.DemographyWarning, match="cannot be reached"):
        result = jd.calibrate(model, {"growth_rate": 2}, "x")
    assert (result.status, result.parameters["x"]) == ("unreachable", pytest.approx(1, 1e-5))


def test_a_target_far_from_the_start_is_still_reached():
    model = jd.Model(
        lambda p: jnp.array([[p["eggs"] * p["hatching"]]]), {"eggs": 1, "hatching": 1e-9}
    )
    result = jd.calibrate(model, STEADY, {"eggs": None, "hatching": (0, 2e-9)})
    assert result.parameters == pytest.approx({"eggs": 5e8, "hatching": 2e-9}, 1e-8)
    assert result.alone.loc["eggs", "value"] == pytest.approx(1e9, 1e-8)


@pytest.mark.parametrize("conflict", [0, 0.2])
@pytest.mark.slow
def test_three_kinds_of_target_at_once(conflict):
    truth = {"sigma_a": 0.85, "fertility": 0.8}
    U, F = manta(**truth)
    values, vectors = np.linalg.eig(U + F)
    w, R0 = vectors[:, np.argmax(values.real)].real, rate(F @ np.linalg.inv(np.eye(3) - U))
    targets = {
        "net_reproductive_rate": R0 + conflict,
        "generation_time": np.log(R0) / np.log(rate(U + F)),
        "stable_stage": 500 * abs(w),
    }
    refusal = pytest.warns(jd.DemographyWarning, match="give their standard errors")
    with refusal if conflict else contextlib.nullcontext():
        result = jd.calibrate(MANTA, targets, list(truth))
    assert result.converged != bool(conflict)
    assert result.parameters == pytest.approx(truth, 0.1 if conflict else 1e-9)


def test_a_target_with_a_standard_error_is_an_observation():
    model = jd.Model(lambda p: jnp.array([[p["x"] ** 2]]), {"x": 0.5, "idle": 1.0})
    result = jd.calibrate(model, {"growth_rate": (0.81, 0.018)}, "x")
    found = result.estimates["x"]
    assert (found.value, found.se, found.upper) == pytest.approx((0.9, 0.01, 0.9196), 1e-6)
    assert result.draws(20_000).x.std() == pytest.approx(0.01, 0.02)
    with pytest.raises(jd.InputError, match="idle has no effect on growth_rate"):
        jd.calibrate(model, STEADY, "idle")


@pytest.mark.parametrize(
    ("targets", "free", "options", "message"),
    [
        ({}, "sigma_a", {}, "give a target"),
        (STEADY, [], {}, "name the parameters.*sigma_y"),
        (STEADY, "sigma_x", {}, "no parameter is named"),
        (STEADY, ["sigma_a", "sigma_a"], {}, "twice"),
        (STEADY, {"sigma_a": (0.9, 0.6)}, {}, "no room"),
        (STEADY, {"sigma_a": (2, 3)}, {}, "survival would be above 1"),
        (STEADY, {"sigma_a": 0.9}, {}, r"\(low, high\)"),
        ({"growth": 1}, "sigma_a", {}, "Did you mean 'growth_rate'"),
        ({"growth_rate": 0}, "sigma_a", {}, "steady population has growth rate 1"),
        ({"growth_rate": np.nan}, "sigma_a", {}, "finite number"),
        ({"growth_rate": (1, 0)}, "sigma_a", {}, "standard error must be above 0"),
        ({"growth_rate.adult": 1}, "sigma_a", {}, "so it has no columns"),
        ({"life_expectancy": 9}, "sigma_a", {}, "Name one, as in life_expectancy.yearling"),
        ({"stable_stage.adlut": 0.3}, "sigma_a", {}, "Did you mean 'adult'"),
        ({"stable_stage.adult": 30}, "sigma_a", {}, "between 0 and 1"),
        ({"stable_stage": [1, 2]}, "sigma_a", {}, "each stage: 3, not 2"),
        ({"growth_rate": 1, "generation_time": (9, 1)}, "sigma_a", {}, "every target"),
        (STEADY, "sigma_a", {"costs": {"sigma_j": 2}}, "no free parameter is named"),
        (STEADY, "sigma_a", {"costs": {"sigma_a": 0}}, "must be above 0"),
        (STEADY, "sigma_a", {"time": "year"}, "none are given"),
    ],
)
def test_unusable_questions_are_refused_with_their_cause(targets, free, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.calibrate(MANTA, targets, free, **options)


def test_models_that_cannot_be_calibrated():
    def life_cycle(p):
        return jnp.array([[p["a"] - 1]])

    with pytest.raises(jd.InputError, match=r"whole numbers only.*--grid alpha"):
        jd.calibrate("whale_shark", STEADY, "alpha")
    with pytest.raises(jd.InputError, match="shares that sum to 1"):
        jd.calibrate(jd.Model(life_cycle, {("a", "b"): Dirichlet([1, 1])}), STEADY, "a")
    with pytest.raises(jd.InputError, match=r"stage 1 -> stage 1 is -0\.5"):
        jd.calibrate(jd.Model(life_cycle, {"a": 0.5}), STEADY, "a")
    with pytest.raises(jd.InputError, match="survival and reproduction apart"):
        jd.calibrate(jd.Model(life_cycle, {"a": 2}), {"net_reproductive_rate": 1}, "a")


def test_a_changed_global_is_not_answered_from_the_compiled_program():
    harvest = [0.5]
    model = jd.Model(lambda p: jnp.ones((1, 1)) * p["s"] * harvest[0], {"s": 1.5})
    assert jd.calibrate(model, STEADY, "s").parameters["s"] == pytest.approx(2)
    harvest[0] = 0.25
    assert jd.calibrate(model, STEADY, "s").parameters["s"] == pytest.approx(4)

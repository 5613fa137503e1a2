import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxdemog as jd
from jaxdemog import life_history
from tests.matrix import oracle


def logistic(p):
    return jnp.array([[(1 - p["h"]) * p["r"] / (1 + p["total"] / p["k"])]])


SEARCHES = {
    "crash": {"solve": "growth_rate = 1", "for": "h", "within": [0, 1]},
    "msy": {"maximize": "equilibrium.catch", "for": "h", "within": [0, 1]},
    "never": {"solve": "growth_rate = 9", "for": "h", "within": [0, 1]},
    "most": {"minimize": "equilibrium.total", "for": "r", "within": ["1 + r", 9]},
}
STOCK = jd.Model(
    logistic,
    {"r": jd.Uniform(1.01, 4), "k": 50.0, "h": 0.2},
    totals={"catch": "h"},
    outputs=SEARCHES,
)


def test_a_harvested_stock_has_its_closed_forms_and_their_slopes():
    r = np.array([1.01, 1.2, 1.3, 4.0])
    slopes = ["sensitivity(msy).r", "sensitivity(msy.best).k", "elasticity(crash).r"]
    outputs = ["equilibrium.total", "equilibrium_stability", "crash", "msy", "most", *slopes]
    found = jd.sweep(STOCK, jd.grid(r=r), outputs)
    expected = {
        "equilibrium.total": np.maximum(50 * (0.8 * r - 1), 0),
        "equilibrium_stability": np.minimum(0.8 * r, 1 / (0.8 * r)),
        "crash": 1 - 1 / r,
        "msy": (1 - 1 / r) / 2,
        "msy.best": 50 * (r - 1) ** 2 / (4 * r),
        "most": 1 + r,
        slopes[0]: 1 / (2 * r**2),
        slopes[1]: (r - 1) ** 2 / (4 * r),
        slopes[2]: 1 / (r - 1),
    }
    assert not found.failed
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-9, err_msg=name)


def test_a_range_that_cuts_a_search_short_is_named():
    searches = {
        "top": {"maximize": "h * (r - h)", "for": "h", "within": [0, 1]},
        "root": {"solve": "h = r / 2", "for": "h", "within": [0, 1]},
    }
    model = jd.Model(lambda p: jnp.array([[p["r"]]]), {"r": 1.0, "h": 0.0}, outputs=searches)
    with pytest.warns(jd.DemographyWarning, match="top reaches 1, the end of its range"):
        found = jd.sweep(model, jd.grid(r=[0.5, 3]), ["top", "root"])
    assert_allclose([found["top"], found["root"]], [[0.25, 1], [0.25, np.nan]])
    assert "That can bias root. Widen `within`" in repr(found)


def test_what_has_no_answer_says_why():
    def saturating(p):  # crowding takes at most half of the growth; and company is needed
        n = p["total"]
        return jnp.array(
            [[p["r"] * (1 + 1 / (1 + n)) / 2 * (n + p["alone"]) / (n + 1) / (1 + n / p["k"])]]
        )

    model = jd.Model(saturating, {"r": 1.5, "alone": 1.0, "k": 1e30})
    rows = {"r": [0.9, 1.5, 2.5, 3.0], "alone": [1, 1, 1, 0.01], "k": [1e30, 1e30, 1e30, 1000]}
    found = jd.sweep(model, jd.rows(rows), "equilibrium.total")
    assert list(found["status"]) == ["ok", "ok", "unbounded growth", "ok"]
    size = found["equilibrium.total"]
    assert_allclose(size[:3], [0, 2, np.nan], rtol=1e-9)
    assert size[3] > 400  # the upper of its two equilibria
    assert saturating({"r": 3, "alone": 0.01, "k": 1000, "total": size[3]})[0, 0] == pytest.approx(
        1, rel=1e-6
    )
    with pytest.warns(jd.DemographyWarning, match="no solution. Widen"):
        assert np.isnan(jd.analyze(STOCK, outputs="never").outputs["never"])


@pytest.mark.usefixtures("x64")
def test_an_equilibrium_has_second_derivatives():
    hessian = jax.jit(jax.hessian(jd.as_function(STOCK, "equilibrium.catch")))({"h": 0.2, "r": 2.0})
    assert_allclose(jax.tree.leaves(hessian), [-200, 30, 30, 0], atol=1e-8)


def beetles(p):
    eggs = p["b"] * jnp.exp(-p["c_el"] * p["larvae"] - p["c_ea"] * p["adults"])
    U = jnp.array(
        [[0, 0, 0], [1 - p["mu_l"], 0, 0], [0, jnp.exp(-p["c_pa"] * p["adults"]), 1 - p["mu_a"]]]
    )
    return U, jnp.zeros((3, 3)).at[0, 2].set(eggs)


def beetles_by_hand(b, c_el, c_ea, c_pa, mu_a, mu_l):
    """The equilibrium, by a root in the number of adults, and the radius of the Jacobian there."""

    def larvae(adults):
        return mu_a * adults * np.exp(c_pa * adults) / (1 - mu_l)

    adults = brentq(
        lambda a: np.log(b * a / larvae(a)) - c_el * larvae(a) - c_ea * a, 1e-6, 500, xtol=1e-13
    )
    L, P, escape = larvae(adults), (1 - mu_l) * larvae(adults), np.exp(-c_pa * adults)
    jacobian = [
        [-c_el * L, 0, L * (1 / adults - c_ea)],
        [1 - mu_l, 0, 0],
        [0, escape, 1 - mu_a - c_pa * P * escape],
    ]
    return [L, P, adults, oracle.radius(jacobian)]


def swept_beetles(parameters, rows):
    """The numbers at equilibrium, its stability, and the first row's elasticities of a total."""
    totals = {"larvae": {"L": 1}, "adults": {"A": 1}, "energy": [9, 1, 4.5]}
    model = jd.Model(beetles, parameters, ["L", "P", "A"], totals=totals)
    slopes = [f"elasticity(equilibrium.energy).{name}" for name in parameters]
    found = jd.sweep(model, jd.rows(rows), ["equilibrium", "equilibrium_stability", *slopes])
    numbers = np.transpose([found[f"equilibrium.{stage}"] for stage in "LPA"])
    return numbers, found["equilibrium_stability"], [found[name][0] for name in slopes]


def test_invented_beetles_with_two_totals_stable_or_not():
    given = {"b": 9.0, "c_ea": 0.012, "c_el": 0.01, "c_pa": 0.005, "mu_a": 0.01, "mu_l": 0.25}
    rows = {"c_pa": [0.005, 0, 0.05, 0.1, 0.4, 0.9], "mu_a": [0.01] + [0.95] * 5}
    numbers, radii, elasticities = swept_beetles(given, rows)
    expected = [
        beetles_by_hand(**given | {"c_pa": c, "mu_a": m})
        for c, m in zip(*rows.values(), strict=True)
    ]
    assert_allclose(np.c_[numbers, radii], expected, rtol=1e-8)
    assert radii.min() < 1 < radii.max()

    def log_energy(name, step):
        changed = given | {name: given[name] * np.exp(step)}
        return np.log(np.dot([9, 1, 4.5, 0], beetles_by_hand(**changed)))

    slopes = [(log_energy(name, 1e-5) - log_energy(name, -1e-5)) / 2e-5 for name in given]
    assert_allclose(elasticities, slopes, rtol=1e-7)


def test_flour_beetles_with_two_totals_stable_or_not(reference):
    given = json.loads((reference / "density" / "tribolium_lpa.json").read_text())
    known, cases = given["recomputed"], given["recomputed"]["with_mu_a_0_96"]
    rows = {"c_pa": [0.0047, *(case["c_pa"] for case in cases)], "mu_a": [0.007729] + [0.96] * 5}
    numbers, radii, elasticities = swept_beetles(given["parameters"], rows)
    expected = [[*x["equilibrium"], x["jacobian_spectral_radius"]] for x in (known, *cases)]
    assert_allclose(np.c_[numbers, radii], expected, rtol=1e-8)
    assert_allclose(beetles_by_hand(**given["parameters"]), expected[0], rtol=1e-8)
    slopes = [known["weighted_total_elasticity"][name] for name in given["parameters"]]
    assert_allclose(elasticities, slopes, rtol=1e-7)


def silky(p):
    age = np.arange(29.0)
    pups = 2.5 * jax.nn.sigmoid(1.14 * age - 15.9)
    unfished = np.exp(-0.15 * age) * (1 + (age == 28) * p["plus"] / np.expm1(0.15)) @ pups
    alpha, survival = 0.85 * unfished, jnp.exp(-0.15 - p["F"] * selected(p))
    curves = [
        curve(p["pups"], steepness, 1000, 1000 * unfished)
        for curve, steepness in (
            (life_history.beverton_holt_steepness, alpha / (4 + alpha)),
            (life_history.ricker_steepness, alpha**0.8 / 5),
        )
    ]
    U = jnp.diag(survival[:-1], k=-1).at[-1, -1].set(p["plus"] * survival[-1])
    return U, jnp.zeros((29, 29)).at[0].set(pups * jnp.where(p["ricker"], curves[1], curves[0]))


def selected(p):
    age = np.arange(29.0)
    gears = jnp.stack([age >= 1, (age >= 1) & (age <= 5), jax.nn.sigmoid(1.14 * age - 15.9)])
    return (np.arange(3) == p["gear"]) @ gears


def catch(p):
    growth, F = 82.7 * np.exp(0.14 * np.arange(29.0)), p["F"] * selected(p)
    weight = 2.73e-5 * ((268 * growth / (268 + growth - 82.7) - 2.08) / 1.32) ** 2.86
    return weight * F / (0.15 + F) * -jnp.expm1(-0.15 - F)


@pytest.mark.slow
def test_a_sharks_reference_points(reference):
    cases = json.loads((reference / "density" / "shark_reference_points.json").read_text())["cases"]
    totals = {"pups": lambda p: 2.5 * jax.nn.sigmoid(1.14 * np.arange(29.0) - 15.9), "catch": catch}
    outputs = {
        "F_MSY": {"maximize": "equilibrium.catch", "for": "F", "within": [0, 1]},
        "F_crash": {"solve": "growth_rate = 1", "for": "F", "within": [0, 1]},
    }
    model = jd.Model(
        silky, dict.fromkeys(["F", "gear", "ricker", "plus"], 0), totals=totals, outputs=outputs
    )
    rows = {
        "gear": [
            ["ages 1+", "ages 1-5", "maturity ogive"].index(case["selectivity"]) for case in cases
        ],
        "ricker": [case["recruitment"] == "Ricker" for case in cases],
        "plus": [case["plus_group"] for case in cases],
    }
    found = jd.sweep(model, jd.rows(rows), list(outputs))
    for column, key in {"F_MSY": "F_MSY", "F_MSY.best": "MSY_kg", "F_crash": "F_crash"}.items():
        assert_allclose(found[column], [case["own"][key] for case in cases], rtol=1e-6)


def mammal(p):
    """Counted just before the births, so that calves are of age 1 when they are first seen."""
    age, s, z = np.arange(1, 20), p["S1"] * (1 - p["E"]), 2.39
    births = p["f0"] + (p["f_max"] - p["f0"]) * (1 - (p["total"] / 9000) ** z)
    U = s * (jnp.eye(19, k=-1).at[-1, -1].set(1))
    return U, jnp.zeros((19, 19)).at[0].set(p["S0"] * births * (age > p["maturity"]))


@pytest.mark.slow
def test_marine_mammals_most_productive_level(reference):
    cases = json.loads((reference / "density" / "marine_mammal_mnpl.json").read_text())["cases"]
    names = ["S0", "S1", "maturity", "f0", "f_max"]
    outputs = {"MSYR": {"maximize": "E * equilibrium.total", "for": "E", "within": [0, 0.5]}}
    model = jd.Model(mammal, {"E": 0, **{name: cases[0][name] for name in names}}, outputs=outputs)
    found = jd.sweep(
        model, jd.rows({name: [case[name] for case in cases] for name in names}), "MSYR"
    )
    assert_allclose(found["MSYR"], [case["own"]["MSYR"] for case in cases], rtol=1e-6)
    level = found["MSYR.best"] / found["MSYR"] / 9000
    assert_allclose(level, [case["own"]["MNPL"] for case in cases], rtol=1e-6)


@pytest.mark.slow
def test_the_shark_template_is_at_its_stated_recruits_with_no_fishing():
    model = jd.load_model("fished_shark").with_parameters(fishing=0)
    found = jd.analyze(model, outputs=["equilibrium.age 1", "equilibrium.born", "unfished"])
    assert found.outputs["equilibrium.age 1"] == pytest.approx(1000 * np.exp(-0.15), rel=1e-10)
    assert found.outputs["equilibrium.born"] == pytest.approx(found.outputs["unfished"], rel=1e-10)
    assert "born at 0 (no crowding)" in repr(found)


def test_a_search_that_starts_from_an_infinite_value_or_slope():
    searches = {
        "top": {"maximize": "sqrt(h) - r * h", "for": "h", "within": [0, 1]},
        "root": {"solve": "1 / h = r", "for": "h", "within": [0, 1]},
        "near": {"solve": "1 / h = r", "for": "h", "within": [1e-20, 1]},
    }
    model = jd.Model(lambda p: jnp.array([[p["r"]]]), {"r": 1.0, "h": 0.5}, outputs=searches)
    r = np.array([2.0, 10, 100])
    found = jd.sweep(model, jd.grid(r=r), list(searches))
    assert_allclose([found[name] for name in searches], [1 / (4 * r**2), 1 / r, 1 / r], rtol=1e-9)

"""Every output, through every verb, against definitions written out again in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.outputs.requests import BUILT_IN
from jaxdemog.outputs.table import SIMULATED, SOLVED, rests_on

STAGES = ["pup", "juvenile", "adult"]
AT = {"s": 0.7, "f": 1.6, "g": 0.3}
TRUE = {"s": 0.75, "f": 1.4}


def matrices(p, xp=jnp):
    s, f, g = p["s"], p["f"], p["g"]
    U = xp.array([[0, 0, 0], [0.8 * s, s * (1 - g), 0], [0, s * g, 0.4 + s / 2]])
    return U, xp.array([[0, 0, f], [0, 0, 0], [0, 0, 0]])


RANGES = {"s": jd.Uniform(0.6, 0.8), "f": jd.Uniform(1.2, 2.0), "g": 0.3}
MODEL = jd.Model(matrices, RANGES, STAGES)


def harvest(A, stable_stage, f):
    return {"surplus": (A @ stable_stage).sum() - 1, "pups": stable_stage[0] * f}


def slope(function, p, name, h=1e-4):
    """A central difference of the fourth order."""
    at = [function({**p, name: p[name] + k * h}) for k in (-2, -1, 1, 2)]
    return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * h)


@functools.cache
def by_hand(s, f, g):
    U, F = matrices({"s": s, "f": f, "g": g}, np)
    A = U + F
    values, vectors = np.linalg.eig(A)
    order = np.argsort(-abs(values))
    rate, w = values[order[0]].real, vectors[:, order[0]].real
    w, v = w / w.sum(), np.linalg.inv(vectors)[order[0]].real * w.sum()
    cohort = np.array([np.linalg.matrix_power(U, x)[:, 0] for x in range(400)])
    alive, births, age = cohort.sum(1), cohort @ F[0], np.arange(1, 401)
    deaths, left = -np.diff(alive, append=0), np.cumsum(alive[::-1])[::-1]
    dying = cohort * (1 - U.sum(0))
    arrivals = cohort[:, 1] * U[2, 1]
    elasticity, damping = np.outer(v, w) * A / rate, rate / abs(values[order[1]])
    chain = A * w / (rate * w[:, None])
    R0 = births.sum()
    return {
        "growth_rate": rate,
        "stable_stage.adult": w[2],
        "reproductive_value.juvenile": v[1],
        "damping_ratio": damping,
        "time_to_convergence": np.log(10) / np.log(damping),
        "net_reproductive_rate": R0,
        "generation_time": np.log(R0) / np.log(rate),
        "generation_time_log_ratio": np.log(R0) / np.log(rate),
        "generation_time_parent_age": np.sum(age * births / rate**age),
        "generation_time_cohort": age @ births / R0,
        "life_expectancy.pup": left[0],
        "lifespan_variance.pup": age**2 @ deaths - left[0] ** 2,
        "maturity_probability": arrivals.sum(),
        "age_at_maturity": (age + 1) @ arrivals / arrivals.sum(),
        "keyfitz_entropy": dying.sum(0) @ np.linalg.inv(np.eye(3) - U).sum(0) / left[0],
        "demetrius_entropy": -(v * w) @ (chain * np.log(np.where(A > 0, chain, 1))).sum(1),
        "matrix_sensitivity.pup -> juvenile": v[1] * w[0],
        "matrix_elasticity.adult -> adult": elasticity[2, 2],
        "life_stage_elasticity.juvenile_survival": elasticity[1:, :2].sum(),
        "sensitivity.f": v[0] * w[2],
        "elasticity.g": g * s * w[1] * (v[2] - v[1]) / rate,
        "elasticity(net_reproductive_rate).s": 1 + 1 / (1 - s * (1 - g)) + s / (1.2 - s),
        "log(growth_rate) * stable_stage.adult / g": np.log(rate) * w[2] / g,
        "surplus": rate - 1,
        "pups": w[0] * f,
    }


COLUMNS = list(by_hand(**AT))
ASKED = [*COLUMNS[:-2], harvest]


@pytest.fixture(scope="module")
def verbs():
    function = jd.as_function(MODEL, ASKED)
    observed = {
        column: (value, 0.01 * abs(value)) for column, value in by_hand(**TRUE, g=0.3).items()
    }
    with jax.enable_x64(True):
        values, slopes = jax.jit(lambda p: (function(p), jax.jacrev(function)(p)))(AT)
    return {
        "analyze": jd.analyze(MODEL, outputs=ASKED).outputs,
        "sweep": jd.sweep(MODEL, jd.sample(64), ASKED).to_pandas(),
        "sobol": jd.sobol(MODEL, 2**13, ASKED).to_dict()["outputs"],
        "screen": jd.screen(MODEL, 64, ASKED)["mean_derivative"],
        "calibrate": jd.calibrate(MODEL, observed, ["s", "f"], outputs=harvest),
        "values": values,
        "slopes": slopes,
    }


def test_no_built_in_output_is_left_out():
    # These have closed forms of their own, in test_equilibria.py and test_simulate.py.
    in_time = {name for name in BUILT_IN if rests_on(name) & {*SOLVED, *SIMULATED}}
    assert set(BUILT_IN) - in_time <= {column.partition(".")[0] for column in COLUMNS}


@pytest.mark.parametrize("column", COLUMNS)
def test_an_output_is_the_same_in_every_verb(verbs, column):
    def exact(p):
        return by_hand(**p)[column]

    assert verbs["analyze"][column] == pytest.approx(exact(AT), rel=1e-9)
    assert verbs["values"][column] == pytest.approx(exact(AT), rel=1e-9)
    for name in AT:
        expected = pytest.approx(slope(exact, AT, name), rel=1e-6, abs=1e-8)
        assert verbs["slopes"][column][name] == expected

    rows = [{**AT, **row} for row in verbs["sweep"][["s", "f"]].to_dict("records")]
    assert_allclose(verbs["sweep"][column], [*map(exact, rows)], rtol=1e-9)
    mean_slope = np.mean([slope(exact, row, "s") for row in rows])
    assert verbs["screen"][column]["s"].value == pytest.approx(mean_slope, rel=1e-6, abs=1e-8)

    nodes, weights = np.polynomial.legendre.leggauss(8)
    grid = np.array(
        [[exact({"s": 0.7 + a / 10, "f": 1.6 + 0.4 * b, "g": 0.3}) for b in nodes] for a in nodes]
    )
    given_s, mean = grid @ weights / 2, weights @ grid @ weights / 4
    share = 2 * weights @ (given_s - mean) ** 2 / (weights @ (grid - mean) ** 2 @ weights)
    assert verbs["sobol"][column]["first_order"]["s"]["value"] == pytest.approx(share, abs=0.01)

    fit = verbs["calibrate"]
    assert fit.targets.loc[column, "before"] == pytest.approx(exact(AT), rel=1e-9)
    assert fit.parameters == pytest.approx(TRUE, rel=1e-7)

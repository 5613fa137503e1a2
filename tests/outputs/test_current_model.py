"""Programs are reused for as long as they compute the user's model, and no longer."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxdemog as jd

PUPS = 1.0
AGE = np.arange(1, 13)


def body(total, _):
    return total + PUPS / 2, None


def branch():
    return PUPS


@jax.jit
def jitted(x):
    return PUPS * x


inlined = jax.jit(lambda x: PUPS * x, inline=True)


@pytest.mark.parametrize(
    "pups",
    [
        lambda s: lax.scan(body, 0 * s, length=2)[0],
        lambda s: lax.cond(s > 0, branch, branch),
        lambda s: jitted(s) / s,
        lambda s: inlined(s) / s,
    ],
)
def test_a_global_is_read_afresh_inside_what_jax_remembers(pups, monkeypatch):
    model = jd.Model(lambda p: jnp.array([[p["s"] * pups(p["s"])]]), {"s": 0.25})
    function = jd.as_function(model)
    for value in (1.0, 2.0):
        monkeypatch.setitem(globals(), "PUPS", value)
        outputs = {"rate": "growth_rate", "own": lambda s: pups(s)}
        swept = jd.sweep(model, jd.grid(s=[0.25]), outputs)
        assert (swept["rate"], swept["own"]) == (value / 4, value)
        assert jd.analyze(model).growth_rate == function() == value / 4
    assert jd.calibrate(model, {"growth_rate": 1}, "s").parameters["s"] == pytest.approx(0.5)


def test_a_part_from_another_module_is_read_afresh_too():
    other = {"jax": jax, "PUPS": 1.0}
    exec(
        "def body(total, _): return total + PUPS, None\njitted = jax.jit(lambda x: PUPS * x)", other
    )
    sources = [
        "[[other['jitted'](p['s'])]]",
        "[[jax.lax.scan(other['body'], 0.0, length=1)[0] * p['s']]]",
    ]
    models = [
        jd.Model(eval(f"lambda p: {s}", {"jax": jax, "other": other}), {"s": 0.25}) for s in sources
    ]
    other["PUPS"] = 2.0
    assert [jd.analyze(model).growth_rate for model in models] == [0.5, 0.5]


def fished(p):
    selected = jnp.where(p["entry"] <= AGE, p["caught"], 0)
    survival = jnp.exp(-p["m"]) * (1 - p["harvest"] * selected)
    fecundity = p["pups"] * jnp.log(AGE - p["maturity"] + 2)  # NaN before maturity
    return jd.leslie(survival, fecundity, census="pre-breeding", maturity=p["maturity"])


FIXED = {"m": 0.2, "harvest": 0.0, "entry": 3.0, "maturity": 5.0}
FISHED = jd.Model(fished, {"caught": jd.Uniform(0.5, 1), "pups": jd.Uniform(1, 2), **FIXED})
OUTPUTS = ["growth_rate", "growth_rate * m"]


@pytest.fixture
def compilations():
    events = []

    def listen(event, seconds, **_):
        events.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_model_of_named_functions_can_be_pickled():
    assert pickle.loads(pickle.dumps(FISHED)).central == FISHED.central


def test_a_fixed_value_compiles_nothing_unless_it_changes_the_pattern(compilations):
    jd.sweep(FISHED, jd.sample(8), OUTPUTS)
    jd.sweep("manta", jd.sample(8))
    jd.sweep("stages", jd.sample(8))
    compilations.clear()
    for change in ({"m": 0.0}, {"m": 0.3, "harvest": 0.1}, {"entry": 7, "harvest": 1}):
        jd.sweep(FISHED.with_parameters(**change), jd.sample(8), OUTPUTS)
    jd.sweep(jd.load_model("manta").with_parameters(fertility=1), jd.sample(8))
    jd.sweep(jd.load_model("stages").with_parameters(fishing=0.25), jd.sample(8))
    assert not compilations
    jd.sweep(FISHED.with_parameters(maturity=9), jd.sample(8), OUTPUTS)
    assert compilations


@settings(max_examples=25)
@given(
    st.sampled_from([0, 0.1, 0.7]),
    st.sampled_from([0, 0.5, 1]),
    st.integers(0, 13),
    st.sampled_from([1, 4.5, 5]),
)
def test_a_reused_program_gives_the_new_models_answer(m, harvest, entry, maturity):
    fixed = {"m": m, "harvest": harvest, "entry": entry, "maturity": maturity}
    result = jd.sweep(FISHED.with_parameters(**fixed), jd.sample(8), OUTPUTS)
    with jax.enable_x64(True):
        U, F = fished({**fixed, "caught": result["caught"][0], "pups": result["pups"][0]})
    expected = abs(np.linalg.eigvals(np.asarray(U) + np.asarray(F))).max()
    assert_allclose([result[name][0] for name in OUTPUTS], [expected, expected * m], rtol=1e-10)


@pytest.mark.parametrize("order", [("float32", "float64"), ("float64", "float32")])
def test_a_numpy_array_serves_one_precision_after_the_other(order):
    rates = np.array([[0.1, 1.3], [0.7, 0.3]])
    model = jd.Model(lambda p: p["s"] * jnp.asarray(rates), {"s": 1.0})
    for precision in order:
        found = jd.sweep(model, jd.grid(s=[1.0]), "growth_rate", precision=precision)
        error = abs(found["growth_rate"][0] - (0.2 + 0.92**0.5))
        assert error < 4 * np.finfo(precision).eps

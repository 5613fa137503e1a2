import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import jaxdemog as jd
from benchmarks import life_cycles

pytestmark = pytest.mark.usefixtures("x64")

TWO = jd.Model(lambda p: jnp.array([[0, p["f"]], [0.5, p["s"]]]), {"s": 0.5, "f": 1.0})


def closed_form(p):
    return (p["s"] + jnp.sqrt(p["s"] ** 2 + 2 * p["f"])) / 2


def test_derivatives_of_every_order_are_the_closed_forms():
    f, at = jd.as_function(TWO), {"s": 0.3, "f": 2.0}
    for order in (jax.jacfwd, jax.hessian, lambda g: jax.jacrev(jax.hessian(g))):
        found, expected = (jax.tree.leaves(jax.jit(order(g))(at)) for g in (f, closed_form))
        assert_allclose(found, expected, rtol=1e-12)
    assert f() == pytest.approx(1.0, rel=1e-14)


def test_rows_come_in_any_shape():
    f, s, fecundity = jd.as_function(TWO), jnp.linspace(0, 1, 3001), jnp.array([0.5, 1, 2])
    expected = closed_form({"s": s[:, None], "f": fecundity})
    nested = jax.vmap(jax.vmap(lambda s, x: f({"s": s, "f": x}), (None, 0)), (0, None))
    assert_allclose(nested(s, fecundity), expected, rtol=1e-14)
    assert_allclose(f({"s": s[:, None], "f": fecundity}), expected, rtol=1e-14)
    assert f({"s": s[:0]}).shape == (0,)


def test_rows_that_the_sparse_solver_leaves_are_right_too():
    def reducible(p):  # the last stage is a sink, which dominates when it outlasts the others
        return jnp.array([[0, 1.0, 0], [0.25, 0, 0], [0, 0.1, p["stay"]]])

    stay = jnp.concatenate([jnp.linspace(0.01, 0.99, 100), jnp.array([-0.1, jnp.nan])])
    f = jd.as_function(jd.Model(reducible, {"stay": 0.1}))
    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(f)))({"stay": stay})
    assert_allclose(rates[:100], np.maximum(stay[:100], 0.5), rtol=1e-13)
    assert_allclose(slopes["stay"][:100], stay[:100] > 0.5, atol=1e-12)
    assert np.isnan([rates[100:], slopes["stay"][100:]]).all()


@pytest.mark.parametrize("name", ["54 ages", "dense 10"])
@pytest.mark.slow
def test_a_hessian_is_that_of_the_general_solver(name):
    model = life_cycles.MODELS[name]()
    functions = jd.as_function(model), lambda p: jd.growth_rate(model.matrices(p)[0])
    found, expected = (jax.tree.leaves(jax.jit(jax.hessian(g))(model.central)) for g in functions)
    assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


def test_it_serves_an_optax_loop_and_a_numpyro_model():
    f, adam = jd.as_function(TWO), optax.adam(0.02)

    def step(state, _):
        p, memory = state
        change, memory = adam.update(jax.grad(lambda p: (f(p) - 1.2) ** 2)(p), memory)
        return (optax.apply_updates(p, change), memory), None

    start = {"s": jnp.array(0.5)}
    (found, _), _ = jax.lax.scan(step, (start, adam.init(start)), length=500)
    assert found["s"] == pytest.approx(1.2 - 0.5 / 1.2, abs=1e-6)

    def observed(growth):
        s = numpyro.sample("s", numpyro.distributions.Beta(2, 2))
        numpyro.sample("y", numpyro.distributions.Normal(growth({"s": s, "f": 1.0}), 0.1), obs=1.1)

    def score(growth):
        return jax.jit(jax.grad(lambda s: log_density(observed, (growth,), {}, {"s": s})[0]))(0.4)

    assert score(f) == pytest.approx(float(score(closed_form)), rel=1e-12)


def test_it_follows_the_precision_of_jax():
    with jax.enable_x64(False):
        found = jd.as_function(TWO, ["growth_rate"])({"s": 0.3})["growth_rate"]
    assert found.dtype == np.float32
    assert float(found) == pytest.approx((0.3 + 2.09**0.5) / 2, rel=1e-6)


def test_what_it_cannot_use_is_refused():
    with pytest.raises(jd.InputError, match="Did you mean 'growth_rate'"):
        jd.as_function(TWO, "growth")
    with pytest.raises(jd.InputError, match="no parameter is named 'x'"):
        jd.as_function(TWO)({"x": 1})
    with pytest.raises(jd.InputError, match="give a mapping"):
        jd.as_function(TWO)([0.5, 1])

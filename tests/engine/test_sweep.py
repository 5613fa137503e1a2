import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdemog as jd

DESIGN = jd.sample(5000, seed=3)


@pytest.fixture(scope="module")
def manta():
    return jd.sweep("manta", DESIGN)


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("chunk_size", [1, 3000])
def test_rows_do_not_depend_on_chunk_size(manta, chunk_size):
    found = jd.sweep("manta", DESIGN, chunk_size=chunk_size)
    pd.testing.assert_frame_equal(found.to_pandas(), manta.to_pandas(), check_exact=True)


def test_rows_do_not_depend_on_their_neighbours(manta):
    table = manta.to_pandas().iloc[::-7].reset_index(drop=True)
    again = jd.sweep("manta", jd.rows(table[["sigma_y", "sigma_j", "sigma_a"]]))
    pd.testing.assert_frame_equal(again.to_pandas(), table, check_exact=True)


@pytest.mark.slow
def test_rows_do_not_depend_on_the_number_of_devices(manta, tmp_path):
    script = """
import sys, jax, jaxdemog as jd
assert jax.local_device_count() == 3
result = jd.sweep("manta", jd.sample(5000, seed=3), chunk_size=1, out=sys.argv[1])
given = jd.sweep("manta", jd.rows({c: result[c] for c in result.columns[:3]}), chunk_size=1)
assert (given["growth_rate"] == result["growth_rate"]).all()
for method in "lhs", "random":
    jd.sweep("manta", jd.sample(5000, method=method), chunk_size=1, out=sys.argv[1] + method)
assert not jax.config.jax_enable_x64
uneven = jd.sample(5000, seed=3).columns(jd.load_model("manta"), 100, "float64")(200)
assert uneven[0].tolist() == result["sigma_y"][200:300].tolist()
split = jd.load_model("manta").with_parameters(sigma_y=jd.Integer(0, 1))
jd.sweep(split, jd.sample(9000), keep_rows=False, chunk_size=1, out=sys.argv[1] + "bare")
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", script, tmp_path / "run"], env=environment, check=True)
    found = jd.open_sweep(tmp_path / "run").to_pandas()
    pd.testing.assert_frame_equal(found, manta.to_pandas(), check_exact=True)
    for method in "lhs", "random":
        alone = jd.sweep("manta", jd.sample(5000, method=method)).to_pandas()
        assert jd.open_sweep(tmp_path / f"run{method}").to_pandas().equals(alone)
    split = jd.load_model("manta").with_parameters(sigma_y=jd.Integer(0, 1))
    alone, shared = (
        jd.sweep(split, jd.sample(9000), keep_rows=False),
        jd.open_sweep(tmp_path / "runbare"),
    )
    assert shared.summary().equals(alone.summary())
    assert_array_equal(shared._preview["growth_rate"], alone._preview["growth_rate"])


@pytest.mark.usefixtures("manta")
def test_a_model_compiles_once(compilations):
    jd.sweep(jd.load_model("manta"), jd.sample(777, seed=9))
    jd.sweep("manta", jd.grid(sigma_y=[0.5], sigma_j=[0.6, 0.7], sigma_a=[0.8]))
    assert not compilations
    jd.sweep(jd.load_model("manta").with_parameters(fertility=0.123), DESIGN, "growth_rate / 7")
    assert len(compilations) == 1


def test_a_changed_global_is_not_answered_from_the_compiled_program():
    scale, threshold = np.array([[2.0]]), [0.7]
    model = jd.Model(lambda p: p["s"] * jnp.asarray(scale.copy()), {"s": 0.5})
    outputs = ["growth_rate", {"high": lambda s: s > threshold[0]}]
    assert jd.sweep(model, jd.grid(s=[0.5]), outputs).to_pandas().iloc[0, 1:3].tolist() == [1, 0]
    scale[0, 0], threshold[0] = 3.0, 0.2
    assert jd.sweep(model, jd.grid(s=[0.5]), outputs).to_pandas().iloc[0, 1:3].tolist() == [1.5, 1]


def test_users_outputs(manta):
    def after_two_years(A, fertility):
        return A @ A @ jnp.array([0, 0, 100 * fertility])

    outputs = {
        "declines": "growth_rate < 1",
        "gap": lambda elasticity, p: elasticity["sigma_a"] - p["sigma_j"],
        "renamed": "elasticity",
        "root": "sqrt(growth_rate - 1)",
    }
    result = jd.sweep("manta", DESIGN, [outputs, after_two_years])
    assert_array_equal(result["declines"], manta["growth_rate"] < 1)
    assert_allclose(result["renamed.sigma_y"], manta["elasticity.sigma_y"], rtol=1e-14)
    assert_allclose(result["gap"], manta["elasticity.sigma_a"] - manta["sigma_j"], atol=1e-14)
    assert_allclose(result["after_two_years.2"], 25 * manta["sigma_y"], rtol=1e-14)
    assert_array_equal(result["status"] == "undefined output", manta["growth_rate"] < 1)


def test_survival_above_one_is_computed_with_a_warning():
    design = jd.grid(sigma_y=[0.9, 1.2], sigma_j=[0.9], sigma_a=[0.9])
    with pytest.warns(jd.DemographyWarning, match="in 1 of 2 rows, survival"):
        assert jd.sweep("manta", design).failed == 0


def test_summary_of_rows_in_memory_is_exact(manta):
    table = manta.to_pandas().drop(columns="status")
    expected = table.describe([0.025, 0.5, 0.975]).T.drop(columns="count")
    assert_allclose(manta.summary().iloc[:, :7], expected, rtol=1e-13)
    assert manta.share_declining == (table["growth_rate"] < 1).mean()
    assert list(manta._tables().values())[1].index.tolist() == ["sigma_a", "sigma_j", "sigma_y"]


def test_a_sweep_that_keeps_no_rows_has_the_same_summary(manta):
    bare = jd.sweep("manta", DESIGN, keep_rows=False)
    summary = bare.summary()
    assert (
        (summary - manta.summary())
        .iloc[:, :7]
        .abs()
        .le(summary["quantile_error"], axis=0)
        .all()
        .all()
    )
    assert summary["quantile_error"].max() < 1e-4
    with pytest.raises(jd.InputError, match="kept no rows"):
        bare["growth_rate"]


def test_figures_show_the_rows(manta):
    for name in manta._figures():
        assert manta.plot(name).axes[0].get_xlabel()
    axes = manta.plot(x="sigma_y", y="sigma_a").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("sigma_y", "sigma_a")
    design = jd.grid(
        sigma_y=[0.6], sigma_j=np.linspace(0.5, 1, 9), sigma_a=np.linspace(0.6, 0.9, 8)
    )
    grid = jd.sweep("manta", design)
    shown = grid.plot(x="sigma_a", y="sigma_j").axes[0].collections[0].get_array()
    assert_allclose(shown, grid["growth_rate"].reshape(9, 8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": ["growthrate"]}, "Did you mean 'growth_rate'"),
        ({"outputs": []}, "empty"),
        ({"outputs": {"x": lambda lam: lam}}, "filled by name"),
        ({"outputs": {"x": lambda growth_rate: np.log(growth_rate)}}, "jax.numpy"),
        ({"outputs": {"x": lambda growth_rate: None}}, "number or an array"),
        ({"outputs": {"sigma_a": "1 + sigma_a"}}, "two columns named 'sigma_a'"),
        ({"design": 1000}, "a design comes from"),
        ({"design": jd.sample(10**12)}, "GB of memory.*--out"),
        ({"precision": "float16"}, "float"),
        ({"resume": True}, "folder"),
        ({"model": "mantaa"}, "Did you mean 'manta'"),
        (
            {
                "model": jd.Model(lambda p: jnp.eye(1) * p["s"], {"s": jd.Uniform(0, 1)}),
                "outputs": "net_reproductive_rate",
            },
            r"return \(U, F\)",
        ),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        jd.sweep(**{"model": "manta", "design": DESIGN, **arguments})


def test_an_array_changed_in_place_does_not_reach_an_equal_models_program():
    def model(stay):
        return jd.Model(lambda p: stay + p["f"] * jnp.array([[0, 1], [1, 0]]), {"f": 0.1})

    stay = np.diag([0.8, 0.3])
    jd.sweep(model(stay), jd.grid(f=[0.1]), "growth_rate")
    stay /= 2
    split = jd.sweep(model(np.diag([0.8, 0.3])), jd.grid(f=[0]), "growth_rate")
    assert_allclose(split["growth_rate"], 0.8, rtol=1e-14)


def test_a_corrected_derivative_rule_is_used():
    for slope in (0.5, 1.0):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda dx, *_, slope=slope: slope * dx)
        model = jd.Model(lambda p, same=same: jnp.eye(1) * same(p["s"]), {"s": 0.5})
        assert_allclose(jd.sweep(model, jd.grid(s=[0.5]))["elasticity.s"], slope)


def test_a_branch_that_is_not_taken_does_not_spoil_derivatives():
    def life_cycle(p):
        births = 1 + jax.lax.cond(p["x"] > 1, lambda x: jnp.sqrt(x - 1), jnp.zeros_like, p["x"])
        return jnp.array([[0, births], [1, 0]])

    result = jd.sweep(jd.Model(life_cycle, {"x": 1}), jd.grid(x=[0.5, 2]))
    assert_allclose(result["elasticity.x"], [0, 0.25])


def test_names_do_not_decide_what_a_column_means():
    def life_cycle(p):
        return jnp.array([[0.5]]), jnp.array([[10 * p["growth_rate"]]])

    model, design = jd.Model(life_cycle, {"growth_rate": 1}), jd.grid(growth_rate=[0.01, 0.2, 0.3])
    outputs = {"R0": "net_reproductive_rate", "twice": lambda growth_rate=9, k=2: k * growth_rate}
    with pytest.raises(jd.InputError, match="both an output and a parameter"):
        jd.sweep(model, design, outputs)
    outputs["twice"] = lambda p=None, k=2: k * p["growth_rate"]
    result = jd.sweep(model, design, outputs)
    assert result.share_declining == 1 / 3
    assert_allclose(result["twice"], [0.02, 0.4, 0.6])


def test_a_matrix_that_is_always_zero():
    model = jd.Model(lambda p: p["on"] * p["s"] * jnp.ones((2, 2)), {"on": 0, "s": 0.5})
    result = jd.sweep(model, jd.grid(s=[0.5]))
    assert (result["growth_rate"][0], result["status"][0]) == (0, "zero growth rate")


def test_a_sweep_with_no_possible_row_warns():
    with pytest.warns(jd.DemographyWarning, match="no row has a possible matrix"):
        jd.sweep("manta", jd.grid(sigma_y=[-1, -2], sigma_j=[0.9], sigma_a=[0.9]))

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd


def test_a_plain_function_is_swept_and_calibrated():
    def catch(effort, q):
        return {"yield": effort * (1 - q * effort), "cost": 2 * effort}

    parameters = {"effort": jd.Uniform(0, 1), "q": 0.5}
    swept = jd.sweep(catch, jd.grid(effort=[0.5, 1]), parameters=parameters)
    assert swept.columns == ["effort", "yield", "cost", "status"]
    assert_allclose(swept["yield"], [0.375, 0.5])
    slopes = jd.sweep(catch, jd.grid(effort=[1]), "sensitivity(yield).q", parameters=parameters)
    assert slopes["sensitivity(yield).q"] == -1
    result = jd.calibrate(
        catch, {"yield": 0.375}, "effort", parameters={**parameters, "effort": jd.Uniform(0, 0.9)}
    )
    assert result.parameters["effort"] == pytest.approx(0.5, rel=1e-9)
    assert result.plot().axes


def test_a_formula_or_function_is_a_target(cli):
    document = cli.json("calibrate", "manta", "--target", "log(growth_rate)=0", "--free", "sigma_a")

    def deficit(growth_rate):
        return 1e6 * growth_rate

    by_function = jd.calibrate("manta", {deficit: 1e6}, "sigma_a").parameters
    assert document["parameters"] == pytest.approx(by_function, rel=1e-7)
    assert by_function["sigma_a"] == pytest.approx(0.8043, abs=1e-4)


def test_analyze_takes_outputs_for_a_bare_matrix(cli):
    document = cli.json(
        "analyze", "[0 1.5; 0.5 0.25]", "--outputs", "stable_stage,time_to_convergence"
    )
    assert list(document["outputs"].values()) == pytest.approx(
        [0.6, 0.4, np.log(10) / np.log(4 / 3)]
    )


def test_the_entropies_have_their_closed_forms():
    outputs = ["keyfitz_entropy", "demetrius_entropy"]
    constant = jd.analyze(U=[[0.75]], F=[[0.5]], outputs=outputs).outputs
    assert constant["keyfitz_entropy"] == pytest.approx(1)
    # All live three years, and half of all daughters are born at age 2 and half at age 3.
    F = [[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]]
    square = jd.analyze(U=np.eye(3, k=-1), F=F, outputs=outputs).outputs
    assert list(square.values()) == pytest.approx([1 / 3, np.log(2) / 2.5])


@pytest.mark.slow
def test_life_stages_of_ages_are_summed_as_shark_papers_do():
    def life_cycle(p):
        pups = jnp.arange(20.0) ** 2 / 100  # the first litters are far below half of the last
        return jd.leslie(jnp.full(20, p["s"]), pups, census="pre-breeding", maturity=6)

    model, outputs = (
        jd.Model(life_cycle, {"s": 0.8}),
        ["life_stage_elasticity", "generation_time_parent_age"],
    )
    swept = jd.sweep(model, jd.grid(s=[0.8]), outputs).to_pandas().iloc[0]
    for found in (swept, jd.analyze(model, outputs=outputs).outputs):
        age = found["generation_time_parent_age"]
        parts = [
            found[f"life_stage_elasticity.{p}"]
            for p in ("fertility", "juvenile_survival", "adult_survival")
        ]
        assert parts == pytest.approx([1 / age, 5 / age, 1 - 6 / age], rel=1e-10)


def test_a_users_name_outlasts_a_new_built_in_output():
    model = jd.Model(lambda p: jnp.array([[p["age_at_maturity"]]]), {"age_at_maturity": 3})
    outputs = {
        "a": "2 * age_at_maturity",
        "damping_ratio": "a + 1",
        "b": lambda maturity=4: maturity,
    }
    assert jd.analyze(model, outputs=outputs).outputs == {"a": 6, "damping_ratio": 7, "b": 4}


def test_only_the_elasticities_themselves_are_ranked():
    outputs = ["elasticity", "elasticity.sigma_a", "elasticity.fertility", "elasticity.sigma_a * 9"]
    result = jd.sweep("manta", jd.sample(8), outputs)
    assert result.columns.count("elasticity.sigma_a") == 1
    plain, ranked = repr(result).split("Parameters by elasticity")
    assert "sigma_a * 9" in plain
    assert "fertility" in ranked
    assert "* 9" not in ranked


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("stable_stage.adlut", "Did you mean 'adult'"),
        ("stable_stage + 1", "one column of stable_stage, as in stable_stage.yearling"),
        ("elasticity(stable_stage)", r"elasticity\(stable_stage.yearling\)"),
        ("elasticity.sigma", "no column named 'sigma'"),
        ("elasticity(growth_rate", r"write elasticity\(OUTPUT\)"),
        ("elasticity(" * 5 + "growth_rate" + ").sigma_a" * 5, "3 deep"),
        ("eigenpair", "no output is named"),
        ("growth_rate.real.__class__", "no columns"),
    ],
)
def test_what_names_no_column_is_refused(output, message):
    with pytest.raises(jd.InputError, match=message):
        jd.sweep("manta", jd.sample(8), output)

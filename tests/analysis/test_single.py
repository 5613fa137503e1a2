import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdemog as jd
from tests.matrix import oracle

U = np.array([[0, 0, 0], [0.4, 0.5, 0], [0, 0.25, 0.9]])
F = np.array([[0, 0, 1.5], [0, 0, 0], [0, 0, 0]])
A, STAGES = U + F, ["calf", "young", "adult"]


def test_lifetime_measures_have_their_closed_forms():
    result = jd.analyze(U=U, F=F, stages=STAGES)
    assert result.net_reproductive_rate == pytest.approx(0.4 * 0.5 * 10 * 1.5)
    assert result.by_stage["life_expectancy"].to_dict() == pytest.approx(
        {"calf": 3.8, "young": 7, "adult": 10}
    )
    assert (result.maturity_probability, result.age_at_maturity) == pytest.approx((0.2, 4))
    assert result.generation_time_cohort == pytest.approx(13)
    assert_allclose(result.life_table.loc[1:3], [[1, 0], [0.4, 0], [0.3, 0.5]])
    alive, fecundity = result.life_table.to_numpy().T
    assert alive @ fecundity == pytest.approx(3, rel=2e-6)
    later = jd.analyze(U=U, F=F, stages=STAGES, start="Young")
    assert [later.maturity_probability, later.age_at_maturity, later.generation_time_cohort] == (
        pytest.approx([0.5, 3, 12])
    )


def test_every_form_of_input_gives_the_same_answer():
    frame = pd.DataFrame(A, STAGES, STAGES)
    forms = [A.tolist(), jnp.asarray(A), scipy.sparse.csr_array(A), frame, frame.iloc[::-1]]
    forms += [frame.reset_index(), str(A.tolist()), (U, F), f"U={U.tolist()}; F={F.tolist()}"]
    for form in forms:
        assert_allclose(jd.analyze(form).stable_stage, oracle.eigenpair(A)[1], rtol=1e-6)
    assert jd.analyze(frame).by_transition.index[0] == "adult -> adult"
    assert not jax.config.jax_enable_x64


def test_any_parts_make_the_whole():
    backwards = pd.DataFrame(F, STAGES, STAGES).iloc[::-1, ::-1]
    for result in (
        jd.analyze(A, U=U),
        jd.analyze(A, F=F),
        jd.analyze(A, U=U, F=F),
        jd.analyze(A, U=U, C=F / 3),
        jd.analyze(U=U, F=F / 3, C=2 * F / 3),
        jd.analyze(U=pd.DataFrame(U, STAGES, STAGES), F=backwards),
        jd.analyze(f"matF={F.tolist()}; matU={U.tolist()}"),
    ):
        assert result.net_reproductive_rate == pytest.approx(3)
        assert sum(result.to_dict()["elasticity_by_process"].values()) == pytest.approx(1)


def test_reproductive_value_can_be_scaled_as_popbio_does():
    usual, scaled = jd.analyze(A), jd.analyze(A, scale="first_stage")
    assert_allclose(scaled.reproductive_value[:2], [1, usual.growth_rate / 0.4])
    assert_allclose(scaled.sensitivity, usual.sensitivity)


def test_derivatives_by_parameters_have_their_closed_forms():
    def life_cycle(p):  # lambda = s sqrt(f)
        return jnp.array([[0, p["f"]], [p["s"] ** 2, 0]])

    model = jd.Model(life_cycle, {"s": jd.Uniform(0.4, 0.6), "f": 4.0})
    result = jd.analyze(model, second_derivatives=True)
    assert_allclose(result.parameters, [[0.5, 2, 1], [4, 0.125, 0.5]])
    assert_allclose(result.parameter_second_derivatives, [[0, 0.25], [0.25, -1 / 64]], atol=1e-14)


def test_a_parameter_that_acts_in_steps_is_pointed_out():
    model = jd.Model(lambda p: jnp.array([[p["s"] / jnp.floor(p["age"])]]), {"s": 0.5, "age": 2})
    result = jd.analyze(model)
    assert "age acts in steps" in repr(result)
    assert result.parameters.loc["age", "sensitivity"] == pytest.approx((0.5 / 3 - 0.5 / 1) / 2)


def test_second_derivatives_agree_with_mpmath():
    table = jd.analyze(A, stages=STAGES, second_derivatives=True).second_derivatives
    assert_allclose(table.loc["young -> adult"], oracle.second_derivatives(A, 2, 1).T[A.T > 0])


@given(st.sampled_from(oracle.STRUCTURES[:-1]), st.integers(2, 8), st.integers(0, 10**6))
def test_structure_is_that_of_the_powers_of_the_matrix(structure, size, seed):
    arcs = (oracle.generate(structure, size, seed) > 0).astype(float)
    row = jd.analyze_many([arcs]).iloc[0]
    assert row.irreducible == (np.linalg.matrix_power(arcs + np.eye(size), size) > 0).all()
    assert row.primitive == (np.linalg.matrix_power(arcs, (size - 1) ** 2 + 1) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": [[0, 1], [2]]}, "row 2 ends at column 1"),
        ({"matrix": A[:2]}, "2 rows and 3 columns"),
        ({"matrix": [[0, 1], [-2, 0]]}, r"row 2, column 1 \(stage 1 -> stage 2\) is -2"),
        ({"matrix": [[0, None], [2, 0]]}, "row 1, column 2 .* is blank or missing"),
        ({"matrix": [[np.inf]]}, "must be finite"),
        ({"matrix": [[1j]]}, "complex"),
        ({"matrix": [["a"]]}, "not a matrix of real numbers"),
        ({"matrix": np.stack([A, A])}, "use analyze_many"),
        ({"matrix": np.zeros((1001, 1001))}, "limit is 1,000"),
        ({"matrix": "mantta"}, "Did you mean 'manta'"),
        ({}, "give a projection matrix"),
        ({"U": -U, "F": A}, "row 2, column 1 of U"),
        ({"U": U, "F": F[:2, :2]}, "U has 3 stages, but F has 2"),
        ({"matrix": A, "U": 2 * U}, "row 2, column 1: the parts add up to 0.8, but A has 0.4"),
        ({"matrix": (U, F), "F": F}, "split already"),
        ({"matrix": A, "stages": STAGES[:2]}, "2 stages are named"),
        ({"matrix": pd.DataFrame(A, STAGES, STAGES), "stages": STAGES[::-1]}, "does not move"),
        ({"matrix": A, "start": "calf"}, "give U and F"),
        ({"U": U, "stages": STAGES, "start": "yuong"}, "Did you mean 'young'"),
        ({"matrix": np.ones((21, 21)), "second_derivatives": True}, "limited to 400"),
    ],
)
def test_impossible_input_is_refused(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        jd.analyze(**arguments)


@pytest.mark.parametrize("given", [A.T, (U.T, F.T), (np.eye(3, k=1) / 2, F.T)])
def test_a_transposed_matrix_is_suspected(given):
    with pytest.warns(jd.DemographyWarning, match="may be transposed"):
        jd.analyze(given)


def test_impossible_survival_gives_no_negative_variance():
    with pytest.warns(jd.DemographyWarning, match="survival is above 1"):
        result = jd.analyze(U=[[0, 0], [2, 0]])
    assert_allclose(result.lifespan_variance, [np.nan, 0])


@pytest.mark.parametrize("given", ["[0]", "[0 0; .5 0]", "[.5 0; 0 .5]", ("[1]", "[0]")])
def test_results_without_a_full_answer_still_print_and_draw(given):
    result = jd.analyze(given)
    assert f"Status: {result.status}." in repr(result)
    assert all(draw().axes for draw in result._figures().values())


def test_names_stay_text():
    result = jd.analyze((U, F), stages=["<b>", "$x_{$", "_c"])
    assert "<b>" not in result._repr_html_()
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    widths = [bar.get_width() for bar in result.plot().axes[0].patches]
    assert_allclose(widths, sorted(result.elasticity[A > 0], reverse=True))
    image = result.plot("heat_maps").axes[1].images[0].get_array()
    assert_allclose(image.filled(0), result.elasticity)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdemog as jd
from tests.matrix import oracle

# Growth rate is the square root of the product of the two entries.
BEFORE, AFTER = np.array([[0, 1], [0.25, 0]]), np.array([[0, 9], [1, 0]])


def test_exact_terms_have_their_closed_forms():
    result = jd.ltre({"before": BEFORE, "after": AFTER}, method="exact", stages=["a", "b"])
    assert result.contributions["after"].to_dict() == pytest.approx(
        {"a -> b": 0.5, "b -> a": 1, "a -> b & b -> a": 1}
    )
    assert result.by_transition["after"].to_dict() == pytest.approx({"b -> a": 1.5, "a -> b": 1})
    assert_allclose([bar.get_width() for bar in result.plot().axes[0].patches], [1.5, 1])
    partial = jd.ltre([BEFORE, AFTER], method="exact", max_order=1)
    assert_allclose(partial.unexplained, 1)
    assert "left unexplained" in repr(partial)


@given(st.integers(0, 10**6), st.sampled_from(["reference", "mean", None]))
def test_all_orders_explain_everything(seed, baseline):
    matrices = np.random.default_rng(seed).uniform(0, 2, (3, 2, 2))
    rates = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    design = "fixed" if baseline else "random"
    result = jd.ltre(matrices, design=design, method="exact", baseline=baseline)
    expected = rates[1:] - rates[0] if baseline else [rates.var()]
    for table in (result.contributions, result.by_transition):
        assert_allclose(table.sum(), expected, atol=1e-13)


SIMULATED = np.random.default_rng(0).uniform(0.1, 2, (3, 2, 2))
ENTRIES = [oracle.transition(index, 2) for index in (1, 2, 3, 4)]


def test_a_fixed_design_takes_sensitivities_midway():
    found = jd.ltre(SIMULATED).contributions.loc[ENTRIES]
    expected = [oracle.classical_ltre(SIMULATED[0], A).ravel("F") for A in SIMULATED[1:]]
    assert_allclose(found.T, expected, 1e-10)


def test_a_random_design_shares_each_covariance_between_its_entries():
    result, pairs = jd.ltre(SIMULATED, design="random"), oracle.random_ltre(SIMULATED)
    assert_allclose(result.by_transition["variance"][ENTRIES], pairs.sum(axis=0), 1e-10)
    terms = result.contributions["variance"]
    assert_allclose(terms[ENTRIES], np.diag(pairs), 1e-10)
    assert_allclose(terms[f"{ENTRIES[1]} & {ENTRIES[2]}"], 2 * pairs[1, 2], 1e-10)


@pytest.mark.parametrize("baseline", ["reference", "mean", None])
def test_each_exact_term_is_its_effect_less_those_of_its_subsets(baseline):
    matrices, design = (SIMULATED[:2], "fixed") if baseline else (SIMULATED, "random")
    found = jd.ltre(matrices, design=design, method="exact", baseline=baseline).contributions
    expected = {
        " & ".join(ENTRIES[index - 1] for index in term): value
        for term, value in oracle.exact_ltre(matrices, baseline).items()
    }
    assert found.iloc[:, 0].to_dict() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("stages", [None, ["young", "old"]])
def test_stages_are_matched_by_name_before_they_are_renamed(stages):
    frame = pd.DataFrame(AFTER, ["a", "b"], ["a", "b"])
    result = jd.ltre([frame, frame.iloc[::-1, ::-1]], stages=stages)
    assert result.contributions.empty
    assert "identical" in repr(result)


def test_new_names_settle_different_spellings():
    one, other = (pd.DataFrame(M, [*n], [*n]) for M, n in ((BEFORE, "ab"), (AFTER, "ac")))
    with pytest.raises(jd.InputError, match="has a stage 'c'"):
        jd.ltre([one, other])
    assert_allclose(jd.ltre([one, other], stages=["a", "b"]).observed, 2.5)
    with pytest.raises(jd.InputError, match="has a stage 'c'"):
        jd.ltre([one, other.iloc[::-1, ::-1]], stages=["x", "y"])


@pytest.mark.parametrize(
    ("matrices", "options", "message"),
    [
        ([BEFORE], {}, "at least two"),
        ([BEFORE, np.eye(3)], {}, "matrix 1 has 2 stages, but matrix 2 has 3"),
        ([BEFORE, -AFTER], {}, "matrix 2: row 1, column 2"),
        ([BEFORE, AFTER], {"max_order": 2}, "only to the exact"),
        ([BEFORE, AFTER], {"baseline": "mean"}, "only to the exact"),
        ([BEFORE, AFTER], {"design": "randm"}, "Did you mean 'random'"),
        ([np.eye(2), np.eye(2) / 2], {}, "no sensitivities"),
        ([np.ones((6, 6)), np.zeros((6, 6))], {"method": "exact", "max_order": 36}, "200,000"),
    ],
)
def test_impossible_comparisons_are_refused(matrices, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.ltre(matrices, **options)


def test_contributions_that_miss_the_difference_say_so():
    far, near = ([[[0, 2], [0.5, 0]], [[0, f], [0.5, 0]]] for f in (200, 2.2))
    assert "miss the observed value" in repr(jd.ltre(far))
    assert "miss the observed value" not in repr(jd.ltre(near)) + repr(jd.ltre(far, method="exact"))

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.analysis.matrices.batch import Survey
from tests.matrix import oracle

PAIR = ([[0, 0], [0.5, 0.5]], [[0, 1], [0, 0]])
CASES = {
    "ok": PAIR,
    "missing or infinite entry": (PAIR[0], [[0, np.nan], [0, 0]]),
    "negative entry": [[1, -1], [1, 1]],
    "zero growth rate": [[0, 0], [0.5, 0]],
    "repeated dominant eigenvalue": np.eye(2) / 2,
    "immortal stage": ([[0, 0], [0.5, 1]], PAIR[1]),
    "not a square matrix of numbers": [[0, 1], [2]],
}


def test_each_matrix_gets_a_status_and_whatever_is_defined():
    table = jd.analyze_many(CASES)
    assert table["name"].tolist() == table["status"].tolist() == list(CASES)
    assert_allclose(table["growth_rate"], [1, np.nan, np.nan, 0, 0.5, 0.5 + 0.75**0.5, np.nan])
    assert_allclose(table["life_expectancy"], [2, 2, np.nan, np.nan, np.nan, np.inf, np.nan])
    assert "row 2 ends at column 1" in table["note"].iloc[-1]
    document = Survey(table).to_dict()
    assert (document["rows"], document["failed"]) == (7, 6)
    assert document["matrices"][-1]["primitive"] is None


@pytest.mark.slow
def test_sizes_keep_their_order_and_new_patterns_compile_nothing(caplog):
    def mixed(structure, sizes):
        return [oracle.generate(structure, size, size) for size in sizes]

    jd.analyze_many(mixed("dense", (2, 14, 25)))
    matrices = mixed("leslie", (60, 1, 24, 8)) + mixed("reducible", (13, 3, 41))
    with jax.log_compiles():
        table = jd.analyze_many(matrices)
    assert "Compiling" not in caplog.text
    assert_allclose(table["growth_rate"], [max(abs(np.linalg.eigvals(A))) for A in matrices])
    assert [e.shape for e in table["elasticity"]] == [A.shape for A in matrices]


def test_more_matrices_than_fit_one_batch():
    rates, seen = np.linspace(0.1, 3, 600), []
    table = jd.analyze_many(rates[:, None, None], progress=lambda *done: seen.append(done))
    assert_allclose(table["growth_rate"], rates, rtol=1e-14)
    assert seen[-1] == (600, 600)


def test_collections_of_every_kind():
    assert jd.analyze_many([]).empty
    assert jd.analyze_many("wet = [2]; dry = [0.5]")["name"].tolist() == ["wet", "dry"]
    assert_allclose(jd.analyze_many([[x]] for x in (1, 2))["growth_rate"], [1, 2])
    for one in (np.eye(2), [[0, 1], [2, 3]]):
        with pytest.raises(jd.InputError, match="this is one matrix"):
            jd.analyze_many(one)


def test_doubtful_survival_is_one_warning_for_all():
    with pytest.warns(jd.DemographyWarning, match="2 of 3 matrices") as caught:
        table = jd.analyze_many([PAIR, *2 * [([[0.6, 0], [0.6, 0.9]], PAIR[1])]])
    assert len(caught) == 1
    assert_allclose(table["max_survival"], [0.5, 1.2, 1.2])

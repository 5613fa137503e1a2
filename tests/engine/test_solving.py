"""Sweeps against independent answers, on every path through the solver."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from benchmarks import life_cycles
from jaxdemog.engine.prepared import PreparedSweep
from tests.matrix import oracle

EVERYTHING = [
    "growth_rate",
    "elasticity",
    "sensitivity",
    "stable_stage",
    "reproductive_value",
    "matrix_sensitivity",
    "matrix_elasticity",
    "net_reproductive_rate",
    "life_expectancy",
    "generation_time",
    "generation_time_parent_age",
    "generation_time_cohort",
]


def family(result, name):
    return np.array([result[c] for c in result.columns if c.startswith(name + ".")]).T


def by_lapack(A):
    values, right = np.linalg.eig(A)
    w = right[:, np.argmax(values.real)].real
    values, left = np.linalg.eig(A.T)
    v = left[:, np.argmax(values.real)].real
    w /= w.sum()
    return values.real.max(), w, v / (v @ w)


def every_entry_a_parameter(pattern):
    """A model of this pattern, and a function that makes a design of matrices."""
    origin, to = np.nonzero(pattern.T)
    names = [f"a{k}" for k in range(len(to))]

    def life_cycle(p):
        return jnp.zeros(pattern.shape).at[to, origin].set(jnp.stack([p[n] for n in names]))

    def design(matrices):
        return jd.rows(dict(zip(names, np.array(matrices)[:, to, origin].T, strict=True)))

    return jd.Model(life_cycle, dict.fromkeys(names, 1.0)), design, (to, origin)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["3 stages", "7 stages", "54 ages", "dense 10"])
def test_every_output_against_lapack(name):
    model = life_cycles.MODELS[name]()
    result = jd.sweep(model, jd.sample(6), EVERYTHING)
    assert set(result["status"]) == {"ok"}
    for row in range(len(result)):
        p = {key: result[key][row] for key in model.parameters}
        A, U, F = map(np.asarray, model.matrices(p))
        value, w, v = by_lapack(A)
        N = np.linalg.inv(np.eye(len(A)) - U)
        R0 = np.abs(np.linalg.eigvals(F @ N)).max()
        arcs = np.nonzero(A.T)[::-1]
        expected = {
            "growth_rate": value,
            "net_reproductive_rate": R0,
            "generation_time": np.log(R0) / np.log(value),
            "generation_time_parent_age": value / (v @ F @ w),
            "generation_time_cohort": (F @ N @ N)[:, 0].sum() / (F @ N)[:, 0].sum(),
            "stable_stage": w,
            "reproductive_value": v,
            "life_expectancy": N.sum(axis=0),
            "matrix_sensitivity": np.outer(v, w)[arcs],
            "matrix_elasticity": (np.outer(v, w) * A / value)[arcs],
        }
        for output, answer in expected.items():
            ours = family(result, output)[row] if np.ndim(answer) else result[output][row]
            assert_allclose(
                ours, answer, rtol=1e-12 if output == "growth_rate" else 1e-9, err_msg=output
            )
        for key, x in p.items():
            up, down = (
                by_lapack(np.asarray(model.matrices({**p, key: x * h})[0]))[0]
                for h in (1 + 1e-5, 1 - 1e-5)
            )
            assert_allclose(result[f"elasticity.{key}"][row], (up - down) / 2e-5 / value, atol=1e-8)
            assert_allclose(result[f"sensitivity.{key}"][row] * x, (up - down) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("structure", oracle.STRUCTURES)
def test_every_structure_against_high_precision(structure):
    first, rng = oracle.generate(structure, 6, 3), np.random.default_rng(0)
    matrices = [first * 10 ** rng.uniform(-spread, spread, (6, 6)) for spread in (0, 0.3, 1, 2, 4)]
    model, design, arcs = every_entry_a_parameter(first > 0)
    result = jd.sweep(model, design(matrices), ["growth_rate", "sensitivity"])
    for row, A in enumerate(matrices):
        value, w, v = oracle.eigenpair(A)
        assert_allclose(result["growth_rate"][row], value, rtol=1e-13)
        ours, expected = family(result, "sensitivity")[row], np.outer(v, w)[arcs]
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-60 * expected.max())


@pytest.mark.slow
def test_published_matrices_small_and_large(reference):
    lines = (reference / "matrices/published_matrices.jsonl").read_text().splitlines()
    cases = [json.loads(line) for line in lines]
    sizes = sorted(len(case["A"]) for case in cases)
    for size in (sizes[10], sizes[60], sizes[-1]):
        chosen = [case for case in cases if len(case["A"]) == size]
        matrices = np.array([case["A"] for case in chosen], float)
        model, design, arcs = every_entry_a_parameter(matrices.any(axis=0))
        result = jd.sweep(model, design(matrices), ["growth_rate", "sensitivity"])
        for row, case in enumerate(chosen):
            assert_allclose(result["growth_rate"][row], case["expected"]["growth_rate"], rtol=1e-12)
            expected = np.array(case["expected"]["sensitivity"])[arcs]
            assert_allclose(family(result, "sensitivity")[row], expected, rtol=1e-10, atol=1e-40)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", range(4))
def test_sparse_and_general_solvers_agree_whichever_rates_are_zero_or_extreme(seed):
    rng = np.random.default_rng(seed)
    pattern = (rng.random((5, 5)) < 0.3) | np.eye(5, k=-1, dtype=bool) | np.eye(5, k=4, dtype=bool)
    spread = rng.choice([0.5, 3, 12], (4000, 1, 1))
    matrices = pattern * 10 ** (spread * rng.uniform(-1, 1, (4000, 5, 5)))
    matrices[:500] = pattern * rng.choice([0.25, 0.5], (500, 5, 5))
    matrices *= rng.random(matrices.shape) > 0.1
    model, design, arcs = every_entry_a_parameter(pattern)
    result = jd.sweep(model, design(matrices))
    assert_allclose(result["growth_rate"], jd.growth_rate(matrices), rtol=1e-13)
    expected = np.asarray(jd.elasticity(matrices))[:, *arcs]
    assert_allclose(family(result, "elasticity"), expected, rtol=1e-8, atol=1e-11)
    assert np.array_equal(result["status"] == "ok", np.isfinite(expected).all(axis=1))


def test_the_papers_grid_gives_its_ranges():
    """Smallegange et al. (2016), table 2. They count a cohort's age from 0."""
    survival = np.linspace(0.5, 1, 101)
    design = jd.grid(sigma_y=survival, sigma_j=survival, sigma_a=[0.544, 0.68, 0.816, 0.95])
    outputs = ["growth_rate", "net_reproductive_rate", "generation_time_cohort"]
    ranges = jd.sweep("manta", design, outputs).summary().loc[outputs, ["min", "max"]].to_numpy()
    assert_allclose(
        ranges, [[0.6440, 1.1331], [0.0587, 6.200], [4.889, 21.40]], atol=5e-5, rtol=1e-4
    )


def test_each_bad_row_has_its_status_and_spoils_no_other():
    def life_cycle(p):
        return jnp.array([[p["stay"], 0], [p["grow"], p["adult"]]]), jnp.array(
            [[0, p["f"]], [0, 0]]
        )

    model = jd.Model(life_cycle, dict.fromkeys(["stay", "grow", "adult", "f"], 0.5))
    cases = [
        ([0, 0.5, 0.5, 1], "ok", 1, 1),
        ([0, np.nan, 0.5, 1], "missing or infinite entry", np.nan, np.nan),
        ([0, 0.5, 0.5, np.inf], "missing or infinite entry", np.nan, np.nan),
        ([0, 0.5, -0.1, 1], "negative entry", np.nan, np.nan),
        ([0, 0, 0, 1], "zero growth rate", 0, 0),
        ([0.5, 0.2, 0.5, 0], "repeated dominant eigenvalue", 0.5, 0),
        ([0, 0.5, 1, 1], "immortal stage", 0.5 + 0.75**0.5, np.inf),
        ([0.1, 0, 0.9, 1], "ok", 0.9, 0),
        ([0, 0.5, 0.5, 1], "ok", 1, 1),
    ]
    rows, statuses, rates, R0 = zip(*cases, strict=True)
    design = jd.rows(dict(zip(model.parameters, np.transpose(rows), strict=True)))
    result = jd.sweep(model, design, ["growth_rate", "net_reproductive_rate", "elasticity"])
    assert tuple(result["status"]) == statuses
    assert_allclose(result["growth_rate"], rates, rtol=1e-14)
    assert_allclose(result["net_reproductive_rate"], R0, rtol=1e-14)
    assert_allclose(
        family(result, "elasticity")[[0, 7, 8]],
        [[0, 1 / 3, 1 / 3, 1 / 3], [0, 0, 1, 0], [0, 1 / 3, 1 / 3, 1 / 3]],
    )
    assert (result.failed, result.share_declining) == (6, 3 / 6)
    assert result.to_dict()["summary"]["net_reproductive_rate"]["mean"] == "Infinity"


@pytest.mark.parametrize("name", ["3 stages", "54 ages"])
def test_single_precision_is_right_to_five_digits(name):
    model, design = life_cycles.MODELS[name](), jd.sample(2000)
    single, double = (jd.sweep(model, design, precision=p) for p in ("float32", "float64"))
    assert single["growth_rate"].dtype == np.float32
    assert_allclose(single["growth_rate"], double["growth_rate"], rtol=2e-6)
    assert_allclose(family(single, "elasticity"), family(double, "elasticity"), atol=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["3 stages", "54 ages", "dense 60"])
def test_the_chunk_lowers_for_cuda_with_no_library_call_or_callback(name):
    program = PreparedSweep(life_cycles.MODELS[name](), jd.sample(8), EVERYTHING).program
    for chunk in filter(None, [program.chunk, program.second_try]):
        exported = jax.export.export(jax.jit(chunk.function), platforms=["cuda"])(*chunk.shapes)
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        # LAPACK, cuSOLVER and host callbacks are all lowered as custom calls.
        assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text)

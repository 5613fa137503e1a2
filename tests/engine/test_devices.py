"""A GPU's chunks, code and failures, on the CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdemog as jd
from jaxdemog.engine import prepared, program
from jaxdemog.engine.chunk import Step
from jaxdemog.engine.prepared import PreparedSweep

ROWS = 4096
DESIGN = jd.sample(ROWS, seed=4)


def life_cycle(p):
    """Two stages, which nothing joins when `x` is negative: the sparse solver leaves those rows."""
    return jnp.array([[0.2, 1], [jnp.maximum(p["x"], 0), p["stay"]]])


MODEL = jd.Model(life_cycle, {"x": jd.Uniform(-0.1, 1), "stay": jd.Uniform(0.3, 0.9)})


def sweep(design=DESIGN, **options):
    return jd.sweep(MODEL, design, "growth_rate", **options)


def by_formula(rows):
    x, stay = np.maximum(rows["x"], 0), rows["stay"]
    return (0.2 + stay + np.sqrt((stay - 0.2) ** 2 + 4 * x)) / 2


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(prepared, "_MOST_CHUNKS_IN_PART", 1 / 64)


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture
def solved(monkeypatch):
    """The rows of each chunk that is computed."""
    rows = []

    def call(chunk, *arguments):
        rows.append(chunk.rows)
        return Step.__call__(chunk, *arguments)

    monkeypatch.setattr(program.Chunk, "__call__", call)
    return rows


@pytest.mark.usefixtures("gpu")
def test_each_row_is_computed_once_though_a_part_is_smaller_than_a_chunk(solved, tmp_path):
    kept, stored, bare = sweep(), sweep(out=tmp_path), sweep(keep_rows=False)
    assert len(list(tmp_path.glob("parts/*"))) == 8
    assert solved == [ROWS] * 3
    assert_allclose(kept["growth_rate"], by_formula(kept), rtol=1e-14)
    assert stored.to_pandas().equals(kept.to_pandas())
    assert stored.summary().equals(bare.summary())
    assert_allclose(bare.summary()["mean"]["growth_rate"], by_formula(kept).mean(), rtol=1e-14)
    assert_array_equal(bare._preview["growth_rate"], kept["growth_rate"])


@pytest.mark.usefixtures("gpu")
def test_a_grid_is_laid_out_on_the_device():
    x, stay = np.linspace(-0.1, 1, 59), np.linspace(0.3, 0.9, 61)
    result = sweep(jd.grid(x=x, stay=stay))
    assert_array_equal([result["x"], result["stay"]], [np.repeat(x, 61), np.tile(stay, 59)])


@pytest.mark.usefixtures("gpu")
def test_a_block_is_lowered_by_chunk_size_and_by_the_devices_memory(monkeypatch):
    def chunk(**options):
        return PreparedSweep(MODEL, DESIGN, "growth_rate", **options).program.chunk

    assert (chunk().rows, chunk(chunk_size=1000).rows) == (ROWS, 1024)
    room = 4 * chunk().bytes_needed() / 3
    monkeypatch.setattr(program, "device_bytes", lambda: room)
    assert chunk().rows == 1024
    assert chunk().bytes_needed() <= room / 4


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("keep_rows", [True, False])
def test_a_sweep_goes_on_when_the_device_runs_out_of_memory(monkeypatch, keep_rows):
    expected, solve = sweep(keep_rows=keep_rows).summary(), program.Program.__call__

    def within(rows):
        def call(self, *arguments):
            if self.block > rows:
                jnp.zeros(2**58, np.int8).block_until_ready()
            return solve(self, *arguments)

        monkeypatch.setattr(program.Program, "__call__", call)

    within(2048)
    with pytest.warns(jd.DemographyWarning, match="ran out of memory with 4,096 rows"):
        assert sweep(keep_rows=keep_rows).summary().equals(expected)
    within(0)
    with (
        pytest.warns(jd.DemographyWarning, match="ran out of memory with 2 rows"),
        pytest.raises(jd.InputError, match="too little free memory for one row"),
    ):
        sweep(chunk_size=2)


def test_a_study_does_not_depend_on_the_device_or_its_chunks(monkeypatch):
    def study():
        parameters = {"a": jd.Uniform(0, 1), "b": jd.Uniform(1, 2)}
        return jd.sobol(lambda a, b: a / b, 5000, parameters=parameters).to_dict()

    expected = study()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxdemog.analysis.sensitivity.study.device_bytes", lambda: 10**6)
    assert study() == expected
    assert_allclose(expected["outputs"]["output"]["mean"], math.log(2) / 2, rtol=1e-3)

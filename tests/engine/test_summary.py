import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxdemog.engine import reducing
from jaxdemog.engine.codes import Batch
from jaxdemog.engine.statistics import describe, rebinned
from jaxdemog.engine.summary import Summary
from jaxdemog.engine.tally import summary_of

QUANTILES = [0, 0.001, 0.025, 0.5, 0.975, 1]
KINDS = {
    "narrow": lambda rng, n: 1e9 + rng.normal(0, 1e-3, n),
    "long tail": lambda rng, n: rng.pareto(0.3, n),
    "both signs": lambda rng, n: rng.normal(0, 1, n) * (rng.random(n) < 0.8),
    "few values": lambda rng, n: rng.integers(-2, 3, n).astype(float),
    "constant": lambda rng, n: np.full(n, 0.1),
    "with gaps": lambda rng, n: np.where(rng.random(n) < 0.5, np.nan, rng.random(n)),
}


def summarised(values, size):
    summary, about = None, {"columns": ["x"], "rows": len(values), "declining_by": None}
    about |= {"part_rows": 4096, "precision": "float64"}
    for start in range(0, len(values), size):
        part = values[None, start : start + size]
        found = summary_of(Batch(part, np.zeros(part.size, np.int8)), start, about)
        summary.add(found) if summary else (summary := found)
    summary = Summary.from_arrays(summary.to_arrays())
    return summary.moments[0], summary.histograms[0]


@given(st.sampled_from(list(KINDS)), st.integers(0, 10**6), st.integers(100, 3000))
def test_streamed_statistics_are_within_their_stated_error(kind, seed, size):
    values = KINDS[kind](np.random.default_rng(seed), 3000)
    moments, histogram = summarised(values, size)
    found, defined = describe(moments, histogram, QUANTILES, None), values[~np.isnan(values)]
    mean = math.fsum(defined) / len(defined)
    assert_allclose(found["mean"], mean, rtol=1e-13, atol=1e-15)
    assert_allclose(found["sd"], np.std(defined - mean, ddof=1), rtol=1e-5, atol=1e-16)
    assert (found["min"], found["max"], found["defined"]) == (
        min(defined),
        max(defined),
        len(defined),
    )
    exact = np.quantile(defined, QUANTILES)
    ours = np.array(list(found.values())[3:9])
    assert_allclose(ours, exact, rtol=1e-14, atol=found["quantile_error"] * (1 + 1e-9))
    assert_allclose(ours, exact, rtol=1e-3, atol=1e-4)

    bins = rebinned(moments, histogram, 20)
    counts = np.histogram(defined, np.append(bins["from"], bins["to"][-1]))[0]
    assert bins["count"].sum() == len(defined)
    assert (np.abs(bins["count"] - counts) <= bins["count_error"]).all()
    for whole, merged in zip(summarised(values, 3000)[1].cells(), histogram.cells(), strict=True):
        assert_array_equal(whole, merged)


def test_bins_widen_on_the_device_as_later_chunks_reach_further():
    growing = np.geomspace(1, 1e6, 200_000) * np.resize([1, -1, 1], 200_000)
    for values in (growing, growing[::-1] * 1e-300):
        lower, upper, counts = summarised(values, len(values))[1].cells()
        ordered = np.sort(values)
        inside = np.searchsorted(ordered, upper, "right") - np.searchsorted(ordered, lower, "left")
        assert_array_equal(counts, inside)
        assert counts.sum() == len(values)
        assert (upper - lower <= 2**-11 * np.abs(lower)).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("bins", [209, 4096, 65535, 65536])
def test_bins_are_the_narrowest_that_cover_a_range(bins):
    rng = np.random.default_rng(bins)
    least = rng.integers(1, 2**62, 3000)
    greatest = least + ((bins + rng.integers(-2, 2, 3000)) << rng.integers(0, 45, 3000))
    greatest[:1000] = least[:1000] + (rng.integers(0, 2**61, 1000) >> rng.integers(0, 62, 1000))
    spans = (greatest[:, None] >> np.arange(64)) - (least[:, None] >> np.arange(64))
    found = jax.jit(reducing._shifts, static_argnums=2)(least, greatest, bins)
    assert_array_equal(found, np.argmax(spans < bins, axis=1))


def test_infinite_and_undefined_values():
    values = np.array([1, 2, np.nan, 3, np.inf, np.inf])
    for rows in (values, None):
        found = describe(*summarised(values, 2), [0.25, 0.6, 0.9], rows)
        expected = [np.inf, np.nan, 1, 2, np.inf, np.inf, np.inf, 5]
        assert_allclose(list(found.values())[:-1], expected, rtol=1e-4)
    nothing = describe(*summarised(np.full(3, np.nan), 2), [0.5], None)
    assert nothing["defined"] == 0
    assert np.isnan(nothing["mean"])

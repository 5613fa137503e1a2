"""The whole of ``jd.sweep``, warm, for each row: drawing, building, solving and elasticities."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.testing import assert_allclose

import jaxdemog as jd
from benchmarks import eig_peers
from benchmarks.harness import Comparison, best, in_turns, seconds
from benchmarks.life_cycles import MODELS
from benchmarks.numba_kernels import KERNELS
from jaxdemog.engine.program import program_for

# Our rows, the peers' matrices, and the least ratio to NumPy.
CASES = {
    "3 stages": (2**23, 50_000, 250),
    "7 stages": (2**22, 10_000, 400),
    "54 ages": (2**19, 200, 3000),
    "dense 10": (2**17, 5000, 15),
    "dense 60": (2**11, 150, 1),
    "100 sizes": (2**10, 50, 15),
}
_REPEATS = 9


def run() -> Iterator[Comparison]:
    program_for.cache_clear()  # so that each first call compiles
    for name, (rows, count, target) in CASES.items():
        model, design = MODELS[name](), jd.sample(rows)
        first = seconds(partial(jd.sweep, model, jd.sample(1)))
        result, A = jd.sweep(model, design), eig_peers.matrices(model, count)
        peers = [
            ("NumPy eig", eig_peers.by_eig, A, target),
            ("JAX vmapped eig", eig_peers.by_jax_eig, A, None),
            ("matpopmod", eig_peers.by_matpopmod, A[: max(count // 50, 10)], None),
        ]
        for peer_name, peer, given, least in peers:
            assert_allclose(peer(given)[0], result["growth_rate"][: len(given)], rtol=1e-10)
            note = f"first call {first:.1f} s" if least else ""
            works = partial(jd.sweep, model, design), partial(peer, given)
            times = in_turns(*works, repeats=_REPEATS if least else 3)
            ours, theirs = times[0] / rows, times[1] / len(given)
            yield Comparison(f"{name}, a row", ours, peer_name, theirs, least, note)
        if name in KERNELS:
            theirs = _by_hand(name, result.to_pandas(result.columns[:-1]).to_numpy().T) / rows
            share = f"we reach {100 * theirs / ours:.0f} % of its speed"
            yield Comparison(f"{name}, a row", ours, "Numba, by hand", theirs, note=share)
        if name in ("3 stages", "54 ages"):
            yield _single_precision(name, model, rows)


def _by_hand(name: str, columns: np.ndarray) -> float:
    parameters, expected = np.split(np.ascontiguousarray(columns), [len(columns) // 2])

    def work() -> np.ndarray:
        out = np.empty_like(expected)
        KERNELS[name](parameters, out)
        return out

    assert_allclose(work(), expected, rtol=1e-9, atol=1e-11)
    return best(work, _REPEATS)


def _single_precision(name: str, model: jd.Model, rows: int) -> Comparison:
    work = partial(jd.sweep, model, jd.sample(rows))
    single, exact = work(precision="float32"), work()
    rate = np.abs(single["growth_rate"] / exact["growth_rate"] - 1).max()
    slopes = max(np.abs(single[c] - exact[c]).max() for c in exact if c.startswith("elasticity"))
    note = f"largest error: growth rate {rate:.1e} (relative), elasticity {slopes:.1e}"
    times = in_turns(partial(work, precision="float32"), work, repeats=_REPEATS)
    ours, double = (time / rows for time in times)
    return Comparison(f"{name} in float32, a row", ours, "float64", double, note=note)

"""Fishing at each of 30 ages for the most catch, with a chance of decline of at most 10 %."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxdemog as jd
from benchmarks.harness import Comparison, best, seconds

_AGE = np.arange(1, 31)
_NAMES, _DRAWS = [f"f{age}" for age in _AGE], 4096
_WEIGHT, _MATURE = (1 - 0.7 * np.exp(-0.12 * _AGE)) ** 3, 1 / (1 + np.exp(8 - _AGE))


def _rates(natural: Any, pups: Any, fishing: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Survival and fecundity by age, and the catch for each recruit."""
    deaths = natural + fishing
    alive = xp.exp(deaths - xp.cumsum(deaths, axis=-1))
    catch = xp.sum(alive * _WEIGHT * fishing / deaths * -xp.expm1(-deaths), axis=-1)
    return xp.exp(-deaths), pups * _MATURE, catch


def _of(p: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    return _rates(p["natural"], p["pups"], jnp.stack([p[name] for name in _NAMES]), jnp)


MODEL = jd.Model(
    lambda p: jd.leslie(*_of(p)[:2], census="post-breeding"),
    {"natural": jd.Uniform(0.1, 0.16), "pups": jd.Uniform(0.8, 1.6), **dict.fromkeys(_NAMES, 0.02)},
    outputs={"catch": lambda p: _of(p)[2]},
)


def _by_euler_lotka(survival: np.ndarray, fecundity: np.ndarray) -> np.ndarray:
    births, rate = np.cumprod(survival, axis=1) * fecundity, np.zeros((len(survival), 1))
    for _ in range(6):
        terms = births * np.exp(-rate * _AGE)
        total = terms.sum(axis=1, keepdims=True)
        rate += np.log(total) * total / (terms @ _AGE)[:, None]
    return np.exp(rate[:, 0])


def _by_eigenvalues(survival: np.ndarray, fecundity: np.ndarray) -> np.ndarray:
    A = np.zeros((len(survival), 30, 30))
    A[:, 0], A[:, _AGE[:-1], _AGE[:-1] - 1] = survival * fecundity, survival[:, :-1]
    return np.abs(np.linalg.eigvals(A)).max(axis=1)


def run() -> Iterator[Comparison]:
    free, limit = dict.fromkeys(_NAMES, (0, 0.5)), "chance(growth_rate < 1) <= 0.1"
    work = partial(jd.optimize, MODEL, free, maximize="mean(catch)", subject_to=limit)
    first, ours, plan = seconds(work), best(work, 2), work()
    assert plan.converged
    drawn = jd.sweep(MODEL, jd.sample(_DRAWS), "growth_rate")
    rates = partial(_rates, drawn["natural"][:, None], drawn["pups"][:, None], xp=np)
    calls, found = [], []

    def margin(x: np.ndarray) -> float:
        calls.append(x)
        return float(np.quantile(_by_euler_lotka(*rates(x)[:2]), 0.1) - 1)

    def peer() -> None:
        options: dict[str, Any] = {
            "bounds": [(0, 0.5)] * 30,
            "options": {"ftol": 1e-9, "maxiter": 500},
        }
        options["constraints"] = {"type": "ineq", "fun": margin}
        found.append(
            minimize(lambda x: -rates(x)[2].mean(), np.full(30, 0.02), method="SLSQP", **options)
        )

    theirs, count = seconds(peer), len(calls)
    # Each fits the limit on different draws, so the plans are compared at the same margin.
    x = np.array([*plan.parameters.values()])
    gain = (rates(x)[2].mean() + found[0].multipliers[0] * margin(x)) / -found[0].fun
    note = f"catch {gain:.4f} of the peer's at equal risk; first call {first:.0f} s"
    case = "30 fishing rates, 4,096 draws"
    each = seconds(lambda: _by_eigenvalues(*rates(x)[:2]))
    yield Comparison(
        case, ours, f"SLSQP on batched eigvals, one call times {count}", each * count, 50, note
    )
    yield Comparison(case, ours, "SLSQP on a hand-written Euler-Lotka solver", theirs)

"""The sampler that all Bayesian fits share, NumPyro's NUTS, and the checks on its chains."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from numpyro import diagnostics
from numpyro.infer import NUTS

from jaxdemog.core.compiling import BRIEF, BULK, compiled
from jaxdemog.core.errors import listed, warn
from jaxdemog.core.precision import in_float64
from jaxdemog.engine.workers import Progress, cores, in_order

# Minus the log posterior, of the data and a vector. Equal ones share a compiled sampler.
Potential: TypeAlias = Callable[[Any, Array], Array]

CHAINS, WARMUP = 4, 1000
ACCEPTANCE = 0.95  # small steps, as the ridges of these posteriors are curved
_STRETCH = 100  # steps between reports of progress
_MOST_DENSE = 40  # coordinates whose whole covariance the warm-up can estimate
# The limits of Vehtari et al. (2021).
_HIGHEST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400


def _kernel(potential: Potential, data: Any, aim: Any, start: Array, key: Array) -> tuple[Any, Any]:
    dense = start.size <= _MOST_DENSE
    bound = functools.partial(potential, data)
    kernel = NUTS(potential_fn=bound, dense_mass=dense, target_accept_prob=aim)
    return kernel, kernel.init(key, WARMUP, start, (), {})


@compiled(BRIEF, static=1)
def _first(potential: Potential, data: Any, start: Any, seed: Any) -> Any:
    return _kernel(potential, data, ACCEPTANCE, start, jax.random.key(seed))[1]


def _stretch(potential: Potential, data: Any, aim: Any, state: Any) -> Any:
    kernel, _ = _kernel(potential, data, aim, state.z, state.rng_key)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    return lax.scan(step, state, length=_STRETCH)


# A long run needs optimised code, but XLA's newer emitters only make it slower to compile.
_LONG = {**BULK, "xla_cpu_use_fusion_emitters": False}
_brief_stretch, _long_stretch = (compiled(x, static=1)(_stretch) for x in (BRIEF, _LONG))


def run_chains(
    potential: Potential,
    data: Any,
    starts: Sequence[np.ndarray],
    samples: int,
    rng: np.random.Generator,
    *,
    acceptance: float = ACCEPTANCE,
    brief: bool = False,
    progress: Progress | None = None,
) -> tuple[np.ndarray, int]:
    """Draws ``(chain, sample, coordinate)`` after the warm-up, and how many of them diverged.

    A `brief` run is one that would take longer to compile well than to sample.
    """
    states = [_first(potential, data, start, rng.integers(2**31)) for start in starts]
    # With the types that a step returns, the first stretch and the rest are one program.
    states = jax.tree.map(lambda x: np.asarray(x) if jax.typeof(x).weak_type else x, states)
    stretch, stretches = _brief_stretch if brief else _long_stretch, []

    @in_float64
    def advance(chain: int) -> Any:
        states[chain], drawn = stretch(potential, data, np.float64(acceptance), states[chain])
        return jax.device_get(drawn)

    total = WARMUP + samples
    for done in range(0, total, _STRETCH):
        threads = cores() if done else 1  # so that only one compiles
        stretches.append(list(in_order(advance, range(len(starts)), threads)))
        if progress:
            progress(min(done + _STRETCH, total), total)
    draws, diverged = (
        np.concatenate([[chain[i] for chain in part] for part in stretches], axis=1)[
            :, WARMUP:total
        ]
        for i in range(2)
    )
    return draws, int(diverged.sum())


def checks_of(chains: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Split R-hat and the effective number of draws of each ``(chain, sample)`` array."""
    with np.errstate(divide="ignore", invalid="ignore"):
        found = {
            name: (diagnostics.split_gelman_rubin(x), diagnostics.effective_sample_size(x) // 1)
            for name, x in chains.items()
        }
    return pd.DataFrame(found, ["r_hat", "effective_draws"], dtype=float).T


def sampled_well(
    checks: pd.DataFrame,
    divergences: int,
    place: str,
    cure: str = "Narrower priors usually cure this.",
) -> bool:
    """Whether the chains can be trusted. Each reason why not is warned of, with its remedy."""
    remedy = "Raise --samples, or give narrower priors."
    if unmixed := checks.index[~(checks["r_hat"] <= _HIGHEST_R_HAT)].tolist():
        warn(
            f"{place}: the chains disagree on {listed(unmixed)} (R-hat above "
            f"{_HIGHEST_R_HAT}), so the estimates cannot be trusted. {remedy}"
        )
    if sparse := checks.index[~(checks["effective_draws"] >= _FEWEST_EFFECTIVE)].tolist():
        warn(
            f"{place}: fewer than {_FEWEST_EFFECTIVE} effective draws of {listed(sparse)}, so "
            f"the intervals are rough. {remedy}"
        )
    if divergences:
        warn(
            f"{place}: {divergences:,} of the sampler's steps diverged, so it may have missed "
            f"part of the posterior. {cure}"
        )
    return not (unmixed or sparse or divergences)

"""Finding the proportion p of maximum consumption at which a misfit is zero.

Each fit has one unknown and a misfit that can reach zero. There, optax's Polyak step on the
absolute misfit is Newton's step, and costs one forward-mode pass over the days. A bracket catches
the steps that leave the range, and tells a target that is out of reach from one that was missed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxdemog.bioenergetics.wisconsin import HIGHEST_P

TOLERANCE = 1e-10  # on the misfit, which is relative; rounding over a year is about 1e-14
_NARROWEST_BRACKET = 1e-12
_MOST_STEPS = 80  # bisection alone needs 43


class FeedingLevel(NamedTuple):
    """Where a search ended. If the target is out of reach, that is as near as p can come."""

    p: Array
    refined: Array  # after one more step, if it converged. That about squares the misfit
    converged: Array
    outcome: Any  # what the function returned beside the misfit, at `p`


class _Search(NamedTuple):
    solution: FeedingLevel
    trial: Array
    low: Array
    high: Array
    fed: Array  # the fish lives at `low`, so if it starves at a higher p, that is past the peak
    done: Array
    steps: Array


def _polyak_step(misfit: Array, slope: Array) -> Array:
    optimiser = optax.polyak_sgd(max_learning_rate=jnp.inf)
    step, _ = optimiser.update(
        jnp.sign(misfit) * slope, optimiser.init(slope), value=jnp.abs(misfit)
    )
    return jnp.asarray(step)


def solve(
    misfit: Callable[[Array], tuple[Array, Any]], start: Array, tolerance: float = TOLERANCE
) -> FeedingLevel:
    """The lowest p at which ``misfit(p)[0]`` is zero, for a vector of independent fits.

    A misfit rises with p, perhaps only to a peak: egestion grows faster than the meal in some
    forms. It is minus infinity for a fish that starves, and infinity for one that overflows.
    """

    def advance(search: _Search) -> _Search:
        p = search.trial
        value, slope, outcome = jax.jvp(misfit, (p,), (jnp.ones_like(p),), has_aux=True)
        converged = jnp.abs(value) <= tolerance
        lives = jnp.isfinite(value)
        too_high = (value > 0) | jnp.where(lives, slope < 0, search.fed)
        low, high = jnp.where(too_high, search.low, p), jnp.where(too_high, p, search.high)
        newton = p + jax.vmap(_polyak_step)(value, slope)
        usable = (slope > 0) & (newton > low) & (newton < high)
        # Doubling keeps a starved fish from leaping past the peak.
        fallback = jnp.minimum((low + high) / 2, 2 * p + 0.1)
        trial = jnp.where(usable, jnp.minimum(newton, 2 * p + 0.5), fallback)
        done = converged | (high - low < _NARROWEST_BRACKET)
        trial, fed = jnp.where(done, p, trial), search.fed | (lives & ~too_high)
        solution = FeedingLevel(p, jnp.where(converged & usable, newton, p), converged, outcome)
        return _Search(solution, trial, low, high, fed, done, search.steps + 1)

    no = jnp.zeros(start.shape, bool)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(misfit, start)[1])
    limits = jnp.zeros_like(start), jnp.full_like(start, HIGHEST_P)
    first = _Search(FeedingLevel(start, start, no, blank), start, *limits, no, no, jnp.array(0))
    last = lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), advance, first)
    return last.solution

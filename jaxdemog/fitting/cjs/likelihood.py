"""The Cormack-Jolly-Seber likelihood, on counts that are sufficient for it.

Animals that share all their rates form one *profile*. Arrays are (intervals, profiles): interval
``t`` runs from occasion ``t`` to ``t + 1``, and its recapture rate is that of ``t + 1``. So the
cost depends on the number of profiles, and not on the number of animals in them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The logit that stands for a rate fixed at 1, and its negative for 0. With a true infinity, a
# count of zero times the log of the rate would be NaN.
CERTAIN = 1e6
# Keeps the log and its derivatives finite for a fate that no animal met.
_LEAST_CHANCE = 1e-100


class Layout(NamedTuple):
    """How coefficients give rates: ``logit = (rows @ coefficients + offset)[row_of]``."""

    rows: np.ndarray
    offset: np.ndarray
    row_of: np.ndarray  # (2, intervals, profiles): survival, then recapture
    lengths: np.ndarray  # of the intervals


class Tally(NamedTuple):
    """Numbers of animals by interval and profile."""

    survived: np.ndarray  # known to have lived through the interval
    seen: np.ndarray  # seen again at its end
    vanished: np.ndarray  # released at its start, and never seen again


def tally(released: np.ndarray, returned: np.ndarray, seen: np.ndarray) -> Tally:
    """The tally, from those released at each interval's start and those of them seen again."""
    survived = np.cumsum(returned - seen, axis=-2) + seen
    return Tally(survived, seen, released - returned)


def negative_log_likelihood(coefficients: Array, layout: Layout, counts: Tally) -> Array:
    """Minus the log-likelihood, given first releases (Lebreton et al. 1992).

    ``log L = sum survived log s + seen log p + (survived - seen) log(1 - p) + vanished log chi``,
    where ``s = phi ** length``, and the chance of never being seen again is
    ``chi[t] = 1 - s[t] + s[t] (1 - p[t]) chi[t + 1]``.
    """
    logit = layout.rows @ coefficients + layout.offset
    log_rate, log_rest = jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)
    log_survive = log_rate[layout.row_of[0]] * layout.lengths[:, None]
    log_see, log_miss = log_rate[layout.row_of[1]], log_rest[layout.row_of[1]]
    chi = never_seen_again(-jnp.expm1(log_survive), jnp.exp(log_survive + log_miss))
    return -log_likelihood(log_survive, log_see, log_miss, chi, counts)


def never_seen_again(dies: Array, slips_by: Array) -> Array:
    """The chance of that, for an animal released at each interval's start."""

    def earlier(chi: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        chi = step[0] + step[1] * chi
        return chi, chi

    return lax.scan(earlier, jnp.ones_like(dies[0]), (dies, slips_by), reverse=True)[1]


def log_likelihood(
    log_survive: Array, log_see: Array, log_miss: Array, chi: Array, counts: Tally
) -> Array:
    """The log-likelihood, from the logarithms of the rates."""
    return jnp.sum(
        counts.survived * log_survive
        + counts.seen * log_see
        + (counts.survived - counts.seen) * log_miss
        + counts.vanished * jnp.log(chi + _LEAST_CHANCE)
    )


def chances(coefficients: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The chance of surviving each interval, and of being seen at its end if alive."""
    log_rate = -np.logaddexp(0, -(layout.rows @ coefficients + layout.offset))[layout.row_of]
    return np.exp(log_rate[0] * layout.lengths[:, None]), np.exp(log_rate[1])


def expected_tally(coefficients: np.ndarray, layout: Layout, marked: np.ndarray) -> Tally:
    """The mean tally of animals first released as in `marked`.

    The log-likelihood is linear in the tally, so its Hessian here is Fisher's information.
    """
    survive, see = chances(coefficients, layout)
    seen, chi = np.zeros_like(see), np.ones_like(see)
    alive, later = 0.0, 1.0
    for t in range(len(see)):
        alive = (alive + marked[t]) * survive[t]
        seen[t] = alive * see[t]
    for t in reversed(range(len(see))):
        chi[t] = later = 1 - survive[t] + survive[t] * (1 - see[t]) * later
    released = marked + np.vstack([np.zeros_like(seen[:1]), seen[:-1]])
    return tally(released, released * (1 - chi), seen)

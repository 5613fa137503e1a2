"""How fast a population settles: the eigenvalue that comes after the dominant one."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdemog.matrix.arrays import product, reachable
from jaxdemog.matrix.perron import Eigenpair
from jaxdemog.matrix.status import Status

_TIED = 1e-9  # as in the solver


def damping_ratio(A: Array, eigenpair: Eigenpair) -> Array:
    """Growth rate over the second-largest modulus of an eigenvalue (Caswell 2001, section 4.7).

    It is 1 for a population that never settles, and infinite for one that settles at once.
    """
    rate, w, v, status = eigenpair
    precision, solved = jnp.finfo(A.dtype), status == Status.OK
    # Arcs between groups of stages change no eigenvalue, but cost digits where groups share one.
    leads = reachable(A > 0)
    rest = jnp.where(leads & leads.T, A / rate - jnp.outer(w, v), 0)
    log_second = _log_radius(jnp.where(solved, rest, 0))
    # What is left of an eigenvalue of zero is rounding.
    at_once = log_second < jnp.log(8 * len(A) * precision.eps)
    never = (log_second > -max(_TIED, 64 * precision.eps)) | (status == Status.REPEATED)
    ratio = jnp.where(never, 1, jnp.where(at_once, jnp.inf, jnp.exp(-log_second)))
    return jnp.where(solved, ratio, jnp.where(status == Status.REPEATED, 1, jnp.nan))


def _log_radius(B: Array) -> Array:
    """The logarithm of any real matrix's spectral radius, from the trace of a high power."""
    precision = jnp.finfo(B.dtype)

    def square(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        power, log = state
        size = lax.stop_gradient(jnp.maximum(jnp.abs(power).max(), precision.tiny))
        return (product(power / size, power / size), log + weight * jnp.log(size)), None

    # Enough to tell apart moduli that differ in the ninth digit. More would only add rounding.
    count = int(0.65 * precision.nmant)
    weights = 0.5 ** jnp.arange(count, dtype=B.dtype)
    (power, log), _ = lax.scan(square, (B, jnp.zeros((), B.dtype)), weights)
    # One real eigenvalue is left as the trace, and a pair as the product of the two.
    single = jnp.trace(power) ** 2
    pair = jnp.abs(single - jnp.sum(power * power.T)) / 2
    squared = jnp.where(pair > 0.05 * single, pair, single)
    vanished = ~jnp.any(power != 0)
    log += 0.5 ** (count + 1) * jnp.log(jnp.maximum(squared, precision.tiny**0.5))
    return jnp.where(vanished, -jnp.inf, log)

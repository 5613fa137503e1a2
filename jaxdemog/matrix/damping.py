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
    log_second = log_radius(jnp.where(solved, rest, 0))
    # What is left of an eigenvalue of zero is rounding.
    at_once = log_second < jnp.log(8 * len(A) * precision.eps)
    never = (log_second > -max(_TIED, 64 * precision.eps)) | (status == Status.REPEATED)
    ratio = jnp.where(never, 1, jnp.where(at_once, jnp.inf, jnp.exp(-log_second)))
    return jnp.where(solved, ratio, jnp.where(status == Status.REPEATED, 1, jnp.nan))


def log_radius(B: Array) -> Array:
    """The logarithm of any real matrix's spectral radius, from the trace of a high power."""
    precision = jnp.finfo(B.dtype)

    def square(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], Array]:
        power, log = state
        # Rescaling the stages changes no eigenvalue, and keeps the diagonal from underflowing.
        sizes = jnp.abs(lax.stop_gradient(power))
        into, out = (jnp.sqrt(jnp.maximum(sizes.sum(axis), precision.tiny)) for axis in (1, 0))
        power = power * (out / into)[:, None] * (into / out)
        size = jnp.abs(lax.stop_gradient(power)).max()
        power, log = power / jnp.where(size > 0, size, 1), log + weight * jnp.log(size)
        # One real eigenvalue is left as the trace, and a pair as the product of the two.
        single = jnp.trace(power) ** 2
        pair = jnp.abs(single - jnp.sum(power * power.T)) / 2
        squared = jnp.maximum(jnp.where(pair > 0.05 * single, pair, single), precision.eps)
        return (product(power, power), log), log + weight * jnp.log(squared) / 2

    # Enough to tell apart moduli that differ in the ninth digit. More would only add rounding.
    weights = 0.5 ** jnp.arange(int(0.68 * precision.nmant), dtype=B.dtype)
    _, estimates = lax.scan(square, (B, jnp.zeros((), B.dtype)), weights)
    # An eigenvalue that is repeated leaves an error that halves at each step.
    return jnp.where(estimates[-1] > -jnp.inf, 2 * estimates[-1] - estimates[-2], -jnp.inf)

"""The dominant eigenvalue and eigenvectors of any one non-negative matrix, by array code.

Adding a multiple of the identity leaves the eigenvectors alone and makes the dominant eigenvalue
the only one of its modulus, even in a periodic life cycle. Repeated squaring of the shifted matrix,
scaled to trace 1, then converges quadratically to the projector ``w v'``. Nothing is ever
subtracted, so tiny entries are as accurate as large ones and structural zeros stay exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdemog.matrix.arrays import is_valid, product
from jaxdemog.matrix.status import Status


class Eigenpair(NamedTuple):
    """Growth rate, stable stage (sum 1), reproductive value (``v . w = 1``) and `Status`."""

    value: Array
    right: Array
    left: Array
    status: Array


def solve(A: Array) -> Eigenpair:
    """The dominant eigenpair of one matrix. What is undefined is NaN. Not differentiable."""
    n, precision = A.shape[-1], jnp.finfo(A.dtype)
    valid = is_valid(A)
    if n == 1:
        value, one = (
            jnp.where(valid, A[0, 0], jnp.nan),
            jnp.where(valid, jnp.ones_like(A[0]), jnp.nan),
        )
        causes = [jnp.int8(s) for s in (Status.MISSING, Status.NEGATIVE, Status.ZERO_GROWTH)]
        status = jnp.select([~jnp.isfinite(A[0, 0]), ~valid, value == 0], causes, jnp.int8(0))
        return Eigenpair(value, one, one, status)
    identity = jnp.eye(n, dtype=A.dtype)
    size, potentials, has_loop = _balance(jnp.where(valid, A, 0))
    solvable = valid & has_loop
    B = _scaled(A, potentials[None, :] - potentials[:, None] - size)
    # A matrix without an answer must not keep the loop running for the rest of its batch.
    B = jnp.where(solvable, B, jnp.ones_like(B))
    P = B + identity

    # k squarings separate eigenvalues whose relative gap exceeds about 2 ** (8 - k), and
    # eigenvectors lose a factor 1 / gap of their accuracy. Closer ones than this count as
    # tied: about 1e-9 in float64. Further squarings then sharpen the eigenvalue alone.
    separating = 38 if precision.bits == 64 else 21
    P, simple = _square(P / jnp.trace(P), jnp.asarray(False), separating)
    sharper, _ = _square(P, simple, precision.nmant - separating)
    value = jnp.sum(B * sharper.T)

    # The column of a dominant stage is an eigenvector if it leads to no other dominant group.
    # After a tie that gives the stable stage, provided that there is only one such group.
    shares = jnp.diagonal(P)
    dominant = shares > precision.eps * jnp.max(shares)
    leads_on = jnp.any(dominant[:, None] & (P > 0) & (P.T == 0), axis=0)
    final = dominant & ~leads_on
    k = jnp.argmax(jnp.where(final, shares, -1))
    alone = shares[k] * jnp.sum(jnp.where(final, shares, 0))
    unique = simple | (jnp.abs(jnp.sum(P[k] * P[:, k]) - alone) <= precision.eps**0.5 * alone)

    top = jnp.max(jnp.where(P[:, k] > 0, potentials, jnp.min(potentials)))
    right = _scaled(P[:, k], potentials - top)
    total = jnp.sum(right)
    left = _scaled(P[k] * (total / jnp.sum(P[k] * P[:, k])), top - potentials)

    residual = jnp.abs(product(B, P[:, k]) - value * P[:, k])
    converged = jnp.max(residual) <= precision.eps**0.5 * value * jnp.max(P[:, k])
    value = _scaled(value, size)
    converged = jnp.isfinite(value) & (~simple | (converged & jnp.all(jnp.isfinite(left))))
    status = jnp.select(
        [~jnp.all(jnp.isfinite(A)), ~valid, ~has_loop, ~converged, ~simple],
        [
            jnp.int8(cause)
            for cause in (
                Status.MISSING,
                Status.NEGATIVE,
                Status.ZERO_GROWTH,
                Status.NO_CONVERGENCE,
                Status.REPEATED,
            )
        ],
        jnp.int8(Status.OK),
    )
    has_vectors = solvable & converged
    return Eigenpair(
        jnp.where(valid, jnp.where(has_loop, value, 0), jnp.nan),
        jnp.where(has_vectors & unique, right / total, jnp.nan),
        jnp.where(has_vectors & simple, left, jnp.nan),
        status,
    )


def _scaled(x: Array, exponent: Array) -> Array:
    """``x * 2 ** exponent`` without rounding, in two factors that are each representable."""
    info = jnp.finfo(x.dtype)
    bits = jnp.int64 if info.bits == 64 else jnp.int32
    for part in (exponent // 2, exponent - exponent // 2):
        biased = jnp.clip(part, info.minexp, info.maxexp - 1).astype(bits) + (info.maxexp - 1)
        x = x * lax.bitcast_convert_type(biased << info.nmant, x.dtype)
    return x


def _balance(A: Array) -> tuple[Array, Array, Array]:
    """Powers of two that bring the growth rate, and the largest entries, near 1.

    The largest geometric mean of any loop lies between ``lambda / n`` and ``lambda``, however
    badly the matrix is scaled. Karp's algorithm (1978) finds it from the heaviest walks of each
    length, and those walks give the scale of each stage. Also returns whether there is a loop.
    """
    n = A.shape[-1]
    weights = jnp.log2(A).astype(jnp.float32)

    def extend(heaviest: Array, _: None) -> tuple[Array, Array]:
        return jnp.max(weights + heaviest[None, :], axis=1), heaviest

    longest, shorter = lax.scan(extend, jnp.zeros(n, jnp.float32), length=n)
    steps = jnp.arange(n, dtype=jnp.float32)[:, None]
    means = jnp.min((longest[None, :] - shorter) / (n - steps), axis=0)
    mean = jnp.max(jnp.where(jnp.isfinite(longest), means, -jnp.inf))
    has_loop = jnp.isfinite(mean)
    mean = jnp.where(has_loop, mean, 0)
    potentials = jnp.max(shorter - steps * mean, axis=0)
    return jnp.round(mean).astype(jnp.int32), jnp.round(potentials).astype(jnp.int32), has_loop


def _square(P: Array, done: Array, most: int) -> tuple[Array, Array]:
    """Square `P`, of trace 1, until it is a projector of rank one, at most `most` times."""
    precision = jnp.finfo(P.dtype)
    # Convergence is quadratic: a step that changes little leaves an error of its square.
    tolerance = precision.eps**0.5

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        P, _, count = state
        trace = jnp.sum(P * P.T)
        # Links between tied groups grow without bound. They never feed back into the trace,
        # but an infinity would turn the zeros beside it into NaN.
        squared = jnp.minimum(product(P, P) / trace, precision.max)
        settled = jnp.all(jnp.abs(squared - P) <= tolerance * squared)
        return squared, settled & (trace > 0.75), count + 1

    P, done, _ = lax.while_loop(lambda s: ~s[1] & (s[2] < most), step, (P, done, jnp.int32(0)))
    return P, done

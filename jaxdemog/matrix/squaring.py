"""The dominant eigenpair of many dense matrices, from products with a power of each.

A few squarings give a power `P`, and products with `P` then carry one stage's descendants to ``w``
and its ancestors to ``v``. If they have not settled, `P` is squared again. Starting from a single
stage matters: that its descendants fill every stage and settle proves that no other eigenvalue ties
(Doeblin's condition). A row for which that is not shown is left to the general solver.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdemog.matrix.arrays import product, take
from jaxdemog.matrix.sparse import Solution, total

# Up to this size, arithmetic along the rows is faster than a library's product of each matrix.
MOST_STAGES_ROWS_LAST = 24
# Time steps enough to separate eigenvalues that differ by 0.1 %. The general solver judges closer.
_MOST_STEPS = 2**16


def solve(A: Array, valid: Array, *, rows_first: bool) -> Solution:
    """For matrices ``(rows, n, n)`` or ``(n, n, rows)``. The vectors are ``(n, rows)``.

    It is NaN where `valid` is false.
    """
    n, precision = A.shape[1], jnp.finfo(A.dtype)
    # The products cost about as much as one squaring. The first try suits a damping ratio of 1.5.
    squarings, products = (2, max(n // 5, 15)) if rows_first else (5, 5)

    def squared(P: Array) -> Array:
        return product(P, P) if rows_first else (P[:, :, None] * P).sum(axis=1)

    def projected(P: Array, right: Array, left: Array) -> tuple[Array, Array]:
        if rows_first:
            return product(P, right.T[:, :, None])[:, :, 0].T, product(left.T[:, None], P)[:, 0].T
        return (P * right).sum(axis=1), (P * left[:, None]).sum(axis=0)

    def summed(vector: Array) -> Array:
        # XLA would merge a sum with that of a product, into one over two axes that is far slower.
        return total(vector if rows_first else list(vector))

    def shares(vector: Array) -> Array:
        return vector * (1 / summed(vector))

    def differ(a: Array, b: Array, roundings: int) -> Array:
        return summed(jnp.maximum(jnp.abs(a - b) - roundings * precision.eps * a, 0))

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, P, *found, open_ = state
        P = squared(P)
        returns = (
            jnp.diagonal(P, axis1=1, axis2=2).T
            if rows_first
            else take(P.reshape(n * n, -1), range(0, n * n, n + 1))
        )
        start = (jnp.arange(n)[:, None] == returns.argmax(axis=0)).astype(A.dtype)

        def step(_: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            return projected(P, *map(shares, vectors))

        before = [
            *map(shares, lax.fori_loop(1, products, step, (start, start), unroll=not rows_first))
        ]
        after = projected(P, *before)
        right, left = map(shares, after)
        moving = differ(right, before[0], 16 + n) + differ(left, before[1], 16 + n) > 0
        latest = right, left, (right * left * start).sum(axis=0)
        # A finished row stays as it is, whatever its neighbours need.
        found = [jnp.where(open_, new, old) for new, old in zip(latest, found, strict=True)]
        scale = 1 / summed(after[0])
        return (
            2 * steps,
            P * (scale[:, None, None] if rows_first else scale),
            *found,
            open_ & moving,
        )

    def unfinished(state: tuple[Array, ...]) -> Array:
        return jnp.any(state[-1]) & (state[0] < 2 * _MOST_STEPS)

    P, unknown = A, jnp.full((n, len(valid)), jnp.nan, A.dtype)
    for _ in range(squarings - 1):
        P = squared(P)
    first: Any = jnp.int32(products * 2**squarings), P, unknown, unknown, unknown[0], valid
    *_, right, left, at_start, open_ = lax.while_loop(unfinished, attempt, first)
    overlap, (grown, worth) = (right * left).sum(axis=0), projected(A, right, left)
    value = (left * grown).sum(axis=0) / overlap
    trusted = (
        ~open_
        & (differ(grown, value * right, 16 * n) + differ(worth, value * left, 16 * n) == 0)
        # The gap that is proved is in proportion to the first stage's share of v . w.
        & (16 * n * at_start > overlap)
        # With no entry of either vector near underflow, no term that matters can have been lost.
        & (jnp.minimum(right, left).min(axis=0) > precision.tiny**0.5)
        & (value > precision.tiny**0.25)
    )
    return Solution(value, right, left, overlap, trusted)

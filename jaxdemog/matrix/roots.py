"""Roots for many rows at once, with the rows on the last axis, and their implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_MOST_STEPS = 100


class Bracket(NamedTuple):
    """Two points whose values differ in sign. The value at `far` may be NaN, for "beyond it"."""

    near: Array
    at_near: Array
    far: Array
    at_far: Array


def root_in(
    function: Callable[[Array], Array], bracket: Bracket, wanted: Array, noise: ArrayLike = 0.0
) -> Array:
    """A root in each `wanted` row, by false position as Anderson & Bjorck (1973) amend it.

    A value within `noise` of 0 counts as 0. A finished row stays as it is, so that its result does
    not depend on its neighbours.
    """
    tolerance = 64 * jnp.finfo(bracket.near.dtype).eps
    # The smaller end gives the scale, since the other may lie beside a pole.
    size = jnp.fmin(jnp.abs(bracket.at_near), jnp.abs(bracket.at_far))
    small = jnp.nan_to_num(jnp.fmax(4 * tolerance * size, noise), posinf=0)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, (a, fa, b, fb), best, side, going = state
        x = a + (b - a) * fa / (fa - fb)
        # Halving now and then bounds the time that a jump or a flat stretch can take.
        x = jnp.where(((x - a) * (b - x) > 0) & ((count < 12) | (count % 2 == 1)), x, (a + b) / 2)
        fx = function(x)
        nearer = fx * fa > 0
        shrink = 1 - fx / jnp.where(nearer, fa, fb)
        shrink = jnp.where(side == jnp.where(nearer, 1, -1), jnp.where(shrink > 0, shrink, 0.5), 1)
        moved = jnp.where(
            nearer, jnp.stack([x, fx, b, fb * shrink]), jnp.stack([a, fa * shrink, x, fx])
        )
        narrow = jnp.abs(moved[2] - moved[0]) <= tolerance * jnp.abs(x)
        return (
            count + 1,
            jnp.where(going, moved, state[1]),
            jnp.where(going, jnp.where(jnp.isnan(fx), a, x), best),
            jnp.where(nearer, 1, -1),
            going & ~narrow & ~(jnp.abs(fx) <= small),
        )

    at_far = jnp.abs(bracket.at_far) <= small
    going = wanted & (bracket.at_near != 0) & ~at_far
    first = jnp.where(at_far & (bracket.at_near != 0), bracket.far, bracket.near)
    state = 0, jnp.stack(bracket), first, jnp.zeros(going.shape, int), going
    return lax.while_loop(lambda s: s[-1].any() & (s[0] < _MOST_STEPS), step, state)[2]


def solve_small(J: Array, b: Array) -> Array:
    """``inv(J) b`` for a few equations ``(k, k, rows)``, by elimination with pivoting."""
    system, k = jnp.concatenate([J, b[:, None]], axis=1), len(b)
    for i in range(k):
        rows = list(system)
        for j in range(i + 1, k):
            swap = jnp.abs(rows[j][i]) > jnp.abs(rows[i][i])
            rows[i], rows[j] = jnp.where(swap, rows[j], rows[i]), jnp.where(swap, rows[i], rows[j])
        pivot = rows[i] / rows[i][i]
        system = jnp.stack([pivot if j == i else r - r[i] * pivot for j, r in enumerate(rows)])
    return system[:, -1]


def jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The values ``(k, rows)`` and each row's own Jacobian ``(k, k, rows)``."""
    units = jnp.broadcast_to(jnp.eye(len(x))[:, :, None], (len(x), *x.shape))
    return jax.vmap(lambda unit: jax.jvp(function, (x,), (unit,)), out_axes=(None, 1))(units)


def implicitly(
    search: Callable[[Any], tuple[Array, Array]], residual: Callable[[Any, Array], Array]
) -> Callable[[Any], tuple[Array, Array]]:
    """`search`, with the derivatives that keep `residual` at 0, to any order.

    `search` gives unknowns ``(k, rows)`` and an outcome, which is 0 in the rows where they are a
    root. Elsewhere they do not move.
    """
    solved: Any = jax.custom_jvp(search)

    def rule(primals: Any, tangents: Any) -> Any:
        x, outcome = solved(*primals)
        _, J = jacobian(lambda x: residual(primals[0], x), x)
        _, pushed = jax.jvp(lambda given: residual(given, x), primals, tangents)
        columns = [
            solve_small(J, jnp.broadcast_to(unit[:, None], x.shape)) for unit in jnp.eye(len(x))
        ]
        inverse = jnp.where(outcome == 0, jnp.stack(columns, axis=1), 0)
        moved = -jnp.sum(inverse * jnp.where(outcome == 0, pushed, 0), axis=1)
        return (x, outcome), (moved, jnp.zeros_like(outcome))

    solved.defjvp(rule)
    return solved

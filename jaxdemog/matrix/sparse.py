"""The growth rate of many life cycles that share a pattern, from the Euler-Lotka equation.

With all stages but the root eliminated, ``f(mu)`` is the discounted weight of the loops through the
root, and ``f(lambda) = 1``. Its logarithm is nearly straight in ``log(mu - floor)``, so Newton's
method needs few steps. ``mu`` is too small exactly when ``f > 1`` or a pivot is not positive, which
keeps a bracket at hand. Each row is checked at the end, and says whether it can be trusted.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdemog.matrix.arrays import take
from jaxdemog.matrix.elimination import FIRST_ARC, ZERO, Plan
from jaxdemog.matrix.passes import Passes, Stack

# Asking whether all rows are finished costs a third of an iteration, so the first few do not.
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 4, 40
_LONGEST_STEP = 1.5  # a factor of 7


class Solution(NamedTuple):
    """Eigenvectors are 1 at the root, and `overlap` is their product ``v . w``."""

    value: Array
    right: Stack
    left: Stack
    overlap: Array
    trusted: Array


def total(values: Stack) -> Array:
    """The sum over a stack."""
    return values.sum(axis=0) if isinstance(values, Array) else functools.reduce(jnp.add, values)


def least(values: Stack) -> Array:
    """The minimum over a stack."""
    if isinstance(values, Array):
        return values.min(axis=0)
    return functools.reduce(jnp.minimum, values)


def greatest(values: Stack) -> Array:
    """The maximum over a stack."""
    if isinstance(values, Array):
        return values.max(axis=0)
    return functools.reduce(jnp.maximum, values)


def times(a: Stack, b: Stack) -> Stack:
    """Two stacks multiplied item by item."""
    if isinstance(a, Array):
        return a * jnp.asarray(b)
    return [x * y for x, y in zip(a, b, strict=True)]


def scaled(values: Stack, factor: Array) -> Stack:
    """Each item of a stack times the same factor."""
    return values * factor if isinstance(values, Array) else [x * factor for x in values]


def pick(values: Stack, positions: list[int]) -> Stack:
    """Some items of a stack."""
    return take(values, positions) if isinstance(values, Array) else [values[i] for i in positions]


def smallest_pivot(dtype: jnp.dtype) -> float:
    """A pivot below this share of mu is a near tie, which the general solver must judge."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-3


PassesFor = Callable[[Plan, Stack], Passes]


def _floor(plan: Plan, arcs: Stack) -> tuple[Array, Array]:
    """The greatest chance of staying in a stage, and how far that is above the root's."""
    floor = jnp.zeros_like(arcs[0])
    if plan.self_loops:
        floor = greatest(pick(arcs, [slot - FIRST_ARC for slot in plan.self_loops]))
    return floor, floor if plan.root_loop == ZERO else floor - arcs[plan.root_loop - FIRST_ARC]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gap(plan: Plan, passes_for: PassesFor, arcs: Stack, valid: Array) -> Array:
    """How far the growth rate is above the floor."""
    floor, above_root = _floor(plan, arcs)
    gap = jnp.where(valid, jnp.maximum(1 - floor, floor / 8), jnp.nan)
    find_root = _bracketed_newton if plan.inner_loops else _newton
    # A step leaves an error of its square, times at most half the number of stages.
    tolerance = (float(jnp.finfo(gap.dtype).eps) / max(len(plan.right) / 8, 1)) ** 0.5
    step = functools.partial(_step, passes_for(plan, arcs), floor, above_root, tolerance)
    return find_root(step, gap, tolerance)


@_gap.defjvp
def _gap_jvp(plan: Plan, passes_for: PassesFor, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Growth rate moves by ``v dA w / (v . w)``, whatever steps Newton's method took."""
    arcs, change, gap = primals[0], tangents[0], _gap(plan, passes_for, *primals)
    (floor, _), (rise, _) = jax.jvp(functools.partial(_floor, plan), (arcs,), (change,))
    _, _, right, left = passes_for(plan, arcs).vectors(floor, gap)
    to, origin = map(list, zip(*plan.arcs, strict=True))
    weights = times(pick(left, to), pick(right, origin))
    return gap, total(times(weights, change)) / total(times(right, left)) - rise


def solve(plan: Plan, passes_for: PassesFor, arcs: Stack, valid: Array) -> Solution:
    """The dominant eigenpair of each row. It is NaN where `valid` is false."""
    (floor, above_root), gap = _floor(plan, arcs), _gap(plan, passes_for, arcs, valid)
    precision = jnp.finfo(gap.dtype)
    weight, pivot, right, left = passes_for(plan, arcs).vectors(floor, gap)
    value, root_pivot = floor + gap, above_root + gap
    overlap = total(times(right, left))
    margin = smallest_pivot(gap.dtype)
    trusted = (
        # One more Newton step would be lost in rounding.
        (jnp.abs(weight - root_pivot) <= 64 * precision.eps * overlap * gap)
        & (jnp.minimum(pivot, gap) > margin * value)
        & (overlap * margin < 1)
        # A path that underflowed can only matter if another factor is enormous.
        & (total(right) + total(left) < precision.max**0.5)
        & (value > precision.tiny**0.25)
    )
    return Solution(value, right, left, overlap, trusted)


def _step(passes: Passes, floor: Array, above_root: Array, tolerance: float, gap: Array) -> Array:
    """The factor by which Newton's method in ``log gap`` moves the gap.

    It is NaN below a pole, and 1 if there is no root to find. The logarithm and the exponential are
    replaced by ratios that agree with them to second order, which is all that Newton needs. The
    whole step then takes one division.
    """
    weight, decline, pivot = passes.loops(floor, gap)
    root_pivot = above_root + gap
    rough = _rough_log(weight) - _rough_log(root_pivot)
    far = jnp.abs(rough) > 0.75
    # The step is rise / run.
    rise = jnp.where(far, rough, 2 * (weight - root_pivot)) * weight * root_pivot
    run = jnp.where(far, 1, weight + root_pivot) * gap * (weight + decline * root_pivot)
    # Beside a pole the step is tiny although the root is far.
    lowest = jnp.where(weight > root_pivot * (1 + 1000 * tolerance), 2 * tolerance, -_LONGEST_STEP)
    rise = jnp.minimum(jnp.maximum(rise, lowest * run), _LONGEST_STEP * run)
    hopeless = (weight == 0) | (gap < floor * tolerance)
    factor = jnp.where(hopeless, 1, (2 * run + rise) / (2 * run - rise))
    return jnp.where(pivot > 0, factor, jnp.nan)


def _rough_log(x: Array) -> Array:
    """``log x`` plus a constant, to within 0.06, from the bits of a positive `x`."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.int64 if info.bits == 64 else jnp.int32)
    leading = (bits >> (info.nmant - 12)).astype(jnp.int32)
    return leading.astype(x.dtype) * (math.log(2) / 2**12)


def _iterate(advance: Callable[..., tuple[Array, ...]], gap: Array, *more: Array) -> Array:
    """Advance until every row is finished, which it shows by a gap that is negative or NaN.

    One array of state makes each iteration one pass over memory. A finished row stays as it is,
    so its result does not depend on its neighbours.
    """

    def once(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        following, *more = advance(*state)
        return jnp.where(state[0] > 0, following, state[0]), *more

    def unfinished(state: tuple[Array, tuple[Array, ...]]) -> Array:
        return jnp.any(state[1][0] > 0) & (state[0] < _MOST_ITERATIONS)

    def turn(state: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        if jax.default_backend() != "cpu":
            # The host waits at each turn of a loop of unknown length, which costs more than a step.
            return state[0] + _FEWEST_ITERATIONS, lax.fori_loop(
                0, _FEWEST_ITERATIONS, once, state[1]
            )
        until = jnp.maximum(state[0] + 1, _FEWEST_ITERATIONS)
        return until, lax.fori_loop(state[0], until, once, state[1])

    return jnp.abs(lax.while_loop(unfinished, turn, (jnp.int32(0), (gap, *more)))[1][0])


def _newton(factor_at: Callable[[Array], Array], gap: Array, tolerance: float) -> Array:
    """Without inner loops the floor is the highest pole, so no step can cross one."""

    def advance(gap: Array) -> tuple[Array]:
        factor = factor_at(gap)
        return (jnp.where(jnp.abs(factor - 1) < tolerance, -gap, gap) * factor,)

    return _iterate(advance, gap)


def _bracketed_newton(factor_at: Callable[[Array], Array], gap: Array, tolerance: float) -> Array:
    def advance(gap: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        factor = factor_at(gap)
        low, high = jnp.where(factor < 1, low, gap), jnp.where(factor < 1, gap, high)
        newton = gap * factor
        halfway = jnp.where(jnp.isinf(high), 4 * low, jnp.sqrt(low * high))
        following = jnp.where((newton > low) & (newton < high), newton, halfway)
        return jnp.where(jnp.abs(factor - 1) < tolerance, -newton, following), low, high

    return _iterate(advance, gap, jnp.zeros_like(gap), jnp.full_like(gap, jnp.inf))

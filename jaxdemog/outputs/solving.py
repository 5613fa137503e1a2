"""Outputs that are solved for, row by row: an equilibrium, a root, and the place of a maximum.

Each looks at the same block with some values changed. Their derivatives are implicit.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdemog.matrix.damping import log_radius
from jaxdemog.matrix.roots import Bracket, implicitly, jacobian, root_in, solve_small
from jaxdemog.matrix.status import Status
from jaxdemog.outputs.computed import Computed, Evaluator, number
from jaxdemog.outputs.terms import GROWTH_RATE, Quantity, Searched

_FOUND, _AT_A_LIMIT, _NONE, _UNBOUNDED = 0.0, 1.0, 2.0, 3.0  # outcomes of a search
_POINTS = 9  # at which a range is looked over first
_MOST_ANIMALS, _MOST_NEWTON_STEPS = 1e18, 60


def _status(outcome: Array) -> Array:
    failed = jnp.where(outcome == _UNBOUNDED, Status.UNBOUNDED, Status.NO_SOLUTION)
    return jnp.where(outcome < _NONE, 0, failed).astype(jnp.int8)


def solved(block: Evaluator, term: Searched) -> Computed:
    """The lowest value of a parameter that makes a term 0, or the one at which it is greatest."""

    def height(state: Any, x: Array) -> Array:
        return number(block.changed({term.name: x}, state), term.of)

    def with_slope(state: Any, x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: height(state, x), (x,), (jnp.ones_like(x),))

    def search(state: Any) -> tuple[Array, Array]:
        low, high = (block.changed({}, state)[end].values for end in term.within)
        grid = (
            low + jnp.where(high > low, high - low, jnp.nan) * jnp.linspace(0, 1, _POINTS)[:, None]
        )
        if term.is_maximum:
            x, outcome = _maximum(lambda x: with_slope(state, x), grid)
        else:
            x, outcome = _first_root(lambda x: height(state, x), grid)
        return x[None], outcome

    def residual(state: Any, x: Array) -> Array:
        return (with_slope(state, x[0])[1] if term.is_maximum else height(state, x[0]))[None]

    (x,), outcome = implicitly(search, residual)(block.state)
    low, high = (block[end].values for end in term.within)
    x = jnp.where(outcome == _AT_A_LIMIT, jnp.where(x - low < high - x, low, high), x)
    x = jnp.where(outcome < _NONE, x, jnp.nan)
    there = block.placed[term] = block.changed({term.name: x})
    return Computed(x, _status(outcome), there[term.of].trusted | ~there.valid)


def _take(values: Array, index: Array) -> Array:
    return jnp.sum(jnp.where(jnp.arange(len(values))[:, None] == index, values, 0), axis=0)


def _first_root(function: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    values = lax.map(function, grid)
    crossed = values[:-1] * values[1:] <= 0
    # Failing that, a root may lie just before the function stops being defined.
    ending = jnp.isfinite(values[:-1]) != jnp.isfinite(values[1:])
    i = jnp.argmax(jnp.where(crossed.any(axis=0), crossed, ending), axis=0)
    back = jnp.isnan(_take(values, i))
    near, far = i + back, i + ~back
    bracket = Bracket(*(_take(x, k) for k in (near, far) for x in (grid, values)))
    wanted = (crossed | ending).any(axis=0)
    x = root_in(function, bracket, wanted)
    # A pole changes sign too. A jump, as in a simulated risk, counts as a root.
    most = jnp.maximum(jnp.abs(bracket.at_near), jnp.abs(bracket.at_far))
    most = jnp.where(jnp.isfinite(most), most, 1e-6 * jnp.abs(bracket.at_near))
    return x, jnp.where(wanted & (jnp.abs(function(x)) <= most), _FOUND, _NONE)


def _maximum(function: Callable[[Array], tuple[Array, Array]], grid: Array) -> tuple[Array, Array]:
    """The root of the slope, on the rising side of the highest of the points."""

    def sloping(slope: Array) -> Array:
        """A flat stretch, as past the fishing that ends a population, lies beyond the peak."""
        return jnp.where(slope == 0, jnp.nan, slope)

    heights, slopes = lax.map(function, grid)
    best = jnp.argmax(jnp.nan_to_num(heights, nan=-jnp.inf), axis=0)
    slope = _take(slopes, best)
    far = best + jnp.where(slope > 0, 1, -1)
    inside = (far >= 0) & (far < len(grid)) & (jnp.abs(slope) > 0)
    beyond = sloping(_take(slopes, far))
    bracket = Bracket(
        _take(grid, best), slope, _take(grid, far), jnp.where(beyond * slope < 0, beyond, jnp.nan)
    )

    def slope_at(x: Array) -> Array:
        height, slope = function(x)
        return jnp.where(height <= _take(heights, best), sloping(slope), slope)

    noise = jnp.finfo(slope.dtype).eps ** 0.75 * jnp.fmin(jnp.abs(slope), jnp.abs(beyond))
    x = jnp.where(inside, root_in(slope_at, bracket, inside, noise), bracket.near)
    at_end = ~inside & ((best == 0) | (best == len(grid) - 1))
    known = ~jnp.isnan(_take(heights, best) + slope)
    return x, jnp.where(known, jnp.where(at_end, _AT_A_LIMIT, _FOUND), _NONE)


def _crowded(block: Evaluator, state: Any, totals: Array) -> Evaluator:
    return block.changed(dict(zip(block.form.crowding.feedback, totals, strict=True)), state)


def _shortfall(block: Evaluator) -> Array:
    """Below 0 where the population grows. With R0, it is straight in a Beverton-Holt total."""
    pattern = block.form.pattern
    plain_sum = (
        pattern and len(pattern.arcs_of) > 1 and len({i for i, _ in pattern.arcs_of[2]}) == 1
    )
    return 1 / number(block, Quantity("net_reproductive_rate") if plain_sum else GROWTH_RATE) - 1


def _for_one_animal(block: Evaluator) -> Array:
    """Each total ``(totals, rows)``, for one animal spread over the stable stages."""
    weights = block.each_row(block.form.crowding.weights)[0]
    return jnp.sum(
        jnp.moveaxis(weights, 0, -1) * jnp.asarray(block.stationary_stage.values), axis=1
    )


def _level(shortfall: Callable[[Array], Array], rows: int) -> tuple[Array, Array]:
    """The size at which growth stops. One that needs company to grow is followed past that."""
    eps = jnp.finfo(jnp.result_type(float)).eps
    tolerance = eps**0.7

    def widen(state: Any) -> Any:
        (a, fa, x, _), going = state[0], state[1] < 0
        fx = shortfall(x)
        growing, rise = fa < 0, (fx - fa) / (x - a)
        arrived = growing & ~(fx < -tolerance)
        fading = ~growing & (x > 0) & ~(fx < fa) & ~(fx < 0) & ~jnp.isinf(fx)
        ahead = jnp.where(
            rise > 0, jnp.clip(x - fx / rise, x * (1 + tolerance**0.5), 1e4 * x), 100 * x
        )
        ahead = jnp.where(x == 0, 1.0, jnp.where(fx < 0, ahead, 1.5 * x))
        outcome = jnp.where(fx < 0, _UNBOUNDED, _AT_A_LIMIT)
        outcome = jnp.where(arrived, _FOUND, jnp.where(fading | (x > _MOST_ANIMALS), outcome, -1))
        moved = jnp.where(arrived, jnp.stack([a, fa, x, fx]), jnp.stack([x, fx, ahead, fx]))
        return jnp.where(going, moved, state[0]), jnp.where(going, outcome, state[1])

    start = jnp.zeros((4, rows)).at[1].set(jnp.inf), jnp.full(rows, -1.0)
    ends, outcome = lax.while_loop(lambda state: jnp.any(state[1] < 0), widen, start)
    a, fa, b, fb = ends
    # So near, one more step along the line is exact to rounding, and needs no look at its result.
    close, step = jnp.abs(fb) <= tolerance, fb * (b - a) / (fb - fa)
    searched = root_in(shortfall, Bracket(*ends), (outcome == _FOUND) & ~close, 16 * eps)
    x = jnp.where(close, b - jnp.where(jnp.abs(step) < 1e-3 * b, step, 0), searched)
    return jnp.where(outcome == _FOUND, x, 0), outcome


def steady_state(block: Evaluator) -> Computed:
    """The numbers by stage and the totals at which the population neither grows nor declines."""
    crowding = block.form.crowding
    feeding = jnp.array([crowding.totals.index(name) for name in crowding.feedback], int)
    if not crowding.feedback:
        outcome = jnp.where(block[GROWTH_RATE].values < 1, _AT_A_LIMIT, _UNBOUNDED)
        values = jnp.tile(
            jnp.where(outcome < _NONE, 0, jnp.nan), (crowding.size + len(crowding.totals), 1)
        )
        return Computed(values, _status(outcome)).after(block[GROWTH_RATE])

    def residual(state: Any, totals: Array) -> Array:
        """Growth has stopped, and the totals are those of one population at its stable stages."""
        there = _crowded(block, state, totals)
        if len(totals) == 1:
            return _shortfall(there)[None]
        each = _for_one_animal(there)[feeding]
        return jnp.concatenate(
            [_shortfall(there)[None], (totals / totals.sum(0) - each / each.sum(0))[1:]]
        )

    def search(state: Any) -> tuple[Array, Array]:
        shape = jnp.ones((1, block.rows))
        if len(feeding) > 1:
            shape = jnp.nan_to_num(_for_one_animal(block.changed({}, state))[feeding], nan=1.0)
        size, outcome = _level(lambda x: _shortfall(_crowded(block, state, x * shape)), block.rows)
        if len(feeding) == 1:
            return size * shape, outcome
        return _newton(
            lambda totals: residual(state, totals), size * shape, outcome == _FOUND
        ), outcome

    totals, outcome = implicitly(search, residual)(block.state)
    there, lives = _crowded(block, block.state, totals), outcome == _FOUND
    each, off = _for_one_animal(there), residual(block.state, totals)
    size = totals.sum(axis=0) / jnp.where(lives, each[feeding].sum(axis=0), 1)
    values = jnp.concatenate([jnp.asarray(there.stationary_stage.values), each]) * size
    met = jnp.abs(off).max(axis=0) < jnp.finfo(off.dtype).eps ** 0.5
    outcome = jnp.where(lives & ~met, _NONE, outcome)
    values = jnp.where(outcome == _FOUND, values, jnp.where(outcome < _NONE, 0, jnp.nan))
    return Computed(
        values, _status(outcome), ~lives | ~there.valid | there.stationary_stage.trusted
    )


def _newton(residual: Callable[[Array], Array], totals: Array, wanted: Array) -> Array:
    """Newton's method. A step that does not help is halved, and none takes a total below 0."""

    def step(state: Any) -> Any:
        count, x, error, move, going = state
        values, J = jacobian(residual, x + move)
        better = going & ((now := jnp.abs(values).sum(axis=0)) < error)
        x, error = jnp.where(better, x + move, x), jnp.where(better, now, error)
        newton = -solve_small(J, values)
        reach = jnp.max(
            jnp.where(newton < 0, -newton / 0.8, newton / 4) / jnp.where(x > 0, x, jnp.inf), axis=0
        )
        move = jnp.where(better, newton / jnp.maximum(reach, 1), move / 2)
        return count + 1, x, error, move, going & (error > 256 * jnp.finfo(x.dtype).eps)

    start = jnp.int32(0), totals, jnp.full(wanted.shape, jnp.inf), 0 * totals, wanted
    return lax.while_loop(lambda s: s[-1].any() & (s[0] < _MOST_NEWTON_STEPS), step, start)[1]


def stability(block: Evaluator) -> Computed:
    """The spectral radius of the Jacobian of a year's change, at the equilibrium."""
    crowding, found = block.form.crowding, block[Quantity("steady_state")]
    (J,) = block.each_row(crowding.jacobian, found.values[: crowding.size])
    radius = jnp.exp(jax.vmap(log_radius)(jnp.nan_to_num(J)))
    return found._replace(values=jnp.where(jnp.isfinite(J).all(axis=(1, 2)), radius, jnp.nan))

"""The minimiser that all fits share: optax's L-BFGS, preconditioned by the true curvature.

A fit goes in rounds. Each takes the Hessian, tests for convergence with it, and then runs L-BFGS
in coordinates where that Hessian is the identity. So the first step is Newton's, the later ones
cost one gradient each, and the units of the parameters do not matter. The line search is folded
into the same loop: under `vmap`, a fit that backtracks holds up no other.

`minimise` and `least_squares` are compiled once for each function and shape. Give them a
module-level function and pass the data in `args`. Both need float64, and work under `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdemog.inference.bounds import Bounds

_MEMORY = 6  # pairs kept by L-BFGS; the Hessian supplies the rest
_STEPS_PER_ROUND = 16
_FEW_PARAMETERS = 4
_ARMIJO = 1e-4  # share of the promised decrease that a step must deliver (Nocedal & Wright 2006)
_ROUNDING = 1e-14  # relative error of a loss summed in float64
_LONGEST_STEP = 2.0  # on a logit scale, a longer one can land on the plateau past the optimum
_SADDLE = -1e-4  # an eigenvalue of the unit-diagonal Hessian below this is no rounding error
_NEAR_BOUND = 1e-3  # as a share of the range, or of the start's distance from a single bound
_FLAT_SHARE = 1e-4  # squared loading on flat directions that leaves a parameter undetermined

Derivatives = tuple[Array, Array, Array]


class Minimum(NamedTuple):
    """Where a fit ended. Everything is in the parameters' own units.

    `covariance` inverts the Hessian over the directions that are neither flat nor on a bound. It
    is the estimates' covariance when the loss is a negative log-likelihood.
    """

    x: Array
    value: Array
    converged: Array  # a Newton step would gain less than the tolerance, and this is no saddle
    gradient: Array
    hessian: Array
    covariance: Array
    at_bound: Array  # for each parameter: the loss still falls towards a bound that it has reached
    flat: Array  # for each parameter: it can move, with others, and leave the loss unchanged
    rank: Array  # directions that are not flat; an estimate on a bound counts
    evaluations: Array  # gradients and Hessians taken

    @property
    def se(self) -> Array:
        """Standard errors; NaN for an estimate that is on a bound or not determined."""
        variance = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        return jnp.where(self.flat | self.at_bound, jnp.nan, jnp.sqrt(variance))


@functools.partial(jax.jit, static_argnames="loss")
def minimise(
    loss: Callable[..., Array],
    start: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    tolerance: float = 1e-10,
    max_rounds: int = 40,
) -> Minimum:
    """Minimise ``loss(x, *args)`` over a vector `x`, to within `tolerance` of the least loss.

    A `start` with two axes holds one start a row: they run as a batch, and the best is returned.
    A loss that is NaN or infinite marks a point to step back from.

    >>> with jax.enable_x64(True):
    ...     fit = minimise(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), upper=jnp.array([9, 1]))
    >>> [round(x, 6) for x in fit.x.tolist()], fit.at_bound.tolist()
    ([2.0, 1.0], [False, True])
    """

    def value(x: Array) -> Array:
        return loss(x, *args)

    def derivatives(x: Array) -> Derivatives:
        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            both = _value_and_gradient(value, x)
            return both[1], both

        hessian, (level, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return level, slope, hessian

    return _from_starts(value, derivatives, start, lower, upper, tolerance, max_rounds)


@functools.partial(jax.jit, static_argnames="residuals")
def least_squares(
    residuals: Callable[..., Array],
    start: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    tolerance: float = 1e-20,
    max_rounds: int = 40,
) -> Minimum:
    """Minimise half the sum of squares of ``residuals(x, *args)``; otherwise as `minimise`.

    The Hessian is Gauss and Newton's ``J'J``, which needs first derivatives only. Times the
    residual variance, `covariance` is that of R's ``nls``. Where the residuals can reach zero,
    they end below about ``sqrt(tolerance)``.
    """

    def vector(x: Array) -> Array:
        return jnp.ravel(residuals(x, *args))

    def value(x: Array) -> Array:
        return jnp.sum(vector(x) ** 2) / 2

    def derivatives(x: Array) -> Derivatives:
        misfit, slopes = jax.vmap(
            lambda direction: jax.jvp(vector, (x,), (direction,)), out_axes=(None, 0)
        )(jnp.eye(x.size))
        if x.size > _FEW_PARAMETERS:
            return misfit @ misfit / 2, slopes @ misfit, slopes @ slopes.T
        # Under vmap, thin matrix products would take as long as all the rest of the fit.
        curvature = jnp.sum(slopes[:, None] * slopes, axis=-1)
        return jnp.sum(misfit**2) / 2, jnp.sum(slopes * misfit, axis=-1), curvature

    return _from_starts(value, derivatives, start, lower, upper, tolerance, max_rounds)


def _value_and_gradient(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    if x.size > 1:
        return jax.value_and_grad(function)(x)
    # Forward mode stores nothing, which pays when the loss is a long scan.
    level, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
    return level, slope[None]


def _from_starts(
    value: Callable[[Array], Array],
    derivatives: Callable[[Array], Derivatives],
    start: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    tolerance: float,
    max_rounds: int,
) -> Minimum:
    starts = jnp.asarray(start, float)
    bounds = Bounds(*(jnp.full(starts.shape[-1], limit, float) for limit in (lower, upper)))
    search = functools.partial(_search, value, derivatives, bounds, tolerance, max_rounds)
    if starts.ndim == 1:
        return _describe(search(starts), bounds, starts)
    ends = jax.vmap(search)(starts)
    level = ends.derivatives[0]
    # Of starts that tie, prefer one that converged.
    handicap = jnp.where(ends.converged, 0, 100 * _goal(tolerance, level))
    best = jnp.argmin(jnp.where(jnp.isfinite(level), level + handicap, jnp.inf))
    return _describe(jax.tree.map(lambda leaf: leaf[best], ends), bounds, starts[best])


def _goal(tolerance: float, level: Array) -> Array:
    return tolerance + _ROUNDING * jnp.abs(level)


class _Round(NamedTuple):
    free: Array
    derivatives: Derivatives
    converged: Array
    finished: Array
    rounds: Array
    evaluations: Array


def _search(
    value: Callable[[Array], Array],
    derivatives: Callable[[Array], Derivatives],
    bounds: Bounds,
    tolerance: float,
    max_rounds: int,
    start: Array,
) -> _Round:
    def one_round(state: _Round) -> _Round:
        level, slope, hessian = found = derivatives(bounds.constrain(state.free))
        first, second = bounds.slopes(state.free)
        gradient = first * slope
        curvature = first[:, None] * hessian * first + jnp.diag(second * slope)
        basis, lowest = _whitening(curvature, gradient, state.free)
        goal = _goal(tolerance, level)
        gain = jnp.sum((gradient @ basis) ** 2)
        converged = (gain <= goal) & (lowest > _SADDLE) & jnp.isfinite(level)
        stop = converged | ~jnp.isfinite(gain + level) | (state.rounds >= max_rounds)
        free, steps = _descend(
            lambda free: value(bounds.constrain(free)),
            state.free,
            level,
            gradient,
            basis,
            # Overshoot the goal, so that the next Hessian seldom finds it missed.
            jnp.minimum(goal, gain) / 100,
            stop,
        )
        finished = stop | jnp.all(free == state.free)
        evaluations = state.evaluations + steps + 1
        return _Round(free, found, converged, finished, state.rounds + 1, evaluations)

    no, zero = jnp.array(False), jnp.array(0)
    blank = (jnp.zeros(()), jnp.zeros_like(start), jnp.zeros(2 * start.shape))
    first_round = _Round(bounds.release(start), blank, no, no, zero, zero)
    return lax.while_loop(lambda state: ~state.finished, one_round, first_round)


def _spectrum(hessian: Array, x: Array) -> tuple[Array, Array, Array]:
    """Scales that give the Hessian a unit diagonal, and its eigenpairs after that scaling."""
    size = jnp.maximum(1, jnp.abs(x)) ** 2
    diagonal = jnp.abs(jnp.diag(hessian))
    # Without a floor, rounding noise in the row of an idle parameter would be blown up to 1.
    diagonal = jnp.maximum(diagonal, _ROUNDING * jnp.max(diagonal * size) / size)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = scale[:, None] * hessian * scale
    if x.size == 1:
        return scale, scaled[0], jnp.ones_like(scaled)
    values, vectors = jnp.linalg.eigh(scaled)
    return scale, values, vectors


def _whitening(hessian: Array, gradient: Array, x: Array) -> tuple[Array, Array]:
    """Columns along which the curvature is 1, and the lowest scaled eigenvalue."""
    scale, values, vectors = _spectrum(hessian, x)
    # Damping that fades with the gradient keeps Newton's speed where the minimum is a whole
    # ridge (Li, Fukushima, Qi & Yamashita 2004).
    damping = jnp.clip(jnp.linalg.norm(scale * gradient) / 100, 1e-12, 1e-4)
    return scale[:, None] * vectors * lax.rsqrt(jnp.abs(values) + damping), values[0]


class _Step(NamedTuple):
    position: Array  # in whitened coordinates, as are the gradient and the direction
    level: Array
    gradient: Array
    direction: Array
    length: Array
    memory: Any
    steps: Array
    stop: Array


def _descend(
    value: Callable[[Array], Array],
    origin: Array,
    level: Array,
    gradient: Array,
    basis: Array,
    goal: Array,
    skip: Array,
) -> tuple[Array, Array]:
    """One round of L-BFGS, a gradient a pass. Returns the point reached and the passes made."""
    lbfgs = optax.scale_by_lbfgs(min(_MEMORY, origin.size), scale_init_precond=False)
    reach = jnp.maximum(_LONGEST_STEP, jnp.abs(origin) / 2)

    def along(matrix: Array, vector: Array) -> Array:
        # XLA fuses this under vmap, where a batch of tiny matrix products is slow.
        return jnp.sum(matrix * vector, axis=-1)

    def arrive(position: Array, level: Array, gradient: Array, memory: Any, steps: Array) -> _Step:
        uphill, memory = lbfgs.update(gradient, memory, position)
        length = jnp.minimum(1, jnp.min(reach / jnp.abs(along(basis, uphill))))
        # Negative curvature shows as a negative gain, and calls for a fresh Hessian.
        stop = ~(jnp.sum(gradient * uphill) > goal)
        return _Step(position, level, gradient, -uphill, length, memory, steps, stop)

    def one_step(state: _Step) -> _Step:
        position = state.position + state.length * state.direction
        level, gradient = _value_and_gradient(value, origin + along(basis, position))
        gradient = along(basis.T, gradient)
        before, after = (jnp.sum(g * state.direction) for g in (state.gradient, gradient))
        rise, promised = level - state.level, state.length * before
        # Near the minimum a decrease is lost in rounding, but the slope still tells
        # (Hager & Zhang 2005).
        levelled = (rise <= 1e-9 * jnp.abs(state.level)) & (jnp.abs(after) <= -0.9 * before)
        accept = ((rise <= _ARMIJO * promised) | levelled) & jnp.isfinite(level + after)
        parabola = jnp.nan_to_num(promised / (2 * (promised - rise)))
        steps = state.steps + 1
        retry = state._replace(length=state.length * jnp.clip(parabola, 0.1, 0.5), steps=steps)
        moved = arrive(position, level, gradient, state.memory, steps)
        return optax.tree.where(accept, moved, retry)

    zero, downhill = jnp.zeros_like(origin), -along(basis.T, gradient)
    # The first update of L-BFGS only records the point, so it is spared the compiling.
    memory = lbfgs.init(zero)._replace(count=jnp.ones((), jnp.int32), updates=-downhill)
    length = jnp.minimum(1, jnp.min(reach / jnp.abs(along(basis, downhill))))
    state = _Step(zero, level, -downhill, downhill, length, memory, jnp.array(0), skip)
    state = lax.while_loop(lambda s: ~s.stop & (s.steps < _STEPS_PER_ROUND), one_step, state)
    moved = jnp.any(state.position != 0)
    return jnp.where(moved, origin + along(basis, state.position), origin), state.steps


def _describe(end: _Round, bounds: Bounds, start: Array) -> Minimum:
    x = bounds.constrain(end.free)
    level, gradient, hessian = end.derivatives
    distance, width = bounds.distance(x), bounds.upper - bounds.lower
    room = jnp.where(jnp.isfinite(width), width, jnp.maximum(bounds.distance(start), _NEAR_BOUND))
    pressed = 2 * jnp.abs(gradient) >= distance * jnp.abs(jnp.diag(hessian))
    at_bound = pressed & (distance < _NEAR_BOUND * room)

    inside = ~at_bound
    scale, values, vectors = _spectrum(hessian * jnp.outer(inside, inside), x)
    # Along a curved ridge, the curvature is only as near to zero as the gradient is.
    noise = jnp.clip(10 * jnp.linalg.norm(scale * gradient * inside), 1e-10, 1e-5)
    curved = values > noise
    basis = (scale * inside)[:, None] * vectors
    covariance = (basis * jnp.where(curved, 1 / values, 0)) @ basis.T
    flat = inside & (jnp.sum(vectors**2 * ~curved, axis=1) > _FLAT_SHARE)
    rank = jnp.sum(curved) + jnp.sum(at_bound)
    return Minimum(
        x,
        level,
        end.converged,
        gradient,
        hessian,
        covariance,
        at_bound,
        flat,
        rank,
        end.evaluations,
    )

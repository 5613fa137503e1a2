"""A minimum under constraints, for a function that is too costly to have its Hessian taken.

The method of multipliers (Nocedal & Wright 2006, chapter 17) turns it into a few unconstrained
searches, each by optax's L-BFGS. The unknowns are mapped so that they cannot leave their limits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

# From the unknowns to the objective followed by each constraint's excess, and their Jacobian.
Measured = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_ROUNDS, _STEPS, _HALVINGS = 14, 150, 12
_FIRST_PENALTY, _LAST_PENALTY = 10.0, 1e7
_OFF_A_LIMIT = 1e-3  # where the map is flat, so that a search could not start
_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_begin, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class Found(NamedTuple):
    x: np.ndarray
    status: str  # "optimal", "unreachable" or "no convergence"
    unmet: np.ndarray  # for each constraint
    binding: np.ndarray
    state: tuple[Any, ...]  # for a search of nearly the same problem to go on from


class Limits(NamedTuple):
    """Each unknown's ends, which may be infinite, and its size."""

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray

    def at(self, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns and their slopes. A limit is a smooth minimum of the map, so is reached."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        shapes = (
            [np.sin(angle) ** 2, angle**2, -(angle**2)],
            [np.sin(2 * angle), 2 * angle, -2 * angle],
        )
        cases = [has_low & has_high, has_low, has_high]
        origin = np.select([has_low, has_high], [self.low, self.high], 0)
        x = origin + self.size * np.select(cases, shapes[0], angle)
        return np.clip(x, self.low, self.high), self.size * np.select(cases, shapes[1], 1)

    def angle_of(self, x: np.ndarray) -> np.ndarray:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        share = np.maximum(np.where(has_low, x - self.low, self.high - x) / self.size, _OFF_A_LIMIT)
        closed = np.arcsin(np.sqrt(np.minimum(share, 1 - _OFF_A_LIMIT)))
        return np.select(
            [has_low & has_high, has_low | has_high], [closed, np.sqrt(share)], x / self.size
        )


def minimise_within(
    measured: Measured,
    start: np.ndarray,
    limits: Limits,
    equal: np.ndarray,
    tolerance: float,
    after: Found | None = None,
) -> Found:
    """Bring each excess to 0 or below, or to 0 where it must be `equal`.

    `tolerance` is a distance, as a share of the unknowns' sizes.
    """
    angle, multipliers, penalty = limits.angle_of(start), np.zeros(len(equal)), _FIRST_PENALTY
    values, jacobian = measured(limits.at(angle)[0])
    # Each function is measured in the distance that would change it by as much.
    units = np.linalg.norm(jacobian * limits.size, axis=1)
    units = np.where(units > 0, units, np.where(values != 0, np.abs(values), 1))
    if after is not None:
        angle, multipliers, penalty, units = after.state

    def merit(angle: np.ndarray) -> tuple[float, np.ndarray, Any]:
        x, slopes = limits.at(angle)
        values, jacobian = measured(x)
        values, jacobian = values / units, jacobian / units[:, None]
        force = multipliers + penalty * values[1:]
        force = np.where(equal, force, np.maximum(force, 0))
        gradient = jacobian[0] + force @ jacobian[1:]
        return (
            values[0] + force @ force / (2 * penalty),
            gradient * slopes,
            (values, force, gradient, jacobian),
        )

    status, before, earlier = "no convergence", np.inf, np.inf
    for _ in range(_ROUNDS):
        angle, (values, force, gradient, jacobian), ended = _descend(merit, angle, tolerance)
        x, steepness = limits.at(angle)[0], np.linalg.norm(jacobian[1:] * limits.size, axis=1)
        excess = np.where(equal, np.abs(values[1:]), np.maximum(values[1:], 0)) / np.clip(
            steepness, 1e-3, 1
        )
        slack = np.abs(force - multipliers).max(initial=0) / penalty
        pulled = np.clip(x - gradient * limits.size**2, limits.low, limits.high) - x
        stationary = np.abs(pulled / limits.size).max() < max(0.02, 30 * tolerance) * (
            1 + np.abs(force).sum()
        )
        settled = abs(values[0] - earlier) <= tolerance or not len(equal)
        if (
            max(slack, excess.max(initial=0)) <= tolerance
            and ended
            and (settled or slack == 0)
            and stationary
        ):
            status = "optimal"
            break
        if penalty >= _LAST_PENALTY and excess.max(initial=0) > tolerance:
            status = "unreachable"
            break
        multipliers, earlier = force, values[0]
        penalty *= 1 if slack < max(before / 5, tolerance) else 10 if slack < 0.9 * before else 100
        angle, before = angle if stationary else limits.angle_of(x), slack
    near = np.isclose(x, [limits.low, limits.high], rtol=0, atol=tolerance * limits.size)
    return Found(
        np.select(list(near), [limits.low, limits.high], x),
        status,
        excess > tolerance,
        force != 0,
        (angle, force, min(penalty, 1e3), units),
    )


def _descend(
    merit: Callable[[np.ndarray], tuple[float, np.ndarray, Any]],
    angle: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, Any, bool]:
    """The end of one search, what `merit` said there, and whether it had stopped gaining."""
    (level, gradient, said), memory, idle = merit(angle), _begin(angle), 0
    for _ in range(_STEPS):
        turned, memory = _direction(gradient, memory, angle)
        direction = -np.asarray(turned)
        if not direction @ gradient < 0:  # the function is not convex here
            direction, memory = -gradient, _begin(angle)
        direction *= min(1, 0.5 / max(np.abs(direction).max(), 1e-300))
        for _ in range(_HALVINGS):
            trial, fall = merit(angle + direction), direction @ gradient
            if trial[0] <= level + 1e-4 * fall and np.isfinite(trial[1]).all():
                break
            if np.abs(direction).max() < tolerance / 10:
                return angle, said, True
            direction *= np.clip(
                np.nan_to_num(-fall / (2 * (trial[0] - level - fall)), nan=0.3), 0.05, 0.5
            )
        else:
            return angle, said, True
        idle = idle + 1 if level - trial[0] <= tolerance / 100 else 0
        angle, (level, gradient, said) = angle + direction, trial
        if idle == 3 or not gradient.any():
            return angle, said, True
    return angle, said, False

"""Reaching targets exactly, by the smallest change, or else coming as near as the limits allow.

Each start first seeks the targets alone. From those that arrive, the method of multipliers
(Nocedal & Wright 2006, chapter 17) slides along the targets to the smallest change.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxdemog.analysis.calibration.problem import Point, Search

REACHED = 1e-9  # the largest miss that counts as none: a ratio, or a difference of shares
_NEARLY = 1e-5
# A faint pull towards the model's own values, without which an unreachable target would drive a
# parameter that has no limit to infinity.
_TETHER = 1e-7
_FIRST_PULL = 0.03  # relative to the targets' slopes, so that each update gains three digits
_LEAST_PULL = 1e-6  # as a share of the first
_UPDATES = 25


class Outcome(NamedTuple):
    point: Point
    status: str  # "reached", "unreachable" or "no convergence"
    others: list[np.ndarray]  # further solutions, if they are separate points
    is_smallest: bool = True  # False if the search for the smallest change did not converge


def reach(problem: Search, price: np.ndarray) -> Outcome:
    """Meet the targets, minimising the sum of ``(price * change) ** 2``."""
    goal = np.array([np.log(t.value) if t.is_logged else t.value / t.unit for t in problem.targets])
    unit = np.ones_like(goal)
    price = price / np.exp(np.mean(np.log(price * problem.scale)[problem.moves]))
    price = np.where(problem.moves, price, 1 / problem.scale)

    def miss(point: Point) -> float:
        return float(np.nan_to_num(np.linalg.norm(point.predictions - goal), nan=np.inf))

    def change(point: Point) -> float:
        return float(np.linalg.norm(price * (point.x - problem.anchor)))

    if miss(unchanged := problem.at(problem.origin)) <= REACHED and change(unchanged) == 0:
        return Outcome(unchanged, "reached", [])
    tethered = problem.weights(goal, unit, np.where(problem.moves, _TETHER, 1) / problem.scale)
    ends = []
    for start in problem.starts:
        point, fit = problem.descend(start, tethered, 1e-24)
        ends.append((problem.settled(point, fit), bool(fit.converged)))

    # A target may be so far off that only the tether kept a start from it.
    loose = tethered._replace(pull=np.where(problem.moves, 0, tethered.pull))
    arrived = [point for point, _ in ends]
    if miss(closest := min(arrived, key=miss)) >= _NEARLY:
        arrived = [problem.descend(closest.x, loose, 1e-24)[0]]
    solutions, proofs = [], []
    for point in _distinct([point for point in arrived if miss(point) < _NEARLY], problem):
        if is_underdetermined(problem, point):
            point, proven = _smallest_change(problem, point, goal, price)
            proofs += [change(point)] if proven else []
        if not is_underdetermined(problem, point) or miss(point) > REACHED / 100:
            point = problem.settled(*problem.descend(point.x, loose, 1e-28))
        solutions.append(point)
    solutions = sorted((point for point in solutions if miss(point) <= REACHED), key=change)
    if solutions:
        best, *others = _distinct(solutions, problem)
        if not is_underdetermined(problem, best):
            return Outcome(best, "reached", [point.x for point in others])
        return Outcome(best, "reached", [], min(proofs, default=np.inf) <= change(best) * 1.0001)

    least = min(miss(point) for point, _ in ends)
    nearest = [end for end in ends if miss(end[0]) <= least * (1 + 1e-7)]
    proven = least > REACHED and any(converged for _, converged in nearest)
    point = min((point for point, _ in nearest), key=change)
    return Outcome(point, "unreachable" if proven else "no convergence", [])


def is_underdetermined(problem: Search, point: Point) -> bool:
    """Whether the free parameters can move together and leave every target as it is."""
    slopes = np.nan_to_num(point.jacobian * problem.scale)[:, problem.moves]
    count = slopes.shape[1]
    return count > 1 and bool(np.linalg.matrix_rank(slopes, rtol=1e-7) < count)


def _distinct(points: list[Point], problem: Search) -> list[Point]:
    kept: list[Point] = []
    for point in points:
        if all(np.max(np.abs(point.x - other.x) / problem.scale) > 1e-4 for other in kept):
            kept.append(point)
    return kept


def _smallest_change(
    problem: Search, point: Point, goal: np.ndarray, price: np.ndarray
) -> tuple[Point, bool]:
    """The smallest change near `point`, and whether the search for it converged."""
    slope = float(np.linalg.norm(np.nan_to_num(point.jacobian / price)))
    distance = float(np.linalg.norm(price * (point.x - problem.anchor)))
    first = _FIRST_PULL * min(slope, 1 / max(distance, 1)) or _TETHER
    pull, shift, before = first, np.zeros_like(goal), np.inf
    for _ in range(_UPDATES):
        weights = problem.weights(goal - shift, np.ones_like(goal), pull * price)
        point, fit = problem.descend(point.x, weights, (1e-8 * pull) ** 2)
        misses = point.predictions - goal
        now = float(np.linalg.norm(misses))
        if not now > REACHED / 100 or (now < _NEARLY / 100 and not fit.converged):
            break
        shift = shift + misses
        if now > before / 10 and pull > _LEAST_PULL * first:
            pull, shift = pull / 10, shift / 100
        before = now
    return problem.settled(point, fit), bool(fit.converged) and now < _NEARLY

"""One calibration's unknowns, limits and starting points, and a descent within the limits."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxdemog.analysis.calibration import equations, limits
from jaxdemog.analysis.calibration.counts import CountSeries
from jaxdemog.analysis.calibration.equations import Equations, Given, Weights
from jaxdemog.analysis.calibration.targets import Target
from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.faults import first_cell
from jaxdemog.inference.minimise import Minimum
from jaxdemog.outputs.row_function import RowFunction

_STARTS = 8
_CANDIDATES = 200  # random points, from which the possible ones become starts
# Past so many stages, each start costs seconds.
_LARGE_MODEL = 150
_INSIDE = 1e-4  # share of its size by which a start is moved off a limit
_ON_A_LIMIT = 1e-7
_TOLERATED_EXCESS = 1e-10
_MULTIPLIER_UPDATES = 12


class Point(NamedTuple):
    """The predictions at some values of the unknowns."""

    x: np.ndarray
    predictions: np.ndarray
    jacobian: np.ndarray
    excess: np.ndarray


class Search:
    """The unknowns are the free parameters, followed by a series' initial numbers."""

    def __init__(
        self,
        function: RowFunction,
        free: Mapping[str, limits.Range],
        targets: list[Target],
        series: CountSeries | None,
    ) -> None:
        model, self.notes = function.model, function.notes
        self.model, self.free, self.targets, self.series = model, list(free), targets, series
        guesses = series.guesses if series else {}
        central = model.central
        self.names = [*free, *guesses]
        self.anchor = np.array([*(central[name] for name in free), *guesses.values()])
        columns = tuple((function.columns.index(t.name), t.is_logged) for t in targets)
        self.equations = Equations(function.form, columns, function.is_slow)
        units, census = np.array([t.unit for t in targets]), series.census if series else None
        self.given = Given(function.constants, units, np.ones(len(model.stages)), census)
        self._check_central_values()

        sizes = [(0, np.inf)] * len(guesses)
        self._stated = np.array([*limits.stated_limits(free, model), *sizes])
        self._unbounded = np.array(
            [free[name][1] is None for name in free] & np.isinf(self._stated[: len(free), 1])
        )
        self.moves = np.ones(len(self.names), bool)
        self._set_limits()
        self._require_slopes()
        for name in function.steps_in(self.free):
            warn(
                f"{name} acts in steps, and the search follows only its effect between them. "
                f"Compare whole steps with `jaxdemog sweep --grid {name}=...`."
            )

    def _check_central_values(self) -> None:
        parts = jax.device_get(equations.matrices(self.equations, self.anchor, self.given))
        for part in parts:
            if cell := first_cell(~((part >= 0) & (part < np.inf))):
                to, origin = cell
                arc = f"{self.model.stages[origin]} -> {self.model.stages[to]}"
                raise InputError(
                    f"at the model's central values, {arc} is {part[to, origin]:g}. "
                    "A calibration must start from a possible life cycle."
                )
        if len(parts) == 2:
            survival = parts[0].sum(axis=0)
            self.given = self.given._replace(ceiling=np.maximum(1, survival))
            if survival.max() > 1 + 1e-9:
                stage = self.model.stages[survival.argmax()]
                warn(f"survival of {stage} is {survival.max():.4g}, above 1, before any change.")

    def possible(self, x: np.ndarray) -> bool:
        """Whether no entry is negative or missing, and no stage's survival is above 1."""
        parts = jax.device_get(equations.matrices(self.equations, x, self.given))
        return limits.is_possible(parts, self.given.ceiling)

    def _set_limits(self) -> None:
        moving = np.flatnonzero(self.moves[: len(self.free)])
        self.origin = np.where(self.moves, np.clip(self.anchor, *self._stated.T), self.anchor)
        if not self.possible(self.origin):
            raise InputError(
                "the ranges given allow no life cycle near the model's own: a survival would be "
                "above 1, or an entry negative."
            )

        def possible(values: np.ndarray) -> bool:
            x = self.origin.copy()
            x[moving] = values
            return self.possible(x)

        found = np.where(self.moves[:, None], self._stated, [-np.inf, np.inf])
        found[moving] = limits.narrowed(
            found[moving], self.origin[moving], self._unbounded[moving], possible
        )
        self.low, self.high = found.T
        width = self.high - self.low
        self.scale = np.where(self.origin != 0, np.abs(self.origin), np.minimum(width, 1))
        self.stuck = width <= 1e-9 * self.scale
        self.starts = [] if self.stuck.any() else self._starts()

    def alone(self, name: str) -> Search:
        """The same calibration with only one of the parameters free."""
        problem = copy.copy(self)
        problem.moves = np.array([other == name for other in self.names])
        problem._set_limits()
        return problem

    def _starts(self) -> list[np.ndarray]:
        """The model's own values, then points spread over the limits. They never vary."""
        wanted = 2 if self.equations.slow or len(self.model.stages) > _LARGE_MODEL else _STARTS
        rng, starts = np.random.default_rng(0), [self._inside(self.origin)]
        shape = (_CANDIDATES // _STARTS, len(self.names), _STARTS)
        strata = rng.permuted(np.broadcast_to(np.arange(_STARTS), shape), axis=2)
        shares = ((strata + rng.random(shape)) / _STARTS).transpose(0, 2, 1).reshape(-1, shape[1])
        low = np.where(np.isfinite(self.low), self.low, self.origin - 4 * self.scale)
        high = np.where(np.isfinite(self.high), self.high, self.origin + 4 * self.scale)
        varied = self.moves & (np.arange(len(self.names)) < len(self.free))
        for share in shares:
            x = np.where(varied, low + share * (high - low), self.origin)
            if len(starts) < wanted and self.possible(x):
                starts.append(x)
        return starts

    def _require_slopes(self) -> None:
        for i in np.flatnonzero(self.stuck):
            raise limits.no_slope(self.names[i], "cannot move a little either way")
        points = [self.at(x) for x in self.starts]
        defined = [p for p in points if np.isfinite(p.predictions).all()]
        if not defined:
            first = int(np.argmin(np.isfinite(points[0].predictions)))
            name = self.targets[first].name if first < len(self.targets) else "the stable stage"
            raise InputError(
                f"{name} is zero, infinite or undefined at every value tried. "
                "Run `jaxdemog analyze` on the model to see why."
            )
        self.starts = [point.x for point in defined]
        slopes = np.abs(np.vstack([point.jacobian for point in defined])) * self.scale
        for i in np.flatnonzero(np.all(slopes < 1e-11, axis=0)[: len(self.free)]):
            what = "the counts" if self.series else ", ".join(t.name for t in self.targets[:6])
            raise limits.no_slope(self.names[i], f"has no effect on {what}, or acts only in steps")

    def at(self, x: np.ndarray) -> Point:
        """The predictions at `x`."""
        jacobian, (predictions, excess) = jax.device_get(
            equations.linearised(self.equations, x, self.given)
        )
        return Point(x, predictions, jacobian, excess)

    def weights(self, goal: np.ndarray, weight: np.ndarray, pull: np.ndarray) -> Weights:
        """A sum of squares whose barriers are far steeper than the rest of it."""
        count = len(self.model.stages) * (3 if self.model.is_split else 1)
        barrier = 30 * float(np.linalg.norm(weight))
        return Weights(
            self.scale, self.anchor, self.moves, pull, goal, weight, np.zeros(count), barrier
        )

    def _inside(self, x: np.ndarray) -> np.ndarray:
        gap = _INSIDE * np.minimum(self.scale, self.high - self.low)
        return np.clip(x, self.low + gap, self.high - gap)

    def descend(self, x: np.ndarray, w: Weights, tolerance: float) -> tuple[Point, Minimum]:
        """Minimise from `x`. Limits that join several parameters are kept by multipliers."""
        for _ in range(_MULTIPLIER_UPDATES):
            given = (self._inside(x), self.given, w, np.array([self.low, self.high]))
            fit = jax.device_get(equations.minimum(self.equations, *given, float(tolerance)))
            x = np.where(self.moves, np.clip(fit.x * self.scale, self.low, self.high), self.anchor)
            point = self.at(x)
            margin = np.maximum(0, w.margin + point.excess)
            if not np.abs(margin - w.margin).max(initial=0) > _TOLERATED_EXCESS:
                break
            w = w._replace(margin=margin)
        return point, fit

    def settled(self, point: Point, fit: Minimum) -> Point:
        """`point`, exactly on the limits that it presses against and never past one."""
        x = point.x
        for limit in (self.low, self.high):
            x = np.where(fit.at_bound & (np.abs(x - limit) < _ON_A_LIMIT * self.scale), limit, x)
        retreats = [x + share * (self.origin - x) for share in 10.0 ** np.arange(-12, 1)]
        for candidate in (x, point.x, *retreats):
            if (
                self.possible(candidate)
                and np.isfinite((at := self.at(candidate)).predictions).all()
            ):
                return at
        return self.at(self.origin)

    def on_a_limit(self, x: np.ndarray) -> np.ndarray:
        """Which unknowns lie on one of their own limits."""
        return np.asarray(np.minimum(x - self.low, self.high - x) <= _ON_A_LIMIT * self.scale)

    def outputs(self, point: Point) -> np.ndarray:
        """The value of each target's quantity."""
        values = point.predictions[: len(self.targets)]
        logged = np.array([target.is_logged for target in self.targets], bool)
        return np.where(logged, np.exp(np.where(logged, values, 0)), values * self.given.units)

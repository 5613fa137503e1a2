"""A search for free parameters under conditions on statistics, for `optimize` and `calibrate`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdemog.analysis.calibration import limits
from jaxdemog.analysis.decisions.statistics import CHECKS, Sampled, Statistic, outside_brackets
from jaxdemog.core.errors import InputError, checked_seed, warn, whole_number
from jaxdemog.inference.constrained import Found, Limits, minimise_within
from jaxdemog.models.model import Model
from jaxdemog.outputs.steps import Extent

MOST_SAMPLES, MOST_CONDITIONS = 2**20, 50
_TOLERANCE, _SIMULATED_TOLERANCE = 1e-6, 1e-3
_SHARES_TRIED = (0.01, 0.05, 0.25, 0.6, 0.95)  # of each range, for a start that is off any plateau


class Condition(NamedTuple):
    """A formula of statistics that is at most (1), at least (-1) or equal to (0) a `limit`."""

    formula: str
    sign: int
    limit: float

    @classmethod
    def of(cls, text: str) -> Condition:
        signs = outside_brackets(str(text), r"<=?|(?<!-)>=?|==?")
        limit = (
            re.fullmatch(
                r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?\s*", str(text)[signs[0].end() :]
            )
            if signs
            else None
        )
        if len(signs) != 1 or not limit:
            raise InputError(
                f"{text!r}: write a formula, then <=, >= or =, then a number, as in "
                '"chance(growth_rate < 1) <= 0.1".'
            )
        return cls(
            text[: signs[0].start()].strip(),
            {"<": 1, ">": -1, "=": 0}[signs[0][0][0]],
            float(limit[0]),
        )

    def __str__(self) -> str:
        return f"{self.formula} {('=', '<=', '>=')[self.sign]} {self.limit:g}"


class Planning:
    """The free parameters, their limits and the conditions. An objective is the first formula."""

    def __init__(
        self,
        model: Model,
        free: Mapping[str, limits.Range],
        objective: str | None,
        conditions: Sequence[Condition],
        samples: int | None,
        seed: int,
    ) -> None:
        if len(conditions) > MOST_CONDITIONS:
            raise InputError(f"give at most {MOST_CONDITIONS} constraints.")
        self.model, self.free, self.conditions = model, list(free), list(conditions)
        self.anchor = np.array([model.central[name] for name in free])
        self.low, self.high = self._limits(free)
        width = self.high - self.low
        self.scale = np.where(
            np.isfinite(width), width, np.where(self.anchor != 0, np.abs(self.anchor), 1)
        )
        self._box, self._first = Limits(self.low, self.high, self.scale), int(objective is not None)
        low = np.where(np.isfinite(self.low), self.low, self.anchor - 2 * self.scale)
        high = np.where(np.isfinite(self.high), self.high, self.anchor + 4 * self.scale)
        self._starts = [
            np.clip(self.anchor, low, high),
            *(low + s * (high - low) for s in _SHARES_TRIED),
        ]
        extents = dict(
            zip(
                free,
                map(Extent, low.tolist(), self._starts[0].tolist(), high.tolist()),
                strict=True,
            )
        )
        texts = [objective] if objective is not None else []
        count = samples and whole_number("samples", samples, 32, MOST_SAMPLES)
        self.sampled = Sampled(
            model, extents, texts + [c.formula for c in conditions], count, checked_seed(seed)
        )
        for name in self.sampled.function.steps_in(self.free):
            raise limits.no_slope(name, "acts in steps")
        for i, condition in enumerate(conditions):
            if self.is_chance(i) and not 0 <= condition.limit <= 1:
                raise InputError(f"{condition}: a chance is from 0 to 1. Write 10 % as 0.1.")

    def _limits(self, free: Mapping[str, limits.Range]) -> np.ndarray:
        """As stated, less the values at which the central life cycle is impossible."""
        stated, central = limits.stated_limits(free, self.model), self.model.central
        if all(None not in ends for ends in free.values()):
            return stated.T
        build = jax.jit(self.model.trace())

        def possible(x: np.ndarray) -> bool:
            values = central | dict(zip(free, x.tolist(), strict=True))
            A, *parts = jax.device_get(build(*values.values(), *[0.0] * len(self.model.feedback)))
            return limits.is_possible(parts or [A], 1)

        start, open_ended = np.clip(self.anchor, *stated.T), np.isinf(stated[:, 1])
        return (
            limits.narrowed(stated, start, open_ended, possible) if possible(start) else stated
        ).T

    def is_chance(self, i: int) -> Statistic | None:
        text, found = self.sampled.formulas[self._first + i]
        statistic = found.get(text.strip())
        return statistic if statistic and statistic.kind == "chance" else None

    def search(
        self,
        cost: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[float, np.ndarray]],
        conditions: Sequence[Condition],
        start: np.ndarray | None = None,
    ) -> Found:
        """Minimise ``cost(x, formulas, Jacobian)`` under `conditions`, whose limits may be new."""
        # A chance of at most a is a quantile at a of at least 0, which has a slope even where the
        # chance itself is stuck at 0 or 1.
        quantiles = {
            self._first + i: Statistic("quantile", chance.of, condition.limit)
            for i, condition in enumerate(conditions)
            if (chance := self.is_chance(i))
        }
        as_quantile = np.array([self._first + i in quantiles for i in range(len(conditions))], bool)
        signs = np.array([c.sign or 1 for c in conditions]) * np.where(as_quantile, -1, 1)
        levels: Any = np.where(as_quantile, 0, [c.limit for c in conditions])
        equal = np.array([c.sign == 0 for c in conditions], bool)

        def measured(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, jacobian = self.sampled.evaluate(x, 0, quantiles)
            level, slope = cost(x, values, jacobian)
            excess = signs * (values[self._first :] - levels)
            return np.r_[level, excess], np.vstack(
                [slope, signs[:, None] * jacobian[self._first :]]
            )

        if start is None:
            start = self._best_start(measured, equal)
        tolerance = _SIMULATED_TOLERANCE if self.sampled.is_simulated else _TOLERANCE
        found = minimise_within(measured, start, self._box, equal, tolerance)
        if found.status != "optimal" or not found.binding.any() or self.sampled.samples == 1:
            return found
        # The search's own sample is a little off. Further ones say by how much, and it goes again.
        own, *others = (
            self.sampled.evaluate(found.x, k, quantiles)[0]
            for k in (0, *range(CHECKS + 1, 2 * CHECKS + 1))
        )
        levels = levels + np.nan_to_num(own - np.mean(others, axis=0))[self._first :]
        return minimise_within(measured, found.x, self._box, equal, tolerance, found)

    def _best_start(
        self, measured: Callable[..., tuple[np.ndarray, np.ndarray]], equal: np.ndarray
    ) -> np.ndarray:
        starts = [self._box.at(self._box.angle_of(x))[0] for x in self._starts]
        tried = [(x, *found) for x in starts if np.isfinite((found := measured(x))[0]).all()]
        if not tried:
            raise InputError(
                "a formula is infinite or undefined in most draws, at every value tried. Run "
                "`jaxdemog sweep` with its outputs to see why."
            )
        # In `calibrate` the first row is only the cost of changing.
        slopes = np.abs([jacobian[1 - self._first :] for *_, jacobian in tried]) * self.scale
        acts = (slopes > 1e-11 * slopes.max(axis=(0, 2), keepdims=True)).any(axis=(0, 1))
        for name in np.array(self.free)[~acts]:
            raise limits.no_slope(name, "has no effect on the objective or the conditions")

        def rank(point: tuple[np.ndarray, ...]) -> tuple[int, float, float]:
            _, values, jacobian = point
            steepness = np.linalg.norm(jacobian * self.scale, axis=1)
            excess = np.where(equal, np.abs(values[1:]), np.maximum(values[1:], 0))
            flat = np.r_[self._first, excess > 0] * (steepness == 0)
            return (
                int(flat.sum()),
                float(np.sum(excess / np.maximum(steepness[1:], 1e-300))),
                values[0],
            )

        return min(tried, key=rank)[0]

    def explain(self, found: Found) -> None:
        """Warn of a search that failed, and of a plan that takes a survival past 1."""
        unmet = [str(c) for c, fails in zip(self.conditions, found.unmet, strict=True) if fails]
        if found.status == "unreachable":
            what = (
                f"{' and '.join(unmet)} conflict" if len(unmet) > 1 else f"{unmet[0]} cannot be met"
            )
            warn(
                f"{what} within the ranges searched. The result is the nearest. Relax a limit, "
                "free more parameters, or widen a range with --free NAME=LOW:HIGH."
            )
        elif found.status != "optimal":
            warn("the search did not converge. Give narrower ranges with --free NAME=LOW:HIGH.")
        _, U, _ = self.model.matrices(dict(zip(self.free, found.x, strict=True)))
        if U is not None and U.sum(axis=0).max() > 1 + 1e-9:
            warn("with these values, survival from some stage is above 1. Narrow the ranges.")

    def said(self) -> list[str]:
        """How the result was checked."""
        count = self.sampled.samples
        checked = f"The search saw {count:,} draws. The values shown are unsmoothed, from "
        checked += f"{CHECKS} fresh samples of that size."
        notes = [note for note in self.sampled.function.notes if "luck" not in note]
        return [checked, *notes] if count > 1 else notes

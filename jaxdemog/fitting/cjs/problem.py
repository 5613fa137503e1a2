"""One model and its data, as the arrays that the minimiser takes."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError
from jaxdemog.fitting.cjs.design import Predictor
from jaxdemog.fitting.cjs.goodness import next_sighting
from jaxdemog.fitting.cjs.likelihood import Layout, Tally, negative_log_likelihood, tally
from jaxdemog.fitting.cjs.variables import classes
from jaxdemog.inference.minimise import minimise

# Compiling takes seconds and a small fit milliseconds, so small models are padded to a few
# shapes: the first of these sizes that is enough, or else their own size.
_PADDED_INTERVALS = (12, 24)
_PADDED_PROFILES = (32, 256, 1024)
_PADDED_ROWS = (256, 2048, 16_384)
_PADDED_COEFFICIENTS = (24, 48)
_FEW_COEFFICIENTS = 8  # a shape of its own with many profiles, where 24 would be slow
# The Hessian carries a derivative for each coefficient through every cell.
_MOST_CELL_DERIVATIVES = 100_000_000
_MOST_ROUNDS = 100


class Summit(NamedTuple):
    """Where a search ended."""

    point: np.ndarray
    loss: float  # minus log L
    converged: bool
    hessian: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood in *working* coefficients: those of each predictor's orthogonal basis."""

    layout: Layout
    counts: Tally
    marked: np.ndarray  # first releases, by interval and profile
    profile: np.ndarray  # of each history
    is_survival: np.ndarray  # for each row of the layout

    @property
    def size(self) -> int:
        return self.layout.rows.shape[1]

    @property
    def is_small(self) -> bool:
        return self.marked.shape[1] <= _PADDED_PROFILES[-1]

    def nearest(self, logits: np.ndarray) -> np.ndarray:
        """The coefficients that come closest to giving each row its logit."""
        rows = self.layout.rows
        return logits @ rows / np.sum(rows**2, axis=0)

    def descend(self, start: np.ndarray, pin: tuple[int, float] | None = None) -> Summit:
        """The nearest maximum. With `pin`, that row of the layout is held at that logit."""
        return self._minimise(start, self.counts, _MOST_ROUNDS, pin)

    def curvature(self, point: np.ndarray, counts: Tally) -> np.ndarray:
        """The Hessian at `point`. A search of no rounds gives it with no more compiling."""
        return self._minimise(point, counts, 0, None).hessian

    def _minimise(
        self, start: np.ndarray, counts: Tally, rounds: int, pin: tuple[int, float] | None
    ) -> Summit:
        layout, size = self.layout, self.size
        (intervals, profiles), rows, width = self.marked.shape, len(layout.rows), size
        if self.is_small:
            intervals = _enough(intervals, _PADDED_INTERVALS)
            profiles, rows = _enough(profiles, _PADDED_PROFILES), _enough(rows, _PADDED_ROWS)
            few = (_FEW_COEFFICIENTS,) if profiles == _PADDED_PROFILES[-1] else ()
            width = _enough(size, few + _PADDED_COEFFICIENTS)
        # Added cells point to row 0, a rate of 0, and hold no animals.
        layout = Layout(
            _pad(layout.rows, rows, width),
            _pad(layout.offset, rows),
            _pad(layout.row_of, 2, intervals, profiles),
            _pad(layout.lengths, intervals),
        )
        counts = Tally(*(_pad(count, intervals, profiles) for count in counts))
        row, logit = pin or (0, 0.0)
        penalties = (1.0 * (np.arange(width) >= size), layout.rows[row], np.float64(logit))
        end = minimise(_loss, _pad(start, width), (layout, counts, *penalties), max_rounds=rounds)
        hessian = np.asarray(end.hessian)[:size, :size]
        return Summit(np.asarray(end.x)[:size], float(end.value), bool(end.converged), hessian)


def _loss(x: Array, layout: Layout, counts: Tally, spare: Array, row: Array, logit: Array) -> Array:
    """Minus log L, and penalties that hold padded coefficients at 0 and a row at a logit."""
    penalties = jnp.sum(spare * x**2) + (jnp.sum(row * x) - logit) ** 2
    return negative_log_likelihood(x, layout, counts) + penalties


def _enough(size: int, choices: tuple[int, ...]) -> int:
    return next((choice for choice in choices if choice >= size), size)


def _pad(array: np.ndarray, *shape: int) -> np.ndarray:
    if array.shape == shape:
        return array
    return np.pad(array, [(0, full - own) for full, own in zip(shape, array.shape, strict=True)])


def build_problem(phi: Predictor, p: Predictor) -> Problem:
    """Join the two predictors, and tally the animals that have the same rates under both."""
    data = phi.coding.variables.data
    profile, examples = classes([phi.animal_class, p.animal_class], len(data.count))
    shape = (len(data.intervals), len(examples))
    (n_phi, split), (n_p, rest) = ((len(x.rows), x.basis.shape[1]) for x in (phi, p))
    if split + rest == 0:
        raise InputError("every rate is fixed, so there is nothing to estimate.")
    if shape[0] * shape[1] * (split + rest) > _MOST_CELL_DERIVATIVES:
        raise InputError(
            f"{shape[1]:,} distinct animals x {shape[0]} intervals x {split + rest} coefficients "
            f"is past the limit of {_MOST_CELL_DERIVATIVES:,}. Round the covariates, so that more "
            "animals are alike."
        )
    rows = np.zeros((n_phi + n_p, split + rest))
    rows[:n_phi, :split], rows[n_phi:, split:] = phi.rows @ phi.basis, p.rows @ p.basis
    index = np.stack(
        [phi.index[:, phi.animal_class[examples]], p.index[:, p.animal_class[examples]] + n_phi]
    )
    layout = Layout(rows, np.concatenate([phi.offset, p.offset]), index, data.intervals)

    def total(chosen: np.ndarray) -> np.ndarray:
        animal, interval = np.nonzero(chosen)
        cell = interval * shape[1] + profile[animal]
        return np.bincount(cell, np.abs(data.count)[animal], shape[0] * shape[1]).reshape(shape)

    released = data.seen[:, :-1] & data.at_risk
    returned = released & (next_sighting(data.seen)[:, :-1] <= shape[0])
    counts = tally(total(released), total(returned), total(data.seen[:, 1:] & data.at_risk))
    marked = total(np.arange(shape[0]) == data.first[:, None])
    return Problem(layout, counts, marked, profile, np.arange(len(rows)) < n_phi)

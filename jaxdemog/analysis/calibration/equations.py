"""A calibration as compiled functions of its unknowns: the free parameters, then initial numbers.

Every stage of every search minimises one sum of squares and differs only in its weights, so a
model is compiled once for each choice of free parameters and targets, whatever their values.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.analysis.calibration.counts import Census, log_expected
from jaxdemog.core.compiling import BRIEF, BULK, compiled
from jaxdemog.inference.minimise import Minimum, least_squares
from jaxdemog.outputs.blocks import DenseBlock, Form
from jaxdemog.outputs.terms import Joined


class Given(NamedTuple):
    """What stays the same throughout a calibration."""

    constants: Any  # of the row function
    units: np.ndarray  # of each target
    ceiling: np.ndarray  # of each stage's survival
    census: Census | None


class Weights(NamedTuple):
    """The sum of squares to minimise. Its unknowns are divided by `scale`."""

    scale: np.ndarray
    anchor: np.ndarray  # the unknowns before any change
    moves: np.ndarray  # False for one that is held at its anchor
    pull: np.ndarray  # weight of each unknown's distance from its anchor
    goal: np.ndarray  # of each prediction
    weight: np.ndarray  # of each prediction's distance from its goal
    margin: np.ndarray  # added to each excess: its Lagrange multiplier, in the excess's own units
    barrier: float  # weight of a positive excess


class _Clamped(DenseBlock):
    """A trial step may pass a limit. It needs an answer there, for the barrier to push it back."""

    def build(self, live: Sequence[Array]) -> list[Array]:
        parts = [jnp.where(part < 0, 0, part) for part in super().build(live)]
        return parts if len(parts) == 1 else [parts[1] + parts[2], *parts[1:]]


@dataclasses.dataclass(frozen=True)
class Equations:
    """All that the compiled code depends on. Equal ones share a compilation."""

    form: Form  # whose varying parameters are the free ones
    targets: tuple[tuple[int, bool], ...]  # the column of each, and whether it is logged
    slow: bool  # whether running takes longer than compiling, so that optimising the code pays

    def _row(self, kind: type[DenseBlock], x: Any, given: Given) -> DenseBlock:
        return kind(self.form, dict(zip(self.form.varying, x, strict=False)), given.constants, 1)

    def matrices(self, x: Any, given: Given) -> list[Array]:
        """`U` and `F`, or `A` alone. A plain function has none."""
        built = [matrix[0] for matrix in self._row(DenseBlock, x, given).matrices]
        return built[1:] or built

    def evaluate(self, x: Array, given: Given) -> tuple[Array, Array]:
        """Predictions (targets, then log counts), and the excesses that must not be above 0."""
        parts, row = self.matrices(x, given), self._row(_Clamped, x, given)
        excess = [-jnp.min(jnp.where(part == 0, 1, part), axis=0) for part in parts]
        if len(parts) == 2:
            excess.append(row.matrices[1][0].sum(axis=0) - given.ceiling)
        columns = [column for array in row[Joined(self.form.terms)].values for column in array]
        predictions = [
            jnp.log(columns[column]) if logged else columns[column] / unit
            for (column, logged), unit in zip(self.targets, given.units, strict=True)
        ]
        if given.census is not None:
            initial = x[len(self.form.varying) :]
            predictions.append(log_expected(row.matrices[0][0], initial, given.census))
        return jnp.hstack(predictions), jnp.concatenate([jnp.zeros(0), *excess])

    def __call__(self, scaled: Array, given: Given, w: Weights) -> Array:
        """The residuals."""
        x = scaled * w.scale
        predictions, excess = self.evaluate(jnp.where(w.moves, x, w.anchor), given)
        return jnp.concatenate(
            [
                w.pull * (x - w.anchor),
                jnp.where(w.weight > 0, w.weight * (predictions - w.goal), 0),
                w.barrier * jnp.where(excess + w.margin > 0, excess + w.margin, 0),
            ]
        )


matrices = compiled(BRIEF, static=1)(Equations.matrices)


def _minimum(
    equations: Equations, start: Any, given: Given, w: Weights, limits: Any, tolerance: float
) -> Minimum:
    """The least sum of squares between the lower and upper `limits`, with scaled unknowns."""
    low, high = limits / w.scale
    bounds = {"lower": low, "upper": high}
    fit: Minimum = least_squares(
        equations, start / w.scale, (given, w), **bounds, tolerance=tolerance
    )
    return fit


_MINIMUM = {slow: compiled(BULK if slow else BRIEF, static=1)(_minimum) for slow in (False, True)}


def minimum(equations: Equations, *arguments: Any) -> Minimum:
    """`_minimum`, compiled as suits the model."""
    return _MINIMUM[equations.slow](equations, *arguments)


@compiled(BRIEF, static=1)
def linearised(equations: Equations, x: Any, given: Given) -> tuple[Array, tuple[Array, Array]]:
    """The Jacobian of the predictions, with the predictions and the excesses."""

    def both(x: Array) -> tuple[Array, tuple[Array, Array]]:
        predictions, excess = equations.evaluate(x, given)
        return predictions, (predictions, excess)

    return jax.jacfwd(both, has_aux=True)(x)

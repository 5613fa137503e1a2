"""A calibration as compiled functions of its unknowns: the free parameters, then initial numbers.

Every stage of every search minimises one sum of squares and differs only in its weights, so a
model is compiled once for each choice of free parameters and targets, whatever their values.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.analysis.calibration.counts import Census, log_expected
from jaxdemog.analysis.calibration.targets import QUANTITIES
from jaxdemog.core.compiling import BRIEF, BULK, compiled
from jaxdemog.inference.minimise import Minimum, least_squares
from jaxdemog.models.model import Model


class Given(NamedTuple):
    """What stays the same throughout a calibration."""

    central: np.ndarray  # of all the model's parameters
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


@dataclasses.dataclass(frozen=True)
class Equations:
    """All that the compiled code depends on. Equal ones share a compilation."""

    digest: str  # of the life cycle's arithmetic
    parameters: tuple[str, ...]
    free: tuple[str, ...]
    outputs: tuple[tuple[str, int | None, bool], ...]  # quantity, stage, and whether it is logged
    slow: bool  # whether running takes longer than compiling, so that optimising the code pays
    model: Model = dataclasses.field(compare=False)

    def matrices(self, x: Any, given: Given) -> list[Array]:
        """`U` and `F`, or `A` alone."""
        values = dict(zip(self.parameters, given.central, strict=True))
        values.update(zip(self.free, x[: len(self.free)], strict=True))
        A, U, F = self.model.matrices(values)
        return [A.astype(float)] if U is None or F is None else [U.astype(float), F.astype(float)]

    def evaluate(self, x: Array, given: Given) -> tuple[Array, Array]:
        """Predictions (targets, then log counts), and the excesses that must not be above 0."""
        parts = self.matrices(x, given)
        excess = [-jnp.min(jnp.where(part == 0, 1, part), axis=0) for part in parts]
        # A trial step may pass a limit. It needs an answer there, for the barrier to push it back.
        parts = [jnp.where(part < 0, 0, part) for part in parts]
        if len(parts) == 2:
            excess.append(parts[0].sum(axis=0) - given.ceiling)
            parts.insert(0, parts[0] + parts[1])
        A, U, F = [*parts, None, None][:3]
        assert A is not None
        needed = dict.fromkeys(quantity for quantity, _, _ in self.outputs)
        found = {quantity: QUANTITIES[quantity](A, U, F) for quantity in needed}
        predictions = []
        for quantity, stage, logged in self.outputs:
            value = found[quantity] if stage is None else found[quantity][stage]
            predictions.append(jnp.log(value) if logged else value)
        if given.census is not None:
            predictions.append(log_expected(A, x[len(self.free) :], given.census))
        return jnp.hstack(predictions), jnp.concatenate(excess)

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

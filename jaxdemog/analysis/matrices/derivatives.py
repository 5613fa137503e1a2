"""Derivatives of growth rate by a model's parameters, and second derivatives."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdemog.core.errors import InputError
from jaxdemog.matrix.eigen import sensitivity
from jaxdemog.models.model import Model
from jaxdemog.outputs.requests import Requested
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.terms import GROWTH_RATE, Slopes

MOST_SECOND_DERIVATIVES = 400  # transitions or parameters; the table has the square of this


def transitions(
    present: np.ndarray, stages: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows, columns and "from -> to" names of the entries marked, column by column."""
    columns, rows = np.nonzero(present.T)
    return (
        rows,
        columns,
        [f"{stages[j]} -> {stages[i]}" for i, j in zip(rows, columns, strict=True)],
    )


def by_parameter(model: Model, second: bool) -> dict[str, Any]:
    """The fields of an `Analysis` that are about the model's parameters."""
    names = tuple(model.parameters)
    first = Slopes(GROWTH_RATE, names)
    asked = {
        "first": Requested(first, names),
        "relative": Requested(Slopes(GROWTH_RATE, names, True), names),
    }
    if second:
        asked["second"] = Requested(Slopes(first, names), tuple(map(str, range(len(names) ** 2))))
    function = RowFunction(model, asked, {}, sparse=False)
    rows = np.reshape([*function.at_centre().values()], (-1, len(names)))
    index = pd.Index(names, name="parameter")
    columns = {"value": [*model.central.values()], "sensitivity": rows[0], "elasticity": rows[1]}
    return {
        "parameters": pd.DataFrame(columns, index),
        "parameter_second_derivatives": pd.DataFrame(rows[2:], index, names) if second else None,
        "steps": {name: str(step) for name, step in function.steps.items()},
    }


@jax.jit
def _changes_in_sensitivity(A: Array, directions: Array) -> Array:
    return lax.map(lambda direction: jax.jvp(sensitivity, (A,), (direction,))[1], directions)


def second_by_transition(A: np.ndarray, stages: tuple[str, ...]) -> pd.DataFrame:
    """Second derivatives of growth rate by each pair of the transitions that occur."""
    rows, columns, names = transitions(A > 0, stages)
    directions = np.zeros((len(names), *A.shape))
    directions[np.arange(len(names)), rows, columns] = 1
    second = np.asarray(_changes_in_sensitivity(A, directions))[:, rows, columns]
    return pd.DataFrame(second, index=pd.Index(names, name="transition"), columns=names)


def require_few(count: int, stages: int, what: str) -> None:
    """Refuse a table of second derivatives that would be too large."""
    if count > MOST_SECOND_DERIVATIVES or stages > 200:
        raise InputError(
            f"second derivatives are limited to {MOST_SECOND_DERIVATIVES} {what} and 200 stages, "
            f"not {count:,} and {stages:,}."
        )

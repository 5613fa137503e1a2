"""Derivatives of growth rate by a model's parameters, and second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdemog.core.errors import InputError
from jaxdemog.matrix.eigen import sensitivity
from jaxdemog.models.model import Model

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


def by_parameter(model: Model, rate: float, by_entry: np.ndarray) -> pd.DataFrame:
    """Each parameter's value, sensitivity and elasticity, by the chain rule through the model."""
    central = model.central
    gradient = jax.jit(jax.grad(lambda values: jnp.sum(by_entry * model.matrices(values)[0])))(
        central
    )
    table = pd.DataFrame(
        {"value": list(central.values()), "sensitivity": [float(gradient[key]) for key in central]},
        index=pd.Index(list(central), name="parameter"),
        dtype=float,
    )
    return table.assign(elasticity=table["sensitivity"] * table["value"] / (rate or np.nan))


@jax.jit
def _changes_in_sensitivity(A: Array, directions: Array) -> Array:
    return lax.map(lambda direction: jax.jvp(sensitivity, (A,), (direction,))[1], directions)


def second_by_transition(A: np.ndarray, stages: tuple[str, ...]) -> pd.DataFrame:
    """Second derivatives of growth rate by each pair of the transitions that occur."""
    rows, columns, names = transitions(A > 0, stages)
    _require_few(len(names), len(A), "transitions")
    directions = np.zeros((len(names), *A.shape))
    directions[np.arange(len(names)), rows, columns] = 1
    second = np.asarray(_changes_in_sensitivity(A, directions))[:, rows, columns]
    return pd.DataFrame(second, index=pd.Index(names, name="transition"), columns=names)


def second_by_parameter(model: Model, A: np.ndarray, by_entry: np.ndarray) -> pd.DataFrame:
    """Second derivatives of growth rate by each pair of a model's parameters."""
    names = list(model.central)
    _require_few(len(names), len(A), "parameters")

    def build(values: Array) -> Array:
        return model.matrices(dict(zip(names, values, strict=True)))[0]

    values = jnp.array(list(model.central.values()))
    directions = jnp.moveaxis(jax.jit(jax.jacfwd(build))(values), -1, 0)
    # The growth rate curves with the entries, and the entries curve with the parameters.
    of_rate = np.einsum("aij,bij->ab", _changes_in_sensitivity(A, directions), directions)
    of_entries = jax.jit(jax.hessian(lambda values: jnp.sum(by_entry * build(values))))(values)
    second = of_rate + np.asarray(of_entries)
    return pd.DataFrame(second, index=pd.Index(names, name="parameter"), columns=names)


def _require_few(count: int, stages: int, what: str) -> None:
    if count > MOST_SECOND_DERIVATIVES or stages > 200:
        raise InputError(
            f"second derivatives are limited to {MOST_SECOND_DERIVATIVES} {what} and 200 stages, "
            f"not {count:,} and {stages:,}."
        )

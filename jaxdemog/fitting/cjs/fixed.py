"""Rates that the user holds at a value, such as recapture in a year without fieldwork."""

import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxdemog.core.errors import InputError, one_of, suggest
from jaxdemog.core.names import find_name
from jaxdemog.fitting.cjs.dataset import Dataset
from jaxdemog.fitting.cjs.variables import PARAMETERS, Cells, Variables
from jaxdemog.io.encounters import Factor


class Fixed(NamedTuple):
    """A value, and the level of each factor at which it holds."""

    value: float
    where: dict[str, int]


def parse_fixed(fixed: Mapping[str, float], data: Dataset) -> dict[str, list[Fixed]]:
    """By parameter, the meaning of keys such as "p", "p:2012" and "phi:3:female"."""
    parsed: dict[str, list[Fixed]] = {parameter: [] for parameter in PARAMETERS}
    for key, value in fixed.items():
        if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
            raise InputError(f"fixed value {key}: {value!r} is not a probability from 0 to 1.")
        name, *labels = (part.strip() for part in str(key).split(":"))
        parameter = one_of("parameter", name.lower(), PARAMETERS)
        start = PARAMETERS[parameter]
        occasions = data.occasions[start : start + len(data.intervals)]
        choices = {"time": occasions} | {name: data.factor(name).levels for name in data.groups}
        where: dict[str, int] = {}
        for label in labels:
            factor = next(
                (f for f in choices if f not in where and find_name(label, choices[f])), ""
            )
            if not factor:
                known = [level for levels in choices.values() for level in levels]
                raise InputError(
                    f"fixed value {key}: {parameter} has no occasion or group {label!r}. Survival "
                    f"is labelled by the start of its interval. {suggest(label, known)}"
                )
            level = choices[factor].index(find_name(label, choices[factor]))
            where[factor] = level + (start if factor == "time" else 0)
        parsed[parameter].append(Fixed(float(value), where))
    return parsed


def fixed_values(
    fixed: Sequence[Fixed], variables: Variables, parameter: str, cells: Cells
) -> np.ndarray:
    """The value at which each cell is held, or NaN if it is free."""
    held = np.full(len(cells.animal), np.nan)
    for value, where in fixed:
        applies = np.ones(len(held), bool)
        for name, level in where.items():
            factor = variables.values(name, parameter, cells)
            assert isinstance(factor, Factor)
            applies &= factor.codes == level
        if (applies & ~np.isnan(held) & (held != value)).any():
            raise InputError(f"some values of {parameter} are fixed twice, at different values.")
        held[applies] = value
    return held


def require_possible(fixed: Mapping[str, Sequence[Fixed]], variables: Variables) -> None:
    """Refuse fixed values under which an observed history could not have happened."""
    if not any(fixed.values()):
        return
    data = variables.data
    shape = data.at_risk.shape
    cells = Cells(*np.indices(shape).reshape(2, -1))
    phi, p = (fixed_values(fixed[x], variables, x, cells).reshape(shape) for x in PARAMETERS)
    p = np.where(data.surveyed[:, 1:], p, 0)
    seen = data.seen[:, 1:]
    # For each animal, whether its history so far is possible if it is now alive, and if dead.
    alive, dead = np.ones(len(seen), bool), np.zeros(len(seen), bool)
    for t in range(shape[1]):
        active = data.at_risk[:, t]
        lives = alive & (phi[:, t] != 0) & (p[:, t] != np.where(seen[:, t], 0, 1))
        dead = np.where(active, (dead | (alive & (phi[:, t] != 1))) & ~seen[:, t], dead)
        alive = np.where(active, lives, alive)
        if not (alive | dead).all():
            raise InputError(
                f"{data.places[np.argmin(alive | dead)]}: with the fixed values, this history is "
                f"impossible on occasion {data.occasions[t + 1]}."
            )

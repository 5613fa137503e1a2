"""How far each free parameter may move: as the user says, as the model says, and as life allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxdemog.core.errors import InputError, listed, one_of, real_number
from jaxdemog.models.dependence import Shares
from jaxdemog.models.distributions import Distribution, Integer
from jaxdemog.models.inputs import Inputs

Range: TypeAlias = tuple[float | None, float | None]
Free: TypeAlias = str | Sequence[str] | Mapping[str, Range | None]
Possible: TypeAlias = Callable[[np.ndarray], bool]

MOST_FREE = 100
_SURVIVAL_ROUNDING = 1e-15
_DISTANCES = 2.0 ** np.arange(-6, 21)  # probes for a limit, in multiples of the parameter's size
_HALVINGS = 56  # of the gap between two probes, which leaves less than rounding


def read_free(free: object, model: Inputs) -> dict[str, Range]:
    """The free parameters, each with the limits that the user gave."""
    names = [free] if isinstance(free, str) else free
    if not isinstance(names, Mapping | list | tuple) or not names:
        raise InputError(
            f"name the parameters to change. The model has {listed(model.parameters) or 'none'}."
        )
    if len(names) > MOST_FREE:
        raise InputError(f"at most {MOST_FREE} parameters can be free, not {len(names):,}.")
    found: dict[str, Range] = {}
    for name in names:
        if one_of("parameter", str(name), model.parameters) in found:
            raise InputError(f"{name} is named as free twice.")
        if isinstance(model.parameters[name], Integer):
            raise no_slope(name, "takes whole numbers only")
        for group in model._groups:
            if isinstance(group, Shares) and name in group.names:
                raise InputError(
                    f"{', '.join(group.names)} are shares that sum to 1, so one cannot change "
                    "alone. Write them as formulas of a plain parameter, and free that."
                )
        found[name] = _range(name, names[name] if isinstance(names, Mapping) else None)
    return found


def no_slope(name: str, why: str) -> InputError:
    """The refusal of a parameter that a gradient cannot steer."""
    return InputError(
        f"{name} {why}, so a search cannot steer it. Free another parameter, or compare values of "
        f"this one with `jaxdemog sweep --grid {name}=...`."
    )


def _range(name: str, given: object) -> Range:
    if given is None:
        return None, None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"the range of {name} must be (low, high), not {given!r:.60}.")
    low, high = (
        None if end is None else real_number(f"a limit of {name}", end, infinite=True)
        for end in given
    )
    return low, high


def stated_limits(free: Mapping[str, Range], model: Inputs) -> np.ndarray:
    """Rows of low and high: the user's, else the distribution's, else 0 if it starts from 0 up."""
    rows = []
    for name, given in free.items():
        known = model.parameters[name]
        if isinstance(known, Distribution):
            usual = known.bounds
        else:
            usual = (0.0 if known >= 0 else -math.inf, math.inf)
        low, high = (a if a is not None else b for a, b in zip(given, usual, strict=True))
        if not low < high:
            raise InputError(f"{name} has no room to move: its range is {low:g} to {high:g}.")
        rows.append((low, high))
    return np.array(rows)


def is_possible(parts: Sequence[np.ndarray], ceiling: np.ndarray | float) -> bool:
    """Whether no entry of `A`, or of `U` and `F`, is negative or missing, nor survival too high."""
    if not all(np.all((part >= 0) & (part < np.inf)) for part in parts):
        return False
    return len(parts) < 2 or all(parts[0].sum(axis=0) <= ceiling + _SURVIVAL_ROUNDING)


def narrowed(
    stated: np.ndarray, start: np.ndarray, unbounded: np.ndarray, possible: Possible
) -> np.ndarray:
    """`stated`, less the values at which an entry is negative or a survival exceeds 1.

    A limit that depends on the other free parameters is left to the search. A parameter that is
    `unbounded` above, lies between 0 and 1, and can make the life cycle impossible, is taken to be
    a probability: in ``s * exp(-fishing)``, `s` stops at 1 although the product could go on.
    """
    limits, elsewhere = stated.copy(), _neighbour(start, stated, possible)
    for i in range(len(start)):
        other = np.where(np.arange(len(start)) == i, start, elsewhere)
        for side in (0, 1):
            edge = _edge(start, i, stated[i, side], possible)
            if edge == stated[i, side]:
                continue
            if possible(other) and math.isclose(
                edge, _edge(other, i, stated[i, side], possible), rel_tol=1e-9, abs_tol=1e-12
            ):
                limits[i, side] = edge
            if side and unbounded[i] and 0 < start[i] < 1:
                limits[i, side] = min(limits[i, side], 1.0)
    return limits


def _neighbour(start: np.ndarray, stated: np.ndarray, possible: Possible) -> np.ndarray:
    """A possible point near `start` at which every parameter differs, if it can."""
    point = start.copy()
    for i, value in enumerate(start):
        for step in (-1e-3, 1e-3):
            point[i] = np.clip(value + step * (abs(value) or 1), *stated[i])
            if point[i] != value and possible(point):
                break
            point[i] = value
    return point


def _edge(start: np.ndarray, i: int, end: float, possible: Possible) -> float:
    """The last possible value of parameter `i` on its way from `start` to `end`."""

    def allowed(value: float) -> bool:
        return possible(np.where(np.arange(len(start)) == i, value, start))

    good = float(start[i])
    probes = good + np.sign(end - good) * (abs(good) or 1) * _DISTANCES
    probes = probes[np.abs(probes - good) < abs(end - good)]
    for bad in [*probes, *([end] if math.isfinite(end) else [])]:
        if not allowed(bad):
            break
        good = bad
    else:
        return end
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if allowed(middle) else (good, middle)
    rounded = round(float(f"{good:.12g}"), 14)
    return rounded if allowed(rounded) else float(good)

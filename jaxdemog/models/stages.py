"""The names of stages, and numbers given for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, listed
from jaxdemog.core.names import position_of

MOST_STAGES = 1000


def stage_names(stages: object) -> tuple[str, ...]:
    """Distinct names, within the limit on stages."""
    if isinstance(stages, str) or not isinstance(stages, Sequence | np.ndarray) or not len(stages):
        raise InputError('stages must be a list of names, such as ["juvenile", "adult"].')
    if len(stages) > MOST_STAGES:
        raise InputError(f"a model has at most {MOST_STAGES:,} stages, not {len(stages):,}.")
    names = tuple(str(stage).strip() for stage in stages)
    for i, name in enumerate(names):
        if not name or name in names[:i]:
            raise InputError(f"stage {i + 1} needs a name of its own, not {name!r}.")
    return names


def amounts(
    values: Any, names: Sequence[str], title: str, what: str = "stage", *, complete: bool = False
) -> np.ndarray:
    """A non-negative number for each name, from a list in their order or a mapping by name.

    A name that a mapping leaves out has 0, unless the mapping must be `complete`.
    """
    if hasattr(values, "to_dict") and list(values.index) != list(range(len(values))):
        values = values.to_dict()  # a pandas Series with labels
    if isinstance(values, Mapping):
        by_position = {position_of(name, names, what): value for name, value in values.items()}
        if len(by_position) < len(values):
            raise InputError(f"{title} names a {what} twice.")
        values = [
            by_position.get(i, 0) for i in range(len(names)) if i in by_position or not complete
        ]
    try:
        vector = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{title} must be numbers, not {values!r}.") from None
    if vector.size != len(names) or max(vector.shape, default=1) != len(names):
        raise InputError(
            f"{title} needs one number for each {what}: {len(names)}, not {vector.size}. "
            f"They are {listed(names).removesuffix('.')}."
        )
    vector = vector.ravel()
    if not (possible := (vector >= 0) & (vector < 1e300)).all():
        position = int(possible.argmin())
        raise InputError(
            f"{title} has {vector[position]:g} for {names[position]!r}. It must be zero or more, "
            "and finite."
        )
    if not vector.any():
        raise InputError(f"{title} is zero for every {what}.")
    return vector

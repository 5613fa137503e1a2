"""Finding the first bad value in an array, for a message to name."""

import numpy as np


def first_true(mask: np.ndarray | np.bool_) -> int | None:
    """The position of the first true value, or None if there is none."""
    return int(np.argmax(mask)) if np.any(mask) else None


def first_cell(mask: np.ndarray) -> list[int]:
    """The row and column of the first true value, or an empty list if there is none."""
    return np.argwhere(mask)[:1].ravel().tolist()

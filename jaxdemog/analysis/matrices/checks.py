"""What is impossible in a projection matrix, and what is only doubtful."""

from collections.abc import Sequence

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.faults import first_cell
from jaxdemog.io.matrices import Matrix

# Shares that sum to 1 as decimals can sum to a little more in binary, or in single precision.
MOST_SURVIVAL = 1 + 1e-6

_STAGES_NAMED = 5
_SMALL_PERCENTAGE = 5
_CONVENTION = (
    "Each column must be the stage that individuals come from, and each row where they go."
)


def require_possible(matrix: Matrix) -> None:
    """Refuse a missing, infinite or negative entry, by its row and column."""
    parts = {" of U": matrix.U, " of F": matrix.F, " of C": matrix.C, "": matrix.A}
    for label, part in parts.items():
        if part is None:
            continue
        if cell := first_cell(~((part >= 0) & (part < np.inf))):
            i, j = cell
            if np.isnan(part[i, j]):
                cause = "is blank or missing. Write 0 where there is no transition."
                if matrix.metadata:  # A database's entry is unknown, and its notes may say why.
                    cause = " ".join(["is missing from the database.", *matrix.notes])
            else:
                cause = f"is {part[i, j]:g}, but a rate must be finite and zero or more."
            raise InputError(
                f"{matrix.name}: row {i + 1}, column {j + 1}{label} "
                f"({matrix.stages[j]} -> {matrix.stages[i]}) {cause}"
            )


def warn_if_doubtful(matrix: Matrix) -> None:
    """Warn of survival above 1, of counts, and of a matrix that makes more sense transposed."""
    survival = np.zeros(0) if matrix.U is None else matrix.U.sum(axis=0)
    over = np.flatnonzero(survival > MOST_SURVIVAL)
    if matrix.U is None or not over.size:
        if _looks_transposed(matrix.A):
            warn(
                f"{matrix.name} may be transposed: it has what look like fecundities down its "
                f"first column, and growth above the diagonal. {_CONVENTION}"
            )
        elif matrix.U is None:
            _warn_if_not_rates(matrix)
        return
    listed = ", ".join(f"{matrix.stages[j]!r} ({survival[j]:.7g})" for j in over[:_STAGES_NAMED])
    more = f" and {over.size - _STAGES_NAMED} more" if over.size > _STAGES_NAMED else ""
    if (matrix.U.sum(axis=1) <= MOST_SURVIVAL).all():
        hint = f"No row of U sums above 1, so it may be transposed. {_CONVENTION}"
    else:
        hint = "Check for rounding, or for reproduction counted as survival."
    warn(f"{matrix.name}: survival is above 1 in {listed}{more}. {hint}")


def _warn_if_not_rates(matrix: Matrix) -> None:
    """Only offspring exceed 1, and they enter the first stage or one before their parent's."""
    A = matrix.A
    onward, whole = np.tril(A), not (A % 1).any()
    onward[0] = 0
    # A patch may multiply in place, and offspring may be of two kinds, so one entry is no proof.
    over = onward > 1 if whole else (onward > _SMALL_PERCENTAGE) & (onward <= 100)
    if over.sum() > max(1, np.count_nonzero(onward) / 2) and (cell := first_cell(over)):
        i, j = cell
        if not whole:
            cause = "Unless that is reproduction, these may be percentages, or some other table."
        else:
            cause = (
                "These look like counts or percentages. A rate is a count over all the individuals "
                "that started in its column's stage, with those that died."
            )
        warn(
            f"{matrix.name}: {matrix.stages[j]} -> {matrix.stages[i]} is {matrix.A[i, j]:g}, but "
            f"the share that survives cannot be above 1. {cause}"
        )


def warn_if_parts(arrays: Sequence[np.ndarray], names: Sequence[str]) -> None:
    """Warn if one of several matrices is the sum of the rest, as A is of U and F."""
    total = np.sum(arrays, axis=0)
    if len(arrays) < 3 or all(np.array_equal(A, arrays[0]) for A in arrays):
        return
    for A, name in zip(arrays, names, strict=True):
        if np.allclose(2 * A, total):
            warn(f"{name!r} is the sum of the other matrices, so they may be its parts.")
            return


def _looks_transposed(A: np.ndarray) -> bool:
    """Offspring usually enter the first row, and survivors move down the matrix."""
    if len(A) < 3:
        return False
    # A stage may also produce offspring of several kinds, so other evidence is needed too.
    survival_fits_rows = (A[:, 1:].sum(axis=1) <= MOST_SURVIVAL).all()
    grows_upwards = np.diag(A, 1).all() and not np.tril(A[:, 1:], -2).any()
    return bool(survival_fits_rows and grows_upwards and A[2:, 0].any() and not A[0, 2:].any())

"""From whatever a user hands over to checked projection matrices."""

import dataclasses
import itertools
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.loading import PYTHON_MODEL, load_model
from jaxdemog.analysis.matrices.checks import require_possible, warn_if_doubtful, warn_if_parts
from jaxdemog.core.errors import InputError, suggest
from jaxdemog.core.faults import first_cell
from jaxdemog.io.comadre import Progress, read_matrices
from jaxdemog.io.matrices import Matrix, is_matlab, named, numbered_stages, written_out
from jaxdemog.io.matrix_shape import Block, only_count, projection_part, require_square
from jaxdemog.io.model_tables import holds_a_life_cycle
from jaxdemog.io.options import ReadOptions
from jaxdemog.io.tables import checked_options
from jaxdemog.io.toml import templates
from jaxdemog.io.variables import part_of
from jaxdemog.models.assumptions import assumptions, central_matrix, of_matrices
from jaxdemog.models.model import Model
from jaxdemog.models.stages import stage_names
from jaxdemog.report.assumed import Assumed

MOST_MATRICES = 1_000_000
CENTRAL_VALUES = "its central values are used, and not its distributions."

# Parts typed in from a paper are rounded apart from their sum.
_ROUNDING = 1e-6


def names_a_model(source: object, read: ReadOptions | None = None) -> bool:
    """Whether `source` is a model's file or table, or the name of a built-in model."""
    if not isinstance(source, str | os.PathLike):
        return False
    text = str(source)
    if PYTHON_MODEL.fullmatch(text) or holds_a_life_cycle(source, read):
        return True
    return text.lower().endswith(".toml") or (
        text.replace("-", "_") in templates() and not os.path.isfile(text)
    )


def load(source: Any, read: ReadOptions | None, progress: Progress | None = None) -> list[Matrix]:
    """The matrices that a path, MATLAB string or model's name stands for."""
    if names_a_model(source, read):
        return [unchecked(load_model(source, read=read))]
    if is_matlab(source):
        return _joined(written_out(source, "the matrix", checked_options(read)), "the matrix")
    if str(source).isidentifier() and not os.path.exists(source):
        hint = suggest(source, templates())
        raise InputError(f"there is no file or built-in model named {str(source)!r}. {hint}")
    return _joined(read_matrices(source, read, progress), str(source))


def _joined(found: list[Matrix], name: str) -> list[Matrix]:
    """Sheets, blocks or variables named U and F, and perhaps A and C, are parts of one matrix."""
    groups: dict[str, list[tuple[str, Matrix]]] = {}
    for matrix in found:
        whole, part = (not matrix.metadata and part_of(matrix.name)) or ("", "")
        groups.setdefault(whole, []).append((part, matrix))
    joined: dict[Matrix, Matrix | None] = {}
    for whole, group in groups.items():
        parts = dict(group)
        # Sites may be called A and F, but not matA and matF.
        marked = all("mat" in matrix.name.casefold() for matrix in parts.values())
        enough = {"U", "F"} <= parts.keys() or (
            marked and "A" in parts and parts.keys() & {"U", "F"}
        )
        if enough and len(parts) == len(group) and "" not in parts:
            label = name if len(group) == len(found) else whole or name
            joined |= dict.fromkeys(parts.values())
            joined[group[0][1]] = dataclasses.replace(combined(*map(parts.get, "AUFC")), name=label)
    return [kept for matrix in found if (kept := joined.get(matrix, matrix)) is not None]


def unchecked(source: Any, name: str = "the matrix", read: ReadOptions | None = None) -> Matrix:
    """One square matrix, whatever its entries are."""
    if isinstance(source, Matrix):
        return source
    if isinstance(source, Model):
        matrix = central_matrix(source, source.trace())
        notes = [f"{source.name} is uncertain: {CENTRAL_VALUES}"] if source.sources else []
        return dataclasses.replace(matrix, notes=(*notes, *source.notes, *source.assumed))
    if isinstance(source, str | os.PathLike):
        found = load(source, read)
        if len(found) > 1:
            raise InputError(
                f"{str(source)[:200]} holds {len(found):,} matrices where one is needed. "
                "Pick one with --sheet or --where, or in Python give them to analyze_many."
            )
        return dataclasses.replace(found[0], name=name) if is_matlab(source) else found[0]
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, name)
    if _is_split_pair(source):
        return combined(None, *source, read=read)
    A = _square_array(source, name)
    return Matrix(A, numbered_stages(len(A)), name)


def assumed(source: Any, found: Matrix) -> Callable[[], Assumed]:
    """For the report on a matrix that was `found` in a `source`, which may be a model."""
    if isinstance(source, Model):
        return assumptions(source, drawn=False)
    return lambda: of_matrices([found])


def _is_split_pair(source: Any) -> bool:
    """Whether `source` is (U, F) or (U, F, C), and not a tuple of rows."""
    if not isinstance(source, tuple) or len(source) not in (2, 3):
        return False
    first = source[0]
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return isinstance(first, str | os.PathLike | Matrix) or np.ndim(first) == 2


def _from_frame(frame: pd.DataFrame, name: str) -> Matrix:
    corner = ""
    if frame.shape[1] > 1 and pd.api.types.infer_dtype(frame.iloc[:, 0]) in (
        "string",
        "categorical",
    ):
        corner, frame = str(frame.columns[0]), frame.set_index(frame.columns[0])
    across, down = (
        [] if isinstance(labels, pd.RangeIndex) else [str(label).strip() for label in labels]
        for labels in (frame.columns, frame.index)
    )
    block = Block(_array(frame.to_numpy(na_value=np.nan), name), across, down, corner)
    return named([projection_part(block, name)], name)[0]


def _square_array(source: Any, name: str) -> np.ndarray:
    if hasattr(source, "toarray"):
        require_square([source.shape[1]] * source.shape[0], name, lambda _: name)
        source = source.toarray()
    if isinstance(source, list | tuple) and all(isinstance(row, list | tuple) for row in source):
        require_square([len(row) for row in source], name, lambda _: name)
    A = _array(source, name)
    require_square([A.shape[1]] * len(A), name, lambda _: name)
    return A


def _array(source: Any, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(source):
            raise TypeError("its entries are complex")
        if type(source) is not np.ndarray:  # Making a masked array takes longer than solving it.
            source = np.ma.filled(np.ma.asarray(source, dtype=float), np.nan)
        A = np.array(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix of real numbers: {error}.") from None
    if A.ndim != 2:
        hint = " For several matrices, use analyze_many." if A.ndim == 3 else ""
        raise InputError(f"{name} must have rows and columns, not the shape {A.shape}.{hint}")
    return A


def combined(
    A: Any, U: Any = None, F: Any = None, C: Any = None, *, read: ReadOptions | None = None
) -> Matrix:
    """One matrix from any of its parts. With `A`, a missing `U` or `F` is the remainder."""
    given = {"A": A, "U": U, "F": F, "C": C}
    parts = {key: unchecked(part, key, read) for key, part in given.items() if part is not None}
    if not parts.keys() & {"A", "U"}:
        raise InputError("give a projection matrix, or its survival U and its reproduction F.")
    if "A" in parts and parts["A"].U is not None:
        raise InputError(f"{parts['A'].name} is split already, so U, F and C cannot be given too.")
    stages, arrays = aligned(list(parts.values()))
    values = dict(zip(parts, arrays, strict=True))
    total = sum(values[key] for key in values if key != "A")
    if "A" in values:
        rest = values["A"] - total
        close = np.abs(rest) <= _ROUNDING * np.abs(values["A"])
        absent = next((key for key in "UF" if key not in values), None)
        if absent == "U" and "F" not in values:
            raise InputError("with C, give U or F as well.")
        if cell := first_cell(~close & ((rest < 0) if absent else (np.abs(rest) > 0))):
            i, j = cell
            raise InputError(
                f"row {i + 1}, column {j + 1}: the parts add up to {total[i, j]:g}, "  # type: ignore[index]
                f"but A has {values['A'][i, j]:g}."
            )
        if absent:
            values[absent] = np.where(close, 0, rest)
    whole = np.asarray(values.get("A", total))
    name = " + ".join(part.name for key, part in parts.items() if key == "A" or "A" not in parts)
    notes = tuple(dict.fromkeys(note for part in parts.values() for note in part.notes))
    F = values.get("F", np.zeros_like(whole))
    return Matrix(whole, stages, name, values["U"], F, values.get("C"), notes=notes)


def aligned(matrices: Sequence[Matrix]) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """The stages that these matrices share, and each matrix with its stages in that order."""
    size = len(matrices[0].A)
    for matrix in matrices:
        if len(matrix.A) != size:
            raise InputError(
                f"{matrices[0].name} has {size} stages, but {matrix.name} has {len(matrix.A)}."
            )
    unnamed = numbered_stages(size)
    if all(matrix.stages == unnamed for matrix in matrices):
        return unnamed, [matrix.A for matrix in matrices]
    # Names such as U1, U2 and F1, F2 say no more than positions do.
    model = min(matrices, key=lambda m: (m.stages == unnamed, only_count(m.stages)))
    if len({m.stages for m in matrices} - {unnamed}) > 1 and only_count(model.stages):
        return unnamed, [matrix.A for matrix in matrices]
    # Case is ignored, unless it is all that tells two stages apart.
    fold = str.casefold if len({stage.casefold() for stage in model.stages}) == size else str
    wanted = [fold(stage) for stage in model.stages]
    arrays = []
    for matrix in matrices:
        own = [fold(stage) for stage in matrix.stages]
        if matrix.stages == unnamed or own == wanted:
            arrays.append(matrix.A)
        elif sorted(own) == sorted(wanted):
            order = [own.index(stage) for stage in wanted]
            arrays.append(matrix.A[np.ix_(order, order)])
        elif only_count(matrix.stages) and not set(own) & set(wanted):
            arrays.append(matrix.A)
        else:
            odd = next((s for s in matrix.stages if fold(s) not in wanted), matrix.stages[0])
            raise InputError(
                f"{matrix.name} has a stage {odd!r}, which {model.name} does not. "
                + suggest(odd, model.stages)
            )
    return model.stages, arrays


def checked(matrix: Matrix, stages: Sequence[str] | None = None) -> Matrix:
    """`matrix` under these stage names, once its entries are known to be possible."""
    if stages is not None:
        matrix = dataclasses.replace(matrix, stages=_renamed(matrix.stages, stages))
    require_possible(matrix)
    warn_if_doubtful(matrix)
    return matrix


def _renamed(present: tuple[str, ...], stages: Sequence[str]) -> tuple[str, ...]:
    names = stage_names(stages)
    if len(names) != len(present):
        raise InputError(f"{len(names)} stages are named, but the matrix has {len(present)}.")
    own, given = ([name.casefold() for name in each] for each in (present, names))
    if own != given and sorted(own) == sorted(given):
        raise InputError(
            f"the matrix has these stages in another order: {', '.join(present)}. "
            "Naming stages does not move them."
        )
    return names


def entries(sources: Any, read: ReadOptions | None, progress: Progress | None = None) -> list[Any]:
    """The members of a collection of matrices, each paired with the name it was given, if any."""
    if isinstance(sources, str | os.PathLike):
        sources = load(sources, read, progress)
    elif isinstance(sources, Matrix | Model):
        sources = [sources]
    if isinstance(sources, pd.DataFrame) or not isinstance(sources, Iterable):
        raise InputError(
            "give a list of matrices, a mapping from names to matrices, or the path of a database."
        )
    members: list[tuple[str | None, Any]]
    if isinstance(sources, Mapping):
        members = [(str(name), source) for name, source in sources.items()]
    else:
        members = []
        for source in _listed(sources):
            is_file = isinstance(source, str | os.PathLike) and not is_matlab(source)
            found = load(source, read, progress) if is_file else [source]
            members += [(None, member) for member in found]
    if len(members) > MOST_MATRICES:
        raise InputError(f"the limit is {MOST_MATRICES:,} matrices at once.")
    return members


def _listed(sources: Any) -> list[Any]:
    if getattr(sources, "ndim", None) == 3:
        sources = np.asanyarray(sources)
    members = list(itertools.islice(sources, MOST_MATRICES + 1))
    if getattr(sources, "ndim", None) == 2 or (members and all(map(_is_row, members))):
        raise InputError("this is one matrix, where several are expected. Put it in a list.")
    return members


def _is_row(source: Any) -> bool:
    return isinstance(source, list) and bool(source) and isinstance(source[0], numbers.Real)


def member(name: str | None, source: Any, position: int, read: ReadOptions | None) -> Matrix:
    """One member of a collection, under its given name, its own, or its position."""
    fallback = name or f"matrix {position + 1}"
    matrix = unchecked(source, fallback, read)
    if name or matrix.name == "the matrix" or isinstance(source, tuple):
        return dataclasses.replace(matrix, name=fallback)
    return matrix


@dataclasses.dataclass(frozen=True)
class Stack:
    """Checked matrices of one life cycle, as an array of shape (matrices, stages, stages)."""

    matrices: np.ndarray
    names: tuple[str, ...]
    stages: tuple[str, ...]
    notes: tuple[str, ...]

    def assumed(self) -> Assumed:
        pairs = zip(self.matrices, self.names, strict=True)
        return of_matrices([Matrix(A, self.stages, name) for A, name in pairs])


def stacked(sources: Any, stages: Sequence[str] | None, read: ReadOptions | None) -> Stack:
    """Several matrices with the same stages, such as years, sites or treatments."""
    members = entries(sources, read)
    if not members:
        raise InputError("there are no matrices.")
    matrices = [checked(member(name, item, i, read)) for i, (name, item) in enumerate(members)]
    try:
        shared, arrays = aligned(matrices)
    except InputError:
        # New names settle a difference in spelling, so long as no name is in two places.
        places = {pair for m in matrices for pair in enumerate(map(str.casefold, m.stages))}
        if stages is None or len({name for _, name in places}) < len(places):
            raise
        shared, arrays = aligned([checked(matrix, stages) for matrix in matrices])
    if stages is not None:
        shared = _renamed(shared, stages)
    names = [Path(m.name).stem if os.path.isfile(m.name) else m.name for m in matrices]
    if len(set(names)) < len(names):
        names = [f"{matrix.name} ({i + 1})" for i, matrix in enumerate(matrices)]
    warn_if_parts(arrays, names)
    notes = dict.fromkeys(note for matrix in matrices for note in matrix.notes)
    return Stack(np.stack(arrays), tuple(names), shared, tuple(notes))

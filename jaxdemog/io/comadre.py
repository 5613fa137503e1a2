"""The COMADRE and COMPADRE databases, as RData or as a flat table."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io import workbook
from jaxdemog.io.grid import grid_of
from jaxdemog.io.matrices import (
    Matrix,
    distinct,
    matrices_in,
    named,
    noting_unused,
    numbered_stages,
)
from jaxdemog.io.matrix_layout import square_numbers
from jaxdemog.io.numbers import NumberStyle
from jaxdemog.io.options import ReadOptions
from jaxdemog.io.r_data import R_DATA_STARTS, matrices_in_r, r_objects
from jaxdemog.io.tables import checked_options, table_in
from jaxdemog.io.text import decode, read_bytes

Progress = Callable[[int, int], None]

_PARTS = ("matA", "matU", "matF", "matC")
# A column of that name, and not the name that R prints above a matrix or MATLAB puts before one.
_MAT_A_COLUMN = re.compile(r'(?im)(^|[,;|\t ])"?mat[ ._-]?A"?(?!\s*(=|<-))([,;|\t ]|$)')
_FLAT_MATRIX = re.compile(r"\[\s*([-+.\deE]+|NA)[\s\]]")
# The parts are typed in separately from A, and each is rounded.
_ROUNDING = 2e-3
_HEAD_BYTES = 65_536


def read_comadre(
    path: str | os.PathLike[str],
    read: ReadOptions | None = None,
    *,
    progress: Progress | None = None,
) -> list[Matrix]:
    """Every matrix of a COMADRE or COMPADRE file, with its stages and its metadata.

    `path` is the database's RData (which needs the ``rdata`` extra), or a table with a column
    ``matA`` of matrices written as ``[0 2 0.5 0.25]``.
    """
    content, name, options = read_bytes(path), str(path), checked_options(read)
    if not content.startswith(R_DATA_STARTS):
        return _from_file(content, name, options, progress)
    found = _databases(r_objects(content, name))
    if len(found) != 1:
        raise InputError(
            f"{name} must hold one database: a CompadreDB object, or a list of metadata, "
            "matrixClass and mat. For plain matrices, use read_matrix or analyze_many."
        )
    return noting_unused(_from_r(found[0], name, progress), options)


def read_matrices(
    path: str | os.PathLike[str], read: ReadOptions | None = None, progress: Progress | None = None
) -> list[Matrix]:
    """The matrices in a file of any kind: one, several or a whole database."""
    content, name, options = read_bytes(path), str(path), checked_options(read)
    if content.startswith(R_DATA_STARTS):
        objects = r_objects(content, name)
        if len(found := _databases(objects)) > 1:
            raise InputError(f"{name} holds {len(found)} databases. Save one of them alone.")
        if found:
            return noting_unused(_from_r(found[0], name, progress), options)
        return noting_unused(named(matrices_in_r(objects, name), name), options)
    if _is_database(content, name, options):
        return _from_file(content, name, options, progress)
    return matrices_in(content, name, options)


def _is_database(content: bytes, name: str, options: ReadOptions) -> bool:
    if content.startswith(workbook.ZIP_START):
        if options.sheet is None and len(workbook.filled_sheets(content, name)) > 1:
            return False
        head = "\n".join(map(",".join, grid_of(content, name, options, headed=True).rows(0, 60)))
    elif content.startswith(workbook.OLD_EXCEL_START):
        return False
    else:
        head = decode(content, name, options.encoding)[0][:_HEAD_BYTES]
    column = _MAT_A_COLUMN.search(head)
    return bool(column and _FLAT_MATRIX.search(head, column.end()))


def _from_file(
    content: bytes, name: str, options: ReadOptions, progress: Progress | None
) -> list[Matrix]:
    table = table_in(grid_of(content, name, options, headed=True), options)
    table.find("matA")
    parts = {part: table.text(part) for part in _PARTS if part in table}
    labels = table.text("MatrixClassAuthor") if "MatrixClassAuthor" in table else [""] * len(table)
    used = {table.find(name) for name in (*parts, "MatrixClassAuthor") if name in table}
    others = {name: table.text(name) for name in table.columns if name not in used}
    matrices, faults = [], []
    for row in range(len(table)):
        entries, notes = {}, []
        for part, texts in parts.items():
            try:
                if texts[row]:
                    entries[part] = _flat(texts[row], f"{table.place(row)}, {part}", options)
            except InputError as error:
                notes.append(str(error))
        stages = labels[row].removeprefix("[").removesuffix("]").split("||")
        metadata = {name: column[row] or None for name, column in others.items()}
        matrix = _record({} if notes else entries, stages, metadata, row)
        matrices.append(dataclasses.replace(matrix, notes=tuple(notes)) if notes else matrix)
        faults += notes[:1]
        if progress:
            progress(row + 1, len(table))
    if len(faults) == len(table):
        raise InputError(faults[0])
    if faults:
        warn(f"{len(faults):,} of {len(table):,} matrices count as missing. The first: {faults[0]}")
    return matrices


def _flat(text: str, place: str, options: ReadOptions) -> np.ndarray:
    body = text.removeprefix("[").removesuffix("]")
    if not options.missing and "_" not in body and "\n" not in body:
        try:  # Nearly all are plain, and the general reader is slow to start on each.
            values = np.array(body.replace("NA", "nan").split(), dtype=float)
            if values.size:
                return values.reshape(2 * (math.isqrt(values.size),))
        except ValueError:
            pass
    lines = re.split(r"\]" if "[" in body else r"[;\n]", body)
    rows = [cells for line in lines if (cells := re.findall(r"[^\s,\[]+", line))]
    if len(rows) == 1 and (size := math.isqrt(len(rows[0]))) ** 2 == len(rows[0]):
        rows = [rows[0][start : start + size] for start in range(0, size**2, size)]
    return square_numbers(rows, NumberStyle(".", options.missing), place, lambda row: place)


def _record(
    parts: Mapping[str, np.ndarray], stages: Sequence[str], metadata: dict[str, Any], row: int
) -> Matrix:
    A = parts.get("matA", np.full((1, 1), np.nan))
    by_name = {key.casefold(): value for key, value in metadata.items()}
    labels = (by_name.get(key) for key in ("speciesaccepted", "matrixid"))
    name = " ".join(str(label) for label in labels if label is not None) or f"matrix {row + 1}"
    has_names = len(stages) == len(A) and any(stages)
    names = distinct([stage.strip() for stage in stages]) if has_names else numbered_stages(len(A))
    U, F, C = parts.get("matU"), parts.get("matF"), parts.get("matC", np.zeros_like(A))
    if U is None or F is None:
        return Matrix(A, names, name, metadata=metadata)
    if U.shape == F.shape == C.shape == A.shape:
        # Clonal reproduction that was not recorded is none, if the rest accounts for all of A.
        C = np.where(np.isnan(C) & np.isclose(U + F, A), 0, C)
        with np.errstate(invalid="ignore"):
            differs = np.abs(U + F + C - A) > _ROUNDING * np.maximum(A, 1)
        if not (differs | (np.isnan(U + F + C) & ~np.isnan(A))).any():
            return Matrix(A, names, name, U, F, C, metadata)
    note = "U, F and C do not add up to A, so only A is used."
    return Matrix(A, names, name, metadata=metadata, notes=(note,))


def _databases(objects: Any) -> list[dict[str, Any]]:
    """The databases among R objects, as lists of metadata, matrixClass and mat."""
    if not isinstance(objects, dict):
        return []
    if isinstance(records := objects.get("$mat"), dict):
        if "$matrixClass" in objects:
            return [objects]
        # A CompadreDB keeps each matrix, with its stages, in a column of its metadata.
        if all(isinstance(each, dict) and "$matrixClass" in each for each in records.values()):
            classes = {key: record["$matrixClass"] for key, record in records.items()}
            others = {key: column for key, column in objects.items() if key != "$mat"}
            return [{"$metadata": others, "$matrixClass": classes, "$mat": records}]
    return [database for member in objects.values() for database in _databases(member)]


def _from_r(database: dict[str, Any], name: str, progress: Progress | None) -> list[Matrix]:
    try:
        columns = {k[1:]: x for k, x in database["$metadata"].items() if isinstance(x, list)}
        matrices, total = [], len(database["$mat"])
        for row, (parts, classes) in enumerate(
            zip(database["$mat"].values(), database["$matrixClass"].values(), strict=True)
        ):
            entries = {part: _square(parts[f"${part}"]) for part in _PARTS if f"${part}" in parts}
            labels = classes.get("$MatrixClassAuthor", ())
            stages = ["" if stage is None else str(stage) for stage in labels]
            metadata = {key: values[row] for key, values in columns.items()}
            matrices.append(_record(entries, stages, metadata, row))
            if progress:
                progress(row + 1, total)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not laid out as COMADRE is ({error!r}).") from error
    if not matrices:
        raise InputError(f"{name} holds a database with no matrices.")
    return matrices


def _square(entries: Any) -> np.ndarray:
    """A matrix, or a bare vector of its columns, as a lone NA is."""
    values = np.asarray(getattr(entries, "values", entries), dtype=float)
    return values.reshape(2 * (math.isqrt(values.size),), order="F")

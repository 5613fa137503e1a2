"""The COMADRE and COMPADRE databases, as RData or as a flat table."""

import bz2
import dataclasses
import gzip
import io
import lzma
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io import workbook
from jaxdemog.io.grid import grid_of
from jaxdemog.io.matrices import Matrix, distinct, matrices_in, numbered_stages, parse_matlab
from jaxdemog.io.options import ReadOptions
from jaxdemog.io.tables import Table, checked_options, table_in
from jaxdemog.io.text import MOST_BYTES, decode, read_bytes

Progress = Callable[[int, int], None]

_PARTS = ("matA", "matU", "matF", "matC")
# R compresses with gzip, bzip2 or xz, or not at all.
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_RDATA_STARTS = (*_UNPACKERS, b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
# A column of that name, and not the name that R prints above a matrix or MATLAB puts before one.
_MAT_A_COLUMN = re.compile(r'(?im)(^|[,;|\t ])"?mat[ ._-]?A"?(?!\s*=)([,;|\t ]|$)')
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

    The file is the database's RData (which needs the ``rdata`` extra), or a table with a column
    ``matA`` of matrices written as ``[0 2 0.5 0.25]``. `progress` is called with the number of
    matrices read and their total.
    """
    return _database(read_bytes(path), str(path), checked_options(read), progress)


def read_matrices(
    path: str | os.PathLike[str], read: ReadOptions | None = None, progress: Progress | None = None
) -> list[Matrix]:
    """The matrices in a file of any kind: one, several or a whole database."""
    content, name, options = read_bytes(path), str(path), checked_options(read)
    if _is_database(content, name, options):
        return _database(content, name, options, progress)
    return matrices_in(content, name, options)


def _is_database(content: bytes, name: str, options: ReadOptions) -> bool:
    if content.startswith(_RDATA_STARTS):
        return True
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


def _database(
    content: bytes, name: str, options: ReadOptions, progress: Progress | None
) -> list[Matrix]:
    progress = progress or (lambda done, total: None)
    if content.startswith(_RDATA_STARTS):
        return _from_rdata(content, name, progress)
    return _from_table(
        table_in(grid_of(content, name, options, headed=True), options), options, progress
    )


def _from_table(table: Table, options: ReadOptions, progress: Progress) -> list[Matrix]:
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
    return parse_matlab(body, place, options)


def _record(
    parts: Mapping[str, np.ndarray], stages: Sequence[str], metadata: dict[str, Any], row: int
) -> Matrix:
    A = parts.get("matA", np.full((1, 1), np.nan))
    by_name = {key.casefold(): value for key, value in metadata.items()}
    labels = (by_name.get(key) for key in ("speciesaccepted", "matrixid"))
    name = " ".join(str(label) for label in labels if label is not None) or f"matrix {row + 1}"
    named = len(stages) == len(A) and any(stages)
    names = distinct([stage.strip() for stage in stages]) if named else numbered_stages(len(A))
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


def _from_rdata(content: bytes, name: str, progress: Progress) -> list[Matrix]:
    database = _rdata_database(content, name)
    try:
        columns = {str(key): _plain(values) for key, values in database["metadata"].items()}
        matrices, total = [], len(database["mat"])
        for row, (parts, classes) in enumerate(
            zip(database["mat"], database["matrixClass"], strict=True)
        ):
            entries = {part: _square(parts[part]) for part in _PARTS if part in parts}
            stages = [str(stage or "") for stage in _plain(classes["MatrixClassAuthor"])]
            metadata = {key: values[row] for key, values in columns.items()}
            matrices.append(_record(entries, stages, metadata, row))
            progress(row + 1, total)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not laid out as COMADRE is ({error!r}).") from error
    return matrices


def _rdata_database(content: bytes, name: str) -> Mapping[str, Any]:
    try:
        import rdata
    except ImportError:
        raise InputError(
            f"{name} is an RData file. To read it, run: pip install 'jaxdemog[rdata]'"
        ) from None

    # A data frame of stage names for each of thousands of matrices would take most of the time.
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": lambda columns, _: columns}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of R classes that are rightly read as plain lists
            parsed = rdata.parser.parse_data(_unpacked(content, name), extension=".rdata")
            _drop_dimensions(parsed.object)
            objects = rdata.conversion.convert(parsed, classes, default_encoding="utf8")
    except InputError:
        raise
    except Exception as error:  # rdata lets the errors of its decompressors and parser through.
        raise InputError(f"{name} is damaged, or compressed but not an RData file.") from error
    candidates = [objects, *objects.values()] if isinstance(objects, Mapping) else []
    found = [item for item in candidates if isinstance(item, Mapping) and "mat" in item]
    if len(found) != 1:
        raise InputError(
            f"{name} must hold one database as COMADRE distributes it: a list of metadata, "
            "matrixClass and mat. From Rcompadre, write cdb_flatten(db) to a CSV file instead."
        )
    return found[0]


def _drop_dimensions(node: Any) -> None:
    """Leave R's matrices as plain vectors. Labelling each would take most of the reading time."""
    kind = node.info.type.name
    if kind in ("LIST", "VEC"):
        for child in node.value:
            _drop_dimensions(child)
    elif kind in ("REAL", "INT", "LGL") and node.attributes is not None:
        symbol = node.attributes.tag.referenced_object or node.attributes.tag
        if symbol.value.value == b"dim":
            node.attributes = None


def _unpacked(content: bytes, name: str) -> bytes:
    for start, library in _UNPACKERS.items():
        if content.startswith(start):
            with library.open(io.BytesIO(content)) as stream:
                content = stream.read(MOST_BYTES + 1)
            break
    if len(content) > MOST_BYTES:
        raise InputError(f"{name} unpacks to more than {MOST_BYTES // 2**20:,} MB.")
    return content


def _plain(column: Any) -> list[Any]:
    """An R vector as Python values, with None for NA."""
    import pandas as pd

    values = column.tolist() if hasattr(column, "tolist") else list(column)
    return [
        None if pd.isna(value) else int(value) if _is_whole(value) else value for value in values
    ]


def _is_whole(value: object) -> bool:
    return isinstance(value, float) and value.is_integer()


def _square(entries: Any) -> np.ndarray:
    """R lists a matrix column by column. Its integer and logical NA arrive as a mask."""
    values = np.ma.filled(entries.astype(float), np.nan)
    # Its other NA is a signalling NaN, which would make NumPy warn at every sum.
    values = np.where(np.isnan(values), np.nan, values)
    return values.reshape(2 * (math.isqrt(values.size),), order="F")

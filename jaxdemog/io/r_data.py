"""R's RData and RDS files as plain values. Functions and environments in them are passed over."""

import bz2
import contextlib
import gzip
import io
import lzma
import warnings
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError
from jaxdemog.io.matrix_shape import Block
from jaxdemog.io.text import MOST_BYTES
from jaxdemog.io.variables import Numbers, layers, matrices_among

# R compresses with gzip, bzip2 or xz, or not at all.
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
R_DATA_STARTS = (*_UNPACKERS, b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0")


class Frame(dict[str, Any]):
    """A data frame: its columns, keyed as the members of any list are, and its rows' names."""

    rows: tuple[str, ...] = ()


def r_objects(content: bytes, name: str) -> Any:
    """The object in an RDS file, or a list of those in an RData file.

    A matrix is `Numbers`, a vector a Python list with None for NA, and a list or S4 object a dict
    with keys such as "$mat" or "[[1]]". Anything else is None.
    """
    try:
        import rdata
    except ImportError:
        raise InputError(
            f"{name} is an RData file. To read it, run: pip install 'jaxdemog[rdata]'"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the file has no suffix
            return _value(rdata.parser.parse_data(_unpacked(content, name)).object)
    except InputError:
        raise
    except Exception as error:  # rdata lets the errors of its decompressors and parser through.
        raise InputError(f"{name} is damaged, or compressed but not an RData file.") from error


def matrices_in_r(objects: Any, name: str) -> list[Block]:
    """The square matrices and square data frames among `r_objects`, within lists too."""
    return matrices_among([("", _as_numbers(objects))], name)


def _as_numbers(value: Any) -> Any:
    """Vectors, and data frames of numbers (perhaps after a column of names), as `Numbers`."""
    with contextlib.suppress(TypeError, ValueError, IndexError):
        if isinstance(value, list):
            return Numbers(np.array(value, dtype=float))
        if isinstance(value, Frame):
            columns, rows = {key[1:]: column for key, column in value.items()}, value.rows
            first = next(iter(columns), "")
            if all(isinstance(cell, str) for cell in columns.get(first, ())):
                rows = tuple(columns.pop(first, ()))
            return Numbers(np.array([*columns.values()], dtype=float).T, rows, tuple(columns))
    return {key: _as_numbers(x) for key, x in value.items()} if isinstance(value, dict) else value


def _unpacked(content: bytes, name: str) -> bytes:
    for start, library in _UNPACKERS.items():
        if content.startswith(start):
            with library.open(io.BytesIO(content)) as stream:
                content = stream.read(MOST_BYTES + 1)
            break
    if len(content) > MOST_BYTES:
        raise InputError(f"{name} unpacks to more than {MOST_BYTES // 2**20:,} MB.")
    return content


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return str(node.value.decode())
    except UnicodeError:
        return str(node.value.decode("cp1252", errors="replace"))


def _pairs(node: Any) -> dict[str, Any]:
    """A pairlist, which is how R keeps attributes and a workspace."""
    found = {}
    while node is not None and node.info.type.name == "LIST":
        head, rest = node.value
        if node.tag is not None:
            found[f"${_text((node.tag.referenced_object or node.tag).value)}"] = _value(head)
        node = rest
    return found


def _value(node: Any) -> Any:
    kind = node.info.type.name
    if kind == "LIST":
        return _pairs(node)
    if kind not in ("S4", "VEC", "STR", "REAL", "INT", "LGL"):
        return None
    attributes = _pairs(node.attributes)
    if kind == "S4":
        return attributes
    if kind == "STR":
        return [_text(each) for each in node.value]
    if kind == "VEC":
        return _list([_value(each) for each in node.value], attributes)
    # R's integer and logical NA arrive as a mask. Its other NA is a signalling NaN, which would
    # make NumPy warn at every sum.
    values = np.ma.filled(node.value.astype(float), np.nan)
    values = np.where(np.isnan(values), np.nan, values)
    if "$dim" in attributes:
        array = values.reshape(attributes["$dim"], order="F")
        margins = [*attributes.get("$dimnames", {}).values(), None, None, None]
        rows, columns, third = (tuple(map(str, names or ())) for names in margins[:3])
        if array.ndim == 3:
            return layers(array, third, rows=rows, columns=columns)
        return Numbers(array, rows, columns)
    if levels := attributes.get("$levels"):
        return [None if x != x else levels[int(x) - 1] for x in values.tolist()]
    whole = bool if kind == "LGL" else int
    return [None if x != x else whole(x) if x.is_integer() else x for x in values.tolist()]


def _list(values: list[Any], attributes: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "data.frame" in attributes.get("$class", ()):
        found = Frame()
        if all(isinstance(row, str) for row in attributes.get("$row.names", ())):
            found.rows = tuple(attributes.get("$row.names", ()))
    names = attributes.get("$names") or [""] * len(values)
    for position, (name, value) in enumerate(zip(names, values, strict=True), 1):
        found[f"${name}" if name and f"${name}" not in found else f"[[{position}]]"] = value
    return found

"""Reading projection matrices: a block of numbers with or without labels, or MATLAB strings."""

from __future__ import annotations

import dataclasses
import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError
from jaxdemog.io import delimited, workbook
from jaxdemog.io.grid import Grid, grid_of
from jaxdemog.io.matrix_layout import blocks_in, square_numbers
from jaxdemog.io.numbers import NumberStyle
from jaxdemog.io.options import ReadOptions
from jaxdemog.io.tables import checked_options
from jaxdemog.io.text import decode, read_bytes

# Headings that R and pandas make up for a matrix that has none.
_AUTOMATIC = re.compile(r"[VX]\.?\d+|\d+|Unnamed: \d+|")
_R_MARGINS = re.compile(r"\[\d+,\]|\[,\d+\]")
_MATLAB_START = re.compile(r"(?m)^[ \t]*([\w.]+\s*=\s*)?\[[\s\[]*(?:[-+.\d\]]|NaN\b|NA\b)")
_BRACKETS = re.compile(r"\s*(?:([\w.]+)\s*=\s*)?\[((?:[^][]|\[[^][]*\])*)\][\s;]*")


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix:
    """A projection matrix ``A = U + F + C`` as it was read. Missing entries are NaN.

    Attributes:
        A: ``A[i, j]`` is the contribution of stage `j` to stage `i`.
        stages: a distinct name for each stage.
        name: where the matrix came from.
        U, F, C: survival, sexual and clonal reproduction, or None if it is not split.
        metadata: a database's other columns.
        notes: what was guessed or left out while reading.
    """

    A: np.ndarray
    stages: tuple[str, ...]
    name: str = "the matrix"
    U: np.ndarray | None = None
    F: np.ndarray | None = None
    C: np.ndarray | None = None
    metadata: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = dataclasses.field(default=(), repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.A, dtype=dtype, copy=copy)

    @property
    def reproduction(self) -> np.ndarray | None:
        """Sexual and clonal reproduction together."""
        return self.F if self.F is None or self.C is None else self.F + self.C


def numbered_stages(count: int) -> tuple[str, ...]:
    """The names of stages that have none: "stage 1", "stage 2" and so on."""
    return tuple(f"stage {index + 1}" for index in range(count))


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """`names`, with its position added to any that is blank or repeated."""
    counts = Counter(names)
    return tuple(
        name if name and counts[name] == 1 else f"{name} ({position})".strip()
        for position, name in enumerate(names, 1)
    )


def is_matlab(source: object) -> bool:
    """Whether `source` is a matrix written out in brackets, and not the path of a file."""
    return (
        isinstance(source, str)
        and bool(re.match(r"\s*([\w.]+\s*=\s*)?\[", source))
        and not os.path.exists(source)
    )


def read_matrix(source: str | os.PathLike[str], read: ReadOptions | None = None) -> Matrix:
    """Read one matrix from a text file, a workbook or a MATLAB string.

    Stage names may stand above the numbers, beside them, or both.

    >>> read_matrix("[0 2; 0.5 0.25]").A.tolist()
    [[0.0, 2.0], [0.5, 0.25]]
    """
    options = checked_options(read)
    if is_matlab(source):
        found = matlab_matrices(str(source), "the matrix", options)
    else:
        found = matrices_in(read_bytes(source), str(source), options)
    if len(found) > 1:
        raise InputError(
            f"{str(source)[:200]} holds {len(found):,} matrices, not one. Choose a sheet, or give "
            "the file to analyze_many, ltre or stochastic_growth."
        )
    return found[0]


def matrices_in(content: bytes, name: str, options: ReadOptions) -> list[Matrix]:
    """The matrix in a file, or each of its sheets, blocks of numbers or MATLAB strings."""
    if content.startswith(workbook.ZIP_START):
        if options.sheet is None and (found := _one_in_each_sheet(content, name, options)):
            return found
    elif not content.startswith(workbook.OLD_EXCEL_START):
        text, _ = decode(content, name, options.encoding)
        if _R_MARGINS.search(text):  # as copied from R's console
            content = _R_MARGINS.sub("", text).encode()
            options = dataclasses.replace(options, encoding="utf-8")
        elif strings := _matlab_text(text.split("\n", options.skip or 0)[-1]):
            return matlab_matrices(strings, name, options)
    return _in_grid(grid_of(content, name, options, headed=False))


def _matlab_text(text: str) -> str:
    """The MATLAB strings of a file without its comments and title, or "" if it has none."""
    text = re.sub(r"(?m)^[ \t]*#.*|%.*", "", delimited.unfenced(text))
    start = _MATLAB_START.search(text)
    title = text[: start.start()] if start else ""
    if not start or "[" in title or (title.strip() and not text.rstrip("; \n").endswith("]")):
        return ""
    return text[start.start() :]


def _one_in_each_sheet(content: bytes, name: str, options: ReadOptions) -> list[Matrix]:
    """Nothing, unless there are several sheets. All must then be matrices, so that none is lost."""
    titles, found = workbook.filled_sheets(content, name), []
    for title in titles if len(titles) > 1 else ():
        try:
            matrices = matrices_in(content, name, dataclasses.replace(options, sheet=title))
        except InputError as error:
            raise InputError(
                f"{name} has several sheets ({', '.join(titles)}), and not all are matrices. "
                f"Choose one with --sheet. {error}"
            ) from None
        for matrix in matrices:
            label = title if len(matrices) == 1 else f"{title}, {matrix.name}"
            found.append(dataclasses.replace(matrix, name=label))
    return found


def _in_grid(grid: Grid) -> list[Matrix]:
    blocks = blocks_in(grid)
    choices = (
        [block.corner for block in blocks],
        [block.title.removeprefix("$") for block in blocks],  # R prints a list's names so.
        [f"{Path(grid.name).name} ({i + 1})" for i in range(len(blocks))],
    )
    names = next(each for each in choices if all(each) and len(set(each)) == len(each))
    if len(blocks) == 1:
        names = [grid.name]
    return [
        labelled(block.A, block.columns, block.rows, name, block.notes)
        for block, name in zip(blocks, names, strict=True)
    ]


def matlab_matrices(text: str, name: str, options: ReadOptions) -> list[Matrix]:
    """Each of ``[0 1; 2 3]``, ``A = [0, 1; 2, 3];`` or ``[[0, 1], [2, 3]]`` in `text`."""
    found, position = [], 0
    while position < len(text):
        match = _BRACKETS.match(text, position)
        if match is None:
            raise InputError(
                f"{name}: expected a matrix in brackets, such as [0 2; 0.5 0.25], "
                f"at {text[position : position + 30].strip()!r}."
            )
        found.append((match[1], match[2]))
        position = match.end()
    matrices = []
    for number, (label, body) in enumerate(found, 1):
        title = name if len(found) == 1 else label or f"{Path(name).name} ({number})"
        A = parse_matlab(body, title, options)
        matrices.append(Matrix(A, numbered_stages(len(A)), title))
    return matrices


def parse_matlab(body: str, name: str, options: ReadOptions) -> np.ndarray:
    """The numbers between brackets. With no row breaks, the rows follow one another."""
    ends = r"\]" if "[" in body else r"[;\n]"
    lines = re.split(ends, re.sub(r"\.\.\.\s*\n", " ", body))
    rows = [cells for line in lines if (cells := re.findall(r"[^\s,\[]+", line))]
    if len(rows) == 1 and "[" not in body:
        size = math.isqrt(len(rows[0]))
        if size**2 == len(rows[0]):
            rows = [rows[0][start : start + size] for start in range(0, size**2, size)]
    return square_numbers(rows, NumberStyle(".", options.missing), name, lambda row: name)


def labelled(
    A: np.ndarray, columns: Sequence[str], rows: Sequence[str], name: str, notes: Sequence[str] = ()
) -> Matrix:
    """`A` with the stage names that its margins give. Either margin may be empty."""
    across, down = ([_comparable(label) for label in margin] for margin in (columns, rows))
    if len(set(down)) < len(set(rows)):  # such as "<5 cm" and ">5 cm"
        across, down = list(columns), list(rows)
    if across != down and sorted(across) == sorted(down) and len(set(down)) == len(down):
        order = [down.index(label) for label in across]
        A, rows, down = A[order], [rows[index] for index in order], across
        notes = [*notes, f"The rows of {name} were put in the order of its columns."]
    real = [margin for margin in (rows, columns) if not all(map(_AUTOMATIC.fullmatch, margin))]
    if len(real) == 2 and across != down:
        if any(label in across and across.index(label) != at for at, label in enumerate(down)):
            raise InputError(
                f"{name} names its rows {', '.join(rows)} but its columns {', '.join(columns)}. "
                "They must be the same stages."
            )
        notes = [
            *notes,
            f"{name} names its rows and columns differently; the rows' names are used.",
        ]
    numbers = [margin for margin in (rows, columns) if margin and all(map(str.isdigit, margin))]
    stages = distinct(list((real or numbers or [numbered_stages(len(A))])[0]))
    return Matrix(A, stages, name, notes=tuple(notes))


def _comparable(label: str) -> str:
    """R rewrites a heading such as "1st year" as "X1st.year"."""
    return re.sub(r"[\W_]+|^x(?=\d)", "", label.casefold()) or label

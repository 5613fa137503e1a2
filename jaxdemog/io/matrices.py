"""Reading projection matrices: blocks of numbers with or without labels, or a script's."""

from __future__ import annotations

import dataclasses
import functools
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io import workbook
from jaxdemog.io.delimited import guess_separator
from jaxdemog.io.grid import grid_of
from jaxdemog.io.matrix_layout import blocks_in
from jaxdemog.io.matrix_shape import (
    AUTOMATIC,
    Block,
    compared,
    in_column_order,
    only_count,
    require_square,
)
from jaxdemog.io.options import ReadOptions, stated
from jaxdemog.io.r_data import R_DATA_STARTS, matrices_in_r, r_objects
from jaxdemog.io.scripts import is_script, matrices_in_script
from jaxdemog.io.tables import checked_options
from jaxdemog.io.text import decode, read_bytes

_R_MARGINS = re.compile(r"\[(\d+),\]|\[,(\d+)\]")
# Above a matrix, R prints [[1]] in a list and ", , 1" in an array, and MATLAB prints "A =".
_PRINTED_NAME = re.compile(r"(?m)^(?:\[\[(\d+)\]\]|, , (.+)|(\w+) =(?=\n\n +[\d.])) *$")
_PRINTED = re.compile(
    r"(?m)\[\d+,\]|\[,\d+\]|^(## )?(\$|, , \w)|^\w+ =\n\n +[\d.]|^\[\[1\]\]\n\s+\w"
)
_R_VECTOR = re.compile(r"(?m)^[ \t]*\[\d+\] .*")
_R_OUTPUT_MARK = re.compile(r"(?m)^(##|#>) ?")  # as knitr and reprex show what R printed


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


@functools.lru_cache(maxsize=128)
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
    """Whether `source` is a matrix written out as code, and not the path of a file."""
    return (
        isinstance(source, str)
        and bool(re.match(r"\s*([\w.]+\s*(=|<-)\s*)?(\[|[\w.]+\((c\(|\[))", source))
        and not os.path.exists(source)
    )


def read_matrix(source: str | os.PathLike[str], read: ReadOptions | None = None) -> Matrix:
    """Read one matrix from a `source`: a text file, workbook, script, R data or MATLAB string.

    Stage names may stand above the numbers, beside them, or both.

    >>> read_matrix("[0 2; 0.5 0.25]").A.tolist()
    [[0.0, 2.0], [0.5, 0.25]]
    """
    options = checked_options(read)
    if is_matlab(source):
        found = written_out(str(source), "the matrix", options)
    else:
        found = matrices_in(read_bytes(source), str(source), options)
    if len(found) > 1:
        raise InputError(
            f"{str(source)[:200]} holds {len(found):,} matrices, not one. Choose a sheet, or give "
            "the file to analyze_many, ltre or stochastic_growth."
        )
    return found[0]


def matrices_in(content: bytes, name: str, options: ReadOptions) -> list[Matrix]:
    """The matrix in a file, or each of its sheets, blocks of numbers or variables."""
    if content.startswith(R_DATA_STARTS):
        return noting_unused(named(matrices_in_r(r_objects(content, name), name), name), options)
    if content.startswith(workbook.ZIP_START):
        if options.sheet is None and (found := _one_in_each_sheet(content, name, options)):
            return found
    elif not content.startswith(workbook.OLD_EXCEL_START):
        return _in_text(content, name, options)
    grid = grid_of(content, name, options, headed=False)
    return named(blocks_in(grid), grid.name)


def _in_text(content: bytes, name: str, options: ReadOptions) -> list[Matrix]:
    text, notes = decode(content, name, options.encoding)
    if printed := bool(_PRINTED.search(text)):
        text, vectors = _R_VECTOR.subn("", _R_OUTPUT_MARK.sub("", text))
        notes += [f"What R printed as vectors in {name} was left out."] if vectors else []
        text = _R_MARGINS.sub(lambda margin: f"V{margin[1] or margin[2]}", text)
        text = _PRINTED_NAME.sub(lambda title: f"${title[1] or title[2] or title[3]}", text)
    lines = text.split("\n", options.skip or 0)
    if is_script(code := "\n" * (len(lines) - 1) + lines[-1]):
        try:
            return written_out(code, name, options)
        except InputError:
            # A console's copy may show what its code does not: the matrix that was printed.
            if not re.search(r"(?m)^\s+V1\s", text):
                raise
    if printed:
        content, options = text.encode(), dataclasses.replace(options, encoding="utf-8")
    grid = grid_of(content, name, options, headed=False)
    if len(grid.columns) == 1 < len(grid) and options.separator is None:
        # The lines of a start vector, with one number each, can outvote those of the matrix.
        wide = "\n".join(line for line in text.split("\n") if re.search(r"\d[,;\s]+[\d.]", line))
        options = dataclasses.replace(options, separator=guess_separator(wide, headed=False))
        grid = grid_of(content, name, options, headed=False)
    notes = [note for note in notes if note not in grid.notes]
    return named([b._replace(notes=[*b.notes, *notes]) for b in blocks_in(grid)], name)


def written_out(text: str, name: str, options: ReadOptions) -> list[Matrix]:
    """The matrices in R, MATLAB or Python code, such as ``A = [0 2; 0.5 0.25]``."""
    found = named(matrices_in_script(text, name, options), name)
    return noting_unused(found, options, "sheet", "separator")


def noting_unused(found: list[Matrix], options: ReadOptions, *names: str) -> list[Matrix]:
    """`found`, with a note if any of these options, or by default any at all, was given."""
    if not (idle := stated(options, *names)):
        return found
    note = f"These reading options do not apply to a source of this kind: {idle}."
    return [dataclasses.replace(matrix, notes=(*matrix.notes, note)) for matrix in found]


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


def named(blocks: Sequence[Block], source: str) -> list[Matrix]:
    """The blocks of one file as matrices, each named by its corner cell, title or place."""
    names = [block.corner for block in blocks]
    if not all(names) or len(set(names)) < len(names):
        titles = [block.title.removeprefix("$") for block in blocks]  # R prints a list's names so.
        names = list(distinct([title or Path(source).name for title in titles]))
    if len(blocks) == 1:
        names = [source]
    found = [labelled(block, name) for block, name in zip(blocks, names, strict=True)]
    for doubt in dict.fromkeys(doubt for block in blocks for doubt in block.doubts):
        warn(doubt)
    return found


def labelled(block: Block, name: str) -> Matrix:
    """A square block with the stage names that its margins give. Either margin may be empty."""
    block = in_column_order(block, name)
    A, columns, rows = block[:3]
    require_square([A.shape[1]] * len(A), name, lambda _: name)
    notes = [*block.notes, *block.doubts]
    across, down = compared(block)
    real = [margin for margin in (rows, columns) if not all(map(AUTOMATIC.fullmatch, margin))]
    if len(real) == 2 and across != down:
        if any(label in across and across.index(label) != at for at, label in enumerate(down)):
            raise InputError(
                f"{name} names its rows {', '.join(rows)} but its columns {', '.join(columns)}. "
                "They must be the same stages."
            )
        real.sort(key=only_count)
        used = "rows" if real[0] is rows else "columns"
        notes.append(f"{name} names its rows and columns differently; the {used}' names are used.")
    numbers = [margin for margin in (rows, columns) if margin and all(map(str.isdigit, margin))]
    stages = distinct([*real, *numbers, [*numbered_stages(len(A))]][0])
    return Matrix(A, stages, name, notes=tuple(notes))

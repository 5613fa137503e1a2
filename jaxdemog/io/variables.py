"""The variables of a script or an R data file, and which of them are projection matrices."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, listed
from jaxdemog.io.matrix_shape import Block, projection_part, require_square

_PART = re.compile(r"(?i)(.*[$._ ]|)(?:mat[._ ]?([AUFC])|([AUFC])(?:[._ ]?mat)?)[ :=]*")


@dataclasses.dataclass(frozen=True, eq=False)
class Numbers:
    """A number, vector, matrix or stack of matrices, with any names of its rows and columns."""

    values: np.ndarray
    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def is_square(self) -> bool:
        """Whether it is one square matrix."""
        return self.values.ndim == 2 and len(self.values) == self.values.shape[1] > 0

    @functools.cached_property
    def is_blank(self) -> bool:
        """Whether it holds only zeros or missing values, as room set aside for results does."""
        return not np.nan_to_num(self.values).any()


def part_of(label: str) -> tuple[str, str] | None:
    """What a name says is split, and which of A, U, F and C it stands for.

    >>> part_of("wet$matU"), part_of("F"), part_of("wet")
    (('wet', 'U'), ('', 'F'), None)
    """
    match = _PART.fullmatch(label)
    return (match[1].rstrip("$._ "), (match[2] or match[3]).upper()) if match else None


def layers(values: np.ndarray, names: Iterable[str], **labels: Any) -> dict[str, Numbers]:
    """An R array of three dimensions as a list of its matrices."""
    keys = [f"${name}" for name in names] or [f"[,,{i + 1}]" for i in range(values.shape[2])]
    return {key: Numbers(values[:, :, i], **labels) for i, key in enumerate(keys)}


def members(label: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What is not a list within `value`. A list is a dict with keys such as "$wet" or "[[1]]"."""
    if isinstance(value, dict):
        for key, member in value.items():
            yield from members(label + key, member)
    else:
        yield label.removeprefix("$"), value


def matrices_among(variables: Iterable[tuple[str, Any]], name: str) -> list[Block]:
    """The square matrices among named values, each once, with a note of the rest."""
    found: dict[int, tuple[str, Any]] = {}
    for label, value in itertools.chain.from_iterable(itertools.starmap(members, variables)):
        found.setdefault(id(value), (label, value))
    arrays = [(label, x) for label, x in found.values() if isinstance(x, Numbers) and x.values.ndim]
    tables = any(x.values.ndim == 2 and x.values.size > 1 for _, x in arrays)
    blocks, rest, refusals = [], [], []
    for label, x in arrays:
        # Zeros are room for results, unless they are a part of a matrix, as matC often is.
        room = x.is_blank and len(found) > 1 and part_of(label) is None
        try:
            if len(arrays) > 1 and (room or x.values.ndim != 2 or (tables and x.values.size == 1)):
                rest.append(label)
            else:
                blocks.append(_block(label, x, f"{label} in {name}" if label else name))
        except InputError as error:
            rest.append(label)
            refusals.append(error)
    if len(found) > 1 and not any(np.nan_to_num(block.A).any() for block in blocks):
        blocks = []
    if not blocks:
        others = listed(label for label, _ in found.values() if label)
        only = f", only {others}." if others else "."
        raise refusals[0] if refusals else InputError(f"{name} holds no square matrix{only}")

    labels = [block.title for block in blocks]
    notes = [f"Taken from {name}: {listed(labels)}."] if all(labels) else []
    if rest:
        left = listed(label or "one with no name" for label in rest)
        notes.append(f"Left out of {name}, as not projection matrices: {left}.")
    within = labels[0][: labels[0].find("$") + 1]  # the name of a list that may hold them all
    shared = len(within) if all(label.startswith(within) for label in labels) else 0
    return [b._replace(title=b.title[shared:], notes=[*notes, *b.notes]) for b in blocks]


def _block(label: str, numbers: Numbers, name: str) -> Block:
    values = np.atleast_2d(numbers.values.squeeze() if numbers.values.ndim > 2 else numbers.values)
    block = Block(values, [*numbers.columns], [*numbers.rows], "", label, numbers.notes)
    if values.ndim > 2:
        raise InputError(f"{name} has {values.ndim} dimensions, where a matrix has two.")
    if numbers.columns:
        block = projection_part(block, name)
    require_square([block.A.shape[1]] * len(block.A), name, lambda _: name)
    return block

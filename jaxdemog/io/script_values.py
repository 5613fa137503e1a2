"""The value of an expression in a script, if it only writes out numbers. Nothing is run.

Arithmetic, and the few functions that lay numbers out as a matrix, are worked out here by the
rules of the script's language. Anything else raises `NotWrittenOut`.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxdemog.core.errors import InputError
from jaxdemog.io.matrix_shape import MOST_STAGES, require_even
from jaxdemog.io.numbers import NumberStyle
from jaxdemog.io.script_tokens import MATLAB, PYTHON, R, Token, spelled, split
from jaxdemog.io.variables import Numbers, layers, members

_LARGEST = 5 * MOST_STAGES**2
_MOST_WORK = 10 * _LARGEST  # entries made in the whole script
_MEMBER_WORK = 100
_OPERATORS: dict[str, tuple[int, Any]] = {
    "+": (1, np.add),
    "-": (1, np.subtract),
    "*": (2, np.multiply),
    "/": (2, np.divide),
    "^": (4, np.power),
}
_SIGN = 3  # A minus sign binds more tightly than a product, and less than a power.
_CONSTANTS = dict.fromkeys(("T", "TRUE"), 1.0) | dict.fromkeys(("F", "FALSE"), 0.0)
_CONSTANTS |= dict.fromkeys(("NA", "NaN", "nan", "null"), math.nan)
_BY_ENTRY = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_UNCHANGED = ("array", "asarray", "matrix", "Matrix", "as.matrix", "DataFrame")
_R_ARGUMENTS = {
    "matrix": ("data", "nrow", "ncol", "byrow", "dimnames"),
    "array": ("data", "dim", "dimnames"),
    "structure": ("data", "dim", "dimnames"),
    "rep": ("x", "times"),
}


class NotWrittenOut(Exception):
    """Only running the script would give this value. The message says what stood in the way."""


def _numbers(value: Any) -> np.ndarray:
    if isinstance(value, NotWrittenOut):
        raise value
    if not isinstance(value, Numbers):
        raise NotWrittenOut("text or a list stands where a number should")
    return value.values


def _whole(value: Any) -> list[int]:
    numbers = _numbers(value).ravel()
    if len(numbers) > 3 or not (np.abs(numbers) <= _LARGEST).all() or (numbers % 1).any():
        raise NotWrittenOut("a size or position is not a whole number within the limits")
    return [int(number) for number in numbers]


def labels_of(value: Any, count: int) -> tuple[str, ...]:
    """`value` as the names of `count` rows or columns, or nothing if it is not that."""
    if isinstance(value, Numbers) and value.values.shape == (count,):
        return tuple(f"{number:g}" for number in value.values)
    return value if isinstance(value, tuple) and len(value) == count else ()


def with_names(matrix: Numbers, dimnames: Any) -> Numbers:
    """`matrix` with the names in an R list of those of its rows and its columns."""
    if not isinstance(dimnames, dict) or len(dimnames) < 2:
        return matrix
    rows, columns = map(labels_of, dimnames.values(), matrix.values.shape[:2])
    return dataclasses.replace(matrix, rows=rows, columns=columns)


@dataclasses.dataclass
class ScriptNames:
    """The variables of a script so far: `Numbers`, tuples of text, and lists as dicts."""

    language: str
    name: str
    missing: tuple[str, ...]
    variables: dict[str, Any] = dataclasses.field(default_factory=dict)
    work: int = 0

    def value(self, tokens: Sequence[Token]) -> Any:
        """What the tokens stand for, or the `NotWrittenOut` that says why that is unknown."""
        left = list(reversed(tokens))
        try:
            with np.errstate(all="ignore"):
                value = self._expression(left, 0)
        except NotWrittenOut as error:
            return error
        except (ValueError, IndexError, RecursionError) as error:
            if isinstance(error, InputError):
                raise
            return NotWrittenOut(f"{spelled(tokens)[:40]!r} is incomplete, or its sizes do not fit")
        return NotWrittenOut(f"{left[-1].text[:40]!r} is not plain arithmetic") if left else value

    def position(self, group: Token, array: np.ndarray) -> tuple[Any, ...]:
        """The NumPy index that brackets such as ``[1, ]``, ``(1, :)`` or ``[0, 2]`` stand for."""
        index: list[Any] = []
        for tokens in split(group.inner, ","):
            if spelled(tokens) in ("", ":"):
                index.append(slice(None))
            else:
                (number,) = _whole(self.value(tokens))
                index.append(number - (self.language != PYTHON))
                if self.language != PYTHON and number < 1:
                    raise NotWrittenOut("a position is below 1")
        if self.language != PYTHON and len(index) != array.ndim:
            raise NotWrittenOut("a position does not give both row and column")
        return tuple(index)

    def spend(self, entries: float) -> None:
        """Count entries about to be made, so that no script can fill the memory."""
        if entries > _LARGEST:
            raise NotWrittenOut(f"it has more than {_LARGEST:,} entries")
        self.work += int(entries)
        if self.work > _MOST_WORK:
            raise InputError(f"{self.name} is past the limit of {_MOST_WORK:,} entries in all.")

    def counted(self, found: dict[str, Any]) -> dict[str, Any]:
        """A new list, once its members are counted as work: lists of lists can double for ever."""
        self.spend(_MEMBER_WORK * sum(1 for _ in members("", found)))
        return found

    def _expression(self, left: list[Token], level: int) -> Any:
        """Take tokens off the end of `left`, up to an operator no tighter than `level`."""
        if left[-1].text in ("+", "-"):
            sign = -1 if left.pop().text == "-" else 1
            value = self._arithmetic("*", self._expression(left, max(level, _SIGN)), sign)
        else:
            value = self._operand(left)
        while left and _OPERATORS.get(mark := left[-1].text, (0,))[0] > level:
            left.pop()
            # R and Python take a tower of powers from the right, and MATLAB from the left.
            tighter = _OPERATORS[mark][0] - (mark == "^" and self.language != MATLAB)
            value = self._arithmetic(mark, value, _numbers(self._expression(left, tighter)))
        return value

    def _arithmetic(self, mark: str, value: Any, other: Any) -> Numbers:
        own = _numbers(value)
        by_entry = np.ndim(other) == 0 and (own.ndim < 2 or mark != "^" or self.language == R)
        by_entry |= own.ndim == 0 and (np.ndim(other) < 2 or mark in "+-*")
        alike = own.shape == np.shape(other) and (own.ndim < 2 or mark in "+-")
        if not (by_entry or alike):
            raise NotWrittenOut(f"{mark!r} between arrays is not worked out")
        self.spend(max(own.size, np.size(other)))
        return Numbers(np.asarray(_OPERATORS[mark][1](own, other)), value.rows, value.columns)

    def _operand(self, left: list[Token]) -> Any:
        token = left.pop()
        called = bool(left) and left[-1].text == "("
        indexed = self.language == MATLAB and token.text in self.variables
        if token.kind == "name" and called and not indexed:
            value = self._call(token, left.pop())
        else:
            value = self._atom(token)
        while left and left[-1].text in ("'", ".T", ".copy", ".reshape", "(", "["):
            token, array = left.pop(), _numbers(value)
            if token.text in "([":
                value = Numbers(np.asarray(array[self.position(token, array)]))
            elif token.text == ".reshape":
                value = self._reshaped(value, self._arguments(left.pop()))
            elif token.text == ".copy":
                left.pop()
            else:
                value = self._transposed(value)
        return value

    def _transposed(self, value: Any) -> Numbers:
        array = _numbers(value)
        column = array.ndim == 1 and self.language == MATLAB
        return Numbers(array[:, None] if column else array.T, value.columns, value.rows)

    def _atom(self, token: Token) -> Any:
        if token.kind == "number":
            return Numbers(np.array(float(token.text)))
        if token.kind == "text":
            return (token.text[1:-1],)
        if token.kind == "plain":
            return self._plain(token.text[1:-1], token.line)
        if token.text == "[":
            return self._brackets(token)
        if token.text == "{" or (token.text == "(" and len(split(token.inner, ",")) > 1):
            return self._list(self._arguments(token))
        if token.text == "(":
            return self.value(token.inner)
        root, *path = token.text.split("$")
        value = self.variables.get(root)
        for key in path:
            value = value.get(f"${key}") if isinstance(value, dict) else None
        if value is None and token.text in _CONSTANTS:
            return Numbers(np.array(_CONSTANTS[token.text]))
        if value is None or isinstance(value, NotWrittenOut):
            raise NotWrittenOut(f"{token.text[:40]!r} is not a number that the file writes out")
        return value

    def _plain(self, body: str, line: int) -> Numbers:
        lines = re.split(";" if self.language == PYTHON else "[;\n]", body)
        rows = [cells for text in lines if (cells := text.replace(",", " ").split())]
        place = f"{self.name}, line {line}"
        require_even([len(row) for row in rows], lambda _: place)
        cells = pa.array([cell for row in rows for cell in row], pa.string())
        values = NumberStyle(".", self.missing).parse(cells, lambda _: place)
        return Numbers(values.reshape(len(rows), -1) if len(rows) > 1 else values)

    def _brackets(self, group: Token) -> Any:
        """A Python or JSON list, or MATLAB's rows."""
        lines = [tokens for tokens in split(group.inner, (";", "\n")) if tokens]
        rows = [[self.value(tokens) for tokens in self._elements(line)] for line in lines]
        values = [value for row in rows for value in row]
        nested = bool(lines) and lines[0][0].text[0] in "[{" and ";" not in spelled(group.inner)
        if self.language == PYTHON or nested or all(isinstance(x, tuple) for x in values):
            return self._list([("", value) for value in values], group.line)
        blocks = [[np.atleast_2d(_numbers(value)) for value in row] for row in rows]
        self.spend(sum(block.size for row in blocks for block in row))
        if all(block.size == 1 for row in blocks for block in row):
            require_even([len(row) for row in rows], lambda _: f"{self.name}, line {group.line}")
        array = np.block(blocks)
        return Numbers(array[0] if len(array) == 1 else array)

    def _elements(self, tokens: list[Token]) -> list[list[Token]]:
        """In MATLAB's brackets a space also starts an element: [1 -2] has two, and [1 - 2] one."""
        elements: list[list[Token]] = [[]]
        for token, following in zip(tokens, [*tokens[1:], tokens[-1]], strict=True):
            operator = token.text in _OPERATORS and (token.text not in "+-" or following.spaced)
            complete = elements[-1] and elements[-1][-1].text not in _OPERATORS
            if token.text == ",":
                elements.append([])
            elif self.language == MATLAB and token.spaced and complete and not operator:
                elements.append([token])
            else:
                elements[-1].append(token)
        return [element for element in elements if element]

    def _list(self, items: list[tuple[str, Any]], line: int | None = None) -> Any:
        """Numbers or text in a row, rows in a matrix, and anything else or named in a list."""
        values = [value for _, value in items]
        if values and not any(key for key, _ in items) and self.language != R:
            if all(isinstance(value, tuple) for value in values):
                self.spend(sum(map(len, values)))
                return tuple(text for value in values for text in value)
            if not any(isinstance(value, dict) for value in values):
                arrays = [_numbers(value) for value in values]
                self.spend(sum(array.size for array in arrays))
                if line and all(array.ndim == 1 for array in arrays):
                    require_even([len(a) for a in arrays], lambda _: f"{self.name}, line {line}")
                if all(array.ndim < 2 for array in arrays):
                    return Numbers(np.stack(arrays))
        found = {f"${key}" if key else f"[[{i}]]": x for i, (key, x) in enumerate(items, 1)}
        if len(found) < len(items):
            raise NotWrittenOut("two members of a list have one name")
        return self.counted(found)

    def _arguments(self, group: Token) -> list[tuple[str, Any]]:
        """The name, or "", and the value of each item between commas."""
        items = []
        for tokens in filter(None, split(group.inner, ",")):
            named = len(tokens) > 2 and tokens[1].text == (":" if group.text == "{" else "=")
            key = tokens[0].text.strip("\"'") if named else ""
            items.append((key, self.value(tokens[2:] if named else tokens)))
        return items

    def _call(self, token: Token, group: Token) -> Any:
        function, items = token.text, self._arguments(group)
        first, alone = items[0][1] if items else None, len(items) == 1
        if function in _BY_ENTRY and alone:
            self.spend(_numbers(first).size)
            return Numbers(np.asarray(_BY_ENTRY[function](_numbers(first))))
        if function in ("t", "transpose") and alone:
            return self._transposed(first)
        if function in ("list", "dict"):
            return self._list(items)
        if function == "zeros":
            shape = [size for key, value in items if not key for size in _whole(value)]
            shape *= 2 if self.language == MATLAB and len(shape) == 1 else 1
            self.spend(math.prod(shape))
            return Numbers(np.zeros(shape))
        if function == "reshape":
            return self._reshaped(first, items[1:])
        if self.language == R and function in ("c", "rbind", "cbind", "data.frame"):
            return self._bound(function, items)
        if self.language == R and function in _R_ARGUMENTS:
            return self._shaped(function, _matched(items, _R_ARGUMENTS[function]), token.line)
        options = dict(items[1:])
        if function in _UNCHANGED and options.keys() <= {"dtype", "index", "columns"}:
            if isinstance(first, tuple) and function == "matrix":  # np.matrix("0 2; 0.5 0")
                return self._plain(first[0], token.line)
            if isinstance(first, Numbers) and first.is_square and "columns" in options:
                return with_names(first, {key: options.get(key) for key in ("index", "columns")})
            return first
        raise NotWrittenOut(f"{function[:40]}() would have to be run")

    def _reshaped(self, value: Any, items: list[tuple[str, Any]]) -> Numbers:
        options = {key: x for key, x in items if key}
        if options not in ({}, {"order": ("C",)}, {"order": ("F",)}):
            raise NotWrittenOut("reshape() has an option that is not understood")
        order: Any = options.get("order", "F" if self.language == MATLAB else "C")[0]
        shape = [size for key, x in items if not key for size in _whole(x)]
        self.spend(_numbers(value).size)
        return Numbers(value.values.reshape(shape, order=order))

    def _bound(self, function: str, items: list[tuple[str, Any]]) -> Any:
        """R's c(), or vectors and matrices bound as rows or columns."""
        values = [value for _, value in items]
        if function == "c" and all(isinstance(value, tuple) for value in values):
            self.spend(sum(map(len, values)))
            return tuple(text for value in values for text in value)
        arrays = [_numbers(value) for value in values]
        self.spend(sum(array.size for array in arrays))
        if function == "c":
            return Numbers(np.concatenate([array.ravel("F") for array in arrays]))
        rows = np.vstack([array if function == "rbind" else array.T for array in arrays])
        names = tuple(key for key, _ in items if key)
        bound = Numbers(rows, labels_of(names, len(rows)))
        return bound if function == "rbind" else self._transposed(bound)

    def _shaped(self, function: str, given: dict[str, Any], line: int) -> Any:
        """R's matrix() and its kin, which fill column by column unless told otherwise."""
        data = _numbers(given.get("data", given.get("x", Numbers(np.array(math.nan))))).ravel("F")
        if function == "rep":
            (times,) = _whole(given.get("times"))
            self.spend(data.size * times)
            return Numbers(np.tile(data, times))
        if function == "matrix":
            rows, columns = (_whole(given[k])[0] if k in given else 0 for k in ("nrow", "ncol"))
            rows = rows or -(-data.size // (columns or 1))
            shape = [rows, columns or -(-data.size // max(rows, 1))]
        else:
            shape = _whole(given.get("dim"))
        self.spend(size := math.prod(shape))
        if data.size not in (1, size):
            raise NotWrittenOut(f"its {data.size:,} numbers do not fill {size:,} places")
        (by_row,) = _whole(given["byrow"]) if "byrow" in given else (0,)
        array = np.broadcast_to(data, size).reshape(shape, order="C" if by_row else "F")
        note = f"{self.name}, line {line}: without byrow, R fills a matrix column by column."
        notes = (note,) if function == "matrix" and data.size > 1 and not by_row else ()
        named = with_names(Numbers(array, notes=notes), given.get("dimnames"))
        if array.ndim == 3:
            return layers(array, (), rows=named.rows, columns=named.columns)
        return named


def _matched(items: list[tuple[str, Any]], names: Sequence[str]) -> dict[str, Any]:
    """R's arguments by name: first those that are named, perhaps in short, and then in order."""
    given = {}
    for key, value in items:
        short = key.casefold().lstrip(".")  # dput() has written both .Dim and dim.
        fits = [short] if short in names else [name for name in names if name.startswith(short)]
        if key and len(fits) != 1:
            raise NotWrittenOut(f"the argument {key[:40]!r} is not understood")
        if key:
            given[fits[0]] = value
    unnamed = [value for key, value in items if not key]
    free = [name for name in names if name not in given]
    return given | dict(zip(free[: len(unnamed)], unnamed, strict=True))

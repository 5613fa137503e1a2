"""Numbers as people write them: either decimal mark, grouped thousands, and missing values."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxdemog.core.errors import InputError
from jaxdemog.core.faults import first_true

MISSING_TEXT = ("", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#na", "<na>", "\\n")
# These may be real labels, so they count as missing only where a number is expected.
MISSING_NUMBER = (*MISSING_TEXT, ".", "-", "--", "\u2013", "\u2014", "?", "none", "nd", "n.d.")

_SPACES = " '\u00a0\u202f\u2009\u2019"
_MINUS_SIGNS = "[\u2212\u2013]"
_EXPONENT = r"([eE][-+]?\d+)?"


def _pattern(mark: str, grouping: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}{_SPACES}]\d{{3}})+)"
    return rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+){_EXPONENT}$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER = re.compile("|".join(_PATTERNS.values()), re.ASCII)
_UNGROUPED = rf"^[-+]?(\d+\.?\d*|\.\d+){_EXPONENT}$"


@functools.lru_cache(maxsize=256)  # Most cells of a large matrix are "0".
def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return bool(_EITHER.match(re.sub(_MINUS_SIGNS, "-", cell)))


def are_numbers(cells: pa.Array) -> np.ndarray:
    """`is_number` for a whole column."""
    cells = pc.replace_substring_regex(cells, _MINUS_SIGNS, "-")
    return _flags(pc.match_substring_regex(cells, _EITHER.pattern))


def is_word(cell: str) -> bool:
    """Whether `cell` is neither a number nor a way of saying that one is missing."""
    return cell.lower() not in MISSING_NUMBER and not is_number(cell)


def marks_in(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some cell proves to be in use: 0,5 does, and 1,500 does not."""
    point, comma = (re.compile(pattern, re.ASCII) for pattern in _PATTERNS.values())
    readings = {(bool(point.match(cell)), bool(comma.match(cell))) for cell in set(cells)}
    return frozenset("." if one else "," for one, other in readings if one != other)


def among(cells: pa.Array, words: Iterable[str]) -> np.ndarray:
    """Which cells are one of `words`, in any case."""
    return _flags(pc.is_in(pc.utf8_lower(cells), pa.array([word.lower() for word in words])))


@dataclasses.dataclass(frozen=True)
class NumberStyle:
    """What is known of how one source writes its numbers."""

    decimal: str | None = None  # as the user stated it
    missing: tuple[str, ...] = ()
    separator: str | None = None  # None where cells have types, as in a workbook
    marks_seen: frozenset[str] = frozenset()

    def is_missing(self, cells: pa.Array) -> np.ndarray:
        """Which cells say that a number is missing."""
        return among(cells, MISSING_NUMBER + self.missing)

    def parse(self, cells: pa.Array, place: Callable[[int], str]) -> np.ndarray:
        """Floats, with NaN for what is missing. `place` says where a refused cell is."""
        present = ~self.is_missing(cells)
        plain = _flags(pc.match_substring_regex(cells, _UNGROUPED))
        written = cells
        if self.decimal == "," or self._may_group_with_points() or (present & ~plain).any():
            cells = self._standardised(cells, present, plain, place)
        values = np.full(len(cells), np.nan)
        values[present] = pc.cast(cells.filter(pa.array(present)), pa.float64()).to_numpy()
        for code in filter(is_number, self.missing):
            values[values == float(re.sub(r"[^-+.\deE]", "", code.replace(",", ".")))] = np.nan
        if (row := first_true(np.isinf(values))) is not None:
            raise InputError(f"{place(row)}: {_quoted(written, row)} is too large a number.")
        return values

    def _may_group_with_points(self) -> bool:
        return self.separator == ";" or (
            self.separator not in (None, ",") and "," in self.marks_seen
        )

    def _standardised(
        self, cells: pa.Array, present: np.ndarray, plain: np.ndarray, place: Callable[[int], str]
    ) -> pa.Array:
        """The cells with a decimal point and no grouping."""
        cells = pc.replace_substring_regex(cells, _MINUS_SIGNS, "-")
        fits = {
            mark: _flags(pc.match_substring_regex(cells, pattern))
            for mark, pattern in _PATTERNS.items()
        }
        if (row := first_true(present & ~fits["."] & ~fits[","])) is not None:
            raise InputError(f"{place(row)}: {_why_not_a_number(cells, row)}")
        # A workbook's own numbers always have a point, whatever was typed as text beside them.
        open_to_doubt = present & ~plain if self.separator is None else present
        mark = self.decimal or self._decimal_mark(cells, fits, open_to_doubt, place)
        if (row := first_true(open_to_doubt & ~fits[mark])) is not None:
            raise InputError(
                f"{place(row)}: {_quoted(cells, row)} does not fit the other numbers, whose "
                f"decimal mark is a {'point' if mark == '.' else 'comma'}. Use one mark throughout."
            )
        grouping = "," if mark == "." else "."
        bare = pc.replace_substring_regex(cells, f"[{grouping}{_SPACES}]", "")
        return pc.if_else(pa.array(open_to_doubt), pc.replace_substring(bare, ",", "."), cells)

    def _decimal_mark(
        self,
        cells: pa.Array,
        fits: dict[str, np.ndarray],
        considered: np.ndarray,
        place: Callable[[int], str],
    ) -> str:
        """The mark that these cells prove, or failing that the rest of the file."""
        points = np.sum(considered & fits["."] & ~fits[","])
        commas = np.sum(considered & fits[","] & ~fits["."])
        if points or commas:
            return "." if points >= commas else ","
        doubtful = np.flatnonzero(considered & _flags(pc.match_substring_regex(cells, "[.,]")))
        if not doubtful.size:
            return "."
        if len(self.marks_seen) == 1 and self.separator is not None:
            return next(iter(self.marks_seen))
        cell = cells[doubtful[0]].as_py()
        if self.separator == ";" and not self.marks_seen and "," in cell:
            return ","  # Spreadsheets turn to semicolons because the comma is the decimal mark.
        raise InputError(
            f"{place(doubtful[0])}: {cell!r} could be {cell.replace(',', '.')} or "
            f"{re.sub('[.,]', '', cell)}. Give --decimal point or --decimal comma."
        )


def _flags(array: pa.Array) -> np.ndarray:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=bool)


def _quoted(cells: pa.Array, row: int) -> str:
    cell = cells[row].as_py()
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def _why_not_a_number(cells: pa.Array, row: int) -> str:
    cell, reason = cells[row].as_py(), f"{_quoted(cells, row)} is not a number."
    if cell.endswith("%"):
        return f"{reason} Write it without the percent sign, as a proportion if it is one."
    if cell.startswith("="):
        return f"{reason} It is a formula with no saved value: open the file and save it again."
    if re.match(r"\d{4}-\d\d-\d\d|\d\d?[-. ][A-Za-z]{3}$", cell):
        return f"{reason} A spreadsheet may have turned it into a date."
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return f"{_quoted(cells, row)} is not a finite number."
    return f"{reason} If it stands for a missing value, give it with --missing."

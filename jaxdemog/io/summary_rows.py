"""Finding rows that only summarise others: totals, means and spreads, whatever they are called.

A row is a summary if each of its numbers is one and the same statistic of its column, and that is
too unlikely to be chance.
"""

import decimal
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxdemog.core.errors import InputError
from jaxdemog.io.grid import is_filled
from jaxdemog.io.numbers import NumberStyle, are_numbers

_MOST_ROWS, _MOST_COLUMNS = 100_000, 30  # that are searched
_MOST_TOGETHER = 10
_MOST_SUBTOTALS = 100
_FEWEST_SUMMARISED = 3
_MOST_ROWS_WITH_SUBTOTALS = 10_000
_UNLIKELY = 2e-4
_UNLIKELY_WITH_A_NAME = 0.05
# Only for a summary that has gone stale. Max and SD are left out: they also name animals and sites.
_PLAINLY_NAMED = r"(?i)^(mean|average|median|(sub|grand )?totals?):?$"

# Each gives the values that one kind of row may hold. A row of totals often has means in it.
_STATISTICS: tuple[Callable[[np.ndarray], list[float]], ...] = (
    lambda x: [x.sum(), x.mean()],
    lambda x: [x.std(ddof=1), x.std()],
    lambda x: [x.var(ddof=1), x.var()],
    lambda x: [x.std(ddof=1) / math.sqrt(len(x))],
    lambda x: [scale * x.std(ddof=1) / x.mean() for scale in (1, 100)],
    lambda x: [np.median(x)],
    lambda x: [x.min()],
    lambda x: [x.max()],
    lambda x: [len(x)],
)


class Summaries(NamedTuple):
    """Positions of rows, by how sure it is that they are no data."""

    certain: list[int]
    labelled: list[int]  # their numbers fit, and a label or a gap sets them apart
    unlabelled: list[int]  # their numbers fit, but the centre of a design would look the same


def summary_rows(columns: Sequence[pa.Array], style: NumberStyle) -> Summaries:
    """The summaries at either end of a table, and the subtotals within it."""
    found = Summaries([], [], [])
    n = len(columns[0])
    if n <= _FEWEST_SUMMARISED or n > _MOST_ROWS:
        return found
    columns = columns[:_MOST_COLUMNS]
    numbers, labels = [], []
    named, plain, gap = np.zeros((3, n), bool)
    for cells in columns:
        filled, numeric = is_filled(cells), are_numbers(cells)
        gap |= ~filled & (filled.mean() >= 0.6)
        if 2 * numeric.sum() > filled.sum():
            numbers.append(_values(cells, numeric, style))
            # A word where a number belongs, unlike NA or a class such as 7+.
            word = np.asarray(pc.match_substring_regex(cells, r"^[\pL\x{2211}]"))
            named |= word & ~style.is_missing(cells)
        else:
            labels.append(cells)
        words = np.asarray(pc.match_substring_regex(cells, _PLAINLY_NAMED))
        plain |= words & (words.sum() <= n / 4)
    odd = named | plain | gap

    taken: set[int] = set()
    for rows, others in _candidates(odd):
        if taken.intersection(rows) or len(others) < _FEWEST_SUMMARISED:
            continue
        # The first row must be a summary itself. Later ones may be of a kind that is not known.
        if not (plain[rows[0]] or _chance(rows[0], others, numbers) < 1):
            continue
        chances = np.array([_chance(row, others, numbers) for row in rows])
        if not (np.isfinite(chances) | odd[rows]).all():
            continue
        # Within the table, each row that has a gap is one more opportunity for a coincidence.
        at_an_end = rows[0] == 0 or rows[-1] == n - 1
        chance = chances.min() * (1 if at_an_end else _MOST_SUBTOTALS)
        if plain[rows].all() or (named[rows].all() and chance < _UNLIKELY_WITH_A_NAME):
            found.certain.extend(rows)
        elif plain[rows].any():
            sure = plain[rows] | (chances < _UNLIKELY) | (odd[rows] & (chances < 1))
            after = (rows[-1] == n - 1) & (np.cumsum(plain[rows]) > 0)
            found.certain.extend(np.compress(sure, rows).tolist())
            found.labelled.extend(np.compress(~sure & (after | (chances < 1)), rows).tolist())
        elif chance < _UNLIKELY:
            apart = odd[rows[0]] or any(pc.index(x, x[rows[0]]).as_py() == rows[0] for x in labels)
            (found.labelled if apart else found.unlabelled).extend(rows)
        else:
            continue
        taken.update(rows)
    return found


def _values(cells: pa.Array, numeric: np.ndarray, style: NumberStyle) -> np.ndarray:
    try:
        return style.parse(pc.if_else(pa.array(numeric), cells, ""), str)
    except InputError:  # It is reported when the column is asked for.
        return np.full(len(cells), np.nan)


def _candidates(odd: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Runs of rows that may be summaries, each with the rows that it would summarise."""
    every = np.arange(len(odd))
    for size in range(min(_MOST_TOGETHER, len(odd) // 2), 0, -1):
        yield every[-size:].tolist(), every[:-size]
        yield every[:size].tolist(), every[size:]
    runs = np.flatnonzero(np.diff(odd, prepend=False, append=False)).reshape(-1, 2).tolist()
    if len(runs) <= _MOST_SUBTOTALS and len(odd) <= _MOST_ROWS_WITH_SUBTOTALS:
        previous = 0
        for start, stop in runs:
            if stop - start <= _MOST_TOGETHER:
                yield list(range(start, stop)), every[previous:start]
                yield list(range(start, stop)), every[~odd]
            previous = stop


def _chance(row: int, others: np.ndarray, numbers: Sequence[np.ndarray]) -> float:
    """How often a row of data would be as near to a statistic. Infinite if it is near to none."""
    statistics, novel, familiar = list(_STATISTICS), 1.0, 1.0
    for column in numbers:
        value, x = column[row], column[others]
        x = x[~np.isnan(x)]
        if np.isnan(value) or len(x) < 2 or (x == value).all():
            continue
        if (np.diff(x) == 1).all() and value in (x[0] - 1, x[-1] + 1):
            continue  # The rows' own numbers, or their years, run on through a summary or not.
        digits = decimal.Decimal(repr(float(value))).normalize().as_tuple().exponent
        rounding = max(0.5001 * 10.0 ** min(int(digits), 0), 1e-9 * abs(value))
        with np.errstate(all="ignore"):
            statistics = [f for f in statistics if min(abs(f(x) - value)) <= rounding]
            if not statistics:
                return math.inf
        share = float(np.mean(abs(x - value) <= rounding))
        if value not in x:
            novel *= min(1, max(share, 2 * rounding / np.ptp(np.append(x, value))))
        elif value not in (x[0], x[-1]):  # In sorted data, the end rows repeat their neighbours.
            # An animal of middling age is of middling size too, so only one such match counts.
            familiar = min(familiar, share)
    return novel * familiar

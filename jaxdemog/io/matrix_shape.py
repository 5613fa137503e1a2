"""Whether labelled numbers are a projection matrix, one with margins, or some other table."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxdemog.core.errors import InputError, listed

MOST_STAGES = 1_000

# Headings that R and pandas make up for a matrix that has none.
AUTOMATIC = re.compile(r"[VX]\.?\d+|\d+|Unnamed: \d+|")
# Margins are often rounded apart from the entries, to two or three places.
_RELATIVE, _ABSOLUTE = 0.005, 0.0101
_MOST_ONWARD = 1.25  # Published matrices have survival a little above 1.
_AS_A_MODEL = {
    "age": "To have it read as a model, save it as a table with the headings age, lx and mx.",
    "stage": "To have them read as a model, give the headings stage, duration, survival and "
    "fecundity. Or `jaxdemog init stages` writes a model file to edit.",
}


class Block(NamedTuple):
    """A matrix, the names above and beside it, and two that could be its own. Any may be empty.

    `doubts` are guesses where another reading would change the answer.
    """

    A: np.ndarray
    columns: list[str]
    rows: list[str]
    corner: str = ""
    title: str = ""
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()


def require_even(widths: Sequence[int], place: Callable[[int], str]) -> None:
    """Refuse rows of different lengths. `place` says where a row is."""
    if len(set(widths)) < 2:
        return
    usual = len(widths) if len(widths) in widths else Counter(widths).most_common(1)[0][0]
    row = next(row for row, width in enumerate(widths) if width != usual)
    raise InputError(
        f"{place(row)}: row {row + 1} ends at column {widths[row]}, but row "
        f"{widths.index(usual) + 1} has {usual} columns. A projection matrix has an entry for "
        "every pair of stages, with 0 where there is no transition."
    )


def require_square(widths: Sequence[int], name: str, place: Callable[[int], str]) -> None:
    """Refuse rows of these lengths unless they make a square matrix within the size limit."""
    if not widths or not max(widths):
        raise InputError(f"{name} holds no numbers.")
    require_even(widths, place)
    if len(widths) != widths[0]:
        raise InputError(
            f"{name} has {len(widths):,} rows and {widths[0]:,} columns of numbers, but a "
            "projection matrix is square, with a row and a column for each stage."
        )
    if len(widths) > MOST_STAGES:
        raise InputError(f"{name} has {len(widths):,} stages, and the limit is {MOST_STAGES:,}.")


def comparable(label: str) -> str:
    """A label without case or punctuation. R rewrites "1st year" as "X1st.year"."""
    return re.sub(r"[\W_]+|^x(?=[\d.])", "", label.casefold()) or label


def compared(block: Block) -> tuple[list[str], list[str]]:
    """The names of the columns and of the rows, in the form in which they are matched."""
    across, down = ([comparable(label) for label in x] for x in (block.columns, block.rows))
    if len(set(down)) < len(set(block.rows)):  # such as "<5 cm" and ">5 cm"
        return block.columns, block.rows
    return across, down


def in_column_order(block: Block, name: str) -> Block:
    """`block` with its rows in the order of its columns, if they have the same names."""
    across, down = compared(block)
    if across == down or sorted(across) != sorted(down) or len(set(down)) < len(down):
        return block
    order = [down.index(label) for label in across]
    notes = [*block.notes, f"The rows of {name} were put in the order of its columns."]
    return block._replace(A=block.A[order], rows=[block.rows[i] for i in order], notes=notes)


def only_count(labels: Sequence[str]) -> bool:
    """Whether labels give only positions: 1, 2, 3, or U1, U2, U3."""
    stem = labels[0][:-1] if labels else ""
    return len(stem) < 2 and list(labels) == [f"{stem}{i + 1}" for i in range(len(labels))]


def _say_nothing(labels: Sequence[str]) -> bool:
    return all(map(AUTOMATIC.fullmatch, labels)) or only_count(labels)


def _cores(labels: Sequence[str]) -> list[str]:
    """Labels without the words that all of them have, such as "to" or "stage"."""
    words = [re.findall(r"[^\W\d_]+|\d+", label.casefold()) for label in labels]
    shared = set.intersection(*map(set, words)) if words else set()
    return ["".join(word for word in each if word not in shared) for each in words]


def _alike(rows: Sequence[str], columns: Sequence[str]) -> int:
    """How many rows could have their column's name, in short as "juv" or "J" is for "juvenile"."""
    count = 0
    for row, column, *cores in zip(rows, columns, _cores(rows), _cores(columns), strict=False):
        short, long = sorted(cores, key=len)
        letters = iter(long)
        shortened = short[:1] == long[:1] and all(letter in letters for letter in short)
        count += (
            comparable(row) == comparable(column) or shortened or (len(short) > 2 and short in long)
        )
    return count


def _same_stages(rows: Sequence[str], columns: Sequence[str]) -> bool:
    reordered = sorted(map(comparable, rows)) == sorted(map(comparable, columns))
    return len(rows) == len(columns) > 0 and (reordered or _alike(rows, columns) == len(rows))


def projection_part(block: Block, name: str) -> Block:
    """`block` without its margins or start vector. A table of another kind is refused by name.

    What is left may still not be square.
    """
    for step in (in_column_order, _without_margins, _without_start, _without_margins):
        block = step(block, name)
    A, columns, rows = block[:3]
    if min(A.shape) < 2 or _same_stages(rows, columns):
        return block
    _refuse_if_by_age(block, name)
    headings = listed(columns)
    cells = [re.fullmatch(r"(\D*)([1-9])\D?([1-9])\D?", column) for column in columns]
    down, across = ({cell[part] for cell in cells if cell} for part in (2, 3))
    if all(cells) and len(down) > 1 and down == across and len(set(columns)) > len(down):
        raise InputError(
            f"{name} seems to have one matrix in each row, with a column for each entry "
            f"({headings}). Write each as a square block under its name."
        )
    if _say_nothing(columns):
        return block
    # R and pandas number the rows of a matrix that has only headings, but leave the corner blank.
    numbered = _say_nothing(rows)
    if numbered and not block.corner:
        if len(A) != A.shape[1] or np.tril(A)[1:].sum(axis=0).max() <= _MOST_ONWARD:
            return block
        doubt = (
            f"{name} was taken as a projection matrix with the stages {headings}, though more "
            "would leave a stage than were in it. If these are not stages, the result is void."
        )
        return block._replace(doubts=[*block.doubts, doubt])
    related = 2 * _alike(rows, columns) >= min(A.shape)
    related |= bool(set(map(comparable, rows)) & set(map(comparable, columns)))
    if not related and not _like_a_life_cycle(A):
        raise InputError(
            f"{name} is not a projection matrix: its rows are {listed(rows)}, but its columns are "
            f"{headings}, where a matrix has the same stages both ways. These seem to be rates by "
            f"{'age' if numbered else 'stage'}. " + _AS_A_MODEL["age" if numbered else "stage"]
        )
    doubt = (
        f"{name} names its rows {listed(rows)}, but its columns {headings}. They were taken as the "
        "same stages in the same order. If they are not, this is not a projection matrix."
    )
    return block if numbered else block._replace(doubts=[*block.doubts, doubt])


def _like_a_life_cycle(A: np.ndarray) -> bool:
    """The last stage breeds, some transitions never occur, and no survivor multiplies."""
    square = len(A) == A.shape[1] > 2
    return bool(square and A[0, -1] > 0 and (A == 0).any() and not (np.tril(A)[1:] > 1).any())


def _refuse_if_by_age(block: Block, name: str) -> None:
    """Refuse a table with a column that counts ages or years, or follows a cohort as it dies."""
    A, columns, rows = block[:3]
    if len(A) < 3:
        return
    steps = np.diff(A, axis=0)
    whole = (np.nan_to_num(A) % 1 == 0).all(axis=0)
    counts = whole[0] and steps[0, 0] >= 1 and (steps[:, 0] == steps[0, 0]).all()
    # Survivorship starts at 1 or at a number of animals, and does not soon reach zero.
    dwindles = (steps <= 0).all(axis=0) & (steps[0] < 0) & (A[2] > 0)
    dwindles &= (A[0] == 1) | (whole & (A[0] >= 10))
    labelled = rows and not _say_nothing(columns)
    if dwindles.any() and (counts or labelled or len(A) > A.shape[1] + 1):
        column = int(dwindles.argmax())
        heading = repr(columns[column]) if columns else f"column {column + 1} of the numbers"
        raise InputError(
            f"{name} is a life table, not a projection matrix: it has a row for each age, and "
            f"{heading} follows a cohort as it dies. {_AS_A_MODEL['age']}"
        )
    if counts and not rows:
        raise InputError(
            f"{name} is not a projection matrix: its first column counts "
            f"{listed(f'{x:g}' for x in A[:3, 0])}, as in a life table or a table by year."
        )


def _sums_up(line: np.ndarray, others: np.ndarray) -> bool:
    """Whether `line` has the sum, or the mean, of each column of `others`."""
    others = np.nan_to_num(others)
    slack = min(_ABSOLUTE, _RELATIVE * 4 * others.max())
    if not ((others > slack).sum(axis=0) > 1).any() and not (others > slack).any(axis=0).all():
        return False
    summaries = [others.sum(axis=0)]
    if others.max() > 2 * others.min():  # Among like entries, any line is near their mean.
        summaries.append(others.mean(axis=0))
    return any(np.allclose(line, each, _RELATIVE, slack) for each in summaries)


def _without_margins(block: Block, name: str) -> Block:
    """A square less a last or first row and column that sum it, whatever they are called."""
    height, width = block.A.shape
    size = min(height, width) - (height == width)
    if size < 2 or max(height, width) != size + 1:
        return block
    for edge, kept in ((-1, slice(size)), (0, slice(1, None))):
        down, across = (kept if count > size else slice(None) for count in (height, width))
        inner = block.A[down, across]
        if (height == size or _sums_up(block.A[edge, across], inner)) and (
            width == size or _sums_up(block.A[down, edge], inner.T)
        ):
            lines = ["row"] * (height > size) + ["column"] * (width > size)
            which = f"{'last' if edge else 'first'} {' and '.join(lines)}"
            said = [f"{name}: the {which}, being sums or means of the others, went unused."]
            # A square could be a whole matrix, and its names alone would not tell.
            block = block._replace(A=inner, columns=block.columns[across], rows=block.rows[down])
            if height == width:
                return block._replace(doubts=[*block.doubts, *said])
            return block._replace(notes=[*block.notes, *said])
    return block


def _without_start(block: Block, name: str) -> Block:
    """A square less one more row or column of whole numbers, if its names show it is no stage."""
    A, columns, rows = block[:3]
    wide = A.shape[1] > len(A)
    stages, longer = (rows, columns) if wide else (columns, rows)
    if len(longer) != len(stages) + 1 or len(stages) != min(A.shape) or len(stages) < 2:
        return block
    for edge in (len(stages), 0):
        others = [label for index, label in enumerate(longer) if index != edge]
        if not _same_stages(stages, others):
            continue
        line, inner = A.take(edge, int(wide)), np.delete(A, edge, int(wide))
        what = f"{'column' if wide else 'row'} {longer[edge]!r}"
        if (line % 1).any() or not line.any() or not (inner % 1).any():
            raise InputError(
                f"{name} has a {what}, but no {'row' if wide else 'column'} of that name. A "
                "projection matrix has both for each stage, with reproduction in the rows of the "
                "stages that offspring enter, and no row for the dead."
            )
        doubt = (
            f"{name}: the {what} was taken as numbers of individuals, and left out. If it holds "
            "rates, the matrix is incomplete."
        )
        columns, rows = (others, rows) if wide else (columns, others)
        return block._replace(A=inner, columns=columns, rows=rows, doubts=[*block.doubts, doubt])
    return block

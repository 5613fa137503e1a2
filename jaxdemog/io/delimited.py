"""Splitting text into rows of cells, and working out what separates them."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from jaxdemog.core.errors import InputError
from jaxdemog.io.numbers import is_number
from jaxdemog.io.options import SEPARATORS, WHITESPACE

Row = tuple[int, list[str]]  # the line it starts on, and its cells

_SAMPLE_CHARACTERS = 500_000
_SAMPLE_ROWS = 200
# A flat COMADRE matrix is one cell, and can be longer than the csv module's own limit.
_LONGEST_CELL = 2**24
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_RANGE_WITH_COMMAS = re.compile(r"\d+,\d+ ?(-|\u2013|to) ?\d+(,\d+)?")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


def unfenced(text: str) -> str:
    """`text` with blank lines for the backticks that surround a table copied from a web page."""
    return re.sub(r"(?m)^```\w*$", "", text) if text.startswith("```") else text


def declared_separator(text: str) -> tuple[str, str | None]:
    """`text` with Excel's "sep=;" line left blank, and the separator that it named."""
    found = _DECLARATION.match(text)
    return (text[found.end() - 1 :], found[1]) if found else (text, None)


def split_rows(text: str, separator: str | None, name: str, skip: int = 0) -> Iterator[Row]:
    """The rows of `text` below its first `skip` lines. With no separator, a line is one cell."""
    lines = itertools.islice(io.StringIO(text), skip, None)
    if separator == WHITESPACE:
        for number, line in enumerate(lines, skip + 1):
            yield number, _words(line)
        return
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    # The empty line after the end shows whether the last quote was ever closed.
    ended = itertools.chain(lines, ["\n"])
    reader = csv.reader(ended, delimiter=separator or "\x00", skipinitialspace=True)
    start, last = skip + 1, (0, [""])
    try:
        for cells in reader:
            last = (start, cells)
            yield last
            start = skip + reader.line_num + 1
    except csv.Error:
        last = (start, [""])
    if last[1] and last[0]:
        raise InputError(f'{name}, line {last[0]}: a quote (") opens here and is never closed.')


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


def guess_separator(text: str, *, headed: bool, skip: int = 0) -> str | None:
    """The separator that frees most numbers and evens the rows, or None for a single column."""
    sample = text[:_SAMPLE_CHARACTERS].split("\n")[skip:]
    sample = [line for line in sample if line.strip()][:_SAMPLE_ROWS]
    sample = [line for line in sample if not line.startswith("#")] or sample
    best, best_score = None, (0, 0.0)
    for separator in SEPARATORS.values():
        if best and separator == WHITESPACE:
            break
        rows = _sample_rows(sample, separator)
        share = _share_of_usual_width(rows)
        if not share or (separator == "," and _commas_are_decimal(sample, headed)):
            continue
        if separator == WHITESPACE and not _mostly_hold_numbers(rows):
            continue
        # A tie goes to the earlier separator, which is rarer inside cells.
        cells = [cell.strip() for row in rows for cell in row]
        ranges = sum(bool(_RANGE_WITH_COMMAS.fullmatch(cell)) for cell in cells)
        score = (sum(map(is_number, cells)) + 2 * ranges, share)
        if score > best_score:
            best, best_score = separator, score
    return best


def _sample_rows(lines: list[str], separator: str) -> list[list[str]]:
    if separator == WHITESPACE:
        return [_words(line) for line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _share_of_usual_width(rows: list[list[str]]) -> float:
    """Zero unless the separator splits the body of the file, and not only a title or a remark."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    body = list(itertools.dropwhile(lambda row: len(row) < 2, rows))
    if not widths or 2 * widths.total() <= len(body) or (len(body) == 1 and len(rows) > 3):
        return 0.0
    return max(widths.values()) / len(rows)


def _commas_are_decimal(lines: list[str], headed: bool) -> bool:
    """Whether commas stand only inside numbers, as in "0,5 0,25" or under a lone heading."""
    rows = [_words(line) for line in lines if "," in line]
    inside = [row for row in rows if all(is_number(w) and w[-1] != "," for w in row if "," in w)]
    if any(len(row) > 1 for row in inside):
        commas = [line.count(",") for line in itertools.dropwhile(lambda x: "," not in x, lines)]
        if headed and rows[0] not in inside and len(set(commas)) == 1:
            return False  # The header has as many commas as each row, such as "Ray 1,2010".
        return 2 * sum(len(row) > 1 for row in inside) > len(rows)
    return headed and len(inside) == len(rows) < len(lines)


def _mostly_hold_numbers(rows: Iterable[list[str]]) -> bool:
    """Tells columns set apart by spaces from one column of names that contain spaces."""
    holds = [any(map(is_number, row)) for row in rows]
    return 2 * sum(holds) >= len(holds) - 1 and any(holds)

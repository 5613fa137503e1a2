"""The rows of one sheet of an xlsx workbook, as text."""

import contextlib
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxdemog.core.errors import InputError, suggest
from jaxdemog.io.delimited import Row
from jaxdemog.io.text import MOST_BYTES

ZIP_START = b"PK\x03\x04"
OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
MOST_ROWS = 2**20  # all that a spreadsheet can hold
MOST_CELLS = 20_000_000  # from A1 to the last row and column that hold anything


def cell_text(value: object) -> str:
    """A typed cell as the text that a CSV file would hold.

    >>> [cell_text(value) for value in (None, 3.0, 0.1, True)]
    ['', '3', '0.1', 'TRUE']
    """
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def sheet_rows(content: bytes, name: str, sheet: str | int | None) -> tuple[str, list[Row]]:
    """The title and the rows of the sheet asked for, or of the only one that holds anything."""
    with _refusing_damage(name):
        book = _checked_book(content, name)
        title = _chosen_sheet(book, name, sheet)
        # A formula that was never calculated has no saved value, and must not pass for a blank.
        typed = dict(_filled_rows(_open(content, saved_values=False)[title], name))
        if not typed:
            return title, []
        saved = book[title].iter_rows(max_row=max(typed), max_col=max(map(len, typed.values())))
        return title, [
            (line, list(map(_shown, cells, typed.get(line, ()))))
            for line, cells in enumerate(saved, 1)
        ]


def filled_sheets(content: bytes, name: str) -> list[str]:
    """The titles of the visible sheets that hold anything."""
    with _refusing_damage(name):
        return _filled_sheets(_checked_book(content, name), name)


def _checked_book(content: bytes, name: str) -> Any:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
            raise InputError(f"{name} unpacks to more than {MOST_BYTES // 2**20:,} MB.")
    return _open(content, saved_values=True)


def _filled_sheets(book: Any, name: str) -> list[str]:
    return [
        page.title
        for page in book.worksheets
        if page.sheet_state == "visible" and any(_filled_rows(page, name))
    ]


def _shown(cell: Any, formula: object) -> str:
    if cell.value is None:
        return "" if cell.data_type == "str" else cell_text(formula)
    # The format 0000000 is how a spreadsheet keeps the leading zeros of a capture history.
    if type(cell.value) is int and set(cell.number_format or "") == {"0"}:
        return str(cell.value).zfill(len(cell.number_format))
    return cell_text(cell.value)


@contextlib.contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip, XML and its own code through.
        raise InputError(
            f"{name} is not an xlsx workbook that can be read. Save it again as xlsx or CSV."
        ) from error


def _open(content: bytes, *, saved_values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved_values)


def _filled_rows(sheet: Any, name: str) -> Iterator[tuple[int, tuple[object, ...]]]:
    """The number of each row that holds anything, and its values up to the last.

    Formatting a whole row or column leaves empty cells out to the sheet's edge. They are dropped.
    """
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    widest = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > MOST_ROWS:
            raise InputError(f"{name}, sheet {sheet.title!r} has more than {MOST_ROWS:,} rows.")
        if filled := len(values) - values.count(None):
            # Counting is quick, and lets the search for the last value stop there.
            positions = (i for i, value in enumerate(values, 1) if value is not None)
            width = next(itertools.islice(positions, filled - 1, None))
            widest = max(widest, width)
            if widest * line > MOST_CELLS:
                raise InputError(
                    f"{name}, sheet {sheet.title!r}: its values reach row {line:,} and column "
                    f"{widest:,}, past the limit of {MOST_CELLS:,} cells. Delete any that stand "
                    "far from the table, or save it as CSV."
                )
            yield line, values[:width]


def _chosen_sheet(book: Any, name: str, sheet: str | int | None) -> str:
    titles: list[str] = [page.title for page in book.worksheets]
    if sheet is None:
        filled = _filled_sheets(book, name)
        if len(filled) > 1:
            raise InputError(
                f"{name} has several sheets: {', '.join(filled)}. Choose one with --sheet."
            )
        return str((filled or titles)[0])
    for title in titles:
        if isinstance(sheet, str) and title.strip().casefold() == sheet.strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")

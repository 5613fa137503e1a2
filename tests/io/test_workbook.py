import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxdemog.core.errors import InputError
from jaxdemog.io.comadre import read_matrices
from jaxdemog.io.matrices import read_matrix
from jaxdemog.io.tables import ReadOptions, read_table
from jaxdemog.io.workbook import sheet_rows


@pytest.fixture
def book(tmp_path):
    def save(sheets, change=lambda book: None):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        change(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_typed_cells_below_a_title(book):
    rows = [
        ["Sightings"],
        [],
        [None, "ch", "length", "date"],
        [None, 11, 1.125, datetime.datetime(2003, 11, 5)],
        [None, "0100", "0,5", None],
        [None, "1000", "#N/A", None],
    ]
    path = book({"rays": rows}, lambda b: setattr(b["rays"]["B4"], "number_format", "0000"))
    table = read_table(path)
    assert table.text("ch").tolist() == ["0011", "0100", "1000"]
    assert_array_equal(table.numbers("length"), [1.125, 0.5, np.nan])
    assert table.text("date")[0] == "2003-11-05"
    assert table.place(1).endswith("sheet 'rays', row 5")


def test_a_formula_without_a_value_is_not_a_blank(book):
    with pytest.raises(InputError, match=r"row 2, column 'x'.*formula"):
        read_table(book({"rays": [["n", "x"], [1, "=A2*2"]]})).numbers("x")


def test_several_sheets_need_a_choice(book):
    path = book({"North": [["x"], [1]], "South": [["x"], [2]]})
    with pytest.raises(InputError, match="several sheets: North, South"):
        read_table(path)
    for sheet in ("south", 3, "3"):
        assert read_table(path, ReadOptions(sheet=sheet)).numbers("x").tolist() == [2]
    with pytest.raises(InputError, match="Did you mean 'South'"):
        read_table(path, ReadOptions(sheet="Suoth"))


def test_each_sheet_may_be_a_matrix(book):
    years = {"2004": [[0, 2], [0.5, 0.25]], "2005": [[0, 1], [0.125, 0.5]]}
    assert {m.name: m.A.tolist() for m in read_matrices(book(years))} == years
    path = book(years | {"Notes": [["Counted in May"]]})
    with pytest.raises(InputError, match=r"not all are matrices\. Choose one with --sheet"):
        read_matrices(path)
    assert read_matrix(path, ReadOptions(sheet="2005")).A.tolist() == years["2005"]


def test_a_matrix_away_from_the_corner(book):
    rows = [["Table 1"], [], [None, None, "a", "b"], [None, "a", 0, 2], [None, "b", 0.5, 0.25]]
    matrix = read_matrix(book({"A": rows}))
    assert (matrix.A.tolist(), matrix.stages) == ([[0, 2], [0.5, 0.25]], ("a", "b"))


def test_empty_formatted_cells_at_the_edge_are_not_read(book):
    def format_edge(book):
        for row in (1, 2, 3, 5000):
            book["rays"].cell(row, 16_384).number_format = "0.00"

    path = book({"rays": [["n", None, "x"], [0], [2, None, 0]]}, format_edge)
    rows = sheet_rows(path.read_bytes(), "book", None)[1]
    assert rows == [(1, ["n", "", "x"]), (2, ["0"]), (3, ["2", "", "0"])]


def test_a_value_far_from_the_table_is_refused(book):
    path = book({"rays": [["x"], [1]]}, lambda book: book["rays"].cell(5000, 16_384, "note"))
    with pytest.raises(InputError, match="reach row 5,000 and column 16,384, past the limit"):
        read_table(path)

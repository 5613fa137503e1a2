import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxdemog.core.errors import InputError
from jaxdemog.io import grid, text
from jaxdemog.io.tables import ReadOptions, read_table
from jaxdemog.report.tables import write_csv

CLEAN = "site,age,length\nTofo,1,1234.5\nSão Tomé,2,98.25\nTofo,12,\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "rays.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return read


SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    "no last line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("98.25", '"98,25"'),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "European thousands": EUROPEAN.replace("1234", "1.234"),
    "spaced thousands": EUROPEAN.replace("1234", "1\u202f234"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    "whitespace": 'site age length\nTofo  1 1234.5\n"São Tomé" 2 98.25\n Tofo 12 NA\n',
    "R row names": 'site age length\n1 Tofo 1 1234.5\n2 "São Tomé" 2 98.25\n3 Tofo 12 NA\n',
    "padded": CLEAN.replace(",", " , "),
    "title": "Rays of Mozambique, 2003 to 2012\n\n" + CLEAN,
    "title from a spreadsheet": "Rays,,\nby A. Author,,\n,,\n" + CLEAN,
    "comments": "# exported 2020-01-01\n" + CLEAN + "# end\n",
    "empty columns": CLEAN.replace("\n", ",,,\n"),
    "empty rows": CLEAN + ",,\n,,\n",
    "capitals": CLEAN.replace(HEADER, "SITE, Age ,LENGTH"),
    "header again": CLEAN.replace("Tofo,12", HEADER + "\nTofo,12"),
    "units": f"{HEADER}\n,(years),[cm]\n{BODY}",
    "total": CLEAN + "Total,15,1332.75\n",
    "remark": CLEAN + "\nSource: field notes\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "Markdown": "".join(f"| {line} |\n" for line in f"{HEADER}\n---,---,---:\n{BODY}".splitlines())
    .replace(",", " | "),
    **{f"missing {na}": CLEAN.rstrip() + na for na in ("NA", "n/a", "#N/A", "NaN", ".", "-")},
}  # fmt: skip


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_table(read, form):
    table = read(SAVED_AS[form])
    assert table.text("site").tolist() == ["Tofo", "São Tomé", "Tofo"]
    assert_array_equal(table.numbers("age"), [1, 2, 12])
    assert_array_equal(table.numbers("length"), [1234.5, 98.25, np.nan])


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "read as Windows-1252"),
        ("decimal commas", "separated by semicolons"),
        ("decimal commas", "with decimal commas"),
        ("title", "line 3 was taken as the header"),
        ("total", "line 5 was left out as a total"),
        ("units", "line 2 was left out as units"),
        ("header again", "line 4 was left out as the header again"),
    ],
)
def test_it_says_what_it_guessed(read, form, note):
    assert note in " ".join(read(SAVED_AS[form]).notes)
    assert read(CLEAN).notes == []


def test_one_stray_byte_does_not_garble_the_other_names(read):
    table = read("site,n\nSão Tomé,1\nCuraçao,2\n".encode() + b"x\xff,3\n")
    assert table.text("site").tolist() == ["São Tomé", "Curaçao", r"x\xff"]
    assert "line 4: a stray byte" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('n,x\n1,"1,500"\n', {"decimal": "point"}, [1500]),
        ('n,x\n1,"1,500"\n', {"decimal": "comma"}, [1.5]),
        ("n;x\n1;1.500\n", {"decimal": "comma"}, [1500]),
        ("n;x\n0,5;1.500\n", {}, [1500]),
        ("n;x\n0.5;1.500\n", {}, [1.5]),
        ("n;x\n1;1,500\n", {}, [1.5]),
        ("x\n0,5\n12,25\n", {}, [0.5, 12.25]),
        ("n x\n1 0,5\n2 12,25\n", {}, [0.5, 12.25]),
        ("n:x\n1:2\n", {"separator": ":"}, [2]),
        ("a,b\n7,8\nn,x\n1,2\n", {"skip": 2}, [2]),
        ("n,x\n1,-999.0\n2,lost\n3,4\n", {"missing": ["-999", "LOST"]}, [np.nan, np.nan, 4]),
        ("n,x\n1,\u22120.5\n", {}, [-0.5]),
    ],
)
def test_numbers_follow_the_evidence_or_the_override(read, content, options, expected):
    assert_array_equal(read(content, **options).numbers("x"), expected)


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Байкал"), ("shift-jis", "沖縄")])
def test_other_code_pages_can_be_named(read, encoding, name):
    table = read(f"site,n\n{name},1\n".encode(encoding), encoding=encoding)
    assert table.text("site").tolist() == [name]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('n,x\n1,"1,500"\n', r"line 2, column 'x': '1,500' could be 1.500 or 1500. Give --decimal"),
        ("n;x\n1;1.500\n", "could be 1.500 or 1500"),
        ("n;x\n1;0,5\n2;0,25\n3;0.75\n", "line 4, column 'x': '0.75' does not fit"),
        ("n,x\n1,2\n2,0,5\n3,4\n", "line 3: 3 cells, but the header on line 1 has 2. A decimal"),
        ("n m x\n1 2 3\n4 5\n6 7 8\n", "line 3: 2 cells, .* Write NA"),
        ("n,x\n1,12 cm\n", "line 2, column 'x': '12 cm' is not a number"),
        ("n,x\n1,50%\n", "percent sign"),
        ("n,x\n1,=1+1\n", "formula"),
        ("n,x\n1,5-Mar\n", "turned it into a date"),
        ("n,x\n1,Inf\n", "not a finite number"),
        ("n,x\n1,1e999\n", "too large"),
        ('n,x\n1,2\n"2,3\n4,5\n', "line 3: a quote"),
        ("x,n,x\n1,2,3\n", "columns 1 .* and 3 .* could each be 'x'"),
        ("n,xx\n1,2\n", "no column 'x'. Did you mean 'xx'"),
        ("1,2\n3,4\n", "line 1: expected column names"),
        ("n,x\n", "no data under it"),
        (" \n\n", "is empty"),
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), r"old \(.xls\)"),
        (b"PK\x03\x04 broken", "not an xlsx workbook"),
        (b"PAR1 broken PAR1", "damaged Parquet"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(content).numbers("x")
    assert "rays.csv" in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "no encoding is named"),
        ({"encoding": "ascii"}, "line 3: this is not ascii"),
        ({"separator": "both"}, "one character"),
        ({"decimal": ";"}, "point or comma"),
        ({"skip": -1}, "whole number"),
        ({"skip": 99}, "is empty"),
        ({"sheet": "2003"}, "not a workbook"),
    ],
)
def test_wrong_overrides_are_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_a_path_that_is_no_file_is_explained(read, tmp_path):
    read(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'rays\.csv'"):
        read_table(tmp_path / "ray.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


def test_limits_are_stated(read, monkeypatch):
    with pytest.raises(InputError, match="limit of 20,000 columns"):
        read("a," * grid.MOST_COLUMNS + "a\n" + "1," * grid.MOST_COLUMNS + "1\n")
    monkeypatch.setattr(text, "MOST_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(CLEAN * 2**15)


def test_rows_keep_their_lines_and_histories_their_zeros(read):
    table = read('Title\n\nch,Total_Length,note\n0011,1,"two\nlines"\n\n="0100",2,\n\'0001,3,\n')
    assert table.text("ch").tolist() == ["0011", "0100", "0001"]
    assert table.find("total length") == table.find("total.length") == "Total_Length"
    assert table.select(np.array([False, True, True])).place(0).endswith("rays.csv, line 7")


def test_long_files_are_joined_from_their_blocks(read):
    table = read('"n",x\n' + "".join(f"{i},{i / 8}\n" for i in range(5_000)) + "5000\n")
    assert_array_equal(table.numbers("x"), [*np.arange(5_000) / 8, np.nan])


def test_frames_parquet_and_our_own_files_lose_nothing(tmp_path):
    frame = pd.DataFrame({"x": [0.1 + 0.2, np.nan, 1e-300], "name": ["=1+1", None, "-b"]})
    frame.to_parquet(tmp_path / "t.parquet")
    write_csv(frame.assign(n=1), tmp_path / "t.csv")
    for source in (frame, frame.to_dict("list"), tmp_path / "t.parquet", tmp_path / "t.csv"):
        table = read_table(source)
        assert_array_equal(table.numbers("x"), frame["x"])
        assert table.text("name").tolist() == ["=1+1", "", "-b"]
    with pytest.raises(InputError, match="one length"):
        read_table({"a": [1, 2], "b": [1]})


@given(
    st.lists(
        st.tuples(
            st.from_regex(r'[B-DÉ][a-zé]{3}([ ,;"][a-z]{2})?', fullmatch=True),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([".", ","]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "A title"]),
)
def test_any_dialect_gives_back_what_was_written(read, rows, separator, mark, encoding, end, title):
    stream = io.StringIO(newline="")
    writer = csv.writer(stream, delimiter=separator, lineterminator=end)
    writer.writerows([[title], ["name", "x", "share"]])
    writer.writerows([name, repr(x).replace(".", mark), f"0{mark}5"] for name, x in rows)
    table = read(stream.getvalue().encode(encoding))
    assert list(zip(table.text("name"), table.numbers("x"), strict=True)) == rows


@given(st.text("a1é,, \n\n\t", max_size=40), st.integers(0, 2))
def test_unquoted_text_is_split_as_the_csv_module_splits_it(text, skip):
    def cells(last):
        options = ReadOptions(separator=",", skip=skip)
        found = grid.grid_of(f"{text}\n\n\n{last}".encode(), "t", options, headed=True)
        return found.rows(), found.lines.tolist(), found.widths.tolist()

    assert cells("x") == cells('"x"')


@given(st.text('ab10.,;\t "\n-#', max_size=40))
def test_any_text_is_a_table_or_an_input_error(read, content):
    try:
        table = read(content)
        columns = [table.numbers(name) for name in table.columns]
    except InputError:
        return
    assert {len(column) for column in columns} == {len(table)}

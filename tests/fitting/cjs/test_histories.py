"""The readers of .inp files, tables and sightings logs, through `read_histories`."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd

LOG = """Manta ID,Date,Sex,Width
007,25/12/2019,F,3.0
007,03/02/2020,,
007,2021-06-15,f,3.4
8,01/11/2020,unknown,
8,05/11/2021,M,2.5
,05/11/2021,M,2.0
"""


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return jd.read_histories(tmp_path / name, **options)

    return read


def rows(data):
    return data.to_pandas().to_numpy().tolist()


def test_inp_with_everything(read):
    text = "/* a study;\n of rays */\n/* A1 */ 1.10 2 0 3.5;\n0101 -1 4 -2e1 ; // note\n0011 0 0 1;"
    data = read("a.INP", text, groups=["male", "female"], covariates="size")
    expected = [["1.10", 2, "male", 3.5], ["0101", -1, "male", -20], ["0101", 4, "female", -20]]
    assert rows(data) == expected
    assert (data.n_animals, data.n_releases) == (7, 9)
    assert data._data.places[1].endswith("line 4")


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("110 1 0;\n011 0 2;", ["group"]),
        ("110 1 2.5 1;\n011 3 1.5 0;", ["cov1", "cov2"]),
        ("110 1\n011 3\n", []),
        ("110;\n011;", []),
    ],
)
def test_inp_columns_are_inferred_when_only_one_reading_fits(read, text, columns):
    assert list(read("a.inp", text).to_pandas())[2:] == columns


def test_inp_records_are_known_under_another_name(read):
    assert rows(read("a.txt", "/* rays */\n011 2;\n110 1;\n")) == [["011", 2], ["110", 1]]


@pytest.mark.parametrize(
    "text",
    [
        "ch,sex\n0101,f\n1100,m\n",
        "Capture history;sex\n'0101;f\n'1100;m\n",
        "seen,sex\n0101,f\n1100,m\n",
        "ch,sex\n0 1 0 1,f\n1 1 0 0,m\n",
        "y1,y2,y3,y4,sex\n0,1,0,1,f\n1,1,0,0,m\n",
        "occ10,occ7,occ8,occ9,sex\n1,0,1,0,f\n0,1,1,0,m\n",
        "2001,2002,2003,2004,sex\n,1,,1,f\n1,1,,,m\n",
        "y1,y2,y3,y4,sex\nNA,TRUE,FALSE,TRUE,f\n1.0,1.0,0.0,0.0,m\n",
    ],
)
def test_tables_in_every_form(read, text):
    assert rows(read("a.csv", text)) == [["0101", 1, "f"], ["1100", 1, "m"]]


def test_years_in_headings_give_labels_and_intervals(read):
    data = read("a.csv", "id,adult,X2009,X2010,X2012\na,1,0,1,1\nb,0,1,0,1\n", groups="adult")
    assert (data.occasions, data.intervals.tolist()) == (("2009", "2010", "2012"), [1, 2])
    assert rows(data) == [["011", 1, "a", "1"], ["101", 1, "b", "0"]]


def test_occasion_columns_can_be_named(read):
    data = read("a.csv", "may,june,july,n\n0,1,1,7\n1,0,1,2\n", history="may:july")
    assert (data.occasions, rows(data)) == (("may", "june", "july"), [["011", 7], ["101", 2]])


def test_a_repeated_animal_is_pointed_out(read):
    with pytest.warns(jd.DemographyWarning, match="line 3: id 'a' is repeated"):
        read("a.csv", "id,ch\na,011\na,110\n")


def test_a_log_by_year(read):
    data = read("log.csv", LOG)
    assert data.occasions == ("2019", "2020", "2021")
    assert rows(data) == [["111", 1, "007", "F", 3.2], ["011", 1, "8", "M", 2.5]]
    assert "Left out 1 sighting(s) that name no animal" in repr(data)


def test_a_logs_numbered_flags_are_not_occasions(read):
    data = read("log.csv", "id,year,scar1,scar2\na,2019,1,0\na,2021,1,1\nb,2020,0,1\n")
    assert [row[0] for row in rows(data)] == ["101", "010"]


def test_a_log_by_season(read):
    data = read("log.csv", LOG, seasons="Nov-Apr")
    assert [row[0] for row in rows(data)] == ["100", "011"]
    assert "1 sighting(s) that lie outside Nov-Apr" in repr(data)
    both = read("log.csv", LOG, seasons=["nov-2", "May-June"])
    assert both.occasions[:3] == ("2019 Nov-Feb", "2020 May-Jun", "2020 Nov-Feb")
    assert [row[0] for row in rows(both)] == ["10010", "00101"]
    assert (12 * both.intervals).tolist() == pytest.approx([5, 7, 5, 7])


def test_choosing_animals_keeps_sightings_on_which_the_trait_was_not_noted(read):
    assert [row[0] for row in rows(read("log.csv", LOG, only={"sex": "f"}))] == ["111"]


def test_conflicting_traits_are_settled_aloud(read):
    with pytest.warns(jd.DemographyWarning, match="Sex differs between sightings of 2 animal"):
        data = read("log.csv", LOG + "007,2021-06-16,M,\n8,2021-06-16,F,\n", groups="sex")
    assert data.to_pandas()["Sex"].tolist() == ["F", "unknown"]


def test_spellings_of_one_label_are_one_group(read):
    sexes = ["F", "female", "Male", "m.", "\uff4d", "U", "?", ""]
    sites = ["Tofo", "tofo.", "TOFO", "M", "male", "Praia  do Tofo", "praia do tofo", "U"]
    text = "ch,sex,site\n" + "".join(f"11,{a},{b}\n" for a, b in zip(sexes, sites, strict=True))
    table = read("a.csv", text).to_pandas()
    assert table["sex"].tolist() == ["F"] * 2 + ["Male"] * 3 + ["unknown"] * 3
    assert table["site"].value_counts(sort=False).tolist() == [3, 1, 1, 2, 1]
    assert read("a.csv", text, only={"sex": "female"}).n_animals == 2
    log = "id,year,sex\na,2020,F\na,2021,female\n"
    assert rows(read("log.csv", log, groups="sex")) == [["11", 1, "a", "F"]]


@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 2000)), max_size=12),
    st.integers(1, 12),
)
def test_every_sighting_lands_in_its_year(sightings, first_month):
    sightings = [("a", 0), ("b", 2000), *sightings]
    dates = [datetime.date(2015, 1, 1) + datetime.timedelta(day) for _, day in sightings]
    log = pd.DataFrame({"animal": [name for name, _ in sightings], "date": pd.to_datetime(dates)})
    data = jd.read_histories(log, seasons=f"{first_month}-{(first_month - 2) % 12 + 1}")
    names = data.to_pandas()["animal"]
    found = {(names[i], int(data.occasions[t])) for i, t in np.argwhere(data._data.seen)}
    years = [date.year - (date.month < first_month) for date in dates]
    assert found == set(zip(log["animal"], years, strict=True))


def test_the_m_array_leaves_out_animals_that_were_not_released():
    data = jd.read_histories({"ch": ["1101", "1010", "0110", "0100"], "freq": [2, -3, 1, 5]})
    expected = [[5, 2, 3, 0, 0], [8, 0, 1, 2, 5], [1, 0, 0, 0, 1]]
    assert data.m_array().to_numpy().tolist() == expected


def test_the_sex_ratio_of_the_mozambique_mantas():
    table = {"ch": ["11"] * 3, "freq": [182, 106, 39], "sex": ["Female", "m", ""]}
    ratio = jd.read_histories(table).sex_ratio()
    assert (ratio["unknown"], round(ratio["chi_square"], 2)) == (39, 20.06)
    assert ratio["p_value"] == pytest.approx(7.52e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "text", "options", "message"),
    [
        ("a.inp", "110 1;\n1100 1;\n011 1;", {}, "line 2: .* has 4 occasions, but others have 3"),
        ("a.inp", "/*\n*/110 1;\n1O1 1;", {}, "line 3: .* holds 'O'"),
        ("a.inp", "110 1;\n000 1;", {}, "line 2: this animal was never seen"),
        ("a.inp", "110 1;\n011 1;\n101 1\n111 2;", {}, "line 3: .* semicolon missing"),
        ("a.inp", "110 1;\n/* a\n011 1;", {}, "line 2: this comment is not closed"),
        ("a.inp", "/* a\n110 1;\n/* b */ 011 1;", {}, "line 1: this comment is not closed"),
        ("a.inp", "110 1;\n011 1.5;", {}, "line 2: a frequency must be a whole number"),
        ("a.inp", "110 1 5;\n011 1 7;", {}, "which are groups and which covariates"),
        ("a.inp", "110 1 0;\n011 0 1;", {"groups": "sex"}, "more than 1 group"),
        ("a.inp", "110 1;", {"groups": ["a", "b"]}, "does not fit 2 group"),
        ("a.inp", "110 0;", {}, "all frequencies are 0"),
        ("a.inp", "/* */", {}, "no encounter histories"),
        ("a.inp", "110 1;", {"seasons": "May"}, "seasons does not apply"),
        ("a.inp", "110 1;", {"intervals": [1, 1, 1]}, "2 intervals between them, but 3"),
        ("a.inp", "110 1;", {"intervals": [1, 0]}, "every interval must be"),
        ("a.csv", "ch,x\n1101,1\n11,2\n10,3\n", {}, "line 3: .* dropped leading zeros"),
        ("a.csv", "ch,x\n1.1E+11,1\n", {}, "line 2: .* turned it into a number"),
        ("a.csv", "y1,y2,y3\n1,0,1\n1,2,0\n", {}, "line 3, column 'y2': '2' is not 1"),
        ("a.csv", "y1,y2,y3\n1,0,1\n1,,0\n", {}, "line 3, column 'y2': the cell is empty"),
        ("a.csv", "y1,y2,z1,z2\n1,0,1,1\n", {}, "y1:y2 or z1:z2"),
        ("a.csv", "y1,y2,n\n1,0,1\n1,1,2\n", {}, "equals each row's number of sightings"),
        ("a.csv", "ch,sex\n11,f\n", {"groups": "sx"}, "no trait 'sx'. Did you mean 'sex'"),
        ("a.csv", "ch,sex\n11,f\n", {"only": {"sex": "m"}}, "no animal has sex 'm'"),
        ("a.csv", "age,size\n3,4.5\n", {}, "found no histories"),
        ("a.csv", "id,date\na,03/04/2020\na,05/06/2021\n", {}, "line 2: .* ambiguous"),
        ("a.csv", "id,date,x\na,2020-03-04,1\na,,2\n", {}, "line 3: this sighting has no date"),
        ("a.csv", "id,year\na,2020\na,2020\n", {}, "has 1 occasion"),
        ("a.csv", "id,year\na,2020\na,2021\n", {"seasons": "May"}, "column named month"),
        ("a.csv", LOG, {"seasons": ["Jan-Jun", "Jun-Dec"]}, "overlap"),
        ("a.csv", LOG, {"years": (1990, 1995)}, "all sightings lie outside"),
    ],
)
def test_faults_are_named_with_their_place(read, name, text, options, message):
    with pytest.raises(jd.InputError, match=message):
        read(name, text, **options)

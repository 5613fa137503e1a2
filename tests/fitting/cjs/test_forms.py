"""One study in each form that people keep it in, and files that are some other kind of study."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd

# The expected numbers of 1,000 animals when phi is 0.8 and p is 0.5.
COUNTS = {"111": 160, "110": 240, "101": 160, "100": 440}
ANIMALS = [history for history, count in COUNTS.items() for _ in range(count // 40)]
SIGHTINGS = [(i, t) for i, history in enumerate(ANIMALS) for t in range(3) if history[t] == "1"]
RMARK = """ proc title ;
 proc chmatrix occasions= 3 groups= 2 etype= Live icovar = 1 ICMeans NoHist hist= 3 ; time
 interval 1 2.5 ; icovariates mass ;
glabel(1)=sexFemale;
glabel(2)=sexMale;
111 2 1 14;
101 1 3 12;
proc estimate link=Logit NOLOOP varest=2ndPart ;
model={ Phi(~1)p(~1) };
group=1 Phi rows=2 cols=2 Triang ;
1 1 ;
proc stop;
"""


def lines(form, rows):
    return "".join(form.format(*row) + "\n" for row in rows)


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="data.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return saved


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("H: S:\n" + lines("{} {}", COUNTS.items()), {}),
        (lines("{} {}", COUNTS.items()), {}),
        (lines("{}{}{} F", ANIMALS), {}),
        (lines("{}{}{}", ANIMALS), {}),
        ("Number,ch\n" + lines("{},{}", enumerate(ANIMALS, 1)), {}),
        ("ch,sex,length\n,,-\n" + lines("{}{}{},f,2.5", ANIMALS), {}),
        ("id,survey\n" + lines("a{},{}", SIGHTINGS), {"date": "survey"}),
        ("id,occasion\n" + lines("a{},S{}", SIGHTINGS), {}),
        ("id,year,\n" + lines("a{},201{},", SIGHTINGS) + "a0,2010,scar\n", {}),
        ("id,date\n" + lines("a{},201{}-06-01", SIGHTINGS) + "z,\n", {"drop_missing": True}),
        ("id,year\n" + lines("a {},201{}", SIGHTINGS).replace("a 0,2011", "A\u00a00,2011"), {}),
        ("2021-05-03,2021-05-01,2021-05-02\n" + lines("{2},{0},{1}", ANIMALS), {}),
        (
            "X01.05.2021,X02.05.2021,X03.05.2021\n" + lines("{},{},{}", ANIMALS),
            {"date_order": "dmy"},
        ),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_every_form_gives_the_rates_that_made_it(saved, text, options):
    fit = jd.fit_cjs(saved(text), "~1", **options)
    assert fit.estimates["value"].tolist() == pytest.approx([0.8, 0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("headings", "intervals", "unit"),
    [
        ("1 May 2021,3 May 2021,12 May 2021", [2, 9], "day"),
        ("2018-05-01,2019-05-01,2021-05-01", [365 / 365.25, 731 / 365.25], "year"),
    ],
)
def test_dates_in_headings_give_the_intervals(saved, headings, intervals, unit):
    data = jd.read_histories(saved(headings + "\n" + lines("{},{},{}", ANIMALS)))
    assert data.intervals.tolist() == pytest.approx(intervals)
    assert f"survival is per {unit}" in " ".join(data.to_dict()["notes"])


def test_gaps_in_numbered_occasions_are_intervals():
    data = jd.read_histories({"id": [*"aaab"], "day": [1, 8, 10, 8]}, date="day")
    assert (data.occasions, data.intervals.tolist()) == (("1", "8", "10"), [7, 2])


def test_the_input_that_rmark_writes_for_mark(saved):
    data = jd.read_histories(saved(RMARK, "mark001.inp"))
    assert data.intervals.tolist() == [1, 2.5]
    assert data.to_pandas().to_dict("list") == {
        "ch": ["111", "101"] * 2,
        "freq": [2, 1, 1, 3],
        "sex": ["Female"] * 2 + ["Male"] * 2,
        "mass": [14, 12] * 2,
    }


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("110000 30;\n101100 21;\n101011 15;\n101010 34;", {}, "live/dead pairs"),
        ("ch,n\n110000,30\n101100,21\n001010,34", {"intervals": [1, 1, 1]}, "live/dead pairs"),
        ("100100 9;\n100001 5;\n100000 80;", {}, "live/dead pairs"),
        ("ch,freq\nA0B,3\nAA0,5\n0BB,2", {}, "multistate histories, with the states A, B"),
        ("102 3;\n110 5;\n022 2;", {}, "states 1, 2"),
        ("y1,y2,y3\nA,0,B\nA,A,0", {"history": "y1:y3"}, "states A, B"),
        (RMARK.replace("Live", "Known"), {}, "data type 'known'"),
        ("L1,D1,L2,D2\n1,0,1,1\n1,1,0,0", {}, "L1,L2 or D1,D2. .* live/dead pairs"),
        ("H: S: RC:\n110 5 0\n011 2 -1", {}, "not released"),
        ("Number,ch\n14,110\n27,110\n31,011\n58,101", {}, "may name the animals or count"),
        ("id,year\na,98\na,99\na,00", {}, "years of two digits"),
        ("id,occasion\na,1\na,2", {"seasons": "May"}, "do not apply"),
        ("1 0 1 1\n1 1 0 0\n0 1 1 1", {}, "found no histories"),
        ("01/05/2021,03/05/2021\n1,0\n1,1", {}, "ambiguous"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_other_kinds_of_data_are_named(saved, text, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.read_histories(saved(text), **options)


def test_intervals_for_every_symbol_say_that_they_are_no_pairs(saved):
    assert jd.read_histories(saved("1100 30;\n1010 21;"), intervals=[1, 1, 1]).n_animals == 51


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,ch,count\n" + lines("x{0},{0},{1}", COUNTS.items()), "'count' was not used"),
        ("ch,Tiere\n111,4\n110,6\n101,4\n100,21\n", "'Tiere' was not used"),
        ("id,year\n007,2018\n7,2019\n007,2020\nb,2018\nb,2019", "'007' and '7'"),
        ("id,year\nZoé,2018\nZoe,2019\nZoé,2020\nb,2018\nb,2019", "'Zoé' and 'Zoe'"),
        ("ch,eff\n111,5\n110,7\n101,4\n100,6\n", "'eff' was not used"),
        ("110 1\n110 1\n101 3\n101 12\n111 1\n", "'column 2' was not used"),
        ("2019-05,2019-06,2019-09\n" + lines("{},{},{}", ANIMALS), "--intervals 1,3"),
        ("d1,d2,d9\n" + lines("{},{},{}", ANIMALS), "--intervals 1,7"),
        ("id,year,seen\n" + lines("{0},2018,1\n{0},2019,0\n{0},2020,1", "abc"), "'seen' says"),
    ],
    ids=lambda value: value[:12],
)
def test_another_reading_that_changes_the_answer_is_pointed_out(saved, text, message):
    with pytest.warns(jd.DemographyWarning, match=message):
        jd.fit_cjs(saved(text), "~1")


def test_reading_options_reach_the_occasion_covariates(saved):
    table = pd.DataFrame({"ch": list(COUNTS), "freq": list(COUNTS.values())})
    effort = saved("occasion;effort;boat\n1;2;a\n2;-999;a\n3;1.500;b\n")
    options = {"p": "~effort", "occasion_covariates": effort}
    for data in (table, jd.read_histories(table)):
        with pytest.raises(jd.InputError, match="needs effort on occasion 2"):
            jd.fit_cjs(data, **options, read=jd.ReadOptions(missing="-999", decimal="point"))

    effort.write_text(effort.read_text().replace("-999", "3"))
    fit = jd.fit_cjs(table, **options, read=jd.ReadOptions(decimal="point"))
    plain = jd.fit_cjs(table, p="~effort", occasion_covariates={"effort": [2, 3, 1.5]})
    np.testing.assert_allclose(fit.estimates["value"], plain.estimates["value"])
    assert "not used: 'boat'" in " ".join(fit.to_dict()["notes"])

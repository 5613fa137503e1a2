import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.analysis.matrices import inputs

DEER = ",a,b,c\na,0,0,0.9\nb,0.4,0.5,0\nc,0,0.25,0.85\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "deer.csv").write_text(content, encoding="utf-8")
        return inputs.checked(inputs.unchecked(tmp_path / "deer.csv"))

    return read


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("edad,vivos,crias,l\n0,80,0,1\n1,40,1,0.5\n2,8,2,0.1\n", "is a life table.* 'vivos'"),
        ("a,b,c,d\n0,80,0,0.5\n1,40,1,0.2\n2,8,1,0\n3,0,0,\n", "is a life table"),
        ("ikä;l;m\n0;1;0\n5;0,5;1,5\n10;0,2;2\n15;0,1;2\n20+;0,05;0\n", "is a life table"),
        ("0,1,0\n1,0.5,1\n2,0.2,2\n", "is a life table"),
        ("edad,s,m\n1,0.5,0\n2,0.6,1\n3,0.2,2\n", "first column counts 1, 2, 3"),
        ("stage,time,s,f\negg,1,0.4,0\nyoung,4,0.7,0\nadult,9,0.8,1\n", "rates by stage"),
        (",P,G,F\negg,0,0.4,0\nyoung,0.5,0.2,0\nadult,0.8,0,0.7\n", "rates by stage"),
        (",s,f\negg,0.4,0\nyoung,0.7,0\nadult,0.8,1\n", "rates by stage"),
        ("site,a11,a12,a21,a22\n" + "".join(f"{s},0,1,0.5,0.3\n" for s in "WXYZ"), "in each row"),
        (DEER + "dead,0.6,0.25,0.15\n", "a row 'dead', but no column"),
        (DEER.rpartition("c,0,0.25")[0], "a column 'c', but no row"),
    ],
)
def test_another_kind_of_table_is_refused_by_name(read, content, message):
    with pytest.raises(jd.InputError, match=message) as refusal:
        read(content)
    assert "0 where" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",small,large\nsmall,20,4\nlarge,10,40\n", "look like counts"),
        ("0,0,0.9\n40,50,0\n0,25,85\n", "may be percentages"),
        ("s,g,f\n0.4,0.2,0\n0.7,0.3,0\n0.9,0,0.8\n", "If these are not stages"),
        (DEER.replace(",a,b,c", ",x,y,z"), "taken as the same stages"),
        (DEER + "now,10,20,30\n", "the row 'now' was taken as numbers of individuals"),
    ],
)
def test_a_doubtful_reading_is_warned_of(read, content, message):
    with pytest.warns(jd.DemographyWarning, match=message):
        read(content)


def life_cycle(random):
    size = random.integers(2, 7)
    A = np.diag(random.uniform(0.1, 0.5, size - 1), -1) + np.diag(random.uniform(0, 0.5, size))
    A[0, 1:] = random.uniform(0.3, 9, size - 1)
    names = ["egg", "larva", "pupa", "young", "prime", "old"][:size]
    return pd.DataFrame(A.round(3), names, names)


@pytest.mark.parametrize("seed", range(60))
def test_additions_give_the_clean_matrix_and_a_note_or_a_refusal(read, seed):
    random = np.random.default_rng(seed)
    clean = life_cycle(random)
    assert_allclose(read(clean.to_csv()).A, clean)
    table, summary = clean.copy(), random.choice(["sum", "mean"])
    row, column, stray, respelled = random.random(4) < [0.6, 0.6, 0.3, 0.3]
    if column:
        table["Alle"] = table.agg(summary, axis=1).round(3)
    if row:
        table.loc["Alle"] = table.agg(summary).round(3)
    if stray:
        table["extra"] = random.integers(1, 99, len(table))
    if respelled:
        table.columns = [f" {name.upper()[:4]}." for name in table.columns]
    with warnings.catch_warnings(action="ignore", category=jd.DemographyWarning):
        try:
            found = read(table.to_csv())
        except jd.InputError:
            assert stray
            return
    if found.A.shape == clean.shape:
        assert_allclose(found.A, clean)
    else:
        assert "taken as the same stages" in " ".join(found.notes)
    assert found.notes or not (row or column or stray)


@pytest.mark.parametrize(("step", "edge"), [(1, "last"), (-1, "first")])
def test_margins_of_a_data_frame_are_left_out(step, edge):
    table = life_cycle(np.random.default_rng(0))
    expected = max(abs(np.linalg.eigvals(table)))
    table["All"] = table.sum(axis=1)
    table.loc["All"] = table.sum()
    with pytest.warns(jd.DemographyWarning, match=f"{edge} row and column"):
        result = jd.analyze(table.iloc[:, ::step]).to_dict()
    assert result["growth_rate"] == pytest.approx(expected)
    assert "row and column" in result["notes"][-1]


def test_parts_whose_names_only_count_go_by_position(tmp_path):
    (tmp_path / "U").write_text('"","U1","U2"\n"1",0,0\n"2",0.4,0.5\n')
    (tmp_path / "F").write_text('"","F1","F2"\n"1",0,2\n"2",0,0\n')
    result = jd.analyze(U=tmp_path / "U", F=tmp_path / "F")
    assert result.net_reproductive_rate == pytest.approx(2 * 0.4 / 0.5)


def test_parts_are_not_taken_silently_for_treatments():
    with pytest.warns(jd.DemographyWarning, match="'whole' is the sum"):
        jd.ltre("whole = [0 2; .5 .5]; live = [0 0; .5 .5]; breed = [0 2; 0 0]", method="exact")


@pytest.mark.slow
def test_published_matrices_are_read_whole_and_with_no_warning(read, reference):
    for line in (reference / "matrices/published_matrices.jsonl").read_text("utf-8").splitlines():
        A = json.loads(line)["A"]
        names = [f"class {i}" for i in range(len(A))]
        for header, index in ((True, True), (True, False), (False, False)):
            text = pd.DataFrame(A, names, names).to_csv(header=header, index=index)
            assert_allclose(read(text).A, A)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import jaxdemog as jd
from jaxdemog.io.comadre import read_matrices

A = [[0, 0, 1.12], [0.342, 0.25, 0], [0, 0.651, 0.948]]
BARE = "0,0,1.12\n0.342,0.25,0\n0,0.651,0.948\n"
NAMES, UNNAMED = ("calf", "young", "adult"), ("stage 1", "stage 2", "stage 3")
AGES, SIZES = ("age 0", "age 1", "age 2"), ("<5", "5", ">5")
TOP = "calf,young,adult\n"


def beside(names, after=""):
    return "".join(f"{n},{row}{after}\n" for n, row in zip(names, BARE.split(), strict=True))


def spaced(text):
    return text.replace(",", "  ")


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "moose.csv").write_text(content, encoding="utf-8")
        return tmp_path / "moose.csv"

    return write


FORMS = {
    "bare": (BARE, UNNAMED),
    "spaces": (spaced(BARE), UNNAMED),
    "decimal commas": (BARE.replace(",", ";").replace(".", ","), UNNAMED),
    "spaces and decimal commas": (spaced(BARE).replace(".", ","), UNNAMED),
    "blank lines": (BARE.replace("\n", ",,\n\n"), UNNAMED),
    "title and remark": (f"Moose in Alaska\n\n{BARE}\nFrom a paper\n", UNNAMED),
    "numbered title": ("Table 2\n" + spaced(BARE), UNNAMED),
    "year as title": ("1976\n" + BARE, UNNAMED),
    "title that names matA": ("matA [moose]\n" + BARE, UNNAMED),
    "above": (TOP + BARE, NAMES),
    "beside": (beside(NAMES), NAMES),
    "both": ("," + TOP + beside(NAMES), NAMES),
    "corner": ("Moose\nto/from," + TOP + beside(NAMES), NAMES),
    "R write.table": (spaced(TOP + beside(NAMES)), NAMES),
    "R write.csv": ('"","V1","V2","V3"\n' + beside("123"), ("1", "2", "3")),
    "R console": ("$matA\n  [,1] [,2] [,3]\n" + spaced(beside("123")).replace("1  0  0", "[1,] 0 0")
                  .replace("2  0.342", "[2,] 0.342").replace("3  0  ", "[3,] 0 "), UNNAMED),
    "pandas": (pd.DataFrame(A).to_csv(), ("0", "1", "2")),
    "ages": ("age,1,2,3+\n" + beside(["1", "2", "3+"]), ("1", "2", "3+")),
    "names with spaces": (spaced(beside(["new calf", "young", "old cow"])),
                          ("new calf", "young", "old cow")),
    "names with numbers": (spaced(beside(AGES)), AGES),
    "names that differ by a sign": (",<5,5,>5\n" + beside(SIZES), SIZES),
    "repeated names": (beside("aab"), ("a (1)", "a (2)", "b")),
    "rows in another order": ("," + TOP + "".join(beside(NAMES).splitlines(True)[::-1]), NAMES),
    "names on the right": ("adult,young,calf,stage\n0.948,0.651,0,adult\n0,0.25,0.342,young\n"
                           "1.12,0,0,calf\n", NAMES[::-1]),
    "remarks": (",calf,young,adult,Remarks\n" + beside(NAMES, ",checked"), NAMES),
    "total row": ("," + TOP + beside(NAMES) + "Total,0.342,0.901,2.068\n", NAMES),
    "total column": (",calf,young,adult,Sum\n" + beside(NAMES, ",9"), NAMES),
    "underlined": ("," + TOP + "---,---,---,---\n" + beside(NAMES), NAMES),
    "no units": ("," + TOP + ",-,-,-\n" + beside(NAMES), NAMES),
    "MATLAB": ("% moose\nA = [0 0 1.12\n .342, .25, 0; 0 ...\n 0.651 9.48e-1];\n", UNNAMED),
    "MATLAB under a title": (f"Moose in 1976\n\nA = {A};\n", UNNAMED),
    "flat": ("[0 0 1.12 0.342 0.25 0 0 0.651 0.948]", UNNAMED),
    "JSON": (str(A), UNNAMED),
    "fractions": ("0,0,28/25\n171/500,1/4,0\n0,0.651,0.948\n", UNNAMED),
    "ages as R rewrites them": (",X0,X5,X10\n" + beside(["0", "5", "10"]), ("0", "5", "10")),
    "numbers above names": ("stage,1,2,3\n" + beside(NAMES), NAMES),
    "short names above": (",C,Yng,Ad\n" + beside(NAMES), NAMES),
    "to and from": (",from calf,from young,from adult\n" + beside(NAMES), NAMES),
    "start set apart": (BARE.replace("\n", ",,10\n"), UNNAMED),
    "start below": (BARE + "\nn0\n10\n20\n30\n", UNNAMED),
    "start above": ("10,20,30\n\n" + BARE, UNNAMED),
    "R console with spaces": ("  new calf young adult\n" + spaced(beside(["new calf", *NAMES[1:]])),
                              ("new calf", *NAMES[1:])),
    "R console in two pieces": ("## [,1] [,2]\n## [1,] 0 0\n## [2,] .342 .25\n## [3,] 0 .651\n"
                                "## [,3]\n## [1,] 1.12\n## [2,] 0\n## [3,] .948\n", UNNAMED),
    "MATLAB console": ("A =\n\n  " + spaced(BARE), UNNAMED),
    "NumPy": (str(np.array(A)), UNNAMED),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(file, form):
    content, stages = FORMS[form]
    (matrix,) = read_matrices(file(content))
    assert matrix.stages == stages
    assert_array_equal(matrix.A, np.flip(A) if stages == NAMES[::-1] else A)


def test_strings_and_one_stage(file):
    assert jd.read_matrix("[0 1; 2 3]").A.tolist() == [[0, 1], [2, 3]]
    for content in ("[0.9]", "0.9", "adult,0.9"):
        assert jd.read_matrix(file(content)).A.tolist() == [[0.9]]


@pytest.mark.filterwarnings("ignore:.*If these are not stages")
def test_missing_entries_stay_missing(file):
    for content in ("[NA 1; 2 3]", ",1\n2,3\n", "-,1\n2,3\n", "a,b\n-,1\n2,3\n"):
        assert_array_equal(jd.read_matrix(file(content)).A, [[np.nan, 1], [2, 3]])


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (BARE + "\n" + BARE, ["moose.csv (1)", "moose.csv (2)"]),
        (f"Moose\n2004\n{BARE}2005\n{BARE}", ["2004", "2005"]),
        (f"wet\n{TOP}{BARE}\ndry\n{TOP}{BARE}", ["wet", "dry"]),
        (f"Moose\nwet,{TOP}{beside(NAMES)}dry,{TOP}{beside(NAMES)}", ["wet", "dry"]),
        (f"wet\n{BARE}\n(control)\n{BARE}", ["wet", "(control)"]),
        (f"2004/05\n{BARE}\n{BARE}", ["2004/05", "moose.csv"]),
        (f"[[1]]\n [,1] [,2] [,3]\n{spaced(BARE)}\n[[2]]\n{spaced(BARE)}", ["1", "2"]),
        (f"wet = {A};\ndry = {A};", ["wet", "dry"]),
    ],
)
def test_several_matrices_in_one_file(file, content, names):
    found = read_matrices(file(content))
    assert [(m.name, m.A.tolist()) for m in found] == [(name, A) for name in names]
    with pytest.raises(jd.InputError, match="holds 2 matrices"):
        jd.read_matrix(file(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,0,1\n0.5,0\n0,0.5,0.9\n", "line 2: row 2 ends at column 2, but row 1 has 3"),
        ("0,0,1\n0.5,0,0,7\n0,0.5,0.9\n", "line 2: row 2 ends at column 4"),
        ("0,0,1\n0.5,0,0\n", "2 rows and 3 columns"),
        ("a 0 0 1\nb 0.5 0 0\n", "2 rows and 3 columns"),
        (BARE + BARE, "6 rows and 3 columns"),
        (BARE + "\n0,1\n1,0\n", "line 5: a matrix of 2 stages starts here"),
        (BARE + "\n" + BARE.replace(",0.25", ""), "line 6: row 2 ends at column 2"),
        (BARE.replace("0.25", "O.25"), r"line 2 \(row 2, column 2\): 'O.25' is not a number"),
        (BARE.replace("1.12", "1/0"), r"line 1 \(row 1, column 3\)"),
        ("," + TOP + beside(["young", "calf", "old"]), "must be the same stages"),
        ("[0 1; 2]", "row 2 ends at column 1"),
        ("[0 x; 2 3]", "line 1: .* 'x' is not a number"),
        ("[0 1; 2 3", "never closed"),
        ("[]", "holds no square matrix"),
        ("just,some\nwords,here\n", "holds no matrix"),
    ],
)
def test_a_faulty_matrix_is_refused_by_its_place(file, content, message):
    with pytest.raises(jd.InputError, match=message):
        jd.read_matrix(file(content))


def test_the_limit_on_stages():
    with pytest.raises(jd.InputError, match="1,001 stages, and the limit is 1,000"):
        jd.read_matrix("[" + "0 " * 1001**2 + "]")


@pytest.mark.filterwarnings("ignore:.*If these are not stages")
@given(
    st.integers(1, 4).flatmap(
        # Small whole numbers are the likeliest to be taken for the names of stages.
        lambda n: arrays(float, (n, n), elements=st.integers(0, 3) | st.floats(0, 1e6))
    ),
    st.sampled_from([",", "\t", " "]),
    st.booleans(),
    st.booleans(),
)
def test_what_pandas_writes_is_read_back(file, values, separator, header, index):
    names = list("abcd"[: len(values)])
    frame = pd.DataFrame(values, names, names)
    content = frame.to_csv(sep=separator, header=header, index=index, float_format="%.17g")
    assert_array_equal(jd.read_matrix(file(content)).A, values)


@given(st.text("ab012., \n-[];", max_size=30))
def test_any_text_is_a_matrix_or_an_input_error(file, content):
    try:
        found = read_matrices(file(content))
    except jd.InputError:
        return
    assert all(m.A.shape == 2 * (len(m.stages),) for m in found)

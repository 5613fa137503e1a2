import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.io.comadre import read_matrices

DEER = [[0, 0, 0.9], [0.4, 0.5, 0], [0, 0.25, 0.85]]
BY_ROW, BY_COLUMN = "0, 0, .9, .4, .5, 0, 0, .25, .85", "0, .4, 0, 0, .5, .25, .9, 0, .85"
SMALL = "A <- matrix(c(0, .5, 2, 0), 2)\n"


@pytest.fixture
def read(tmp_path):
    def read(code, **options):
        (tmp_path / "deer.txt").write_text(code, encoding="utf-8")
        return read_matrices(tmp_path / "deer.txt", jd.ReadOptions(**options))

    return read


SCRIPTS = {
    "R by row": "A <- matrix(c(0, 0, .9,\n .4, .5, 0,\n 0, .25, .85), nrow=3, byrow=TRUE)",
    "R by column": f"A = matrix(c({BY_COLUMN}), ncol = 3)",
    "R by position": f"matrix(c({BY_ROW}), 3, 3, T) -> A",
    "R in short": f"A <-\n matrix(by = TRUE, nr = 3, c({BY_ROW}))",
    "R transposed": f"x <- c({BY_ROW}); A <- t(matrix(x, 3))",
    "R rbind": "A <- rbind(c(rep(0, 2), .9), c(.4, .5, 0), c(0, 1/4, 1 - .15))",
    "R cbind": "A <- cbind(c(0, .4, 0), c(0, 2^-1, -.5^2 + .5), c(.9, 0, exp(log(.85))))",
    "R dput": f"structure(c({BY_COLUMN}), .Dim = c(3L, 3L))",
    "R entries": "A <- matrix(0, 3, 3); A[1, 3] <- .9; A[2, ] <- c(.4, .5, 0)\n"
    "s <- c(.25, .85); A[3, 2] <- s[1]; A[3, 3] <- s[2]",
    "R whole": "# Deer's (2004\nlibrary(popbio); p <- list(s = .75); f <- 1.8 * .5\n"
    "A <- matrix(c(0, 0, f, # calves\n .4, p$s * 2/3, 0, 0, p$s * (1 - 2/3), .85), 3, byrow = T)\n"
    "N <- matrix(0, 3, years); n <- matrix(c(1, 2, 3))\n"
    "for (t in 1:9) {\n N[, t + 1] <- A %*% N[, t]\n}\nplot(N, main = 'a [b')",
    "R console": f"> A <- matrix(c({BY_COLUMN}),\n+ 3)\n> A[1, 1]\n[1] 0\n",
    "MATLAB whole": "clear all\n%{\nB = [1 2; 3 4]\n%}\ns = .4; % it's\n"
    "A = [0 0 .9 ...\n; s 1 - .5 0\n 0 1/4 (1-.15)];\n[V, D] = eig(A); n = [1 2 3]';\n"
    "for t = 1:9, n = A * n; end",
    "MATLAB transposed": "A = [0 .4 0; 0 .5 .25; .9 0 .85]';",
    "MATLAB reshaped": f"A = reshape([{BY_COLUMN}], 3, 3);",
    "MATLAB entries": "A = zeros(3); A(1, 3) = .9; A(2, :) = [.4 .5 0]; A(3, :) = [0 .25 .85];",
    "NumPy whole": '"""Deer [2004"""\nimport numpy as np\ns, g = .4, .5\n'
    "A = np.array([[0, 0, .9],  # calves\n [s, g, 0], [0, g**2, .85],], dtype=float)\n"
    "n = np.array([10, 20,\n 30, 40])\nfor t in range(9):\n    n = A @ n",
    "NumPy reshaped": f"A = np.array([{BY_ROW}]).reshape(3, 3)",
    "NumPy transposed": f"A = np.array([{BY_COLUMN}]).reshape((3, 3)).T",
    "NumPy text": 'A = np.matrix("0 0 .9; .4 .5 0; 0 .25 .85")',
    "NumPy entries": "A = np.zeros((3, 3))\nA[0, 2] = .9\nA[1] = [.4, .5, 0]\nA[2][1] = .25\n"
    "A[-1, -1] = .85",
    "NumPy repr": repr(np.array(DEER)),
}


@pytest.mark.parametrize("form", SCRIPTS)
def test_each_language_lays_out_its_numbers_by_its_own_rules(read, form):
    (matrix,) = read(SCRIPTS[form])
    assert_allclose(matrix.A, DEER, rtol=1e-15)


def test_fractions_in_place_of_a_file():
    assert jd.analyze("[0 9 12; 1/3 0 0; 0 1/2 0]").growth_rate == pytest.approx(2)


@pytest.mark.parametrize(
    "code",
    [
        's <- c("a", "b")\nA <- matrix(c(0, .5, 2, 0), 2, dimnames = list(s, s))',
        SMALL + 'rownames(A) <- colnames(A) <- c("a", "b")',
        "A <- rbind(a = c(0, 2), b = c(.5, 0))",
    ],
)
def test_stages_keep_their_names(read, code):
    assert read(code)[0].stages == ("a", "b")


@pytest.mark.parametrize(
    "code",
    [
        "wet = [0 2; .5 0]; n0 = [10; 20]; dry = [0 1; .5 0];",
        "m <- list(wet = matrix(c(0, .5, 2, 0), 2)); m[['dry']] <- matrix(c(0, .5, 1, 0), 2)",
        "wet <- matrix(c(0, .5, 2, 0), 2); dry <- wet; dry[1, 2] <- 1; both <- list(wet, dry)",
        '{"wet": [[0, 2], [0.5, 0]], "dry": [[0, 1], [0.5, 0]]}',
    ],
)
def test_several_matrices_come_once_each_by_name(read, code):
    assert [(m.name, m.A[0, 1]) for m in read(code)] == [("wet", 2), ("dry", 1)]


@pytest.mark.parametrize("matrix", [np.eye(4).tolist(), np.eye(4).ravel().tolist()])
def test_a_start_vector_is_no_matrix_and_is_said_to_be_left_out(read, matrix):
    (found,) = read(f"A = {matrix};\nn0 = [10 20 30 40];")
    assert_allclose(found.A, np.eye(4))
    assert "as not projection matrices: n0." in " ".join(found.notes)


def test_reading_options_are_used_or_said_not_to_apply(read):
    (matrix,) = read("[0 2; 0,5 9]", decimal="comma", missing="9", sheet="wet")
    assert_allclose(matrix.A, [[0, 2], [0.5, np.nan]])
    assert matrix.notes[-1].endswith("of this kind: sheet.")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("A <- matrix(c(0, .5, 2), 2)", "3 numbers do not fill 4 places"),
        ("A <- matrix(c(0, s, 2, 0), 2)", "'s' is not a number"),
        ("s <- .5\nif (dry) s <- .1\nA <- matrix(c(0, s, 2, 0), 2)", "line 3: .* 's' is not"),
        ("s <- .5\nf <- function(s) {\nA <- matrix(c(0, s, 2, 0), 2)\n}", "'s' is not"),
        ("A <- matrix(c(0, system('ls'), 2, 0), 2)", r"system\(\) would have to be run"),
        (SMALL + "for (i in 1:2) A[i, i] <- .5", "line 2: code changes the matrix A"),
        (SMALL + "diag(A) <- .5", "code changes"),
        (SMALL + "A <- A %*% A", "code changes"),
        ("A = [0 2; .5 0];\nA = A * A;", "code changes"),
        ("A = np.array([[0, 2], [.5, 0]])\nA *= .9", "code changes"),
        ("A = np.array([[0, 2], [.5, 0]])\nnp.fill_diagonal(A, .5)", "code changes"),
        ("f = [0 0 1 2]; s = [.5 .4 .3 .2]; A = diag(s, -1);", "no square matrix, only f, s"),
        ("A = np.array([[0, 2], [.5]])", "row 2 ends at column 1"),
        ("cbind(age = c(0, 1, 2), l = c(1, .5, .2), m = c(0, 1, 2))", "is a life table"),
        ("A <- matrix(c(1), 1e5, 1e5)", "more than 5,000,000 entries"),
        ("x <- c(1, 1)\n" + "x <- c(x, x)\n" * 99, "no square matrix"),
        ("A = " + "[" * 99, "50 deep"),
    ],
    ids=lambda text: text[:30],
)
def test_what_only_running_could_tell_is_refused(read, code, message):
    with pytest.raises(jd.InputError, match=message):
        read(code)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("B <- matrix(c(0, s, 2, 0), 2)", "B cannot be read"),
        ("A[1, 2] <- 3", "line 2 changes A"),
        ("A <- read.csv('a.csv')", "line 2 replaces A"),
    ],
)
def test_a_matrix_that_is_lost_or_changed_is_warned_of(read, more, message):
    with pytest.warns(jd.DemographyWarning, match=message):
        (matrix,) = read(SMALL + more)
    assert message in " ".join(matrix.notes)


WORDS = "A x c( matrix( list( t( np.array( ( ) ) [ ] ] { } , , ; : = <- -> += 0 2 .5 - / ^ ' 'a'"


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*WORDS.split(), " ", "\n", "for ", ".reshape"]), max_size=14))
def test_any_code_gives_matrices_or_an_input_error(read, words):
    with warnings.catch_warnings(action="ignore", category=jd.DemographyWarning):
        try:
            found = read("A = [0 2; 1 0]\n" + "".join(words))
        except jd.InputError:
            return
    assert all(m.A.shape == 2 * (len(m.stages),) for m in found)

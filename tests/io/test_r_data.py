import gzip
import struct

import numpy as np
import pytest

import jaxdemog as jd
from jaxdemog.io.comadre import read_matrices

A, U, F = [[0, 2], [0.5, 0.25]], [[0, 0], [0.5, 0.25]], [[0, 2], [0, 0]]
STAGES = ["calf", "cow"]


# R's serialization format: a type and flags, the content, and then any attributes.
def whole(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def characters(text):
    return whole(9, len(text)) + text.encode()


def pairs(items):
    tagged = (whole(0x402, 1) + characters(key) + value for key, value in items.items())
    return b"".join(tagged) + whole(254)


def node(kind, content, **attributes):
    return (
        whole(kind | 0x200) + content + pairs(attributes) if attributes else whole(kind) + content
    )


def texts(*values):
    return node(16, whole(len(values)) + b"".join(map(characters, values)))


def reals(values, **attributes):
    return node(14, struct.pack(f">i{len(values)}d", len(values), *values), **attributes)


def listing(*values, **attributes):
    return node(19, whole(len(values)) + b"".join(values), **attributes)


def named(members, **attributes):
    return listing(*members.values(), names=texts(*members), **attributes)


def frame(**columns):
    return named(columns, **{"class": texts("data.frame")})


def matrix(values, **attributes):
    shape = node(13, whole(np.ndim(values), *np.shape(values)))
    return reals(np.ravel(values, "F"), dim=shape, **attributes)


@pytest.fixture
def saved(tmp_path):
    def save(single=None, **workspace):
        head = b"X\n" + whole(2, 0x40000, 0x20300)
        content = head + single if single else gzip.compress(b"RDX2\n" + head + pairs(workspace))
        (tmp_path / "deer").write_bytes(content)
        return tmp_path / "deer"

    return save


@pytest.mark.parametrize(
    "value",
    [
        matrix(A, dimnames=listing(texts(*STAGES), texts(*STAGES))),
        frame(stage=texts(*STAGES), calf=reals([0, 0.5]), cow=reals([2, 0.25])),
    ],
    ids=["matrix", "data frame"],
)
def test_one_matrix_alone_or_in_a_workspace(saved, value):
    alone = jd.read_matrix(saved(value))
    among = jd.read_matrix(saved(n0=reals([1, 2, 3, 4]), deer=value))
    assert alone.A.tolist() == among.A.tolist() == A
    assert alone.stages == among.stages == tuple(STAGES)
    assert among.notes[-1].endswith("as not projection matrices: n0.")


def test_lists_and_arrays_hold_several(saved):
    found = read_matrices(saved(years=named({"wet": matrix(A), "dry": matrix(U)})))
    assert [(m.name, m.A.tolist()) for m in found] == [("wet", A), ("dry", U)]
    assert [m.A.tolist() for m in read_matrices(saved(matrix(np.dstack([A, U]))))] == [A, U]


def test_the_parts_in_each_member_of_a_list_are_joined(saved):
    parts = named({"matA": matrix(A), "matU": matrix(U), "matF": matrix(F)})
    table = jd.analyze_many(saved(named({"wet": parts, "dry": parts})))
    assert table["name"].tolist() == ["wet", "dry"]
    assert table["net_reproductive_rate"].tolist() == pytest.approx(2 * [2 * 0.5 / 0.75])


def test_a_compadre_db_object(saved):
    classes = frame(MatrixClassAuthor=texts(*STAGES))
    record = node(25, b"", matA=matrix(A), matU=matrix(U), matF=matrix(F), matrixClass=classes)
    species = node(13, whole(1, 2), levels=texts("Bos taurus", "Alces alces"))
    data = frame(mat=listing(record), SpeciesAccepted=species, MatrixID=reals([7]))
    (found,) = jd.read_comadre(saved(db=node(25, b"", data=data)))
    assert (found.name, found.stages) == ("Alces alces 7", tuple(STAGES))
    assert [found.A.tolist(), found.U.tolist(), found.F.tolist()] == [A, U, F]


def test_a_life_table_is_named(saved):
    table = frame(age=reals([0, 1, 2]), lx=reals([1, 0.5, 0.2]), mx=reals([0, 1, 2]))
    with pytest.raises(jd.InputError, match="is a life table"):
        jd.read_matrix(saved(table))

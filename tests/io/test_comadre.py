import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdemog as jd
from jaxdemog.io import comadre, r_data

HEADER = "MatrixID,SpeciesAccepted,matA,matU,matF,matC,MatrixClassAuthor\n"
WHOLE = "1,Alces alces,[0 2 0.5 0.25],[0 0 0.5 0.25],[0 1.5 0 0],[0 0.5 0 0],[calf||cow]\n"
OTHER = "2,Bos taurus,[0 8 0.5 0],[0 0 0.5 0],[0 8 0 0],[0 0 0 0],[calf||cow]\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "comadre"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return comadre.read_matrices(path)

    return read


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_both_forms_of_the_database_agree(reference):
    seen = []
    flat = jd.read_comadre(reference / "matrices/comadre_flat.csv")
    rdata = jd.read_comadre(
        reference / "matrices/comadre_8rows.RData", progress=lambda *done: seen.append(done)
    )
    assert seen == [(i + 1, 8) for i in range(8)]
    assert flat[0].A.tolist() == [[0, 0, 1.12], [0.342, 0, 0], [0, 0.951, 0.948]]
    assert flat[0].stages[0] == "Calf: 0-1 years"
    for one, other in zip(flat, rdata, strict=True):
        assert (one.name, one.stages, one.notes) == (other.name, other.stages, other.notes)
        assert one.metadata["MatrixID"] == str(other.metadata["MatrixID"])
        for part in "AUFC":
            assert_allclose(*(np.array(getattr(m, part), float) for m in (one, other)), rtol=1e-14)


def test_a_spreadsheet_can_have_saved_it(reference, tmp_path):
    path = reference / "matrices/comadre_flat.csv"
    frame = pd.read_csv(path)
    frame.to_excel(tmp_path / "db.xlsx", index=False)
    frame.to_csv(tmp_path / "db.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    for name in ("db.xlsx", "db.csv"):
        found = comadre.read_matrices(tmp_path / name)
        for one, other in zip(found, jd.read_comadre(path), strict=True):
            assert_array_equal(one.A, other.A)


def test_flat_matrices_are_row_major_and_clones_count_as_offspring(read):
    (matrix,) = read(HEADER.replace("mat", "Mat ") + WHOLE)
    assert (matrix.name, matrix.stages) == ("Alces alces 1", ("calf", "cow"))
    assert matrix.U.tolist() == [[0, 0], [0.5, 0.25]]
    assert matrix.reproduction.tolist() == [[0, 2], [0, 0]]


def test_an_invented_database_is_read_from_a_spreadsheet(tmp_path):
    frame = pd.read_csv(io.StringIO(HEADER + WHOLE + OTHER))
    frame.to_excel(tmp_path / "db.xlsx", index=False)
    frame.to_csv(tmp_path / "db.csv", sep=";", encoding="utf-16", index=False)
    for path in (tmp_path / "db.xlsx", tmp_path / "db.csv"):
        found = [matrix.A.tolist() for matrix in jd.read_comadre(path)]
        assert found == [[[0, 2], [0.5, 0.25]], [[0, 8], [0.5, 0]]]


@pytest.mark.slow
def test_an_invented_database_is_analysed_whole_or_by_a_row(cli, tmp_path):
    (path := tmp_path / "db.csv").write_text(HEADER + WHOLE + OTHER)
    assert cli.json("analyze", path)["rows"] == 2
    assert cli.json("analyze", path, "--where", "matrixid=2")["growth_rate"] == pytest.approx(2)


@pytest.mark.parametrize("U", ["[NA NA NA NA]", "[0 0 0 0]", "[0.5]"])
def test_parts_that_do_not_make_the_whole_are_not_used(read, U):
    (matrix,) = read(HEADER + WHOLE.replace("[0 0 0.5 0.25]", U))
    assert matrix.U is None
    assert "only A is used" in matrix.notes[0]


def test_one_damaged_row_does_not_stop_the_rest(read):
    cut = WHOLE.replace("[0 2 0.5 0.25]", "[0 2 0.5")
    with pytest.warns(jd.DemographyWarning, match="1 of 2 matrices .* line 3, matA"):
        whole, damaged = read(HEADER + WHOLE + cut)
    assert whole.A.shape == (2, 2)
    assert np.isnan(damaged.A).all()
    with pytest.raises(jd.InputError, match="line 2, matA"):
        read(HEADER + cut)


def test_other_compressed_files_are_refused(read, monkeypatch):
    for content in (gzip.compress(b"a,b\n1,2\n"), b"\x1f\x8b cut short"):
        with pytest.raises(jd.InputError, match="damaged, or compressed but not an RData"):
            read(content)
    monkeypatch.setattr(r_data, "MOST_BYTES", 2**20)
    with pytest.raises(jd.InputError, match="unpacks to more than 1 MB"):
        read(gzip.compress(bytes(2**21)))


def test_rdata_of_something_else_is_refused(tmp_path):
    import rdata

    rdata.write_rda(tmp_path / "x.RData", {"x": np.arange(3.0)})
    with pytest.raises(jd.InputError, match="must hold one database"):
        jd.read_comadre(tmp_path / "x.RData")


def test_the_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(jd.InputError, match=r"jaxdemog\[rdata\]"):
        read(b"RDX3\n")

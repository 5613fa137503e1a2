import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.analysis.sweep import run as sweep
from jaxdemog.engine import prepared, store

DESIGN = jd.sample(9000, seed=5)
FORMAT_1 = Path(__file__).parent / "format_1"


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(prepared, "_PART_VALUES", 7 * 1024)


@pytest.fixture(scope="module")
def expected():
    return jd.sweep("manta", DESIGN).to_pandas()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


def same(result, expected):
    pd.testing.assert_frame_equal(result.to_pandas(), expected, check_exact=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stop_after(rows):
    def progress(done, total):
        if done >= rows:
            raise KeyboardInterrupt

    return progress


def test_stored_rows_are_read_by_jaxdemog_pandas_and_arrow(folder, expected):
    same(jd.sweep("manta", DESIGN, out=folder), expected)
    same(jd.open_sweep(folder), expected)
    assert len(list((folder / "parts").iterdir())) == 9
    by_arrow = pyarrow.dataset.dataset(folder / "parts").to_table().to_pandas()
    for table in (pd.read_parquet(folder / "parts"), by_arrow):
        assert table.astype(object).equals(expected.astype(object))
    manifest = json.loads((folder / "manifest.json").read_text())
    assert (manifest["format"], manifest["design"]["seed"]) == (1, 5)
    assert '"adult -> yearling" = "fertility"' in manifest["model"]["text"]
    assert {"jaxdemog", "jax"} <= manifest["versions"].keys()


def test_a_result_of_format_1_opens_whole_and_its_rows_are_drawn_again():
    stored = jd.open_sweep(FORMAT_1)
    table = stored.to_pandas()
    assert table.shape == (300, 8)
    assert (stored.failed, stored.share_declining) == (0, (table["growth_rate"] < 1).mean())
    assert_allclose(stored.summary()["mean"], table.iloc[:, :-1].mean(), rtol=1e-13)
    assert "300 combinations" in repr(stored)
    pd.testing.assert_frame_equal(
        jd.sweep("manta", jd.sample(300, seed=1)).to_pandas(), table, rtol=1e-12
    )


def test_resume_after_ctrl_c_with_another_chunk_size(folder, expected):
    with pytest.raises(KeyboardInterrupt):
        jd.sweep("manta", DESIGN, out=folder, progress=stop_after(2000))
    assert not (folder / "parts").exists()
    with pytest.raises(jd.InputError, match=r"incomplete.*--resume"):
        jd.open_sweep(folder)
    first = (folder / "parts.incomplete/part-000000.parquet").stat()
    resumed = jd.sweep("manta", DESIGN, out=folder, resume=True, chunk_size=3000)
    same(resumed, expected)
    assert (folder / "parts/part-000000.parquet").stat().st_mtime_ns == first.st_mtime_ns
    assert resumed.summary().equals(jd.sweep("manta", DESIGN, keep_rows=False).summary())


def test_resume_after_a_kill(folder, expected):
    script = """
import os, sys, jaxdemog as jd
from jaxdemog.engine import prepared
prepared._PART_VALUES = 7 * 1024
jd.sweep("manta", jd.sample(9000, seed=5), out=sys.argv[1], progress=lambda *_: os._exit(9))
"""
    assert subprocess.run([sys.executable, "-c", script, folder]).returncode == 9
    same(jd.sweep("manta", DESIGN, out=folder, resume=True), expected)
    assert not list(folder.rglob("*.tmp"))


def test_resume_after_a_full_disk(folder, expected, monkeypatch):
    def fail_on_a_part(table, stream, **options):
        if "000004" in stream.name:
            stream.write(b"PAR1 and no more")
            raise OSError(errno.ENOSPC, "No space left on device")
        write(table, stream, **options)

    write = pytest.importorskip("pyarrow.parquet").write_table
    with monkeypatch.context() as patch:
        patch.setattr("pyarrow.parquet.write_table", fail_on_a_part)
        with pytest.raises(OSError, match=r"No space left.*--resume"):
            jd.sweep("manta", DESIGN, out=folder)
    assert not list(folder.rglob("*000004*"))
    same(jd.sweep("manta", DESIGN, out=folder, resume=True), expected)


def test_rows_that_cannot_fit_on_the_disk_are_refused_at_once(folder, cli):
    message = cli.error("sweep", "manta", "--samples", "1e14", "--out", folder / "deeper")
    assert "5,600,000.0 GB" in message
    assert "--no-rows" in message
    assert not folder.exists()


def test_a_resumed_run_needs_room_only_for_what_is_missing(folder, expected, monkeypatch):
    def leave_free(size):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e9, free=size))

    jd.sweep("manta", DESIGN, out=folder)
    for part in sorted(folder.glob("parts/*"))[:2]:
        part.unlink()
    before = contents(folder)
    leave_free(1024 * 7 * 8)
    with pytest.raises(jd.InputError, match="GB more in"):
        jd.sweep("manta", DESIGN, out=folder, resume=True)
    assert contents(folder) == before
    leave_free(2 * 1024 * 7 * 8)
    same(jd.sweep("manta", DESIGN, out=folder, resume=True), expected)
    assert len(jd.sweep("manta", DESIGN, out=folder.with_name("bare"), keep_rows=False)) == 9000


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        flip_a_bit,
        lambda path: path.write_bytes(path.read_bytes()[:999]),
        lambda path: shutil.copy(path.with_name("part-000001.parquet"), path),
        lambda path: flip_a_bit(path.parents[1] / "summary.npz"),
    ],
)
def test_damage_is_noticed_and_redone(folder, expected, damage):
    jd.sweep("manta", DESIGN, out=folder)
    damage(folder / "parts/part-000003.parquet")
    with pytest.raises(jd.InputError, match=r"(000003.parquet|summary.npz) is (missing|damaged)"):
        jd.open_sweep(folder).to_pandas()
    same(jd.sweep("manta", DESIGN, out=folder, resume=True), expected)


@pytest.mark.parametrize(("chunk_size", "then"), [(2048, 6144), (None, 9000)])
def test_a_run_without_rows_resumes_from_its_summary(
    folder, expected, monkeypatch, chunk_size, then
):
    monkeypatch.setattr(sweep, "_CHUNKS_IN_TASK", 1)
    monkeypatch.setattr(sweep, "_CHECKPOINT_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        jd.sweep(
            "manta", DESIGN, out=folder, keep_rows=False, chunk_size=1, progress=stop_after(4000)
        )
    seen = []
    jd.sweep(
        "manta",
        DESIGN,
        out=folder,
        keep_rows=False,
        resume=True,
        chunk_size=chunk_size,
        progress=lambda n, _: seen.append(n),
    )
    assert seen[0] == then
    means = expected.iloc[:, :-1].mean()
    assert_allclose(jd.open_sweep(folder).summary()["mean"], means, rtol=1e-13)
    assert not list(folder.rglob("*.parquet"))
    assert (
        jd.open_sweep(folder).summary().equals(jd.sweep("manta", DESIGN, keep_rows=False).summary())
    )


MANTA = jd.load_model("manta")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resume": False}, "already holds a sweep"),
        ({"design": jd.sample(9000, seed=6)}, "the design"),
        ({"design": jd.sample(9001, seed=5)}, "the design"),
        ({"model": MANTA.with_parameters(sigma_a=jd.Uniform(0.5, 0.9))}, "the design"),
        ({"model": MANTA.with_parameters(fertility=0.5000001)}, "the model has changed"),
        ({"outputs": "growth_rate"}, "outputs"),
        ({"precision": "float32"}, "precision"),
        ({"keep_rows": False}, "keep rows"),
    ],
)
def test_a_changed_request_is_refused_and_nothing_is_touched(folder, change, message):
    jd.sweep("manta", DESIGN, out=folder)
    before = contents(folder)
    with pytest.raises(jd.InputError, match=message):
        jd.sweep(**{"model": "manta", "design": DESIGN, "out": folder, "resume": True, **change})
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json"])
@pytest.mark.parametrize("resume", [False, True])
def test_other_peoples_folders_are_left_alone(tmp_path, name, resume):
    (tmp_path / name).write_text("mine")
    with pytest.raises(jd.InputError, match=r"nothing is overwritten|not a sweep's"):
        jd.sweep("manta", DESIGN, out=tmp_path, resume=resume)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_two_runs_cannot_write_one_folder(folder, expected):
    def intrude(done, total):
        with pytest.raises(jd.InputError, match="another run is writing"):
            jd.sweep("manta", DESIGN, out=folder, resume=True)

    same(jd.sweep("manta", DESIGN, out=folder, progress=intrude), expected)


def test_rows_are_sent_back_by_a_worker_that_cannot_see_the_folder(folder, expected, monkeypatch):
    monkeypatch.setattr(store.Store, "is_here", lambda self: False)
    same(jd.sweep("manta", DESIGN, out=folder), expected)


def test_statuses_and_warnings_survive_storage(folder):
    design = jd.rows(
        {"sigma_y": [0.6, np.nan, -1, 1.5], "sigma_j": [0.9] * 4, "sigma_a": [0.9] * 4}
    )
    for resume in (False, True):
        with pytest.warns(jd.DemographyWarning, match="in 1 of 4 rows"):
            jd.sweep("manta", design, out=folder, resume=resume)
        statuses = ["ok", "missing or infinite entry", "negative entry", "ok"]
        assert jd.open_sweep(folder)["status"].tolist() == statuses


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": 2}')
    with pytest.raises(jd.InputError, match="Upgrade"):
        jd.open_sweep(tmp_path)


def test_no_damage_to_the_summary_crashes_or_changes_it(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    whole, means = (folder / "summary.npz").read_bytes(), jd.open_sweep(folder).summary()["mean"]
    refusals = []
    for at in [*range(0, 400, 5), *range(len(whole) - 600, len(whole), 5)]:
        (folder / "summary.npz").write_bytes(
            whole[:at] + bytes([whole[at] ^ 255]) + whole[at + 1 :]
        )
        try:
            assert [m.mean for m in jd.open_sweep(folder)._summary.moments] == means.tolist()
        except jd.InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all("summary.npz is damaged" in message for message in refusals)


def adults_next_year(A, stable_stage, fertility):
    return (A @ stable_stage)[-1] * fertility


UNFINISHED = Path(__file__).parent / "format_1_unfinished"
OWN = ["growth_rate", "growth_rate < 2 * fertility", adults_next_year]
OWN += [{"top": lambda elasticity: elasticity["sigma_a"]}]


@pytest.mark.parametrize(
    ("name", "outputs"), [("manta", ["growth_rate", "elasticity"]), ("own_outputs", OWN)]
)
def test_an_unfinished_sweep_of_format_1_resumes(name, outputs, tmp_path):
    folder, design = shutil.copytree(UNFINISHED / name, tmp_path / "run"), jd.sample(600, seed=1)
    (first,) = (path.read_bytes() for path in folder.glob("*/*.parquet"))
    manta = jd.load_model("manta")
    other = jd.Model(
        lambda p: [1.001 * m for m in manta.matrices(p)[1:]], manta.parameters, manta.stages
    )
    for changed in (other, manta.with_parameters(fertility=0.4)):
        with pytest.raises(jd.InputError, match=r"the model.* has changed"):
            jd.sweep(changed, design, outputs, out=folder, resume=True)
    jd.sweep(manta, design, outputs, out=folder, resume=True)
    assert min(folder.glob("parts/*.parquet")).read_bytes() == first
    fresh = jd.sweep(manta, design, outputs).to_pandas()
    pd.testing.assert_frame_equal(jd.open_sweep(folder).to_pandas(), fresh, rtol=1e-12)


def test_stored_elasticities_that_left_out_steps_are_not_mixed_with_right_ones(tmp_path):
    folder, design = shutil.copytree(UNFINISHED / "steps", tmp_path / "run"), jd.sample(600, seed=1)
    with pytest.warns(jd.DemographyWarning, match="Every row is computed again"):
        resumed = jd.sweep("ages", design, out=folder, resume=True)
    pd.testing.assert_frame_equal(resumed.to_pandas(), jd.sweep("ages", design).to_pandas())

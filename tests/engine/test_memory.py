import pytest

import jaxdemog as jd
from jaxdemog.engine import memory


@pytest.mark.parametrize(
    ("listed", "files"),
    [
        ("0::/", {"memory.max": "2000000000"}),
        ("0::/job/step", {"job/memory.max": "2000000000", "job/step/memory.max": "max"}),
        (
            "5:cpu:/other\n4:memory:/job/step\n0::/",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/other/memory.limit_in_bytes": "1000",
                "memory/job/step/memory.limit_in_bytes": "2000000000",
            },
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "2000000000"}),
    ],
)
def test_the_limit_of_a_container_or_a_batch_job_is_respected(tmp_path, monkeypatch, listed, files):
    for name, text in {"own": listed, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    with pytest.raises(jd.InputError, match=r"limit on this machine is 1\.0 GB"):
        jd.sweep("manta", jd.sample(20_000_000))

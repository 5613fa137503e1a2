import os
import signal

import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.engine import prepared

distributed = pytest.importorskip("distributed")

DESIGN = jd.sample(30_000, seed=2)


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(
            host="127.0.0.1", scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(prepared, "_PART_VALUES", 7 * 1024)


def test_a_sweep_survives_the_death_of_a_worker(client, tmp_path):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill_one(done, total):
        if done > 3000 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    address = client.scheduler.address
    stored = jd.sweep("manta", DESIGN, out=tmp_path / "run", scheduler=address, progress=kill_one)
    assert not victims
    local = jd.sweep("manta", DESIGN).to_pandas()
    pd.testing.assert_frame_equal(stored.to_pandas(), local, check_exact=True)
    assert stored.summary().equals(jd.sweep("manta", DESIGN, keep_rows=False).summary())
    in_memory = jd.sweep("manta", DESIGN, scheduler=client)
    pd.testing.assert_frame_equal(in_memory.to_pandas(), local, check_exact=True)


def test_a_sobol_study_gives_the_local_indices(client):
    def study(**options):
        parameters = {"a": jd.Uniform(0, 1), "b": jd.Uniform(1, 2)}
        return jd.sobol(lambda a, b: a * b, 2**19, parameters=parameters, **options).to_dict()

    assert study(scheduler=client) == study()


def test_what_is_no_scheduler_is_refused():
    with pytest.raises(jd.InputError, match="tcp://HOST:PORT"):
        jd.sweep("manta", DESIGN, scheduler=4)


def test_a_worker_sweeps_the_module_as_the_user_has_changed_it(client, tmp_path, monkeypatch):
    source = "PUPS = 1.0\ndef life_cycle(p):\n    return [[PUPS * p['s']]]\n"
    (tmp_path / "my_shark.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda folder: __import__("sys").path.append(folder), str(tmp_path))
    import my_shark

    my_shark.PUPS = 2.0
    model, design = jd.Model(my_shark.life_cycle, {"s": 0.5}), jd.grid(s=[0.25])
    assert jd.sweep(model, design, scheduler=client)["growth_rate"] == 0.5
    # What cannot be sent is imported there, and then found to differ.
    monkeypatch.setattr("cloudpickle.register_pickle_by_value", lambda module: None)
    monkeypatch.setattr("cloudpickle.unregister_pickle_by_value", lambda module: None)
    with pytest.raises(jd.InputError, match="computes something else"):
        jd.sweep(model, design, scheduler=client)

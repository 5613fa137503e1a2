import gc
import json
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from jaxdemog.cli.app import app
from tests.unchecked import Unchecked

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"

os.environ["JAXDEMOG_NO_CACHE"] = "1"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.pluginmanager.register(Unchecked(config))
    gc.set_threshold(100_000)
    # Compiling is most of the tests' time, so all their processes share one cache for this run.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        for name, value in {
            "jax_compilation_cache_dir": folder,
            "jax_compilation_cache_max_size": 2**31,  # with a limit, JAX locks the cache
            "jax_persistent_cache_min_compile_time_secs": 0.2,
        }.items():
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's data and answers, which is not part of the project."""
    if not REFERENCE.is_dir():
        pytest.skip("other people's data and answers (../shared/reference) are absent")
    return REFERENCE


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


class Cli:
    def __call__(self, *args):
        return CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)

    def json(self, *args):
        """The JSON document of a command that must succeed."""
        done = self(*args, "--json")
        assert done.exit_code == 0, done.stderr
        return json.loads(done.stdout, parse_constant=pytest.fail)

    def error(self, *args):
        """The message of a command that must refuse its input."""
        done = self(*args)
        assert (done.exit_code, done.stdout) == (2, "")
        return done.stderr


@pytest.fixture(scope="session")
def cli():
    return Cli()

import os
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# PHASECYCLE_FUZZ=20000 turns the quick, seeded property tests into a long random run.
LONG_RUN = int(os.environ.get("PHASECYCLE_FUZZ", 0))
settings.register_profile(
    "phasecycle",
    max_examples=LONG_RUN or 30,
    derandomize=not LONG_RUN,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("phasecycle")


def pytest_ignore_collect(collection_path, config):
    """The GPU's tests need none of the extras that other tests import."""
    is_other = collection_path.is_file() and collection_path.parent.name != "cuda"
    return True if is_other and config.getoption("markexpr") == "gpu" else None


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def tool():
    """Find another program. CI insists on those that are optional elsewhere."""

    def find(name):
        if path := shutil.which(name):
            return path
        (pytest.fail if os.environ.get("PHASECYCLE_REQUIRE_TOOLS") else pytest.skip)(f"{name} is not installed")

    return find


@pytest.fixture(autouse=True)
def own_noise_folder(monkeypatch, tmp_path):
    """Gadgets keep noise scans on disk, and the tests' must not join the user's."""
    monkeypatch.setenv("PHASECYCLE_NOISE_DIR", str(tmp_path / "noise"))

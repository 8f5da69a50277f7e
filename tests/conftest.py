import os

import cubes as real_data
import pytest
from hypothesis import settings

import cslsm

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("CSLSM_TEST_DATA"):
        pytest.skip("CSLSM_TEST_DATA does not name the folder of public test data")
    return real_data.data_folder()


@pytest.fixture(scope="session")
def cubes(data):
    return real_data.cubes()


@pytest.fixture
def published(data, monkeypatch):
    monkeypatch.setenv("CSLSM_WEIGHTS", str(data / "weights"))


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch, tmp_path_factory):
    """Tests have a cache of their own, and reach no server that they did not start."""
    from cslsm.denoisers import weights

    cache = tmp_path_factory.mktemp("cache")
    monkeypatch.setattr(weights, "cache_folder", lambda: cache)
    monkeypatch.setattr(weights, "RELEASE_URL", "offline://nowhere/")
    monkeypatch.delenv("CSLSM_WEIGHTS", raising=False)


@pytest.fixture(scope="session")
def truth():
    return _frozen(cslsm.heart_phantom((20, 48, 56)))


@pytest.fixture(scope="session")
def masks(truth):
    return _frozen(cslsm.random_masks(5, truth.shape[1:]))


@pytest.fixture(scope="session")
def shots(truth, masks):
    return _frozen(cslsm.simulate(truth, masks))


def _frozen(array):
    array.flags.writeable = False  # so any test fails if the package writes to an input
    return array

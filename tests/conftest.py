import os

# Idle OpenMP threads spin, which starves the other test process. It is read when torch loads.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import functools
import hashlib
import http.server
import threading

import cubes as real_data
import pytest
from hypothesis import settings

import cslsm
from cslsm.denoisers import weights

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
    cache = tmp_path_factory.mktemp("cache")
    monkeypatch.setattr(weights, "cache_folder", lambda: cache)
    monkeypatch.setattr(weights, "RELEASE_URL", "offline://nowhere/")
    monkeypatch.delenv("CSLSM_WEIGHTS", raising=False)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a small FFDNet on loopback, as if it were the published one."""
    import torch

    from cslsm.denoisers.networks.planar import FFDNet

    folder = tmp_path / "served"
    folder.mkdir()
    torch.save(FFDNet(8, 3).state_dict(), file := folder / "ffdnet_gray.pth")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(weights, "RELEASE_URL", f"http://127.0.0.1:{running.server_port}/")
        monkeypatch.setitem(
            weights.PUBLISHED, "ffdnet", (file.name, hashlib.sha256(file.read_bytes()).hexdigest())
        )
        yield file
        running.shutdown()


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

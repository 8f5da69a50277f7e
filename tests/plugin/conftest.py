import gc
import threading
import time

import pytest
from qtpy.QtCore import QThreadPool

from cslsm.plugin import jobs

PLACED = {"translate": (10, 20, 30), "units": ("um",) * 3}


@pytest.fixture(autouse=True)
def _quick_collections():
    """napari collects garbage at every removed layer. It need not search all of torch each time."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def viewer(make_napari_viewer, shots, masks, truth):
    viewer = make_napari_viewer()
    viewer.add_image(truth, name="truth", scale=(1.4, 0.5, 0.5), **PLACED)
    viewer.add_image(masks, name="masks", scale=(1.4, 0.5, 0.5), **PLACED)
    viewer.add_image(shots, name="shots", scale=(7, 0.5, 0.5), **PLACED)
    yield viewer
    jobs._cancel_all()
    assert QThreadPool.globalInstance().waitForDone(20_000)
    gc.collect()


@pytest.fixture
def drawn(viewer):
    """Shows the window. Not every test does, since OpenGL in software draws slowly."""
    viewer.show()


@pytest.fixture
def open_dock(viewer):
    return lambda name: viewer.window.add_plugin_dock_widget("napari-cslsm", name)[1]


@pytest.fixture
def finish(qtbot):
    """Clicks a button, if one is given, and waits until the dock is idle."""

    def finish(dock, button=None):
        if button is not None:
            assert button.enabled
            button.native.click()
        qtbot.waitUntil(lambda: not dock.busy, timeout=90_000)

    return finish


class Gate:
    """A denoiser that lets one slice through for each permit, and notes the σ of each."""

    def __init__(self):
        self.permits, self.sigmas, self.waiting = threading.Semaphore(0), [], False

    def __call__(self, image, sigma):
        self.sigmas.append(sigma)
        self.waiting = True
        assert self.permits.acquire(timeout=15)
        time.sleep(0.002)  # the dock draws nothing of a run that is all but over
        return 0.9 * image

    def let(self, qtbot, slices):
        """Let some slices pass, and wait until the solver is held at the next."""
        qtbot.waitUntil(lambda: self.waiting, timeout=30_000)
        count = len(self.sigmas) + slices
        self.permits.release(slices)
        qtbot.waitUntil(lambda: len(self.sigmas) == count, timeout=30_000)


@pytest.fixture
def gate(monkeypatch):
    """The denoiser "threading:gate"."""
    monkeypatch.setattr(threading, "gate", gate := Gate(), raising=False)
    yield gate
    gate.permits.release(10**4)

import gc
import threading
import time

import npe2
import numpy as np
import pytest
from napari.components import ViewerModel

import cslsm
from cslsm.plugin.controls import dialogs
from cslsm.plugin.display.display import Display
from cslsm.plugin.workspace.state import jobs
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.plugin.workspace.state.selection import InputStack
from cslsm.plugin.workspace.workspace import Workspace

TRANSFORM = {"translate": (10, 20, 30), "units": ("um",) * 3}


@pytest.fixture(autouse=True, scope="session")
def _plugins():
    """Only a window finds them by itself."""
    npe2.PluginManager.instance().discover()


@pytest.fixture(autouse=True)
def _tidy():
    """napari collects garbage at every removed layer. It need not search all of torch each time."""
    gc.freeze()
    yield
    jobs.stop_all()
    gc.unfreeze()


@pytest.fixture(scope="session")
def tv(shots, masks):
    return cslsm.reconstruct(shots, masks, denoiser="tv").volume


@pytest.fixture(scope="session")
def movie(shots, truth, masks):
    return np.array([shots, cslsm.simulate(truth[::-1], masks), 0.5 * shots])


@pytest.fixture
def workspace(shots, masks, truth):
    """With no viewer at all."""
    workspace, transform = Workspace(), Geometry((7, 0.5, 0.5), (10, 20, 30), ("micrometer",) * 3)
    workspace.method.edit(denoiser="tv")
    workspace.inputs.pick(
        shots=InputStack("shots", shots, transform),
        masks=InputStack("masks", masks),
        truth=InputStack("truth", truth),
    )
    return workspace


@pytest.fixture
def add_data(shots, masks, truth):
    def add_data(viewer):
        viewer.add_image(truth, name="truth", scale=(1.4, 0.5, 0.5), **TRANSFORM)
        viewer.add_image(masks, name="masks", scale=(1.4, 0.5, 0.5), **TRANSFORM)
        viewer.add_image(shots, name="shots", scale=(7, 0.5, 0.5), **TRANSFORM)
        return viewer

    return add_data


class Windowless(Display):
    """A display on napari's model alone. `settle` does what Qt's event loop would."""

    def __init__(self, viewer):
        self.calls = []
        super().__init__(viewer, self.calls.append)

    def settle(self, action=None):
        if action is not None:
            action()
        self.workspace.jobs.wait()
        while self.calls:
            self.calls.pop(0)()

    def run(self):
        self.settle(self.workspace.reconstruction.run)
        return self.results.volume


@pytest.fixture
def display(add_data):
    display = Windowless(add_data(ViewerModel()))
    display.workspace.method.edit(denoiser="tv")
    display.workspace.comparison.choices.denoisers = ["tv"]
    return display


@pytest.fixture
def viewer(make_napari_viewer, add_data):
    yield add_data(make_napari_viewer())
    jobs.stop_all()
    gc.collect()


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
        workspace = dock.workspace
        runners = workspace.jobs, workspace.checks, workspace.preview.jobs

        def is_idle():
            return not (any(runner.busy for runner in runners) or workspace.preview.is_due)

        qtbot.waitUntil(is_idle, timeout=120_000)

    return finish


@pytest.fixture
def answer(monkeypatch):
    """Gives the path that the next file dialog returns. The titles that were shown pile up."""

    def answer(path):
        monkeypatch.setattr(dialogs, "ask_to_open", lambda *_: path)
        monkeypatch.setattr(dialogs, "ask_for_store", lambda *_: path)
        monkeypatch.setattr(
            dialogs,
            "ask_to_save",
            lambda _, title, *more: answer.titles.append(title) or (path, False),
        )
        return path

    answer.titles = []
    return answer


class Gate:
    """A denoiser that lets one slice through for each permit, and notes the σ of each."""

    def __init__(self):
        self.permits, self.sigmas = threading.Semaphore(0), []

    def __call__(self, image, sigma):
        self.sigmas.append(sigma)
        assert self.permits.acquire(timeout=60)
        time.sleep(0.002)  # nothing is drawn of a run that is all but over
        return 0.9 * image

    def let(self, slices):
        """Let some slices pass, and wait until the solver is held at the next."""
        self.wait_for(1)
        count = len(self.sigmas) + slices
        self.permits.release(slices)
        self.wait_for(count)

    def wait_for(self, count):
        deadline = time.monotonic() + 60
        while len(self.sigmas) < count:
            assert time.monotonic() < deadline
            time.sleep(0.002)


@pytest.fixture
def gate(monkeypatch):
    """The denoiser "threading:gate"."""
    monkeypatch.setattr(threading, "gate", gate := Gate(), raising=False)
    yield gate
    gate.permits.release(10**4)

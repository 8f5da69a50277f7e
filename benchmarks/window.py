"""The timings of speed.py that need a real napari window."""

import itertools
import statistics
import tempfile
import time
from functools import partial

import napari
import numpy as np
import tifffile
from preview import frames
from qtpy.QtCore import QEventLoop, QTimer
from report import race

import cslsm
from cslsm.plugin.workspace.tasks.reference import NONE, TRUTH


def wait_until(condition):
    """Run the event loop until `condition()`. Return how long that took, and its longest stall."""
    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick():
        ticks.append(time.perf_counter())
        if condition():
            loop.quit()

    timer.timeout.connect(tick)
    timer.start(10)
    loop.exec()
    return ticks[-1] - ticks[0], max(b - a for a, b in itertools.pairwise(ticks))


def measure():
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    viewer.open_sample("napari-cslsm", "heart")
    shots, masks = viewer.layers["heart shots"].data, viewer.layers["heart masks"].data
    settle(1)
    began = time.perf_counter()
    dock = viewer.window.add_plugin_dock_widget("napari-cslsm", "Reconstruct")[1]
    yield "Opening the widget", f"{time.perf_counter() - began:.2f} s"

    def run(stalls):
        dock.workspace.reconstruction.run()
        stalls.append(wait_until(lambda: not dock.busy)[1])

    def bare(denoiser):
        cslsm.reconstruct(shots, masks, denoiser=denoiser)

    dock.live.value = False
    reference = dock.workspace.reference
    reference.choose(NONE)
    for denoiser, repeats in (("tv", 9), ("volumetric", 4)):
        dock.parameters.denoiser.value, stalls = denoiser, []
        run([])
        widget, plain, _ = race(
            partial(run, stalls), partial(bare, denoiser), partial(settle, 0.3), repeats=repeats
        )
        times = f"{widget:.2f} s, {100 * (widget / plain - 1):+.0f} % on the bare solver"
        yield f"Run in the widget, {denoiser}", f"{times}; {describe(stalls)}"

    dock.scope.region.value = dock.live.value = True
    for denoiser, beside in itertools.product(("tv", "volumetric"), (NONE, TRUTH)):
        reference.choose(beside)
        dock.parameters.denoiser.value = denoiser
        wait_until(lambda: not dock.busy)
        first, final, stalls = zip(*(move_slider(dock) for _ in range(7)), strict=True)
        shape = "×".join(map(str, dock.display.results.volume.data.shape))
        times = f"{statistics.median(first):.2f} s, "
        times += f"to the final one {statistics.median(final):.2f} s"
        yield (
            f"Slider to new picture, {shape}, {denoiser}, reference: {beside}",
            f"{times}; {describe(stalls)}",
        )
    viewer.layers.clear()
    yield "From Calibrate's end to the third picture of the preview", first_pictures(dock)
    viewer.close()


def first_pictures(dock):
    """Open one second of 404×404 shots, and time the preview once they are calibrated."""
    shots, masks = frames()
    with tempfile.TemporaryDirectory() as folder:
        dock.scope.region.value = False
        for role, data in (("masks", masks), ("shots", np.tile(shots, (5, 1, 1)))):
            tifffile.imwrite(f"{folder}/{role}.tif", data)
            dock.display.input_layers.open(role, f"{folder}/{role}.tif")
        dock.inputs.calibrate.native.click()
        wait_until(lambda: not dock.busy)
        seconds = wait_until(lambda: dock.workspace.inputs.time >= 3)[0]
        played = wait_until(lambda: dock.workspace.inputs.time >= 53)[0]
        dock.session.player.stop()
        dock.viewer.layers.clear()
    return f"{seconds:.1f} s; it then plays {50 / played:.0f} volumes a second"


def describe(stalls):
    return (
        f"longest stall {statistics.median(stalls):.2f} s as a rule, {max(stalls):.2f} s at worst"
    )


def settle(seconds):
    end = time.perf_counter() + seconds
    wait_until(lambda: time.perf_counter() > end)


def move_slider(dock):
    settle(0.2)
    old, slider = dock.display.results.volume.data, dock.parameters.sliders["lam"].slider
    QTimer.singleShot(0, partial(setattr, slider, "value", slider.value + 2))
    first, stall = wait_until(lambda: dock.display.results.volume.data is not old)
    rest, later_stall = wait_until(lambda: not dock.busy)
    return first, first + rest, max(stall, later_stall)

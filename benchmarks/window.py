"""The timings of speed.py that need a real napari window."""

import functools
import itertools
import statistics
import time

import napari
from qtpy.QtCore import QEventLoop, QTimer

import cslsm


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


def measure(timed):
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    viewer.open_sample("napari-cslsm", "heart")
    viewer.layers.remove("heart truth")
    shots, masks = viewer.layers["heart shots"].data, viewer.layers["heart masks"].data
    settle(1)
    began = time.perf_counter()
    dock = viewer.window.add_plugin_dock_widget("napari-cslsm", "Reconstruct")[1]
    yield "Opening the widget", f"{time.perf_counter() - began:.2f} s"

    def run():
        dock.run()
        return wait_until(lambda: not dock.busy)

    dock.live.value = False
    for denoiser, repeats in (("tv", 5), ("volumetric", 2)):
        dock.parameters.denoiser.value = denoiser
        run()
        seconds, stalls = zip(*(run() for _ in range(repeats)), strict=True)
        bare = timed(
            functools.partial(cslsm.reconstruct, shots, masks, denoiser=denoiser), repeats, False
        )
        slower = 100 * (min(seconds) / bare - 1)
        yield (
            f"Run in the widget, {denoiser}",
            f"{min(seconds):.2f} s, {slower:+.0f} % on the bare solver; "
            f"longest stall {max(stalls):.3f} s",
        )

    dock.inputs.preview.enabled.value = dock.live.value = True
    for denoiser in ("tv", "volumetric"):
        dock.parameters.denoiser.value = denoiser
        wait_until(lambda: not dock.busy)
        first, final, stalls = zip(*(move_slider(dock) for _ in range(7)), strict=True)
        shape = "×".join(map(str, dock.results.volume.data.shape))
        times = f"{statistics.median(first):.2f} s, "
        times += f"to the final one {statistics.median(final):.2f} s"
        yield (
            f"Slider to new picture, {shape}, {denoiser}",
            f"{times}; longest stall {max(stalls):.3f} s",
        )
    viewer.close()


def settle(seconds):
    end = time.perf_counter() + seconds
    wait_until(lambda: time.perf_counter() > end)


def move_slider(dock):
    settle(0.2)
    old = dock.results.volume.data
    QTimer.singleShot(
        0,
        lambda: setattr(
            dock.parameters.sliders["lam"].slider,
            "value",
            dock.parameters.sliders["lam"].slider.value + 2,
        ),
    )
    first, stall = wait_until(lambda: dock.results.volume.data is not old)
    rest, later_stall = wait_until(lambda: not dock.busy)
    return first, first + rest, max(stall, later_stall)

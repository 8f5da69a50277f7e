"""Take the pictures in docs/images from the real window, on a screen of 1366×768.

Name some of them to take only those: `python benchmarks/screenshots.py compare simulate`.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import napari
import numpy as np
import tifffile
from microscope import camera
from PIL import Image
from scipy import ndimage
from window import settle, wait_until

import cslsm
from cslsm.plugin.controls import dialogs

IMAGES = Path(__file__).resolve().parents[1] / "docs/images"


def open_dock(name, theme="dark", sample="heart"):
    viewer = napari.Viewer()
    viewer.theme, viewer.canvas.overlays.scale_bar.visible = theme, True
    viewer.window.set_geometry(0, 0, 1366, 768)
    dock = viewer.window.add_plugin_dock_widget("napari-cslsm", name)[1]
    if sample:
        viewer.open_sample("napari-cslsm", sample)
    settle(0.5)
    return viewer, dock


def press(dock, button):
    button.native.click()
    wait_until(lambda: not dock.busy)


def picture(viewer):
    settle(0.2)
    return Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")


def reconstruct():
    viewer, dock = open_dock("Reconstruct")
    frames, jobs = [picture(viewer)], dock.workspace.jobs
    dock.run_button.native.click()
    while dock.busy:
        wait_until(lambda shown=jobs.status: jobs.status != shown or not dock.busy)
        frames.append(picture(viewer))
    frames[-1].save(IMAGES / "reconstruct.png")
    dock.parameters.denoiser.value = "tv"
    for steps in (0, 40, 40, -80, -60):
        dock.parameters.sliders["lam"].slider.value += steps
        settle(0.1)
        wait_until(lambda: not dock.busy)
        frames.append(picture(viewer))
    frames = [frame.resize((1024, 576), Image.Resampling.LANCZOS) for frame in frames[1:]]
    frames[0].save(
        IMAGES / "live.gif", save_all=True, append_images=frames[1:], duration=900, loop=0
    )
    viewer.close()


def inspect():
    viewer, dock = open_dock("Reconstruct")
    dock.parameters.denoiser.value = "tv"
    press(dock, dock.run_button)
    press(dock, dock.check.views)
    picture(viewer).save(IMAGES / "views.png")
    dock.scope.region.value = True
    wait_until(lambda: "Region" in viewer.layers and not dock.busy)
    press(dock, dock.parameters.strips["lam"])
    picture(viewer).save(IMAGES / "strip.png")
    viewer.close()


def compare():
    viewer, dock = open_dock("Compare")
    press(dock, dock.run_button)
    dock.view.value = "MIP"
    dock.line_button.native.click()
    viewer.layers.selection.active.add_lines([[[0, 62, 40], [0, 92, 100]]])
    dock.box_button.native.click()
    box = [[0, 120, 115], [0, 120, 150], [0, 155, 150], [0, 155, 115]]
    viewer.layers.selection.active.add_rectangles([box])
    picture(viewer).save(IMAGES / "compare.png")
    viewer.window.remove_dock_widget(viewer.window.dock_widgets["Inspect"].native)
    settle(0.2)
    dock.plane.value = "XZ"
    dock.pair.second.setCurrentText("TV, slice")
    press(dock, dock.pair.modes["Overlay"])
    picture(viewer).save(IMAGES / "overlay.png")
    viewer.close()


def assessment():
    viewer, dock = open_dock("Reconstruct")
    press(dock, dock.run_button)
    press(dock, dock.check.assess)
    injected = viewer.layers["Probes, injected"]
    depth = (injected.data.sum((1, 2)) * dock.display.results.volume.data.sum((1, 2))).argmax()
    viewer.dims.set_point(0, injected.data_to_world([depth, 0, 0])[0])
    picture(viewer).save(IMAGES / "trust.png")
    viewer.close()


def fine_tuning():
    viewer, dock = open_dock("Reconstruct")
    viewer.layers.selection.active = viewer.layers["heart truth"]
    dock.steps.front = "Advanced"
    dock.fine_tuning.widget.section.expand(animate=False)
    dock.fine_tuning.numbers["minutes"].value = 1
    with tempfile.TemporaryDirectory() as folder:
        dialogs.ask_to_save = lambda *_: (Path(folder) / "mine.safetensors", False)
        press(dock, dock.fine_tuning.start)
    dock.steps.pages["Advanced"].area.ensureWidgetVisible(dock.fine_tuning.start.native)
    picture(viewer).save(IMAGES / "adapt.png")
    viewer.close()


def open_recording(dock, folder, phases, side):
    """Write a camera's two files, with the real instrument's timing, and open them."""
    masks = cslsm.random_masks(15, (side, side))
    movie = [200 * cslsm.heart_phantom((38, side, side), phase=phase) for phase in phases]
    scan = {"period": 37.545, "skip_slices": 21.4, "bidirectional": True, "scan": "sine"}
    camera = {"photons": 200, "read_noise": 2, "dark": 100, "rolling_shutter": "center-out"}
    tifffile.imwrite(folder / "fish_1.tif", cslsm.simulate(movie, masks, **scan, **camera))
    tifffile.imwrite(folder / "masks.tif", masks)
    dock.inputs.masks.open_path(str(folder / "masks.tif"))
    dock.inputs.shots.open_path(str(folder / "fish_1.tif"))
    wait_until(lambda: dock.workspace.inputs.diagnostics)
    dialogs.ask_for_store = lambda _, title, name: Path(f"{name}.ome.zarr")


def recording():
    viewer, dock = open_dock("Reconstruct", "light", None)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        open_recording(dock, Path(folder), np.arange(10) / 20, 128)
        picture(viewer).save(IMAGES / "warning.png")
        viewer.theme = "dark"
        press(dock, dock.inputs.remedy)
        wait_until(lambda: dock.workspace.inputs.time == 3)
        dock.session.player.stop()
        picture(viewer).save(IMAGES / "recording.png")
        viewer.close()


def watch():
    """The DMD is tilted, so the masks are soft on the right."""
    viewer, dock = open_dock("Reconstruct", sample=None)
    masks = cslsm.random_masks(15, (256, 256))
    rig = {"period": 37.545, "bidirectional": True, "scan": "sine", "rolling_shutter": "center-out"}
    heart = 400 * cslsm.heart_phantom((38, 256, 256))
    light = cslsm.simulate(9 * [heart], masks, skip_slices=21.4, **rig)
    share = np.linspace(-1, 1.5, 256).clip(0, 1)
    light += share * (ndimage.gaussian_filter(light, (0, 0.6, 0.6)) - light)
    with tempfile.TemporaryDirectory() as folder:
        (camera_folder := Path(folder, "camera")).mkdir()
        tifffile.imwrite(camera_folder / "fish_1.tif", camera(light, photons=1))
        viewer.add_image(masks, name="masks")
        dock.workspace.inputs.edit_microscope(dark=100, voxel_size=(5.5, 0.54, 0.54), **rig)
        dialogs.ask_to_open = lambda *_: camera_folder
        dock.inputs.watch.native.click()
        wait_until(lambda: dock.workspace.watch.view or not dock.busy)
        picture(viewer).save(IMAGES / "watch.png")
        press(dock, dock.stop_button)
        viewer.close()


def beats():
    viewer, dock = open_dock("Reconstruct", "light", None)
    ends = np.cumsum([0, 15, 16, 15, 10, 16, 15, 25, 15, 16, 5])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        open_recording(dock, Path(folder), np.interp(range(ends[-1]), ends, range(len(ends))), 80)
        press(dock, dock.inputs.remedy)
        press(dock, dock.recording.find)
        dock.scope.time.value, said = 52, dock.workspace.jobs.status.text
        press(dock, dock.run_button)
        dock.workspace.jobs.show_message(said)
        picture(viewer).save(IMAGES / "beats.png")
        viewer.close()


def simulate():
    viewer, dock = open_dock("Simulate", "light")
    press(dock, dock.study.run_button)
    picture(viewer).save(IMAGES / "simulate.png")
    viewer.close()


if __name__ == "__main__":
    for take in (
        reconstruct,
        inspect,
        compare,
        assessment,
        fine_tuning,
        recording,
        watch,
        beats,
        simulate,
    ):
        if take.__name__ in sys.argv[1:] or not sys.argv[1:]:
            take()

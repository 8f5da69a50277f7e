"""Take the pictures in docs/images from the real window, on a screen of 1366×768."""

from pathlib import Path

import napari
from PIL import Image
from window import settle, wait_until

IMAGES = Path(__file__).resolve().parents[1] / "docs/images"


def open_dock(name, theme="dark"):
    viewer = napari.Viewer()
    viewer.theme, viewer.canvas.overlays.scale_bar.visible = theme, True
    viewer.window.set_geometry(0, 0, 1366, 768)
    dock = viewer.window.add_plugin_dock_widget("napari-cslsm", name)[1]
    viewer.open_sample("napari-cslsm", "heart")
    settle(0.5)
    return viewer, dock


def picture(viewer):
    settle(0.2)
    return Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")


def reconstruct():
    viewer, dock = open_dock("Reconstruct")
    frames = [picture(viewer)]
    dock.run()
    while dock.busy:
        shown = dock.status.text()
        wait_until(lambda shown=shown: dock.status.text() != shown or not dock.busy)
        frames.append(picture(viewer))
    frames[4].save(IMAGES / "reconstruct.png")
    dock.parameters.denoiser.value = "tv"
    for factor in (1, 30, 1 / 900):
        dock.parameters.sliders["lam"].value *= factor
        wait_until(lambda: not dock.busy)
        frames.append(picture(viewer))
    frames = [frame.resize((1024, 576), Image.Resampling.LANCZOS) for frame in frames]
    frames[0].save(
        IMAGES / "live.gif", save_all=True, append_images=frames[1:], duration=900, loop=0
    )
    viewer.close()


def compare():
    viewer, dock = open_dock("Compare")
    dock.run()
    wait_until(lambda: not dock.busy)
    dock.view.value = "MIP along z"
    dock.grid.draw("line").add_lines([[[62, 40], [92, 100]]])
    dock.grid.draw("rectangle").add_rectangles([[[120, 115], [155, 150]]])
    dock.details.setCurrentWidget(dock.details.profile)
    picture(viewer).save(IMAGES / "compare.png")
    viewer.close()


def simulate():
    viewer, dock = open_dock("Simulate", "light")
    dock.study.run()
    wait_until(lambda: not dock.busy)
    picture(viewer).save(IMAGES / "simulate.png")
    viewer.close()


if __name__ == "__main__":
    reconstruct()
    compare()
    simulate()

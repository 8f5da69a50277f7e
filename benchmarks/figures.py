"""Draw the manual's pictures of a calibration and of real shots, and its example report.

python benchmarks/figures.py [calibration] [real] [report]
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
from cubes import cubes, data_folder
from PIL import Image
from report import main
from rigs import rigs

import cslsm
from cslsm.cli.app import main as command

DOCS = Path(__file__).resolve().parents[1] / "docs"


def calibration():
    """The cell walls, under masks that are rotated, magnified, shifted and flipped."""
    cube = cubes()["walls"]
    true, given, _ = rigs(10, cube.shape[1:])["3°, −5 %, shift and flip"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("shots.npy", cslsm.simulate(cube, true, photons=500, read_noise=2))
        np.save("masks.npy", given)
        command(["calibrate", "shots.npy", "masks.npy", "-o", "calibration.toml"])
        shutil.copy("calibration.png", DOCS / "images/calibration.png")


def real():
    """The first shot of each real file, and its frames 0, 7 and 13 by the default."""
    rows = []
    for path in sorted((data_folder() / "real").glob("*.mat")):
        shots, masks = (cslsm.read_stack(f"{path}:{key}") for key in ("meas", "mask"))
        images = [np.asarray(shots)[0], *cslsm.reconstruct(shots, masks).volume[[0, 7, 13]]]
        rows.append(np.hstack([image / np.quantile(image, 0.998) for image in images]))
    pixels = 255 * np.clip(np.vstack(rows), 0, 1) ** 0.8
    Image.fromarray(pixels.astype("u1")).save(DOCS / "images/real.png")


def report():
    """The report on the real shots of a hand."""
    stacks, output = (f"4hand14_cacti.mat:{key}" for key in ("meas", "mask")), "example-report.html"
    with contextlib.chdir(data_folder() / "real"):
        command(["assess", *stacks, "--align", "-o", str(DOCS / output), "--overwrite"])


if __name__ == "__main__":
    main(calibration, real, report)

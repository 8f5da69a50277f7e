"""What each fault of a microscope costs on the nine cubes, ignored and corrected.

python benchmarks/faults.py [tv] [volumetric]
"""

import functools

import numpy as np
from cubes import cubes
from report import header, main, row
from scipy import ndimage

import cslsm
from cslsm.calibration.acquisition import Acquisition
from cslsm.solver.iterative import IterativeSolver

RATIO = 5
INSIDE = np.s_[:, 3:-3, 3:-3]  # shifted masks leave a border of the frame without light


def faults(peak):
    """Return the keywords of `simulate` and of `Settings` for each fault."""
    same = {
        "rolling shutter": {"rolling_shutter": "center-out", "bidirectional": True},
        "reversed masks": {"reverse_masks": True},
        "backward volume": {"bidirectional": True},
        "3 leading slices": {"skip_slices": 3, "bidirectional": True},
        "sine scan": {"scan": "sine"},
    }
    found = {
        "dark level": ({"dark": 0.1 * peak}, {"dark": "auto"}),
        "masks shifted (2, −3)": ({"mask_shift": (2, -3)}, {"align": True}),
        "masks shifted (1.3, −0.4)": ({"mask_shift": (1.3, -0.4)}, {"align": True}),
        "bad pixels": ({"hot_pixels": 10, "dead_pixels": 10, "saturation": 0.8 * peak}, {}),
        **{name: (fault, fault) for name, fault in same.items()},
    }
    for name, left_out in (("all but the sine scan", ("sine scan",)), ("all", ())):
        parts = [pair for key, pair in found.items() if key not in left_out and "all" not in key]
        found[name] = tuple({k: v for part in parts for k, v in part[i].items()} for i in (0, 1))
    one_way = {"rolling_shutter": "center-out"}
    return found | {"rolling shutter, one-way scan": (one_way, one_way)}


def score(cube, denoiser, fault, correction, known_shift=(0, 0)):
    """PSNR of the middle one of three sweeps over a still specimen, known to be free of noise."""
    masks = cslsm.random_masks(RATIO, cube.shape[1:]).astype(np.float32)
    masks = ndimage.shift(masks, (0, *known_shift), order=1, mode="grid-constant")
    shots = cslsm.simulate(np.array([cube] * 3), masks, **fault).reshape(-1, *cube.shape[1:])
    settings = cslsm.Settings(
        denoiser=denoiser, shots_per_volume=len(cube) // RATIO, noisy=False, **correction
    )
    measurement = Acquisition.of(shots, masks, settings).measurement(1)
    error = (IterativeSolver(measurement, settings).run().volume - cube)[INSIDE]
    valid = np.ptp(cube[INSIDE], axis=(1, 2)) > 0
    return np.mean(-10 * np.log10(np.mean(error[valid] ** 2, axis=(1, 2))))


def table(denoiser):
    volumes = cubes()

    @functools.cache
    def ideal(name, shift):
        """The ideal instrument has the same light pattern, and knows it."""
        return score(volumes[name], denoiser, {}, {}, shift)

    def changes(name, fault_name):
        cube = volumes[name]
        peak = cslsm.simulate(cube, cslsm.random_masks(RATIO, cube.shape[1:])).max()
        fault, correction = faults(peak)[fault_name]
        uncorrected = {
            "bidirectional": fault.get("bidirectional", False) and fault_name != "backward volume"
        }
        scores = [score(cube, denoiser, fault, settings) for settings in (uncorrected, correction)]
        return np.subtract(scores, ideal(name, fault.get("mask_shift", (0, 0))))

    header("fault", "ignored, mean", "corrected, mean", "worst")
    for fault_name in faults(1):
        ignored, corrected = np.transpose([changes(name, fault_name) for name in volumes])
        row(
            fault_name,
            "–" if fault_name == "bad pixels" else ignored.mean(),
            corrected.mean(),
            corrected.min(),
        )


def tv():
    """TV: change in PSNR against an ideal instrument, in dB."""
    table("tv")


def volumetric():
    """Volumetric: change in PSNR against an ideal instrument, in dB."""
    table("volumetric")


if __name__ == "__main__":
    main(tv, volumetric)

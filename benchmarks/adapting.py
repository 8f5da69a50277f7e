"""What four minutes of `adapt` gain, at R = 15 with 500 photons.

    python benchmarks/adapting.py [organoid] [neurons] [platelets] [axons]

Each is fine-tuned on a stack without the columns of its test cube, and is tested on that cube.
"""

import tempfile
from pathlib import Path

import blobs
import numpy as np
import tifffile
from cubes import CROPS, cubes, data_folder
from report import acquire, header, main, row
from scipy import spatial

import cslsm

MINUTES = 4


def false_nuclei(truth, volume):
    """Count the blobs that lie over 3 voxels from any in the truth, and those made of nothing.

    Most of the former are real peaks that just fail the threshold in the truth, or lie further
    along a wall or a fibre. At the latter, the truth does not reach even half of the threshold.
    """
    found = blobs.detect(volume)
    stray = found[spatial.KDTree(blobs.detect(truth)).query(found)[0] > 3]
    return len(stray), int((blobs.response(truth)[*stray.T] < blobs.THRESHOLD / 2).sum())


def metrics(cube, weights):
    data = acquire(cube, 15, 500)
    volume = cslsm.reconstruct(*data, weights=weights).volume
    probes = cslsm.assess(*data, weights=weights).probes
    peak_recovery = f"{np.mean([probe.peak_recovery for probe in probes]):.2f}"
    return cslsm.psnr(cube, volume), peak_recovery, *false_nuclei(cube, volume)


def part(name):
    def run():
        file, crop = CROPS[name]
        stack, columns = tifffile.imread(data_folder() / "volumes" / file), crop[2]
        rest = np.delete(stack, np.arange(stack.shape[2])[columns], axis=2)
        with tempfile.TemporaryDirectory() as folder:
            path, masks = Path(folder) / "mine.safetensors", cslsm.random_masks(15, (96, 96))
            adaptation = cslsm.adapt(rest, masks, path, photons=500, read_noise=2, minutes=MINUTES)
            before, after = (metrics(cubes()[name], weights) for weights in ("bundled", path))
            other = cubes()["cortex"]
            foreign = [
                cslsm.psnr(other, cslsm.reconstruct(*acquire(other, 15, 500), weights=w).volume)
                for w in ("bundled", path)
            ]
        titles = (
            "steps",
            "validation",
            "bundled",
            "gain",
            "peak recovery",
            "stray",
            "false",
            "cortex",
        )
        header("stack", *titles)
        changes = [f"{old} → {new}" for old, new in zip(before[1:], after[1:], strict=True)]
        gains = adaptation.gain, before[0], after[0] - before[0]
        row(name, adaptation.steps, *gains, *changes, foreign[1] - foreign[0])

    run.__name__, run.__doc__ = name, f"The {name}. PSNR and gains are in dB."
    return run


if __name__ == "__main__":
    main(*map(part, ("organoid", "neurons", "platelets", "axons")))

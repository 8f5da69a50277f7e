"""The real volumes that tests and benchmarks measure on. None of them is trained on.

They are found through CSLSM_TEST_DATA; benchmarks/README.md gives their sources.
"""

import os
from pathlib import Path

import numpy as np
import tifffile

CROPS = {
    "cortex": ("cortex_nuclei.tif", np.s_[30:90]),
    "embryo": ("embryo_nuclei.tif", np.s_[10:40]),
    "dense": ("dense_nuclei.tif", np.s_[:30]),
    "walls": ("root_walls.npz", np.s_[0, 0, 20:50, :128, :128]),
    "membranes": ("membranes_timelapse.tif", np.s_[0, 15:45, 130:258, 110:238]),
    "organoid": ("organoid_membranes.tif", np.s_[:30, 96:192, 96:192]),
    "neurons": ("neurons.tif", np.s_[:30, 189:285, 96:192]),
    "platelets": ("platelets.tif", np.s_[:30, 96:192, 96:192]),
    "axons": ("axons.tif", np.s_[:30, :96, 96:192]),
}


def data_folder():
    if not os.environ.get("CSLSM_TEST_DATA"):
        raise SystemExit(
            "Set CSLSM_TEST_DATA to the folder of public data; see benchmarks/README.md."
        )
    return Path(os.environ["CSLSM_TEST_DATA"])


def cubes():
    """Return the nine cubes by name, each scaled to [0, 1]."""
    found = {}
    for name, (file, crop) in CROPS.items():
        path = data_folder() / "volumes" / file
        if path.suffix == ".npz":
            with np.load(path) as archive:
                whole = archive[archive.files[0]]
        else:
            whole = tifffile.imread(path)
        cube = whole[crop].astype(np.float32)
        found[name] = (cube - cube.min()) / np.ptp(cube)
    return found

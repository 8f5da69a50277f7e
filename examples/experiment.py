"""An experiment: three control and three treated fish, from raw files to a table and a figure."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile

import cslsm

# The camera's files. The drug slows the heart, and makes its beats uneven.
masks = cslsm.random_masks(10, (32, 32))
tifffile.imwrite("masks.tif", masks.astype("uint8"))
poses = [cslsm.heart_phantom((21, 32, 32), phase=step / 24) for step in range(24)]
random = np.random.default_rng(0)
for group, beat, jitter in [("control", 10, 0.02), ("treated", 14, 0.15)]:
    Path(group).mkdir(exist_ok=True)
    for fish in (1, 2, 3):
        lengths = beat * random.normal(1, 0.05) * random.normal(1, jitter, 12)  # in volumes
        phases = np.interp(np.arange(80), np.cumsum([0, *lengths]), np.arange(13))
        movie = [poses[int(24 * phase) % 24] for phase in phases]
        scan = {"period": 22.4, "skip_slices": random.uniform(0, 21), "bidirectional": True}
        shots = cslsm.simulate(movie, masks, photons=300, read_noise=2, scan="sine", **scan)
        if not (path := Path(group, f"fish{fish}.tif")).exists():
            tifffile.imwrite(path, (300 * shots + 100).round().astype("uint16"))

# The one command. Without --no-volumes, it reconstructs every recording too.
command = (
    "batch */fish*.tif --masks masks.tif -o results --auto --beats --volume-rate 25 --no-volumes"
)
subprocess.run([sys.executable, "-m", "cslsm", *command.split()], check=True)
shutil.copy("results/summary.png", "experiment.png")

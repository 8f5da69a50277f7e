"""From the camera's file to nuclear tracks and their speeds, in a napari Tracks layer.

`python nuclear_tracks.py SHOTS MASKS` opens napari. Without files, a heart is simulated, and only
the picture is saved. It needs `pip install trackpy`.
"""

import sys

import matplotlib.pyplot as plt
import napari
import numpy as np
import pandas as pd
import tifffile
import trackpy

import cslsm

VOXEL_SIZE = np.array([1.4, 1.0, 1.0])  # µm
VOLUME_RATE = 50  # per second
DIAMETER = 5, 7, 7  # of a nucleus, in voxels
LARGEST_STEP = 4  # between two volumes, in µm

files = sys.argv[1:] or ["simulated_shots.tif", "simulated_masks.tif"]
if not sys.argv[1:]:
    masks = cslsm.random_masks(10, (48, 48))
    movie = [cslsm.heart_phantom((30, 48, 48), phase=time / 16) for time in range(16)]
    scan = {"period": 30.1, "skip_slices": 7.4, "bidirectional": True, "scan": "sine"}
    tifffile.imwrite(files[0], cslsm.simulate(movie, masks, photons=300, read_noise=2, **scan))
    tifffile.imwrite(files[1], masks)

# A volume is not an instant. Without slice timing correction, a two-way scan makes a steady
# nucleus near the top or the bottom seem to go fast and slow in turn.
volumes = cslsm.reconstruct_recording(*files, "tracked.ome.zarr", auto=True, slice_timing=True)
slice_times = cslsm.read_stack("tracked.ome.zarr").slice_times / VOLUME_RATE  # (T, Z), in seconds

# Find the nuclei in each volume, and link them from one volume to the next.
trackpy.quiet()
found = (trackpy.locate(np.asarray(volume), DIAMETER, separation=3) for volume in volumes)
spots = pd.concat([each.assign(frame=time) for time, each in enumerate(found)], ignore_index=True)
spots = spots[spots["mass"] > 0.2 * spots["mass"].quantile(0.9)]
spots["time"] = slice_times[spots["frame"], spots["z"].round().astype(int)]
spots[["z", "y", "x"]] *= VOXEL_SIZE
tracks = trackpy.filter_stubs(trackpy.link(spots, LARGEST_STEP, memory=1), len(volumes) // 2)
tracks = tracks.reset_index(drop=True).sort_values(["particle", "frame"])
steps = tracks.groupby("particle")[["time", "z", "y", "x"]].diff().bfill()
tracks["speed"] = np.linalg.norm(steps[["z", "y", "x"]], axis=1) / steps["time"]
print(f"{tracks['particle'].nunique()} tracks, at a median of {tracks['speed'].median():.0f} µm/s")

figure, (paths, speeds) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
height, width = VOXEL_SIZE[1:] * volumes.shape[2:]
paths.imshow(volumes[0].max(axis=0), cmap="gray", extent=(-0.5, width - 0.5, height - 0.5, -0.5))
for _, track in tracks.groupby("particle"):
    paths.plot(track["x"], track["y"], linewidth=1.2)
    speeds.plot(track["time"], track["speed"], color="grey", linewidth=0.5, alpha=0.5)
median = tracks.groupby("frame")[["time", "speed"]].median()
speeds.plot(median["time"], median["speed"], linewidth=2)
paths.set(title="Tracks, over the first volume", xlabel="x (µm)", ylabel="y (µm)")
speeds.set(title="Speed of each nucleus, and the median", xlabel="Time (s)", ylabel="µm/s")
figure.savefig("nuclear_tracks.png")

viewer = napari.Viewer() if sys.argv[1:] else napari.components.ViewerModel()
viewer.add_image(volumes, name="heart", scale=(1, *VOXEL_SIZE))
viewer.add_tracks(
    tracks[["particle", "frame", "z", "y", "x"]].to_numpy(),
    name="nuclei",
    features={"speed": tracks["speed"].to_numpy()},
    color_by="speed",
)
viewer.dims.ndisplay = 3
if sys.argv[1:]:
    napari.run()

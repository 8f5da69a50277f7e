"""Recordings with a known truth, made with SciPy alone."""

import numpy as np
import tifffile
from cubes import cubes, data_folder
from scipy import ndimage

import cslsm


def drifting(cube, speed, count=7, seed=0):
    """A cube that drifts and deforms smoothly, by `speed` voxels per time point on average."""
    rng, grid = np.random.default_rng(seed), np.indices(cube.shape, np.float32)

    def smooth_field():
        field = ndimage.gaussian_filter(rng.standard_normal(grid.shape), (0, 14, 14, 14))
        return (field - field.mean(axis=(1, 2, 3), keepdims=True)) / field.std()

    velocity = np.reshape([0.55, 0.7, -0.6], (3, 1, 1, 1)) + 0.3 * smooth_field()
    velocity *= speed / np.linalg.norm(velocity, axis=0).mean()
    change, spline = 0.02 * speed * smooth_field(), ndimage.spline_filter(cube, mode="mirror")
    places = (grid + t * velocity + t**2 * change for t in np.arange(count) - count // 2)
    moved = [ndimage.map_coordinates(spline, at, prefilter=False, mode="mirror") for at in places]
    return np.maximum(moved, 0).astype(np.float32)


def beating(count=7):
    """Part of a beat of 16 volumes, as in the sample."""
    return np.array([cslsm.heart_phantom((60, 96, 96), phase=(1 + t) / 16) for t in range(count)])


def real(name):
    """One of the two real time-lapses."""
    crop = {"microglia": np.s_[2:9], "membranes": np.s_[:, 15:45, 130:258, 110:238]}[name]
    movie = tifffile.imread(data_folder() / f"volumes/{name}_timelapse.tif")[crop].astype("f4")
    return (movie - movie.min()) / np.ptp(movie)


def unrelated():
    """Seven different specimens, one after another."""
    names = "walls", "neurons", "dense", "platelets", "axons", "embryo", "organoid"
    return np.array([cubes()[name][:30, :96, :96] for name in names])


def with_flashes(movie, sigma=2.0, height=0.5):
    """Return the movie with blobs in its middle volume alone, and where they are."""
    places = [(z, y, x) for z, y in ((7, 20), (15, 44), (22, 68)) for x in (22, 48, 72)]
    flashes = np.zeros(movie.shape[1:], np.float32)
    flashes[tuple(np.transpose(places))] = 1
    flashes = ndimage.gaussian_filter(flashes, sigma)
    movie = movie.copy()
    movie[len(movie) // 2] += height * flashes / flashes.max()
    return movie, tuple(np.transpose(places))

"""The entries of File ▸ Open Sample."""

from typing import Any

import numpy as np

from cslsm.plugin.files import LayerData
from cslsm.plugin.geometry import Geometry
from cslsm.plugin.layers import MICROSCOPE
from cslsm.specimens import samples


def heart() -> list[LayerData]:
    return _layers(samples.heart(), "heart")


def camera_heart() -> list[LayerData]:
    return _layers(samples.camera_heart(), "camera")


def beating_heart() -> list[LayerData]:
    return _layers(samples.beating_heart(), "beating")


def acquisition_layers(
    name: str,
    arrays: tuple[np.ndarray, ...],
    geometry: Geometry,
    rate: float | None,
    microscope: dict[str, Any],
) -> list[LayerData]:
    """Return (shots, masks, truth) as layers, named so that the docks pick them."""
    shots, masks, truth = arrays

    def layer(role: str, data: np.ndarray, placed: Geometry, **more: Any) -> LayerData:
        keywords = placed.keywords(rate=rate, time=data.ndim == 4)
        return data, {"name": f"{name} {role}", "rgb": False, **keywords, **more}, "image"

    return [
        layer("truth", truth, geometry, visible=False),
        layer("masks", masks, geometry, visible=False),
        layer("shots", shots, geometry.stretched(len(masks)), metadata={MICROSCOPE: microscope}),
    ]


def _layers(sample: samples.Sample, name: str) -> list[LayerData]:
    arrays, rate = (sample.shots, sample.masks, sample.truth), sample.microscope.get("volume_rate")
    return acquisition_layers(
        name, arrays, Geometry.of_voxels(sample.voxel_size), rate, dict(sample.microscope)
    )

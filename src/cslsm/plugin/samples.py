"""The entries of File ▸ Open Sample."""

from cslsm.acquisition.microscope import Microscope
from cslsm.plugin.display.layers import LayerData
from cslsm.plugin.display.stacks import acquisition_layers
from cslsm.plugin.workspace.geometry import Geometry
from cslsm.specimens import samples


def heart() -> list[LayerData]:
    return _layers(samples.heart(), "heart")


def camera_heart() -> list[LayerData]:
    return _layers(samples.camera_heart(), "camera")


def beating_heart() -> list[LayerData]:
    return _layers(samples.beating_heart(), "beating")


def _layers(sample: samples.Sample, name: str) -> list[LayerData]:
    microscope = dict(sample.microscope)
    sizes = Microscope(
        voxel_size=sample.voxel_size, volume_rate=microscope.pop("volume_rate", None)
    )
    arrays = sample.shots, sample.masks, sample.truth
    return acquisition_layers(name, arrays, Geometry().with_sizes(sizes), microscope)

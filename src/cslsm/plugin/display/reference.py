"""A reference beside the current run: its slice and MIP, and their difference from the run's."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from cslsm._arrays import load
from cslsm._types import Floats
from cslsm.plugin.display.layers import ReusableLayer, beside_keywords
from cslsm.plugin.workspace.state.runs import Run

_LINKED = "contrast_limits", "gamma"


class Difference:
    """The absolute difference of two volumes, computed only for the slices that are drawn."""

    def __init__(self, first: Floats, second: Floats) -> None:
        self.volumes = first, second
        self.shape = first.shape
        self.dtype = first.dtype
        self.ndim = first.ndim
        self.size = first.size

    def __getitem__(self, index: Any) -> Floats:
        first, second = self.volumes
        return np.asarray(np.abs(first[index] - second[index]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


class ReferenceLayers:
    """The reference is the second column of the canvas, and the difference the third."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._slots = [ReusableLayer(viewer) for _ in range(4)]
        self._linked: list[Image] = []
        self._is_copying = False
        self._reference: tuple[object, Floats, Floats] | None = None
        """What identifies the reference's voxels, those voxels, and their MIP."""
        self._differences: list[Difference] = []
        self.run: Run | None = None

    @property
    def layers(self) -> list[Image]:
        """The reference and its MIP, and then the difference of the slices and of the MIPs."""
        return [slot.layer for slot in self._slots if slot.layer is not None]

    def holds(self, layer: object) -> bool:
        """Say whether a layer, which may just have been deleted, is one of these."""
        return any(slot.held(layer) for slot in self._slots)

    def show(self, run: Run, reference: Run, result: list[Image]) -> None:
        """Show the voxels that two runs share. `result` are the volume and the MIP of the first."""
        shared = run.extent.overlap(reference.extent)
        assert shared is not None
        key = id(reference.volume), shared
        if self._reference is None or self._reference[0] != key:
            volume = load(reference.cropped(shared).volume)
            self._reference = key, volume, volume.max(axis=0)
        self.run = reference
        own = run if shared == run.extent else run.cropped(shared)
        _, volume, mip = self._reference
        differences = self._updated([(own.volume, volume), (own.projection[0], mip)])
        names = f"Reference: {reference.name}", "Difference from the reference"
        low, high = result[0].contrast_limits
        pictures: list[Any] = [volume, mip, *differences]
        for number, data in enumerate(pictures):
            column, row = divmod(number, 2)
            keywords = beside_keywords(run.extent, (row, 1 + column), data.ndim)
            keywords["colormap"] = "inferno" if column else "gray"
            transform = shared.geometry.keywords(range(row, 3))
            name = f"{names[column]}, MIP" if row else names[column]
            self._slots[number].show(data, name, (low, high), transform, **keywords)
        self._link([*result, *self.layers])

    def unlink(self) -> None:
        """Let the layers' contrasts differ, as they must while a new frame sets them."""
        for layer in self._linked:
            for key in _LINKED:
                getattr(layer.events, key).disconnect(self._copy)
        self._linked = []

    def clear(self) -> None:
        """Remove the layers."""
        self.unlink()
        self.run = self._reference = None
        self._differences = []
        for slot in self._slots:
            slot.clear()

    def _updated(self, pairs: list[tuple[Floats, Floats]]) -> list[Difference]:
        """Give the layers new pixels in place, which is much quicker than giving them new data."""
        if not self._differences or self._differences[0].shape != pairs[0][0].shape:
            self._differences = [Difference(*pair) for pair in pairs]
            return self._differences
        for difference, pair, slot in zip(self._differences, pairs, self._slots[2:], strict=True):
            difference.volumes = pair
            if slot.layer is not None:
                slot.layer.refresh(extent=False, thumbnail=False)
        return self._differences

    def _link(self, layers: list[Image]) -> None:
        self.unlink()
        self._linked = layers
        self._copy_from(layers[0])
        for layer in layers:
            for key in _LINKED:
                getattr(layer.events, key).connect(self._copy)

    def _copy(self, event: Any) -> None:
        if not self._is_copying:
            self._copy_from(event.source)

    def _copy_from(self, source: Image) -> None:
        self._is_copying = True
        try:
            for layer in self._linked:
                for key in _LINKED:
                    if getattr(layer, key) != getattr(source, key):
                        setattr(layer, key, getattr(source, key))
        finally:
            self._is_copying = False

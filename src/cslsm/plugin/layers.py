"""Reading data from layers, and showing results in them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Shapes

from cslsm._types import Floats
from cslsm.plugin.geometry import Geometry
from cslsm.solver.settings import Settings, title_of

if TYPE_CHECKING:
    from cslsm.solver.result import Result

RESULT, MICROSCOPE, SOURCE, VIEW = "cslsm", "cslsm_microscope", "cslsm_source", "cslsm_view"
"""Keys of a layer's metadata: its `Origin`, the settings of the instrument that took it, the
`Stack` that it was read from, and a mark on layers that are only pictures and never inputs."""


@dataclass(frozen=True)
class Origin:
    """How a result layer was made."""

    settings: Settings
    history: tuple[Any, ...] = ()
    kept: bool = False
    """It is no longer overwritten, and joins comparisons."""
    source: object = None
    """The `Selection.source` that it was made from. A result from a file has none."""


@dataclass(frozen=True)
class Frame:
    """A volume ready to be shown. It is prepared in the worker, so the window only displays it."""

    volume: Floats
    mip: Floats
    limits: tuple[float, float]
    geometry: Geometry
    origin: Origin

    @classmethod
    def of(cls, result: "Result", geometry: Geometry, source: object) -> "Frame":
        from cslsm.analysis.views import contrast_limits

        mip = result.volume.max(axis=0)
        origin = Origin(result.settings, result.history, source=source)
        return cls(result.volume, mip, contrast_limits(result.volume, mip), geometry, origin)


def unwrap(viewer: Viewer) -> Viewer:
    """Return the viewer itself: napari's proxy hands out layers that are never identical."""
    return getattr(viewer, "__wrapped__", viewer)


def data_of(layer: Image) -> Any:
    """Return the full resolution of a layer as frames, without reading it."""
    data = layer.data[0] if layer.multiscale else layer.data
    source = layer.metadata.get(SOURCE)
    if source is not None and source.data is data:
        return source
    if not layer.rgb:
        return data
    # napari takes a last axis of 3 or 4 for colours: grey saved as RGB, or frames stored last.
    pixels = np.asarray(data)
    grey = (pixels[..., :3] == pixels[..., :1]).all()
    return pixels[..., 0] if grey else np.moveaxis(pixels, -1, -3)


class _ReusedLayer:
    """An image layer that is made when it is first needed, and again if it was deleted."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._layer: Image | None = None
        self._limits, self._name, self._placement = (0.0, 1.0), "", ""

    @property
    def layer(self) -> Image | None:
        return self._layer if self._layer in self._viewer.layers else None

    def show(
        self, data: Floats, name: str, limits: tuple[float, float], placement: dict[str, Any]
    ) -> Image:
        if (layer := self.layer) is None:
            layer = self._layer = self._viewer.add_image(
                data, name=name, rgb=False, contrast_limits=limits, **placement
            )
            self._limits = limits
        else:
            # The contrast follows the data until the user has set it.
            following = np.allclose(layer.contrast_limits, self._limits, atol=0)
            layer.data = data
            moved = not np.allclose(limits, self._limits, rtol=0, atol=0.03 * np.ptp(limits))
            if following and moved:
                low, high = layer.contrast_limits_range
                if not low <= limits[0] < limits[1] <= high < 4 * limits[1]:
                    layer.contrast_limits_range = min(limits[0], 0), 2 * limits[1] - limits[0]
                layer.contrast_limits = self._limits = limits
            if name != self._name:
                layer.name = name
            if str(placement) != self._placement:
                for key, value in placement.items():
                    setattr(layer, key, value)
        self._name, self._placement = name, str(placement)
        return layer


class ResultLayers:
    """A volume with its MIP beside it, reused from frame to frame and from run to run."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._volume, self._mip = _ReusedLayer(viewer), _ReusedLayer(viewer)
        self._kept = _ReusedLayer(viewer)

    @property
    def volume(self) -> Image | None:
        return self._volume.layer

    @property
    def latest(self) -> Image | None:
        """The volume, or else the one that was last kept."""
        return self.volume or self._kept.layer

    @property
    def mip(self) -> Image | None:
        return self._mip.layer

    def show(self, frame: Frame, name: str, width: int) -> None:
        """Show a frame. `width` is that of the whole volume, of which the frame may be a part."""
        viewer, geometry = self._viewer, frame.geometry
        new = self.volume is None or not np.allclose(self.volume.scale, geometry.scale)
        active = viewer.layers.selection.active
        placement = geometry.keywords((1, 2)) | {"affine": beside(geometry, width, 2)}
        self._mip.show(frame.mip, f"{name} MIP", frame.limits, placement).metadata[VIEW] = True
        volume = self._volume.show(frame.volume, name, frame.limits, geometry.keywords())
        volume.metadata[RESULT] = frame.origin
        if new:
            viewer.reset_view()
            if isinstance(active, Shapes):  # the user is drawing on it, so it stays on top
                viewer.layers.move(viewer.layers.index(active), len(viewer.layers))
                viewer.layers.selection.active = active
        ends = geometry.translate[0] + np.array([0, len(frame.volume) - 1]) * geometry.scale[0]
        if new or not ends.min() - 1e-6 <= viewer.dims.point[-3] <= ends.max() + 1e-6:
            viewer.dims.set_point(
                -3, geometry.translate[0] + len(frame.volume) // 2 * geometry.scale[0]
            )

    def uncover(self) -> None:
        """Show the result, and hide any opaque image above it, which would pass for the result."""
        ours, layers = (self.volume, self.mip), self._viewer.layers
        for layer in layers[min(layers.index(layer) for layer in ours) :]:
            opaque = layer.opacity == 1 and layer.blending not in ("additive", "minimum")
            if isinstance(layer, Image) and opaque and layer.visible != (layer in ours):
                layer.visible = layer in ours

    def keep(self) -> Image | None:
        """Let go of the volume, so that the next run leaves it as it is."""
        if (kept := self.volume) is not None:
            self._kept, self._volume = self._volume, _ReusedLayer(self._viewer)
            origin = kept.metadata[RESULT] = replace(kept.metadata[RESULT], kept=True)
            kept.name = kept_name(origin.settings)
        return kept


def kept_name(settings: Settings) -> str:
    """Return a name that tells a kept result from others of the same denoiser."""
    return "{} ρ {:.2g} λ {:.2g} γ {:.2g}".format(title_of(settings), *settings.parameters)


def beside(geometry: Geometry, width: int, ndim: int) -> np.ndarray:
    """Return the affine that draws a layer to the right of a volume, and leaves its offset true."""
    affine = np.eye(ndim + 1)
    affine[-2, -1] = 1.03 * width * geometry.scale[2]
    return affine

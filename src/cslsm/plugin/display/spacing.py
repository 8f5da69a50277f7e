"""What is known of a layer's sizes: those of its file, unless the user has set others by hand."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from napari.layers import Image

from cslsm._errors import InputError
from cslsm.acquisition.spacing import Spacing, with_spacing
from cslsm.plugin.display.layers import SOURCE, geometry_of
from cslsm.plugin.workspace.state.geometry import Geometry
from cslsm.solver.settings import Settings

_KNOWN = "cslsm_spacing"
_WAS_SIZED = "cslsm_sized"


class _Known(NamedTuple):
    spacing: Spacing
    geometry: Geometry
    """The layer's geometry when it was last looked at. Any difference is the user's doing."""


def geometry_for(spacing: Spacing) -> Geometry:
    """Return the geometry in which a file's frames are first shown."""
    return Geometry().with_sizes(with_spacing(Settings(), spacing))


def spacing_of(layer: Image) -> Spacing:
    """Return the sizes of a layer's frames, without those that were only assumed to show it."""
    spacing, before = layer.metadata.get(_KNOWN) or _as_opened(layer)
    now = geometry_of(layer)
    spacing = now.edited(before, spacing._replace(has_time_axis=layer.ndim == 4))
    layer.metadata[_KNOWN] = _Known(spacing, now)
    return spacing


@contextlib.contextmanager
def sizing(layer: Image) -> Iterator[None]:
    """Within this, a change of the layer's scale and units is the plugin's, and not the user's."""
    spacing = spacing_of(layer)
    before = geometry_of(layer)
    yield
    now = geometry_of(layer)
    layer.metadata[_KNOWN] = _Known(spacing, now)
    if now != before:
        layer.metadata[_WAS_SIZED] = True


def was_sized(layer: Image) -> bool:
    """Say whether the plugin has ever changed a layer's scale or units."""
    return _WAS_SIZED in layer.metadata


def adopt_file(layer: Image) -> None:
    """Let a layer that another reader made stand for its file, with its sizes and timestamps."""
    from cslsm.io.stacks import read_stack

    if SOURCE in layer.metadata or not layer.source.path or layer.multiscale:
        return
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        stack = read_stack(layer.source.path)
        if stack.shape == layer.data.shape:
            layer.metadata[SOURCE] = stack.holding(layer.data)
            layer.metadata[_KNOWN] = _Known(Spacing.of(stack), Geometry())


def _as_opened(layer: Image) -> _Known:
    spacing = Spacing.of(layer.metadata[SOURCE]) if SOURCE in layer.metadata else Spacing()
    return _Known(spacing, geometry_for(spacing))

"""MIP layers, which lie beside their volume, and step aside in any view but XY."""

import weakref
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel

from cslsm.plugin.display.layers import VIEW, plane_of
from cslsm.plugin.workspace.runs import Place

_SHIFT, _ASIDE = "cslsm_projection", "cslsm_aside"
_WATCHED: "weakref.WeakSet[ViewerModel]" = weakref.WeakSet()
WIDTHS = 2.03
"""Of a volume and its MIP together, in widths of the volume."""


def projection_keywords(place: Place, ndim: int) -> dict[str, Any]:
    """Return the keywords that draw a layer to the right of a volume, and keep its offset true."""
    shift = (WIDTHS - 1) * place.whole_shape[2] * place.whole.scale[2]
    return {"affine": _affine(shift, ndim), "metadata": {VIEW: True, _SHIFT: shift}}


def is_projection(layer: Any) -> bool:
    return _SHIFT in layer.metadata


def watch_projections(viewer: ViewerModel) -> None:
    """Keep this viewer's MIP layers out of 3D and side views from now on."""
    if viewer not in _WATCHED:
        _WATCHED.add(viewer)
        for event in (viewer.dims.events.ndisplay, viewer.dims.events.order):
            event.connect(partial(_view_changed, viewer))


def arrange_projections(viewer: ViewerModel) -> bool:
    """Hide the MIP layers unless the view is XY, or restore them. Return whether any moved."""
    in_view, moved = plane_of(viewer) in ((1, 2), (2, 1)), False
    for layer in filter(is_projection, viewer.layers):
        affine = _affine(layer.metadata[_SHIFT] if in_view else 0, layer.ndim)
        if not np.array_equal(layer.affine.affine_matrix, affine):
            layer.affine, moved = affine, True
        if in_view and layer.metadata.pop(_ASIDE, False):
            layer.visible = True
        elif layer.visible and not in_view:
            layer.visible, layer.metadata[_ASIDE] = False, True
    return moved


def _view_changed(viewer: ViewerModel, event: object) -> None:
    if arrange_projections(viewer):
        viewer.fit_to_view()  # napari has done so already, with the MIP where it was


def _affine(shift: float, ndim: int) -> np.ndarray:
    affine = np.eye(ndim + 1)
    affine[-2, -1] = shift
    return affine

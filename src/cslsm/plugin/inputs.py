"""The data controls of a dock: layers, microscope, time point and preview region."""

import contextlib
from typing import Any

import numpy as np
from magicgui import widgets
from napari import Viewer
from napari.layers import Image
from psygnal import Signal

from cslsm._errors import InputError, by
from cslsm.acquisition.layout import lay_out
from cslsm.acquisition.masks import check_order
from cslsm.plugin.controls import Note, column, folded, labelled, tip
from cslsm.plugin.forms import Form
from cslsm.plugin.geometry import Geometry, rate_of
from cslsm.plugin.layers import MICROSCOPE, data_of
from cslsm.plugin.pickers import LayerPicker
from cslsm.plugin.preview import PreviewPanel
from cslsm.plugin.selection import Selection
from cslsm.solver.settings import Settings

_MICROSCOPE = {
    "dark": ("Dark level", "counts, auto, or a file"),
    "align": ("Masks", "align to the shots"),
    "reverse_masks": ("Mask order", "reversed in odd shots"),
    "saturation": ("Saturation", "recognised"),
    "rolling_shutter": ("Rolling shutter", "none"),
    "readout": ("Readout time", "1 frame"),
    "scan": ("Scan", ""),
    "bidirectional": ("Direction", "back and forth"),
    "shots_per_volume": ("Shots a volume", "all"),
    "skip_slices": ("Skip slices", "0"),
    "period": ("Period, slices", "no drift"),
    "voxel_size": ("Voxel, µm", "z y x, from the layer"),
    "volume_rate": ("Volumes a second", "from the layer"),
}
_FROM_THE_LAYER = {"voxel_size": None, "volume_rate": None}
_HINTS = {"shots": ("shot", "meas"), "masks": ("mask",), "truth": ("truth", "orig")}


class InputsPanel:
    """Says what it understood, or what is wrong, whenever a control changes.

    The microscope's settings are kept with the shots' layer, so all docks agree on them.
    """

    changed = Signal()

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._last_shots: object = None
        self._cache: tuple[Any, dict[Any, Any]] = None, {}
        self.shots = LayerPicker(viewer, "shots", _HINTS["shots"], "The camera's coded images.")
        self.masks = LayerPicker(viewer, "masks", _HINTS["masks"], "The R masks of the DMD.")
        self.truth = LayerPicker(
            viewer, "truth", _HINTS["truth"], "The true volume, if it is known."
        )
        self.time = widgets.SpinBox(
            min=0, tooltip=tip("The volume to explore. It follows the time slider.")
        )
        self.summary = Note()
        self.microscope, self.preview = Form(_MICROSCOPE), PreviewPanel(viewer)
        self._time_row = labelled({"Time point": self.time})
        pickers = {"Shots": self.shots, "Masks": self.masks, "Truth": self.truth}
        self.native = column(labelled(pickers), self.summary, self._time_row)
        self.sections = folded("Preview", self.preview), folded("Microscope", self.microscope)
        self.selection: Selection | None = None
        """None while something is missing or wrong."""

        for picker in pickers.values():
            picker.changed.connect(self.refresh)
            picker.failed.connect(self.summary.fail)
        self.microscope.changed.connect(self._microscope_edited)
        self.preview.changed.connect(self.refresh)
        self.preview.gone.connect(lambda: self.reread())
        self.time.changed.connect(self._time_edited)
        viewer.dims.events.point.connect(self._follow_slider)
        self.refresh()

    @property
    def layers(self) -> list[Image]:
        return [p.layer for p in (self.shots, self.masks, self.truth) if p.layer is not None]

    def refresh(self) -> None:
        """Look at the layers again, and signal the new selection."""
        self.reread()
        self.changed.emit()

    def reread(self, recalibrate: bool = False) -> None:
        """Update `selection` quietly. Pixels may have been edited in place, hence `recalibrate`."""
        self.selection = None
        shots, masks = self.shots.layer, self.masks.layer
        if recalibrate:
            self._cache = None, {}
        try:
            if shots is None or masks is None:
                self.summary.say(
                    "Pick or open the shots and masks, or try File ▸ Open Sample ▸ CS-LSM."
                )
            else:
                self.selection = self._select(shots, masks, self.truth.layer)
        except InputError as error:
            self.summary.fail(error)
        self._time_row.setVisible(bool(self.selection and self.selection.timeline.count > 1))

    def show_microscope(self, settings: Settings) -> None:
        values, shots = dict(settings.microscope), self.shots.layer
        if shots is None or Geometry.of_layer(shots).voxel_size:  # the data knows its own size
            values |= _FROM_THE_LAYER
        self.microscope.values = values
        self._microscope_edited()

    def _select(self, shots: Image, masks: Image, truth: Image | None) -> Selection:
        if shots is masks:
            raise InputError("The shots and the masks are the same layer.")
        if MICROSCOPE in shots.metadata:
            self.microscope.values = shots.metadata[MICROSCOPE]
        elif self._last_shots not in (None, shots.unique_id):  # new data of the same instrument
            self.microscope.values |= _FROM_THE_LAYER
        self._last_shots = shots.unique_id
        microscope = Settings(**self.microscope.values).microscope
        b, m, t = data_of(shots), data_of(masks), None if truth is None else data_of(truth)
        timeline = lay_out(b.shape, m.shape, microscope)
        shape = timeline.depth, b.shape[-2], b.shape[-1]
        if t is not None and tuple(t.shape[-3:]) != shape:
            raise InputError(f"The truth is {by(t.shape)}, but the volume will be {by(shape)}.")
        if isinstance(b, np.ndarray) and isinstance(m, np.ndarray):
            check_order(b, m)
        with self.time.changed.blocked():
            self.time.max = timeline.count - 1

        key = microscope, [(id(layer), id(layer.data)) for layer in self.layers]
        if key != self._cache[0]:
            self._cache = key, {"alive": [layer.data for layer in self.layers]}  # pins the ids
        whole = (
            Geometry.of_layer(shots)
            .stretched(1 / timeline.ratio)
            .with_voxels(microscope.voxel_size)
        )
        # The layers must agree on the size of a pixel, or a rectangle drawn on them would mislead.
        for layer in self.layers if whole.voxel_size else ():
            if microscope.voxel_size or Geometry.of_layer(layer).voxel_size is None:
                whole.stretched(timeline.ratio if layer is shots else 1).apply_to(layer)
        region = self.preview.region(whole, shape, timeline.ratio)
        rate = microscope.volume_rate or rate_of(shots)
        selection = Selection(
            b, m, t, shots.unique_id, timeline, self.time.value, region, whole, rate, self._cache[1]
        )
        preview = f"; preview {by(selection.shape)}" if selection.shape != shape else ""
        self.summary.say(timeline.describe() + preview)
        return selection

    def _microscope_edited(self) -> None:
        if self.shots.layer is not None:
            self.shots.layer.metadata[MICROSCOPE] = self.microscope.values
        self.refresh()

    @property
    def _movie(self) -> Image | None:
        """The shots, if the first axis of their layer counts the volumes."""
        shots, count = self.shots.layer, self.selection and self.selection.timeline.count
        is_movie = shots is not None and shots.ndim == 4 and shots.data.shape[0] == count
        return shots if is_movie and self._viewer.dims.ndim >= 4 else None

    def _time_edited(self) -> None:
        if (movie := self._movie) is not None:
            self._viewer.dims.set_point(-4, movie.data_to_world((self.time.value, 0, 0, 0))[0])
        self.refresh()

    def _follow_slider(self) -> None:
        with contextlib.suppress(RuntimeError):  # the dock was deleted, and the viewer lives on
            if (movie := self._movie) is not None:
                time = round(movie.world_to_data(self._viewer.dims.point[-4:])[0])
                if 0 <= time <= self.time.max:
                    self.time.value = time

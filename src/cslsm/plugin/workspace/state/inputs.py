"""The picked data, its microscope settings, and the region."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from psygnal import Signal

from cslsm._errors import InputError, by
from cslsm._findings import Finding
from cslsm.acquisition.estimates import Estimates, first_guess
from cslsm.acquisition.masks import reject_swapped
from cslsm.acquisition.microscope import GAPS, SCAN, Microscope
from cslsm.acquisition.spacing import ASSUMED_VOXELS, SIZES, with_spacing
from cslsm.acquisition.timing import Region, Timeline, timeline_for
from cslsm.plugin.workspace.state.geometry import pixel_box
from cslsm.plugin.workspace.state.selection import (
    CHANNELS,
    ESTIMATION,
    LAST_CALIBRATION,
    InputDiagnostics,
    InputStack,
    Selection,
)
from cslsm.timelapse.layout import with_time_axis

_SIDE = 128  # small enough to follow a slider interactively
_SHOTS = 4
_LEAST_SIDE = 8

ROLES = ("shots", "masks", "truth")
_OF_ONE_FILE = "voxel_size", "volume_rate"


@dataclass(frozen=True)
class RegionChoice:
    """A rectangle and a range of shots. Unset fields default to the middle of the volume."""

    enabled: bool = False
    shots: tuple[int, int] | None = None
    """The first and the last."""
    points: tuple[tuple[float, ...], ...] | None = None
    """(y, x) in the pixels of the shots. The rectangle is their bounding box."""

    def span(self, count: int) -> tuple[int, int]:
        """Return the first and the last, of `count` shots."""
        middle = max(0, (count - _SHOTS) // 2)
        first, last = self.shots or (middle, middle + _SHOTS - 1)
        return min(first, count - 1), min(last, count - 1)

    def corners(self, frame: tuple[int, ...]) -> np.ndarray:
        """Return the points, or two corners in the middle of a `frame`."""
        if self.points is not None:
            return np.array(self.points)
        side = np.clip(np.array(frame) * 2 // 3, _LEAST_SIDE, _SIDE)
        corner = (frame - side) // 2 - 0.5
        return np.array([corner, corner + side])

    def within(self, timeline: Timeline, frame: tuple[int, ...]) -> Region:
        """Return the region in the voxels of a result, whether or not it is enabled."""
        ratio = timeline.ratio
        binning = timeline.microscope.binning
        first, last = sorted(self.span(math.ceil(timeline.depth / ratio)))
        rows, columns = timeline.box(frame)
        corners = self.corners(frame[-2:]) - (rows.start, columns.start)
        y, x = pixel_box(corners, (len(rows), len(columns)))
        if min(y.stop - y.start, x.stop - x.start) < _LEAST_SIDE:
            raise InputError("The rectangle must cover at least 8×8 pixels of the shots.")
        y, x = (slice(side.start // binning, side.stop // binning) for side in (y, x))
        return Region(slice(first * ratio, (last + 1) * ratio), y, x)


class InputState:
    """The picked inputs. After any change, `selection` is ready, or `problem` holds the error."""

    changed = Signal()
    """The selection has changed."""
    updated = Signal()
    """Anything has changed, including the diagnostics."""

    def __init__(self) -> None:
        self.picked: dict[str, InputStack | None] = dict.fromkeys(ROLES)
        self.microscope: dict[str, Any] = {}
        """The fields of `Microscope` that are set for these shots, as they were typed."""
        self.time = 0
        self.region = RegionChoice()
        self.selection: Selection | None = None
        self.problem: InputError | None = None
        self.diagnostics: InputDiagnostics | None = None
        self._microscopes: dict[object, dict[str, Any]] = {}
        self._user_microscope: dict[str, Any] = {}
        self._cache: tuple[object, dict[str, Any]] = None, {}

    def pick(self, **picked: InputStack | None) -> None:
        """Set the shots, masks or truth."""
        old = self.picked["shots"]
        new = picked.get("shots", self.picked["shots"])
        self.picked |= picked
        if (new and new.key) != (old and old.key):
            self._switch_shots(new)
        self._update()

    def edit_microscope(self, **changes: Any) -> None:
        """Change some fields. None unsets one."""
        estimated = tuple(n for n in self.microscope.get("estimated", ()) if n not in changes)
        given = tuple(n for n in self.microscope.get("given", ()) if n not in changes)
        fields = (self.microscope | {"estimated": estimated, "given": given} | changes).items()
        defaults = Microscope.model_fields
        self.microscope = {k: v for k, v in fields if v is not None and v != defaults[k].default}
        shots = self.picked["shots"]
        if shots is not None:
            self._microscopes[shots.key] = self.microscope
        if shots is None or shots.microscope is None:
            self._user_microscope = self.microscope
        self._update()

    @property
    def needs_calibration(self) -> bool:
        """Whether `auto` is set, so that the timing in the fields is not yet that of the shots."""
        return self.selection is not None and self.selection.timeline.microscope.auto

    def adopt_estimates(self, fields: dict[str, Any]) -> None:
        """Take what `auto` found. Its findings and warnings stay until the inputs change."""
        found = self.diagnostics
        calibrated = self._cache[1].get(LAST_CALIBRATION)
        with self.changed.blocked():
            # Without `auto`, gaps that only the scan shows must count as given.
            estimated = tuple(name for name in fields["estimated"] if name not in GAPS)
            self.edit_microscope(**fields | {"estimated": estimated}, auto=False)
        if found and calibrated and self.selection:
            _, channels = calibrated
            first = [each.acquisition.calibration.conditions.findings for each in channels]
            carried = {ESTIMATION: first, CHANNELS: channels, LAST_CALIBRATION: calibrated}
            self.selection.cache.update(carried)
            self.diagnostics = found._replace(selection=self.selection)
        self.changed.emit()
        self.updated.emit()

    def load_microscope(self, microscope: Microscope) -> None:
        """Take every field from a file, except sizes that the data's metadata gives."""
        fields = dict(microscope)
        shots = self.picked["shots"]
        if shots is None or shots.geometry.voxel_size:
            fields |= dict.fromkeys(_OF_ONE_FILE)
        self.edit_microscope(**fields)

    def set_time(self, time: int) -> None:
        if time != self.time:
            self.time = time
            self._update()

    def edit_region(self, **changes: Any) -> None:
        if (region := replace(self.region, **changes)) != self.region:
            self.region = region
            self._update()

    def fresh_selection(self) -> Selection | None:
        """Return the selection, to be calibrated anew if its pixels were edited in place."""
        cache = self._cache[1]
        for key in cache.keys() - {ESTIMATION, LAST_CALIBRATION}:
            del cache[key]
        return self.selection

    def drop_diagnostics(self) -> None:
        """Forget the warnings, since a change of the method has outdated one of them."""
        self.diagnostics = None
        self.updated.emit()

    def receiver(self, receive: Callable[[Any], object]) -> Callable[[Any], None]:
        """Wrap a job's receiver, so that any `InputDiagnostics` is stored here instead."""

        def receive_any(value: object) -> None:
            if not isinstance(value, InputDiagnostics):
                receive(value)
            elif self.selection is not None and value.selection.cache is self.selection.cache:
                self.diagnostics = value
                self.updated.emit()

        return receive_any

    def describe(self) -> str:
        """Return a summary of the data."""
        if (selection := self.selection) is None:
            return "Open the shots and the masks, or try File ▸ Open Sample ▸ CS-LSM."
        extent = selection.extent
        text = selection.timeline.describe()
        if self.needs_calibration:
            return f"{selection.timeline.shots} shots. Calibrate or Run finds their timing."
        if extent.is_crop:
            text += f"; region {by(extent.shape)}"
        return (
            f"{text}, {len(channels)} channels" if (channels := selection.shots.channels) else text
        )

    def describe_instrument(self) -> str:
        """Return the scan, the shutter and the dark level that are in force, in a few words."""
        if self.selection is None or self.needs_calibration:
            return ""
        microscope = self.selection.timeline.microscope
        parts = []
        if microscope.period:
            way = "Two-way" if microscope.bidirectional else "One-way"
            start = microscope.skip_slices
            parts.append(f"{way} scan of {microscope.period:.5g} slices, from slice {start:g}.")
        if microscope.row_timing.rolling_shutter:
            parts.append(f"Rolling shutter, {microscope.rolling_shutter}.")
        if microscope.exposure < 1:
            parts.append(f"Exposure {microscope.exposure:.0%}.")
        if isinstance(microscope.dark, float) and microscope.dark:
            parts.append(f"Dark level {microscope.dark:.4g}.")
        return " ".join(parts)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What calibration found, assumed and warned of."""
        found = self.diagnostics.findings if self.diagnostics else ()
        of_sizes = self.selection.size_findings if self.selection else ()
        return *(each for each in found if each.code != ASSUMED_VOXELS), *of_sizes

    def _switch_shots(self, shots: InputStack | None) -> None:
        """Switch to these shots' microscope settings. Only the user's own carry over."""
        self.region = replace(self.region, shots=None)
        self.time = 0
        if shots is None:
            self.microscope = self._user_microscope
        elif shots.microscope is not None:
            self.microscope = self._microscopes.setdefault(shots.key, dict(shots.microscope))
        else:
            if any(fields is self._user_microscope for fields in self._microscopes.values()):
                self._user_microscope = {
                    k: v for k, v in self._user_microscope.items() if k not in _OF_ONE_FILE
                }
            # What was estimated for other shots is estimated again before it is used.
            anew = {"auto": True} if self._user_microscope.get("estimated") else {}
            carried = self._user_microscope
            if anew or carried.keys() & set(GAPS):
                carried = {k: v for k, v in carried.items() if k not in GAPS} | anew
            self.microscope = self._microscopes.setdefault(shots.key, carried)

    def _update(self) -> None:
        before = self.selection
        self.selection = None
        self.problem = None
        shots, masks, truth = self.picked.values()
        try:
            if shots is not None and masks is not None:
                self.selection = self._select(shots, masks, truth)
        except InputError as error:
            self.problem = error
        if self.selection is None or before is None or self.selection.cache is not before.cache:
            self.diagnostics = None
        if self.selection != before:
            self.changed.emit()
        self.updated.emit()

    def _select(self, shots: InputStack, masks: InputStack, truth: InputStack | None) -> Selection:
        if shots.key == masks.key:
            raise InputError("The shots and the masks are the same layer.")
        microscope = Microscope(**self.microscope)
        if microscope.auto:  # a scan that was estimated for other shots may not even fit these
            guess = first_guess(microscope)
            microscope = Estimates(**{n: guess[n] for n in SCAN if n in guess}).applied_to(
                microscope
            )
        if truth is None or len(truth.data.shape) == 4:
            microscope = with_time_axis(microscope, shots.data.shape)
        timeline = timeline_for(shots.data.shape, masks.data.shape, microscope)
        shape = timeline.depth, *shots.data.shape[-2:]
        if truth is not None and not microscope.auto:
            binned = timeline.volume_shape(shape)
            expected = binned if truth.data.shape[-3:] == binned else shape
            _check_truth(tuple(truth.data.shape), expected, timeline.count)
        key = (
            microscope.replace(**dict.fromkeys(SIZES)),
            [each and each.origins for each in (shots, masks, truth)],
        )
        if key != self._cache[0]:
            if isinstance(shots.data, np.ndarray) and isinstance(masks.data, np.ndarray):
                reject_swapped(shots.data, masks.data)
            self._cache = key, {}
        self.time = min(self.time, timeline.count - 1)
        sized = with_spacing(microscope, shots.known_spacing, timeline.ratio, timeline.depth)
        whole = shots.geometry.resized(sized)
        region = self.region.within(timeline, shape) if self.region.enabled else Region()
        return Selection(shots, masks, truth, timeline, self.time, region, whole, self._cache[1])


def _check_truth(found: tuple[int, ...], shape: tuple[int, ...], count: int) -> None:
    if found[-3:] != shape or len(found) > 4:
        raise InputError(f"The truth is {by(found)}, but the volume will be {by(shape)}.")
    if len(found) == 4 and found[0] < count:
        raise InputError(f"The truth has {found[0]} time points, but the shots have {count}.")

"""Calibration, step by step: masks and dark level, bad pixels, exposure, scan, noise."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_stack, sample
from cslsm._errors import InputError
from cslsm._types import Checkpoint, Floats
from cslsm.acquisition.conditions import Conditions, Noise
from cslsm.acquisition.masks import in_order, normalise_masks, reject_swapped
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.microscope import ESTIMABLE, GAPS, Microscope, features_of
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.registration import MaskRegistration
from cslsm.acquisition.timing import Timeline, mask_order, require_volumes, row_delays, timeline_for
from cslsm.calibration import dark as dark_levels
from cslsm.calibration import diagnostics
from cslsm.calibration import noise as noise_model
from cslsm.calibration.bad_pixels import confirm_dead, saturation_level, stuck_pixels
from cslsm.calibration.correction import Calibration
from cslsm.calibration.dark import Modulation
from cslsm.calibration.flat_field import Cleaned, clean_masks
from cslsm.calibration.frames import corrected, frame_count, read_frames
from cslsm.calibration.registration.estimate import apply_registration, verify_registration
from cslsm.calibration.regression import Patches, densest_window, smooth
from cslsm.calibration.screening import Screening, screen
from cslsm.calibration.timing.mask_order import check_sequence
from cslsm.calibration.timing.periodicity import seen_slices
from cslsm.calibration.timing.profiles import PatchReader, choose_patches
from cslsm.calibration.timing.reconcile import NO_TIMING, describe_gaps, reconcile
from cslsm.calibration.timing.scan import SCAN_PATCHES, Scan, estimate_scan, refine_turns
from cslsm.calibration.timing.shutter import (
    FULL_SAMPLE,
    QUICK_SAMPLE,
    Exposure,
    doubts_shutter,
    estimate_exposure,
    rolling_shutters,
    undeclared_shutter,
)
from cslsm.calibration.timing.slices import SliceEstimate

_CHECKED_PIXELS = 250_000  # the sample for the checks of the masks, to bound the time
_NOTABLE_NOISE = 0.005  # of captured masks: less would print as 0 %
_SCALE_QUANTILE = 0.999  # of the light; the default parameters were fitted with it
_SAMPLED_VOLUMES = 4  # spread over the recording
_SAMPLED_SLICES = 150  # in place of a volume whose length is still unknown
_MOST_CHECKED = 720  # slices of one stack: more are sampled like a recording
# The standard error of the turns, in slices, above which rows may disagree, and their sample.
_SCATTERED, _TURN_SLICES = 0.12, 1600
_FEW_SHOTS = 3  # with so few seams, the likelihood takes an order for its mirror image
_TRIAL_SIDE, _TRIAL_BLOCK = 64, 4  # pixels: of a trial reconstruction, and of its profiles

Solve = Callable[[Measurement], Floats]
"""Reconstructs a measurement, and returns its slices in the order of time."""


def calibrate(
    shots: Any, masks: Any, microscope: Microscope, checkpoint: Checkpoint, solve: Solve | None
) -> tuple[Timeline, Calibration]:
    """Estimate the instrument from a sample of the shots, and lay them out in time."""
    # What was estimated for another recording may describe the instrument, but not this file.
    fresh = {"dark": "auto", "align": True, "mask_order": None, "skip_slices": 0}
    start = microscope.with_estimates(**fresh, **{n: () for n in GAPS if n in microscope.estimated})
    timeline, given = timeline_for(shots.shape, masks.shape, start), as_stack(masks, "masks")
    screening = _screened(shots, given, timeline, checkpoint)
    gaps = zip(GAPS, (screening.dropped, screening.repeated), strict=True)
    start = start.with_estimates(**{name: frames for name, frames in gaps if frames})
    timeline = timeline_for(shots.shape, masks.shape, start)
    pipeline = _Pipeline(shots, given, timeline, screening, checkpoint, solve)
    for step in (
        pipeline.calibrate_masks,
        pipeline.find_bad_pixels,
        pipeline.check_exposure,
        pipeline.measure_noise,
        pipeline.check_scan,
    ):
        checkpoint()
        step()
    return pipeline.result()


def _screened(shots: Any, masks: Floats, timeline: Timeline, checkpoint: Checkpoint) -> Screening:
    coverage, per_volume = normalise_masks(masks).sum(axis=0), timeline.microscope.shots_per_volume
    contrast = float(np.abs(np.diff(coverage)).sum() / coverage.sum())
    is_fixed = _has_time_axis(shots) or bool(per_volume and frame_count(shots) % per_volume == 0)
    return screen(shots, contrast, is_fixed, checkpoint)


def _has_time_axis(shots: Any) -> bool:
    return sum(size > 1 for size in shots.shape[:-2]) == 2


def _sample(timeline: Timeline) -> list[range]:
    """Return a few runs of consecutive shots."""
    if timeline.count == 1 and timeline.depth > _MOST_CHECKED:
        length = max(_SAMPLED_SLICES // timeline.ratio, 3)
        firsts = np.linspace(0, timeline.shots - length, _SAMPLED_VOLUMES).astype(int).tolist()
        return [range(first, first + length) for first in firsts]
    times = np.unique(np.linspace(0, timeline.count - 1, _SAMPLED_VOLUMES).astype(int))
    return [timeline.window(time)[0] for time in times]


class _Pipeline:
    """What is known so far. Each step needs those before it."""

    _registration: MaskRegistration | None = None
    _is_noiseless = False
    _scan: Scan | None = None
    _offset = np.float32(0)
    """A dark level that was reported and not corrected. The checks of the timing allow for it."""
    _estimate: SliceEstimate
    _found_exposure: Exposure
    _conditions: Conditions

    def __init__(
        self,
        file: Any,
        given: Floats,
        timeline: Timeline,
        screening: Screening,
        checkpoint: Checkpoint,
        solve: Solve | None,
    ) -> None:
        self._file, self._timeline, self._checkpoint = file, timeline, checkpoint
        self._microscope = microscope = timeline.microscope
        self._solve, self._screening = solve, screening
        self._runs = _sample(timeline)
        runs = [screening.sound(timeline.frames(run)) for run in self._runs]
        if timeline.count == 1 or not any((run >= 0).any() for run in runs):
            read_frames(file, np.array(sorted(screening.not_finite)[:1] or [-1]))  # it names a NaN
        if not any((run >= 0).any() for run in runs):
            runs = list(map(timeline.frames, self._runs))
        raw = np.concatenate([read_frames(file, run[run >= 0]) for run in runs if (run >= 0).any()])
        self._first_run = max(np.count_nonzero(runs[0] >= 0), 1)
        self._unstamped = (
            ~screening.stamp if screening.stamp is not None else np.ones(raw.shape[1:], bool)
        )
        if screening.stamp is not None:  # so that the estimates below need not know of it
            raw = np.where(screening.stamp, np.median(sample(raw, 20_000)), raw)
        self._raw = raw
        reject_swapped(raw, given)
        self._given = in_order(given, microscope.mask_order)
        self._features = features_of(microscope)
        self._dark = dark_levels.given(microscope, raw.shape[1:])
        self._usable = self._unstamped
        # Masks that have yet to be placed say nothing of where the most light falls.
        alike = given[0].size == raw[0].size
        coverage = normalise_masks(given).sum(axis=0) if alike else np.indices(raw.shape[1:])[1]
        found = microscope.saturation or saturation_level(raw, coverage.reshape(raw.shape[1:]))
        self._saturation = found or screening.saturation
        self._findings: list[str] = []
        self._warnings: list[str | None] = []
        self._estimates: dict[str, Any] = {}

    def calibrate_masks(self) -> None:
        """Clean and place the masks, and find the dark level."""
        microscope = self._microscope
        # The masks and the dark level each need the other, so the first round only gets close.
        for _ in range(2 if microscope.dark == "auto" else 1):
            self._findings = []
            cleaned = self._cleaned()
            self._masks = self._registered(cleaned.masks) if microscope.align else cleaned.masks
            if microscope.dark == "auto":
                usable = self._usable & ~np.logical_or(*self._stuck(self._raw))
                self._estimate_dark(usable)
        if microscope.dark == "auto" and self._registration is None:
            self._masks = (cleaned := self._cleaned()).masks
        if cleaned.noise > _NOTABLE_NOISE:
            self._findings.append(f"The masks were captured with {cleaned.noise:.0%} of noise.")
        if cleaned.unevenness:
            text = diagnostics.describe_flat_field(cleaned.unevenness, microscope.align)
            (self._findings if microscope.align else self._warnings).append(text)

    def _estimate_dark(self, usable: NDArray[np.bool_]) -> None:
        try:
            self._dark = dark_levels.estimate(
                self._raw, self._given, self._masks, usable, self._saturation
            )
        except InputError as error:
            if not self._microscope.estimates("dark"):
                raise
            self._warnings = [f"{error} It was taken to be 0."]
        else:
            if self._microscope.estimates("dark") and dark_levels.is_negligible(
                self._dark, self._raw
            ):
                self._dark = np.zeros((), np.float32)
            self._findings.append(f"The dark level (camera offset) is about {self._dark:.4g}.")
        self._estimates["dark"] = float(self._dark)

    def find_bad_pixels(self) -> None:
        """Find the pixels that do not work, and check the masks against the others."""
        raw, coverage = self._raw, self._masks.sum(axis=0)
        hot, dead = self._stuck(raw - self._dark)
        if dead.any() and self._features.verify_bad_pixels:
            noisy = noise_model.noise_in_dark_pixels(
                raw - self._dark, coverage, self._usable & ~dead
            )
            dead = confirm_dead(dead, raw - self._dark, self._masks, noisy)
        usable = self._usable & ~hot & ~dead
        self._shots, self._valid = corrected(raw, self._dark, usable, self._saturation)
        self._few = few = slice(None, None, max(1, raw.size // _CHECKED_PIXELS))
        shots, valid = self._shots[few], self._valid[few]
        modulation = Modulation.measure(shots, self._masks, valid)
        if self._features.flat_field and (
            offset := dark_levels.mask_offset(self._masks, modulation)
        ):
            said = diagnostics.describe_offset(offset, self._microscope.align)
            (self._findings if self._microscope.align else self._warnings).append(said)
            if self._microscope.align:
                self._masks = normalise_masks(np.maximum(self._masks - offset, 0))
        self._problem = diagnostics.check_masks(
            shots, self._masks, valid, modulation, self._microscope
        )
        # Steep illumination looks like a specimen too, but its masks explain the shots.
        if self._problem:
            self._problem = diagnostics.check_swapped(shots, self._given) or self._problem
        if self._problem:  # under the wrong masks, closed pixels look dead
            dead = np.zeros_like(dead)
        self._usable = self._usable & ~hot & ~dead
        clipped = np.count_nonzero(raw[:, self._usable] >= (self._saturation or np.inf))
        left_out = diagnostics.describe_pixels(
            hot=hot.sum(), dead=dead.sum(), saturated=int(clipped)
        )
        self._warnings = [self._problem, *self._warnings, left_out]
        if diagnostics.is_only_dark_level(self._problem):  # it must not hide a wrong timing
            self._problem, self._offset = None, np.float32(modulation.dark_level(True))

    def check_exposure(self) -> None:
        """Check the shutter and the order of the masks, and correct them where that is allowed."""
        microscope, ratio = self._microscope, len(self._masks)
        order = np.array((self._registration and self._registration.order) or range(ratio))
        given = Exposure.given(microscope, ratio)
        found, sure = (given, True) if self._problem else self._exposure(self._masks[order], given)
        if found.order != given.order:
            self._estimate = self._slice_estimate(self._masks[order[list(found.order)]])
        elif self._problem:
            self._estimate = self._slice_estimate(self._masks[order])
        elif not (sure or ratio == 1):
            self._findings.append(diagnostics.ORDER_UNCONFIRMED)
        # The user's own order, and that of an older result, are questioned but never overruled.
        may_reorder = self._registration is not None and self._features.reorder_masks
        if (
            found.order != given.order
            and not microscope.mask_order
            and (may_reorder or microscope.auto)
        ):
            order, found = order[list(found.order)], found._replace(order=given.order)
            self._warnings += [] if sure else [diagnostics.ORDER_UNCERTAIN]
        changed = () if tuple(order) == given.order else tuple(order.tolist())
        self._masks = self._masks[order]
        self._findings += [diagnostics.describe_order(changed)] if changed else []
        if self._registration:
            self._registration = self._registration.model_copy(update={"order": changed})
        elif changed:
            self._estimates["mask_order"] = changed

        timing = found.timing()
        if (
            not microscope.estimates("rolling_shutter")
            and found.rolling_shutter != given.rolling_shutter
        ):
            del timing["readout"]  # it is that of another shutter
        self._estimates |= timing
        self._microscope = microscope.with_estimates(**timing)
        used = Exposure.given(self._microscope, ratio)
        self._warnings += diagnostics.describe_exposure(found, used, microscope)
        if microscope.estimates("rolling_shutter") or microscope.estimates("readout"):
            self._findings += diagnostics.describe_shutter(used)
        self._found_exposure = found

    def measure_noise(self) -> None:
        """Measure the intensity scale and the noise."""
        shots, valid = self._shots[self._few], self._valid[self._few]
        coverage = self._masks.sum(axis=0)
        scale = _intensity_scale(shots, coverage, valid)
        is_guess = self._microscope.dark == "auto" and self._features.infer_noise
        shown = noise_model.noise_in_dark_pixels(shots, coverage, valid, exact_zero=not is_guess)
        if shown is None and self._is_noiseless and self._features.infer_noise:
            shown = False
        noise, noisy = noise_model.estimate_noise(self._shots, self._masks, self._valid, shown)
        noisy = noisy if self._features.infer_noise else shown
        noise_profile = noise_model.noise_profile_of(
            self._estimate, noise, float(coverage.mean()), scale
        )
        self._conditions = Conditions(scale, noisy, noise, noise_profile, self._registration)
        self._findings += _describe_noise(noise, noisy, scale)

    def check_scan(self) -> None:
        """Estimate the scan, fill it in with `auto`, and warn where it contradicts the settings."""
        found, microscope = self._found_exposure, self._microscope
        timeline = replace(self._timeline, microscope=microscope)
        if not self._problem:
            masks = self._masks[list(found.order)]
            timing = microscope.replace(**found.timing())
            read = self._patches(masks, SCAN_PATCHES)
            self._scan = estimate_scan(read, frame_count(self._file), len(masks), timing)
        if (
            self._scan
            and self._solve
            and (microscope.estimates("skip_slices") or microscope.estimates("period"))
        ):
            gaps = {
                name: getattr(self._scan, name) for name in ("dropped_frames", "repeated_frames")
            }
            stream = Timeline.of(self._file.shape, len(masks), timing.replace(**gaps))
            trial = functools.partial(self._trial, self._solve, stream, masks)
            self._scan = refine_turns(self._scan, trial, stream.shots, len(masks))
        estimates, findings, warnings = reconcile(self._scan, timeline, _has_time_axis(self._file))
        self._estimates |= estimates
        self._findings += findings
        self._warnings += warnings

    def _trial(
        self, solve: Solve, stream: Timeline, masks: Floats, run: range
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reconstruct the part of some shots that changes most."""
        y, x = densest_window(np.sqrt(smooth(self._shots.std(axis=0))), (_TRIAL_SIDE,) * 2)
        frames, ratio = self._screening.sound(stream.frames(run)), len(masks)
        raw = np.concatenate(
            [read_frames(self._file, frames[n : n + 8])[:, y, x] for n in range(0, len(run), 8)]
        )
        dark = np.broadcast_to(self._dark, self._usable.shape)[y, x]
        shots, valid = corrected(raw, dark, self._usable[y, x], self._saturation)
        delay = row_delays(len(self._usable), ratio, stream.microscope)[y]
        slices = run.start * ratio + np.arange(len(run) * ratio + math.ceil(delay.max()))
        order = mask_order(slices, ratio, stream.microscope)
        model = ForwardModel(masks[:, y, x].copy(), order, delay, valid)
        volume = solve(Measurement(shots, model, np.zeros(1), slices[:0], self._conditions))
        blocks = Patches.tiling(volume.shape[1:], _TRIAL_BLOCK).cut(volume[: len(run) * ratio])
        return blocks.mean(axis=1, dtype=float), seen_slices(frames >= 0, ratio, delay.max() / 2)

    def _exposure(self, masks: Floats, given: Exposure) -> tuple[Exposure, bool]:
        """Return the exposure that fits best, and whether the shots are sure of its order.

        The joint search is slow, so without `auto` it only settles what two quick checks doubt.
        """
        microscope = self._microscope
        self._estimate = self._slice_estimate(masks)
        shots = self._timeline.shots
        series = []
        for patches, slices in (QUICK_SAMPLE, FULL_SAMPLE):
            count = min(max(slices // len(masks), 8), shots)
            frames = self._timeline.frames(range(first := (shots - count) // 2, first + count))
            series.append(functools.partial(self._patches(masks, patches), frames, first))
        quick, full = map(functools.cache, series)
        better, sure = check_sequence(self._estimate, microscope)
        if shots <= _FEW_SHOTS and (shutter := undeclared_shutter(full(), given)):
            return shutter, sure
        if not (microscope.auto or better or doubts_shutter(quick(), given)):
            return given, sure
        may_reverse = given.reverse_masks or bool(better and better.reverse_masks)
        found, is_clear = estimate_exposure(quick(), full(), given, may_reverse)
        if microscope.estimates("rolling_shutter") and not found.rolling_shutter:
            found = self._shutter_by_scan(masks, found)
        if shots <= _FEW_SHOTS:
            if better is None:
                return (found if found.order == given.order else given), sure
            readout = given.readout if better.shutter == given.rolling_shutter else 1
            return Exposure(better.order, better.shutter, readout, better.reverse_masks), sure
        if is_clear or found != given or better is None or better.shutter != given.rolling_shutter:
            return found, is_clear or (sure and found == given and better is None)
        return given._replace(order=better.order, reverse_masks=better.reverse_masks), sure

    def _shutter_by_scan(self, masks: Floats, found: Exposure) -> Exposure:
        """A smooth specimen hides the seams between shots, but a wrong shutter blurs its scan."""
        read = self._patches(masks[list(found.order)], SCAN_PATCHES)

        def scan_under(exposure: Exposure) -> Scan | None:
            frames = min(frame_count(self._file), _TURN_SLICES // len(masks))
            timing = self._microscope.replace(**exposure.timing())
            return estimate_scan(read, frames, len(masks), timing)

        if (own := scan_under(found)) is None or own.error < _SCATTERED:
            return found
        scans = {each: scan_under(each) for each in rolling_shutters(found, [1])}
        better = {each: scan for each, scan in scans.items() if scan and scan.is_clearer_than(own)}
        if not better:
            return found
        best = min(better, key=lambda each: better[each].error)
        for each in (best._replace(readout=readout) for readout in (0.75, 0.5)):
            if (scan := scan_under(each)) and scan.bidirectional and scan.is_clearer_than(own):
                better[each] = scan
        return min(better, key=lambda each: better[each].error)

    def _slice_estimate(self, masks: Floats) -> SliceEstimate:
        run = slice(self._first_run)
        shots = np.where(self._valid[run], self._shots[run] - self._offset, np.float32(0))
        return SliceEstimate.of(shots, masks, self._valid[run], self._runs[0].start)

    def _patches(self, masks: Floats, most: int) -> PatchReader:
        patches = choose_patches(self._shots, masks, self._usable, most)

        def read(frames: NDArray[np.int64]) -> Floats:
            self._checkpoint()
            return read_frames(self._file, self._screening.sound(frames))

        dark = self._dark + self._offset
        return PatchReader(patches, masks, read, dark, self._usable, self._saturation)

    def result(self) -> tuple[Timeline, Calibration]:
        """Return all that was found."""
        # Whatever was open to estimation stays so, even if it keeps its default.
        unchanged = {name: getattr(self._microscope, name) for name in ESTIMABLE}
        microscope = self._microscope
        if microscope.auto:
            microscope = microscope.with_estimates(**unchanged | self._estimates)
        timeline = timeline_for(self._file.shape, self._given.shape, microscope)
        if microscope.auto:
            require_volumes(1, timeline.volume_shape(self._raw.shape), NO_TIMING)
        estimates = {name: getattr(microscope, name) for name in microscope.estimated}
        warnings = *self._warnings, *describe_gaps(timeline), timeline.warning()
        warnings = *diagnostics.describe_screening(self._screening, timeline), *warnings
        warnings += (diagnostics.check_time_axis(self._file.shape, timeline),)
        return timeline, Calibration(
            masks=self._masks,
            dark=self._dark,
            usable=self._usable,
            saturation=self._saturation,
            conditions=replace(self._conditions, estimates=estimates),
            findings=tuple(self._findings),
            warnings=tuple(filter(None, warnings)),
            peak=float(self._shots.max()),
            screening=self._screening,
            scan=self._scan,
        )

    def _stuck(self, shots: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        if not self._features.verify_bad_pixels and len(shots) < 3:
            return np.zeros_like(self._usable), np.zeros_like(self._usable)
        return stuck_pixels(shots, self._masks.sum(axis=0) * self._usable)

    def _cleaned(self) -> Cleaned:
        masks = dark_levels.subtract_from_masks(self._given, self._dark)
        return clean_masks(masks) if self._features.flat_field else Cleaned(normalise_masks(masks))

    def _registered(self, masks: Floats) -> Floats:
        shots, saved = self._raw - self._dark, self._microscope.calibration
        unclipped = np.asarray((self._raw < (self._saturation or np.inf)).all(axis=0))
        if (
            self._registration is None or self._registration.warp is None
        ):  # a warp owes nothing to the dark level
            self._registration = verify_registration(
                saved, shots, masks, unclipped, self._microscope
            )
        is_optional = self._microscope.estimates("align") and masks.shape[1:] == shots.shape[1:]
        self._estimates["align"] = self._registration is not None
        if self._registration is None and is_optional:  # `find_bad_pixels` warns if they are wrong
            return masks
        if self._registration is None:
            raise InputError(f"The masks could not be registered: {diagnostics.NOT_FOUND}")
        if saved and self._registration is not saved:
            self._findings.append("The saved calibration does not fit, so it was made again.")
        self._findings.append(f"The masks were {self._registration.describe()}.")
        seen, self._usable = apply_registration(shots, masks, self._registration)
        self._is_noiseless = noise_model.is_noiseless_outside(shots, ~self._usable)
        self._usable &= self._unstamped
        return seen


def _intensity_scale(shots: Floats, coverage: Floats, valid: NDArray[np.bool_]) -> float:
    """A high quantile of the light per open mask, among pixels that have any."""
    light = sample(shots * valid / np.maximum(coverage, 1), 100_000)
    light = light[light > 0]
    return min(max(float(np.quantile(light, _SCALE_QUANTILE)), 1e-30), 1e30) if light.size else 1.0


def _describe_noise(noise: Noise, noisy: bool | None, scale: float) -> list[str]:
    if noisy is False or not noise.gain:
        return []
    text = f"Signal: about {float(f'{scale / noise.gain:.2g}'):g} photons at the brightest voxels"
    return [f"{text}." if noisy else f"{text}, if the specimen's own texture counts as noise."]

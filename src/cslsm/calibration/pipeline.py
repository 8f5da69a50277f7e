"""Calibration, stage by stage. Each is a function of those before it, and none calls the solver.

    screen → instrument → rows → scan → verify → Estimates, Findings

The instrument and the rows are fitted to samples. The scan is followed through every frame, and
the masks are tested in the same pass.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import as_stack
from cslsm._findings import Finding
from cslsm._types import Checkpoint, Floats
from cslsm.acquisition.conditions import Noise
from cslsm.acquisition.estimates import Estimates, first_guess
from cslsm.acquisition.masks import normalise_masks
from cslsm.acquisition.microscope import ESTIMABLE, GAPS, WAVEFORM, Microscope, features_of
from cslsm.acquisition.timing import Timeline, require_volumes, timeline_for
from cslsm.calibration import diagnostics
from cslsm.calibration.correction import Calibration, Instrument
from cslsm.calibration.darkness import dark_frames
from cslsm.calibration.frames import read_frames
from cslsm.calibration.instrument import InstrumentFit, fit_instrument
from cslsm.calibration.joins import check_joins
from cslsm.calibration.rows.few_shots import MOST_SHOTS, fit_few_shots
from cslsm.calibration.rows.fit import FULL_SAMPLE, QUICK_SAMPLE, RowFit, fit_rows
from cslsm.calibration.rows.likelihood import Hypothesis, PairSampler, PatchPairs
from cslsm.calibration.rows.reconcile import reconcile_rows
from cslsm.calibration.sampling import sample_of
from cslsm.calibration.scan.chunks import CellEstimator
from cslsm.calibration.scan.reconcile import NO_TIMING, is_evidence, scan_estimates, scan_notes
from cslsm.calibration.scan.result import Scan
from cslsm.calibration.scan.tracking import Expectation, ScanTracker
from cslsm.calibration.screening import Screening, screen
from cslsm.calibration.signal import describe_signal, measure_conditions
from cslsm.calibration.slices import SliceEstimate
from cslsm.calibration.verification.masks import MaskTest
from cslsm.calibration.verification.volumes import undecided_gaps, verify_volumes, without_scan

_BATCH_PIXELS = 4_000_000


@dataclass(frozen=True)
class Stream:
    """The shots of a file in the order of time, corrected as far as is known."""

    file: Any
    timeline: Timeline
    screening: Screening
    instrument: Instrument
    sample: Floats
    """Some corrected shots, from which to choose the places that are followed."""
    checkpoint: Checkpoint

    @functools.cached_property
    def light(self) -> NDArray[np.float64]:
        """The light of each frame of the file, in units of the camera's noise."""
        return self.screening.brightness.light(float(np.mean(self.instrument.dark)))

    def batches(self, shots: range) -> Iterator[tuple[range, Floats]]:
        """Yield some shots, a few at a time, with NaN where a frame or a pixel has no data.

        Pixels that never work are 0.
        """
        instrument = self.instrument
        size = max(1, _BATCH_PIXELS // instrument.usable.size)
        for first in shots[::size]:
            self.checkpoint()
            batch = range(first, min(first + size, shots.stop))
            raw = read_frames(self.file, self.screening.sound(self.timeline.frames(batch)))
            light = raw - instrument.dark
            light *= instrument.usable
            yield batch, light

    def pair_sampler(self, patches: int) -> PairSampler:
        """Return what cuts so many patches for the likelihood of the rows."""
        timeline = self.timeline
        is_in_step = timeline.is_in_step and not timeline.microscope.bidirectional
        volume = timeline.depth // timeline.ratio if is_in_step else None
        return PairSampler(self.sample, self.instrument, patches, volume)


def calibrate(
    shots: Any, masks: Any, microscope: Microscope, checkpoint: Checkpoint
) -> tuple[Timeline, Calibration]:
    """Estimate the instrument and the timing, test them, and lay the shots out in time."""
    given_masks = as_stack(masks, "masks")

    def laid_out(estimates: Estimates) -> Timeline:
        return timeline_for(shots.shape, masks.shape, estimates.applied_to(microscope))

    estimates = first_guess(microscope)
    screening = _screened(shots, given_masks, laid_out(estimates), checkpoint)
    estimates |= _gaps(microscope, screening.gaps.dropped, screening.gaps.repeated)
    timeline = laid_out(estimates)
    sample = sample_of(shots, timeline, screening)
    checkpoint()
    fit = fit_instrument(sample, given_masks, timeline.microscope, screening.saturation)
    sampled, valid = fit.instrument.corrected(sample.raw)
    offset = np.float32(fit.offset)
    without_offset = replace(fit.instrument, dark=fit.instrument.dark + offset)
    sampled_light = np.where(valid, sampled - offset, np.float32(0))
    stream = Stream(shots, timeline, screening, without_offset, sampled_light, checkpoint)

    rows = _fit_rows(stream, fit, microscope) if fit.explains_shots else None
    fit = _with_rows(fit, rows, microscope)
    estimates |= fit.estimates
    conditions = measure_conditions(sample, fit, laid_out(estimates).rows, timeline.microscope)
    scan = None
    findings = list(fit.findings)
    if rows is not None:
        scan, mask_findings = _follow(stream, rows, microscope, conditions.noise)
        findings = mask_findings + findings
    of_joins = check_joins(shots, scan, microscope, timeline)
    timeline, estimates, scan_findings = _with_scan(scan, estimates, microscope, laid_out)
    scan_findings = scan_findings if fit.explains_shots else []
    if microscope.auto:
        require_volumes(1, timeline.volume_shape(shots.shape), f"{NO_TIMING}.")

    cycle = timeline.period * timeline.waveform.sweeps_per_cycle / timeline.ratio
    dark = [n for n in screening.sound(dark_frames(stream.light, cycle)).tolist() if n >= 0]
    findings = [
        *of_joins,
        *diagnostics.describe_screening(screening, timeline),
        *diagnostics.describe_dark_frames(dark, timeline),
        *findings,
        *describe_signal(sampled, fit.instrument.masks, conditions),
        *scan_findings,
        *undecided_gaps(screening.gaps.suspected, scan, timeline),
        *diagnostics.describe_gaps(timeline),
        *diagnostics.check_layout(shots.shape, timeline),
    ]
    # Whatever was open to estimation stays so, even if it keeps its default.
    filled = timeline.microscope
    names = [name for name in ESTIMABLE if microscope.auto and microscope.estimates(name)]
    names += [name for name in filled.estimated if microscope.estimates(name)]
    estimates = Estimates(**{name: getattr(filled, name) for name in names})
    return laid_out(estimates), Calibration(
        **vars(fit.instrument),
        conditions=replace(conditions, estimates=estimates, findings=tuple(findings)),
        peak=float(sampled.max()),
        screening=screening,
        scan=scan,
        dark_frames=tuple(dark),
    )


def _gaps(microscope: Microscope, *found: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """Return the dropped and the repeated frames as fields, where there are any."""
    gaps = zip(GAPS, found, strict=True)
    return {name: frames for name, frames in gaps if frames and microscope.estimates(name)}


def _screened(shots: Any, masks: Floats, timeline: Timeline, checkpoint: Checkpoint) -> Screening:
    coverage = normalise_masks(masks).sum(axis=0)
    contrast = float(np.abs(np.diff(coverage)).sum() / coverage.sum())
    per_volume = timeline.microscope.shots_per_volume
    if timeline.is_divided_by_file:
        per_volume = timeline.depth // timeline.ratio
    return screen(shots, contrast, per_volume, checkpoint)


def _held_order(fit: InstrumentFit, microscope: Microscope) -> tuple[int, ...]:
    """Return the order that an earlier calibration found, or else the masks' own."""
    ratio = len(fit.instrument.masks)
    earlier = microscope.mask_order if microscope.estimates("mask_order") else None
    order = (fit.registration and fit.registration.order) or earlier or ()
    return tuple(order) if len(order) == ratio else tuple(range(ratio))


def _fit_rows(stream: Stream, fit: InstrumentFit, microscope: Microscope) -> RowFit:
    def sampled(patches: int, slices: int) -> PatchPairs:
        sampler = stream.pair_sampler(patches)
        run = _brightest_run(stream, max(slices // stream.timeline.ratio, 8))
        light = np.concatenate([sampler.cut(shots) for _, shots in stream.batches(run)])
        return sampler.pairs_of(light, np.array(run))

    held = Hypothesis(microscope.row_timing, _held_order(fit, microscope))
    full = functools.partial(sampled, *FULL_SAMPLE)
    if 1 < len(stream.sample) == stream.timeline.shots <= MOST_SHOTS:
        instrument = stream.instrument
        valid = np.broadcast_to(instrument.usable, stream.sample.shape)
        estimate = SliceEstimate.of(stream.sample, instrument.masks, valid)
        return fit_few_shots(full(), estimate, held, microscope.auto or microscope.align)
    return fit_rows(sampled(*QUICK_SAMPLE), full, held, thorough=microscope.auto)


def _brightest_run(stream: Stream, length: int) -> range:
    """Return the consecutive shots with the most light, or the first of those that come near."""
    timeline = stream.timeline
    length = min(length, timeline.shots)
    frames = stream.screening.sound(timeline.frames(range(timeline.shots)))
    light = np.sqrt(np.nan_to_num(stream.light, posinf=1).clip(0))[frames] * (frames >= 0)
    totals = np.convolve(light, np.ones(length), "valid")
    first = int(np.argmax(totals >= 0.95 * totals.max()))
    return range(first, first + length)


def _with_rows(fit: InstrumentFit, rows: RowFit | None, microscope: Microscope) -> InstrumentFit:
    """Put the masks in their order, and add what the fit of the `rows` estimated and found."""
    order = _held_order(fit, microscope)
    if rows is not None:
        # The user's own order, and that of an older result, are questioned but never overruled.
        by_registration = fit.registration is not None and features_of(microscope).reorder_masks
        may_reorder = microscope.estimates("mask_order") or (
            by_registration and not microscope.mask_order
        )
        estimates, findings = reconcile_rows(rows, order, microscope, may_reorder)
        fit = fit._replace(estimates=fit.estimates | estimates, findings=(*fit.findings, *findings))
        order = rows.hypothesis.order if may_reorder else order
    instrument = replace(fit.instrument, masks=fit.instrument.masks[list(order)])
    changed = () if order == tuple(sorted(order)) else order
    if fit.registration:
        registration = fit.registration.model_copy(update={"order": changed})
        return fit._replace(instrument=instrument, registration=registration)
    estimates = fit.estimates | {"mask_order": changed or None}
    return fit._replace(instrument=instrument, estimates=estimates)


def _follow(
    stream: Stream, rows: RowFit, given: Microscope, noise: Noise
) -> tuple[Scan | None, list[Finding]]:
    """Read every shot once. Return the scan, and the outcome of the test of the masks."""
    timeline = stream.timeline
    instrument = stream.instrument
    timing, order = rows.hypothesis
    masks = instrument.masks[list(order)]
    estimator = CellEstimator(masks, timing, stream.sample, instrument.usable)
    suspected = stream.screening.gaps.suspected if given.estimates("dropped_frames") else {}
    expected = Expectation.of(given, timeline, suspected, stream.light)
    too_soft = diagnostics.check_contrast(masks[:, instrument.usable])
    # Under a blur of 0.8 pixels, the heart's two-way scan was taken for a one-way one.
    expected = expected._replace(is_two_way=bool(too_soft) and given.bidirectional)
    tracker = ScanTracker(estimator, expected)
    pairs = stream.pair_sampler(QUICK_SAMPLE[0])
    test = MaskTest(
        stream.sample, timing.exposed(masks)[0], instrument.usable, pairs, timeline.shots
    )
    for batch, shots in stream.batches(range(timeline.shots)):
        tracker.add(shots, timeline.frames(batch))
        test.add(shots, np.array(batch))
    scan = tracker.finish()
    frames = timeline.frames(range(timeline.shots))
    findings = test.findings(rows, noise, frames, shows_scan=scan is not None)
    findings = [*too_soft, *findings] if scan else findings
    return scan and scan.including(timeline.microscope), findings


def _with_scan(
    scan: Scan | None,
    estimates: Estimates,
    given: Microscope,
    laid_out: Callable[[Estimates], Timeline],
) -> tuple[Timeline, Estimates, list[Finding]]:
    """Add what the `scan` shows to the `estimates`, and test the timeline that results."""
    if scan is not None:
        # Without `auto`, the shots alone change nothing: the timestamps must show the gap too.
        gaps = scan.gaps
        estimates |= (
            _gaps(given, gaps.dropped, gaps.repeated)
            if given.auto
            else _gaps(given, gaps.confirmed, ())
        )
    timeline = laid_out(estimates)
    if scan is None:
        # A period that was estimated from another file is better than none.
        is_recording = given.period and timeline.recorded >= 2 * given.period
        if is_recording and not timeline.is_divided:
            estimates |= {name: getattr(given, name) for name in WAVEFORM}
            timeline = laid_out(estimates)
        return timeline, estimates, without_scan(given, timeline)
    if timeline.is_divided and not is_evidence(scan, timeline):
        return timeline, estimates, []
    notes = []
    if given.auto:
        estimates |= scan_estimates(scan, timeline)
        timeline = laid_out(estimates)
        notes = scan_notes(scan, given, timeline)
    return timeline, estimates, notes + verify_volumes(scan, given, timeline)

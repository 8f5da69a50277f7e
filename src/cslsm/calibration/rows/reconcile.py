"""Setting the fit of the rows against the settings: what is filled in, and what is said."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cslsm._findings import Finding
from cslsm.acquisition.estimates import Estimates
from cslsm.acquisition.microscope import Microscope
from cslsm.acquisition.rows import RowTiming
from cslsm.calibration.rows.fit import RowFit

_SAME = 0.3  # slices: a smaller difference from a given time is not reported

_ORDER_UNCONFIRMED = Finding.note(
    "mask-order-unconfirmed",
    "These shots cannot confirm the order of the masks. That takes several shots of a specimen "
    "that fills the depth.",
)
_ORDER_UNCERTAIN = Finding(
    "mask-order-uncertain",
    "The order of the masks was corrected, but another order fits nearly as well, so slices may "
    "lie at the wrong depth.",
    "Calibrate on more shots, or give the order (--mask-order)",
)
_OUT_OF_ORDER = Finding(
    "masks-out-of-order",
    "Some masks seem to be out of order in their file, so slices lie at the wrong depth.",
    "Save them in the order in which they were shown, and not by name, as in 1, 10, 11, 2",
)


def reconcile_rows(
    fit: RowFit, held_order: tuple[int, ...], microscope: Microscope, may_reorder: bool
) -> tuple[Estimates, list[Finding]]:
    """Fill in what is open, and question what is not. Nothing that was given is overruled."""
    found, order = fit.hypothesis
    ratio = len(order)
    estimates = _estimates(found, microscope)
    filled = estimates.applied_to(microscope)
    disagreements = list(_disagreements(found, filled.row_timing, ratio))
    if order != held_order and not may_reorder:
        disagreements.insert(0, _wrong_order(order, microscope))
    findings = [_warning(disagreements, microscope)] if disagreements else []
    if not fit.is_sure_of_order and ratio > 1 and (order == held_order or may_reorder):
        findings.append(_ORDER_UNCONFIRMED if order == held_order else _ORDER_UNCERTAIN)
    if fit.is_out_of_order:
        findings.append(_OUT_OF_ORDER)
    used = order if may_reorder else held_order
    if used != tuple(range(ratio)):
        text = f"The masks were shown in the order {','.join(map(str, used))}."
        findings.append(Finding.note("mask-order", text))
    if microscope.auto:
        findings += [Finding.note("rows", text) for text in _described(filled.row_timing)]
    return estimates, findings


def _estimates(found: RowTiming, microscope: Microscope) -> Estimates:
    values = found._asdict()
    held = microscope.row_timing
    is_overruled = found.rolling_shutter != held.rolling_shutter
    if is_overruled and not microscope.estimates("rolling_shutter"):
        del values["readout"], values["mask_latency"]  # they are those of another shutter
    if held.reverse_masks and not microscope.estimates("reverse_masks"):
        del values["exposure"]
    if held.exposure < 1 and not microscope.estimates("exposure"):
        del values["reverse_masks"]
    return Estimates(**values)


class _Disagreement(NamedTuple):
    text: str
    changes: dict[str, Any]


def _warning(disagreements: list[_Disagreement], microscope: Microscope) -> Finding:
    """Return one warning for all, since the values were fitted together, and fit only together."""
    text = " ".join(each.text for each in disagreements)
    changes = {name: value for each in disagreements for name, value in each.changes.items()}
    advice = "Give that"
    if changes.keys() == {"mask_order"} and not (microscope.align or microscope.mask_order):
        advice = "Turn on mask registration (--align), or give the order"
    return Finding("rows", text, advice, changes, is_estimable=True)


def _disagreements(found: RowTiming, used: RowTiming, ratio: int) -> Iterator[_Disagreement]:
    """Yield each way in which what was `found` differs from what will be `used`."""
    if found.reverse_masks != used.reverse_masks:
        text = "Every shot seems to have the masks in the same order."
        if found.reverse_masks:
            text = "Every second shot seems to run through the masks in reverse order."
        yield _Disagreement(text, {"reverse_masks": found.reverse_masks})
    shutter = found.rolling_shutter
    if used.rolling_shutter and not shutter:
        text = "The masks do not explain the shots with a rolling shutter: a global one fits."
        yield _Disagreement(text, {"rolling_shutter": "global", "readout": None})
    elif shutter != used.rolling_shutter or abs(found.readout - used.readout) * ratio > _SAME:
        text = (
            "The masks do not explain the shots row by row: the camera seems to have a rolling "
            f"shutter that reads {shutter} in {found.readout:.1%} of a frame."
        )
        yield _Disagreement(text, {"rolling_shutter": shutter, "readout": found.readout})
    if abs(found.exposure - used.exposure) * ratio > _SAME:
        text = (
            f"The camera seems to expose for {found.exposure:.0%} of the frame time, not "
            f"{used.exposure:.0%}, so some slices come out too bright or too dim."
        )
        yield _Disagreement(text, {"exposure": found.exposure})
    if abs(found.mask_latency - used.mask_latency) > _SAME:
        text = f"The masks seem to come {_lateness(found)}."
        yield _Disagreement(text, {"mask_latency": found.mask_latency})


def _wrong_order(order: tuple[int, ...], microscope: Microscope) -> _Disagreement:
    first = order[0]
    ratio = len(order)
    if order[1] == (first + 1) % ratio:
        how = f"each shot starts at mask {first}"
    else:
        how = "they run backwards" + ("" if first == ratio - 1 else f", from mask {first}")
    given = microscope.mask_order or range(ratio)
    return _Disagreement(
        f"The masks seem to be in the wrong order: {how}, so slices land at the wrong depth.",
        {"mask_order": tuple(given[place] for place in order)},
    )


def _described(timing: RowTiming) -> list[str]:
    texts = ["No rolling shutter shows."]
    if timing.rolling_shutter:
        texts = [f"Rolling shutter: {timing.rolling_shutter}, in {timing.readout:.1%} of a frame."]
    if timing.exposure < 1:
        texts.append(f"Each row is exposed for {timing.exposure:.0%} of the frame time.")
    if timing.mask_latency:
        texts.append(f"The masks come {_lateness(timing)}.")
    if timing.reverse_masks:
        texts.append("Every second shot runs through the masks in reverse order.")
    return texts


def _lateness(timing: RowTiming) -> str:
    side = "before" if timing.mask_latency < 0 else "after"
    return f"{abs(timing.mask_latency):.2f} mask periods {side} the camera's first row"

"""The table of an experiment, with one row for each recording."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cslsm.calibration.verification import outcome_of
from cslsm.timelapse.channels import Channel

if TYPE_CHECKING:
    from cslsm.timelapse.heartbeats.rhythm import Beats

OK = "ok"
FAILED = "failed"
_FIRST = "file", "group", "status"
_BEATS = "beats_per_minute", "variability", "beats", "irregular_beats", "volumes_per_beat"
_TIMING = "volumes", "slices", "volumes_per_second", "scan", "period", "skip_slices", "checks"
_TEXTS = "result", "error", "warnings"


def timing_cells(channels: Sequence[Channel]) -> dict[str, Any]:
    """Return the timing of calibrated shots, and whether it passed the tests."""
    timeline = channels[0].acquisition.timeline
    microscope = timeline.microscope
    findings = (each.acquisition.calibration.conditions.findings for each in channels)
    return {
        "volumes": timeline.count,
        "slices": timeline.depth,
        "volumes_per_second": _rounded(channels[0].settings.volume_rate),
        "scan": "two-way" if microscope.bidirectional else "one-way",
        "period": timeline.period,
        "skip_slices": microscope.skip_slices,
        "checks": outcome_of(list(findings)),
    }


def beat_cells(beats: "Beats") -> dict[str, Any]:
    """Return the figures of a heart. The means are over all its beats, regular or not."""
    return {
        "beats_per_minute": _rounded(beats.mean_rate),
        "variability": _rounded(beats.variability),
        "beats": len(beats.periods),
        "irregular_beats": int(beats.irregular.sum()),
        "volumes_per_beat": _rounded(beats.mean_period),
        "rhythm": " ".join(beats.summary().split()),
    }


def table_of(rows: Sequence[dict[str, Any]], with_beats: bool) -> list[dict[str, Any]]:
    """Return rows that all have the same columns. What could not be had is None."""
    of_beats = _BEATS if with_beats else ()
    columns = *_FIRST, *of_beats, *_TIMING, *_TEXTS, *(["rhythm"] if with_beats else [])
    return [{column: row.get(column) for column in columns} for row in rows]


def _rounded(value: float | None) -> float | None:
    return None if value is None or value != value else float(f"{value:.5g}")

"""The results of an assessment, and their summary in words."""

import math
import operator
from dataclasses import dataclass, field

from cslsm._types import Floats
from cslsm.acquisition.timing import Region
from cslsm.analysis.assessment.blobs import Blob
from cslsm.analysis.assessment.injection import Injection
from cslsm.solver.settings import Settings

_FREE_BINNING = 0.15  # dB of the held-out score; see benchmarks/binning.py
_MIN_SCORE_CHANGE = 0.03  # dB; a smaller change of the held-out score is reported as none
# The interpretation of a peak recovery of at least each value.
_ADVICE = (
    (0.8, "Positions and shapes are reliable, and intensities approximate."),
    (0.55, "Objects can be counted and located, but appear dimmer and larger than they are."),
    (0.3, "Bright objects can be located, but do not measure their size or brightness."),
    (-math.inf, "The result does not support conclusions about single objects."),
)


def _alias(name: str) -> property:
    """Return a read-only property that keeps a field's released name working."""
    return property(operator.attrgetter(name), doc=f"An alias of `{name}`.")


@dataclass(frozen=True)
class Probe:
    """Gaussian blobs of one size and brightness, injected at several positions."""

    sigma: float
    """The standard deviation in voxels, the same on each axis."""
    brightness: float
    """The probe's peak, in the units of the volume."""
    peak_recovery: float
    """The median recovered peak, as a fraction of `brightness`."""
    found: float
    """The fraction of the probe's copies that stand out, at the right depth."""
    copies: int

    kept = _alias("peak_recovery")


@dataclass(frozen=True)
class AssessedRegion:
    """A part of the volume that was assessed, with arrays of its shape."""

    region: Region
    volume: Floats = field(repr=False)
    injections: dict[float | None, Injection] = field(repr=False)
    """The first injection for each probe σ. The key None is for typical objects."""


@dataclass(frozen=True)
class Assessment:
    """The quality of a reconstruction. A figure that could not be measured is NaN."""

    score: float
    """The held-out score in dB: how well pixels withheld from the solver are predicted. Higher is
    better. It ranks settings on the same shots, and is not a PSNR."""
    peak_recovery: float
    """The fraction of a typical object's peak that the reconstruction recovers."""
    probes: tuple[Probe, ...]
    lateral_blur: float
    """The blur added in XY: the recovered full width at half maximum of the smallest probe, minus
    its own 2.35 voxels in quadrature. In `unit`, and at least one voxel."""
    axial_blur: float
    """The blur that the reconstruction adds along Z, in voxels."""
    axial_crosstalk: float
    """The fraction of a typical object's intensity that is recovered in the wrong slices."""
    detection_limit: float
    """The lowest peak at which probes of a typical size are detected, or infinity."""
    settings: Settings
    """The settings used, with the defaults filled in."""
    typical: Blob = field(repr=False)
    score_uncoupled: float | None = field(repr=False)
    """With `temporal`, the held-out score without temporal coupling."""
    crops: tuple[AssessedRegion, ...] = field(repr=False)
    score_unbinned: float | None = field(default=None, repr=False)
    """With `binning`, the held-out score at full resolution."""

    kept = _alias("peak_recovery")
    resolution_across = _alias("lateral_blur")
    resolution_along = _alias("axial_blur")
    misplaced = _alias("axial_crosstalk")
    faintest = _alias("detection_limit")

    @property
    def unit(self) -> str:
        """The unit of the blur: µm, or voxels if the voxel size is unknown."""
        return "µm" if self.settings.voxel_size else "voxels"

    def summary(self) -> str:
        """Return the findings as one paragraph."""
        return " ".join(self.sentences())

    def verdict(self) -> str:
        """Return in one sentence what the result can be used for."""
        if math.isnan(self.peak_recovery):
            return "No probe could be injected, so peak recovery was not measured."
        return next(text for minimum, text in _ADVICE if self.peak_recovery >= minimum)

    def figures(self) -> dict[str, str]:
        """Return the figures that were measured, by name, as short texts for a table."""
        limit = self.detection_limit / self.typical.peak
        unit = self.unit[:3]
        table = {
            "Peak recovery": f"{self.peak_recovery:.0%}",
            "Axial crosstalk": f"{self.axial_crosstalk:.0%}",
            "Blur in XY": f"{self.lateral_blur:.2g} {unit}",
            "Blur in Z": f"{self.axial_blur:.2g} {unit}",
            "Detection limit": ">100%" if math.isinf(limit) else f"{limit:.0%}",
            "Held-out score": f"{self.score:.2f} dB",
        }
        for name, other in (("Neighbours", self.score_uncoupled), ("Binning", self.score_unbinned)):
            table |= {} if other is None else {name: f"{self.score - other:+.2f} dB"}
        return {name: text for name, text in table.items() if "nan" not in text}

    def sentences(self) -> list[str]:
        """Return the findings as a list, the most important first."""
        if math.isnan(self.peak_recovery):
            return [self.verdict()]
        lines = [f"Peak recovery: {self.peak_recovery:.0%} for a typical object. {self.verdict()}"]
        if not math.isnan(self.axial_blur):
            lines.append(
                f"Added blur: {self.lateral_blur:.2g} {self.unit} lateral (XY), "
                f"{self.axial_blur:.2g} {self.unit} axial (Z)."
            )
        lines.append(
            f"Axial crosstalk: {self.axial_crosstalk:.0%} of a typical object's intensity appears "
            "in the wrong slices."
        )
        lines.append(self._describe_detection_limit())
        if self.score_uncoupled is not None:
            lines.append(_describe_coupling(self.score - self.score_uncoupled))
        if self.score_unbinned is not None:
            lines.append(_describe_binning(self.score_unbinned - self.score))
        return lines

    def _describe_detection_limit(self) -> str:
        if not math.isfinite(self.detection_limit):
            return "Detection limit: not reached. Many probes of typical brightness were missed."
        is_lowest = self.detection_limit == min(probe.brightness for probe in self.probes)
        remark = "No fainter probe was tested." if is_lowest else "Fainter objects may be missing."
        return (
            f"Detection limit: a peak of {self.detection_limit:.2g}, or "
            f"{self.detection_limit / self.typical.peak:.0%} of a typical object's. {remark}"
        )


def _describe_binning(cost: float) -> str:
    if cost < _FREE_BINNING:
        verdict = "so the specimen has little detail finer than two pixels"
    else:
        verdict = "so it loses real detail of this specimen"
    return f"Binning changes the held-out score by {-cost:+.2f} dB, {verdict}."


def _describe_coupling(gain: float) -> str:
    if gain > _MIN_SCORE_CHANGE:
        effect = "help"
    elif gain < -_MIN_SCORE_CHANGE:
        effect = "make the result worse"
    else:
        effect = "make little difference"
    return (
        f"The neighbouring volumes {effect}: they change the held-out score by {gain:+.2f} dB. "
        "The probes were measured without them."
    )

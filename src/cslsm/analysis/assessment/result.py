"""What an assessment finds, as figures and in plain words."""

import math
import operator
from dataclasses import dataclass, field

from cslsm._types import Floats
from cslsm.acquisition.timing import Region
from cslsm.analysis.assessment.blobs import Blob
from cslsm.analysis.assessment.injection import Injection
from cslsm.solver.settings import Settings

_CLEAR = 0.03  # dB of score
_ADVICE = (
    (0.8, "positions and shapes can be trusted, and intensities roughly"),
    (0.55, "objects can be counted and placed, but they look dimmer and larger than they are"),
    (0.3, "bright objects can be placed, but do not measure their size or brightness"),
    (-math.inf, "the result does not support claims about single objects"),
)


def _alias(name: str) -> property:
    """An earlier name of a field, which released programs use."""
    return property(operator.attrgetter(name), doc=f"An alias of `{name}`.")


@dataclass(frozen=True)
class Probe:
    """Gaussian blobs of one size and brightness, planted at several places."""

    sigma: float
    """In voxels, the same along each axis."""
    brightness: float
    """Its peak, in the units of the volume."""
    peak_recovery: float
    """The median share of that peak which comes back."""
    found: float
    """The share of its copies that stand out from their surroundings, at the right depth."""
    copies: int

    kept = _alias("peak_recovery")


@dataclass(frozen=True)
class AssessedRegion:
    """A part of the volume that was assessed, with arrays of its shape."""

    region: Region
    volume: Floats = field(repr=False)
    injections: dict[float | None, Injection] = field(repr=False)
    """The first of each size, and under None that of objects like the specimen's own."""


@dataclass(frozen=True)
class Assessment:
    """What some settings make of these shots. A figure that could not be measured is NaN."""

    score: float
    """How well pixels that were hidden from the solver are predicted, in dB. Higher is better.
    It ranks settings on the same shots, and is not a PSNR."""
    peak_recovery: float
    """The share of its peak that an object like the specimen's own keeps."""
    probes: tuple[Probe, ...]
    lateral_blur: float
    """The full width at half maximum that the smallest probe, 2.35 voxels wide, comes back with,
    less its own in quadrature: in µm, or in voxels if their size is unknown. At least one voxel."""
    axial_blur: float
    """The same along depth."""
    axial_crosstalk: float
    """The share of a typical object's light that lands in other slices than its own."""
    detection_limit: float
    """The peak of the faintest probe of a typical size that is still found, or infinity."""
    settings: Settings
    """As they ran."""
    typical: Blob = field(repr=False)
    score_alone: float | None = field(repr=False)
    """With `temporal`, the score without it."""
    crops: tuple[AssessedRegion, ...] = field(repr=False)

    kept = _alias("peak_recovery")
    resolution_across = _alias("lateral_blur")
    resolution_along = _alias("axial_blur")
    misplaced = _alias("axial_crosstalk")
    faintest = _alias("detection_limit")

    @property
    def unit(self) -> str:
        """That of the resolutions."""
        return "µm" if self.settings.voxel_size else "voxels"

    def summary(self) -> str:
        """Say in plain sentences what the result supports."""
        return " ".join(self.sentences())

    def sentences(self) -> list[str]:
        """Return those sentences one by one, the weightiest first."""
        if math.isnan(self.peak_recovery):
            return ["No probe could be planted, so nothing can be said of what the result keeps."]
        advice = next(text for least, text in _ADVICE if self.peak_recovery >= least)
        found = [f"A typical object keeps {self.peak_recovery:.0%} of its peak: {advice}."]
        if not math.isnan(self.axial_blur):
            found.append(
                f"Reconstruction blurs a small object by {self.lateral_blur:.2g} {self.unit} "
                f"across depth and {self.axial_blur:.2g} along it, on top of the optics."
            )
        found.append(
            f"{self.axial_crosstalk:.0%} of a typical object's light lands in the wrong slices."
        )
        if math.isfinite(self.detection_limit):
            least = min(probe.brightness for probe in self.probes) == self.detection_limit
            found.append(
                f"Objects are found down to a peak of {self.detection_limit:.2g}, which is "
                f"{self.detection_limit / self.typical.peak:.0%} of a typical one. "
                + ("No fainter one was tried." if least else "Fainter ones may be missing.")
            )
        else:
            found.append("Even at a typical brightness, many planted objects were not found.")
        if self.score_alone is not None:
            gain = self.score - self.score_alone
            effect = "help" if gain > _CLEAR else "do harm" if gain < -_CLEAR else "change little"
            found.append(
                f"The neighbouring volumes {effect}: the score is {gain:+.2f} dB against that "
                "without them. The probes were planted without them."
            )
        return found

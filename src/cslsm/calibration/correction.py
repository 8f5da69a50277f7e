"""The result of calibration, and how it is applied to the frames.

An `Instrument` holds for any frames from the same microscope. A `Calibration` adds what is true
of one file alone.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cslsm._findings import Finding, notes_in, warnings_in
from cslsm._types import Floats
from cslsm.acquisition.conditions import Conditions
from cslsm.calibration.frames import corrected
from cslsm.calibration.scan.result import Scan
from cslsm.calibration.screening import Screening

_SCALE_TOLERANCE = 10  # a factor that no specimen's own brightness explains


@dataclass(frozen=True)
class Instrument:
    """The masks as the camera saw them, and the camera's faults."""

    masks: Floats
    dark: Floats
    """A level, or (Y, X)."""
    usable: NDArray[np.bool_]
    """(Y, X): the pixels that work and have a known mask."""
    saturation: float | None

    def corrected(self, raw: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Return frames without their dark level, and the pixels that count. The others are 0."""
        return corrected(raw, self.dark, self.usable, self.saturation)


@dataclass(frozen=True)
class Calibration(Instrument):
    """The instrument, and what the frames of one file show."""

    conditions: Conditions
    peak: float
    """The brightest pixel of the sampled shots, which no voxel exceeds by much."""
    screening: Screening
    scan: Scan | None
    """What the shots show of the scan, whether or not it was used."""
    dark_frames: tuple[int, ...]
    """The frames of the file that hold only the camera's noise."""

    @property
    def scale(self) -> float:
        """The intensity of the specimen's bright parts."""
        return self.conditions.scale

    @property
    def warnings(self) -> tuple[str, ...]:
        """The faults that were found, in words."""
        return warnings_in(self.conditions.findings)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was found, corrected and assumed, in words."""
        return notes_in(self.conditions.findings)

    def check_scale(self, scale: float | None) -> list[Finding]:
        """Object to an intensity scale that was probably left over from other data."""
        if scale is None or 1 / _SCALE_TOLERANCE < scale / self.scale < _SCALE_TOLERANCE:
            return []
        text = (
            f"The intensity scale is set to {scale:.3g}, but these shots suggest {self.scale:.3g}."
        )
        advice = "If it came with the settings of other data, change it (--scale)"
        return [Finding("scale", text, advice, {"scale": None})]

    def correct(self, raw: Floats, frames: NDArray[np.int64]) -> tuple[Floats, NDArray[np.bool_]]:
        """Return `corrected` frames of the file, with their bad parts left out."""
        return self.corrected(self.screening.masked(raw, frames))

"""The result of calibration, which holds for every volume of a recording, and how it is applied."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cslsm._types import Floats
from cslsm.acquisition.conditions import Conditions
from cslsm.calibration.frames import corrected
from cslsm.calibration.screening import Screening
from cslsm.calibration.timing.scan import Scan

_SCALE_TOLERANCE = 10  # a factor that no specimen's own brightness explains


@dataclass(frozen=True)
class Calibration:
    """The masks as the camera saw them, and the camera's faults."""

    masks: Floats
    dark: Floats
    """A level, or (Y, X)."""
    usable: NDArray[np.bool_]
    """(Y, X): the pixels that work and have a known mask."""
    saturation: float | None
    conditions: Conditions
    findings: tuple[str, ...]
    """What was found and corrected, in plain words."""
    warnings: tuple[str, ...]
    peak: float
    """The brightest pixel of the sampled shots, which no voxel exceeds by much."""
    screening: Screening
    scan: Scan | None = None
    """What the shots show of the scan, whether or not it was used."""

    @property
    def scale(self) -> float:
        """The intensity of the specimen's bright parts."""
        return self.conditions.scale

    def scale_warning(self, scale: float | None) -> str | None:
        """Object to an intensity scale that was probably left over from other data."""
        if scale is None or 1 / _SCALE_TOLERANCE < scale / self.scale < _SCALE_TOLERANCE:
            return None
        return (
            f"The intensity scale is set to {scale:.3g}, but these shots suggest {self.scale:.3g}. "
            "If it came with the settings of other data, change it (--scale)."
        )

    def correct(self, raw: Floats, frames: NDArray[np.int64]) -> tuple[Floats, NDArray[np.bool_]]:
        """Return these `frames` of the file without their dark level, and the pixels that count."""
        return corrected(
            self.screening.masked(raw, frames), self.dark, self.usable, self.saturation
        )

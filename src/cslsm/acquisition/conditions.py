"""The imaging conditions: the intensity scale and the camera's noise."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cslsm._errors import InputError
from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.acquisition.estimates import Estimates
from cslsm.acquisition.registration import MaskRegistration


class Noise(NamedTuple):
    """A pixel that should read b has the variance gain·b + floor², in the units of the shots."""

    gain: float = 0.0
    """The counts that one photon makes."""
    floor: float = 0.0
    """The standard deviation in the dark."""

    @classmethod
    def of_photons(cls, photons: float | None, read_noise: float, peak: float) -> "Noise":
        """Return the noise of a camera to which an intensity of `peak` sends so many photons."""
        if photons is None or not 0 < photons < 1e12 or not 0 <= read_noise < np.inf:
            raise InputError(
                "Noise needs a positive number of photons, and a read noise of at least 0 photons, "
                f"but got {photons} and {read_noise}."
            )
        return cls(peak / photons, read_noise * peak / photons)

    def __bool__(self) -> bool:
        return bool(self.gain or self.floor)

    def relative_to(self, scale: float) -> "Noise":
        """Return the same noise for shots that were divided by `scale`."""
        return Noise(self.gain / scale, self.floor / scale)

    def variance(self, light: Floats) -> Floats:
        """Return the variance of pixels that should read `light`."""
        return np.asarray(self.gain * np.maximum(light, 0) + self.floor**2, np.float32)


class NoiseProfile(NamedTuple):
    """The camera's noise and the specimen's own variation, relative to the intensity scale."""

    variance: float = 0.0
    """The variance of a typical pixel of the shots."""
    lateral: float = 1.0
    """The typical difference between neighbours within a slice."""
    axial: float = 1.0
    """The typical difference between one slice and the next."""


NO_NOISE = NoiseProfile()


@dataclass(frozen=True)
class Conditions:
    """What calibration measured. It holds for every volume of a recording, and for every crop."""

    scale: float
    """The intensity of the specimen's bright parts."""
    noisy: bool | None
    """Whether the shots prove that they have camera noise, or that they have none."""
    noise: Noise
    """The most noise that they can have. A specimen's own texture adds to it."""
    noise_profile: NoiseProfile
    registration: MaskRegistration | None
    """What mask registration found."""
    estimates: Estimates = field(default_factory=Estimates)
    findings: tuple[Finding, ...] = ()

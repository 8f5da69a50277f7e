"""The camera's noise, as a variance that grows with the light."""

from typing import NamedTuple

import numpy as np

from cslsm._errors import InputError
from cslsm._types import Floats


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


class Noisiness(NamedTuple):
    """The sensor's noise against the specimen's own variation, with white at 1."""

    variance: float = 0.0
    """Of a typical pixel of the shots."""
    across: float = 1.0
    """The typical difference between neighbours within a slice."""
    along: float = 1.0
    """That between one slice and the next."""


NO_NOISE = Noisiness()

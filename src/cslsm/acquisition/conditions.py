"""What the solver needs to know of a calibration, beyond the masks."""

from dataclasses import dataclass

from cslsm.acquisition.noise import Noise, Noisiness
from cslsm.acquisition.rig import Rig


@dataclass(frozen=True)
class Conditions:
    """They hold for every volume of a recording, and for every crop of one."""

    scale: float
    """The intensity of the specimen's bright parts."""
    noisy: bool | None
    """Whether the shots prove that they have sensor noise, or that they have none."""
    noise: Noise
    """The most noise that they can have. A specimen's own grain adds to it."""
    noisiness: Noisiness
    rig: Rig | None
    """What aligning the masks found."""

"""What a live view shows at one moment."""

from dataclasses import dataclass, field

from cslsm._findings import Finding
from cslsm._types import Floats
from cslsm.calibration.readout import Readout


@dataclass(frozen=True)
class View(Readout):
    """The newest whole volume, and the state of the microscope."""

    time: int
    """The number of the volume, counted from the start of its acquisition."""
    volume: Floats = field(repr=False)
    """A preview, (Z, Y // 4, X // 4), in the units of the shots."""
    in_step: bool
    """Whether the newest frames follow the scan's timing. If not, the volume is wrong in depth."""
    acquisition: int
    """Rises by one with each new acquisition."""
    findings: tuple[Finding, ...] = field(repr=False)
    """What calibration found, and why the view is out of step if it is."""

    def describe(self) -> str:
        """Say which volume it is, as in "Volume 12, in step"."""
        acquisition = f" of acquisition {self.acquisition + 1}" if self.acquisition else ""
        return f"Volume {self.time}{acquisition}, {'in' if self.in_step else 'OUT OF'} step"

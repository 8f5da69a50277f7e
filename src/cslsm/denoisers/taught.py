"""What a file of adapted weights records of its teaching. Reading it needs no torch."""

import math
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt, ValidationError
from safetensors import SafetensorError, safe_open

from cslsm._errors import InputError, by

FORMAT_VERSION = 1
_FAR = 1.45  # times the ratio or a side of the voxel


class Taught(BaseModel):
    """The conditions for which some weights were adapted, and what that gained."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    base: str
    """The name and checksum of the weights that they started from."""
    ratio: PositiveInt
    photons: float | None
    read_noise: float
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None
    gain: float
    """In dB, on the data that was held back."""
    steps: int

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """Return the record in a weights file, or None if it has none."""
        try:
            with safe_open(path, "numpy") as file:
                notes = file.metadata() or {}
        except (OSError, SafetensorError):  # loading the weights says what is wrong
            return None
        if "cslsm" not in notes:
            return None
        if notes.get("format_version") != str(FORMAT_VERSION):
            raise InputError(
                f"{path} has format version {notes.get('format_version')!r:.20}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade napari-cslsm."
            )
        try:
            return cls.model_validate_json(notes["cslsm"])
        except ValidationError:
            raise InputError(f"The record of how {path} was taught is damaged.") from None

    def metadata(self) -> dict[str, str]:
        """Return the record as safetensors keeps it."""
        return {"format_version": str(FORMAT_VERSION), "cslsm": self.model_dump_json()}

    def objections(self, ratio: int, voxel_size: tuple[float, ...] | None) -> list[str]:
        """Say how data of this ratio and voxel size is far from what was taught."""

        def far(a: float, b: float) -> bool:
            return abs(math.log(a / b)) > math.log(_FAR)

        found = []
        if far(ratio, self.ratio):
            found.append(f"at R = {self.ratio}, but these shots have R = {ratio}")
        if voxel_size and self.voxel_size and any(map(far, voxel_size, self.voxel_size)):
            taught, given = (by(f"{n:.3g}" for n in v) for v in (self.voxel_size, voxel_size))
            found.append(f"on a voxel size of {taught} µm, but this one is {given} µm")
        return found


def is_adapted(weights: str | None) -> bool:
    """Say whether `weights` names a file that `adapt` wrote, which suits only `volumetric`."""
    return weights is not None and Taught.read(Path(weights).expanduser()) is not None

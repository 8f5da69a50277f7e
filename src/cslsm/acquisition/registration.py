"""The result of mask registration, in the form that settings store it."""

import math
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Number = Annotated[float, Field(ge=-1e6, le=1e6)]
Offset = Annotated[int, Field(ge=-(10**6), le=10**6)]


class MaskRegistration(BaseModel):
    """The transform from the given masks to those that the shots were taken through.

    The masks are put in order and turned over. Then they are either shifted by `taps`, or sampled
    through `warp` and `kernel`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    masks: tuple[int, int, int]
    """The shape of the given masks."""
    frame: tuple[int, int]
    """The shape of a shot."""
    order: tuple[int, ...] = ()
    """The masks in the order in which they were shown, if that was found to differ."""
    inverted: bool = False
    """Open and closed are exchanged."""
    transpose: bool = False
    flips: tuple[Literal[-2, -1], ...] = ()
    """The axes to reverse after transposing: −2 for y, −1 for x."""
    taps: Annotated[tuple[tuple[Offset, Offset, Number], ...], Field(max_length=25)] = ((0, 0, 1),)
    """Whole-pixel shifts in y and x, each with its weight. The weights sum to 1."""
    warp: tuple[Number, Number, Number, Number, Number, Number] | None = None
    """The rows of the affine map from (y, x, 1), counted from a shot's middle, to the masks."""
    kernel: tuple[Annotated[float, Field(gt=0, le=64)], Number, Number] = (1, 0, 0)
    """The width of a pixel in mirrors, and the shares of a cubic spline and of a slight blur."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.order and sorted(self.order) != list(
            range(min(self.masks[0], len(self.order) + 1))
        ):
            raise ValueError("its order must name each mask once")
        if self.warp is None and self.windowed:
            raise ValueError("masks of another size than the shots need a warp")
        return self

    @property
    def shift(self) -> tuple[float, float]:
        """How far the middle of the masks lies from that of a shot, (y, x) in pixels."""
        if self.warp is None:
            return sum(y * w for y, _, w in self.taps), sum(x * w for _, x, w in self.taps)
        rows, columns = self.masks[:0:-1] if self.transpose else self.masks[1:]
        a, b, y, c, d, x = self.warp
        y = (rows - 1) / 2 - y
        x = (columns - 1) / 2 - x
        area = a * d - b * c or 1
        return (d * y - b * x) / area, (a * x - c * y) / area

    @property
    def rotation(self) -> float:
        """Anticlockwise, in degrees."""
        a, b, _, c, d, _ = self.warp or (1, 0, 0, 0, 1, 0)
        return math.degrees(math.atan2(b - c, a + d))

    @property
    def magnification(self) -> float:
        """Pixels of the camera for each pixel of the masks."""
        a, b, _, c, d, _ = self.warp or (1, 0, 0, 0, 1, 0)
        return 1 / math.sqrt(abs(a * d - b * c) or 1)

    @property
    def windowed(self) -> bool:
        """The masks have another size than the shots."""
        return self.frame != (self.masks[:0:-1] if self.transpose else self.masks[1:])

    @property
    def negligible(self) -> bool:
        """The masks lay right as they were given."""
        if self.transpose or self.flips or self.inverted or self.windowed:
            return False
        if self.warp is None:
            return any((y, x) == (0, 0) and weight > 0.9 for y, x, weight in self.taps)
        bend = math.hypot(math.radians(self.rotation), self.magnification - 1)
        return math.hypot(*self.shift) + bend * max(self.frame) / 2 < 0.12

    def describe(self) -> str:
        """Say how the masks lie on the camera, as in "flipped left to right, shifted by ..."."""
        if self.warp is None and self.taps == ((0, 0, 1),) and self.negligible:
            return "in register as they were given"
        names = {-2: "flipped top to bottom", -1: "flipped left to right"}
        found = ["inverted"] * self.inverted + ["transposed"] * self.transpose
        found += [names[axis] for axis in self.flips]
        if abs(self.rotation) >= 0.005:
            found.append(f"rotated by {self.rotation:+.2f}°")
        if abs(self.magnification - 1) >= 5e-5:
            found.append(f"magnified {self.magnification:.4f} times")
        y, x = self.shift
        soft = self.warp is None and max(w for *_, w in self.taps) < 0.9 and math.hypot(y, x) < 0.14
        shifted = f"shifted by {y:+.2f} pixels in y and {x:+.2f} in x"
        found.append("sharper than the shots show" if soft else shifted)
        if self.windowed:
            found.append("measured between the centres")
        return ", ".join(found)

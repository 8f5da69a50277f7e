"""A simulated experiment, as the Simulate dock and the commands describe it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cslsm._arrays import as_array, as_stack
from cslsm._errors import InputError
from cslsm._types import Floats
from cslsm.acquisition.masks import captured, random_masks


class Simulated(NamedTuple):
    shots: Floats
    masks: np.ndarray
    truth: Floats
    note: str | None
    """Says so if slices were trimmed."""


@dataclass(frozen=True)
class Experiment:
    """Random masks, and a camera that may be noisy."""

    ratio: int = 5
    """R: the slices coded into each shot."""
    open_fraction: float = 0.5
    """The share of each mask that is open."""
    cell: int = 1
    """The side of a mask's cells, in pixels."""
    photons: float | None = None
    """Photons from the brightest voxel, for shot noise. Unset, there is no noise."""
    read_noise: float = 0.0
    """The camera's read noise, in photons."""
    seed: int = 0
    """The seed of the masks and the noise."""

    def with_ratio(self, ratio: int, depth: int) -> "Experiment":
        """Return the same experiment at another ratio, which must suit `depth` slices."""
        if not 1 <= ratio <= depth:
            raise InputError(
                f"The ratio must be from 1 to the volume's {depth} slices, not {ratio}."
            )
        return replace(self, ratio=ratio)

    def trimming(self, depth: int) -> str | None:
        """Say so if a volume of `depth` slices does not divide into whole shots."""
        extra = depth % self.with_ratio(self.ratio, depth).ratio
        note = f"Trimmed from {depth} to {depth - extra} slices, a multiple of R = {self.ratio}."
        return note if extra else None

    def masks(self, frame: tuple[int, int]) -> np.ndarray:
        """Return the masks for a frame of (Y, X)."""
        return random_masks(
            self.ratio, frame, seed=self.seed, open_fraction=self.open_fraction, cell=self.cell
        )

    def run(
        self,
        volume: Any,
        mask_margin: int = 0,
        mask_noise: float = 0,
        uneven_light: float = 0,
        **faults: Any,
    ) -> Simulated:
        """Simulate a volume (Z, Y, X) or a movie (T, Z, Y, X). `faults` go to `simulate`.

        The masks may exceed the frame by a margin, and be returned as a camera would capture them.
        """
        from cslsm.acquisition.simulation import simulate  # numba is slow to import

        volume = as_array(volume, "volume")
        if volume.ndim == 4:
            truth = np.array([as_stack(volume[time], "volume") for time in range(len(volume))])
        else:
            truth = as_stack(volume, "volume")
        depth, rows, columns = truth.shape[-3:]
        note = self.trimming(depth)
        truth = truth[..., : depth - depth % self.ratio, :, :]
        if not 0 <= mask_margin <= 4096:
            raise InputError(f"The masks' margin must be from 0 to 4096 pixels, not {mask_margin}.")
        masks = self.masks((rows + 2 * mask_margin, columns + 2 * mask_margin))
        if mask_margin:
            faults["mask_window"] = mask_margin, mask_margin
        shots = simulate(
            truth, masks, photons=self.photons, read_noise=self.read_noise, seed=self.seed, **faults
        )
        if mask_noise or uneven_light:
            masks = captured(masks, mask_noise, uneven_light, self.seed)
        return Simulated(shots, masks, truth, note)

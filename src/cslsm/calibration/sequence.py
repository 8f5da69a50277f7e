"""The ways in which shots may have been taken."""

from typing import NamedTuple

from cslsm.acquisition.microscope import Microscope, Shutter


class Sequence(NamedTuple):
    """One way in which the shots may have been taken."""

    order: tuple[int, ...]
    shutter: Shutter | None
    reverse_masks: bool

    def timing(self, given: Microscope) -> Microscope:
        """Return a microscope with this shutter and reversal. Only the given readout is known."""
        readout = given.readout if self.shutter == given.rolling_shutter else 1
        return Microscope(
            rolling_shutter=self.shutter, readout=readout, reverse_masks=self.reverse_masks
        )

    def describe_order(self) -> str:
        """Say how the order differs from 0, 1, 2, …"""
        first, ratio = self.order[0], len(self.order)
        if self.order[1] == (first + 1) % ratio:
            return f"each shot starts at mask {first}"
        return "they run backwards" + f", from mask {first}" * (first != ratio - 1)

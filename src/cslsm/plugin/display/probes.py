"""The probes of an assessment as layers, and the click that plants one."""

from typing import Any

from napari.components import ViewerModel
from psygnal import Signal

from cslsm.plugin.display.layers import VIEW
from cslsm.plugin.display.slots import Slot
from cslsm.plugin.workspace.trust import Trust


class Probes:
    """Injected probes in magenta and recovered ones in green, so that full recovery is white."""

    changed = Signal()
    """`armed` has changed."""

    def __init__(self, viewer: ViewerModel, trust: Trust) -> None:
        self._viewer, self._trust = viewer, trust
        self.injected, self.recovered = Slot(viewer), Slot(viewer)
        trust.changed.connect(self._update)

    @property
    def armed(self) -> bool:
        """The next click on the canvas injects a probe."""
        return self._clicked in self._viewer.mouse_drag_callbacks

    def arm(self, armed: bool) -> None:
        # A new list, since napari may be looping over the old one.
        others = [each for each in self._viewer.mouse_drag_callbacks if each != self._clicked]
        self._viewer.mouse_drag_callbacks = [*others, self._clicked] if armed else others
        self.changed.emit()

    def _clicked(self, viewer: ViewerModel, event: Any) -> None:
        if viewer.dims.ndisplay == 2:
            self.arm(False)
            self._trust.test_at(tuple(event.position))

    def _update(self) -> None:
        if (found := self._trust.finding) is None:
            self.injected.clear()
            self.recovered.clear()
            return
        limits, placed = (0, float(found.injected.max()) or 1), found.place.geometry.keywords()
        active = self._viewer.layers.selection.active
        for slot, volume, name, colour in (
            (self.injected, found.injected, "Probes, injected", "magenta"),
            (self.recovered, found.recovered, "Probes, recovered", "green"),
        ):
            layer = slot.show(volume, name, limits, placed, colormap=colour, metadata={VIEW: True})
            layer.blending = "additive"
        self._viewer.layers.selection.active = active

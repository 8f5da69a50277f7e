"""The control that puts a reference beside the running result."""

from magicgui import widgets

from cslsm.plugin.controls.basic import button, combo, show, show_items, tip
from cslsm.plugin.controls.layout import Labelled, row
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.pair import BLINK, KEY, MODES, SWIPE
from cslsm.plugin.workspace.tasks.reference import NONE

BESIDE = "Beside"


class ReferencePanel:
    """Which reference is shown, and how."""

    def __init__(self, display: Display) -> None:
        self._display = display
        self._reference = display.workspace.reference
        self._choice = combo(
            [NONE], "Compare with the ground truth, the previous denoiser, or a kept result."
        )
        self.choice = self._choice.native
        self.mode = combo(
            [BESIDE, *MODES], "Side by side with their difference, or both in one place."
        )
        self.mode.min_width = self.mode.max_width = 92
        self.split = widgets.Slider(min=0, max=200, readout=False, tooltip=tip("The swipe's line."))
        self.split.max_width = 80
        self.flip = button("Flip", self._flip, f"Show the other one. So does the key {KEY}.")
        self.widget = row(Labelled({"Reference": self._choice}), self.mode, self.split, self.flip)
        self.choice.currentIndexChanged.connect(self._edited)
        self.mode.changed.connect(self._edited)
        self.split.changed.connect(self._swiped)

    def refresh(self) -> None:
        names = [NONE, *self._reference.options()]
        chosen = self._reference.chosen
        show_items(self.choice, names, names.index(chosen))
        pair = self._display.scenes.pair
        mode = pair.mode if pair else BESIDE
        show(self.mode, value=mode)
        show(self.split, value=round(self.split.max * (pair.split if pair else 0.5)))
        self._choice.enabled = len(names) > 1
        self.mode.enabled = chosen != NONE or pair is not None
        self.split.visible = mode == SWIPE
        self.flip.visible = mode == BLINK

    def _edited(self) -> None:
        mode = self.mode.value
        scenes = self._display.scenes
        self._reference.choose(self.choice.currentText())
        reference = self._reference.run
        current = self._display.workspace.comparison.current()
        if mode == BESIDE or reference is None or current is None:
            scenes.leave()
        else:
            scenes.show_pair(reference, current, mode)

    def _swiped(self, step: int) -> None:
        if (pair := self._display.scenes.pair) is not None:
            pair.swipe(step / self.split.max)

    def _flip(self) -> None:
        if (pair := self._display.scenes.pair) is not None:
            pair.flip()

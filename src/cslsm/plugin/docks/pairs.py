"""The controls that put two runs in one place."""

from functools import partial

from magicgui import widgets

from cslsm.plugin.controls.basic import button, column, combo, row, show, show_items, tip
from cslsm.plugin.display.display import Display
from cslsm.plugin.display.pair import BLINK, KEY, OVERLAY, SWIPE

_MODES = {
    BLINK: f"Show A or B. Press this again, or the key {KEY}, for the other.",
    SWIPE: "A on the left of a line that the slider moves, and B on its right.",
    OVERLAY: "A in magenta and B in green. Where they agree, the image is grey.",
}


class PairPanel:
    """Any two of the truth, the current run, those that were kept, and those compared."""

    def __init__(self, display: Display) -> None:
        self._stage, self._workspace = display.stage, display.workspace
        self._combos = combo([], "A"), combo([], "B")
        self.first, self.second = (each.native for each in self._combos)
        self.modes = {
            mode: button(mode, partial(self._show, mode), _MODES[mode]) for mode in _MODES
        }
        self.split = widgets.Slider(min=0, max=200, readout=False, tooltip=tip("The swipe's line."))
        labels = [widgets.Label(value=text) for text in "AB"]
        self.split.max_height = 16
        self.native = column(row(labels[0], self.first, labels[1], self.second), self.split)
        self._chosen: list[str] = []
        for box in (self.first, self.second):
            box.currentIndexChanged.connect(self._picked)
        self.split.changed.connect(self._swiped)

    def refresh(self) -> None:
        labels, pair = list(self._workspace.comparison.comparable()), self._stage.pair
        chosen = [run.label for run in pair.runs] if pair else self._chosen
        if not chosen or not set(chosen) <= set(labels):
            chosen = labels[:1] + labels[-1:]
        for box, label in zip((self.first, self.second), chosen or ["", ""], strict=True):
            show_items(box, labels, labels.index(label) if labels else -1)
        for control in (self.native, *(mode.native for mode in self.modes.values())):
            control.setEnabled(len(labels) > 1 and not self._workspace.jobs.busy)
        self.split.enabled = pair is not None and pair.mode == SWIPE
        show(self.split, value=round(self.split.max * (pair.split if pair else 0.5)))

    def _picked(self) -> None:
        self._chosen = [self.first.currentText(), self.second.currentText()]
        if (pair := self._stage.pair) is not None:
            self._open(pair.mode)

    def _show(self, mode: str) -> None:
        if (pair := self._stage.pair) is not None and pair.mode == mode:
            pair.flip()
        else:
            self._open(mode)

    def _open(self, mode: str) -> None:
        runs = self._workspace.comparison.comparable()
        self._chosen = [self.first.currentText(), self.second.currentText()]
        self._stage.show_pair(runs[self._chosen[0]], runs[self._chosen[1]], mode)

    def _swiped(self, step: int) -> None:
        if (pair := self._stage.pair) is not None:
            pair.swipe(step / self.split.max)

"""Ticking the denoisers and models to compare."""

from magicgui import widgets
from psygnal import Signal
from qtpy.QtWidgets import QGridLayout, QWidget

from cslsm.analysis.candidates import MODELS, candidates
from cslsm.denoisers.registry import denoiser_names, entry_of, why_unavailable
from cslsm.plugin.controls import column, combo, row, tip
from cslsm.solver.settings import Settings

_PARAMETERS = {
    "our defaults": {},
    "published weights": {"weights": "published"},
    "paper's preset": {"preset": "paper"},
}


class ChoicePanel:
    """A check box for each denoiser and each model."""

    changed = Signal()

    def __init__(self, ticked: tuple[str, ...]) -> None:
        self.denoisers = {
            name: widgets.CheckBox(
                text=entry_of(name).label.replace("&", "&&"),
                value=name in ticked,
                enabled=not why_unavailable(name),
                tooltip=tip(why_unavailable(name)),
            )
            for name in denoiser_names()
        }
        self.models = {model: widgets.CheckBox(text=model, value=True) for model in MODELS}
        self.parameters = combo(
            list(_PARAMETERS), "The parameters and weights that each denoiser runs with."
        )
        boxes = QWidget()
        layout = QGridLayout(boxes)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for number, box in enumerate(self.denoisers.values()):
            layout.addWidget(box.native, *divmod(number, 4))
        self.native = column(boxes, row(*self.models.values(), self.parameters))
        for control in (*self.denoisers.values(), *self.models.values(), self.parameters):
            control.changed.connect(self._edited)

    def candidates(self, base: Settings) -> list[Settings]:
        """Return the settings of every ticked run, fastest first."""
        denoisers, models = (
            [key for key, box in boxes.items() if box.value]
            for boxes in (self.denoisers, self.models)
        )
        return candidates(base.replace(**_PARAMETERS[self.parameters.value]), denoisers, models)

    def _edited(self) -> None:
        self.changed.emit()

"""Ticking the denoisers and models to compare."""

from collections.abc import Callable

from magicgui import widgets
from qtpy.QtWidgets import QGridLayout, QWidget

from cslsm.analysis.comparison.candidates import MODELS
from cslsm.denoisers.registry import denoiser_names, info_of, why_unavailable
from cslsm.plugin.controls.basic import column, combo, row, show, tip
from cslsm.plugin.workspace.choices import PARAMETERS, Choices


class ChoicePanel:
    """A check box for each denoiser and each model."""

    def __init__(self, choices: Choices, edited: Callable[[], None]) -> None:
        self._choices, self._then = choices, edited
        self.denoisers = {
            name: widgets.CheckBox(
                text=info_of(name).label.replace("&", "&&"),
                enabled=not why_unavailable(name),
                tooltip=tip(why_unavailable(name)),
            )
            for name in denoiser_names()
        }
        self.models = {model: widgets.CheckBox(text=model) for model in MODELS}
        self.parameters = combo(
            list(PARAMETERS), "The parameters and weights that each denoiser runs with."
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

    def refresh(self) -> None:
        choices = self._choices
        for boxes, ticked in ((self.denoisers, choices.denoisers), (self.models, choices.models)):
            for key, box in boxes.items():
                show(box, value=key in ticked)
        show(self.parameters, value=choices.parameters)

    def _edited(self) -> None:
        self._choices.denoisers, self._choices.models = (
            [key for key, box in boxes.items() if box.value]
            for boxes in (self.denoisers, self.models)
        )
        self._choices.parameters = self.parameters.value
        self._then()

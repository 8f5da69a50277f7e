"""Controls made from the fields of `Settings`, with its descriptions as their tooltips."""

from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin

from magicgui import widgets
from psygnal import Signal

from cslsm.plugin.controls import combo, labelled, tip
from cslsm.solver.settings import Settings


class Form:
    """A check box, list or text field for each of some settings. An empty field is unset."""

    changed = Signal()

    def __init__(self, fields: Mapping[str, tuple[str, str]]) -> None:
        """`fields` maps a setting to its label, and to what it is called when it is unset."""
        self.controls = {name: self._control(name, unset) for name, (_, unset) in fields.items()}
        self.native = labelled(
            {fields[name][0]: control for name, control in self.controls.items()}
        )
        self._seen = self.values

    @property
    def values(self) -> dict[str, Any]:
        """The fields that are set, with numbers still as text for `Settings` to check."""
        values = {name: control.value for name, control in self.controls.items()}
        values = {name: v.strip() if isinstance(v, str) else v for name, v in values.items()}
        if sizes := values.get("voxel_size"):
            values["voxel_size"] = sizes.replace(", ", " ").replace("×", " ").split()
        return {name: value for name, value in values.items() if value not in (None, "")}

    @values.setter
    def values(self, values: Mapping[str, Any]) -> None:
        with self.changed.blocked():
            for name, control in self.controls.items():
                default = Settings.model_fields[name].default
                value = values.get(name, default)
                if isinstance(control, widgets.LineEdit):
                    parts = value if isinstance(value, tuple | list) else [value]
                    value = "" if value == default else " ".join(map(str, parts))
                control.value = value
        self._seen = self.values

    def _control(self, name: str, unset: str) -> Any:
        field = Settings.model_fields[name]
        kinds = [field.annotation, *get_args(field.annotation)]
        options = [(o, o) for kind in kinds if get_origin(kind) is Literal for o in get_args(kind)]
        control: Any
        if field.annotation is bool:
            control = widgets.CheckBox(text=unset)
            control.changed.connect(self._edited)
        elif options or bool in kinds:
            options = options or [("yes", True), ("no", False)]
            control = combo([(unset, None)] * (field.default is None) + options)
            control.native.currentIndexChanged.connect(self._edited)  # also for None
        else:
            control = widgets.LineEdit()
            control.native.setPlaceholderText(unset)
            control.native.editingFinished.connect(self._edited)
        control.tooltip = tip(field.description)
        return control

    def _edited(self) -> None:
        if self.values != self._seen:
            self._seen = self.values
            self.changed.emit()

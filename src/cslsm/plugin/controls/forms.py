"""Controls made from the fields of `Settings`, with its descriptions as their tooltips."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal, get_args, get_origin

from magicgui import widgets
from psygnal import Signal

from cslsm.plugin.controls.basic import combo, show, tip
from cslsm.plugin.controls.layout import Labelled
from cslsm.solver.settings import Settings


class Form:
    """A check box, list or text field for each of some settings. An empty field is unset."""

    edited = Signal(dict)
    """The user has changed one field. Numbers are still text, for `Settings` to check."""

    def __init__(self, fields: Mapping[str, tuple[str, str]]) -> None:
        """`fields` maps a setting to its label, and to what it is called when it is unset."""
        self.controls = {name: self._control(name, unset) for name, (_, unset) in fields.items()}
        self.widget = Labelled(
            {fields[name][0]: control for name, control in self.controls.items()}
        )
        self._shown = {name: control.value for name, control in self.controls.items()}

    def show(self, values: Mapping[str, Any]) -> None:
        for name, control in self.controls.items():
            default = Settings.model_fields[name].default
            value = values.get(name, default)
            if isinstance(control, widgets.LineEdit):
                parts = value if isinstance(value, tuple | list) else [value]
                value = "" if value == default else " ".join(map(str, parts))
            if value != self._shown[name]:  # otherwise the user may be typing
                self._shown[name] = value
                show(control, value=value)

    def describe_others(self, names: Iterable[str]) -> str:
        """Name the settings that are in force, and have no control here."""
        others = ", ".join(name for name in names if name not in self.controls)
        return f"Also set: {others}." if others else ""

    def _control(self, name: str, unset: str) -> Any:
        field = Settings.model_fields[name]
        kinds = [field.annotation, *get_args(field.annotation)]
        options = [
            (str(o), o) for kind in kinds if get_origin(kind) is Literal for o in get_args(kind)
        ]
        control: Any
        edited = partial(self._edited, name)
        if field.annotation is bool:
            control = widgets.CheckBox(text=unset)
            control.native.toggled.connect(edited)
        elif options or bool in kinds:
            options = options or [("yes", True), ("no", False)]
            control = combo([(unset, None), *options] if field.default is None else options)
            control.native.currentIndexChanged.connect(edited)  # also for None
        else:
            control = widgets.LineEdit()
            control.native.setPlaceholderText(unset)
            control.native.editingFinished.connect(edited)
        control.tooltip = tip(field.description)
        return control

    def _edited(self, name: str, *_: object) -> None:
        if (value := self.controls[name].value) == self._shown[name]:
            return
        self._shown[name] = value
        if isinstance(value, str):
            # A waveform is several numbers too, but it is typed as the name of a file.
            is_several = "tuple" in str(Settings.model_fields[name].annotation)
            is_several &= name != "waveform"
            parts = value.replace(", ", " ").replace("×", " ").split()
            value = (parts if is_several else value.strip()) or None
        self.edited.emit({name: value})

"""The controls of the preview region."""

from magicgui import widgets

from cslsm.plugin.controls.basic import button, folded, labelled, row, show, tip
from cslsm.plugin.display.display import Display


class PreviewPanel:
    """A switch, the rectangle, and a range of shots."""

    def __init__(self, display: Display) -> None:
        self._inputs = display.workspace.inputs
        self.enabled = widgets.CheckBox(
            text="Only this region",
            tooltip=tip("Work on a rectangle and a few shots, for a fast preview."),
        )
        self.draw = button(
            "Rectangle", display.rectangle.draw, "Add a rectangle to move and resize."
        )
        self.first, self.last = widgets.SpinBox(min=0), widgets.SpinBox(min=0)
        self.native = folded(
            "Preview", row(self.enabled, self.draw), labelled({"Shots": row(self.first, self.last)})
        )
        self.enabled.changed.connect(display.rectangle.enable)
        for control in (self.first, self.last):
            control.changed.connect(self._edited)

    def refresh(self) -> None:
        crop, selection = self._inputs.crop, self._inputs.selection
        show(self.enabled, value=crop.enabled)
        self.native.setText("Preview: on" if crop.enabled else "Preview")
        if selection is not None:
            count = -(-selection.timeline.depth // selection.timeline.ratio)
            for control, value in zip((self.first, self.last), crop.span(count), strict=True):
                show(control, max=count - 1, value=value)

    def _edited(self) -> None:
        self._inputs.edit_crop(shots=(self.first.value, self.last.value))

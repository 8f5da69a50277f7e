"""The controls of the method: denoiser, model, ρ, λ and γ, and the advanced settings."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt

from cslsm._errors import InputError
from cslsm.analysis.comparison.candidates import MODELS
from cslsm.denoisers.labels import SYMBOLS, labels_of
from cslsm.denoisers.registry import canonical_name, denoiser_names, info_of, why_unavailable
from cslsm.plugin.controls.basic import (
    LogSlider,
    MessageLabel,
    button,
    combo,
    show,
    tip,
)
from cslsm.plugin.controls.forms import Form
from cslsm.plugin.controls.layout import Folded, Labelled, row
from cslsm.plugin.controls.wording import METHOD
from cslsm.plugin.workspace.tasks.reconstruction import TUNE
from cslsm.plugin.workspace.workspace import Workspace

_RANGES = {"rho": (1e-4, 10), "lam": (1e-7, 1), "gamma": (1e-5, 10)}


class ParameterPanel:
    """The denoiser, and ρ, λ and γ with that denoiser's labels."""

    def __init__(self, workspace: Workspace, start_strip: Callable[[str], None]) -> None:
        self._workspace = workspace
        method = workspace.method
        self.denoiser = combo(
            [(info_of(name).label, name) for name in denoiser_names()],
            "The image prior. Volumetric is the best for most specimens, and TV the "
            "fastest. Choosing one loads its defaults.",
        )
        self._grey_out_missing()
        self.model = combo(
            [(model.partition("-")[0], model) for model in MODELS[::-1]],
            "The model. Axial couples each slice to its neighbours in Z.",
        )
        self.model.min_width = 76  # or the row is wider than the dock beside the longest label
        self.sliders = {name: LogSlider(*ends) for name, ends in _RANGES.items()}
        self.strips = {
            name: button(
                "Try", partial(start_strip, name), f"Five values of {symbol}, side by side."
            )
            for name, symbol in SYMBOLS.items()
        }
        self.defaults = button("Defaults", method.reset, "Back to this denoiser's ρ, λ and γ.")
        self.rows = {name: row(self.sliders[name], self.strips[name]) for name in SYMBOLS}
        self.widget = Labelled({"Denoiser": row(self.denoiser, self.model), **self.rows})
        self.labels = dict(zip(SYMBOLS, self.widget.titles[1:], strict=True))
        self.denoiser.changed.connect(self._choose)
        self.model.changed.connect(lambda model: method.set_axial(model == MODELS[1]))
        for name, slider in self.sliders.items():
            slider.edited.connect(lambda value, name=name: method.edit(**{name: value}), max_args=1)
            self.strips[name].max_width = 36

    def refresh(self) -> None:
        workspace = self._workspace
        method = self._workspace.method
        if (name := method.fields["denoiser"]) not in self.denoiser.choices:
            with self.denoiser.changed.blocked():
                self.denoiser.set_choice(name, name)
        for path in method.fine_tuned:
            if path not in self.denoiser.choices:
                with self.denoiser.changed.blocked():
                    self.denoiser.set_choice(
                        f"Volumetric: {_label_of(path, method.fine_tuned)}", path
                    )
        weights = method.fields.get("weights")
        is_fine_tuned = name == "volumetric" and weights in method.fine_tuned
        show(self.denoiser, value=weights if is_fine_tuned else name)
        show(self.model, value=MODELS[1] if method.axial else MODELS[0])
        can_start = workspace.inputs.selection is not None and not workspace.jobs.busy
        for key, parameter in labels_of(name)._asdict().items():
            is_pending = method.is_pending(key) and workspace.inputs.selection is not None
            self.sliders[key].show(method.fields[key], is_known=not is_pending)
            self.labels[key].setText(f"{SYMBOLS[key]} {parameter.word}")
            for widget in (self.labels[key], self.sliders[key].widget.native):
                widget.setToolTip(tip(parameter.effect))
            self.strips[key].enabled = can_start
        self.rows["gamma"].enabled = method.axial
        self.widget.enabled = self.defaults.enabled = not workspace.jobs.doing(TUNE)

    def _choose(self, name: str) -> None:
        method = self._workspace.method
        method.choose(*(("volumetric", name) if name in method.fine_tuned else (name,)))

    def _grey_out_missing(self) -> None:
        for index, name in enumerate(denoiser_names()):
            if reason := why_unavailable(name):
                self.denoiser.native.model().item(index).setEnabled(False)
                self.denoiser.native.setItemData(index, tip(reason), Qt.ItemDataRole.ToolTipRole)


class MethodPanel:
    """The rest of the method."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.form = Form(METHOD)
        self.others = MessageLabel()
        self.own = widgets.LineEdit(
            tooltip=tip("Your function f(slice, sigma). Press Enter to use it.")
        )
        self.own.native.setPlaceholderText("package.module:function")
        self.trials = widgets.SpinBox(min=1, max=1000)
        self.sigma = MessageLabel()
        self.count = 0
        self.sigma.tooltip = tip("σ = √(λ / (ρ + 2γ)): the noise level given to the denoiser.")
        more = Labelled(
            {"Own denoiser": self.own, "Auto-tune trials": self.trials, "σ": self.sigma}
        )
        self.widget = Folded("Method", self.form, more, self.others)
        self.form.edited.connect(self._edited)
        self.own.native.returnPressed.connect(self._use_own)
        self.trials.changed.connect(
            lambda count: setattr(workspace.reconstruction, "trials", count)
        )

    def refresh(self) -> None:
        fields = self._workspace.method.fields
        names = [name for name in fields if name not in ("denoiser", "temporal", *SYMBOLS)]
        self.form.show(fields)
        self.others.show_message(self.form.describe_others(names))
        show(self.trials, value=self._workspace.reconstruction.trials)
        self.widget.section.setText(f"Method: {len(names)} set" if names else "Method")
        self.widget.enabled = not self._workspace.jobs.doing(TUNE)
        self.count = len(names)
        try:
            settings = self._workspace.method.settings().resolved()
            weights = (
                f", with the {Path(settings.weights).name} weights" if settings.weights else ""
            )
            self.sigma.show_message(f"{settings.sigma:.3g}{weights}")
        except InputError:
            self.sigma.show_message("–")

    def _edited(self, changes: dict[str, Any]) -> None:
        self._workspace.method.edit(**changes)

    def _use_own(self) -> None:
        if name := self.own.value.strip():
            self._edited({"denoiser": canonical_name(name)})


def _label_of(path: str, paths: list[str]) -> str:
    """Return a file's short name, unless another has it too."""
    stem = Path(path).stem
    namesakes = sum(Path(other).stem == stem for other in paths)
    return path if namesakes > 1 else stem

"""The controls of the method: denoiser, model, ρ, λ and γ, and the advanced settings."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from magicgui import widgets
from psygnal import Signal
from qtpy.QtCore import Qt

from cslsm._errors import InputError
from cslsm.analysis.candidates import MODELS
from cslsm.denoisers.registry import denoiser_names, entry_of, name_of, why_unavailable
from cslsm.plugin.controls import LogSlider, Note, button, combo, folded, labelled, row, tip
from cslsm.plugin.forms import Form
from cslsm.solver.settings import Settings, model_of

_SLIDERS = {
    "rho": ("ρ  caution", 1e-4, 10),
    "lam": ("λ  denoising", 1e-7, 1),
    "gamma": ("γ  depth", 1e-5, 10),
}
_ADVANCED = {
    "weights": ("Weights", "bundled"),
    "preset": ("Preset", "ours"),
    "max_iter": ("Iterations", "default"),
    "tol": ("Tolerance", "default"),
    "sweep": ("Sweep", "default"),
    "boundary": ("Boundary", "default"),
    "scale": ("Intensity scale", "estimated"),
    "noisy": ("Sensor noise", "detected"),
    "device": ("Device", ""),
    "threads": ("Threads", "all cores"),
}


class ParameterPanel:
    """Shows a `Settings`, apart from its microscope, and signals once for each edit."""

    changed = Signal()

    def __init__(self) -> None:
        self.denoiser = combo(
            [(entry_of(name).label, name) for name in denoiser_names()],
            "What a clean image looks like. Volumetric is the best for most specimens, and TV the "
            "quickest. Choosing one loads its defaults.",
        )
        self._grey_out_missing()
        self.model = combo(
            MODELS[::-1], "Axial-coupled also pulls each slice towards its neighbours."
        )
        self.sliders = {
            name: LogSlider(low, high, Settings.model_fields[name].description)
            for name, (_, low, high) in _SLIDERS.items()
        }
        self.sigma = Note()
        self.sigma.setToolTip(
            tip("σ = √(λ / (ρ + 2γ)): the noise that the denoiser is told to remove.")
        )
        self.defaults = button(
            "Defaults", self._load_defaults, "Back to this denoiser's ρ, λ and γ."
        )
        self.defaults.max_width = 72
        self.form = Form(_ADVANCED)
        self.own = widgets.LineEdit(
            tooltip=tip("Your function f(slice, sigma). Press Enter to use it.")
        )
        self.own.native.setPlaceholderText("package.module:function")

        self.native = labelled(
            {
                "Denoiser": row(self.denoiser, self.model),
                **{_SLIDERS[name][0]: slider for name, slider in self.sliders.items()},
                "σ": row(self.sigma, self.defaults),
            }
        )
        self.advanced = folded("Advanced", self.form, labelled({"Own denoiser": self.own}))
        self._preset: Any = None
        self._quiet = False
        self.denoiser.changed.connect(self._load_defaults)
        self.model.changed.connect(self._load_defaults)
        self.form.changed.connect(self._form_edited)
        self.own.native.editingFinished.connect(self._use_own)
        for slider in self.sliders.values():
            slider.changed.connect(self._edited)
        self._load_defaults()

    @property
    def values(self) -> dict[str, Any]:
        """Keywords for `Settings`."""
        return {**self._choices, **{name: slider.value for name, slider in self.sliders.items()}}

    def show(self, settings: Settings) -> None:
        """Set every control from `settings`."""
        name, preset = name_of(settings.denoiser), settings.preset
        defaults = Settings(denoiser=name, preset=preset).resolved()
        with self._one_edit():
            self._select(name)
            self.model.value, self._preset = model_of(settings), preset
            # Fields at their default stay empty, so that they follow a later change of denoiser.
            self.form.values = {
                k: v for k, v in settings if v != getattr(defaults, k) or k == "preset"
            }
            self.show_parameters(settings)

    def show_parameters(self, settings: Settings) -> None:
        """Move the sliders to the ρ, λ and γ of `settings`."""
        with self._one_edit():
            for slider, value in zip(self.sliders.values(), settings.parameters, strict=True):
                slider.value = value

    @property
    def _choices(self) -> dict[str, Any]:
        return {**self.form.values, "denoiser": self.denoiser.value}

    def _load_defaults(self) -> None:
        if self._quiet:
            return
        gamma = 0 if self.model.value == MODELS[0] else None
        with self._one_edit(), suppress(InputError):  # the dock reports it, on the signal
            self.show_parameters(
                Settings(denoiser=self.denoiser.value, preset=self._preset, gamma=gamma)
            )

    def _form_edited(self) -> None:
        before, self._preset = self._preset, self.form.values.get("preset")
        if before == self._preset:
            self._edited()
        else:
            self._load_defaults()

    def _edited(self) -> None:
        if self._quiet:
            return
        self.sliders["gamma"].native.setEnabled(self.model.value == MODELS[1])
        try:
            settings = Settings(**self.values).resolved()
            weights = settings.weights and Path(settings.weights).name
            self.sigma.say(f"{settings.sigma:.3g}" + f", {weights} weights" * bool(weights))
        except InputError:
            self.sigma.say("–")
        self.changed.emit()

    @contextmanager
    def _one_edit(self) -> Iterator[None]:
        before, self._quiet = self._quiet, True
        try:
            yield
        finally:
            self._quiet = before
        self._edited()

    def _use_own(self) -> None:
        if name := self.own.value.strip():
            self._select(name)

    def _select(self, name: str) -> None:
        if name not in self.denoiser.choices:
            self.denoiser.set_choice(name, name)
        self.denoiser.value = name

    def _grey_out_missing(self) -> None:
        for index, name in enumerate(denoiser_names()):
            if reason := why_unavailable(name):
                self.denoiser.native.model().item(index).setEnabled(False)
                self.denoiser.native.setItemData(index, tip(reason), Qt.ItemDataRole.ToolTipRole)

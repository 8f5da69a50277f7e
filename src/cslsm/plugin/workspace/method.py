"""The settings of the method, as they are being edited."""

from contextlib import suppress
from typing import Any

from psygnal import Signal

from cslsm._errors import InputError
from cslsm.acquisition.microscope import Microscope
from cslsm.denoisers.knobs import SYMBOLS
from cslsm.denoisers.registry import name_of
from cslsm.solver.settings import Settings


class Method:
    """Every field of `Settings` but the microscope's, whether or not it has a control."""

    changed = Signal()

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}
        """Those that are set, as they were typed. The denoiser, ρ, λ and γ always are."""
        self.axial = True
        """The model. It is not read off γ, so that typing 0 does not lock γ's control."""
        self.load(Settings())

    def settings(self) -> Settings:
        """Return the settings, or raise an `InputError` that names the wrong field."""
        settings = Settings(**self.fields)
        settings.resolved()
        return settings

    def edit(self, **changes: Any) -> None:
        """Change some fields; None unsets one. A new denoiser or preset brings its ρ, λ and γ."""
        fields = {k: v for k, v in (self.fields | changes).items() if v is not None}
        if any(fields.get(key) != self.fields.get(key) for key in ("denoiser", "preset")):
            fields |= self._defaults(fields) | {k: v for k, v in changes.items() if k in SYMBOLS}
        if fields != self.fields:
            self.fields = fields
            self.changed.emit()

    def set_axial(self, axial: bool) -> None:
        if axial != self.axial:
            self.axial = axial
            self.reset()

    def reset(self) -> None:
        """Go back to the denoiser's own ρ, λ and γ."""
        self.fields = self.fields | self._defaults(self.fields)
        self.changed.emit()

    def load(self, settings: Settings) -> None:
        """Take every field from `settings`."""
        name = name_of(settings.denoiser)
        defaults = Settings(denoiser=name, preset=settings.preset).resolved()
        # Fields at their default stay unset, so that they follow a later change of denoiser.
        fields = {
            key: value
            for key, value in settings
            if key not in Microscope.model_fields
            and value is not None
            and (key == "preset" or value != getattr(defaults, key))
        }
        self.fields = fields | {"denoiser": name} | parameters_of(settings)
        self.axial = settings.gamma != 0
        self.changed.emit()

    def _defaults(self, fields: dict[str, Any]) -> dict[str, float]:
        chosen: dict[str, Any] = {key: fields.get(key) for key in ("denoiser", "preset")}
        with suppress(InputError):  # `settings` reports it
            return parameters_of(Settings(**chosen, gamma=None if self.axial else 0))
        return {}


def parameters_of(settings: Settings) -> dict[str, float]:
    """Return ρ, λ and γ by name."""
    return dict(zip(SYMBOLS, settings.parameters, strict=True))

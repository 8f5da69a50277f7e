"""The settings of the method, as they are being edited."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal

from psygnal import Signal

from cslsm._errors import InputError
from cslsm.acquisition.microscope import Microscope
from cslsm.denoisers.labels import SYMBOLS
from cslsm.denoisers.registry import name_of
from cslsm.denoisers.weights import is_adapted
from cslsm.solver.resolve import with_defaults
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.acquisition.conditions import Conditions


class MethodState:
    """Every field of `Settings` but the microscope's, whether or not it has a control."""

    changed = Signal()

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}
        """The settings that are set, as they were typed. The denoiser, ρ, λ and γ always are."""
        self.at_default: set[str] = set()
        """The names of the parameters that show their default, which depends on the noise."""
        self.axial = True
        """The model. It is not read off γ, so that typing 0 does not lock γ's control."""
        self.fine_tuned: list[str] = []
        """The files of fine-tuned weights that have been made or used."""
        self._conditions: Conditions | None = None
        self._edition: Literal[1] | None = None
        self.load(Settings())

    @property
    def chosen(self) -> dict[str, Any]:
        """The fields that a run is given. It fills in the others from its own data."""
        return {key: value for key, value in self.fields.items() if key not in self.at_default}

    def is_pending(self, name: str) -> bool:
        """Say whether a parameter's default still waits for the noise of the data to be known."""
        return name in self.at_default and self._conditions is None

    def settings(self) -> Settings:
        """Return the settings, or raise an `InputError` that names the wrong field."""
        settings = Settings(**self.fields)
        settings.resolved()
        return settings

    def edit(self, **changes: Any) -> None:
        """Change some fields; None unsets one. A new denoiser or preset brings its ρ, λ and γ."""
        old = self.fields
        chosen = self.chosen
        self.fields = {k: v for k, v in (old | changes).items() if v is not None}
        if any(self.fields.get(key) != old.get(key) for key in ("denoiser", "preset")):
            self._mark_as_default()
        self.at_default -= {key for key, value in changes.items() if value is not None}
        self._fill_defaults()
        if (self.fields, self.chosen) != (old, chosen):
            self.changed.emit()

    def choose(self, denoiser: str, fine_tuned: str | None = None) -> None:
        """Change to a denoiser, or to a file of fine-tuned weights for `volumetric`."""
        keeps_weights = not fine_tuned and self.fields.get("weights") not in self.fine_tuned
        self.edit(denoiser=denoiser, **{} if keeps_weights else {"weights": fine_tuned})

    def set_axial(self, axial: bool) -> None:
        if axial != self.axial:
            self.axial = axial
            self.reset()

    def reset(self) -> None:
        """Go back to the denoiser's own ρ, λ and γ."""
        self._mark_as_default()
        self._fill_defaults()
        self.changed.emit()

    def update_defaults(self, conditions: "Conditions | None", edition: Literal[1] | None) -> None:
        """Show the defaults for this data. This changes no run, so `changed` is not emitted.

        The plugin never interprets `edition`. It only passes it on to `Settings`, whose defaults
        differ for settings that were loaded from a format-1 file.
        """
        self._conditions = conditions
        self._edition = edition
        self._fill_defaults()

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
        fields.pop("checksum", None)
        self.fields = fields | {"denoiser": name} | parameters_of(settings)
        self.at_default = {key for key in SYMBOLS if getattr(settings, key) is None}
        self.axial = settings.gamma != 0
        self._fill_defaults()
        self.changed.emit()

    def _mark_as_default(self) -> None:
        self.at_default = set(SYMBOLS) if self.axial else {"rho", "lam"}
        self.fields = self.fields | ({} if self.axial else {"gamma": 0.0})

    def _fill_defaults(self) -> None:
        with suppress(InputError):  # `settings` reports it
            weights = self.fields.get("weights")
            if weights and weights not in self.fine_tuned and is_adapted(weights):
                self.fine_tuned.append(weights)
            settings = Settings(**self.chosen, edition=self._edition)
            if self._conditions:
                settings = with_defaults(self._conditions, settings)
            self.fields = self.fields | {k: parameters_of(settings)[k] for k in self.at_default}


def parameters_of(settings: Settings) -> dict[str, float]:
    """Return ρ, λ and γ by name."""
    return dict(zip(SYMBOLS, settings.parameters, strict=True))

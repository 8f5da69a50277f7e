"""What calibration estimated, and the one way in which that enters the settings."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from cslsm.acquisition.microscope import ESTIMABLE, GAPS, SCAN, Microscope

AnySettings = TypeVar("AnySettings", bound=Microscope)


class Estimates(Mapping[str, Any]):
    """Immutable values for some of the `ESTIMABLE` fields of `Microscope`."""

    def __init__(self, /, **values: Any) -> None:
        self._values = values

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __or__(self, later: Mapping[str, Any]) -> "Estimates":
        return Estimates(**{**self, **later})

    def __repr__(self) -> str:
        return f"Estimates({self._values})"

    def applied_to(self, settings: AnySettings) -> AnySettings:
        """Return `settings` with these values in the fields that the user left to be estimated."""
        values = {name: value for name, value in self.items() if settings.estimates(name)}
        if not values:
            return settings
        return settings.replace(**values, estimated=tuple(sorted({*settings.estimated, *values})))


def first_guess(microscope: Microscope) -> Estimates:
    """Return the values from which `auto` starts.

    What was estimated before is set aside, since it may belong to other data. A result's settings
    then also give that result again.
    """
    earlier = (name for name in ("mask_order", *SCAN) if name in microscope.estimated)
    defaults = {name: Microscope.model_fields[name].default for name in earlier}
    return Estimates(dark="auto", align=True, **defaults)


def with_open_start(settings: AnySettings) -> AnySettings:
    """Return settings that keep their calibration, but estimate the start and the lost frames.

    Those differ between the recordings of one microscope, and the masks may have moved or blurred.
    What was typed is kept.
    """
    of_one_file = "skip_slices", "align", *GAPS
    held = {name: getattr(settings, name) for name in ESTIMABLE if name not in of_one_file}
    return settings.replace(**held, auto=True)

"""Deciding whether a store is from the same job, so that it may be resumed."""

from pathlib import Path
from typing import Any

import numpy as np

from cslsm._errors import InputError
from cslsm.acquisition.estimates import Estimates
from cslsm.acquisition.microscope import ESTIMABLE
from cslsm.acquisition.spacing import SIZES
from cslsm.calibration.acquisition import Acquisition
from cslsm.denoisers.signature import is_same
from cslsm.io.provenance import average_label, channel_names, migrated, read_record
from cslsm.io.settings_files import read_settings
from cslsm.io.store import Store
from cslsm.solver.api import with_sizes
from cslsm.solver.defaults import PARAMETERS
from cslsm.solver.settings import Settings
from cslsm.timelapse.channels import Channel
from cslsm.timelapse.tasks import digest

_FREE_TO_CHANGE = {"threads", "device", "estimated", "given"}
_DEFAULTS = Settings().model_dump(mode="json", exclude_none=True)  # for fields that old stores lack


class OtherJobError(InputError):
    """The store that exists is not from this job, so it cannot be resumed."""


def refusal(store: Path, cause: str) -> OtherJobError:
    """Return the error for a store that cannot be resumed. The `cause` continues its sentence."""
    return OtherJobError(
        f"{store} already exists, and {cause}. Choose another output, or start again (--overwrite)."
    )


def derived_fields(requested: Settings, resolved: Settings) -> list[str]:
    """Return the fields of `resolved` that come from the data or the defaults, not from a user."""
    filled = {name for name, value in resolved if value is not None}
    unset = {name for name, value in requested if value is None}
    return sorted((filled & unset).union(resolved.estimated) - {"checksum", "weights"})


def check_same_job(store: Path, record: dict[str, Any], settings: Settings) -> None:
    """Refuse a `store` that is not from the job of this `record` and these `settings`."""
    found = read_record(store)
    if found is None or "inputs" not in found:
        raise refusal(store, "is not a recording that can be resumed")
    if average_label(found) and not average_label(record):
        raise refusal(store, f"is an {average_label(found)}")
    if channel_names(found) != channel_names(record):
        raise refusal(store, "has other channels")
    if ("encoding" in found) != ("encoding" in record):
        raise refusal(store, "was made with another dtype")

    changed = _changed_fields(found, record, store)
    derived = set(record["derived"])
    # Formats 1 to 3 do not say what was derived. There, a new scale is the sign of other shots.
    derived &= set(found.get("derived", derived if "scale" in changed else ()))
    if given := sorted(changed - derived - {"checksum"}):
        raise refusal(store, f"was made with other settings ({', '.join(given)})")
    if found["inputs"] != record["inputs"] or changed & derived:
        raise refusal(store, "was made from other inputs (shots or masks), or other time points")
    if not is_same(found.get("signature"), record.get("signature"), settings.denoiser):
        cause = "its denoiser cannot be shown to be this one, though they share a name"
        raise refusal(store, cause)
    weights = weights_file(settings)  # format 1 kept a digest in place of the checksum
    held = weights and f"{digest(np.fromfile(weights, np.uint8)):016x}"
    if changed or found.get("weights_file") not in (None, held):
        raise refusal(store, f"was made with other weights than {settings.weights} now holds")


def _changed_fields(found: dict[str, Any], record: dict[str, Any], store: Path) -> set[str]:
    """Return the settings in which the record that was `found` differs, in any channel."""
    new = record["settings"]
    old = {key: value for key, value in _DEFAULTS.items() if key in new}
    old |= migrated(found["settings"], found.get("format_version"), store)
    if found.get("format_version") == 1:  # it records none of these
        old |= {"temporal": 0} | {key: new.get(key) for key in ("checksum", "calibration")}
    changed = _differences(old, new)
    for before, now in zip(found.get("channels", []), record.get("channels", []), strict=True):
        changed |= _differences(_DEFAULTS | before.get("settings", {}), _DEFAULTS | now["settings"])
    return changed


def _differences(old: dict[str, Any], new: dict[str, Any]) -> set[str]:
    keys = (old.keys() | new.keys()) - _FREE_TO_CHANGE
    return {key for key in keys if old.get(key) != new.get(key)}


def as_begun(channel: Channel, store: Path) -> Channel:
    """Return a channel as the run that began a `store` had it."""
    _, acquisition, masks, settings = channel
    record = read_record(store) or {}
    if not settings.edition and record.get("format_version") == 1:
        # It is finished with that release's weights, defaults and calibration.
        method = migrated(settings.model_dump(include={"denoiser", "weights"}), 1, store)
        settings = settings.replace(**method | {"denoiser": settings.denoiser})
        acquisition = Acquisition.of(acquisition.shots, masks, settings)
    channel = channel._replace(acquisition=acquisition, settings=settings)
    names = channel_names(record) or [""]
    if "inputs" not in record or channel.name not in names:
        return channel
    number = names.index(channel.name)
    stored = (record["channels"][number] if channel.name else record)["settings"]
    if settings.auto and stored.get("auto"):
        part = f"{store}:channel={number}" if channel.name else store
        channel = _estimated_as(channel, read_settings(part))
    # Only a finished volume can show that the shots are the same.
    if Store(store).finished().any():
        channel = _scaled_as(channel, stored, record.get("derived"))
    return channel


def _scaled_as(channel: Channel, stored: dict[str, Any], derived: list[str] | None) -> Channel:
    """Return a channel with the intensity scale, and the defaults that follow it, of a store.

    Like estimates, they differ a little between machines and releases. Formats 1 to 3 do not say
    which were `derived`, so there they are all taken if the scale has changed.
    """
    names = "scale", *PARAMETERS
    settings = channel.settings
    if derived is None:
        scale = settings.scale or channel.acquisition.calibration.scale
        derived = [] if scale == stored.get("scale") else list(names)
    unset = (name for name in names if name in derived and getattr(settings, name) is None)
    return channel._replace(settings=settings.replace(**{n: stored.get(n) for n in unset}))


def _estimated_as(channel: Channel, stored: Settings) -> Channel:
    """Return a channel with the estimates of a store's settings in place of its own.

    Estimates differ a little between machines and releases, and a store keeps to its own. They are
    tested like given values. That the shots are the same is checked later.
    """
    _, acquisition, masks, settings = channel
    reused = (name for name in ESTIMABLE if settings.estimates(name) and stored.estimates(name))
    estimates = Estimates(**{name: getattr(stored, name) for name in reused})
    found = acquisition.calibration.conditions
    if estimates == found.estimates and stored.calibration == found.registration:
        return channel
    # The timeline's settings have no sizes yet that were derived from the period.
    given = acquisition.timeline.microscope
    sizes = {name: getattr(given, name) for name in SIZES}
    as_stored = estimates.applied_to(settings).replace(calibration=stored.calibration, **sizes)
    try:
        held = as_stored.replace(auto=False, estimated=())
        acquisition = Acquisition.of(acquisition.shots, masks, held)
    except InputError:  # they are those of other shots
        return channel
    acquisition = acquisition.with_conditions(estimates=found.estimates | estimates)
    acquisition, as_stored = with_sizes(acquisition, as_stored)
    return channel._replace(acquisition=acquisition, settings=as_stored)


def weights_file(settings: Settings) -> Path | None:
    """Return a user's own weights by their absolute path, since workers run in other folders."""
    if settings.weights is None or settings.weights in ("bundled", "first", "published"):
        return None
    return Path(settings.weights).expanduser().absolute()

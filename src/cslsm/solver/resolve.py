"""Filling in the settings that depend on the data."""

from pathlib import Path

from cslsm._findings import Finding
from cslsm.acquisition.conditions import NO_NOISE, Conditions, Noise, NoiseProfile
from cslsm.denoisers.registry import info_of, name_of
from cslsm.denoisers.weights import BINNED_WEIGHTS, WeightsMetadata, checksum_of, find_weights
from cslsm.solver.settings import Settings

NO_NEIGHBOURS = "The shots are a single volume, so `temporal` has no neighbours to use."


def resolve_for(data: Conditions, settings: Settings) -> Settings:
    """Return `settings` as they will run on `data`, with nothing left unset that has a default."""
    settings = with_defaults(data, data.estimates.applied_to(settings))
    checksum = checksum_of(path) if (path := _weights_file(settings)) else None
    settings = settings.replace(scale=settings.scale or data.scale, checksum=checksum)
    return settings.replace(calibration=data.registration) if data.registration else settings


def with_defaults(data: Conditions, settings: Settings) -> Settings:
    """Return `settings` with the defaults that suit the noise of `data`."""
    if not noise_of(data, settings):
        return settings.filled(NO_NOISE)
    unit = data.scale / (settings.scale or data.scale)
    variance, lateral, axial = data.noise_profile
    return settings.filled(NoiseProfile(unit**2 * variance, unit * lateral, unit * axial))


def noise_of(data: Conditions, settings: Settings) -> Noise:
    """Return the noise that was measured, unless there is said or shown to be none."""
    # With binning, the specimen's own fine texture acts as noise, and that is what was measured.
    is_clean = is_noisy(data, settings) is False and settings.binning == 1
    return Noise() if is_clean else data.noise


def is_noisy(data: Conditions, settings: Settings) -> bool | None:
    """Return whether the shots have camera noise, as set or as detected. None is unknown."""
    return data.noisy if settings.noisy is None else settings.noisy


def check_weights(settings: Settings, ratio: int) -> list[Finding]:
    """Object to weights that have changed since the settings ran, or suit other data."""
    settings = settings.resolved()
    if settings.weights == "published" or not (path := _weights_file(settings)):
        return []
    findings = []
    recorded = settings.checksum or ""
    if recorded.startswith(f"{path.name} ") and recorded != checksum_of(path):
        text = f"The weights {path.name} have changed since these settings ran with them."
        findings.append(Finding("weights-changed", text))
    metadata = WeightsMetadata.read(path)
    for objection in metadata.objections(ratio, settings.voxel_size) if metadata else ():
        text = f"The weights {path.name} were fine-tuned {objection}."
        advice = "The bundled ones may do better"
        findings.append(Finding("weights-unsuited", text, advice, {"weights": None}))
    return findings


def weights_in_use(settings: Settings) -> str | None:
    """Return the name or path of the weights to load. Binning has bundled weights of its own."""
    is_binned = settings.denoiser == "volumetric" and settings.binning > 1
    return str(BINNED_WEIGHTS) if is_binned and settings.weights == "bundled" else settings.weights


def _weights_file(settings: Settings) -> Path | None:
    if (weights := weights_in_use(settings)) is None or not info_of(settings.denoiser).network:
        return None
    return find_weights(name_of(settings.denoiser), weights)

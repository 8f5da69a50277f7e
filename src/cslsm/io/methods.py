"""A paragraph for the methods section of a paper, from the records of some results."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cslsm._errors import InputError, plural
from cslsm.acquisition.microscope import SCAN
from cslsm.denoisers.registry import BUILT_IN
from cslsm.io.provenance import migrated
from cslsm.solver.settings import Settings

CITATION = (
    "Jia, Gong, Zhang, Chai, Ding and Lou (2026). Plug-and-Play Volumetric Reconstruction for "
    "Compressive Sensing Light-Sheet Microscopy. arXiv:2607.01654."
)
_DENOISERS = {
    "volumetric": "a 3D convolutional network, trained within the unrolled iteration,",
    "tv": "total variation",
    "tikhonov": "Tikhonov regularisation",
}
_WEIGHTS = {
    "bundled": "the bundled weights, which were trained on synthetic specimens",
    "first": "the first release's weights, which were trained on synthetic specimens",
    "published": "the published weights",
}
_ESTIMATES = {
    "dark": "the dark level",
    "align": "the registration of the masks",
    "rolling_shutter": "the camera's shutter",
    "exposure": "the exposure",
    "period": "the period of the scan",
    "skip_slices": "the start of the scan",
}
_BEATS = (
    "Heartbeats were detected in a linear estimate of the volumes at a quarter of the lateral "
    "resolution. The rate is the mean over all whole beats, and its variability the coefficient of "
    "variation of their lengths."
)


def methods_of(records: Sequence[Mapping[str, Any]], with_beats: bool = False) -> str:
    """Describe how some results were made. A value that differs between them is a range."""
    settings = [each for record in records for each in _settings_of(record)]
    versions = _versions(records)
    software = f"napari-cslsm {versions.pop('napari-cslsm', '')}".strip()
    subject = "The data were" if len(records) == 1 else f"{plural(len(records), 'recording')} were"
    solved = [
        each
        for record in records
        for each in _settings_of(record)
        if each.rho is not None and "preview" not in record
    ]
    sentences = [
        f"{subject} processed with {software}, which implements the method of Jia et al. (2026).",
        *_of_instrument(settings),
        *_of_solver(solved),
        *_of_kind(records),
        *([_BEATS] if with_beats else []),
    ]
    if versions:
        packages = _joined([f"{name} {version}" for name, version in versions.items()])
        sentences.append(f"The computations used {packages}.")
    return f"{' '.join(sentences)}\n\n{CITATION}\n"


def _settings_of(record: Mapping[str, Any]) -> list[Settings]:
    """Return the settings of each channel."""
    try:
        parts = record.get("channels") or [record]
        version = record.get("format_version")
        return [Settings(**migrated(part["settings"], version, Path("A result"))) for part in parts]
    except (KeyError, TypeError):
        raise InputError("The record of this result is damaged.") from None


def _versions(records: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    found: dict[str, list[str]] = {}
    for record in records:
        for name, version in dict(record.get("versions", {})).items():
            found.setdefault(name, []).append(str(version))
    return {name: _joined(versions) for name, versions in found.items()}


def _of_instrument(settings: Sequence[Settings]) -> Iterable[str]:
    estimated = [
        words
        for name, words in _ESTIMATES.items()
        if any(name in each.estimated and (each.period or name not in SCAN) for each in settings)
    ]
    if estimated:
        sentence = f"{_joined(estimated)} were estimated from the shots."
        sentence = sentence.replace(" were ", " was ") if len(estimated) == 1 else sentence
        yield sentence[0].upper() + sentence[1:]
    if periods := [each.period for each in settings if each.period]:
        ways = _joined(["bidirectional" if s.bidirectional else "unidirectional" for s in settings])
        shapes = _joined(["measured" if each.waveform else each.scan for each in settings])
        yield f"The scan was {ways} ({shapes} waveform), with {_span(periods, 5)} slices per sweep."
    if shutters := [each for each in settings if each.row_timing.rolling_shutter]:
        kinds = _joined([str(each.rolling_shutter) for each in shutters])
        readout = _span([each.readout for each in shutters])
        yield f"A {kinds} rolling shutter was modelled, with a readout of {readout} frame times."
    if any(each.exposure < 1 for each in settings):
        yield f"The exposure was {_span([each.exposure for each in settings])} frame times."


def _of_solver(settings: Sequence[Settings]) -> Iterable[str]:
    if not settings:
        return
    denoisers = _joined([_denoiser(each) for each in settings])
    rho, lam, gamma = map(_span, zip(*(each.parameters for each in settings), strict=True))
    iterations = _span([each.max_iter or 0 for each in settings], 9)
    tolerances = [each.tol for each in settings if each.tol]
    stopping = f"{iterations} iterations"
    if tolerances:
        stopping = f"at most {stopping}, to a relative change of {_span(tolerances)}"
    yield (
        f"Volumes were reconstructed by plug-and-play ADMM, with {denoisers} as the denoiser "
        f"(ρ = {rho}, λ = {lam}, γ = {gamma}; {stopping})."
    )
    if weights := [_weights(each) for each in settings if each.weights]:
        yield f"The network had {_joined(weights)}."
    if any(each.binning > 1 for each in settings):
        yield "The means of 2×2 pixels were recovered."
    if reach := [each.temporal for each in settings if each.temporal]:
        yield (
            f"Each volume was refined with up to {_span(reach)} motion-compensated neighbours on "
            "either side."
        )
    if any(each.slice_timing for each in settings):
        yield "Each depth was linearly interpolated in time to the middle of its sweep."
    if crops := [each.crop for each in settings if each.crop]:
        sizes = [f"{bottom - top}×{right - left}" for top, bottom, left, right in crops]
        yield f"Only a region of {_joined(sizes)} pixels was reconstructed."
    if sizes := ["{:.3g}×{:.3g}×{:.3g}".format(*s.voxel_size) for s in settings if s.voxel_size]:
        yield f"The voxel size before any binning was {_joined(sizes)} µm (z, y, x)."


def _of_kind(records: Sequence[Mapping[str, Any]]) -> Iterable[str]:
    if any("preview" in record for record in records):
        yield "The volumes are a preview: a linear estimate of the means of 4×4 pixels."
    if any("average" in record for record in records):
        yield "The regular beats were aligned by their cardiac phase, and averaged into one."
    if any(record.get("reproducible") is False for record in records):
        yield "The parameters were changed during the run, and only their last values are given."


def _denoiser(settings: Settings) -> str:
    name = str(settings.denoiser)
    return _DENOISERS.get(name) or (BUILT_IN[name].label if name in BUILT_IN else name)


def _weights(settings: Settings) -> str:
    name = str(settings.weights)
    return _WEIGHTS.get(name) or f"the weights {settings.checksum or Path(name).name}"


def _span(values: Sequence[float], digits: int = 3) -> str:
    """Return "0.5", or "0.5 to 0.7"."""
    ends = (f"{value:.{digits}g}" for value in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))


def _joined(words: Sequence[str]) -> str:
    """Return the distinct words, as in "a, b and c"."""
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} and {last}" if others else last

"""The record that every saved result carries: its settings, and the versions that made it."""

import json
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cslsm._errors import InputError
from cslsm._findings import Finding
from cslsm.solver.settings import Settings

FORMAT_VERSION = 4
"""The version of settings files and saved results. Raise it only together with a migration."""
_PACKAGES = ("napari-cslsm", "numpy", "scipy", "numba", "torch")


def record_of(
    settings: Settings, channels: Mapping[str, Settings] | None = None, **extra: Any
) -> dict[str, Any]:
    """Return the record of a result, made of plain JSON values.

    With `channels`, which are by name, `settings` holds what theirs have in common.
    """
    listed = [{"name": name, "settings": _plain(own)} for name, own in (channels or {}).items()]
    return {
        "format_version": FORMAT_VERSION,
        "settings": _plain(settings),
        "versions": {package: version(package) for package in _PACKAGES},
        **({"channels": listed} if listed else {}),
        **{key: value for key, value in extra.items() if value is not None},
    }


def _plain(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json", exclude_none=True)


def recorded_findings(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """Return findings as a record holds them, under "findings"."""
    return [
        {"code": f.code, "text": str(f), "frames": list(f.frames), "is_warning": f.is_warning}
        for f in dict.fromkeys(findings)
    ]


def findings_of(record: Mapping[str, Any] | None) -> tuple[Finding, ...]:
    """Return what calibration found when a result was made. Before format 4, that was not kept."""
    try:
        return tuple(
            Finding(
                str(each["code"]),
                str(each["text"]),
                frames=tuple(map(int, each["frames"])),
                is_warning=bool(each["is_warning"]),
            )
            for each in (record or {}).get("findings", ())
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        return (Finding("damaged", "The outcome of this result's calibration is damaged."),)


def channel_names(record: Mapping[str, Any]) -> list[str]:
    """Return the names of a result's channels. One without a channel axis has none."""
    try:
        return [str(channel["name"]) for channel in record.get("channels", [])]
    except (KeyError, TypeError):
        raise InputError("The list of this result's channels is damaged.") from None


def volumes_per_step(record: Mapping[str, Any]) -> float:
    """Return the step of a result's time axis, in volumes. An averaged beat has its own."""
    try:
        return float(record["average"]["volumes_per_phase"]) if "average" in record else 1.0
    except (KeyError, TypeError, ValueError):
        raise InputError("The description of this averaged beat is damaged.") from None


def pixels_per_voxel(settings: Settings, record: Mapping[str, Any]) -> int:
    """Return the side of a result's voxels, in the camera's pixels. A preview has its own."""
    side = record.get("preview", settings.binning)
    if not isinstance(side, int) or side < 1:
        raise InputError("The description of this preview is damaged.")
    return side


def kind_label(record: Mapping[str, Any] | None) -> str:
    """Return "preview" or an `average_label`, or nothing for a plain reconstruction."""
    return "preview" if "preview" in (record or {}) else average_label(record)


def average_label(record: Mapping[str, Any] | None) -> str:
    """Return "average of 12 beats" if that is what a result is, and otherwise nothing."""
    average = (record or {}).get("average")
    return f"average of {average.get('beats')} beats" if isinstance(average, dict) else ""


def check_version(found: Any, path: Path) -> int:
    """Return a format's version, unless this release does not know it."""
    if str(found).strip() not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"{path} has format version {found!r}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade napari-cslsm."
        )
    return int(found)


def migrated(fields: dict[str, Any], version: Any, path: Path) -> dict[str, Any]:
    """Return the settings of a file of any version, as they must read today to rerun alike."""
    if check_version(version, path) > 1:
        return fields
    is_volumetric = str(fields.get("denoiser", "volumetric")).strip().lower() == "volumetric"
    renamed = {"weights": "first"} if is_volumetric and fields.get("weights") == "bundled" else {}
    return {**fields, **renamed, "edition": 1}


def read_record(path: Path) -> dict[str, Any] | None:
    """Return the record in a TIFF or OME-Zarr result, or None if the file is not one of ours."""
    try:
        text = (path / ".zattrs").read_text("utf-8") if path.is_dir() else _tiff_notes(path)
        record = json.loads(text)["cslsm"]
        return record if isinstance(record["settings"], dict) else None
    except Exception:  # napari asks about every file that is dropped on it, whatever its state
        return None


def _tiff_notes(path: Path) -> str:
    import tifffile

    from cslsm.io.formats.tiff_metadata import ome_images

    with tifffile.TiffFile(path) as tiff:
        if tiff.is_ome:
            return str(ome_images(tiff)[0]["Description"])
        return str((tiff.imagej_metadata or {})["Info"])

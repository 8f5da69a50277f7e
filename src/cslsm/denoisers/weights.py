"""Where the weights of the networks come from, and the metadata of fine-tuned ones."""

import functools
import hashlib
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt, ValidationError
from safetensors import SafetensorError, safe_open

from cslsm._errors import InputError, by
from cslsm._types import Progress

RELEASE_URL = "https://github.com/cszn/KAIR/releases/download/v1.0/"
PUBLISHED = {
    "dncnn": ("dncnn_25.pth", "0451a70de9b672ae037270498fbb1c17a1c1c4403785df586ff65df5b858e5b0"),
    "ffdnet": (
        "ffdnet_gray.pth",
        "3c592bc022b4ec609e5e3b03776267c6297eba2714fd3c5f5dae62c12f7ac9c3",
    ),
    "drunet": (
        "drunet_gray.pth",
        "e27fb29456732c604c8ee3ac3e92ecadd2a7a4e36a8be675e92ebbf93a240de4",
    ),
}
"""The file of each network, and its SHA-256."""
_BUNDLED = Path(__file__).parent / "bundled"
BINNED_WEIGHTS = _BUNDLED / "volumetric-binned.safetensors"
"""What "bundled" stands for when the volumetric denoiser runs with binning."""


def find_weights(name: str, weights: str, progress: Progress | None = None) -> Path:
    """Return the file of "bundled", "first" or "published" (downloaded if need be), or a path."""
    if weights == "published":
        return _in_own_folder(name) or _download(name, progress)
    ours = {"bundled": name, "first": f"{name}-first" if name == "volumetric" else name}
    path = _BUNDLED / f"{ours[weights]}.safetensors" if weights in ours else Path(weights)
    path = path.expanduser()
    if not path.is_file():
        raise InputError(f"There is no weights file {path}. Use 'bundled', 'published' or a file.")
    return path


def checksum_of(path: Path) -> str:
    """Return a weights file's name with its SHA-256, as results record it."""
    return f"{path.name} sha256:{_sha256(path, path.stat().st_mtime_ns)}"


@functools.lru_cache(maxsize=16)
def _sha256(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def published_on_disk(name: str) -> Path | None:
    """Return the published weights if they are on this machine."""
    cached = cache_folder() / _published(name)[0]
    return _in_own_folder(name) or (cached if cached.is_file() else None)


def cache_folder() -> Path:
    """Return the folder that downloads go to."""
    import pooch  # it takes a while to load, and most runs download nothing

    return Path(pooch.os_cache("cslsm"))


def _published(name: str) -> tuple[str, str]:
    if name not in PUBLISHED:
        raise InputError(f"{name} has no published weights; only {', '.join(PUBLISHED)} do.")
    return PUBLISHED[name]


def _in_own_folder(name: str) -> Path | None:
    """Find a user's own copy. It may be a conversion, so its checksum is not checked."""
    file = _published(name)[0]
    folder = os.environ.get("CSLSM_WEIGHTS")
    path = Path(folder or "").expanduser() / file
    return path if folder and path.is_file() else None


def _download(name: str, progress: Progress | None) -> Path:
    import pooch

    file, checksum = _published(name)
    downloader = pooch.HTTPDownloader(progressbar=_Bar(progress), timeout=20, chunk_size=2**16)
    pooch.get_logger().setLevel("WARNING")
    try:
        url = RELEASE_URL + file
        return Path(
            pooch.retrieve(url, f"sha256:{checksum}", file, cache_folder(), None, downloader)
        )
    except (OSError, ValueError) as error:
        cause = "its checksum was wrong" if "SHA256" in str(error) else type(error).__name__
        raise InputError(
            f"The published weights of {name} could not be downloaded ({cause}). Fetch {url} on "
            f"another machine, and put {file} in {cache_folder()} or in the folder that "
            "CSLSM_WEIGHTS names. The bundled weights need no download."
        ) from None


@dataclass
class _Bar:
    """The part of tqdm's interface that pooch drives."""

    report: Progress | None
    total: int = 0
    done: int = 0

    def update(self, size: int) -> None:
        self.done = min(self.done + size, self.total)
        if self.report:
            self.report(self.done, self.total)

    def reset(self) -> None:
        self.done = 0

    def close(self) -> None:
        pass


FORMAT_VERSION = 1
_FAR = 1.45  # times the ratio or a side of the voxel


class WeightsMetadata(BaseModel):
    """The conditions for which some weights were fine-tuned, and what that gained."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    base: str
    """The name and checksum of the weights that they started from."""
    ratio: PositiveInt
    photons: float | None
    read_noise: float
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None
    gain: float
    """The gain in PSNR on the validation set, in dB."""
    steps: int

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """Return the record in a weights file, or None if it has none."""
        try:
            with safe_open(path, "numpy") as file:
                notes = file.metadata() or {}
        except (OSError, SafetensorError):  # loading the weights says what is wrong
            return None
        if "cslsm" not in notes:
            return None
        if notes.get("format_version") != str(FORMAT_VERSION):
            raise InputError(
                f"{path} has format version {notes.get('format_version')!r:.20}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade napari-cslsm."
            )
        try:
            return cls.model_validate_json(notes["cslsm"])
        except ValidationError:
            raise InputError(f"The metadata of the weights {path} is damaged.") from None

    def metadata(self) -> dict[str, str]:
        """Return the record as safetensors keeps it."""
        return {"format_version": str(FORMAT_VERSION), "cslsm": self.model_dump_json()}

    def objections(self, ratio: int, voxel_size: tuple[float, ...] | None) -> list[str]:
        """Say how data of this ratio and voxel size differs from the data of the fine-tuning."""

        def far(a: float, b: float) -> bool:
            return abs(math.log(a / b)) > math.log(_FAR)

        found = []
        if far(ratio, self.ratio):
            found.append(f"at R = {self.ratio}, but these shots have R = {ratio}")
        if voxel_size and self.voxel_size and any(map(far, voxel_size, self.voxel_size)):
            tuned, given = (by(f"{n:.3g}" for n in v) for v in (self.voxel_size, voxel_size))
            found.append(f"on a voxel size of {tuned} µm, but this one is {given} µm")
        return found


def is_adapted(weights: str | None) -> bool:
    """Say whether `weights` names a file that `adapt` wrote, which suits only `volumetric`."""
    return weights is not None and WeightsMetadata.read(Path(weights).expanduser()) is not None

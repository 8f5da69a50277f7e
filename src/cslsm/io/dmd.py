"""Writing masks for a DMD."""

from dataclasses import asdict
from pathlib import Path

import tomli_w
from PIL import Image

from cslsm._errors import InputError
from cslsm._types import StrPath
from cslsm.acquisition.dmd import DmdMasks
from cslsm.io.atomic import check_writable, replacing
from cslsm.io.exports import write_text

RECORD = "masks.toml"
_FORMAT_VERSION = 1


def write_masks(folder: StrPath, design: DmdMasks, *, overwrite: bool) -> list[Path]:
    """Write 1-bit BMPs, white where open, and a record with their seed. Return the BMPs' paths."""
    folder = Path(folder).expanduser()
    masks = design.masks()
    digits = max(len(str(len(masks) - 1)), 2)
    names = [f"mask_{number:0{digits}d}.bmp" for number in range(len(masks))]
    if stale := [path.name for path in folder.glob("mask_*.bmp") if path.name not in names]:
        raise InputError(
            f"{folder} holds masks of a longer set, such as {stale[0]}. Choose another."
        )
    paths = [check_writable(folder / name, overwrite) for name in names]
    record = check_writable(folder / RECORD, overwrite)
    for path, mask in zip(paths, masks, strict=True):
        with replacing(path, overwrite) as draft:
            Image.fromarray(mask).save(draft)
    fields = {name: value for name, value in asdict(design).items() if value is not None}
    text = tomli_w.dumps({"format_version": _FORMAT_VERSION, **fields})
    write_text(record, text, overwrite=overwrite)
    return paths

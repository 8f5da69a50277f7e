"""Zarr's files, on disks without hard links and where a rename is refused now and then."""

import asyncio
from pathlib import Path
from typing import Any

import zarr
from zarr.storage import LocalStore

from cslsm.io.atomic import write_file


class _Folder(LocalStore):
    """Zarr's own `LocalStore` needs hard links, and gives up at a refused rename (zarr#3522)."""

    def set_sync(self, key: str, value: Any) -> None:
        write_file(self.root / key, value.as_numpy_array().data)

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        # Zarr does this for the metadata of groups, which only the run with the claim writes.
        if not await self.exists(key):
            await self.set(key, value)


def create_group(path: Path) -> Any:
    """Make an empty group of Zarr's format 2, which OME-Zarr 0.4 uses."""
    return zarr.create_group(_Folder(path), zarr_format=2)


def open_group(path: Path, writable: bool = False) -> Any:
    """Open a group that `create_group` made."""
    if not path.is_dir():  # Zarr would make the folder
        raise FileNotFoundError(f"The store {path} does not exist.")
    if writable:
        return zarr.open_group(_Folder(path), mode="r+", zarr_format=2, use_consolidated=False)
    return zarr.open_group(path, mode="r", zarr_format=2, use_consolidated=False)

"""Recordings as TIFF or .npy. These cannot be resumed, so they are built in a store."""

import contextlib
import shutil
from collections.abc import Callable
from pathlib import Path

import zarr

from cslsm.io.atomic import check_writable, writing
from cslsm.io.results import write_claimed
from cslsm.io.store import Store
from cslsm.timelapse.recording import HOW_TO_RESUME, OtherJobError, Recording


class Staging:
    """The store NAME.partial.zarr, which is copied to NAME when it is complete.

    A store that was begun with leave to overwrite remembers which file that leave was for. So it
    can be resumed while the old file is still there, and replaces no other.
    """

    def __init__(self, output: Path) -> None:
        self._output = output.expanduser()
        self._store = self._output.with_name(f"{output.name}.partial.zarr")

    def is_replacing(self) -> bool:
        """Say whether an earlier run was asked to replace the output as it is now."""
        try:
            return zarr.open_group(self._store, mode="r").attrs["replaces"] == self._identity()
        except (OSError, KeyError, ValueError):
            return False

    def begin(self, start: Callable[[Path, bool], Recording], overwrite: bool) -> Recording:
        """Return `start(store, overwrite)`, resuming an interrupted replacement by the same job."""
        if self.is_replacing():
            with contextlib.suppress(OtherJobError) if overwrite else contextlib.nullcontext():
                return start(self._store, False)
        check_writable(self._output, overwrite)
        recording = start(self._store, overwrite)
        if overwrite and self._output.exists():
            with writing(self._store):
                zarr.open_group(self._store, mode="r+").attrs["replaces"] = self._identity()
        return recording

    def finish(self, recording: Recording) -> None:
        """Copy the complete store to the output, which the caller is `claiming`, and remove it."""
        store = Store(self._store)
        kept = "device", "encoding", "clipped", "source", "findings"
        notes = {key: store.record[key] for key in kept if key in store.record}
        try:
            write_claimed(
                self._output,
                store.view(),
                recording.settings,
                overwrite=self.is_replacing(),
                time=recording.times.start,
                channels=recording.named,
                **notes,
            )
        except (KeyboardInterrupt, OSError) as error:
            error.add_note(HOW_TO_RESUME)
            raise
        shutil.rmtree(self._store)

    def _identity(self) -> str:
        status = self._output.stat()
        return f"{status.st_size} bytes, written at {status.st_mtime_ns} ns"

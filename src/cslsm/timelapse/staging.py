"""Recordings as TIFF or .npy. These cannot be resumed, so they are built in a store."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from cslsm.io.atomic import check_writable, discard
from cslsm.io.results import write_claimed
from cslsm.io.store import Store
from cslsm.timelapse.recording import HOW_TO_RESUME, Recording
from cslsm.timelapse.replacement import Replacement
from cslsm.timelapse.resuming import OtherJobError

_COPIED_NOTES = "device", "encoding", "clipped", "source", "findings", "slice_times"


class Staging:
    """The store NAME.partial.zarr, which is copied to NAME when it is complete."""

    def __init__(self, output: Path) -> None:
        self._output = output.expanduser()
        self._replacement = Replacement(self._output)

    def is_replacing(self) -> bool:
        """Say whether an earlier run was asked to replace the output as it is now."""
        return self._replacement.is_permitted()

    def begin(self, start: Callable[[Path, bool], Recording], overwrite: bool) -> Recording:
        """Return `start(store, overwrite)`, resuming an interrupted replacement by the same job."""
        store = self._replacement.store
        if self.is_replacing():
            with contextlib.suppress(OtherJobError) if overwrite else contextlib.nullcontext():
                return start(store, False)
        check_writable(self._output, overwrite)
        recording = start(store, overwrite)
        if overwrite and self._output.exists():
            try:
                self._replacement.permit(recording.output)
            except BaseException:
                recording.close()
                raise
        return recording

    def finish(self, recording: Recording) -> None:
        """Copy the complete store to the output, which the caller is `claiming`, and remove it."""
        store = Store(self._replacement.store)
        notes = {key: store.record[key] for key in _COPIED_NOTES if key in store.record}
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
        discard(store.path)

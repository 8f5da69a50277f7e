"""A store that is built beside an output, and takes its place only when it is complete."""

from pathlib import Path

from cslsm.io import zarr_files
from cslsm.io.atomic import writing


class Replacement:
    """The store NAME.partial.zarr, from which the output NAME will be made.

    A store that was begun with leave to overwrite remembers which output that leave was for. So it
    can be resumed while the old output is still there, and replaces no other.
    """

    def __init__(self, output: Path) -> None:
        self._output = output
        self.store = output.with_name(f"{output.name}.partial.zarr")
        # The store of a TIFF may itself be replaced, and its replacement then has both keys.
        self._key = "replaces_store" if output.suffix.lower() == ".zarr" else "replaces"

    def is_permitted(self) -> bool:
        """Say whether an earlier run was asked to replace the output as it is now."""
        try:
            identity = zarr_files.open_group(self.store).attrs[self._key]
            return not self._output.exists() or identity == self._identity()
        except (OSError, KeyError, ValueError):
            return False

    def permit(self, store: Path) -> None:
        """Note in a `store` that it may replace the output as it is now."""
        with writing(self._output):
            zarr_files.open_group(store, writable=True).attrs[self._key] = self._identity()

    def _identity(self) -> str:
        header = self._output / ".zgroup"  # a folder's own time says little of its content
        status = (header if header.is_file() else self._output).stat()
        return f"{status.st_size} bytes, written at {status.st_mtime_ns} ns"

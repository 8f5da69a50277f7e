"""`cslsm watch`."""

import time
from pathlib import Path

from cslsm._errors import InputError
from cslsm._findings import warnings_in
from cslsm.cli.launch import why_no_window
from cslsm.cli.options import NO_FLAGS, Flags, settings_from
from cslsm.cli.terminal import warn

_SECONDS_PER_LINE = 1


def watch(
    path: Path,
    masks: str,
    /,
    *,
    timeout: float | None = None,
    window: bool | None = None,
    flags: Flags = NO_FLAGS,
) -> None:
    """
    Parameters
    ----------
    path
        A folder that fills with images, or a growing TIFF or Zarr store. It is only read.
    masks
        The R masks.
    timeout
        End when no frame has come for this many seconds.
    window
        Show the volumes in napari, or only print the verdicts. By default napari opens, if there
        is a display and no timeout.
    """
    from cslsm.timelapse.live.watch import follow

    settings = settings_from(flags)
    views = follow(path, masks, settings, timeout)  # bad input is refused before a window opens
    obstacle = why_no_window()
    if window and obstacle:
        raise InputError(f"{obstacle} Use --no-window.")
    if window or (window is None and timeout is None and not obstacle):
        from cslsm.plugin.launch import open_watch

        open_watch(path, masks, settings, timeout)
        return

    print(f"Watching {path}. Press Ctrl-C to stop.", flush=True)
    warned: tuple[str, ...] = ()
    line = ""
    printed = ""
    due = 0.0
    for view in views:
        now = (str(view),) if isinstance(view, InputError) else warnings_in(view.findings)
        warn(message for message in now if message not in warned)
        warned = now
        if not isinstance(view, InputError):
            line = " ".join([f"{view.describe()}.", *map(str, view.verdicts)])
        if line != printed and time.monotonic() >= due:
            print(line, flush=True)
            printed = line
            due = time.monotonic() + _SECONDS_PER_LINE
    if not line:
        raise InputError(f"No whole volume came to {path} within {timeout:g} s.")
    if line != printed:
        print(line)

"""The public function that reconstructs a whole recording."""

from pathlib import Path
from typing import Any, Literal, Unpack

from cslsm._types import Progress, StrPath
from cslsm.denoisers.function import DenoiseFunction
from cslsm.io.encoding import Dtype
from cslsm.solver.settings import UNSET, OtherOptions, Settings, Unset, merge
from cslsm.timelapse.channels import calibrated_recording
from cslsm.timelapse.recording import Recording
from cslsm.timelapse.requirements import require_sweeps


def reconstruct_recording(
    shots: Any,
    masks: Any,
    output: StrPath,
    settings: Settings | None = None,
    *,
    denoiser: str | DenoiseFunction | Unset = UNSET,
    rho: float | Unset | None = UNSET,
    lam: float | Unset | None = UNSET,
    gamma: float | Unset | None = UNSET,
    max_iter: int | Unset | None = UNSET,
    binning: Literal[1, 2] | Unset = UNSET,
    auto: bool | Unset = UNSET,
    dark: Any = UNSET,
    align: bool | Unset = UNSET,
    times: range | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dtype: Dtype = "float32",
    overwrite: bool = False,
    progress: Progress | None = None,
    **overrides: Unpack[OtherOptions],
) -> Any:
    """Reconstruct every volume of a recording into an OME-Zarr store, and return it lazily.

    A store that the same call left unfinished is resumed. One made from other data or settings is
    refused, unless `overwrite` is set. One that another run is writing is always refused.

    Parameters
    ----------
    masks, settings, denoiser, rho, lam, gamma, max_iter, binning, auto, dark, align, **overrides
        As in `reconstruct`.
    shots
        (T, N, Y, X), or one long stack with `auto`, a `period` or `shots_per_volume`. Pass the
        path of a file, or the result of `read_stack`, and each worker reads its own shots. All the
        channels of a file are reconstructed, as are those of (T, C, N, Y, X), or of a dictionary
        of shots by channel name. The masks may have the same channels.
    output
        A path that ends in ".ome.zarr".
    times
        The time points to reconstruct. By default, all.
    workers, scheduler
        Start this many processes, or join the Dask cluster at this address. With neither, the
        work is done in this process.
    dtype
        "uint16" takes a third of the space or less. The gain is recorded, the returned array and
        `read_stack` give the original units, and clipped voxels are reported.
    overwrite
        Replace a store that exists, instead of resuming it. It stays until the new one is complete.
    progress
        Called with (finished, total) after each volume.

    Returns
    -------
    dask.array.Array
        (T, Z, Y, X), or with channels (T, C, Z, Y, X), read from the store when it is indexed.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> movie = [cslsm.heart_phantom((10, 32, 32), phase=n / 8) for n in range(3)]
    >>> shots = cslsm.simulate(movie, masks)
    >>> cslsm.reconstruct_recording(shots, masks, "heart.ome.zarr", denoiser="tv").shape
    (3, 10, 32, 32)
    """
    settings = merge(
        settings,
        overrides,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        max_iter=max_iter,
        binning=binning,
        auto=auto,
        dark=dark,
        align=align,
    )
    channels = require_sweeps(calibrated_recording(shots, masks, settings))
    recording = Recording(channels, times, Path(output), overwrite, workers, scheduler, dtype=dtype)
    return recording.complete(progress)

"""`cslsm reconstruct`."""

import contextlib
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cslsm._errors import InputError
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, settings_from
from cslsm.cli.terminal import progress_bar, warn
from cslsm.cli.weights import fetch_weights
from cslsm.solver.settings import model_of, title_of

if TYPE_CHECKING:
    from cslsm.cli.inputs import OpenedData
    from cslsm.io.encoding import Dtype


def reconstruct(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    truth: str | None = None,
    times: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dtype: Literal["float32", "uint16"] = "float32",
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> None:
    """
    Parameters
    ----------
    shots
        A file or folder. Name a stack inside a container as file.mat:meas.
    masks
        The R masks, likewise.
    output
        Ends in .ome.tif, .tif, .ome.zarr or .npy. An unfinished recording is resumed.
    truth
        The ground truth, to report the PSNR of a single volume.
    times
        The time points of a recording, as FIRST:END with END left out, such as 0:50.
    workers
        Share a recording among this many processes.
    scheduler
        Share a recording among the workers of the Dask scheduler at this address.
    dtype
        uint16 takes a third of the space or less, and records the gain to the original units.
    """
    from cslsm.cli.inputs import open_inputs
    from cslsm.io.atomic import check_apart, claiming
    from cslsm.io.results import check_output
    from cslsm.timelapse.staging import Staging

    settings = settings_from(flags)
    check_apart(output, shots, masks, truth, settings.dark)
    # Whether a store that exists can be resumed is for the recording to say.
    direct = output.suffix.lower() == ".zarr"
    check_output(output, overwrite or direct or Staging(output).is_replacing(), dtype)
    inputs = open_inputs(shots, masks, settings, as_recording=not truth)
    acquisition = inputs.acquisition
    is_recording = acquisition.shots.ndim == 4 or settings.shots_per_volume or times
    if acquisition.timeline.count > 1 or (is_recording and not truth):
        if truth:
            raise InputError("--truth is for a single volume, and these shots are a recording.")
        chosen = _parse_times(times, acquisition.timeline.count)
        with contextlib.nullcontext() if direct else claiming(output):  # a store claims itself
            _recording(inputs, output, chosen, workers, scheduler, overwrite, dtype)
    else:
        if workers is not None or scheduler:
            warn(["The shots are a single volume, so no workers are used."])
        with claiming(output):
            _volume(inputs, check_output(output, overwrite), truth, overwrite, dtype)
    print(f"Wrote {output}")


def _volume(
    inputs: "OpenedData", output: Path, truth: str | None, overwrite: bool, dtype: "Dtype"
) -> None:
    from cslsm.cli.inputs import one_volume
    from cslsm.io.results import notes_of, write_claimed
    from cslsm.solver.iterative import IterativeSolver, run_reporting

    measurement, checked = one_volume(inputs.acquisition, 0, truth)
    fetch_weights(inputs.settings)
    solver = IterativeSolver(measurement, inputs.settings, checked)
    with progress_bar(f"{title_of(solver.settings)}, {model_of(solver.settings)}") as report:
        result = run_reporting(solver, report)
    write_claimed(
        output, result.volume, result.settings, overwrite=overwrite, dtype=dtype, **notes_of(result)
    )
    print(result.summary())


def _recording(
    inputs: "OpenedData",
    output: Path,
    times: range,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    dtype: "Dtype",
) -> None:
    from cslsm.analysis.comparison.candidates import recording_forecast
    from cslsm.solver.result import device_name
    from cslsm.timelapse.recording import Recording, describe_clipping
    from cslsm.timelapse.staging import Staging

    fetch_weights(inputs.settings)
    job = inputs.acquisition, inputs.masks, inputs.settings, times
    staging = None if output.suffix.lower() == ".zarr" else Staging(output)
    options: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "dtype": dtype}
    start: Any = functools.partial(Recording, *job, **options, copies=2 if staging else 1)
    recording = staging.begin(start, overwrite) if staging else start(output, overwrite)
    if recording.finished:
        print(f"{recording.finished} of {len(times)} volumes are already in {recording.output}.")
    if expected := recording_forecast(recording, on_cpu=not scheduler):
        print(expected, flush=True)
    with (
        contextlib.closing(recording),
        progress_bar(f"{title_of(recording.settings)}, volumes") as report,
    ):
        report(recording.finished, len(times))
        for _ in recording.run():
            report(recording.finished, len(times))
    if recording.device:
        print(f"Solved on the {device_name(recording.device)}.")
    if recording.clipped:
        warn([describe_clipping(recording.clipped)])
    if staging:
        staging.finish(recording)


def _parse_times(text: str | None, count: int) -> range:
    first, colon, end = (text or ":").partition(":")
    try:
        return range(int(first or 0), int(end or count) if colon else int(first) + 1)
    except ValueError:
        raise InputError(f"--times must be like 0:50, or one number, not {text!r}.") from None

"""`cslsm reconstruct`."""

import contextlib
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from cslsm._errors import InputError
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, settings_from
from cslsm.cli.terminal import progress_bar, warn
from cslsm.cli.weights import fetch_weights
from cslsm.solver.settings import model_of, title_of

if TYPE_CHECKING:
    from cslsm.io.encoding import Dtype
    from cslsm.timelapse.channels import Channel
    from cslsm.timelapse.recording import Recording


class Execution(NamedTuple):
    """Where the volumes are solved, and how they are stored."""

    workers: int | None
    scheduler: str | None
    dtype: "Dtype"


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
        A file or folder. Name a stack inside a container as file.mat:meas. All channels are
        reconstructed, unless one is named, as in file.tif:channel=1.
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
    from cslsm.cli.inputs import open_channels
    from cslsm.io.atomic import check_apart
    from cslsm.io.results import check_output
    from cslsm.io.stacks import read_channels
    from cslsm.timelapse.staging import Staging

    settings = settings_from(flags)
    check_apart(output, shots, masks, truth, settings.dark)
    # Whether a store that exists can be resumed is for the recording to say.
    direct = output.suffix.lower() == ".zarr"
    check_output(output, overwrite or direct or Staging(output).is_replacing(), dtype)
    channels = open_channels(read_channels(shots), masks, settings, as_recording=not truth)
    write_result(channels, output, times, Execution(workers, scheduler, dtype), overwrite, truth)
    print(f"Wrote {output}")


def write_result(
    channels: list["Channel"],
    output: Path,
    times: str | None,
    execution: Execution,
    overwrite: bool,
    truth: str | None = None,
) -> None:
    """Reconstruct calibrated shots into `output`, as one volume or as a recording."""
    from cslsm.io.atomic import claiming
    from cslsm.io.results import check_output
    from cslsm.timelapse.layout import is_recording

    acquisition = channels[0].acquisition
    timeline = acquisition.timeline
    if truth and timeline.count > 1:
        raise InputError("--truth is for a single volume, and these shots are a recording.")
    if not truth and (times or is_recording(timeline, acquisition.shots.shape)):
        chosen = parse_times(times, timeline.count)
        is_store = output.suffix.lower() == ".zarr"
        with contextlib.nullcontext() if is_store else claiming(output):  # a store claims itself
            _recording(channels, output, chosen, execution, overwrite)
        return
    if execution.workers is not None or execution.scheduler:
        warn(["The shots are a single volume, so no workers are used."])
    with claiming(output):
        _volume(channels, check_output(output, overwrite), truth, overwrite, execution.dtype)


def _volume(
    channels: list["Channel"], output: Path, truth: str | None, overwrite: bool, dtype: "Dtype"
) -> None:
    import numpy as np

    from cslsm.io.results import notes_of, write_claimed
    from cslsm.io.stacks import read_channels, source_name
    from cslsm.solver.iterative import IterativeSolver, run_reporting
    from cslsm.solver.truth import Truth
    from cslsm.timelapse.channels import paired, shared_settings

    names = dict.fromkeys(channel.name for channel in channels)
    truths = paired(names, read_channels(truth) if truth else {"": None}, "ground truths")
    fetch_weights(channels[0].settings)
    results = {}
    for channel, true in zip(channels, truths, strict=True):
        measurement = channel.acquisition.measurement()
        if true is not None:
            true = Truth.of(true[0] if true.ndim == 4 else true, measurement)
        solver = IterativeSolver(measurement, channel.settings, true)
        title = channel.named(f"{title_of(solver.settings)}, {model_of(solver.settings)}")
        with progress_bar(title) as report:
            result = results[channel.name] = run_reporting(solver, report)
        print(channel.named(result.summary()))
    named = {name: each.settings for name, each in results.items() if name}
    write_claimed(
        output,
        np.array([each.volume for each in results.values()]) if named else result.volume,
        shared_settings([each.settings for each in results.values()]),
        overwrite=overwrite,
        dtype=dtype,
        channels=named,
        source=source_name(channels[0].acquisition.shots, part=not named),
        **notes_of(results),
    )


def _recording(
    channels: list["Channel"],
    output: Path,
    times: range,
    execution: Execution,
    overwrite: bool,
) -> None:
    from cslsm.timelapse.recording import Recording
    from cslsm.timelapse.staging import Staging

    fetch_weights(channels[0].settings)
    staging = None if output.suffix.lower() == ".zarr" else Staging(output)
    start: Any = functools.partial(
        Recording, channels, times, **execution._asdict(), copies=2 if staging else 1
    )
    recording = staging.begin(start, overwrite) if staging else start(output, overwrite)
    fill(recording, on_cpu=not execution.scheduler)
    if staging:
        staging.finish(recording)


def fill(recording: "Recording", on_cpu: bool) -> None:
    """Run a recording to its end, and say what to expect, how far it is, and how it went."""
    from cslsm.analysis.comparison.candidates import recording_forecast
    from cslsm.solver.result import device_name
    from cslsm.timelapse.recording import describe_clipping

    for note in recording.notes:
        print(note)
    if recording.finished:
        print(
            f"{recording.finished} of {recording.total} volumes are already in {recording.output}."
        )
    if expected := recording_forecast(recording, on_cpu):
        print(expected, flush=True)
    with (
        contextlib.closing(recording),
        progress_bar(f"{title_of(recording.settings)}, volumes") as report,
    ):
        report(recording.finished, recording.total)
        for _ in recording.run():
            report(recording.finished, recording.total)
    if recording.device:
        print(f"Solved on the {device_name(recording.device)}.")
    if recording.clipped:
        warn([describe_clipping(recording.clipped)])


def parse_times(text: str | None, count: int) -> range:
    """Read --times, for a recording of `count` volumes."""
    first, colon, end = (text or ":").partition(":")
    try:
        start = int(first or 0)
        stop = int(end or count) if colon else start + 1
        return range(start, stop)
    except ValueError:
        raise InputError(f"--times must be like 0:50, or one number, not {text!r}.") from None

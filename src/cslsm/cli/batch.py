"""`cslsm batch` and `cslsm methods`."""

import glob
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from cslsm._errors import AcquisitionWarning, InputError, explain, plural
from cslsm._findings import warnings_in
from cslsm._types import no_checkpoint
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, settings_from
from cslsm.cli.reconstruct import Execution, parse_times, write_result
from cslsm.cli.terminal import progress_bar, warn
from cslsm.solver.settings import Settings

if TYPE_CHECKING:
    from cslsm.analysis.experiment.ledger import Entry, Ledger
    from cslsm.timelapse.channels import Channel

TABLE = "summary.csv"
FIGURE = "summary.png"
METHODS = "methods.txt"
_FREE_TO_CHANGE = {"threads", "device"}


def batch(
    *files: str,
    masks: str,
    output: Output,
    groups: Path | None = None,
    beats: Annotated[bool, Parameter(negative="")] = False,
    volumes: bool = True,
    times: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dtype: Literal["float32", "uint16"] = "float32",
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> int:
    """
    Parameters
    ----------
    files
        The shots, one file or folder for each recording. Patterns such as */*.tif are expanded.
    masks
        The R masks of all of them.
    output
        The folder for the results, summary.csv and methods.txt. Running again resumes.
    groups
        A CSV table with the columns file and group. By default, the group is the folder's name.
    beats
        Add each heart's rate and rhythm to the table, and draw summary.png.
    volumes
        Reconstruct each recording into an OME-Zarr store. Without, the table comes much sooner.
    times
        The time points of each recording, as FIRST:END with END left out, such as 0:50.
    workers
        Share each recording among this many processes.
    scheduler
        Share each recording among the workers of the Dask scheduler at this address.
    dtype
        uint16 takes a third of the space or less, and records the gain to the original units.
    """
    from cslsm.analysis.experiment.groups import groups_of
    from cslsm.analysis.experiment.summary import FAILED, table_of
    from cslsm.io.atomic import check_apart, claiming

    settings = _for_many_files(settings_from(flags))
    parse_times(times, 0)
    output = output.expanduser()
    sources = _sources(files, masks, output)
    check_apart(output / TABLE, groups)
    names, of_groups = groups_of([Path(source) for source in sources.values()], groups)
    warn(warnings_in(of_groups))
    job = _Job(masks, settings, output, beats, volumes, times, Execution(workers, scheduler, dtype))
    with claiming(output / TABLE):
        ledger = _ledger(job, sources.values(), overwrite)
        entries = [ledger.entry_of(source, output) for source in sources.values()]
        ledger.write(output)
        for number, (file, entry) in enumerate(zip(sources, entries, strict=True), 1):
            print(f"\n{file} ({number} of {len(entries)})", flush=True)
            job.run(file, entry)
            ledger.write(output)
        rows = [
            entry.row | {"file": file, "group": group}
            for file, group, entry in zip(sources, names, entries, strict=True)
        ]
        written = _write_summary(job, table_of(rows, beats), entries)
    print(f"\nWrote {', '.join(written)} to {output}")
    if earlier := len(ledger.entries) - len(entries):
        warn([f"The table leaves out {plural(earlier, 'earlier file')} not named this time."])
    if failed := [row["file"] for row in rows if row["status"] == FAILED]:
        warn([f"{len(failed)} of {plural(len(rows), 'file')} failed: {', '.join(failed)}"])
    return int(bool(failed))


def methods(*results: Path) -> None:
    """
    Parameters
    ----------
    results
        One or more saved results, as TIFF or OME-Zarr.
    """
    from cslsm.io.methods import methods_of
    from cslsm.io.provenance import read_record

    if not results:
        raise InputError("Name at least one result.")
    records = []
    for path in results:
        if (record := read_record(path.expanduser())) is None:
            raise InputError(f"{path} is not a TIFF or OME-Zarr result of napari-cslsm.")
        records.append(record)
    print(methods_of(records), end="")


@dataclass(frozen=True)
class _Job:
    """What is done with each recording."""

    masks: str
    settings: Settings
    folder: Path
    beats: bool
    volumes: bool
    times: str | None
    execution: Execution

    def run(self, file: str, entry: "Entry") -> None:
        """Bring the `entry` of a file up to date. Whatever goes wrong ends in its row."""
        from cslsm.analysis.experiment.ledger import identity_of
        from cslsm.analysis.experiment.summary import FAILED, OK

        identity = identity_of(file)
        has_volumes = entry.has_volumes and self._store(entry).exists()
        is_complete = (entry.has_beats or not self.beats) and (has_volumes or not self.volumes)
        if entry.row.get("status") == OK and entry.identity == identity and is_complete:
            print("It is done already.")
            return
        entry.identity = identity
        entry.has_beats = False
        entry.has_volumes = False
        entry.row = {"status": OK}
        entry.record = {}
        messages: list[str] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AcquisitionWarning)
            try:
                self._process(file, entry, messages)
            except Exception as error:
                entry.row |= {"status": FAILED, "error": explain(error)}
                warn([f"{file} failed: {explain(error)}"])
        of_reader = [str(each.message) for each in caught if each.category is AcquisitionWarning]
        warn(dict.fromkeys(of_reader))
        entry.row["warnings"] = " | ".join(dict.fromkeys([*of_reader, *messages]))

    def _store(self, entry: "Entry") -> Path:
        return self.folder / f"{entry.name}.ome.zarr"

    def _process(self, file: str, entry: "Entry", messages: list[str]) -> None:
        from cslsm.analysis.experiment.summary import timing_cells
        from cslsm.cli.inputs import open_channels
        from cslsm.io.provenance import read_record, record_of
        from cslsm.io.stacks import read_channels
        from cslsm.timelapse.channels import all_findings
        from cslsm.timelapse.recording import describe_clipping
        from cslsm.timelapse.requirements import require_sweeps

        channels = open_channels(read_channels(file), self.masks, self.settings, as_recording=True)
        messages += warnings_in(all_findings(channels))
        entry.row |= timing_cells(channels)
        if self.beats:
            messages += self._find_beats(file, entry, require_sweeps(channels))
        entry.record = record_of(channels[0].settings.replace(rho=None))
        if self.volumes:
            store = self._store(entry)
            write_result(channels, store, self.times, self.execution, entry.may_replace)
            entry.record = read_record(store) or {}
            entry.row["result"] = store.name
            entry.has_volumes = True
            entry.may_replace = False
            if clipped := entry.record.get("clipped"):
                messages.append(describe_clipping(clipped))
        kept = "format_version", "settings", "channels", "versions"
        entry.record = {key: entry.record[key] for key in kept if key in entry.record}

    def _find_beats(self, file: str, entry: "Entry", channels: "list[Channel]") -> list[str]:
        """Return any warnings. A heart that does not beat is a finding, and no failure."""
        from cslsm.analysis.experiment.summary import beat_cells
        from cslsm.analysis.plotting.heartbeats import beats_figure
        from cslsm.io.exports import write_figure, write_table
        from cslsm.timelapse.heartbeats.rhythm import beats_of
        from cslsm.timelapse.requirements import checked_times

        count = channels[0].acquisition.timeline.count
        times = checked_times(parse_times(self.times, count), count)
        table, figure = (self.folder / f"{entry.name}_beats.{kind}" for kind in ("csv", "png"))
        entry.has_beats = True
        try:
            with progress_bar("Finding the beats") as report:
                found = beats_of(channels, times, no_checkpoint, report)
        except InputError as error:
            warn([str(error)])
            table.unlink(missing_ok=True)
            figure.unlink(missing_ok=True)
            return [str(error)]
        print(found.summary())
        entry.row |= beat_cells(found)
        write_table(table, [row | {"source": file} for row in found.rows()], overwrite=True)
        write_figure(figure, beats_figure(found, file), overwrite=True)
        if found.mean_rate is None:
            return ["The file has no times, so the rate is unknown. Give it (--volume-rate)."]
        return []


def _for_many_files(settings: Settings) -> Settings:
    """Leave the start and the lost frames to each file, since they are true of only one."""
    from cslsm.acquisition.estimates import with_open_start
    from cslsm.acquisition.microscope import GAPS

    if typed := [name for name in GAPS if getattr(settings, name) and not settings.is_open(name)]:
        warn([f"The settings' {' and '.join(typed)} are those of one file, and are found anew."])
        settings = settings.replace(estimated=(*settings.estimated, *typed))
    if settings.estimated and not settings.auto:  # as the window saves a calibration
        return settings.replace(auto=True) if "period" in settings.estimated else settings
    return with_open_start(settings) if settings.period and not settings.auto else settings


def _sources(patterns: Sequence[str], masks: str, output: Path) -> dict[str, str]:
    """Return the absolute name of each recording, by the name that was typed.

    A pattern also finds the masks and our own outputs, which are left out.
    """
    from cslsm.io.names import parse_name

    def absolute(file: str) -> str:
        name = parse_name(file)
        path = name.file if name else Path(file).expanduser()
        part = str(name).removeprefix(str(path.absolute())) if name else ""
        return f"{path.resolve()}{part}"

    folder = output.resolve()
    sources: dict[str, str] = {}
    for pattern in patterns:  # Windows' shells leave patterns to the program
        matches = [] if parse_name(pattern) else sorted(glob.glob(pattern))  # noqa: PTH207
        for file in matches or [pattern]:
            source = absolute(file)
            is_output = Path(source).parent == folder and _is_ours(Path(source))
            if source not in (absolute(masks), str(folder), *sources.values()) and not is_output:
                sources[file] = source
    if not sources:
        raise InputError("Name at least one file of shots.")
    return sources


def _is_ours(path: Path) -> bool:
    from cslsm.analysis.experiment.ledger import NAME
    from cslsm.io.provenance import read_record

    is_summary = path.name in (TABLE, FIGURE, METHODS, NAME) or path.stem.endswith("_beats")
    return is_summary or read_record(path) is not None


def _ledger(job: _Job, sources: Iterable[str], overwrite: bool) -> "Ledger":
    """Return the ledger to go on with. One of another job is refused, unless it may be replaced."""
    from cslsm._arrays import as_stack
    from cslsm.analysis.experiment.ledger import Ledger
    from cslsm.io.atomic import check_writable
    from cslsm.io.stacks import read_channels
    from cslsm.timelapse.tasks import digest

    masks = [as_stack(stack, "masks") for stack in read_channels(job.masks).values()]
    description = job.settings.model_dump(
        mode="json", exclude_defaults=True, exclude=_FREE_TO_CHANGE
    )
    description["masks"] = f"{digest(*masks, getattr(job.settings.dark, 'image', None)):016x}"
    description["times"] = job.times
    ledger = Ledger.read(job.folder)
    if ledger is None:
        for name in (TABLE, FIGURE, METHODS):
            check_writable(job.folder / name, overwrite)
        ledger = Ledger(job=description)
    keys = ledger.job.keys() | description.keys()
    changed = sorted(key for key in keys if ledger.job.get(key) != description.get(key))
    if changed and not overwrite:
        raise InputError(
            f"{job.folder} holds an experiment with other settings ({', '.join(changed)}). Choose "
            "another folder, or start again (--overwrite)."
        )
    for source in sources:
        ledger.entry_of(source, job.folder)
    if overwrite:
        ledger.start_again(description)
    return ledger


def _write_summary(job: _Job, rows: list[dict[str, Any]], entries: "list[Entry]") -> list[str]:
    """Write the table, the figure and the methods, and return the names of their files."""
    from cslsm.analysis.experiment.summary import OK
    from cslsm.analysis.plotting.experiment import experiment_figure
    from cslsm.io.exports import write_figure, write_table, write_text
    from cslsm.io.methods import methods_of

    write_table(job.folder / TABLE, rows, overwrite=True)
    written = [TABLE]
    if job.beats:
        write_figure(job.folder / FIGURE, experiment_figure(rows), overwrite=True)
        written.append(FIGURE)
    if records := [entry.record for entry in entries if entry.row["status"] == OK]:
        write_text(job.folder / METHODS, methods_of(records, job.beats), overwrite=True)
        written.append(METHODS)
    for name in {FIGURE, METHODS} - set(written):  # it would be of an earlier table
        (job.folder / name).unlink(missing_ok=True)
    return written

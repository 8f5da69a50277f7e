"""`cslsm compare`."""

import re
from collections.abc import Mapping, Sequence

from cslsm._errors import InputError
from cslsm.analysis.candidates import forecast
from cslsm.cli.options import (
    NO_FLAGS,
    Flags,
    Models,
    Output,
    Overwrite,
    Time,
    candidates_from,
    given,
    settings_from,
)
from cslsm.cli.terminal import print_table, progress_bar, warn
from cslsm.cli.weights import fetch_weights
from cslsm.denoisers.taught import is_adapted
from cslsm.solver.settings import Settings, without_method


def compare(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    truth: str | None = None,
    denoisers: str | None = None,
    models: Models = "both",
    time: Time = 0,
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> int:
    """
    Parameters
    ----------
    output
        The folder for the volumes, comparison.png and metrics.csv.
    truth
        The true volume, for PSNR and SSIM. Without it, results are ranked on hidden pixels.
    denoisers
        Names, separated by commas. By default, tikhonov, tv, ffdnet and volumetric.
    """
    from cslsm.analysis import comparison, figures
    from cslsm.cli.inputs import one_volume, open_inputs
    from cslsm.io.atomic import check_writable
    from cslsm.io.exports import write_figure, write_table
    from cslsm.io.results import save_result

    table = check_writable(output / "metrics.csv", overwrite)
    figure = check_writable(output / "comparison.png", overwrite)
    inputs = open_inputs(shots, masks, settings_from(flags))
    measurement, checked = one_volume(inputs.acquisition, time, truth, inputs.settings.temporal)
    names = ",".join(filter(None, (flags.denoiser, denoisers))) or "tikhonov,tv,ffdnet,volumetric"
    runs = candidates_from(inputs.settings, names, models)
    if flags.settings:  # a file's parameters are for the denoiser that it names
        own, typed = inputs.settings.denoiser, given(flags)
        runs = [run if run.denoiser == own else without_method(run, typed) for run in runs]
    paths = [check_writable(output / _file_name(run), overwrite) for run in runs]
    warn([forecast(runs, measurement.shape)])

    outcomes = []
    with progress_bar("Comparing") as report:
        found = comparison.compare(measurement, runs, checked, fetch=fetch_weights)
        for number, outcome in enumerate(found):
            if isinstance(outcome, comparison.Failure):
                warn([str(outcome)])
            else:
                save_result(outcome.result, paths[number], overwrite=overwrite)
                outcomes.append(outcome)
            report(number + 1, len(runs))
    if not outcomes:
        raise InputError("No denoiser finished, so there is nothing to compare.")
    rows = [outcome.row() for outcome in comparison.ranked(outcomes)]
    write_table(table, rows, overwrite=overwrite)
    drawn = figures.comparison_figure(
        outcomes, checked.volume if checked else None, inputs.settings.voxel_size
    )
    write_figure(figure, drawn, overwrite=overwrite)
    print_scores(rows)
    if checked is None:
        print(comparison.NO_TRUTH)
    return int(len(outcomes) < len(runs))


def print_scores(rows: Sequence[Mapping[str, object]]) -> None:
    """Print what the runs are judged by. The residual is left to the file: it would mislead."""
    shown = [
        key
        for key in rows[0]
        if key not in ("name", "data_residual") and any(row[key] is not None for row in rows)
    ]
    print_table([{key: row[key] for key in shown} for row in rows])


def _file_name(settings: Settings) -> str:
    name = re.sub(r"\W", "_", str(settings.denoiser))
    name += "_adapted" * is_adapted(settings.weights) + "_temporal" * bool(settings.temporal)
    return f"{name}_{'slice' if settings.gamma == 0 else 'axial'}.ome.tif"

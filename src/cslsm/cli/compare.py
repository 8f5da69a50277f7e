"""`cslsm compare` and `cslsm study`."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from cyclopts import Parameter

from cslsm._errors import InputError
from cslsm.acquisition.experiment import Experiment
from cslsm.analysis.comparison.candidates import forecast, parse_ratios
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
from cslsm.denoisers.weights import is_adapted
from cslsm.solver.settings import Settings, result_voxel_size, without_method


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
        The ground truth, for PSNR and SSIM. Without it, results are ranked by held-out score.
    denoisers
        Names, separated by commas. By default, tikhonov, tv, ffdnet and volumetric.
    """
    from cslsm.analysis.comparison import run as comparison
    from cslsm.analysis.plotting import comparison as figures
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
        own = inputs.settings.denoiser
        typed = given(flags)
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
        outcomes, checked.volume if checked else None, result_voxel_size(inputs.settings)
    )
    write_figure(figure, drawn, overwrite=overwrite)
    print_scores(rows)
    if checked is None:
        print(comparison.NO_TRUTH)
    return int(len(outcomes) < len(runs))


def print_scores(rows: Sequence[Mapping[str, object]]) -> None:
    """Print the metrics. The data residual, which does not measure quality, is left out."""
    shown = [
        key
        for key in rows[0]
        if key not in ("name", "data_residual") and any(row[key] is not None for row in rows)
    ]
    print_table([{key: row[key] for key in shown} for row in rows])


def _file_name(settings: Settings) -> str:
    name = re.sub(r"\W", "_", str(settings.denoiser))
    if is_adapted(settings.weights):
        name += "_adapted"
    if settings.temporal:
        name += "_temporal"
    return f"{name}_{'slice' if settings.gamma == 0 else 'axial'}.ome.tif"


def study(
    volume: str,
    /,
    *,
    output: Output,
    ratios: str = "2,5,10",
    denoisers: str = "tv,ffdnet",
    models: Models = "both",
    weights: str | None = None,
    preset: Literal["paper"] | None = None,
    experiment: Annotated[Experiment | None, Parameter(name="*")] = None,
    overwrite: Overwrite = False,
) -> int:
    """
    Parameters
    ----------
    output
        The folder for study.png and study.csv.
    ratios
        The values of R, separated by commas.
    denoisers
        Names, separated by commas.
    weights
        As for reconstruct.
    preset
        As for reconstruct.
    """
    from cslsm.analysis.comparison import run as comparison
    from cslsm.analysis.plotting import comparison as figures
    from cslsm.io.atomic import check_writable
    from cslsm.io.exports import write_figure, write_table
    from cslsm.io.stacks import read_stack

    table = check_writable(output / "study.csv", overwrite)
    figure = check_writable(output / "study.png", overwrite)
    stack = read_stack(volume)
    values = parse_ratios(ratios)
    experiment = experiment or Experiment()
    if experiment.ratio != Experiment().ratio:
        raise InputError("A study takes its values of R from --ratios, not --ratio.")
    runs = candidates_from(Settings(weights=weights, preset=preset), denoisers, models)
    depth = stack.shape[-3]
    warn([experiment.with_ratio(ratio, depth).trimming(depth) for ratio in values])
    warn([forecast(len(values) * runs, stack.shape)])

    rows = []
    total = len(values) * len(runs)
    with progress_bar("Studying") as report:
        found = comparison.study(stack, values, runs, experiment, fetch=fetch_weights)
        for done, row in enumerate(found, 1):
            if isinstance(row, comparison.Failure):
                warn([str(row)])
            else:
                rows.append(row)
            report(done, total)
    if not rows:
        raise InputError("No denoiser finished, so there is nothing to plot.")
    write_table(table, rows, overwrite=overwrite)
    write_figure(figure, figures.study_figure(rows), overwrite=overwrite)
    print_scores(rows)
    return int(len(rows) < total)

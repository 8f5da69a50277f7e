"""`cslsm compare`, `study` and `tune`."""

import re
from typing import Annotated, Literal

from cyclopts import Parameter

from cslsm._errors import InputError
from cslsm.acquisition.experiment import Experiment
from cslsm.analysis.candidates import MODELS, candidates, estimate_seconds, forecast, parse_ratios
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, settings_from, split
from cslsm.cli.reconstruct import fetch_weights
from cslsm.cli.terminal import print_table, progress_bar, warn
from cslsm.solver.settings import Settings

Denoisers = Annotated[str, Parameter(help="Names, separated by commas.")]
Models = Annotated[str, Parameter(help="slice, axial or both.")]
Time = Annotated[int, Parameter(help="The time point to use, in a recording.")]


def compare(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    truth: str | None = None,
    denoisers: Denoisers = "tikhonov,tv,ffdnet,volumetric",
    models: Models = "both",
    time: Time = 0,
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> int:
    """Run several denoisers, and write their volumes, comparison.png and metrics.csv.

    Parameters
    ----------
    output
        The folder to write to.
    truth
        The true volume, for PSNR and SSIM.
    """
    from cslsm.analysis import comparison, figures
    from cslsm.cli.inputs import one_volume, open_inputs
    from cslsm.io.atomic import check_writable
    from cslsm.io.exports import write_figure, write_table
    from cslsm.io.results import save_result

    table, figure = (
        check_writable(output / name, overwrite) for name in ("metrics.csv", "comparison.png")
    )
    inputs = open_inputs(shots, masks, settings_from(flags))
    measurement, checked = one_volume(inputs.acquisition, time, truth)
    runs = _candidates(inputs.settings, flags.denoiser or denoisers, models)
    if flags.settings:  # a file's parameters are for the denoiser that it names
        runs = [r if r.denoiser == inputs.settings.denoiser else r.without_method() for r in runs]
    paths = [check_writable(output / _file_name(run), overwrite) for run in runs]
    warn([forecast(sum(estimate_seconds(run, measurement.shape) for run in runs))])

    outcomes = []
    with progress_bar("Comparing") as report:
        for number, outcome in enumerate(comparison.compare(measurement, runs, checked)):
            if isinstance(outcome, comparison.Failure):
                warn([str(outcome)])
            else:
                save_result(outcome.result, paths[number], overwrite=overwrite)
                outcomes.append(outcome)
            report(number + 1, len(runs))
    if not outcomes:
        raise InputError("No denoiser finished, so there is nothing to compare.")
    rows = [outcome.row() for outcome in outcomes]
    write_table(table, rows, overwrite=overwrite)
    drawn = figures.comparison_figure(
        outcomes, checked.volume if checked else None, inputs.settings.voxel_size
    )
    write_figure(figure, drawn, overwrite=overwrite)
    print_table(rows)
    if checked is None:
        print(comparison.NO_TRUTH)
    return int(len(outcomes) < len(runs))


def study(
    volume: str,
    /,
    *,
    output: Output,
    ratios: str = "2,5,10",
    denoisers: Denoisers = "tv,ffdnet",
    models: Models = "both",
    weights: str | None = None,
    preset: Literal["paper"] | None = None,
    experiment: Annotated[Experiment | None, Parameter(name="*")] = None,
    overwrite: Overwrite = False,
) -> int:
    """Simulate a volume at several compression ratios, and write study.png and study.csv.

    Parameters
    ----------
    output
        The folder to write to.
    ratios
        The values of R, separated by commas.
    weights
        As for reconstruct.
    preset
        As for reconstruct.
    """
    from cslsm.analysis import comparison, figures
    from cslsm.analysis.study import study as run_study
    from cslsm.io.atomic import check_writable
    from cslsm.io.exports import write_figure, write_table
    from cslsm.io.stacks import read_stack

    table, figure = (
        check_writable(output / name, overwrite) for name in ("study.csv", "study.png")
    )
    stack, values, experiment = read_stack(volume), parse_ratios(ratios), experiment or Experiment()
    if experiment.ratio != Experiment().ratio:
        raise InputError("A study takes its values of R from --ratios, not --ratio.")
    runs = _candidates(Settings(weights=weights, preset=preset), denoisers, models)
    warn(
        [
            experiment.with_ratio(ratio, stack.shape[-3]).trimming(stack.shape[-3])
            for ratio in values
        ]
    )
    warn([forecast(len(values) * sum(estimate_seconds(run, stack.shape) for run in runs))])

    rows, total = [], len(values) * len(runs)
    with progress_bar("Studying") as report:
        for done, row in enumerate(run_study(stack, values, runs, experiment), 1):
            if isinstance(row, comparison.Failure):
                warn([str(row)])
            else:
                rows.append(row)
            report(done, total)
    if not rows:
        raise InputError("No denoiser finished, so there is nothing to plot.")
    write_table(table, rows, overwrite=overwrite)
    write_figure(figure, figures.study_figure(rows), overwrite=overwrite)
    print_table(rows)
    return int(len(rows) < total)


def tune(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    truth: str | None = None,
    trials: int = 50,
    seed: int = 0,
    time: Time = 0,
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> None:
    """Search for ρ, λ and γ, and write a settings file for `reconstruct --settings`.

    Parameters
    ----------
    output
        The TOML file to write.
    truth
        The true volume. Without it, trials are scored on pixels of the shots that they did not see.
    trials
        How many settings to try.
    seed
        The same seed repeats a search.
    """
    from cslsm.analysis.tuning import Search
    from cslsm.cli.inputs import one_volume, open_inputs
    from cslsm.io.atomic import check_writable
    from cslsm.io.settings_files import save_settings

    if check_writable(output, overwrite).suffix.lower() in (".tif", ".tiff", ".npy", ".zarr"):
        raise InputError(f"A settings file is TOML, so {output} should end in .toml.")
    settings = settings_from(flags)
    measurement, checked = one_volume(open_inputs(shots, masks, settings).acquisition, time, truth)
    fetch_weights(settings)
    search = Search(measurement, settings, checked, seed)
    with progress_bar("Tuning") as report:
        for done, _ in enumerate(search.run(trials), 1):
            report(done, trials)
    save_settings(search.best().settings, output, overwrite=overwrite)
    print(search.best().summary(), f"Wrote {output}", sep="\n")


def _candidates(base: Settings, denoisers: str, models: str) -> list[Settings]:
    models = models.replace("both", "slice,axial")
    names = {spelling: model for model in MODELS for spelling in (model, model.split("-")[0])}
    if unknown := set(split(models)) - set(names):
        raise InputError(f"There is no model {min(unknown)!r}. Choose slice, axial or both.")
    return candidates(
        base, split(denoisers), list(dict.fromkeys(map(names.__getitem__, split(models))))
    )


def _file_name(settings: Settings) -> str:
    name = re.sub(r"\W", "_", str(settings.denoiser))
    return f"{name}_{'slice' if settings.gamma == 0 else 'axial'}.ome.tif"

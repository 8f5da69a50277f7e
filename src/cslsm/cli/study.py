"""`cslsm study`."""

from typing import Annotated, Literal

from cyclopts import Parameter

from cslsm._errors import InputError
from cslsm.acquisition.experiment import Experiment
from cslsm.analysis.candidates import forecast
from cslsm.analysis.ratios import parse_ratios
from cslsm.cli.compare import print_scores
from cslsm.cli.options import Models, Output, Overwrite, candidates_from
from cslsm.cli.terminal import progress_bar, warn
from cslsm.cli.weights import fetch_weights
from cslsm.solver.settings import Settings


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
    from cslsm.analysis import comparison, figures
    from cslsm.analysis.study import study as run_study
    from cslsm.io.atomic import check_writable
    from cslsm.io.exports import write_figure, write_table
    from cslsm.io.stacks import read_stack

    table = check_writable(output / "study.csv", overwrite)
    figure = check_writable(output / "study.png", overwrite)
    stack, values, experiment = read_stack(volume), parse_ratios(ratios), experiment or Experiment()
    if experiment.ratio != Experiment().ratio:
        raise InputError("A study takes its values of R from --ratios, not --ratio.")
    runs = candidates_from(Settings(weights=weights, preset=preset), denoisers, models)
    depth = stack.shape[-3]
    warn([experiment.with_ratio(ratio, depth).trimming(depth) for ratio in values])
    warn([forecast(len(values) * runs, stack.shape)])

    rows, total = [], len(values) * len(runs)
    with progress_bar("Studying") as report:
        found = run_study(stack, values, runs, experiment, fetch=fetch_weights)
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

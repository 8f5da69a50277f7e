"""`cslsm assess` and `cslsm tune`."""

from cslsm._errors import InputError
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, Time, settings_from
from cslsm.cli.terminal import progress_bar
from cslsm.cli.weights import fetch_weights


def assess(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    seed: int = 0,
    time: Time = 0,
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> None:
    """
    Parameters
    ----------
    output
        The page to write, which ends in .html.
    seed
        Selects the held-out pixels and the positions of the probes.
    """
    from cslsm.analysis.assessment.measure import assess_measurement
    from cslsm.analysis.assessment.report import report_page
    from cslsm.cli.inputs import open_inputs
    from cslsm.io.atomic import check_writable
    from cslsm.io.exports import write_text

    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report {output} must end in .html.")
    check_writable(output, overwrite)
    _, acquisition, given, settings = open_inputs(shots, masks, settings_from(flags))
    measurement = acquisition.measurement(time, settings.temporal)
    fetch_weights(settings)
    with progress_bar("Assessing") as report:
        assessment = assess_measurement(measurement, settings, seed, progress=report)
    names = {"Shots": shots, "Masks": masks}
    page = report_page(assessment, acquisition, given, names, time)
    write_text(output, page, overwrite=overwrite)
    print(
        *assessment.sentences(),
        f"Held-out score: {assessment.score:.2f} dB.",
        f"Wrote {output}",
        sep="\n",
    )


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
    """
    Parameters
    ----------
    output
        The TOML file to write.
    truth
        The ground truth. Without it, trials are scored on held-out pixels of the shots.
    trials
        How many settings to try.
    seed
        The same seed repeats a search.
    """
    from cslsm.analysis.tuning.search import Search
    from cslsm.cli.inputs import one_volume, open_inputs
    from cslsm.io.settings_files import check_output, save_settings

    check_output(output, overwrite)
    settings = settings_from(flags)
    measurement, checked = one_volume(open_inputs(shots, masks, settings).acquisition, time, truth)
    fetch_weights(settings)
    search = Search(measurement, settings, checked, seed)
    with progress_bar("Tuning") as report:
        for done, _ in enumerate(search.run(trials), 1):
            report(done, trials)
    save_settings(search.best().settings, output, overwrite=overwrite)
    print(search.best().summary(), f"Wrote {output}", sep="\n")

"""`cslsm tune`."""

from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, Time, settings_from
from cslsm.cli.terminal import progress_bar
from cslsm.cli.weights import fetch_weights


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

"""`cslsm calibrate`."""

from cslsm._arrays import as_stack
from cslsm.cli.options import NO_FLAGS, Flags, Output, Overwrite, settings_from


def calibrate(
    shots: str,
    masks: str,
    /,
    *,
    output: Output,
    overwrite: Overwrite = False,
    flags: Flags = NO_FLAGS,
) -> None:
    """
    Parameters
    ----------
    shots
        The camera's file. All that you do not give is estimated, unless you say --no-auto.
    masks
        The masks, (R, Y, X).
    output
        The TOML file to write, for --settings. A picture of what was found goes beside it, as .png.
    """
    from cslsm.analysis.plotting.diagnostics import calibration_figure
    from cslsm.calibration.readout import readout_of
    from cslsm.cli.inputs import open_channels
    from cslsm.io.atomic import check_apart, check_writable
    from cslsm.io.exports import write_figure
    from cslsm.io.settings_files import check_output, save_settings
    from cslsm.io.stacks import read_stack

    picture = check_writable(check_output(output, overwrite).with_suffix(".png"), overwrite)
    check_apart(picture, shots, masks)
    settings = settings_from(flags)
    settings = settings.replace(align=True) if flags.auto is False else settings.replace(auto=True)
    channels = open_channels({"": read_stack(shots)}, masks, settings, unsaid={"signal"})
    _, acquisition, given, _ = channels[0]
    for verdict in readout_of(acquisition, as_stack(given, "masks")).verdicts:
        print(verdict)
    conditions = acquisition.calibration.conditions
    found = conditions.estimates.applied_to(settings)
    save_settings(found.replace(calibration=conditions.registration), output, overwrite=overwrite)
    write_figure(picture, calibration_figure(acquisition, given), overwrite=overwrite)
    print(f"Wrote {output} and {picture}")

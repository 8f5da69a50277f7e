"""`cslsm adapt`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from cslsm.cli.options import Output, Overwrite


def adapt(
    *stacks: str,
    masks: str,
    output: Output,
    photons: float | None = None,
    read_noise: float | None = None,
    shots: str | None = None,
    settings: Path | None = None,
    voxel_size: Annotated[
        tuple[float, float, float] | None, Parameter(negative_iterable="")
    ] = None,
    minutes: float = 4,
    seed: int = 0,
    overwrite: Overwrite = False,
) -> None:
    """
    Parameters
    ----------
    stacks
        Conventional (uncompressed) stacks of the kind of specimen that will be imaged.
    masks
        The microscope's masks, of any size.
    output
        Ends in .safetensors. A before-and-after figure is written beside it, as .png.
    photons
        The signal of the brightest voxel in one shot, in photons. Unset, no noise is simulated.
    read_noise
        The camera's read noise, in photons.
    shots
        Example shots, to estimate the noise from, in place of --photons and --read-noise.
    settings
        A TOML file with what the example shots need, such as their dark level, or the device.
    voxel_size
        The voxel size of the stacks, z y x in µm, in place of the one in the first file.
    minutes
        The time budget. Ctrl-C keeps the best weights so far.
    """
    from cslsm.analysis.plotting.diagnostics import gain_figure
    from cslsm.io.atomic import check_apart, check_writable
    from cslsm.io.exports import write_figure
    from cslsm.io.settings_files import load_settings
    from cslsm.io.stacks import read_stack
    from cslsm.solver.settings import Settings
    from cslsm.training.finetune import FineTuning

    picture = check_writable(output.with_suffix(".png"), overwrite)
    check_apart(picture, *stacks, masks, shots)
    microscope = load_settings(settings) if settings else Settings()
    microscope = microscope.replace(voxel_size=voxel_size or microscope.voxel_size)
    examples = read_stack(shots) if shots else None
    fine_tuning = FineTuning(
        stacks,
        read_stack(masks),
        output,
        photons,
        read_noise,
        minutes,
        examples,
        microscope,
        seed,
        overwrite,
    )
    for best in fine_tuning.run():
        print(
            f"{fine_tuning.elapsed * minutes:4.1f} min, {best.steps} steps: {best.gain:+.2f} dB",
            flush=True,
        )
        if best.steps:
            figure = gain_figure(best.volumes(), microscope.voxel_size)
            write_figure(picture, figure, overwrite=overwrite)
            overwrite = True  # from now on the picture is this run's own
    print(fine_tuning.best.summary(), f"Use it with --weights {output}", sep="\n")

"""Reconstructing from arrays: the checks on the way in, and the public ways to run `ADMM`."""

import warnings
from typing import Any

from cslsm._errors import AcquisitionWarning
from cslsm.acquisition.measurement import Measurement
from cslsm.calibration.acquisition import Acquisition
from cslsm.solver.admm import ADMM
from cslsm.solver.fitting import NO_NEIGHBOURS, weights_warnings
from cslsm.solver.result import Result
from cslsm.solver.settings import Settings, merge, with_spacing
from cslsm.solver.truth import Truth


def reconstruct(
    shots: Any,
    masks: Any,
    settings: Settings | None = None,
    *,
    init: Any = None,
    truth: Any = None,
    **overrides: Any,
) -> Result:
    """Recover a volume, (N·R, Y, X), from its coded shots.

    Parameters
    ----------
    shots
        (N, Y, X), in any units. The volume comes back in the same.
    masks
        (R, Y, X), binary or grey. They are scaled to a peak of 1.
    settings, **overrides
        A `Settings`, and any of its fields by keyword.
    init
        A volume to start from, in place of the local mean.
    truth
        The true volume, to add the PSNR to the history.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (64, 64))
    >>> shots = cslsm.simulate(cslsm.heart_phantom((20, 64, 64)), masks)
    >>> cslsm.reconstruct(shots, masks, denoiser="tv").volume.shape
    (20, 64, 64)
    """
    return ADMM(*prepare(shots, masks, merge(settings, overrides), truth), init=init).run()


class Solver(ADMM):
    """A reconstruction that advances one `step` at a time, and takes an `update` in between.

    The arguments are those of `reconstruct`.

    Attributes
    ----------
    u, v, d
        The state, (Z, Y, X) in the units of the shots, changed in place by `step`. Its slices are
        in the order in which they were taken; `result` gives the finished volume.
    settings
        Those in force, with the defaults and the scale filled in.
    history
        One `Iteration` for each step so far.
    """

    def __init__(
        self,
        shots: Any,
        masks: Any,
        settings: Settings | None = None,
        *,
        init: Any = None,
        truth: Any = None,
        **overrides: Any,
    ) -> None:
        super().__init__(*prepare(shots, masks, merge(settings, overrides), truth), init=init)


def calibrated(
    shots: Any, masks: Any, settings: Settings, stacklevel: int = 2
) -> tuple[Acquisition, Settings]:
    """Check and calibrate the arguments of a public function, and warn its caller of any faults."""
    acquisition = Acquisition.of(shots, masks, settings)
    settings = with_spacing(settings, shots, ratio := acquisition.timeline.ratio)
    for message in (*acquisition.calibration.warnings, *weights_warnings(settings, ratio)):
        warnings.warn(message, AcquisitionWarning, stacklevel=stacklevel + 1)
    return acquisition, settings


def prepare(
    shots: Any, masks: Any, settings: Settings, truth: Any
) -> tuple[Measurement, Settings, Truth | None]:
    """Like `calibrated`, for a function that takes one volume."""
    acquisition, settings = calibrated(shots, masks, settings, stacklevel=3)
    measurement = acquisition.only_volume()
    if settings.temporal:
        warnings.warn(NO_NEIGHBOURS, AcquisitionWarning, stacklevel=3)
        settings = settings.replace(temporal=0)
    return measurement, settings, None if truth is None else Truth.of(truth, measurement)

"""Reconstructing from arrays: the checks on the way in, and the public entry points."""

import warnings
from typing import Any, Literal, Unpack

from cslsm._errors import AcquisitionWarning
from cslsm._findings import warnings_in
from cslsm.acquisition.measurement import Measurement
from cslsm.acquisition.spacing import Spacing, check_spacing, with_spacing
from cslsm.calibration.acquisition import Acquisition
from cslsm.denoisers.function import DenoiseFunction
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.resolve import NO_NEIGHBOURS, check_weights
from cslsm.solver.result import Result
from cslsm.solver.settings import UNSET, OtherOptions, Settings, Unset, merge
from cslsm.solver.truth import Truth


def reconstruct(
    shots: Any,
    masks: Any,
    settings: Settings | None = None,
    *,
    denoiser: str | DenoiseFunction | Unset = UNSET,
    rho: float | Unset | None = UNSET,
    lam: float | Unset | None = UNSET,
    gamma: float | Unset | None = UNSET,
    max_iter: int | Unset | None = UNSET,
    binning: Literal[1, 2] | Unset = UNSET,
    auto: bool | Unset = UNSET,
    dark: Any = UNSET,
    align: bool | Unset = UNSET,
    init: Any = None,
    truth: Any = None,
    **overrides: Unpack[OtherOptions],
) -> Result:
    """Recover a volume from its coded shots.

    Solves  min ½‖Av − b‖² + λ Σ ψ(vₙ) + γ/2 Σ ‖vₙ − vₙ₋₁‖²  by plug-and-play ADMM [1]_, [2]_, where
    b is the shots, A applies the masks, and the denoiser stands for the regulariser ψ.

    Parameters
    ----------
    shots
        (N, Y, X), in any units.
    masks
        (R, Y, X), binary or grey. They are scaled to a peak of 1.
    settings
        A `Settings`. The keywords below override its fields.
    denoiser
        "volumetric" (the default), "tv", "tikhonov", "ffdnet", "dncnn", "drunet", "bm3d", or a
        function `f(slice, sigma)`.
    rho
        The penalty parameter; for the volumetric denoiser, the noise weight.
    lam
        The regularisation weight. Higher is smoother.
    gamma
        The axial coupling. 0 denoises each slice alone.
    max_iter
        The maximum number of iterations. Like ρ, λ and γ, its default depends on the denoiser.
    binning
        2 recovers the mean of each 2×2 pixels, (N·R, Y // 2, X // 2), several times faster.
    auto
        Estimate from the shots whatever is not given about the microscope: the dark level, the mask
        registration and order, the rolling shutter, and the period and start of the scan.
    dark
        The dark level (camera offset): counts, a dark frame, or "auto".
    align
        Register the masks to the shots.
    init
        A volume to start from, in place of the local mean.
    truth
        The ground truth, to add the PSNR to the history.
    **overrides
        Any other field of `Settings`.

    Returns
    -------
    Result
        Its `volume` is (N·R, Y, X), in the units of the shots.

    References
    ----------
    .. [1] Jia, Gong, Zhang, Chai, Ding and Lou, "Plug-and-Play Volumetric Reconstruction for
       Compressive Sensing Light-Sheet Microscopy", arXiv:2607.01654.
    .. [2] Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed Optimization and Statistical
       Learning via the Alternating Direction Method of Multipliers", 2011.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (64, 64))
    >>> shots = cslsm.simulate(cslsm.heart_phantom((20, 64, 64)), masks)
    >>> cslsm.reconstruct(shots, masks, denoiser="tv").volume.shape
    (20, 64, 64)
    """
    settings = merge(
        settings,
        overrides,
        denoiser=denoiser,
        rho=rho,
        lam=lam,
        gamma=gamma,
        max_iter=max_iter,
        binning=binning,
        auto=auto,
        dark=dark,
        align=align,
    )
    return IterativeSolver(*prepare(shots, masks, settings, truth), init=init).run()


class Solver(IterativeSolver):
    """A reconstruction that advances one `step` at a time, and takes an `update` in between.

    Parameters
    ----------
    shots, masks, settings, denoiser, rho, lam, gamma, max_iter, binning, auto, dark, align
        As in `reconstruct`.
    init, truth, **overrides
        Likewise.

    Attributes
    ----------
    u, v, d
        The state, (Z, Y, X) in the units of the shots, changed in place by `step`. Its slices are
        in the order in which they were taken; `result` gives the finished volume.
    settings
        Those in force, with the defaults and the scale filled in.
    history
        One `Iteration` for each step so far.

    Examples
    --------
    >>> import cslsm
    >>> masks = cslsm.random_masks(5, (32, 32))
    >>> shots = cslsm.simulate(cslsm.heart_phantom((10, 32, 32)), masks)
    >>> solver = cslsm.Solver(shots, masks, denoiser="tv")
    >>> solver.step().iteration
    1
    >>> solver.update(lam=0.001)
    >>> solver.run().settings.lam
    0.001
    """

    def __init__(
        self,
        shots: Any,
        masks: Any,
        settings: Settings | None = None,
        *,
        denoiser: str | DenoiseFunction | Unset = UNSET,
        rho: float | Unset | None = UNSET,
        lam: float | Unset | None = UNSET,
        gamma: float | Unset | None = UNSET,
        max_iter: int | Unset | None = UNSET,
        binning: Literal[1, 2] | Unset = UNSET,
        auto: bool | Unset = UNSET,
        dark: Any = UNSET,
        align: bool | Unset = UNSET,
        init: Any = None,
        truth: Any = None,
        **overrides: Unpack[OtherOptions],
    ) -> None:
        settings = merge(
            settings,
            overrides,
            denoiser=denoiser,
            rho=rho,
            lam=lam,
            gamma=gamma,
            max_iter=max_iter,
            binning=binning,
            auto=auto,
            dark=dark,
            align=align,
        )
        super().__init__(*prepare(shots, masks, settings, truth), init=init)


def calibrated(
    shots: Any, masks: Any, settings: Settings, stacklevel: int = 2
) -> tuple[Acquisition, Settings]:
    """Check and calibrate the arguments of a public function, and warn its caller of any faults."""
    acquisition, settings = with_sizes(Acquisition.of(shots, masks, settings), settings)
    of_weights = check_weights(settings, acquisition.timeline.ratio)
    for message in (*acquisition.calibration.warnings, *warnings_in(of_weights)):
        warnings.warn(message, AcquisitionWarning, stacklevel=stacklevel + 1)
    return acquisition, settings


def with_sizes(acquisition: Acquisition, settings: Settings) -> tuple[Acquisition, Settings]:
    """Fill in `settings` with the estimates, and with the sizes that the shots' file gives."""
    timeline = acquisition.timeline
    conditions = acquisition.calibration.conditions
    spacing = Spacing.of(acquisition.shots)
    findings = *conditions.findings, *check_spacing(settings, spacing)
    settings = conditions.estimates.applied_to(settings)
    settings = with_spacing(settings, spacing, timeline.ratio, timeline.depth)
    return acquisition.with_conditions(findings=findings), settings


def prepare(
    shots: Any, masks: Any, settings: Settings, truth: Any
) -> tuple[Measurement, Settings, Truth | None]:
    """Calibrate the shots for a function that takes one volume."""
    acquisition, settings = calibrated(shots, masks, settings, stacklevel=3)
    measurement = acquisition.only_volume()
    if settings.temporal:
        warnings.warn(NO_NEIGHBOURS, AcquisitionWarning, stacklevel=3)
        settings = settings.replace(temporal=0)
    return measurement, settings, None if truth is None else Truth.of(truth, measurement)

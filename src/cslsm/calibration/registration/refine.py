"""Refining the affine mask registration (shift, rotation, magnification), to 0.01 pixels.

Gauss–Newton steps move the masks until local regressions, fitted anew to each patch, explain the
shots best. What then differs from a nominal value by no more than its error is set to that value,
since an error of a few hundredths of a pixel already shows in a clean result.
"""

import numpy as np

from cslsm._types import Floats
from cslsm.acquisition.registration import MaskRegistration
from cslsm.acquisition.warp import places, seen_at, similarity
from cslsm.calibration.registration.apply import blur_term, registered, reoriented, splined
from cslsm.calibration.registration.coarse import InitialGuess
from cslsm.calibration.regression import Fit, Patches, high_pass

# The unknowns. The linear part is cos ± stretch on its diagonal, and shear ± sin off it.
_COS, _SIN, _STRETCH, _SHEAR, _Y, _X, _WIDTH, _CUBIC, _SOFT = range(9)
_TO_WARP = np.array(
    [
        [1, 0, 1, 0, 0, 0],
        [0, 1, 0, 1, 0, 0],
        [0, 0, 0, 0, 1, 0],
        [0, -1, 0, 1, 0, 0],
        [1, 0, -1, 0, 0, 0],
        [0, 0, 0, 0, 0, 1],
    ]
)
_PATCHES = 300  # the sample, to bound the time
_MIN_FREEDOM = 10  # degrees of freedom of a patch's residual, for its variance to be a weight
_GROWTH = 2.5  # how far beyond the part that it saw a fit holds (empirical)
_MOVED = 0.07  # pixels, of the first Gauss–Newton step (empirical)
_KERNEL_LIMITS = [0.02, 0, -1], [16, 1, 2]  # of the width, the cubic share and the blur
_DAMPING = np.array([100.0] * 4 + [2.0] * 5)  # 1/σ of a prior on each step: 1 %, and half a pixel
_CLEAR = 4.5  # standard errors, which neighbouring residuals make too small
_STEP = 0.25  # of a finite difference, in mirrors: wide enough to smooth over their edges


def refine(
    shots: Floats, masks: Floats, usable: np.ndarray, start: InitialGuess
) -> MaskRegistration:
    """Return the registration near `start` that explains the shots best."""
    problem = _Problem(shots, masks, usable, start)
    free = list(range(_WIDTH))
    reach = start.reach
    while True:  # each fit holds a little beyond the part that it saw
        problem.converge(free, reach, 4)
        if reach > max(shots.shape[1:]):
            break
        reach *= _GROWTH
    # The kernel's terms mimic each other, so each must earn its place alone.
    kernel = [_WIDTH, _CUBIC, _SOFT]
    problem.values[_WIDTH] = np.hypot(*problem.values[:_STRETCH])
    while kernel:
        steps, errors = problem.step(kernel, reach, singly=True)
        if np.abs(steps / errors).max() < _CLEAR:
            break
        problem.converge([kernel.pop(int(np.abs(steps / errors).argmax()))], reach, 3)
        problem.converge(free, reach, 1)
    errors = problem.converge(free, reach, 2)
    for group in ((_STRETCH, _SHEAR), (_COS, _SIN), (_Y, _X)):
        nominal = problem.nominal()
        if np.all((np.abs(problem.values - nominal) < _CLEAR * errors)[list(group)]):
            problem.values[list(group)] = nominal[list(group)]
            free = [number for number in free if number not in group]
            errors = problem.converge(free, reach, 1)
    if _COS not in free and _WIDTH in kernel:
        problem.values[_WIDTH] = problem.values[_COS]
    return problem.registration()


def has_moved(shots: Floats, masks: Floats, usable: np.ndarray) -> bool:
    """Say whether moving the masks by 0.1 pixels or more explains the shots clearly better."""
    frame = shots.shape[1:]
    free = [_COS, _SIN, _Y, _X]
    middle = np.subtract(frame, 1) / 2
    registration = MaskRegistration(
        masks=masks.shape, frame=frame, warp=similarity(0, 1, tuple(middle)).tolist()
    )
    problem = _Problem(
        shots[:: -(-len(shots) // 8)], masks, usable, InitialGuess(registration, middle, np.inf)
    )
    moves, errors = problem.step(free, np.inf)
    pixels = np.abs(moves) * [max(frame) / 2, max(frame) / 2, 1, 1]
    return bool(np.any((np.abs(moves) > _CLEAR * errors) & (pixels > _MOVED)))


class _Problem:
    def __init__(
        self, shots: Floats, masks: Floats, usable: np.ndarray, start: InitialGuess
    ) -> None:
        self._shots = shots / np.float32(np.abs(shots).max() or 1)
        self._masks = masks
        self._turned = np.ascontiguousarray(reoriented(masks, start.registration))
        self._usable = usable
        self._start = start
        self._all = Patches.over(shots.shape[1:], len(masks))
        self.values = np.append(
            np.linalg.solve(_TO_WARP, start.registration.warp or ()), start.registration.kernel
        )

    def registration(self) -> MaskRegistration:
        warp = (_TO_WARP @ self.values[:_WIDTH]).tolist()
        kernel = self.values[_WIDTH:].tolist()
        return self._start.registration.model_copy(
            update={"warp": tuple(warp), "kernel": tuple(kernel)}
        )

    def nominal(self) -> np.ndarray:
        """The nearest values of an ideal instrument: square, with whole pixels for a mirror."""
        nominal = np.zeros_like(self.values)
        pitch = float(np.hypot(*self.values[:_STRETCH]))
        nominal[_COS] = 1 / round(1 / pitch) if pitch < 1 else round(pitch)
        # The first pixel's corner then lies on a corner of the finer of the two grids.
        corner = self.values[_Y:_WIDTH] + 0.5 - nominal[_COS] * np.divide(self._usable.shape, 2)
        grid = min(nominal[_COS], 1)
        nominal[_Y:_WIDTH] = self.values[_Y:_WIDTH] + np.round(corner / grid) * grid - corner
        return nominal

    def converge(self, free: list[int], reach: float, most: int) -> np.ndarray:
        """Step the `free` unknowns until they rest, and return the standard errors of all."""
        errors = np.zeros_like(self.values)
        for _ in range(most if free else 0):
            step, errors[free] = self.step(free, reach)
            self.values[free] += step
            self.values[_WIDTH:] = np.clip(self.values[_WIDTH:], *_KERNEL_LIMITS)
            if np.all(np.abs(step) < errors[free]):
                break
        return errors

    def step(
        self, free: list[int], reach: float, singly: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the step of the `free` unknowns and its error, from the patches within `reach`."""
        distance = np.abs(self._all.corners + self._all.side / 2 - self._start.near).max(axis=1)
        patches = self._all.some(distance <= reach, _PATCHES)
        if not len(patches):
            return np.zeros(len(free)), np.ones(len(free))
        registration = self.registration()
        seen, outside = registered(self._masks, registration)
        fit = Fit(patches, self._shots, seen, self._usable & ~outside)
        # The floor keeps a patch that is exactly flat from being the only one.
        variance = fit.variance + 1e-3 * fit.variance.mean() + 1e-14
        weight = ((fit.spare > _MIN_FREEDOM)[:, None] / np.sqrt(variance))[:, None]
        changes = self._changes(registration, fit, patches, free)
        design, instruments = (
            np.array([(weight * fit.unexplained(light)).ravel() for light in column])
            for column in zip(*changes, strict=True)
        )
        # A weak pull to where they are holds the unknowns that the shots say nothing of.
        damping = np.diag(_DAMPING[free] ** 2)
        normal_matrix = instruments @ design.T
        if singly:
            normal_matrix = normal_matrix * np.eye(len(free))
        inverse = np.linalg.inv(normal_matrix + damping)
        errors = np.diag(inverse @ (instruments @ instruments.T + damping) @ inverse.T) ** 0.5
        return inverse @ (instruments @ (weight * fit.residual).ravel()), errors

    def _changes(
        self, registration: MaskRegistration, fit: Fit, patches: Patches, free: list[int]
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return how the light changes with each free unknown, and what to look for it with.

        Blurred masks would fit a specimen's own detail better, and least squares would choose them.
        So the kernel is judged by the mean slice's high-pass residual, as an instrumental
        variable.
        """
        at = places(registration.warp or (), registration.frame)
        width = registration.kernel[0]
        masks = self._turned
        down, across = (
            fit.through(seen_at(masks, at + step, width) - seen_at(masks, at - step, width))
            / (2 * _STEP)
            for step in _STEP * np.eye(2)[..., None, None]
        )
        rows, columns = registration.frame
        y = (patches.y - (rows - 1) / 2)[..., None]
        x = (patches.x - (columns - 1) / 2)[..., None]
        by_warp = np.array([down * y, down * x, down, across * y, across * x, across])
        changes = dict(enumerate(np.tensordot(_TO_WARP.T, by_warp, 1)))
        sharp = seen_at(masks, at, width)
        by_kernel = {
            _WIDTH: lambda: (seen_at(masks, at, width + _STEP) - sharp) / _STEP,
            _CUBIC: lambda: splined(masks, at) - sharp,
            _SOFT: lambda: blur_term(sharp),
        }
        found = [(changes[number],) * 2 for number in free if number < _WIDTH]
        for change in (by_kernel[number]() for number in free if number >= _WIDTH):
            detail = patches.cut(high_pass(change.sum(axis=0))[None])
            found.append((fit.through(change), detail * fit.mean_slice))
        return found

"""The forward model of a volume binned 2×2, under shots and masks at full resolution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cslsm._arrays import binned
from cslsm._jit import kernel
from cslsm._resources import for_each, shares
from cslsm._types import Floats, Shape, State
from cslsm.acquisition.data_step import StepSums, Variances, advance_row
from cslsm.acquisition.model import ForwardModel
from cslsm.acquisition.rows import exposure_shares

SLOPE = 1 / 8
"""A pixel is its bin's mean, plus or minus this share of the difference between the next bins.
That is exact for a quadratic, and keeps the mean."""


@dataclass(frozen=True)
class BinnedModel(ForwardModel):
    """The forward model A·U, where U interpolates a binned volume. Frames have even sides.

    Each binned pixel has four measurements in a shot, so the data step is a 4×4 solve. It takes the
    slopes of U from u, and bounds the coupling between shots from above, so it is stable but not
    exact. Its data term is the mean over the four, so that ρ and γ keep their meaning.
    """

    binning = 2

    @property
    def shape(self) -> Shape:
        return len(self.order), self.masks.shape[1] // 2, self.masks.shape[2] // 2

    @cached_property
    def coarse(self) -> ForwardModel:
        delay = self.delay.reshape(-1, 2).mean(axis=1)
        return ForwardModel(binned(self.masks), self.order, delay, binned(self.valid) > 0)

    def pooled(self, frames: Floats) -> Floats:
        if self.valid.all():
            return binned(frames)
        counted = np.maximum(binned(self.valid), np.float32(0.25))
        return np.asarray(binned(frames * self.valid) / counted, np.float32)

    @cached_property
    def squared_norm(self) -> float:
        return np.inf  # the convergence theorem needs an exact data step

    def forward(self, volume: Floats) -> Floats:
        shots = np.zeros(self.valid.shape, np.float32)
        _expose(*self._window, self.order, self._split, np.ascontiguousarray(volume, "f4"), shots)
        return shots * self.valid

    def adjoint(self, shots: Floats) -> Floats:
        full = ForwardModel(self.masks, self.order, self.delay, self.valid).adjoint(shots)
        volume = 4 * binned(full)
        parts = full.reshape(len(full), -1, 2, volume.shape[2], 2)
        for axis, others in ((1, 4), (2, 2)):
            slopes = SLOPE * np.diff(parts, axis=2 * axis).sum(axis=others).reshape(volume.shape)
            lines = np.moveaxis(volume, axis, 0)
            slopes = np.moveaxis(slopes, axis, 0)
            lines[1:] += slopes[:-1]
            lines[:-1] -= slopes[1:]
            lines[-1] += slopes[-1]  # the edges are repeated
            lines[0] -= slopes[0]
        return volume

    def data_step(
        self,
        shots: Floats,
        state: State,
        rho: float,
        *,
        decay: float = 1.0,
        step: float = 1.0,
        relaxation: float = 1.0,
        variances: Variances | None = None,
        scale: float = 1.0,
        threads: int = 1,
    ) -> StepSums:
        std, floor, noise = variances or (None, 0, None)
        numbers = np.array([rho, decay, step, relaxation - 1, 1 / scale, floor], np.float32)
        sums = np.zeros((self.shape[1], len(StepSums._fields)))

        def update(rows: range) -> None:
            data = *self._window, self.order, self._split, shots, self.valid
            _update_rows(rows.start, rows.stop, *data, *state, std, noise, numbers, sums)

        for_each(update, shares(range(len(sums)), 2 * threads), threads)
        return StepSums(*sums.sum(axis=0).tolist())

    @cached_property
    def _window(self) -> tuple[NDArray[np.int64], Floats]:
        return exposure_window(self.delay, len(self.masks), 2)

    @cached_property
    def _split(self) -> Floats:
        """The masks as (R, Y/2, 4, X/2), so that the kernels read whole runs."""
        ratio = len(self.masks)
        _, rows, columns = self.shape
        parts = self.masks.reshape(ratio, rows, 2, columns, 2).transpose(0, 1, 2, 4, 3)
        return np.ascontiguousarray(parts).reshape(ratio, rows, 4, columns)


def exposure_window(
    delay: np.ndarray, ratio: int, binning: int
) -> tuple[NDArray[np.int64], Floats]:
    """Return the first slice that each row of bins sees, and its rows' weights from there on.

    The weights are (rows of bins, rows in a bin, slices).
    """
    delay = delay.reshape(-1, binning)
    first = np.floor(delay.min(axis=1)).astype(np.int64)
    opens = delay - first[:, None]
    return first, exposure_shares(opens, ratio, ratio + int(np.ceil(opens.max())))


@kernel
def _slopes(volume: Floats, n: int, y: int, slopes: Floats) -> None:
    """Fill in what the four pixels of each bin of a row add to its mean."""
    rows, columns = volume.shape[1:]
    above = volume[n, max(y - 1, 0)]
    row = volume[n, y]
    below = volume[n, min(y + 1, rows - 1)]
    lateral = slopes[4]
    share = np.float32(SLOPE)
    inner = lateral[1:]
    right = row[2:]
    for i in range(columns - 2):
        inner[i] = right[i] - row[i]
    lateral[0] = row[min(1, columns - 1)] - row[0]
    lateral[columns - 1] = row[columns - 1] - row[max(columns - 2, 0)]
    for q in range(4):
        out = slopes[q]
        dy = share * np.float32(q // 2 * 2 - 1)
        dx = share * np.float32(q % 2 * 2 - 1)
        for i in range(columns):
            out[i] = dy * (below[i] - above[i]) + dx * lateral[i]


@kernel
def _expose(
    first: NDArray[np.int64],
    weights: Floats,
    order: NDArray[np.int64],
    masks: Floats,
    volume: Floats,
    shots: Floats,
) -> None:
    ratio = len(masks)
    columns = volume.shape[2]
    slopes = np.empty((5, columns), np.float32)
    light = np.empty((4, columns), np.float32)
    for shot, y in np.ndindex(len(shots), volume.shape[1]):
        light[:] = 0
        opening = shot * ratio + first[y]
        for n in range(opening, min(opening + weights.shape[2], len(volume))):
            _slopes(volume, n, y, slopes)
            row = volume[n, y]
            for q in range(4):
                w = weights[y, q // 2, n - opening]
                m = masks[order[n], y, q]
                out = light[q]
                slope = slopes[q]
                for i in range(columns if w else 0):
                    out[i] += w * m[i] * (row[i] + slope[i])
        for q in range(4):
            shots[shot, 2 * y + q // 2, q % 2 :: 2] = light[q]


@kernel
def _update_rows(
    top: int,
    bottom: int,
    first: NDArray[np.int64],
    weights: Floats,
    order: NDArray[np.int64],
    masks: Floats,
    shots: Floats,
    valid: NDArray[np.bool_],
    u: Floats,
    v: Floats,
    d: Floats,
    std: Floats | None,
    noise: Floats | None,
    numbers: Floats,
    sums: NDArray[np.float64],
) -> None:
    """For each row of bins and each shot: form the 4×4 systems, solve them, update its slices."""
    rho, decay, _, beyond, unit, floor = numbers
    ratio = len(masks)
    length = weights.shape[2]
    columns = u.shape[2]
    matrix = np.empty((4, 4, columns), np.float32)
    slopes = np.empty((5, columns), np.float32)
    gram = np.empty_like(matrix)
    slack = np.empty((4, columns), np.float32)
    counts = np.empty((4, columns), np.float32)
    multipliers = np.zeros((2, 4, columns), np.float32)
    work = np.ones((4, columns), np.float32)
    c = work[0]
    s = work[1]
    weighted = work[2]
    mean_variance = work[3]
    for y in range(top, bottom):
        multipliers[:] = 0
        for shot in range(-1, len(shots) + 1):
            opening = shot * ratio + first[y]
            now = multipliers[shot % 2]
            now[:] = 0
            mean_variance[:] = 0
            taken = 0 <= shot < len(shots)
            end = min(opening + length, len(u)) if taken else opening
            # Without variances, a shot under the same masks as the last has the same matrix.
            is_new = std is not None or shot <= 0 or end - opening < length
            for n in range(opening, end):
                is_new = is_new or order[n] != order[n - ratio]
            if is_new:
                gram[:] = 0
            for n in range(opening, end):
                w = weights[y, :, n - opening]
                m = masks[order[n], y]
                # Dividing by the shot's share of the slice makes the matrix an upper bound.
                share = (w[0] + w[1]) / np.float32(2)
                if share == 0:
                    continue
                un = u[n, y]
                vn = v[n, y]
                dn = d[n, y]
                for i in range(columns):
                    c[i] = un[i] + beyond * (un[i] - vn[i]) - decay * dn[i]
                if std is not None:
                    sn = std[n, y]
                    for i in range(columns):
                        s[i] = (unit * sn[i]) ** 2 + floor * floor
                        mean_variance[i] += s[i] * share / np.float32(ratio)
                _slopes(u, n, y, slopes)
                for q in range(4):
                    residual = now[q]
                    mq = m[q]
                    slope = slopes[q]
                    wq = w[q // 2]
                    for i in range(columns):
                        residual[i] -= wq * mq[i] * (c[i] + slope[i])
                    for p in range(q, 4 if is_new else 0):
                        entry = gram[q, p]
                        mp = m[p]
                        both = wq * w[p // 2] / share
                        for i in range(columns):
                            entry[i] += both * s[i] * mq[i] * mp[i]
            if taken:
                for q in range(4):
                    row = 2 * y + q // 2
                    for i in range(columns):
                        x = 2 * i + q % 2
                        now[q, i] += shots[shot, row, x]
                        counts[q, i] = valid[shot, row, x]
                        if noise is None:
                            slack[q, i] = 4 * rho
                        else:
                            slack[q, i] = noise[shot, row, x] + rho * mean_variance[i]
                source = gram.ravel()
                copy = matrix.ravel()
                for i in range(len(copy)):
                    copy[i] = source[i]
                sums[y, 5] += _solve(matrix, slack, counts, now, unit)
            for n in range(max(opening, 0), min(opening + ratio, len(u))):
                weighted[:] = 0
                for back in range(2 if n - opening + ratio < length else 1):
                    for q in range(4):
                        wq = weights[y, q // 2, n - opening + back * ratio]
                        mq = masks[order[n], y, q]
                        multiplier = multipliers[(shot - back) % 2, q]
                        for i in range(columns):
                            weighted[i] += wq * mq[i] * multiplier[i]
                if std is not None:
                    sn = std[n, y]
                    for i in range(columns):
                        weighted[i] *= (unit * sn[i]) ** 2 + floor * floor
                advance_row(
                    weighted, u[n, y], u[max(n - 1, 0), y], v[n, y], d[n, y], numbers, sums[y]
                )


@kernel
def _solve(matrix: Floats, slack: Floats, counts: Floats, y: Floats, unit: np.float32) -> float:
    """Turn the residuals `y` into multipliers by elimination, and return about ‖b − Av‖².

    The upper triangle of `matrix` is used. The inverse pivot of a pixel that does not count is 0.
    """
    columns = y.shape[1]
    misfit = np.float32(0)
    for q in range(4):
        inverse = matrix[q, q]
        own = y[q]
        for i in range(columns):
            inverse[i] = counts[q, i] / max(inverse[i] + slack[q, i], slack[q, i])
        for p in range(q + 1, 4):
            link = matrix[q, p]
            later = y[p]
            for i in range(columns):
                later[i] -= link[i] * inverse[i] * own[i]
            for k in range(p, 4):
                entry = matrix[p, k]
                other = matrix[q, k]
                for i in range(columns):
                    entry[i] -= link[i] * inverse[i] * other[i]
    for q in range(3, -1, -1):
        own = y[q]
        for p in range(q + 1, 4):
            link = matrix[q, p]
            later = y[p]
            for i in range(columns):
                own[i] -= link[i] * later[i]
        for i in range(columns):
            own[i] *= matrix[q, q, i]
            misfit += (unit * slack[q, i] * own[i]) ** 2
    return float(misfit)

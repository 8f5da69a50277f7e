"""The optical flow between two volumes, by Lucas and Kanade's method from coarse to fine.

A flow is (3, z, y, x), in voxels, with one vector for each block of `BLOCK` voxels a side. What
lies at p in the fixed volume lies at p + flow(p) in the moving one. scikit-image's version solves
for every voxel, and takes longer than the reconstruction.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from cslsm._jit import kernel
from cslsm._types import Floats

BLOCK = 4
_WINDOW = 6.0  # voxels
_STEPS = {4: 4, 2: 4, 1: 3}  # for each reduction of the volumes
_DAMPING = 0.045  # of the mean information: where there is less, the flow around counts
_WOBBLE = 0.8  # voxels: a path that strays further from a smooth one is taken to have done so
_SHARPNESS = -0.65  # Keys's a


def _pyramid(volume: Floats) -> dict[int, Floats]:
    """Return a volume at each reduction, without the pattern that the masks leave in it."""
    levels = {1: ndimage.gaussian_filter(volume, 0.8, truncate=2.5)}
    for reduction in (2, 4):
        finer = np.pad(
            levels[reduction // 2], [(0, n % 2) for n in levels[reduction // 2].shape], "edge"
        )
        for axis in range(3):
            along = np.moveaxis(finer, axis, 0)
            finer = np.moveaxis((along[::2] + along[1::2]) / 2, 0, axis)
        levels[reduction] = ndimage.gaussian_filter(np.ascontiguousarray(finer), 0.6)
    return levels


def find_flow(fixed: Floats, moving: Floats) -> Floats:
    """Return the flow between two volumes of one shape."""
    flow = np.zeros((3, *(math.ceil(size / BLOCK) for size in fixed.shape)), np.float32)
    levels = _pyramid(fixed), _pyramid(moving)
    for reduction, steps in _STEPS.items():
        window = _WINDOW * math.sqrt(reduction) / BLOCK
        for _ in range(steps):
            sums = np.zeros((9, *flow.shape[1:]), np.float32)
            _gather(levels[0][reduction], levels[1][reduction], flow, reduction, sums)
            flow += _step(sums, flow, window, reduction)
    return flow


def paths(steps: Mapping[int, Floats]) -> dict[int, Floats]:
    """Return the flow from volume 0 to each other, given that from each volume n to n + 1.

    Each volume's own error shifts its point of a path, so the paths are smoothed over time.
    """
    flows = {0: np.zeros_like(next(iter(steps.values())))}
    for lag in range(max(steps) + 1):
        flows[lag + 1] = followed_by(flows[lag], steps[lag])
    for lag in range(0, min(steps), -1):
        flows[lag - 1] = followed_by(flows[lag], inverse(steps[lag - 1]))
    found = np.array(list(flows.values()))
    basis = np.vander(list(flows), 2 + len(flows) // 4)
    change = np.tensordot((basis @ np.linalg.pinv(basis)).astype(np.float32), found, 1) - found
    stray = ndimage.gaussian_filter((change**2).sum(axis=1).max(axis=0), 1)
    found += (change - change[0]) / (1 + (stray / _WOBBLE**2) ** 2)
    return {lag: flow for lag, flow in zip(flows, found, strict=True) if lag}


def warped(volume: Floats, flow: Floats) -> tuple[Floats, np.ndarray]:
    """Return the moving `volume` as it lies in the fixed one, and the voxels that it covers."""
    result = np.empty_like(volume)
    inside = np.empty(volume.shape, np.bool_)
    _warp(np.pad(volume, (1, 2), "edge"), flow, result, inside)
    return result, inside


def warp_linear(volume: Floats, flow: Floats) -> Floats:
    """Return a volume moved along a flow by linear interpolation, and 0 where it does not reach."""
    result = np.zeros_like(volume)
    _carry(np.pad(volume, (0, 1)), flow, result, False)
    return result


def adjoint_warp(volume: Floats, flow: Floats) -> Floats:
    """Return the adjoint of `warp_linear`."""
    padded = np.zeros(np.add(volume.shape, 1), np.float32)
    _carry(padded, flow, volume, True)
    return padded[:-1, :-1, :-1]


def combined(flows: Sequence[Floats], shares: Floats) -> Floats:
    """Return the weighted sum of some flows. The `shares` are (flows, Z), one for each slice."""
    depth = shares.shape[1]
    firsts = np.arange(0, depth, BLOCK)
    by_block = np.add.reduceat(shares, firsts, axis=1) / np.diff(firsts, append=depth)
    return np.asarray(np.einsum("nz,nazyx->azyx", by_block.astype(np.float32), flows))


def followed_by(first: Floats, second: Floats) -> Floats:
    """Return the flow that leads along one, and then along the other."""
    return first + _at(second, first)


def inverse(flow: Floats) -> Floats:
    """Return the flow that leads back."""
    return -_at(flow, -_at(flow, -flow))


def _at(flow: Floats, moved: Floats) -> Floats:
    """Return `flow` where each block has `moved` to."""
    places = np.indices(flow.shape[1:], np.float32) + moved / BLOCK
    return np.array([ndimage.map_coordinates(f, places, order=1, mode="nearest") for f in flow])


def _step(sums: Floats, flow: Floats, window: float, limit: float) -> Floats:
    """Solve each window's normal equations, drawn towards the flow of its surroundings."""

    def blurred(fields: Floats, width: float) -> Floats:
        return np.asarray(
            ndimage.gaussian_filter(fields, width, axes=(1, 2, 3), truncate=3, mode="nearest")
        )

    sums = blurred(sums, window)
    information = sums[0] + sums[3] + sums[5]
    if not (usual := float(information.mean())) > 1e-25:
        return np.zeros_like(flow)
    sums = sums / usual
    weight = np.sqrt(information / usual)[None] + np.float32(1e-4)
    around = blurred(weight * flow, 1.5 * window) / blurred(weight, 1.5 * window)
    damping = _DAMPING * (1 + information / usual)
    matrix = np.moveaxis(sums[[0, 1, 2, 1, 3, 4, 2, 4, 5]], 0, -1).reshape(*damping.shape, 3, 3)
    pull = np.moveaxis(sums[6:] + damping * (around - flow), 0, -1)[..., None]
    step = np.linalg.solve(matrix + damping[..., None, None] * np.eye(3, dtype=np.float32), pull)
    return np.clip(np.moveaxis(step[..., 0], -1, 0), -limit, limit)


@kernel
def _row_of(flow: Floats, z: float, y: float, row: Floats) -> None:
    """Interpolate the flow along a row of voxels, which gives one vector for each block."""
    z = min(max((z + 0.5) / BLOCK - 0.5, 0), flow.shape[1] - 1)
    y = min(max((y + 0.5) / BLOCK - 0.5, 0), flow.shape[2] - 1)
    z0 = int(z)
    y0 = int(y)
    z1 = min(z0 + 1, flow.shape[1] - 1)
    y1 = min(y0 + 1, flow.shape[2] - 1)
    for axis, x in np.ndindex(3, flow.shape[3]):
        f = flow[axis]
        near = f[z0, y0, x] + (y - y0) * (f[z0, y1, x] - f[z0, y0, x])
        far = f[z1, y0, x] + (y - y0) * (f[z1, y1, x] - f[z1, y0, x])
        row[axis, x] = near + (z - z0) * (far - near)


@kernel
def _vector(row: Floats, x: float) -> tuple[float, float, float]:
    x = min(max((x + 0.5) / BLOCK - 0.5, 0), row.shape[1] - 1)
    a = int(x)
    b = min(a + 1, row.shape[1] - 1)
    t = x - a
    return (
        row[0, a] + t * (row[0, b] - row[0, a]),
        row[1, a] + t * (row[1, b] - row[1, a]),
        row[2, a] + t * (row[2, b] - row[2, a]),
    )


@kernel
def _gather(fixed: Floats, moving: Floats, flow: Floats, reduction: int, sums: Floats) -> None:
    """Sum the six products of the gradient, and its three with the difference, over each block."""
    depth, rows, columns = fixed.shape
    row = np.empty((3, flow.shape[3]), np.float32)
    shift = (reduction - 1) / 2
    per_block = BLOCK // reduction
    for z, y in np.ndindex(depth, rows):
        _row_of(flow, z * reduction + shift, y * reduction + shift, row)
        below = max(z - 1, 0)
        above = min(z + 1, depth - 1)
        up = max(y - 1, 0)
        down = min(y + 1, rows - 1)
        # Neighbours say nearly the same, so half of them will do.
        for x in range((z + y) % 2, columns, 2 if reduction == 1 else 1):
            fz, fy, fx = _vector(row, x * reduction + shift)
            pz = z + fz / reduction
            py = y + fy / reduction
            px = x + fx / reduction
            if not (0 <= pz <= depth - 1 and 0 <= py <= rows - 1 and 0 <= px <= columns - 1):
                continue
            z0 = int(pz)
            y0 = int(py)
            x0 = int(px)
            x1 = min(x0 + 1, columns - 1)
            difference = float(fixed[z, y, x])
            for dz, dy in ((0, 0), (0, 1), (1, 0), (1, 1)):
                line = moving[min(z0 + dz, depth - 1), min(y0 + dy, rows - 1)]
                share = (1 - abs(pz - z0 - dz)) * (1 - abs(py - y0 - dy))
                difference -= share * (line[x0] + (px - x0) * (line[x1] - line[x0]))
            left = max(x - 1, 0)
            right = min(x + 1, columns - 1)
            gz = (fixed[above, y, x] - fixed[below, y, x]) / (max(above - below, 1) * reduction)
            gy = (fixed[z, down, x] - fixed[z, up, x]) / (max(down - up, 1) * reduction)
            gx = (fixed[z, y, right] - fixed[z, y, left]) / (max(right - left, 1) * reduction)
            products = gz * gz, gz * gy, gz * gx, gy * gy, gy * gx, gx * gx
            block = sums[:, z // per_block, y // per_block, x // per_block]
            for n, product in enumerate(products):
                block[n] += product
            for n, slope in enumerate((gz, gy, gx)):
                block[6 + n] += slope * difference


@kernel
def _follow(
    flow: Floats, z: int, y: int, shape: tuple[int, ...], places: Floats, inside: np.ndarray
) -> None:
    """Fill in where each voxel of a row goes, held within the volume, and whether it stays there.

    Apart from the interpolation, these loops run on vectors.
    """
    row = np.empty((3, flow.shape[3]), np.float32)
    _row_of(flow, z, y, row)
    for axis in range(3):
        line = places[axis]
        ends = row[axis]
        line[: BLOCK // 2] = ends[0]
        for block in range(len(ends)):
            first = ends[block]
            slope = ends[min(block + 1, len(ends) - 1)] - ends[block]
            for n in range(BLOCK):
                at = np.uintp(BLOCK * block + BLOCK // 2 + n)
                line[at] = first + np.float32((n + 0.5) / BLOCK) * slope
    low = np.float32(0)
    high = np.float32(shape[0] - 1), np.float32(shape[1] - 1), np.float32(shape[2] - 1)
    for x in range(shape[2]):
        fz = np.float32(z) + places[0, x]
        fy = np.float32(y) + places[1, x]
        fx = np.float32(x) + places[2, x]
        pz = min(max(fz, low), high[0])
        py = min(max(fy, low), high[1])
        px = min(max(fx, low), high[2])
        places[0, x] = pz
        places[1, x] = py
        places[2, x] = px
        inside[x] = abs(fz - pz) + abs(fy - py) + abs(fx - px) < 0.5


@kernel
def _split(place: np.float32) -> tuple[np.uintp, np.float32]:
    """Return the voxel below, and the way to the next. An unsigned index is much the quicker."""
    whole = np.int32(place)
    return np.uintp(whole), place - np.float32(whole)


@kernel
def _warp(padded: Floats, flow: Floats, result: Floats, inside: np.ndarray) -> None:
    """Interpolate by Keys's cubic, since a linear one would blur what fusing is to sharpen."""
    flat = padded.ravel()
    places = np.empty((3, BLOCK * flow.shape[3] + BLOCK), np.float32)
    down = np.uintp(padded.shape[2])
    deeper = np.uintp(padded[0].size)
    one = np.uintp(1)
    two = np.uintp(2)
    three = np.uintp(3)
    for z, y in np.ndindex(result.shape[:2]):
        _follow(flow, z, y, result.shape, places, inside[z, y])
        for x in range(result.shape[2]):
            z0, tz = _split(places[0, x])
            y0, ty = _split(places[1, x])
            x0, tx = _split(places[2, x])
            wz = _keys(tz)
            wy = _keys(ty)
            wx = _keys(tx)
            corner = z0 * deeper + y0 * down + x0
            total = np.float32(0)
            for a in range(4):
                plane = np.float32(0)
                for b in range(4):
                    at = corner + np.uintp(a) * deeper + np.uintp(b) * down
                    along = wx[0] * flat[at] + wx[1] * flat[at + one]
                    plane += wy[b] * (along + wx[2] * flat[at + two] + wx[3] * flat[at + three])
                total += wz[a] * plane
            result[z, y, x] = total


@kernel
def _carry(padded: Floats, flow: Floats, target: Floats, back: bool) -> None:
    """Interpolate `padded` into `target`, or spread `target` back over `padded`."""
    flat = padded.ravel()
    places = np.empty((3, BLOCK * flow.shape[3] + BLOCK), np.float32)
    down = np.uintp(padded.shape[2])
    deeper = np.uintp(padded[0].size)
    inside = np.empty(target.shape[2], np.bool_)
    right = np.uintp(1)
    whole = np.float32(1)
    for z, y in np.ndindex(target.shape[:2]):
        _follow(flow, z, y, target.shape, places, inside)
        line = target[z, y]
        for x in range(len(line)):
            if not inside[x]:
                continue
            z0, tz = _split(places[0, x])
            y0, ty = _split(places[1, x])
            x0, tx = _split(places[2, x])
            corner = z0 * deeper + y0 * down + x0
            total = np.float32(0)
            at = corner, corner + down, corner + deeper, corner + deeper + down
            shares = (whole - tz) * (whole - ty), (whole - tz) * ty, tz * (whole - ty), tz * ty
            if back:
                near = (whole - tx) * line[x]
                far = tx * line[x]
                for n in range(4):
                    flat[at[n]] += shares[n] * near
                    flat[at[n] + right] += shares[n] * far
            else:
                for n in range(4):
                    total += shares[n] * ((whole - tx) * flat[at[n]] + tx * flat[at[n] + right])
                line[x] = total


@kernel
def _keys(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    one = np.float32(1)
    sharp = np.float32(_SHARPNESS)
    first = sharp * t * (one - t) * (one - t)
    last = sharp * (one - t) * t * t
    second = one + t * t * (np.float32(_SHARPNESS + 2) * t - np.float32(_SHARPNESS + 3))
    return first, second, one - first - second - last, last

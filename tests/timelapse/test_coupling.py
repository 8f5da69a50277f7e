import shutil

import movies
import numpy as np
import pytest
from scipy import ndimage

import cslsm
from cslsm.io.store import Store
from cslsm.timelapse import optical_flow

NOISE = {"photons": 200, "read_noise": 2}
TV = {"denoiser": "tv", "max_iter": 20}
MASKS = cslsm.random_masks(10, (48, 48))


@pytest.fixture(scope="module")
def drifting():
    return movies.drifting(cslsm.heart_phantom((30, 72, 72))[:, 12:60, 12:60], 1.3, count=5)


@pytest.fixture
def solve(tmp_path):
    def solve(shots, masks=MASKS, **options):
        path, options = tmp_path / "a.zarr", {"overwrite": True, **TV, **options}
        return np.array(cslsm.reconstruct_recording(shots, masks, path, **options))

    return solve


def gains(solve, movie, **instrument):
    shots = cslsm.simulate(movie, MASKS, **NOISE, **instrument)
    alone, joint = (solve(shots, temporal=k, **instrument) for k in (0, 2))
    return np.subtract(*(list(map(cslsm.psnr, movie, each)) for each in (joint, alone)))


@pytest.mark.parametrize("shift", [(0.4, -0.7, 0.3), (2, 3, -2.5)])
def test_motion_is_found_to_a_fraction_of_a_voxel(shift):
    volume = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((32, 48, 48)), 2)
    volume = (volume / np.ptp(volume)).astype(np.float32)
    moved = ndimage.shift(volume, shift, mode="nearest")
    flow = optical_flow.find_flow(volume, moved)
    found = np.median(flow, axis=(1, 2, 3))
    np.testing.assert_allclose(found, shift, atol=0.1)
    error = (optical_flow.warped(moved, flow)[0] - volume)[6:-6, 6:-6, 6:-6]
    assert error.std() < 0.1 * volume.std()


def test_pushing_is_the_adjoint_of_pulling(drifting):
    flow, rng = optical_flow.find_flow(*drifting[:2]), np.random.default_rng(0)
    a, b = rng.random((2, *drifting.shape[1:]), np.float32)
    adjoint_warp = optical_flow.adjoint_warp(b, flow)
    assert np.sum(optical_flow.warp_linear(a, flow) * b) == pytest.approx(
        np.sum(a * adjoint_warp), rel=1e-4
    )


@pytest.mark.parametrize(
    "instrument", [{}, {"bidirectional": True, "rolling_shutter": "top-down", "dark": 0.2}]
)
def test_every_volume_of_a_drifting_specimen_gains(solve, drifting, instrument):
    found = gains(solve, drifting, **instrument)
    assert found.min() > 0.3
    assert found[2] > 1


def test_unrelated_volumes_and_a_sudden_jump_lose_nothing(solve, drifting):
    still = drifting[2]
    unrelated = np.array([still, still[::-1, ::-1], still.swapaxes(1, 2), 0.3 * still[..., ::-1]])
    assert gains(solve, unrelated).min() > -0.1
    assert gains(solve, np.array([still, still, np.roll(still, 15, 2)])).min() > -0.1


def test_a_flash_stays_in_its_own_volume(solve, drifting):
    flash = np.zeros_like(drifting)
    flash[2, 15, 24, 20] = 1
    flash = ndimage.gaussian_filter(flash, (0, 2, 2, 2))
    shots = [cslsm.simulate(drifting + h * flash / flash.max(), MASKS, **NOISE) for h in (0.5, 0)]
    alone, joint = (
        np.subtract(*(solve(each, temporal=k, scale=1) for each in shots))[:, 15, 24, 20]
        for k in (0, 2)
    )
    assert joint[2] > 0.9 * alone[2] > 0.1
    assert np.abs(np.delete(joint, 2)).max() < 0.1 * alone[2]


def test_times_resuming_and_workers_all_give_the_same_volumes(solve, drifting, tmp_path):
    shots = cslsm.simulate(drifting, MASKS, **NOISE)
    whole = solve(shots, temporal=1)
    np.testing.assert_array_equal(solve(shots, temporal=1, times=range(3, 5)), whole[3:])

    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(KeyboardInterrupt):
        solve(shots, temporal=1, progress=stop)
    assert np.count_nonzero(Store(tmp_path / "a.zarr").marks()) == 2
    edited = shots.copy()
    edited[2, 0, 0, 0] += 0.01  # a neighbour of a finished volume
    with pytest.raises(cslsm.InputError, match="other shots"):
        solve(edited, temporal=1, overwrite=False)
    np.testing.assert_array_equal(solve(shots, temporal=1, overwrite=False, workers=2), whole)


def test_one_volume_has_no_neighbours_and_says_so(shots, masks):
    alone = cslsm.reconstruct(shots, masks, **TV)
    with pytest.warns(cslsm.AcquisitionWarning, match="no neighbours"):
        asked = cslsm.reconstruct(shots, masks, temporal=3, **TV)
    np.testing.assert_array_equal(asked.volume, alone.volume)
    assert not asked.settings.temporal

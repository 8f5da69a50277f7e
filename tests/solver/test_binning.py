import math

import numpy as np
import pytest
from skimage.transform import downscale_local_mean

import cslsm
from cslsm.acquisition.binning import BinnedModel
from cslsm.acquisition.model import ForwardModel

SHUTTER = {"rolling_shutter": "top-down", "readout": 0.9}


def halved(volume):
    rows, columns = (size - size % 2 for size in volume.shape[-2:])
    return downscale_local_mean(volume[..., :rows, :columns], (*[1] * (volume.ndim - 2), 2, 2))


def model_of(delay):
    rng = np.random.default_rng(0)
    order, valid = np.arange(9 + math.ceil(max(delay))) % 3, rng.random((3, 4, 6)) > 0.1
    return BinnedModel(rng.random((3, 4, 6), "f4"), order, np.array(delay, float), valid), rng


@pytest.mark.parametrize("delay", [[0] * 4, [0, 0.6, 1.3, 2.9]])
def test_adjoint_identity(delay):
    model, rng = model_of(delay)
    x, y = rng.random(model.shape, "f4"), rng.random(model.valid.shape, "f4")
    assert np.vdot(model.forward(x), y) == pytest.approx(np.vdot(x, model.adjoint(y)), rel=1e-5)


def test_a_quadratic_specimen_gives_the_shots_of_full_resolution():
    y, x = np.indices((12, 14))
    volume = np.array([(n + 1) * (y - 3.0) ** 2 + (x + n) ** 2 for n in range(9)], "f4")
    parts = np.random.default_rng(0).random((3, 12, 14), "f4"), np.arange(9) % 3, y[:, 0] / 4
    full, binned = (
        kind(*parts, np.ones((2, 12, 14), bool)) for kind in (ForwardModel, BinnedModel)
    )
    inner = np.s_[:, 2:-2, 2:-2]
    np.testing.assert_allclose(
        binned.forward(halved(volume))[inner], full.forward(volume)[inner], rtol=1e-4
    )


def test_the_data_step_equals_a_dense_solve_where_the_volume_is_even():
    model, rng = model_of([0] * 4)
    full = ForwardModel(model.masks, model.order, model.delay, model.valid)
    basis = np.eye(math.prod(model.shape), dtype="f4").reshape(-1, *model.shape)
    a = np.array([full.forward(e.repeat(2, 1).repeat(2, 2)).ravel() for e in basis], float).T
    b, (v, d) = (
        rng.random(model.valid.shape, "f4") * model.valid,
        rng.random((2, *model.shape), "f4"),
    )
    u = np.ones_like(v)
    expected = np.linalg.solve(
        a.T @ a / 4 + 0.1 * np.eye(u.size), a.T @ b.ravel() / 4 + 0.1 * (u - d).ravel()
    )
    model.data_step(b, (u, v, d), 0.1)
    np.testing.assert_allclose(v.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("denoiser", ["volumetric", "tv", "ffdnet"])
@pytest.mark.parametrize(
    "faults", [{}, SHUTTER | {"reverse_masks": True}], ids=["ideal", "rolling"]
)
def test_a_binned_volume_of_odd_size_beats_tv_at_full_resolution(denoiser, faults):
    truth, masks = cslsm.heart_phantom((30, 61, 67)), cslsm.random_masks(15, (61, 67))
    shots = cslsm.simulate(truth, masks, photons=200, read_noise=2, **faults)
    full = halved(cslsm.reconstruct(shots, masks, denoiser="tv", **faults).volume)
    result = cslsm.reconstruct(shots, masks, denoiser=denoiser, binning=2, truth=truth, **faults)
    assert result.volume.shape == (30, 30, 33)
    assert result.history[-1].psnr == pytest.approx(
        cslsm.psnr(halved(truth), result.volume), abs=0.01
    )
    assert result.history[-1].psnr > cslsm.psnr(halved(truth), full) + (
        1 if denoiser == "volumetric" else -0.5
    )


def test_corrections_coupling_and_the_voxel_size_work_with_binning(tmp_path):
    movie = np.array([cslsm.heart_phantom((20, 48, 48), phase=n / 60) for n in range(3)])
    masks, faults = cslsm.random_masks(10, (48, 48)), {"dark": 0.3, "mask_shift": (2, -1)}
    shots = cslsm.simulate(movie, masks, photons=100, read_noise=2, **faults)
    options = {"dark": "auto", "align": True, "binning": 2, "voxel_size": (2, 0.5, 0.5)}
    alone, coupled = (
        np.array(
            cslsm.reconstruct_recording(
                shots, masks, tmp_path / f"{n}.zarr", temporal=n, denoiser="tv", **options
            )
        )
        for n in (0, 1)
    )
    assert cslsm.psnr(halved(movie[1]), coupled[1]) > cslsm.psnr(halved(movie[1]), alone[1]) > 28
    saved = cslsm.read_stack(tmp_path / "1.zarr")
    assert (saved.z_step, saved.pixel_size) == (2, (1, 1))
    assert cslsm.load_settings(tmp_path / "1.zarr").voxel_size == (2, 0.5, 0.5)


def test_an_assessment_tells_what_binning_costs():
    masks, smooth = (
        cslsm.random_masks(5, (48, 48)),
        cslsm.heart_phantom((20, 24, 24)).repeat(2, 1).repeat(2, 2),
    )
    from scipy.ndimage import gaussian_filter

    costs = []
    for volume in (
        gaussian_filter(smooth, (0, 2, 2)),
        cslsm.heart_phantom((20, 96, 96))[:, ::2, ::2],
    ):
        found = cslsm.assess(
            cslsm.simulate(volume, masks, photons=500), masks, denoiser="tv", binning=2
        )
        assert "Binning changes the held-out score" in found.summary()
        costs.append(found.score_unbinned - found.score)
    assert costs[0] < 0.15 < costs[1]


def test_the_first_weights_refuse_binning(shots, masks):
    with pytest.raises(cslsm.InputError, match="do not work with binning"):
        cslsm.reconstruct(shots, masks, weights="first", binning=2)

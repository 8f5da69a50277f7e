import numpy as np
import pytest
import rigs

import cslsm
from cslsm.calibration.acquisition import Acquisition


def conditions(shots, masks):
    return Acquisition.of(shots, masks, cslsm.Settings()).calibration.conditions


@pytest.fixture(scope="module")
def smooth():
    z, y, x = np.ogrid[:30, :96, :96]
    return np.exp(-((z - 12) ** 2) / 200 - (y - 40) ** 2 / 900 - (x - 55) ** 2 / 700)


@pytest.mark.parametrize("ratio", [5, 15])
@pytest.mark.parametrize(("photons", "read_noise"), [(50, 2), (2000, 2), (300, 12)])
def test_the_noise_of_a_smooth_specimen_is_measured(smooth, ratio, photons, read_noise):
    masks, rng = cslsm.random_masks(ratio, (96, 96)), np.random.default_rng(0)
    light = photons * (smooth.reshape(-1, *masks.shape) * masks).sum(axis=1)
    shots = 3 * (rng.poisson(light) + rng.normal(0, read_noise, light.shape))
    levels = np.quantile(light, [0.3, 0.95])
    found = conditions(shots, masks).noise.variance(3 * levels)
    # The estimate is biased low: over four noise seeds, by 13 to 31 % at R = 5 and by 5 to 20 % at
    # R = 15. With this seed, the worst case is 30.6 %, at R = 5 and 50 photons.
    np.testing.assert_allclose(found, 9 * (levels + read_noise**2), rtol=0.35)


def test_shot_noise_alone_is_noticed_though_closed_pixels_are_black(smooth):
    masks = cslsm.random_masks(5, (96, 96))
    found = conditions(cslsm.simulate(smooth, masks, photons=100), masks)
    assert found.noisy
    assert found.noise == pytest.approx((0.01, 0), rel=0.01)


def test_the_defaults_grow_with_the_noise_and_yield_to_the_user(truth, masks):
    def run(photons, **settings):
        shots = cslsm.simulate(truth, masks, photons=photons, read_noise=2)
        return cslsm.reconstruct(shots, masks, denoiser="tv", truth=truth, **settings)

    clean = cslsm.Settings(denoiser="tv").parameters
    dim, bright, as_clean = run(50), run(2000), run(50, noisy=False)
    assert np.all(np.diff([clean, bright.settings.parameters, dim.settings.parameters], axis=0) > 0)
    assert as_clean.settings.parameters == clean
    # The gain is 1.5 dB (31.7 against 30.2). Even 20 trials of tuning with the ground truth gain
    # only 2.7 dB here, so no defaults could be asked for 3.
    assert dim.history[-1].psnr > as_clean.history[-1].psnr + 1
    assert run(50, lam=0.001, gamma=0).settings.parameters[1:] == (0.001, 0)
    assert run(50, preset="paper", max_iter=1).settings.parameters == (0.0068, 0.0018, 0.001)


@pytest.mark.parametrize("photons", [50, 2000])
def test_untuned_tv_is_within_a_decibel_of_tuned(truth, masks, photons):
    shots = cslsm.simulate(truth, masks, photons=photons, read_noise=2)
    tuning = cslsm.tune(shots, masks, denoiser="tv", truth=truth, trials=12)
    assert tuning.trials[0].score > tuning.score - 1


def test_a_pixel_whose_masks_meet_no_light_is_not_called_dead(cubes):
    organoid = cubes["organoid"]
    for ratio, noise in ((5, {}), (5, {"photons": 2000, "read_noise": 2})):
        masks = cslsm.random_masks(ratio, organoid.shape[1:])
        shots = cslsm.simulate(organoid, masks, **noise)
        assert Acquisition.of(shots, masks, cslsm.Settings()).calibration.warnings == ()


@pytest.mark.parametrize(
    ("noise", "noisy"), [({}, False), ({"photons": 99, "read_noise": 2}, True)]
)
def test_a_border_beyond_rotated_masks_shows_whether_there_is_noise(smooth, noise, noisy):
    masks = rigs.binary(15, (96, 96))
    textured = smooth * np.random.default_rng(0).uniform(0.8, 1.2, smooth.shape) + 0.2
    shots = cslsm.simulate(textured, rigs.warped(masks, 3, 0.95), **noise)
    found = Acquisition.of(shots, masks, cslsm.Settings(align=True)).calibration.conditions
    assert (found.noisy is not False) == noisy

import numpy as np
import pytest
from scipy import ndimage

import cslsm
from cslsm.analysis.held_out import HeldOutPixels
from cslsm.analysis.regions import informative_regions
from cslsm.calibration.acquisition import measure_volume


def quality(truth, shots, masks, settings):
    return cslsm.psnr(truth, cslsm.reconstruct(shots, masks, settings).volume)


def test_tuning_gains_with_a_truth_and_ranks_trials_well_without(shots, masks, truth):
    with_truth = cslsm.tune(shots, masks, denoiser="tv", truth=truth, trials=20)
    without_truth = cslsm.tune(shots, masks, denoiser="tv", trials=20)
    default = cslsm.Settings(denoiser="tv").resolved()
    assert with_truth.trials[0].settings == without_truth.trials[0].settings == default
    assert with_truth.score == pytest.approx(quality(truth, shots, masks, with_truth.settings))
    assert with_truth.score > quality(truth, shots, masks, default) + 0.5
    true = [quality(truth, shots, masks, trial.settings) for trial in without_truth.trials]
    assert true[np.argmax([trial.score for trial in without_truth.trials])] > max(true) - 0.3
    assert quality(truth, shots, masks, without_truth.settings) >= true[0]


def test_a_seed_repeats_a_search_and_the_slice_model_stays(shots, masks):
    first, again, other = (
        cslsm.tune(shots, masks, denoiser="tv", gamma=0, trials=10, seed=n) for n in (1, 1, 2)
    )
    assert first.trials == again.trials != other.trials
    assert {trial.settings.gamma for trial in first.trials} == {0}


def test_without_a_significant_gain_the_defaults_stay(shots, masks):
    tuning = cslsm.tune(shots, masks, denoiser=lambda image, sigma: image, gamma=0, trials=4)
    assert tuning.settings == tuning.trials[0].settings


def test_a_trial_that_diverges_is_only_a_bad_trial(shots, masks, truth):
    start = cslsm.Settings(denoiser="ffdnet").sigma

    def fragile(image, sigma):
        return ndimage.gaussian_filter(image, 10 * sigma) if sigma < 0.7 * start else image * np.nan

    tuning = cslsm.tune(shots, masks, denoiser=fragile, truth=truth, trials=10)
    assert tuning.trials[0].score == -np.inf
    assert np.isfinite(tuning.score)
    with pytest.raises(cslsm.DivergenceError, match="Every trial"):
        cslsm.tune(shots, masks, denoiser=lambda image, sigma: image * np.nan, trials=2)


def test_a_trial_does_not_see_the_pixels_that_score_it(shots, masks):
    remaining = HeldOutPixels(measure_volume(shots, masks, cslsm.Settings()), seed=0).remaining
    assert (~remaining.model.valid).mean() == pytest.approx(0.08, abs=0.01)
    assert not remaining.shots[~remaining.model.valid].any()


def test_the_crop_finds_the_specimen(truth):
    volume, masks = np.zeros((60, 160, 200), np.float32), cslsm.random_masks(5, (160, 200))
    volume[35:55, 100:148, 20:76] = truth
    (region,) = informative_regions(
        measure_volume(cslsm.simulate(volume, masks), masks, cslsm.Settings()), 120_000
    )
    assert volume[region].size < 125_000
    assert volume[region].sum() > 0.85 * volume.sum()

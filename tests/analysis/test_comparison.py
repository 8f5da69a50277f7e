import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import cslsm
from cslsm.acquisition.timing import Region
from cslsm.analysis.comparison.candidates import MODELS, candidates
from cslsm.analysis.comparison.run import Failure, compare
from cslsm.analysis.plotting.comparison import comparison_figure
from cslsm.analysis.plotting.views import profiles
from cslsm.calibration.acquisition import measure_volume
from cslsm.io.exports import write_figure
from cslsm.solver.iterative import IterativeSolver
from cslsm.solver.truth import Truth


@pytest.mark.parametrize(
    ("ours", "theirs"), [(cslsm.psnr, peak_signal_noise_ratio), (cslsm.ssim, structural_similarity)]
)
def test_metrics_are_scikit_images_over_the_valid_slices(truth, ours, theirs):
    truth = 900.0 * truth.astype(float) + 50
    truth[:3] = 50
    volume = truth + np.random.default_rng(0).normal(0, 20, truth.shape)
    expected = np.mean(
        [theirs(a, b, data_range=np.ptp(truth)) for a, b in zip(truth[3:], volume[3:], strict=True)]
    )
    assert ours(truth, volume) == pytest.approx(expected, rel=1e-5)


def test_a_truth_of_another_shape_or_scale_gets_a_message(truth):
    with pytest.raises(cslsm.InputError, match="19×48×56"):
        cslsm.psnr(truth[1:], truth)
    with pytest.warns(cslsm.AcquisitionWarning, match="one scale"):
        cslsm.psnr(255 * truth, truth)


@pytest.mark.parametrize("faults", [{}, {"dark": 0.5}, {"photons": 30}, {"mask_shift": (3, 3)}])
@pytest.mark.parametrize("unit", [1, 255, 0.7])
def test_a_truths_gain_is_found_whatever_the_faults_and_none_is_made_up(truth, masks, faults, unit):
    shots = cslsm.simulate(truth, masks, **faults)
    fitted = Truth.fitted(unit * truth, measure_volume(shots, masks, cslsm.Settings()))
    assert fitted.volume.max() == pytest.approx(truth.max(), rel=0.07 * (unit != 1))
    assert len(fitted.notes) == (unit != 1)


def test_the_truth_of_other_shots_gets_a_warning_or_an_error(shots, masks, truth):
    measurement = measure_volume(shots, masks, cslsm.Settings())
    with pytest.warns(cslsm.AcquisitionWarning) as caught:
        Truth.of(np.random.default_rng(0).random(truth.shape) ** 20, measurement)
    assert "hardly resembles" in str(caught[-1].message)
    with pytest.raises(cslsm.InputError, match="at any gain"):
        Truth.of(-truth, measurement)


def test_the_theorem_is_mentioned_only_when_it_applies(shots, masks):
    for rho in (0.01, 100):
        result = cslsm.reconstruct(shots, masks, denoiser="tikhonov", rho=rho, max_iter=1)
        assert ("theorem" in result.summary()) == (rho == 100)


def test_candidates_run_fastest_first_and_volumetric_once():
    runs = candidates(cslsm.Settings(), ["bm3d", "volumetric", "TV", "tv"], MODELS)
    assert [(run.denoiser, run.gamma) for run in runs] == [
        ("tv", 0),
        ("tv", None),
        ("volumetric", None),
        ("bm3d", 0),
        ("bm3d", None),
    ]


def test_a_failure_leaves_the_others_and_the_figure_keeps_text(shots, masks, truth, tmp_path):
    def broken(image, sigma):
        raise RuntimeError("out of ideas")

    def odd(image, sigma):
        return image

    odd.__qualname__ = r"$\frac<b>"
    measurement = measure_volume(shots, masks, cslsm.Settings())
    runs = [cslsm.Settings(denoiser=denoiser) for denoiser in (broken, "tv", odd)]
    failure, *outcomes = compare(measurement, runs, Truth.of(truth, measurement))
    assert isinstance(failure, Failure)
    assert "out of ideas" in str(failure)
    assert outcomes[0].psnr == cslsm.psnr(
        truth, cslsm.reconstruct(shots, masks, denoiser="tv").volume
    )

    write_figure(tmp_path / "a.svg", comparison_figure(outcomes, truth, (2, 1, 1)), overwrite=False)
    text = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert r"$\frac&lt;b&gt;" in text
    assert "10 µm" in text


def test_profiles_are_in_micrometres_and_normalised_together():
    ramp = np.tile(np.arange(10, dtype=np.float32), (10, 1))
    distance, (full, half) = profiles([ramp, ramp / 2], ((0, 0), (3, 8)), (2, 1))
    assert distance[-1] == pytest.approx(10)
    np.testing.assert_allclose([full, half], [distance / 10, distance / 20], atol=1e-6)


@pytest.mark.parametrize(
    "microscope", [{}, {"rolling_shutter": "center-out", "reverse_masks": True}]
)
def test_a_region_is_the_same_problem_as_that_part_of_the_whole(truth, masks, microscope):
    """Slice-based Tikhonov treats each pixel alone, so the two must agree.

    A rolling shutter chains the shots of a pixel, so there the region takes the whole depth.
    """
    settings = cslsm.Settings(
        denoiser="tikhonov", rho=0.3, lam=0.05, gamma=0, tol=0, max_iter=100, **microscope
    )
    whole = measure_volume(cslsm.simulate(truth, masks, **microscope), masks, settings)
    region = Region(slice(None) if microscope else slice(5, 15), slice(3, 30), slice(20, 41))
    part = IterativeSolver(whole.crop(region), settings).run().volume
    np.testing.assert_allclose(
        part, IterativeSolver(whole, settings).run().volume[region], atol=1e-5
    )

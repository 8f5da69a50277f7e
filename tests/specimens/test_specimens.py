import numpy as np
import pytest

import cslsm
from cslsm.specimens import samples
from cslsm.specimens.heart import nucleus_centres
from cslsm.specimens.variety import random_specimen


def test_the_heart_has_300_bright_nuclei_on_a_dim_background():
    heart, centres = cslsm.heart_phantom(), nucleus_centres()
    assert (heart.shape, heart.dtype, heart.max(), len(centres)) == (
        (120, 200, 200),
        np.float32,
        1,
        300,
    )
    assert heart[tuple(np.rint(centres).astype(int).T)].min() > 5 * np.median(heart) > 0


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 8, 30), (10, 32, 32)])
def test_specimens_are_seeded_and_take_any_shape(shape):
    np.testing.assert_array_equal(cslsm.heart_phantom(shape, 3), cslsm.heart_phantom(shape, 3))
    assert np.isfinite(cslsm.heart_phantom(shape)).all()


def test_training_specimens_differ_by_seed():
    first, again, other = (
        random_specimen((8, 24, 24), np.random.default_rng(n)) for n in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 0.1


def test_the_camera_sample_warns_without_its_corrections_and_improves_with_them():
    sample = samples.camera_heart()
    assert (sample.shots.shape, sample.shots.dtype) == ((10, 404, 404), np.uint16)
    with pytest.warns(
        cslsm.AcquisitionWarning,
    ) as caught:
        ignored = cslsm.reconstruct(sample.shots, sample.masks, denoiser="tv", max_iter=15)
    assert "flipped left to right" in str(caught[0].message)
    with pytest.warns(
        cslsm.AcquisitionWarning, match=r"\d+ hot, \d+ dead, \d+ saturated"
    ) as caught:
        corrected = cslsm.reconstruct(
            sample.shots, sample.masks, denoiser="tv", max_iter=15, **sample.microscope
        )
    assert len(caught) == 1
    # The corrections gain 6.4 dB (40.7 against 34.3). They cannot remove the sample's noise or the
    # blur of its masks: an ideal, noise-free instrument reaches 45.2.
    assert cslsm.psnr(sample.truth, corrected.volume) > cslsm.psnr(sample.truth, ignored.volume) + 6

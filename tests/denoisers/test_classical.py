import importlib.util
import sys

import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

import cslsm
from cslsm.denoisers import tv
from cslsm.denoisers.registry import BUILT_IN, denoiser_names


@pytest.fixture(scope="module")
def noisy(truth):
    return truth[8] + 0.08 * np.random.default_rng(0).standard_normal(truth[8].shape, np.float32)


@pytest.mark.parametrize("sigma", [0.1, 0.3])
def test_tv_equals_a_tightly_converged_scikit_image(noisy, sigma):
    expected = denoise_tv_chambolle(noisy.astype(float), sigma**2, eps=1e-12, max_num_iter=20000)
    np.testing.assert_allclose(cslsm.get_denoiser("tv")(noisy, sigma), expected, atol=5e-4)


@pytest.mark.parametrize("steps", [tv._WARM_STEPS, tv._STREAM_STEPS])
def test_tv_is_stable_with_its_few_inner_steps(shots, masks, truth, monkeypatch, steps):
    def quality(steps):
        monkeypatch.setattr(tv, "_WARM_STEPS", steps)
        return cslsm.psnr(
            truth, cslsm.reconstruct(shots, masks, denoiser="tv", tol=0, max_iter=300).volume
        )

    assert quality(steps) == pytest.approx(quality(40), abs=0.2)


def test_tikhonov_is_the_papers_closed_form(noisy):
    np.testing.assert_allclose(cslsm.get_denoiser("tikhonov")(noisy, 0.5), noisy / 1.5, rtol=1e-6)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "tikhonov"])
def test_every_denoiser_removes_noise_offline_at_any_size(name, truth, noisy):
    if name == "bm3d":
        pytest.importorskip("bm3d")
    denoise = cslsm.get_denoiser(name)
    clean = denoise(noisy, 0.28 if name == "tv" else 0.08)
    assert cslsm.psnr(truth[8], clean) > cslsm.psnr(truth[8], noisy) + 6
    for shape in ((1, 1), (3, 17), (2, 9, 5)):
        assert denoise(np.ones(shape), 0.05).shape == shape


def test_a_missing_bm3d_is_explained(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(cslsm.InputError, match="pip install bm3d"):
        cslsm.get_denoiser("bm3d")


def test_a_users_denoiser_is_found_by_module_and_by_entry_point(
    tmp_path, monkeypatch, shots, masks
):
    (tmp_path / "my_prior.py").write_text(
        "def shrink(x, sigma):\n    return x / (1 + 2 * sigma**2)"
    )
    package = tmp_path / "my_prior-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: my-prior\nVersion: 1")
    (package / "entry_points.txt").write_text("[cslsm.denoisers]\nshrink = my_prior:shrink")
    monkeypatch.syspath_prepend(tmp_path)

    expected = cslsm.reconstruct(shots, masks, denoiser="tikhonov")
    assert "shrink" in denoiser_names()
    assert "my_prior" not in sys.modules
    for name in ("shrink", "my_prior:shrink"):
        got = cslsm.reconstruct(shots, masks, expected.settings.replace(denoiser=name))
        np.testing.assert_allclose(got.volume, expected.volume, atol=1e-5)


@pytest.mark.parametrize(
    ("denoiser", "message"),
    [
        ("fdnet", "Did you mean 'ffdnet'"),
        ("no_such_module:f", "could not be imported"),
        ("math:pi", "not a function"),
        (lambda x, s: x[1:], "must return a 48×56"),
        (lambda x, s: None, "must return"),
    ],
)
def test_a_bad_denoiser_is_explained(shots, masks, denoiser, message):
    with pytest.raises(cslsm.InputError, match=message):
        cslsm.reconstruct(shots, masks, denoiser=denoiser)


def test_tv_at_extreme_strengths_gives_the_image_or_its_mean():
    image, denoise = np.random.default_rng(0).random((6, 7), np.float32), cslsm.get_denoiser("TV")
    np.testing.assert_array_equal(denoise(image, 1e-11), image)
    np.testing.assert_allclose(denoise(image, 1e20), image.mean(), atol=1e-4)

import numpy as np
import pytest
import torch
from scipy import ndimage

import cslsm
from cslsm.denoisers import volumetric
from cslsm.denoisers.networks.stream import Stream
from cslsm.denoisers.networks.volumetric import VolumetricNet

DEFAULT = cslsm.Settings().resolved()


def slope(volume, axis):
    return np.mean(np.diff(volume, axis=axis).astype(float) ** 2)


@pytest.mark.parametrize(
    ("ratio", "depth", "options", "blur"),
    [
        (2, 20, {}, 0),
        (30, 30, {}, 0),
        (5, 5, {}, 0),
        (5, 20, {"cell": 4}, 0),
        (5, 20, {"cell": 2}, 0.7),
        (5, 20, {"open_fraction": 0.25}, 0),
        (5, 20, {"open_fraction": 0.75}, 0),
    ],
)
def test_one_model_beats_tv_across_acquisitions(ratio, depth, options, blur):
    truth = cslsm.heart_phantom((30, 61, 67))[15 - depth // 2 :][:depth]
    masks = ndimage.gaussian_filter(
        1.0 * cslsm.random_masks(ratio, (61, 67), **options), (0, blur, blur)
    )
    shots = cslsm.simulate(truth, masks)
    ours, tv = (
        cslsm.psnr(truth, cslsm.reconstruct(shots, masks, denoiser=d).volume)
        for d in ("volumetric", "tv")
    )
    assert ours > tv + 1


def test_an_empty_specimen_gives_an_empty_volume(masks):
    assert not cslsm.reconstruct(np.zeros((4, *masks.shape[1:])), masks).volume.any()
    noise = np.random.default_rng(0).standard_normal((4, *masks.shape[1:]))
    assert cslsm.reconstruct(noise, masks).volume.std() < 0.15 * noise.std()


def test_the_controls_steer_as_their_tooltips_say(shots, masks):
    def run(**changes):
        return cslsm.reconstruct(shots[1:3], masks, DEFAULT, **changes)

    across = [slope(run(lam=DEFAULT.lam * factor).volume, 2) for factor in (1, 4, 30, 300)]
    assert across == sorted(across, reverse=True)
    along = [slope(run(gamma=gamma).volume, 0) for gamma in (DEFAULT.gamma, 0.01, 0.1)]
    assert along == sorted(along, reverse=True)
    misfit = [run(rho=rho).history[-1].data_residual for rho in (DEFAULT.rho, 0.3, 10)]
    assert misfit == sorted(misfit)
    grain = [
        np.abs(ndimage.laplace(run(lam=DEFAULT.lam * f).volume)).mean() for f in (0.01, 0.2, 1)
    ]
    assert grain == sorted(grain, reverse=True)


def test_it_stays_stable_past_its_schedule_and_after_wild_changes(shots, masks, truth):
    solver = cslsm.Solver(shots[1:3], masks, truth=truth[5:15], max_iter=60)
    scores = [line.psnr for line in solver.run().history]
    assert min(scores[DEFAULT.max_iter :]) > scores[DEFAULT.max_iter - 1] - 0.5
    for change in ({"lam": 1}, {"lam": 0}, {"rho": 10}, {"rho": 1e-5, "gamma": 10}):
        solver.update(max_iter=5, **change)
        assert solver.run().history[-1].psnr > 25  # blurred, as asked, but still the specimen
    solver.update(rho=DEFAULT.rho, lam=DEFAULT.lam, gamma=DEFAULT.gamma, max_iter=20)
    assert solver.run().history[-1].psnr > scores[-1] - 1


@pytest.mark.parametrize("sizes", [(7, 1), (7, 2, 2, 5), (9, 1, 1, 1, 1)])
def test_a_stream_of_chunks_gives_the_answer_of_the_whole(sizes):
    torch.manual_seed(0)
    network, stream, answers = VolumetricNet(), Stream(), []
    inputs = torch.rand(3, 2, sum(sizes), 13, 18)
    for number, chunk in enumerate(inputs.split(sizes, dim=2), 1):
        stream.last = number == len(sizes)
        answers.append(network(*chunk, 1, 2, stream=stream))
    torch.testing.assert_close(torch.cat(answers, 1), network(*inputs, 1, 2))


def test_the_answer_is_the_same_without_onednn(monkeypatch):
    torch.manual_seed(0)
    network, inputs = VolumetricNet(), torch.rand(3, 1, 7, 13, 18)
    expected = network(*inputs, 1, 2)
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: False)
    monkeypatch.delattr(torch, "mkldnn_convolution")
    torch.testing.assert_close(network(*inputs, 1, 2), expected)


def test_tiles_leave_no_seams(monkeypatch):
    truth, masks = cslsm.heart_phantom((20, 80, 80)), cslsm.random_masks(5, (80, 80))
    shots = cslsm.simulate(truth, masks)
    whole = cslsm.reconstruct(shots, masks).volume
    monkeypatch.setattr(volumetric, "_CPU_SIZES", (10, 2000, 20_000))
    difference = cslsm.reconstruct(shots, masks).volume - whole
    assert difference.any()
    for axes in ((0, 1), (0, 2), (1, 2)):  # no plane stands out
        assert np.mean(difference**2, axis=axes).max() < 0.1 * np.mean((whole - truth) ** 2)

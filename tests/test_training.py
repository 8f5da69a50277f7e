import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from scipy import ndimage

import cslsm
from cslsm.acquisition.conditions import Noise
from cslsm.denoisers.networks import background
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.denoisers.weights import BINNED_WEIGHTS, find_weights
from cslsm.solver import unrolled
from cslsm.training import losses, pretrain
from cslsm.training.datasets import SyntheticDataset
from cslsm.training.simulation import Example, Problem


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("training")


def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(folder, tmp_path, monkeypatch):
    dataset, replace = SyntheticDataset.cached(folder, 2), Path.replace
    monkeypatch.setattr(pretrain, "CHECKPOINT_STEPS", 2)
    for name in ("whole", "broken"):
        (tmp_path / name).mkdir()
    pretrain.train("ffdnet", 4, dataset, tmp_path / "whole", tmp_path / "whole")

    def stop_after_saving(path, target):
        replace(path, target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Path, "replace", stop_after_saving)
        pretrain.train("ffdnet", 4, dataset, tmp_path / "broken", tmp_path / "broken")
    pretrain.train("ffdnet", 4, dataset, tmp_path / "broken", tmp_path / "broken")
    torch.testing.assert_close(
        *(load_file(tmp_path / n / "ffdnet.safetensors") for n in ("whole", "broken")),
        rtol=0,
        atol=0,
    )


def test_the_program_writes_weights_that_the_package_runs(folder, shots, masks):
    pretrain.main(["--steps", "2", "--specimens", "2", "--output", str(folder)])
    for name in ("volumetric", "ffdnet", "dncnn", "drunet"):
        result = cslsm.reconstruct(
            shots, masks, denoiser=name, weights=folder / f"{name}.safetensors", max_iter=1
        )
        assert np.isfinite(result.volume).all()
    binned = cslsm.reconstruct(
        shots, masks, binning=2, weights=folder / "volumetric-binned.safetensors"
    )
    assert np.isfinite(binned.volume).all()


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize("soft", [False, True])
def test_training_unrolls_the_very_iteration_that_the_solver_runs(
    truth, masks, soft, binning, monkeypatch
):
    monkeypatch.setattr(background, "_MAX_FOREGROUND", 0)
    masks = ndimage.gaussian_filter(1.0 * masks, (0, soft, soft))
    masks /= masks.max()
    slabs = truth.reshape(-1, *masks.shape)
    shots = (slabs * masks).sum(axis=1, keepdims=True)
    measured = np.random.default_rng(0).random(shots.shape) > 0.08 * soft
    clipped = np.where(measured, shots, 99)[:, 0]
    monkeypatch.setattr(unrolled, "noise_of", lambda *_: Noise())  # as the example is given
    with warnings.catch_warnings(action="ignore", category=cslsm.AcquisitionWarning):
        solved = cslsm.reconstruct(clipped, masks, scale=1, saturation=99, binning=binning).volume
    example = Example(slabs, masks[None], measured.repeat(len(masks), 1), shots * measured, Noise())
    net, problem = VolumetricNet(), Problem.of([example], binning)
    weights = BINNED_WEIGHTS if binning == 2 else find_weights("volumetric", "bundled")
    net.load_state_dict(load_file(weights))
    with torch.no_grad():
        *_, (_, _, v) = losses.iterate(net, problem)
    trained, target = (x.numpy().reshape(solved.shape) for x in (v, problem.truth))
    assert cslsm.psnr(solved, trained) > cslsm.psnr(target, solved) + 15

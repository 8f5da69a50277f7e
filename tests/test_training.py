import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import cslsm

TRAINING = Path(__file__).parents[1] / "training"


@pytest.fixture
def train(monkeypatch):
    monkeypatch.syspath_prepend(TRAINING)
    import train

    return train


def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(train, tmp_path, monkeypatch):
    pool, replace = train.specimen_pool(tmp_path, 2), Path.replace
    monkeypatch.setattr(train, "CHECKPOINT_STEPS", 2)
    for name in ("whole", "broken"):
        (tmp_path / name).mkdir()
    train.train("ffdnet", 4, pool, tmp_path / "whole", tmp_path / "whole")

    def stop_after_saving(path, target):
        replace(path, target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Path, "replace", stop_after_saving)
        train.train("ffdnet", 4, pool, tmp_path / "broken", tmp_path / "broken")
    train.train("ffdnet", 4, pool, tmp_path / "broken", tmp_path / "broken")
    torch.testing.assert_close(
        *(load_file(tmp_path / n / "ffdnet.safetensors") for n in ("whole", "broken")),
        rtol=0,
        atol=0,
    )


def test_the_program_writes_weights_that_the_package_runs(tmp_path, shots, masks):
    options = ["--steps", "2", "--specimens", "2", "--work", tmp_path, "--output", tmp_path]
    subprocess.run([sys.executable, TRAINING / "train.py", *options], check=True)
    for name in ("volumetric", "ffdnet", "dncnn", "drunet"):
        result = cslsm.reconstruct(
            shots, masks, denoiser=name, weights=tmp_path / f"{name}.safetensors", max_iter=1
        )
        assert np.isfinite(result.volume).all()

"""`cslsm masks`."""

import tomllib

import numpy as np
import pytest
from PIL import Image

import cslsm
from cslsm.cli.app import main

FLAGS = "masks", "--ratio", "12", "--size", "54", "96", "--cell", "2"


def test_masks_are_one_bit_within_their_window_and_made_again_from_their_seed(tmp_path):
    window = "--window", "5", "45", "11", "71"
    assert main([*FLAGS, *window, "--seed", "7", "-o", str(tmp_path)]) == 0
    with Image.open(tmp_path / "mask_11.bmp") as image:
        assert (image.format, image.mode, image.size) == ("BMP", "1", (96, 54))
    masks = np.asarray(cslsm.read_stack(tmp_path)) > 0
    seed = tomllib.loads((tmp_path / "masks.toml").read_text())["seed"]
    inside = masks[:, 5:45, 11:71]
    np.testing.assert_array_equal(inside, cslsm.random_masks(12, (40, 60), seed=seed, cell=2))
    np.testing.assert_array_equal(inside[:, ::2, ::2], inside[:, 1::2, 1::2])
    assert (seed, masks.sum()) == (7, inside.sum())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--window", "0", "60", "0", "96"], "within the 54 rows"),
        (["--open-fraction", "0"], "open fraction"),
        (["--seed", "1"], "already exists"),
    ],
)
def test_a_refusal_leaves_the_old_masks(tmp_path, capsys, flags, message):
    assert main([*FLAGS, "-o", str(tmp_path)]) == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main([*FLAGS, *flags, "-o", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}

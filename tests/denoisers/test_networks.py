from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import cslsm
from cslsm.denoisers import planar, weights
from cslsm.denoisers.networks import devices
from cslsm.denoisers.networks.planar import DRUNet, FFDNet
from cslsm.denoisers.networks.tiling import tiles, whole


@pytest.mark.usefixtures("published")
@pytest.mark.parametrize("name", ["dncnn", "ffdnet"])
def test_published_networks_give_their_published_psnr_on_set12(data, name):
    denoise, rng, scores = (
        cslsm.get_denoiser(name, weights="published"),
        np.random.default_rng(0),
        [],
    )
    for path in sorted((data / "set12").glob("*.png")):
        clean = np.asarray(Image.open(path).convert("L")) / 255
        error = denoise(clean + rng.normal(0, 25 / 255, clean.shape), 25 / 255) - clean
        scores.append(-10 * np.log10(np.mean(error**2)))
    assert len(scores) == 12
    assert np.mean(scores) == pytest.approx(30.4, abs=0.06)


def test_drunet_has_the_published_layout():
    with torch.device("meta"):
        state = DRUNet().state_dict()
    assert sum(tensor.numel() for tensor in state.values()) == 32_638_656
    assert state["m_down2.4.weight"].shape == state["m_up2.0.weight"].shape == (256, 128, 2, 2)
    assert {"m_head.weight", "m_body.3.res.2.weight", "m_up1.4.res.0.weight"} <= set(state)


def test_the_bundled_weights_are_small():
    files = list((Path(weights.__file__).parent / "bundled").iterdir())
    assert len(files) == 6
    assert sum(file.stat().st_size for file in files) < 10e6


@given(st.tuples(*[st.integers(1, 70)] * 3), st.integers(4, 80), st.integers(200, 5000))
def test_tiles_cover_an_array_once(shape, slices, pixels):
    numbers, count = np.arange(np.prod(shape)).reshape(shape), np.zeros(shape)
    for outer, inner, keep in tiles(whole(shape), (2, 4, 4), slices, pixels):
        np.testing.assert_array_equal(numbers[outer][keep], numbers[inner])
        assert len(numbers[inner]) <= slices
        assert numbers[inner][0].size <= pixels
        count[inner] += 1
    assert (count == 1).all()


@pytest.mark.parametrize("name", ["ffdnet", "drunet"])
def test_a_large_slice_has_no_seams(name, monkeypatch):
    image, denoise = np.random.default_rng(0).random((300, 310)), cslsm.get_denoiser(name)
    whole = denoise(image, 0.1)
    monkeypatch.setattr(planar, "_TILE_PIXELS", 1)
    np.testing.assert_allclose(denoise(image, 0.1), whole, atol=0.01)


@pytest.mark.parametrize("name", ["dncnn", "ffdnet", "drunet", "volumetric"])
def test_networks_keep_every_tensor_on_their_device(name, monkeypatch):
    """torch's "meta" device stands in for a GPU: mixing it with the CPU is an error too."""
    monkeypatch.setattr(devices, "choose_device", lambda *_: torch.device("meta"))
    monkeypatch.setattr(devices.Runner, "free_memory", lambda _: 24e9)
    trips = []
    monkeypatch.setattr(
        torch.Tensor, "cpu", lambda t: trips.append(t.device.type) or torch.zeros(t.shape)
    )
    denoise = cslsm.get_denoiser(name)
    trips.clear()
    denoise(np.ones((120, 200, 200)), 0.1)
    assert trips == ["meta"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_explained():
    with pytest.raises(cslsm.InputError, match="no cuda device"):
        cslsm.get_denoiser("ffdnet", device="cuda")


def test_a_download_reports_progress_and_is_cached(server):
    reports, content = [], server.read_bytes()
    path = weights.find_weights("ffdnet", "published", lambda *report: reports.append(report))
    assert reports[-1] == (len(content), len(content))
    server.unlink()
    assert weights.find_weights("ffdnet", "published") == path
    assert path.read_bytes() == content


def test_a_download_with_the_wrong_checksum_is_thrown_away(server):
    server.write_bytes(server.read_bytes()[:-9])
    with pytest.raises(cslsm.InputError, match="checksum"):
        cslsm.get_denoiser("ffdnet", weights="published")
    assert not list(weights.cache_folder().iterdir())


def test_offline_the_error_says_which_file_to_put_where():
    with pytest.raises(cslsm.InputError, match=r"put drunet_gray\.pth in .*cache.*CSLSM_WEIGHTS"):
        cslsm.get_denoiser("drunet", weights="published")


def test_weights_of_another_network_or_with_code_are_refused(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    torch.save(Trap(), tmp_path / "trap.pth")
    torch.save(FFDNet(8, 3).state_dict(), tmp_path / "ffdnet.pth")
    for file, message in (
        ("trap.pth", "more than tensors"),
        ("ffdnet.pth", "keys or shapes"),
        ("none.pth", "no weights file"),
    ):
        with pytest.raises(cslsm.InputError, match=message):
            cslsm.get_denoiser("dncnn", weights=tmp_path / file)
    assert not (tmp_path / "sprung").exists()

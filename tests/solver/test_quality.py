"""Figures on real volumes. Slow ones take one cube here, and all nine in benchmarks/quality.py."""

import numpy as np
import pytest

import cslsm

PAPER_FFDNET = {"cortex": 33.0, "embryo": 31.8, "dense": 37.9, "walls": 35.8, "membranes": 51.1}


def scores(cubes, ratio=5, **settings):
    found = []
    for cube in cubes:
        masks = cslsm.random_masks(ratio, cube.shape[1:])
        found.append(
            cslsm.psnr(
                cube, cslsm.reconstruct(cslsm.simulate(cube, masks), masks, **settings).volume
            )
        )
    return np.array(found)


def test_default_tv_matches_the_papers_tv(cubes):
    assert scores(map(cubes.get, PAPER_FFDNET), denoiser="tv").mean() >= 37.2


@pytest.mark.usefixtures("published")
def test_the_paper_preset_reproduces_the_reference_ffdnet(cubes):
    (got,) = scores([cubes["dense"]], denoiser="ffdnet", preset="paper", max_iter=40, scale=1)
    assert got == pytest.approx(PAPER_FFDNET["dense"], abs=0.15)


def test_the_default_beats_the_papers_ffdnet_by_3_db(cubes):
    got = scores(map(cubes.get, PAPER_FFDNET))
    assert got.mean() >= 40.9
    assert (got >= list(PAPER_FFDNET.values())).all()


def test_the_default_holds_at_the_papers_real_ratio(cubes):
    assert scores([cubes["cortex"]], ratio=15)[0] >= 36.2


@pytest.mark.parametrize("denoiser", ["ffdnet", "dncnn", "drunet"])
def test_bundled_networks_beat_tv_by_2_db_on_the_cortex(cubes, denoiser):
    ours, tv = (scores([cubes["cortex"]], denoiser=name)[0] for name in (denoiser, "tv"))
    assert ours > tv + 2


def test_tv_reaches_gap_tv_on_the_video_benchmark(data):
    meas, mask, orig = (
        cslsm.read_stack(f"{data}/sci/traffic48_cacti.mat:{n}") for n in ("meas", "mask", "orig")
    )
    error = cslsm.reconstruct(meas, mask, denoiser="tv").volume - np.asarray(orig)
    assert np.mean(10 * np.log10(255**2 / np.mean(error**2, axis=(1, 2)))) >= 20.65

"""Figures on real volumes. docs/results.md has the full tables."""

import numpy as np
import pytest

import cslsm

PAPER_FFDNET = {"cortex": 33.0, "embryo": 31.8, "dense": 37.9, "walls": 35.8, "membranes": 51.1}


def scores(cubes, ratio=5, **settings):
    found = []
    for cube in cubes.values():
        masks = cslsm.random_masks(ratio, cube.shape[1:])
        found.append(
            cslsm.psnr(
                cube, cslsm.reconstruct(cslsm.simulate(cube, masks), masks, **settings).volume
            )
        )
    return np.array(found)


def test_default_tv_matches_the_papers_tv(cubes):
    assert scores(cubes, denoiser="tv").mean() >= 37.4


@pytest.mark.usefixtures("published")
def test_the_paper_preset_reproduces_the_reference_ffdnet(cubes):
    """One cube here, since each takes 20 s. benchmarks/quality.py runs all five."""
    got = scores({"dense": cubes["dense"]}, denoiser="ffdnet", preset="paper", max_iter=40, scale=1)
    assert got[0] == pytest.approx(PAPER_FFDNET["dense"], abs=0.15)


def test_the_default_beats_the_papers_ffdnet_by_3_db(cubes):
    got = scores(cubes)
    assert got.mean() >= 40.9
    assert (got >= list(PAPER_FFDNET.values())).all()
    assert scores(cubes, ratio=15).mean() >= 36.2


@pytest.mark.parametrize("denoiser", ["ffdnet", "dncnn", "drunet"])
def test_bundled_networks_match_the_papers_ffdnet(cubes, denoiser):
    assert scores(cubes, denoiser=denoiser).mean() >= 37.9 - 0.3


def test_tv_reaches_gap_tv_on_the_video_benchmark(data):
    meas, mask, orig = (
        cslsm.read_stack(f"{data}/sci/traffic48_cacti.mat:{n}") for n in ("meas", "mask", "orig")
    )
    error = cslsm.reconstruct(meas, mask, denoiser="tv").volume - np.asarray(orig)
    assert np.mean(10 * np.log10(255**2 / np.mean(error**2, axis=(1, 2)))) >= 20.65

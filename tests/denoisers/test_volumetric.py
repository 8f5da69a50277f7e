import functools
import hashlib
import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage

import cslsm
from cslsm.analysis.assessment.blobs import Blob, render_blobs
from cslsm.calibration.acquisition import measure_volume
from cslsm.denoisers import volumetric
from cslsm.denoisers.networks import background, devices, tiling
from cslsm.denoisers.networks.background import cover
from cslsm.denoisers.networks.devices import Runner
from cslsm.denoisers.networks.layers import Stream
from cslsm.denoisers.networks.legacy import LegacyNet
from cslsm.denoisers.networks.volumetric import LAG, VolumetricNet
from cslsm.denoisers.weights import find_weights
from cslsm.solver.iterative import IterativeSolver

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


def test_the_parameters_act_as_their_tooltips_say(truth, masks):
    shots = cslsm.simulate(truth[5:15], masks, photons=200, read_noise=2)

    def runs(name, factors):
        values = (getattr(DEFAULT, name) * factor for factor in factors)
        return [cslsm.reconstruct(shots, masks, **{name: value}) for value in values]

    def falls(values):  # at every step, and by enough to be seen
        values = list(values)
        return np.all(np.diff(values) < 0) and values[-1] < 0.7 * values[0]

    by_lam, by_gamma = (runs(name, (0.1, 1, 10, 100)) for name in ("lam", "gamma"))
    assert falls(slope(run.volume, 2) for run in by_lam)
    assert falls(slope(run.volume, 0) for run in by_gamma)
    assert falls(run.history[-1].data_residual for run in runs("rho", (100, 10, 1, 0.1)))
    # Each acts most along its own axes.
    with_lam, with_gamma = (
        slope(r[2].volume, 2) / slope(r[2].volume, 0) for r in (by_lam, by_gamma)
    )
    assert with_lam < with_gamma


def test_it_stays_stable_past_its_schedule_and_after_wild_changes(shots, masks, truth):
    solver = cslsm.Solver(shots[1:3], masks, truth=truth[5:15], max_iter=60)
    scores = [line.psnr for line in solver.run().history]
    assert min(scores[DEFAULT.max_iter :]) > scores[DEFAULT.max_iter - 1] - 0.5
    # The result is blurred, as asked, but still the specimen. λ = 1 is 10,000 times the default and
    # leaves 23.9 dB, where a constant volume scores 21.7. The other changes leave 26.6 or more.
    for change, min_psnr in (
        ({"lam": 1}, 23),
        ({"lam": 0}, 25),
        ({"rho": 10}, 25),
        ({"rho": 1e-5, "gamma": 10}, 25),
    ):
        solver.update(max_iter=5, **change)
        assert solver.run().history[-1].psnr > min_psnr
    solver.update(rho=DEFAULT.rho, lam=DEFAULT.lam, gamma=DEFAULT.gamma, max_iter=20)
    assert solver.run().history[-1].psnr > scores[-1] - 1


def call(generation, volumes, **stream):
    """Run a seeded network of either generation on six volumes, of which the first is padded."""
    if generation is LegacyNet:
        return network_of(generation)(volumes[0][:, 1:-1], *volumes[1:3], 1, 2, **stream)
    return network_of(generation)(volumes, torch.full((5,), 0.1), 2, **stream)


@functools.cache
def network_of(generation):
    torch.manual_seed(0)
    return generation()


def volumes_in(noise, start, stop):
    return [noise[0, :, start : stop + 2], *noise[1:, :, start:stop]]


@pytest.mark.parametrize("generation", [LegacyNet, VolumetricNet])
@pytest.mark.parametrize("sizes", [(LAG + 1, 1), (LAG + 1, 2, 2, 5), (LAG + 3, 1, 1, 1, 1)])
def test_a_stream_of_chunks_gives_the_answer_of_the_whole(generation, sizes):
    stream, answers, depth = Stream(), [], sum(sizes)
    noise = 0.1 * torch.rand(6, 2, depth + 2, 13, 18, generator=torch.Generator().manual_seed(0))
    for start, stop in itertools.pairwise(np.cumsum([0, *sizes]).tolist()):
        stream.last = stop == depth
        answers.append(call(generation, volumes_in(noise, start, stop), stream=stream))
    whole = call(generation, volumes_in(noise, 0, depth))
    torch.testing.assert_close(torch.cat(answers, -3), whole)


@pytest.mark.parametrize("generation", [LegacyNet, VolumetricNet])
def test_the_answer_is_the_same_without_onednn(generation, monkeypatch):
    noise = 0.1 * torch.rand(6, 1, 9, 13, 18, generator=torch.Generator().manual_seed(0))
    expected = call(generation, volumes_in(noise, 0, 7))
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: False)
    monkeypatch.delattr(torch, "mkldnn_convolution")
    torch.testing.assert_close(call(generation, volumes_in(noise, 0, 7)), expected)


@pytest.mark.parametrize("photons", [None, 300])
def test_background_is_left_out_with_no_loss_and_no_faint_object_missed(photons, monkeypatch):
    truth, masks = np.full((20, 160, 128), 0.01, np.float32), cslsm.random_masks(5, (160, 128))
    truth[:, :48, :56] += cslsm.heart_phantom((20, 48, 56))
    faint = (10, 130, 100)
    truth += 0.04 * np.exp(-np.sum((np.indices(truth.shape).T - faint).T ** 2, axis=0) / 8)
    shots = cslsm.simulate(truth, masks, **{"photons": photons, "read_noise": 2} if photons else {})
    worked, stream = [], volumetric.Volumetric._stream

    def counted(self, inputs, tile, *more):
        worked[-1] += truth[tile.outer].size
        return stream(self, inputs, tile, *more)

    def run():
        worked.append(0)
        return cslsm.reconstruct(shots, masks).volume

    monkeypatch.setattr(volumetric.Volumetric, "_stream", counted)
    skipping = run()
    monkeypatch.setattr(background, "_MAX_FOREGROUND", 0)
    whole = run()
    assert worked[0] < 0.6 * worked[1]
    assert cslsm.psnr(truth, skipping) > cslsm.psnr(truth, whole) - 0.2
    assert skipping[faint] - 0.01 > 0.9 * (whole[faint] - 0.01) > 0.01


def test_a_result_names_its_weights_and_is_not_rerun_with_others(shots, masks):
    for name in ("bundled", "first"):
        settings = cslsm.reconstruct(shots[:1], masks, weights=name, max_iter=1).settings
        digest = hashlib.sha256(find_weights("volumetric", name).read_bytes()).hexdigest()
        assert digest[:12] in settings.checksum


def test_tiles_leave_no_seams(monkeypatch):
    truth, masks = cslsm.heart_phantom((20, 80, 80)), cslsm.random_masks(5, (80, 80))
    shots = cslsm.simulate(truth, masks)
    whole = cslsm.reconstruct(shots, masks).volume
    monkeypatch.setattr(volumetric, "_CPU_SIZES", (10, 2000, 20_000))
    difference = cslsm.reconstruct(shots, masks).volume - whole
    assert difference.any()
    for axes in ((0, 1), (0, 2), (1, 2)):  # no plane stands out
        assert np.mean(difference**2, axis=axes).max() < 0.1 * np.mean((whole - truth) ** 2)


def test_a_gpu_out_of_memory_is_given_smaller_pieces(shots, masks, monkeypatch):
    denoiser = "ffdnet"  # the default has a path of its own, in tests/solver/test_device.py
    expected = cslsm.reconstruct(shots, masks, denoiser=denoiser, max_iter=2).volume
    make, run, most = Runner.__init__, Runner.run, expected.size / 4

    def as_a_gpu(self, *arguments):
        make(self, *arguments)
        self.on_cpu = False

    def within_memory(self, arrays):
        if arrays[0].size > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return run(self, arrays)

    monkeypatch.setattr(devices, "_ceilings", {})
    monkeypatch.setattr(Runner, "__init__", as_a_gpu)
    monkeypatch.setattr(Runner, "run", within_memory)
    found = cslsm.reconstruct(shots, masks, denoiser=denoiser, max_iter=2).volume
    assert cslsm.psnr(expected, found) > 55
    most = 0
    with pytest.raises(cslsm.InputError, match="--device cpu"):
        cslsm.reconstruct(shots, masks, denoiser=denoiser)


def test_it_beats_tv_under_grey_masks_that_slide():
    truth, rng = cslsm.heart_phantom((28, 48, 48)), np.random.default_rng(0)
    pattern = ndimage.gaussian_filter((rng.random((32, 48)) < 0.5).repeat(2, 0) * 1.0, 0.6)
    masks = np.array([pattern[step : step + 48] for step in range(14)])
    shots = cslsm.simulate(truth, masks, photons=500)
    ours, tv = (cslsm.reconstruct(shots, masks, denoiser=d).volume for d in ("volumetric", "tv"))
    assert cslsm.psnr(truth, ours) > cslsm.psnr(truth, tv) + 1


def test_no_tile_reads_what_another_has_written():
    volume, seen = np.zeros((21, 50, 70), np.float32), []
    pieces = tiling.tiles(tiling.whole(volume.shape), (2, 8, 8), 11, 1500)
    writer = tiling.TileWriter([volume], pieces, (2, 8, 8))
    for number, tile in enumerate(pieces):
        seen.append(volume[tile.outer].any())
        for n, image in enumerate(volume[tile.inner]):
            writer.write(number, n, [np.full_like(image, number + 1)])
    assert not any(seen)
    assert volume.any()
    writer.finish()
    assert all((volume[tile.inner] == n).all() for n, tile in enumerate(pieces, 1))


@pytest.mark.parametrize("seed", range(4))
def test_a_cover_holds_each_busy_cell_once(seed):
    rng = np.random.default_rng(seed)
    busy = ndimage.gaussian_filter(rng.standard_normal(rng.integers(1, 30, 3)), 2) > 0.05
    covered = np.zeros(np.multiply(busy.shape, (5, 8, 8)), int)
    for block, _ in cover(busy, (5, 8, 8), ((3, 12, 12), (1, 4, 4))):
        covered[block] += 1
    assert covered.max() == 1
    assert covered[::5, ::8, ::8][busy].all()


@pytest.mark.parametrize("shutter", [None, "top-down"])
def test_leaving_out_the_background_loses_no_faint_object(shutter, monkeypatch):
    bright, faint = Blob((8, 20, 20), (2, 2, 2), 1), Blob((29, 71, 80), (1.5, 1.5, 1.5), 0.03)
    truth, masks = (
        0.02 + render_blobs([bright, faint], (40, 96, 96)),
        cslsm.random_masks(5, (96, 96)),
    )
    shots, seen, run = cslsm.simulate(truth, masks, rolling_shutter=shutter), [], Runner.run

    def counted(self, arrays, *options):
        seen.append(arrays[0][1].size)
        return run(self, arrays, *options)

    monkeypatch.setattr(Runner, "run", counted)
    volume = cslsm.reconstruct(shots, masks, rolling_shutter=shutter).volume
    assert sum(seen) < 0.5 * 6 * truth.size
    for blob in (bright, faint):
        assert volume[blob.centre] - 0.02 == pytest.approx(blob.peak, rel=0.2)


@pytest.mark.parametrize("flipped", [False, True])
def test_a_bright_shot_is_not_copied_into_the_empty_one_beside_it(flipped):
    truth, masks = np.zeros((45, 96, 96), np.float32), cslsm.random_masks(15, (96, 96))
    truth[:10] = cslsm.heart_phantom((40, 96, 96))[15:25] + 0.3
    truth = truth[::-1] if flipped else truth
    volume = cslsm.reconstruct(
        cslsm.simulate(truth, masks, photons=200, read_noise=2), masks
    ).volume
    assert np.abs(volume[15:30]).max() < 0.03


def test_pixels_without_data_are_as_good_as_their_neighbours_under_soft_masks():
    truth, rng = 0.2 + cslsm.heart_phantom((14, 48, 48)), np.random.default_rng(0)
    pattern = ndimage.gaussian_filter(np.kron(rng.random((32, 24)) < 0.5, np.ones((2, 2))), 0.6)
    masks, bad = np.array([pattern[n : n + 48] for n in range(14)]), rng.random((48, 48)) < 0.08
    shots = np.where(bad, 99, cslsm.simulate(truth, masks, photons=1000))
    with pytest.warns(cslsm.AcquisitionWarning, match="saturated"):
        error = cslsm.reconstruct(shots, masks, saturation=99).volume - truth
    assert error[:, bad].std() < 1.15 * error[:, ~bad].std()


def test_held_out_pixels_of_real_shots_are_predicted_within_five_percent(data):
    path = data / "real" / "4fan14_cacti.mat"
    shots, masks = (np.asarray(cslsm.read_stack(f"{path}:{key}")) for key in ("meas", "mask"))
    held_out = np.random.default_rng(0).random(shots.shape) < 0.08
    seen = measure_volume(np.where(held_out, 1e6, shots), masks, cslsm.Settings(saturation=1e6))
    volume = IterativeSolver(seen, cslsm.Settings()).run().volume
    predicted = (volume * seen.model.masks).sum(axis=0, keepdims=True)
    assert np.sqrt(np.mean((predicted - shots)[held_out] ** 2)) < 0.05 * shots[held_out].mean()

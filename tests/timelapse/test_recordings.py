import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import tifffile
import zarr

import cslsm
from cslsm.io.store import Store

TV = {"denoiser": "tv", "max_iter": 5}
COMMAND = (
    "-m cslsm reconstruct shots.tif masks.npy --denoiser slow_prior:blur --max-iter 3 "
    "--workers 2 -o"
)
# While the file that HOLD names exists, a process gets no further than one volume: 3 × 20 slices.
SLOW = """
import itertools, os, time
from scipy import ndimage
calls = itertools.count(1)
def blur(image, sigma):
    if next(calls) > 60:
        while os.path.exists(os.environ.get("HOLD", "")):
            time.sleep(0.02)
    return ndimage.gaussian_filter(image, 0.7)
"""


@pytest.fixture(scope="module")
def movie():
    return np.array([cslsm.heart_phantom((20, 48, 56), phase=t / 8) for t in range(8)])


@pytest.fixture(scope="module")
def files(tmp_path_factory, movie, masks):
    folder = tmp_path_factory.mktemp("recording")
    tifffile.imwrite(folder / "shots.tif", cslsm.simulate(movie, masks), photometric="minisblack")
    np.save(folder / "masks.npy", masks)
    (folder / "slow_prior.py").write_text(SLOW)
    return folder


@pytest.fixture
def recording(files):
    return cslsm.read_stack(files / "shots.tif")


def test_each_volume_is_the_single_result_at_one_scale(recording, masks, tmp_path):
    volumes = cslsm.reconstruct_recording(
        recording, masks, tmp_path / "a.ome.zarr", times=range(2, 5), **TV
    )
    settings = cslsm.load_settings(tmp_path / "a.ome.zarr")
    assert settings.scale
    np.testing.assert_array_equal(
        volumes, [cslsm.reconstruct(recording[t], masks, settings).volume for t in (2, 3, 4)]
    )


def test_the_instrument_carries_across_volume_borders(movie, masks, tmp_path):
    instrument = {
        "bidirectional": True,
        "skip_slices": 7,
        "period": 20.3,
        "rolling_shutter": "center-out",
        "reverse_masks": True,
    }
    shots = cslsm.simulate(movie, masks, **instrument)
    with pytest.warns(cslsm.AcquisitionWarning, match="last volume is incomplete"):
        volumes = cslsm.reconstruct_recording(
            shots[:-1], masks, tmp_path / "a.zarr", denoiser="tv", shots_per_volume=4, **instrument
        )
    assert len(volumes) == 7
    for truth, volume in zip(movie, volumes, strict=False):
        ideal = cslsm.reconstruct(cslsm.simulate(truth, masks), masks, denoiser="tv").volume
        assert cslsm.psnr(truth, volume) > cslsm.psnr(truth, ideal) - 1.5


def test_independent_libraries_accept_the_store(recording, masks, tmp_path):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader
    from ome_zarr_models.v04 import Image

    path = tmp_path / "a.ome.zarr"
    volumes = cslsm.reconstruct_recording(
        recording, masks, path, voxel_size=(1.4, 0.5, 0.5), volume_rate=200, **TV
    )
    for part, expected, scale in (
        (path, volumes, [0.005, 1.4, 0.5, 0.5]),
        (path / "mip", volumes.max(axis=1), [0.005, 0.5, 0.5]),
    ):
        image = Image.from_zarr(zarr.open_group(part, mode="r")).attributes.multiscales[0]
        assert image.datasets[0].coordinateTransformations[0].scale == scale
        assert (image.axes[0].unit, image.axes[-1].unit) == ("second", "micrometer")
        np.testing.assert_array_equal(next(iter(Reader(parse_url(part))())).data[0], expected)


def test_a_full_disk_loses_one_volume_and_it_is_never_taken_for_finished(
    recording, masks, tmp_path, monkeypatch
):
    expected = cslsm.reconstruct_recording(recording, masks, tmp_path / "whole.zarr", **TV)
    write, path = zarr.Array.__setitem__, tmp_path / "a.zarr"

    def fills_up(array, index, value):
        if array.path == "mip/0" and index == 3:  # the volume itself is already on disk
            raise OSError(28, "No space left on device")
        write(array, index, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", fills_up)
        with pytest.raises(OSError, match="No space"):
            cslsm.reconstruct_recording(recording, masks, path, **TV)
    assert np.isnan(Store(path).view()[3:]).all()
    assert np.isnan(cslsm.read_stack(path)[3]).all()

    reports = []
    resumed = cslsm.reconstruct_recording(
        recording, masks, path, progress=lambda *r: reports.append(r), threads=1, **TV
    )
    assert reports == [(n, 8) for n in range(4, 9)]
    np.testing.assert_array_equal(resumed, expected)


def test_other_settings_or_inputs_are_refused_not_mixed_in(recording, masks, tmp_path):
    shots, path = np.array(recording), tmp_path / "a.zarr"
    before = np.array(cslsm.reconstruct_recording(shots, masks, path, **TV))
    edited = shots.copy()
    edited[5, 0, 0, 0] += 0.01
    for arguments, keywords, message in (
        ((shots, masks), {"lam": 0.5}, r"other settings \(lam\)"),
        ((shots, masks[::-1]), {}, "other inputs"),
        ((shots, masks), {"times": range(3)}, "time points"),
        ((edited, masks), {}, "time point 5 was made from other shots"),
    ):
        with pytest.raises(cslsm.InputError, match=message):
            cslsm.reconstruct_recording(*arguments, path, **TV, **keywords)
    np.testing.assert_array_equal(Store(path).view(), before)
    assert (
        len(cslsm.reconstruct_recording(shots, masks, path, times=range(3), overwrite=True, **TV))
        == 3
    )


def test_one_worker_two_workers_and_a_scheduler_agree(recording, masks, tmp_path):
    from distributed import LocalCluster

    def run(name, shots, **where):
        return np.array(
            cslsm.reconstruct_recording(shots, masks, tmp_path / f"{name}.zarr", **where, **TV)
        )

    expected = run("here", recording)
    np.testing.assert_array_equal(run("one", recording, workers=1), expected)
    np.testing.assert_array_equal(run("two", np.array(recording), workers=2), expected)
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        np.testing.assert_array_equal(
            run("joined", recording, scheduler=cluster.scheduler_address), expected
        )


def test_ctrl_c_inside_dask_waits_for_a_safe_moment(recording, masks, tmp_path, monkeypatch):
    from distributed import Client

    submit, returned = Client.submit, []

    def interrupted(client, *arguments, **keywords):
        if not returned:
            signal.raise_signal(signal.SIGINT)
        returned.append(submit(client, *arguments, **keywords))
        return returned[-1]

    monkeypatch.setattr(Client, "submit", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cslsm.reconstruct_recording(recording, masks, tmp_path / "a.zarr", workers=1, **TV)
    finally:
        left = signal.signal(signal.SIGINT, before)
    assert returned
    assert left is signal.default_int_handler
    assert not Store(tmp_path / "a.zarr").marks().all()


def heed_interrupts():
    """A test run that was started in the background would pass on its deafness to Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class TestInterruptions:
    @pytest.fixture
    def expected(self, files, recording, masks, tmp_path, monkeypatch):
        monkeypatch.syspath_prepend(files)
        return cslsm.reconstruct_recording(
            recording, masks, tmp_path / "whole.zarr", denoiser="slow_prior:blur", max_iter=3
        )

    @pytest.fixture
    def hold(self, tmp_path):
        (path := tmp_path / "hold").touch()
        yield path
        path.unlink(missing_ok=True)

    @pytest.fixture
    def start(self, files, hold, tmp_path):
        started = []

        def start():
            command = shlex.split(COMMAND)
            started.append(
                psutil.Popen(
                    [sys.executable, *command, tmp_path / "a.zarr"],
                    cwd=files,
                    env=os.environ | {"HOLD": str(hold)},
                    text=True,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                    preexec_fn=None if sys.platform == "win32" else heed_interrupts,
                )
            )
            return started[-1]

        yield start
        for process in started:
            if process.poll() is None:
                process.kill()
                process.communicate()

    @staticmethod
    def wait_for_a_volume(path, process):
        while not (path.exists() and Store(path).marks().any()):
            assert process.poll() is None, process.communicate()[0]
            time.sleep(0.02)

    def test_a_killed_worker_is_replaced(self, start, hold, expected, tmp_path):
        self.wait_for_a_volume(tmp_path / "a.zarr", process := start())
        next(
            child for child in process.children() if "spawn_main" in " ".join(child.cmdline())
        ).kill()
        assert not Store(tmp_path / "a.zarr").marks().all()
        hold.unlink()
        output = process.communicate(timeout=120)[0]
        assert process.returncode == 0, output
        np.testing.assert_array_equal(Store(tmp_path / "a.zarr").view(), expected)

    @pytest.mark.skipif(sys.platform == "win32", reason="it signals a process group")
    @pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
    def test_a_stopped_command_resumes(self, start, hold, expected, tmp_path, how):
        self.wait_for_a_volume(tmp_path / "a.zarr", process := start())
        os.killpg(process.pid, getattr(signal, how))
        assert "Traceback" not in process.communicate(timeout=120)[0]
        finished = np.count_nonzero(Store(tmp_path / "a.zarr").marks())
        assert finished in (1, 2)
        hold.unlink()
        assert f"{finished} of 8 volumes are already" in start().communicate(timeout=120)[0]
        np.testing.assert_array_equal(Store(tmp_path / "a.zarr").view(), expected)


def test_the_membranes_time_lapse_is_recovered_in_4d(data, tmp_path):
    movie = cslsm.read_stack(data / "volumes/membranes_timelapse.tif")[:, :50].astype(np.float32)
    masks = cslsm.random_masks(5, movie.shape[-2:])
    volumes = cslsm.reconstruct_recording(
        cslsm.simulate(movie, masks), masks, tmp_path / "a.zarr", denoiser="tv", max_iter=15
    )
    assert volumes.shape == (5, 50, 400, 350)
    for truth, volume in zip(movie, map(np.asarray, volumes), strict=True):
        assert cslsm.psnr(truth, volume) > 40
        assert volume.mean() == pytest.approx(truth.mean(), rel=0.03)  # so nothing flickers


@pytest.mark.parametrize(
    "mistake", [{"workers": 0}, {"workers": 10**9}, {"denoiser": "ffdnet", "weights": "no.pth"}]
)
def test_a_refused_run_leaves_the_store_that_it_would_replace(recording, masks, tmp_path, mistake):
    path, options = tmp_path / "a.zarr", TV | {"times": range(1), "overwrite": True}
    cslsm.reconstruct_recording(recording, masks, path, **options)
    with pytest.raises(cslsm.InputError):
        cslsm.reconstruct_recording(recording, masks, path, **options | mistake)
    assert Store(path).marks().all()


def test_a_run_does_not_write_into_a_store_that_replaced_its_own(recording, masks, tmp_path):
    path, options = tmp_path / "a.zarr", TV | {"times": range(2), "overwrite": True}
    newer = []

    def replace_it(done, total):
        newer.append(
            np.array(cslsm.reconstruct_recording(recording, masks, path, lam=1, **options))
        )

    with pytest.raises(cslsm.InputError, match="replaced by another run"):
        cslsm.reconstruct_recording(recording, masks, path, progress=replace_it, **options)
    np.testing.assert_array_equal(Store(path).view(), newer[0])

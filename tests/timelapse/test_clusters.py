"""Starting a process takes seconds, so the cluster is of threads wherever that will do."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import cslsm
from cslsm.cli.app import main
from cslsm.io.store import Store
from cslsm.timelapse import cluster as cluster_module

TV = {"denoiser": "tv", "max_iter": 5}
COMMAND = "reconstruct shots.tif masks.npy --denoiser slow_prior:blur --max-iter 3 -o"
# While the file that HOLD names exists, a process gets no further than one volume: 3 × 20 slices.
# Each process notes the GPU that it was given. The command's test image is not counted.
SLOW = """
import itertools, os, pathlib, time, traceback
from scipy import ndimage
calls = itertools.count(1)
def is_test_image():
    return any(frame.name == "signature_of" for frame in traceback.extract_stack())
def blur(image, sigma):
    if (hold := os.environ.get("HOLD")) and not is_test_image():
        pathlib.Path(f"{hold}-{os.getpid()}").write_text(os.environ["CUDA_VISIBLE_DEVICES"])
        if next(calls) > 60:
            while os.path.exists(hold):
                time.sleep(0.02)
    return ndimage.gaussian_filter(image, 0.7)
"""


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as running:
        yield running


def test_workers_and_a_scheduler_agree_with_one_process(recording, masks, tmp_path, cluster):
    def run(name, shots, **where):
        path = tmp_path / f"{name}.zarr"
        return np.array(cslsm.reconstruct_recording(shots, masks, path, **where, **TV))

    expected, address = run("here", recording), cluster.scheduler_address
    np.testing.assert_array_equal(run("read", recording, scheduler=address), expected)
    np.testing.assert_array_equal(run("sent", np.array(recording), scheduler=address), expected)


def test_workers_in_another_folder_find_the_weights(
    recording, masks, tmp_path, cluster, monkeypatch
):
    bundled = Path(cslsm.__file__).parent / "denoisers/bundled"
    shutil.copy(bundled / "ffdnet.safetensors", tmp_path / "mine.safetensors")
    options = {
        "denoiser": "ffdnet",
        "weights": "mine.safetensors",
        "max_iter": 1,
        "times": range(1),
    }
    submit = Client.submit

    def from_elsewhere(*arguments, **keywords):
        monkeypatch.chdir(tmp_path.parent)
        return submit(*arguments, **keywords)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Client, "submit", from_elsewhere)
    address = cluster.scheduler_address
    volumes = cslsm.reconstruct_recording(recording, masks, "a.zarr", scheduler=address, **options)
    assert np.isfinite(volumes).all()

    monkeypatch.chdir(tmp_path)
    weights = Path("mine.safetensors").read_bytes()
    Path("mine.safetensors").write_bytes(weights[:-4] + bytes(4))
    with pytest.raises(cslsm.InputError, match="other weights"):
        cslsm.reconstruct_recording(recording, masks, "a.zarr", **options)


def test_a_lost_scheduler_is_named_and_the_run_resumes(
    recording, masks, tmp_path, cluster, monkeypatch
):
    monkeypatch.setattr(cluster_module, "_PATIENCE", 2)
    path, address = tmp_path / "a.zarr", cluster.scheduler_address
    with pytest.raises(ConnectionError, match=f"(?s)scheduler at {address} was lost.*to resume"):
        cslsm.reconstruct_recording(
            recording, masks, path, scheduler=address, progress=lambda *_: cluster.close(), **TV
        )
    assert Store(path).marks().any()
    assert np.isfinite(cslsm.reconstruct_recording(recording, masks, path, **TV)).all()


def test_ctrl_c_inside_dask_waits_for_a_safe_moment(
    recording, masks, tmp_path, cluster, monkeypatch
):
    submit, returned = Client.submit, []

    def interrupted(client, *arguments, **keywords):
        if not returned:
            signal.raise_signal(signal.SIGINT)
        returned.append(submit(client, *arguments, **keywords))
        return returned[-1]

    monkeypatch.setattr(Client, "submit", interrupted)
    path, before = tmp_path / "a.zarr", signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cslsm.reconstruct_recording(
                recording, masks, path, scheduler=cluster.scheduler_address, **TV
            )
    finally:
        left = signal.signal(signal.SIGINT, before)
    assert returned
    assert left is signal.default_int_handler
    assert not Store(path).marks().all()


def test_every_gpu_is_dealt_out_when_none_is_named(monkeypatch):
    import torch

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert cluster_module._cards() == ["0", "1", "2"]


def heed_interrupts():
    """A test run that was started in the background would pass on its deafness to Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class TestInterruptions:
    @pytest.fixture
    def expected(self, files, recording, masks, tmp_path, monkeypatch):
        (files / "slow_prior.py").write_text(SLOW)
        monkeypatch.syspath_prepend(files)
        monkeypatch.chdir(files)
        return cslsm.reconstruct_recording(
            recording, masks, tmp_path / "whole.zarr", denoiser="slow_prior:blur", max_iter=3
        )

    @pytest.fixture
    def hold(self, tmp_path):
        (path := tmp_path / "hold").touch()
        yield path
        path.unlink(missing_ok=True)

    @pytest.fixture
    def start(self, expected, hold, tmp_path):
        """Starts the command, and returns once each worker has stored a volume."""
        started, path = [], tmp_path / "a.zarr"
        own = {"HOLD": str(hold), "CUDA_VISIBLE_DEVICES": "3,5"}
        own["PYTHONPATH"] = str(Path(cslsm.__file__).parents[1])

        def start(workers):
            flags = ["--workers", str(workers)] if workers else []
            process = psutil.Popen(
                [sys.executable, "-m", "cslsm", *COMMAND.split(), path, *flags],
                env=os.environ | own,
                text=True,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                preexec_fn=None if sys.platform == "win32" else heed_interrupts,
            )
            started.append(process)
            deadline = time.monotonic() + 120
            while not (path.exists() and np.count_nonzero(Store(path).marks()) >= (workers or 1)):
                assert process.poll() is None, process.communicate()[0]
                assert time.monotonic() < deadline
                time.sleep(0.1)
            return process

        yield start
        for process in started:
            if process.poll() is None:
                process.kill()
                process.communicate()

    def test_each_worker_has_its_own_gpu_and_a_killed_one_is_replaced(
        self, start, hold, expected, tmp_path
    ):
        process = start(workers=2)
        next(child for child in process.children() if "spawn_main" in str(child.cmdline())).kill()
        assert not Store(tmp_path / "a.zarr").marks().all()
        hold.unlink()
        output = process.communicate(timeout=120)[0]
        assert process.returncode == 0, output
        np.testing.assert_array_equal(Store(tmp_path / "a.zarr").view(), expected)
        assert {note.read_text() for note in tmp_path.glob("hold-*")} - {""} == {"3", "5"}

    @pytest.mark.skipif(sys.platform == "win32", reason="it signals a process group")
    @pytest.mark.parametrize(("how", "workers"), [("SIGKILL", None), ("SIGINT", 1)])
    def test_a_command_keeps_others_out_until_it_is_stopped_and_then_resumes(
        self, start, expected, tmp_path, capsys, how, workers
    ):
        process, again = start(workers), [*COMMAND.split(), str(tmp_path / "a.zarr")]
        assert main([*again, "--overwrite"]) == 1
        assert "Another run is writing" in capsys.readouterr().err
        os.killpg(process.pid, getattr(signal, how))
        assert "Traceback" not in process.communicate(timeout=120)[0]
        assert main(again) == 0
        assert "1 of 8 volumes are already" in capsys.readouterr().out
        np.testing.assert_array_equal(Store(tmp_path / "a.zarr").view(), expected)


def test_a_scheduler_without_workers_says_what_it_waits_for(
    recording, masks, tmp_path, cluster, monkeypatch
):
    cluster.scale(0)
    with Client(cluster) as client:
        while client.nthreads():
            time.sleep(0.05)
    monkeypatch.setattr(cluster_module, "_QUIET_WAIT", 0)
    message = cluster_module._no_workers

    def add_a_worker(address):
        cluster.scale(1)
        return message(address)

    monkeypatch.setattr(cluster_module, "_no_workers", add_a_worker)
    with pytest.warns(RuntimeWarning, match="has no workers, so the run is waiting"):
        volumes = cslsm.reconstruct_recording(
            recording, masks, tmp_path / "a.zarr", scheduler=cluster.scheduler_address, **TV
        )
    assert np.isfinite(volumes).all()

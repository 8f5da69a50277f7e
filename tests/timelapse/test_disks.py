"""Disks that lack features or fail, and stores that earlier releases left unfinished."""

import builtins
import contextlib
import errno
import io
import itertools
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import cslsm
from cslsm._errors import explain
from cslsm.io import atomic
from cslsm.io.provenance import read_record
from cslsm.io.results import write_volume
from cslsm.io.store import Store
from cslsm.timelapse.channels import calibrated_recording
from cslsm.timelapse.recording import Recording
from cslsm.timelapse.staging import Staging

UNFINISHED = Path(__file__).parents[1] / "stored/unfinished"
TV = {"denoiser": "tv", "max_iter": 1, "threads": 1}
MASKS = cslsm.random_masks(2, (16, 16))
SHOTS = cslsm.simulate([cslsm.heart_phantom((4, 16, 16), phase=t / 4) for t in (0, 1)], MASKS)
OLD = np.arange(32, dtype="f4").reshape(2, 4, 4)
CAUSE = "The share went away"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(atomic, "_RETRY_WAITS", (0,))


@pytest.fixture(scope="module")
def channels():
    return calibrated_recording(SHOTS, MASKS, cslsm.Settings(**TV))


def record(channels, name, overwrite=False, progress=None):
    output = Path(name)
    if output.suffix == ".zarr":
        Recording(channels, None, output, overwrite).complete(progress)
        return
    staging = Staging(output)
    recording = staging.begin(lambda *where: Recording(channels, None, *where), overwrite)
    recording.complete(progress)
    staging.finish(recording)


def save(name, volume=OLD):
    write_volume(name, volume, cslsm.Settings(), overwrite=True)


def stop(done, total):
    raise KeyboardInterrupt


def holds(name, volume):
    return np.array_equal(read(name), volume)


def read(name):
    return np.asarray(cslsm.read_stack(name))


@contextlib.contextmanager
def failing(number):
    """Make one operation that changes a file fail, and its retries. Yield a list of the failed."""
    failed, count = [], itertools.count()

    def guarded(real, changes=lambda *_, **__: True):
        def operation(path, *arguments, **keywords):
            if changes(*arguments, **keywords):
                is_retry = (real, path) in failed
                if is_retry or next(count) == number:
                    failed.append((real, path))
                    raise OSError(errno.EIO, CAUSE, str(path))
            return real(path, *arguments, **keywords)

        return operation

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "mkdir"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        for name in ("unlink", "rmdir"):  # of what a folder's deletion does, only the last step
            patch.setattr(os, name, guarded(getattr(os, name), lambda dir_fd=None: dir_fd is None))
        patch.setattr(os, "open", guarded(os.open, lambda flags, *_, **__: flags & os.O_CREAT))
        for module in (io, builtins):
            patch.setattr(module, "open", guarded(open, lambda mode="r", *_, **__: "r" not in mode))
        yield failed


def with_each_failure(work):
    """Do `work` in copies of this folder, each time with the next file operation failing."""
    before = Path.cwd()
    for number in itertools.count():
        copy = shutil.copytree(before, before.with_name(f"{before.name}-{number}"))
        with contextlib.chdir(copy):
            message = None
            with failing(number) as failed:
                try:
                    work()
                except OSError as error:
                    message = explain(error)
            if not failed:
                assert number > 4
                return
            assert message is None or (CAUSE in message and "Errno" not in message)
            yield message


def test_whichever_step_of_a_save_fails_one_result_is_whole():
    name = "a.ome.tif"  # a store takes the same steps as in an overwrite
    save(name)
    for message in with_each_failure(lambda: save(name, OLD + 1)):
        assert holds(name, OLD if message else OLD + 1)
        assert message is None or name in message


def test_whichever_step_of_an_overwrite_fails_one_result_is_whole(channels, tmp_path_factory):
    record(channels, whole := tmp_path_factory.mktemp("whole") / "a.zarr")
    new = read(whole)
    save("a.zarr")
    for message in with_each_failure(lambda: record(channels, "a.zarr", overwrite=True)):
        assert holds("a.zarr", OLD if message else new)


def test_whichever_step_of_a_resume_fails_nothing_is_lost(channels, tmp_path_factory):
    name = "a.tif"
    record(channels, whole := tmp_path_factory.mktemp("whole") / name)
    new = read(whole)
    save(name)
    with pytest.raises(KeyboardInterrupt):
        record(channels, name, overwrite=True, progress=stop)
    for message in with_each_failure(lambda: record(channels, name)):
        assert holds(name, OLD if message else new)
        if message:
            store = Store(Path("a.tif.partial.zarr"))
            is_finished = store.finished()
            assert is_finished[0]
            np.testing.assert_array_equal(np.asarray(store.view())[is_finished], new[is_finished])


def test_an_interrupted_overwrite_keeps_the_old_store_and_resumes(channels):
    save("a.zarr")
    with pytest.raises(KeyboardInterrupt):
        record(channels, "a.zarr", overwrite=True, progress=stop)
    assert holds("a.zarr", OLD)
    reports = []
    record(channels, "a.zarr", progress=lambda *report: reports.append(report))
    assert reports == [(2, 2)]
    assert np.isfinite(read("a.zarr")).sum() == 2 * 4 * 16 * 16
    assert list(Path().iterdir()) == [Path("a.zarr")]


def test_a_disk_may_lack_hard_links_and_refuse_every_rename_once(channels, monkeypatch):
    refused = set()

    def link(*_, **__):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    def replace(source, target, real=os.replace):
        if source not in refused:
            refused.add(source)
            raise PermissionError(errno.EACCES, "Access is denied")
        real(source, target)

    record(channels, "expected.zarr")
    monkeypatch.setattr(os, "link", link)
    monkeypatch.setattr(os, "replace", replace)
    for name in ("a.zarr", "a.tif"):
        save(name)
        record(channels, name, overwrite=True)
        assert holds(name, read("expected.zarr"))
    assert sorted(path.name for path in Path().iterdir()) == ["a.tif", "a.zarr", "expected.zarr"]


def test_a_denoiser_that_fails_leaves_the_old_store_and_nothing_else():
    def denoiser(image, sigma):
        if next(calls) > 2:  # it passes the first tests
            raise RuntimeError("out of order")
        return image

    calls = itertools.count()
    save("a.zarr")
    with pytest.raises(Exception, match="out of order"):
        cslsm.reconstruct_recording(SHOTS, MASKS, "a.zarr", denoiser=denoiser, overwrite=True)
    assert holds("a.zarr", OLD)
    assert list(Path().iterdir()) == [Path("a.zarr")]


def test_clipping_is_remembered_across_a_resume(monkeypatch):
    monkeypatch.setattr("cslsm.timelapse.recording._HEADROOM", 0)
    options = TV | {"dtype": "uint16", "scale": 0.01}

    def clipped(name, **more):
        with pytest.warns(cslsm.AcquisitionWarning) as caught:
            cslsm.reconstruct_recording(SHOTS, MASKS, name, **options, **more)
        assert f"{read_record(Path(name))['clipped']:,} voxels" in str(caught[-1].message)
        return read_record(Path(name))["clipped"]

    with pytest.raises(KeyboardInterrupt):
        clipped("a.zarr", progress=stop)
    assert clipped("a.zarr") == clipped("a.zarr") == clipped("whole.zarr") > 0


def test_other_shots_are_not_blamed_on_settings_that_follow_from_them():
    with pytest.raises(KeyboardInterrupt):
        cslsm.reconstruct_recording(SHOTS, MASKS, "a.zarr", progress=stop, lam=0.01, **TV)
    noisy = np.random.default_rng(0).poisson(50 * SHOTS)
    with pytest.raises(cslsm.InputError, match="made from other shots"):
        cslsm.reconstruct_recording(noisy, MASKS, "a.zarr", lam=0.01, **TV)
    with pytest.raises(cslsm.InputError, match=r"other settings \(lam\)"):
        cslsm.reconstruct_recording(SHOTS, MASKS, "a.zarr", **TV)


def test_a_long_store_opens_without_its_markers_and_names_a_lost_chunk(monkeypatch):
    monkeypatch.setattr("cslsm.io.formats.zarr._MOST_CHECKED", 2)
    write_volume("a.zarr", np.stack([OLD] * 3), cslsm.Settings(), overwrite=False, dtype="uint16")
    Path("a.zarr/finished/0").write_bytes(b"reading this would fail")
    Path("a.zarr/0/2/0/0/0").unlink()
    stack = cslsm.read_stack("a.zarr")
    np.testing.assert_allclose(stack[1], OLD, atol=0.01)
    with pytest.warns(cslsm.AcquisitionWarning, match="lost a part of time point 2"):
        assert np.isnan(stack[2]).all()


@pytest.mark.filterwarnings("ignore::cslsm.AcquisitionWarning")
@pytest.mark.parametrize("name", ["v1-tv", "v2-tv", "v3-tv", "v3-auto"])
def test_a_store_that_a_release_left_unfinished_opens_and_resumes(name):
    """Each store has two volumes by its release, which made the third in another run."""
    inputs = np.load(UNFINISHED / "inputs.npz")
    shutil.copytree(UNFINISHED / f"{name}.ome.zarr", "a.ome.zarr")
    before = read("a.ome.zarr")
    is_finished = np.isfinite(before).all(axis=(1, 2, 3))
    assert np.flatnonzero(is_finished).tolist() == [0, 1]

    is_auto = "auto" in name
    shots = inputs["stream" if is_auto else "shots"]
    after = np.asarray(
        cslsm.reconstruct_recording(
            shots, inputs["masks"], "a.ome.zarr", denoiser="tv", auto=is_auto
        )
    )
    np.testing.assert_array_equal(after[is_finished], before[is_finished])
    expected = np.load(UNFINISHED / "third-volumes.npz")[name]
    np.testing.assert_allclose(after[2], expected, atol=1e-3 * expected.max())

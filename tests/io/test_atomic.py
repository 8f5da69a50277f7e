import errno
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import cslsm
from cslsm.io import atomic


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(atomic, "_RETRY_WAITS", (0, 0))


def content(path):
    """Return the file that holds the text of a result, which is a file or a store."""
    return Path(path, ".zgroup") if ".zarr" in Path(path).name else Path(path)


def save(path, text):
    with atomic.replacing(path, overwrite=True) as draft:
        content(draft).parent.mkdir(exist_ok=True)
        content(draft).write_text(text)


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.fixture
def block(monkeypatch):
    """Makes the renames fail for which a function of the two paths is true."""

    def install(is_blocked, error=None):
        def rename(source, target, real=os.replace):
            if is_blocked(Path(source), Path(target)):
                raise error or PermissionError(errno.EACCES, "Access is denied")
            real(source, target)

        monkeypatch.setattr(os, "replace", rename)
        monkeypatch.setattr(os, "rename", rename)

    return install


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif"])
class TestAFailedRename:
    def test_it_is_tried_again(self, block, name):
        save(name, "old")
        failures = iter([True, True])
        block(lambda *_: next(failures, False))
        save(name, "new")
        assert (listing(), content(name).read_text()) == ([name], "new")

    def test_the_old_result_is_restored_and_each_new_one_is_named(self, block, name):
        save(name, "old")
        block(lambda source, target: source.name == target.name)
        for tag in ("new", "new2"):
            with pytest.raises(OSError, match=f"kept as a-{tag}.ome"):
                save(name, tag)
        assert [content(path).read_text() for path in listing()] == ["new", "new2", "old"]

    @pytest.mark.parametrize("allowed", [0, 1])
    def test_nothing_is_deleted_if_no_further_rename_works(self, block, name, allowed):
        save(name, "old")
        block(lambda _, target: not (allowed and target.suffix == ".old"))
        with pytest.raises(OSError, match="Access is denied") as caught:
            save(name, "new")
        kept = dict(re.findall(r"The (old|new) one is kept as (\S+)\.", str(caught.value)))
        assert content(kept["new"]).read_text() == "new"
        assert content(kept.get("old", name)).read_text() == "old"

    def test_an_interruption_restores_the_old_result(self, block, name):
        save(name, "old")
        block(lambda source, target: source.name == target.name, KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt):
            save(name, "new")
        assert [content(path).read_text() for path in listing()] == ["new", "old"]


@pytest.fixture(params=[errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524])
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)


@pytest.mark.usefixtures("no_locks")
class TestWithoutLocks:
    def test_one_run_writes_at_a_time(self):
        with atomic.claiming("a.tif"):
            refusal = r"Another run is writing.*delete .*\.a\.tif\.owner"
            with pytest.raises(cslsm.InputError, match=refusal), atomic.claiming("a.tif"):
                pass
            save("a.tif", "new")
        assert listing() == ["a.tif"]

    def test_a_killed_run_on_this_computer_holds_nobody_up(self):
        with atomic.claiming("a.tif"):
            host, _, started = json.loads(Path(".a.tif.owner").read_text())
        with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
            pass
        for pid, start in ((ended.pid, started), (os.getpid(), started - 100)):
            Path(".a.tif.owner").write_text(json.dumps([host, pid, start]))
            Path(".a.tif.lock").touch()
            with atomic.claiming("a.tif"):
                pass
            assert not listing()

    @pytest.mark.parametrize("text", ['["another computer", 1, 0]', ""])
    def test_any_other_claim_expires(self, text):
        Path(".a.tif.owner").write_text(text)
        with pytest.raises(cslsm.InputError, match="expire"), atomic.claiming("a.tif"):
            pass
        os.utime(".a.tif.owner", (time.time() - 200,) * 2)
        with atomic.claiming("a.tif"):
            pass

    def test_a_live_claim_is_kept_fresh(self, monkeypatch):
        monkeypatch.setattr(atomic, "_HEARTBEAT", 0.005)
        with atomic.claiming("a.tif"):
            os.utime(".a.tif.owner", (0, 0))
            deadline = time.monotonic() + 10
            while not Path(".a.tif.owner").stat().st_mtime:
                assert time.monotonic() < deadline
                time.sleep(0.005)


@pytest.mark.parametrize("name", ["a.tif", "zlib.tif", "a.npy", "a.h5"])
def test_a_stack_is_not_read_on_from_the_file_that_replaced_it(frames, name):
    def write(data):
        with atomic.replacing(name, overwrite=True) as draft:
            if name == "a.h5":
                with h5py.File(draft, "w") as file:
                    file["shots"] = data
            elif name == "a.npy":
                np.save(draft, data)
            else:
                tifffile.imwrite(draft, data, compression="zlib" if "zlib" in name else None)

    write(frames)
    os.utime(name, (0, 0))
    stack = cslsm.read_stack(name)
    write(frames // 2)
    with pytest.raises(cslsm.InputError, match="replaced after it was opened"):
        stack[0]

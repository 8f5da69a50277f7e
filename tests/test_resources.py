import os
import stat
import sys

import numba
import psutil
import pytest

import cslsm
from cslsm import _jit, _resources
from cslsm.io.atomic import replacing

V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
V2 = "memory.max", "memory.current", "inactive_file"


@pytest.mark.parametrize(
    ("line", "top", "names", "no_limit"),
    [("4:memory:", "memory", V1, 2**63 - 4096), ("0::", "", V2, "max")],
)
def test_the_memory_check_heeds_a_jobs_cgroup(tmp_path, monkeypatch, line, top, names, no_limit):
    (step := tmp_path / top / "slurm/job_1/step_0").mkdir(parents=True)
    for folder, limit in ((step, no_limit), (step.parent, 500_000_000)):
        (folder / names[0]).write_text(f"{limit}\n")
        (folder / names[1]).write_text("400000000\n")
        (folder / "memory.stat").write_text(f"anon 300000000\n{names[2]} 100000000\n")
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/\n{line}/slurm/job_1/step_0\n")
    monkeypatch.setattr(_resources, "_OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(_resources, "_CGROUPS", tmp_path)
    _resources.require_memory(1.9e8, "This")
    with pytest.raises(cslsm.InputError, match=r"0\.2 GB is free.*cgroup"):
        _resources.require_memory(2.1e8, "This")


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_memory_check_heeds_ulimit(kind, use):
    process, kind = psutil.Process(), getattr(psutil, kind)
    before = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), use) + 500_000_000, before[1]))
    try:
        _resources.require_memory(1e8, "This")
        with pytest.raises(cslsm.InputError, match="ulimit"):
            _resources.require_memory(9e8, "This")
    finally:
        process.rlimit(kind, before)


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def double(x):
        return 2 * x

    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    assert _jit.kernel(double)(21) == 42


@pytest.mark.skipif(sys.platform == "win32", reason="it reads POSIX permissions")
def test_a_draft_is_not_made_in_a_folder_of_owner_only_rights(tmp_path):
    """On Windows, a store would keep them."""
    before = os.umask(0o022)
    try:
        with replacing(tmp_path / "a.zarr", overwrite=False) as draft:
            draft.mkdir()
            assert stat.S_IMODE(draft.parent.stat().st_mode) == 0o755
    finally:
        os.umask(before)

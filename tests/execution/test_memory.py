"""The memory guard, on mock machines and under real limits."""

import ctypes
import struct
import subprocess
import sys
from types import SimpleNamespace

import pytest

import saltus as sl
from saltus.execution import memory

MB = 10**6
UNLIMITED = 2**63 - 4096
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

MACHINES = {
    "no limit": (900, "0::/user", {"user/memory.max": "max", "user/memory.current": MB}),
    "container": (300, "0::/", {"memory.max": 400 * MB, "memory.current": 100 * MB}),
    "over its limit": (0, "0::/", {"memory.max": 400 * MB, "memory.current": 401 * MB}),
    "limit on a parent": (
        350,
        "0::/slurm/job/step",
        {
            "slurm/memory.max": 800 * MB,
            "slurm/job/memory.max": 500 * MB,
            "slurm/job/memory.current": 450 * MB,
            "slurm/job/memory.stat": f"anon 1\nactive_file {100 * MB}\ninactive_file {200 * MB}",
            "slurm/job/step/memory.max": "max",
            "slurm/other_job/memory.max": MB,
        },
    ),
    "version 1": (
        250,
        "5:cpu,cpuacct:/other\n4:hugetlb,memory:/job/step\n1:name=systemd:/other\n0::/",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": MB,
            "memory/job/memory.limit_in_bytes": 400 * MB,
            "memory/job/memory.usage_in_bytes": 200 * MB,
            "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {50 * MB}",
            "memory/job/step/memory.limit_in_bytes": UNLIMITED,
        },
    ),
    "version 1, mounted from within": (
        200,
        "4:memory:/docker/abc/inner",
        {
            "memory/memory.limit_in_bytes": 600 * MB,
            "memory/inner/memory.limit_in_bytes": 200 * MB,
        },
    ),
    "version 1, limited from out of sight": (
        100,
        "4:memory:/pod/abc",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": f"hierarchical_memory_limit {100 * MB}",
        },
    ),
}


@linux
@pytest.mark.parametrize("machine", MACHINES)
def test_control_groups(machine, tmp_path, monkeypatch):
    megabytes, membership, groups = MACHINES[machine]
    files = {"proc/self/cgroup": membership, "proc/meminfo": "MemAvailable:   878906 kB"}
    for name, content in (files | {f"cgroup/{k}": v for k, v in groups.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n", "utf-8")
    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "cgroup")
    assert round(memory.available_bytes() / MB) == megabytes


@linux
def test_a_result_beyond_ulimit_is_refused_and_one_within_it_is_not():
    script = """
import resource, psutil, saltus as sl
from saltus.execution.memory import require_memory
for kind, used in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
    before = resource.getrlimit(kind)
    limit = getattr(psutil.Process().memory_info(), used) + 500 * 10**6
    resource.setrlimit(kind, (limit, before[1]))
    require_memory(4e8 / 8, "this", "")
    try:
        require_memory(6e8 / 8, "this", "")
    except sl.ModelError as error:
        print(error)
    resource.setrlimit(kind, before)
"""
    pytest.importorskip("psutil")
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.count("0.6 GB of memory, and 0.5 GB is available") == 2


@pytest.mark.parametrize(("physical", "commit"), [(300, 700), (700, 300)])
def test_windows(physical, commit, monkeypatch):
    def status(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("I", 64)
        sizes = 8000 * MB, physical * MB, 9000 * MB, commit * MB, 2**47, 2**46, 0
        ctypes.memmove(pointer, struct.pack("2I7Q", 64, 50, *sizes), 64)
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(sl.ModelError, match=r"and 0\.3 GB is available"):
        sl.simulate(sl.models.sis(), range(100), n=10**6)

"""Refusing a result that would not fit, before any work is done."""

import contextlib
import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from saltus.errors import ModelError

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def available_bytes() -> float:
    """The least that the machine, `ulimit` or a control group leaves to this process."""
    limits = _windows() if sys.platform == "win32" else [*_machine(), *_ulimits(), *_cgroups()]
    return max(0, min(limits, default=math.inf))


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Raise unless `numbers` 8-byte values fit."""
    if numbers > 2**24 and 8 * numbers > (available := available_bytes()):
        raise ModelError(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} "
            f"GB is available. {advice}"
        )


def _machine() -> Iterator[int]:
    with contextlib.suppress(ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if (kilobytes := _table(PROC / "meminfo").get("MemAvailable")) is not None:
        yield 1024 * kilobytes


def _ulimits() -> Iterator[int]:
    import resource

    kilobytes = _table(PROC / "self/status")
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * kilobytes.get(used, 0)


def _cgroups() -> Iterator[int]:
    """A batch system sets its limit on the job's group, which is above that of the process."""
    paths = dict(
        re.findall(r"^\d+:(?:.*,)?(memory|)(?:,.*)?:(/.*)", _text(PROC / "self/cgroup"), re.M)
    )
    for controller, limit_file, usage_file, prefix in (
        ("", "memory.max", "memory.current", ""),  # version 2
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),  # version 1
    ):
        for group in _group_and_parents(CGROUPS / controller, paths.get(controller, "/")):
            if (limit := _text(group / limit_file)).isdigit():
                # Cached files count as used, but are dropped to make room.
                stat = _table(group / "memory.stat")
                cached = sum(stat.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                used = max(0, int(_text(group / usage_file) or 0) - cached)
                yield min(int(limit), stat.get("hierarchical_memory_limit", int(limit))) - used


def _group_and_parents(mount: Path, path: str) -> list[Path]:
    names = [name for name in path.split("/") if name not in ("", "..")]
    # A container may mount its own group as the root, while the path stays the host's.
    while names and not os.path.isdir(mount.joinpath(*names)):
        del names[0]
    return [mount.joinpath(*names[:depth]) for depth in range(len(names) + 1)]


class _MemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX, of the Windows API."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("ullAvailPhys", ctypes.c_uint64),
        ("ullTotalPageFile", ctypes.c_uint64),
        ("ullAvailPageFile", ctypes.c_uint64),
        ("ullTotalVirtual", ctypes.c_uint64),
        ("ullAvailVirtual", ctypes.c_uint64),
        ("ullAvailExtendedVirtual", ctypes.c_uint64),
    )


def _windows() -> list[int]:
    status = _MemoryStatus(dwLength=ctypes.sizeof(_MemoryStatus))
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):  # type: ignore[attr-defined]
        return []
    return [status.ullAvailPhys, status.ullAvailPageFile, status.ullAvailVirtual]


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes()).strip()
    except OSError:
        return ""


def _table(file: Path) -> dict[str, int]:
    return {name: int(n) for name, n in re.findall(r"^(\w+):?[ \t]+(\d+)", _text(file), re.M)}

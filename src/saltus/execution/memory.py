"""Refusing a result that would not fit, before any work is done."""

import contextlib
import math
import os
import re
from pathlib import Path

from saltus.errors import ModelError


def available_bytes() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, IndexError):
        kilobytes = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits.append(1024 * int(kilobytes[0]))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Raise unless `numbers` 8-byte values fit."""
    if numbers > 2**24 and 8 * numbers > (available := available_bytes()):
        raise ModelError(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} "
            f"GB is available. {advice}"
        )

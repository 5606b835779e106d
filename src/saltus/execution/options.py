"""Where a job runs, and what a running chunk can ask of it."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from saltus.checks import whole_number
from saltus.errors import ModelError


class Cancelled(Exception):
    """Raised inside a chunk that nobody is waiting for any more."""


@dataclass(frozen=True)
class Worker:
    """A chunk's view of its surroundings. On an executor it has only the defaults."""

    device: Any = field(default_factory=lambda: jax.local_devices()[0])
    cancelled: threading.Event = field(default_factory=threading.Event)
    report: Callable[[float], None] = lambda share: None
    """Takes the share of the chunk that is done."""

    @property
    def platform(self) -> str:
        return str(self.device.platform)

    def for_part(self, part: int, parts: int) -> "Worker":
        """The same worker, for one of several equal parts of its chunk."""
        return replace(self, report=lambda share: self.report((part + share) / parts))


@dataclass(frozen=True)
class Resources:
    devices: tuple[Any, ...]
    """A device for each thread; empty when an executor does the work."""
    executor: Any
    progress: bool | None
    checkpoint: str | None

    @property
    def platform(self) -> str:
        """What to size chunks for. A CPU's chunks are small enough for any remote worker."""
        return str(self.devices[0].platform) if self.devices else "cpu"


def make_resources(
    progress: Any, threads: Any, devices: Any, executor: Any, checkpoint: Any
) -> Resources:
    if progress not in (None, True, False):
        raise ModelError(f"progress must be True, False or None, got {progress!r}.")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise ModelError(f"checkpoint must be the path of a file, got {checkpoint!r}.")
    path = None if checkpoint is None else os.path.expanduser(checkpoint)
    if executor is None:
        return Resources(_device_per_thread(threads, devices), None, progress, path)
    if threads is not None or devices is not None:
        raise ModelError("an executor has its own workers; leave out threads and devices.")
    if not hasattr(executor, "submit"):
        raise ModelError(
            "executor must be a concurrent.futures executor or a dask.distributed.Client, "
            f"got {executor!r}."
        )
    return Resources((), executor, progress, path)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _device_per_thread(threads: Any, devices: Any) -> tuple[Any, ...]:
    chosen = _devices(devices)
    if threads is None:
        count = max(len(chosen), usable_cores() if chosen[0].platform == "cpu" else 1)
    else:
        count = whole_number(threads, "threads", most=4096)
        if devices is not None and count < len(chosen):
            raise ModelError(f"threads={count} cannot drive {len(chosen)} devices; leave it out.")
    return tuple(chosen[k % len(chosen)] for k in range(count))


def _devices(devices: Any) -> list[Any]:
    if devices is None:
        return jax.local_devices()
    if isinstance(devices, str):
        try:
            return jax.local_devices(backend=None if devices == "all" else devices)
        except RuntimeError as error:
            raise ModelError(f"devices={devices!r}: {error}") from None
    chosen = list(devices) if isinstance(devices, list | tuple) else [devices]
    if not all(isinstance(d, jax.Device) for d in chosen) or len({d.platform for d in chosen}) != 1:
        raise ModelError(
            "devices must be JAX devices of one platform, such as jax.devices(), or a platform's "
            f"name, got {devices!r}."
        )
    return chosen

"""The things that can run chunks: this process's threads, or the caller's executor."""

import concurrent.futures as futures
import contextlib
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np

from saltus.errors import ModelError
from saltus.execution.options import Resources, Worker, usable_cores

Arrays: TypeAlias = dict[str, np.ndarray]
Task: TypeAlias = Callable[[Worker], Arrays]
"""One chunk of work. It must pickle, to reach an executor."""


class Pool(Protocol):
    @property
    def workers(self) -> int: ...

    def submit(self, task: Task, report: Callable[[float], None]) -> futures.Future[Arrays]: ...


class Threads:
    """Compiled kernels release the GIL, so threads scale, and share one compilation."""

    def __init__(self, devices: tuple[Any, ...]) -> None:
        self.workers = len(devices)
        self.cancelled = threading.Event()
        self.executor = futures.ThreadPoolExecutor(self.workers, thread_name_prefix="saltus")
        self.free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in devices:
            self.free.put(device)

    def submit(self, task: Task, report: Callable[[float], None]) -> futures.Future[Arrays]:
        def run() -> Arrays:
            device = self.free.get()
            try:
                return task(Worker(device, self.cancelled, report))
            finally:
                self.free.put(device)

        return self.executor.submit(run)


class Remote:
    def __init__(self, executor: Any) -> None:
        self.client = executor if hasattr(executor, "get_executor") else None
        # Dask would hash each task to find duplicates, and there are none.
        self.executor = executor.get_executor(pure=False) if self.client else executor
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise ModelError(
                "JAX can deadlock in a forked process. Create the executor as "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )

    @property
    def workers(self) -> int:
        """Asked again and again, since a cluster's workers come and go."""
        if self.client is not None:
            return max(1, sum(self.client.nthreads().values()))
        return int(getattr(self.executor, "_max_workers", usable_cores()))

    def submit(self, task: Task, report: Callable[[float], None]) -> futures.Future[Arrays]:
        return self.executor.submit(run_chunk, task)


def run_chunk(task: Task) -> Arrays:
    return task(Worker())


@contextlib.contextmanager
def open_pool(resources: Resources) -> Iterator[Pool]:
    if resources.executor is not None:
        yield Remote(resources.executor)
        return
    threads = Threads(resources.devices)
    try:
        yield threads
    finally:
        # Not waiting keeps Ctrl-C prompt even in mid-compile. Threads stop at their next slice.
        threads.cancelled.set()
        threads.executor.shutdown(wait=False, cancel_futures=True)

"""Cut a job into chunks, run them, and hand their results over in order."""

import collections
import concurrent.futures as futures
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from saltus.execution.checkpoint import Checkpoint
from saltus.execution.workers import Arrays, Pool, Resources, Task, open_pool

if TYPE_CHECKING:
    from tqdm import tqdm

_AHEAD = 4
"""Chunks in flight per worker. The bound keeps memory flat however long the job."""
_WORTH_SPLITTING = 2048
"""Lanes idle at the end of a chunk, which in a smaller one costs more than balance gains."""
_SMALLEST = 128
"""Trajectories in a chunk that is kept small on purpose."""
_PATIENCE = 1.0
"""Seconds before a progress bar appears unasked."""


@dataclass(frozen=True)
class Job:
    total: int
    """Trajectories, over all sweep points."""
    largest: int
    """The most that one chunk can hold."""
    task: Callable[[int, int], Task]
    """The work for the trajectories from start to stop."""
    merge: Callable[[int, int, Arrays], None]
    boundary: Callable[[int, int], int] = lambda start, stop: stop
    """Where a chunk that would run from start to stop may really end."""


def run_job(job: Job, resources: Resources, checkpoint: Checkpoint | None) -> None:
    with closing(Progress(job.total, resources.progress)) as progress, open_pool(resources) as pool:
        _Run(job, pool, checkpoint, progress).to_the_end()


def chunk_size(job: Job, workers: int, saving: bool, elastic: bool) -> int:
    """Equal shares for the workers, in several rounds if the job is large enough."""
    rounds = 16 if saving else 8 if workers > 1 or elastic else 1
    rounds = max(1, min(rounds, job.total // (workers * _WORTH_SPLITTING)))
    if saving:  # even a few trajectories can be hours of work
        rounds = max(rounds, min(8, job.total // (workers * _SMALLEST)))
    rounds = max(rounds, math.ceil(job.total / (workers * job.largest)))
    return math.ceil(job.total / (workers * rounds))


class Progress:
    """A progress bar, for runs that turn out to be long."""

    def __init__(self, total: int, wanted: bool | None, unit: str = "paths") -> None:
        self.total, self.unit = total, unit
        self.bar: tqdm | None = None
        self.wanted = _someone_is_watching() if wanted is None else wanted
        self.due = time.monotonic() + (_PATIENCE if wanted is None else 0)

    def show(self, done: float) -> None:
        if self.bar is None and self.wanted and time.monotonic() >= self.due:
            self.bar = self._open(int(done))
        if self.bar is not None:
            self.bar.total = self.total
            self.bar.update(int(done) - self.bar.n)

    def _open(self, done: int) -> "tqdm":
        from tqdm.auto import tqdm

        return tqdm(
            total=self.total, initial=done, unit=f" {self.unit}", unit_scale=True, smoothing=0.05
        )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _failed(future: futures.Future[Arrays]) -> bool:
    return future.cancelled() or future.exception() is not None


class _Run:
    def __init__(
        self, job: Job, pool: Pool, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self.job, self.pool, self.checkpoint, self.progress = job, pool, checkpoint, progress
        self.stored = checkpoint.finished() if checkpoint else {}
        self.workers, self.counted = pool.workers, time.monotonic()
        self.unmerged: collections.deque[tuple[int, int]] = collections.deque()
        self.running: dict[futures.Future[Arrays], tuple[int, int]] = {}
        self.results: dict[int, Arrays] = {}
        self.submitted = 0
        self.shares: dict[tuple[int, int], float] = {}
        self.done = sum(stop - start for start, stop in self.stored.items())

    def ranges(self) -> Iterator[tuple[int, int]]:
        start, walls = 0, collections.deque([*sorted(self.stored), self.job.total])
        while start < self.job.total:
            while walls[0] < start:
                walls.popleft()
            if start in self.stored:
                stop = self.stored[start]
            else:
                stop = min(self.job.boundary(start, start + self.next_size()), walls[0])
                self.submitted += stop - start
            yield start, stop
            start = stop

    def next_size(self) -> int:
        size = chunk_size(self.job, self.workers, self.checkpoint is not None, self.pool.elastic)
        if self.pool.starting:
            # Chunks start small and grow, so that the first workers leave work for the rest.
            size = min(size, max(_SMALLEST, self.submitted // (_AHEAD * self.workers)))
        return size

    def to_the_end(self) -> None:
        try:
            for span in self.ranges():
                self.unmerged.append(span)
                if span[0] not in self.stored:
                    report = functools.partial(self.shares.__setitem__, span)
                    self.running[self.pool.submit(self.job.task(*span), report)] = span
                while len(self.unmerged) >= _AHEAD * self.workers:
                    self.collect()
            while self.unmerged:
                self.collect()
        finally:
            for future in self.running:
                future.cancel()

    def collect(self) -> None:
        """Save chunks as they finish, but merge them in order, so that rounding repeats."""
        ready = self.unmerged[0][0] in self.stored or self.unmerged[0][0] in self.results
        wait = 0 if ready else 0.1
        futures.wait(self.running, wait, futures.FIRST_COMPLETED)
        # `wait` leaves out the futures that a shutdown cancels. Those that raise go last.
        for future in sorted((f for f in self.running if f.done()), key=_failed):
            start, stop = span = self.running.pop(future)
            self.results[start] = future.result()
            if self.checkpoint:
                self.checkpoint.save(start, stop, self.results[start])
            self.shares.pop(span, None)
            self.done += stop - start
        start, stop = self.unmerged[0]
        if start in self.results:
            self.job.merge(*self.unmerged.popleft(), self.results.pop(start))
        elif self.checkpoint and start in self.stored:
            self.job.merge(*self.unmerged.popleft(), self.checkpoint.load(start))
        partly = sum(share * (b - a) for (a, b), share in list(self.shares.items()))
        self.progress.show(self.done + partly)
        if time.monotonic() - self.counted > 1:
            self.workers, self.counted = self.pool.workers, time.monotonic()

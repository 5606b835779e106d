"""Compiling the lane loop once, and driving it through a chunk in short slices."""

import functools
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from saltus.execution.workers import Cancelled, Worker
from saltus.sampling.collector import Chunk
from saltus.sampling.loop import EMPTY, JUMPS, RUNNING, Loop, LoopState
from saltus.sampling.model import kernel_settings

SLICE_SECONDS = 0.15
"""How long the host waits between looks at Ctrl-C, failures and progress."""
_LEAST_BUDGET = 32
_LONG_PATH = 2**20
_compiling = threading.Lock()


def compiled(loop: Loop, inputs: object, output_rows: int, worker: Worker) -> tuple[Callable, Any]:
    """`loop.run` for inputs of these shapes, and the state that it starts from."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), inputs)
    with _compiling:
        kernel, blank = _compiled(loop, shapes, output_rows, worker.device)
    return kernel, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank)


@functools.lru_cache(maxsize=64)
def _compiled(
    loop: Loop, chunk: Chunk, output_rows: int, device: jax.Device
) -> tuple[jax.stages.Compiled, LoopState]:
    shapes = loop.shapes(chunk, output_rows)
    here = jax.sharding.make_single_device_sharding(device)
    options = loop.backend.compiler_options
    run = jax.jit(loop.run, in_shardings=here, donate_argnums=(0, 1), compiler_options=options)
    try:
        return run.lower(shapes, chunk, np.int64(0), np.int32(0)).compile(), shapes
    except jax.errors.JaxRuntimeError as error:
        if not loop.backend.tuned:
            raise
        message = f"this XLA refused saltus's tuning, so runs will be slower: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        plain = replace(loop, backend=replace(loop.backend, tuned=False))
        return _compiled(plain, chunk, output_rows, device)


def budgets(loop: Loop, worker: Worker) -> Iterator[np.int64]:
    """The steps of each slice. The first take some milliseconds, and then the clock sets them."""
    model = loop.collector.step.model
    cost = (1 + max(len(model.laws), model.species) // 8) * (100 if model.leaps else 1)
    budget = 2**21 / (loop.backend.lanes * cost)
    while not worker.cancelled.is_set():
        began, budget = time.perf_counter(), max(budget, _LEAST_BUDGET)
        yield np.int64(budget)
        budget *= min(SLICE_SECONDS / (time.perf_counter() - began), 8)
    raise Cancelled


def run_kernel(
    loop: Loop,
    chunk: Chunk,
    output_rows: int,
    worker: Worker,
    inspect: Callable[[np.ndarray], None] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The output, and each trajectory's ending. `inspect` sees the endings after every slice."""
    count, solo = int(chunk.size), -1
    with kernel_settings():
        kernel, state = compiled(loop, chunk, output_rows, worker)
        for budget in budgets(loop, worker):
            state, chunk = kernel(state, chunk, budget, np.int32(solo))
            unfinished = count - int(state.issued) + np.count_nonzero(_phases(state) != EMPTY)
            worker.report(1 - unfinished / count)
            if inspect is not None:
                inspect(np.asarray(state.endings)[:count])
            if not unfinished:
                break
            if inspect is not None and loop.backend.few:
                solo = _runaway_lane(state, count)
    return np.asarray(state.output), np.asarray(state.endings)[:count]


def _phases(state: LoopState) -> np.ndarray:
    return np.asarray(state.lanes.phase)


def _runaway_lane(state: LoopState, count: int) -> int:
    """A lane to run ahead by itself, or -1.

    Paths that grow far longer than any finished one may be running away. Alone, one of them gets
    to `max_jumps` in seconds; in step with all the other lanes it would take a minute.
    """
    low, high = (np.asarray(word, float) for word in state.lanes.lane.draws)
    running = _phases(state) == RUNNING
    moves = np.where(running, low + high * 2**32, 0)
    longest_finished = np.asarray(state.endings)[:count, JUMPS].max()
    return int(moves.argmax()) if moves.max() > max(_LONG_PATH, 8 * longest_finished) else -1

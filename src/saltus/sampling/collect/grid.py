"""Recording every trajectory at fixed times, which several questions start from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from saltus.execution.workers import Worker
from saltus.sampling.backend import Backend, backend_for
from saltus.sampling.batch import Batch, Outcome, power_of_two
from saltus.sampling.collector import Chunk, Collector, Write
from saltus.sampling.lane import Lane, Step
from saltus.sampling.lowering import Lowered
from saltus.sampling.tables import take

_LARGEST_OUTPUT = 2**24


class Slots(NamedTuple):
    first_row: Any
    filled: Any


class Recorder(Collector):
    @property
    def width(self) -> int:
        return self.step.row_width

    def start(self, lane: Lane, place: Any) -> Slots:
        return Slots(place[0], jnp.int32(0))

    def stop(self, tally: Slots, chunk: Chunk) -> Any:
        return take(chunk.times, jnp.minimum(tally.filled, chunk.time_count - 1))

    def serve(
        self, lane: Lane, tally: Slots, stop: Any, chunk: Chunk
    ) -> tuple[Lane, Slots, Any, Write]:
        write = Write(tally.first_row + tally.filled, self.step.row(lane, stop))
        filled = tally.filled + 1
        return lane, tally._replace(filled=filled), filled == chunk.time_count, write

    def summary(self, lane: Lane, tally: Slots) -> Any:
        return tally.filled.astype(jnp.float64)[None]


@dataclass(frozen=True, eq=False)
class Recording:
    step: Step
    lowered: Lowered
    times: np.ndarray

    def _rows(self, backend: Backend) -> int:
        """Room for a few generations of lanes. It must not depend on n, or that would recompile."""
        width, slots = self.step.row_width, power_of_two(len(self.times))
        wanted = min(4 * backend.lanes * slots, max(_LARGEST_OUTPUT, backend.output) // width)
        return max(backend.output // width, wanted, slots)

    def largest_batch(self, backend: Backend) -> int:
        return min(backend.trajectories, self._rows(backend) // len(self.times))

    def run(self, batch: Batch, worker: Worker) -> tuple[np.ndarray, Outcome]:
        """The rows, (trajectories, times, width), with NaN from a failure on."""
        count, slots = len(batch), len(self.times)
        outcome = batch.run(
            Recorder(self.step),
            self.lowered,
            worker,
            self.times,
            places=(np.arange(count) * slots,),
            output_rows=self._rows(backend_for(worker.platform, self.step.model)),
        )
        rows = outcome.output[: count * slots].reshape(count, slots, -1)
        if outcome.status.any():
            rows = np.where((np.arange(slots) < outcome.summary)[..., None], rows, np.nan)
        return rows, outcome

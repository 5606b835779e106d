"""What a question must provide to the lane loop, and what the loop is given to work on."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from saltus.errors import Status
from saltus.sampling.lane import Lane, Step


class Chunk(NamedTuple):
    """The inputs of a kernel. Tables have a fixed size, of which `count` rows are in use."""

    count: Any
    seed: Any
    max_jumps: Any
    start_time: Any
    fresh: Any
    times: Any
    """The times of interest, padded."""
    time_count: Any
    ids: Any
    """(trajectories, 2): the number of the trajectory, and of its sweep point."""
    starts: Any
    coefficients: Any
    places: Any
    """(trajectories, 3) integers, for the collector's own use. The first is where it writes."""


class Write(NamedTuple):
    index: Any
    """The row of the output to write, or -1."""
    row: Any


@dataclass(frozen=True)
class Collector:
    """All methods are for one trajectory. `tally` is the collector's own state for it."""

    step: Step
    adds: ClassVar[bool] = False
    """Whether writes add to the output, or replace it."""

    @property
    def width(self) -> int:
        """The length of a row of the output."""
        return 1

    def start(self, lane: Lane, place: Any) -> Any:
        return ()

    def stop(self, tally: Any, chunk: Chunk) -> Any:
        """The lane waits for `serve` rather than make a move that ends after this time."""
        return chunk.times[0]

    def halts(self, lane: Lane, tally: Any) -> Any:
        """Whether the lane must wait for `serve` whatever the time. Asked at every step."""
        return jnp.bool(False)

    def excused(self, lane: Lane, tally: Any, status: Any) -> Any:
        """`status`, unless the lane has halted and so needs no valid rates to go on with."""
        moot = self.halts(lane, tally) & (status == Status.INVALID_PROPENSITY)
        return jnp.where(moot, 0, status)

    def observe(self, lane: Lane, tally: Any) -> tuple[Any, Write | None]:
        """Take note of the move that the lane is about to make. Asked at every step."""
        return tally, None

    def serve(
        self, lane: Lane, tally: Any, stop: Any, chunk: Chunk
    ) -> tuple[Lane, Any, Any, Write | None]:
        """Attend to a waiting lane: its new self and tally, whether it is finished, and a write."""
        return lane, tally, jnp.bool(True), None

    def summary(self, lane: Lane, tally: Any) -> Any:
        """A vector to keep from a finished trajectory."""
        return jnp.zeros(0)

"""Integrating each trajectory over time, and restarting those that break a condition."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from saltus.network.evaluate import evaluate, holds
from saltus.network.expression import Expr
from saltus.sampling.bits import uniform
from saltus.sampling.collector import Chunk, Collector, Write
from saltus.sampling.lane import NEVER, RESTART_STREAM, Lane, masked
from saltus.sampling.tables import take


class Integrals(NamedTuple):
    origin: Any
    """The outputs at the start. Integrating the distance from here avoids cancellation."""
    first: Any
    second: Any
    restarts: Any
    place: Any
    """The first row of its histograms, and the first row and the size of its population."""


@dataclass(frozen=True)
class Integrator(Collector):
    given: Expr | None
    observables: tuple[Expr, ...]
    cross: bool
    bins: tuple[tuple[int, int, int], ...]
    """(variable, first bin, limit) for each histogram."""
    adds: ClassVar[bool] = True

    def _outputs(self, lane: Lane) -> Any:
        model = self.step.model
        values = model.values(lane.x, lane.coef)
        derived = [jnp.float64(evaluate(expr, values))[None] for expr in self.observables]
        return jnp.concatenate([model.stack(lane.x)[: model.species], *derived])

    def start(self, lane: Lane, place: Any) -> Integrals:
        origin = self._outputs(lane)
        second = jnp.zeros(origin.shape * (1 + self.cross))
        return Integrals(origin, jnp.zeros_like(origin), second, jnp.float64(0), tuple(place))

    def halts(self, lane: Lane, tally: Integrals) -> Any:
        if self.given is None:
            return jnp.bool(False)
        return ~holds(self.given, self.step.model.values(lane.x, lane.coef))

    def observe(self, lane: Lane, tally: Integrals) -> tuple[Integrals, Write | None]:
        return self._held(lane, tally, self.step.end(lane) - lane.t)

    def _held(self, lane: Lane, tally: Integrals, span: Any) -> tuple[Integrals, Write | None]:
        away = self._outputs(lane) - tally.origin
        if self.observables:  # one may be infinite in the very state that `given` rules out
            away = jnp.where(span > 0, away, 0.0)
        square = jnp.outer(away, away) if self.cross else away * away
        tally = tally._replace(first=tally.first + span * away, second=tally.second + span * square)
        if not self.bins:
            return tally, None
        rows = [
            first + jnp.clip(jnp.round(lane.x[i]), 0, limit + 1).astype(jnp.int32)
            for i, first, limit in self.bins
        ]
        return tally, Write(tally.place[0] + jnp.stack(rows), jnp.full(len(rows), span))

    def serve(
        self, lane: Lane, tally: Integrals, stop: Any, chunk: Chunk
    ) -> tuple[Lane, Integrals, Any, Write | None]:
        lost = self.halts(lane, tally)
        tally, write = self._held(lane, tally, jnp.where(lost, 0.0, stop - lane.t))
        if self.given is None:
            return self._at(lane, stop), tally, ~lost, write
        _, first, size = tally.place
        donor = first + (uniform(lane.random(RESTART_STREAM)) * size).astype(jnp.int32)
        reborn = lane._replace(x=self.step.model.split(take(chunk.starts, donor)))
        reborn = reborn._replace(move=self.step.start(reborn, jnp.bool(False)))
        # A leap that is cut short may end where the condition fails, which no donor may do.
        ended = self._at(lane, stop)
        ended = masked(self.halts(ended, tally), lane, ended)
        return (
            masked(lost, reborn, ended),
            tally._replace(restarts=tally.restarts + lost),
            ~lost,
            write,
        )

    def _at(self, lane: Lane, time: Any) -> Lane:
        return lane._replace(x=self.step.state_at(lane, time))

    def summary(self, lane: Lane, tally: Integrals) -> Any:
        absorbed = self.step.end(lane) >= NEVER
        parts = (
            absorbed[None],
            tally.restarts[None],
            tally.origin,
            tally.first,
            tally.second.ravel(),
        )
        return jnp.concatenate(parts)

"""Rates that depend on `t`, exactly, by thinning (Lewis and Shedler, 1979).

Candidates arrive at the rates' upper bounds over a window of time, and each is kept with
probability rate / bound. The bounds come from interval arithmetic, so no pulse is too narrow.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from saltus.errors import Status
from saltus.sampling.bits import uniform
from saltus.sampling.lane import LATEST, NOTHING, THINNING_STREAM, Lane, Step, status_if
from saltus.sampling.steps.exact import Race, unpack
from saltus.sampling.steps.windows import (
    FIRST_WIDTH,
    just_after,
    next_width,
    rate_bounds,
    rates_are_valid,
    window_edge,
)


class Candidate(NamedTuple):
    end: Any
    reaction: Any
    width: Any


@dataclass(frozen=True)
class Thinning(Step):
    inner: Race

    def start(self, lane: Lane, fresh: Any) -> Candidate:
        return Candidate(lane.t, jnp.int64(NOTHING), jnp.float64(FIRST_WIDTH))

    def propose(self, lane: Lane) -> Candidate:
        model, t, width = self.model, lane.t, lane.move.width
        edge = window_edge(t, width)
        low, high = rate_bounds(model, lane, edge)
        least, most = model.total(low), model.total(high)
        tight = (most < jnp.inf) & (((most - least) * width <= 1) | (most <= 1.5 * least))
        # Where a rate may dip below zero, look often enough to catch it doing so.
        careful = (model.fold(jnp.minimum, low, jnp.inf) >= 0) | (16 * width <= jnp.maximum(t, 1))
        usable = (tight & careful) | (edge <= just_after(t))

        wait, reaction = unpack(self.inner.race(lane, high))
        crossed = t + wait >= edge
        end = jnp.where(usable, jnp.where(crossed, edge, t + wait), t)
        keep = usable & ~crossed & survives(self, lane, reaction, high, end)
        valid = rates_are_valid(model, lane.x, lane.coef, t)
        return Candidate(
            jnp.where(valid, end, jnp.nan),
            jnp.where(keep, reaction, NOTHING),
            next_width(width, usable, crossed),
        )

    def end(self, lane: Lane) -> Any:
        return lane.move.end

    def fired(self, lane: Lane) -> Any:
        return lane.move.reaction

    def fault(self, lane: Lane, time: Any) -> Any:
        # A rate can turn bad between the last move and the end of the run.
        valid = rates_are_valid(self.model, lane.x, lane.coef, time)
        spoilt = (self.end(lane) > time) & ~valid & (time < LATEST)
        return status_if(spoilt, Status.INVALID_PROPENSITY, super().fault(lane, time))


def survives(step: Step, lane: Lane, reaction: Any, bound: Any, time: Any) -> Any:
    """Whether to keep a candidate for `reaction` at `time`, which arrived at the rates `bound`."""
    model = step.model
    rate = model.pick(model.rates(lane.x, lane.coef, time), reaction)
    return uniform(lane.random(THINNING_STREAM)) * model.pick(bound, reaction) < rate

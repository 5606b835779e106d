"""Events, around any other step.

Triggers are looked at after every move. A move that would pass an instant at which a condition
on `t` changes is cut short there, which is exact because waiting times have no memory.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from saltus.errors import Status
from saltus.network.counts import is_count
from saltus.network.evaluate import evaluate, holds
from saltus.network.expression import COMPARISONS, Call, Expr, Time, uses_time, walk
from saltus.network.intervals import truth_bounds
from saltus.sampling.lane import EVENT, NOTHING, Lane, Step, masked, status_if, unwrapped
from saltus.sampling.steps.windows import (
    FIRST_WIDTH,
    just_after,
    just_before,
    next_width,
    window_edge,
)

MAX_CASCADE = 10_000
"""The most events that may fire in a row at one instant."""
_INNER, _CUT = -1, -2


class Trigger(NamedTuple):
    armed: Any
    """The condition was false when last looked at."""
    queued: Any
    values: tuple[Any, ...]


class Agenda(NamedTuple):
    inner: Any
    end: Any
    next: Any
    """The number of the event that fires next, or _INNER, or _CUT."""
    triggers: tuple[Trigger, ...]
    cascade: Any
    width: Any
    fault: Any
    opening: Any


@dataclass(frozen=True)
class WithEvents(Step):
    inner: Step
    watched: tuple[Expr, ...]
    """More conditions, at whose changes in time a move must end."""
    whole_counts: bool

    def start(self, lane: Lane, fresh: Any) -> Agenda:
        values, zero = self.model.values(lane.x, lane.coef), jnp.float64(0)
        triggers = tuple(
            Trigger(
                armed=~holds(event.when, values, lane.t) | (fresh & event.at_start),
                queued=jnp.bool(False),
                values=(zero,) * len(event.assignments),
            )
            for event in self.model.events
        )
        inner, width = self.inner.start(lane, fresh), jnp.float64(FIRST_WIDTH)
        return Agenda(
            inner, lane.t, jnp.int32(_INNER), triggers, jnp.int32(0), width, jnp.int32(0), fresh
        )

    def propose(self, lane: Lane) -> Agenda:
        agenda = lane.move
        inner = self.inner.propose(unwrapped(lane))
        inner_end = self.inner.end(lane._replace(move=inner))
        limit, width = self._calm_until(lane, inner_end)
        cut = inner_end >= limit
        end, upcoming = jnp.where(cut, limit, inner_end), jnp.where(cut, _CUT, _INNER)

        triggers, valid = self._looked_at(lane), jnp.bool(True)
        for k, trigger in reversed(list(enumerate(triggers))):
            upcoming = jnp.where(trigger.queued, k, upcoming)
            valid = jnp.where(trigger.queued, self._valid(k, trigger), valid)
        cascade = jnp.where(upcoming >= 0, agenda.cascade + 1, 0)
        fault = status_if(cascade > MAX_CASCADE, Status.EVENT_LOOP)
        fault = status_if(~valid, Status.INVALID_COUNT, fault)
        end = jnp.where(upcoming >= 0, jnp.where(fault == 0, lane.t, jnp.nan), end)
        opening, upcoming = agenda.opening & (upcoming >= 0), upcoming.astype(jnp.int32)
        return Agenda(inner, end, upcoming, triggers, cascade, width, fault, opening)

    def _looked_at(self, lane: Lane) -> tuple[Trigger, ...]:
        values, triggers = self.model.values(lane.x, lane.coef), []
        for k, (event, old) in enumerate(zip(self.model.events, lane.move.triggers, strict=True)):
            true = holds(event.when, values, lane.t)
            waiting = old.queued & (lane.move.next != k) & (true | event.persistent)
            now = tuple(jnp.float64(evaluate(e, values, lane.t)) for _, e in event.assignments)
            kept = masked(waiting, old.values, now) if event.values_at_trigger else now
            triggers.append(Trigger(~true, waiting | (true & old.armed), kept))
        return tuple(triggers)

    def _valid(self, k: int, trigger: Trigger) -> Any:
        def allowed(name: str, value: Any) -> Any:
            if self.model.index[name] >= self.model.species:
                return ~jnp.isnan(value)
            return is_count(value, jnp) if self.whole_counts else (value >= 0) & (value < jnp.inf)

        checks = map(allowed, self.model.events[k].set, trigger.values)
        return functools.reduce(jnp.logical_and, checks)

    def _calm_until(self, lane: Lane, inner_end: Any) -> tuple[Any, Any]:
        """A time before which no condition changes by itself, and the next window's width."""
        t, width, values = lane.t, lane.move.width, self.model.values(lane.x, lane.coef)
        timed = [c for c in (*(e.when for e in self.model.events), *self.watched) if uses_time(c)]
        edge, searched = jnp.float64(jnp.inf), []
        for condition in timed:
            thresholds = _thresholds(condition)
            if thresholds is None:
                searched.append(condition)
            for threshold in thresholds or ():
                at = evaluate(threshold, values)
                edge = jnp.minimum(edge, jnp.where(at == t, just_after(t), _if_ahead(at, t)))
        if not searched:
            return edge, width
        # With no formula for the instant, narrow a window until the change is one float away.
        window = window_edge(t, width)
        edge = jnp.minimum(edge, window)
        spans = [truth_bounds(condition, values, t, just_before(edge)) for condition in searched]
        calm = functools.reduce(jnp.logical_and, (always == maybe for always, maybe in spans))
        usable = calm | (edge <= just_after(t))
        return jnp.where(usable, edge, t), next_width(width, usable, inner_end >= window)

    def end(self, lane: Lane) -> Any:
        return lane.move.end

    def fired(self, lane: Lane) -> Any:
        own = jnp.where(lane.move.next == _CUT, NOTHING, EVENT)
        return jnp.where(lane.move.next == _INNER, self.inner.fired(unwrapped(lane)), own)

    def commit(self, lane: Lane) -> Lane:
        model, agenda = self.model, lane.move
        x = masked(agenda.next == _CUT, self.state_at(lane, agenda.end), lane.x)
        x = masked(agenda.next == _INNER, self.inner.commit(unwrapped(lane)).x, x)
        for k, (event, trigger) in enumerate(zip(model.events, agenda.triggers, strict=True)):
            for name, value in zip(event.set, trigger.values, strict=True):
                i = model.index[name]
                value = jnp.round(value) if self.whole_counts and i < model.species else value
                x = model.assign(x, i, jnp.where(agenda.next == k, value, x[i]))
        return lane._replace(x=x, t=agenda.end)

    def state_at(self, lane: Lane, time: Any) -> Any:
        return self.inner.state_at(unwrapped(lane), time)

    def opening(self, lane: Lane) -> Any:
        return lane.move.opening

    def fault(self, lane: Lane, time: Any) -> Any:
        agenda = lane.move
        # An event that is due may yet repair whatever is wrong with the rates.
        pending = (agenda.next >= 0) | (agenda.end <= time)
        return jnp.where(pending, agenda.fault, self.inner.fault(unwrapped(lane), time))


def _if_ahead(at: Any, t: Any) -> Any:
    return jnp.where(at > t, at, jnp.inf)


def _thresholds(condition: Expr) -> list[Expr] | None:
    """What `t` is compared with, if every mention of it is of the plain form `t >= ...`."""
    nodes = list(walk(condition))
    thresholds = [
        other
        for node in nodes
        if isinstance(node, Call) and node.op in COMPARISONS
        for clock, other in (node.args, node.args[::-1])
        if isinstance(clock, Time) and not uses_time(other)
    ]
    return thresholds if len(thresholds) == nodes.count(Time()) else None

"""The law in time: from one output time or stop to the next, with the events in between."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from saltus.errors import Status, first_failure
from saltus.network.analysis import sets_counts, varies_smoothly
from saltus.network.counts import is_count
from saltus.network.expression import Expr
from saltus.network.kinetics import named_values
from saltus.theory.markov.chain import Chain
from saltus.theory.master import propagate
from saltus.theory.master.propagate import Flow
from saltus.theory.master.question import Problem
from saltus.theory.master.states import chain_at, locate, states_where
from saltus.theory.schedule import Timetable, jump, timetable
from saltus.theory.switches import safe_step, shapes

MAX_IMPLICIT_STEPS = 100_000


class Progress(NamedTuple):
    t: Any
    law: Any
    """Of the paths that have neither arrived nor left the space."""
    lost: Any
    """By the state from which it left."""
    arrived: Any
    """By outcome."""
    arrival_time: Any
    """The sum of time * probability over those arrivals."""
    step: Any
    status: Any


class Stretch(NamedTuple):
    """The rules between two stops, and the times within which they hold."""

    params: Mapping[str, Any]
    earliest: Any
    latest: Any


def outcomes_at(problem: Problem, until: Sequence[Expr], params: Mapping[str, Any]) -> Any:
    """The states at which each condition is the first to hold, (outcomes, states)."""
    held = [states_where(expr, problem.network, problem.space, params) for expr in until]
    masks = jnp.array(held, bool).reshape(len(until), len(problem.law))
    return masks & (jnp.cumsum(masks, axis=0) == 1)


def evolve(
    problem: Problem,
    times: Any,
    observe: Callable[[Progress, Mapping[str, Any]], Any],
    until: Sequence[Expr] = (),
) -> tuple[Any, Progress]:
    """`observe(progress, params)` at each of the sorted `times`, and the last progress."""
    zero, none = jnp.zeros((), problem.law.dtype), jnp.zeros(len(until), problem.law.dtype)
    start = Progress(zero, problem.law, 0 * problem.law, none, none, zero, jnp.int32(Status.OK))
    if problem.plan.stops:
        return _evolve_with_stops(problem, times, observe, until, start)
    stretch = Stretch(problem.params, zero, jnp.inf)

    def visit(now: Progress, t: Any) -> tuple[Progress, Any]:
        now = _advance(problem, until, stretch, now, t)
        return now, observe(_tidied(now), problem.params)

    start = _collect(start, outcomes_at(problem, until, problem.params))
    end, seen = jax.lax.scan(visit, start, times)
    return seen, _tidied(end)


def _evolve_with_stops(
    problem: Problem,
    times: Any,
    observe: Callable[[Progress, Mapping[str, Any]], Any],
    until: Sequence[Expr],
    start: Progress,
) -> tuple[Any, Progress]:
    stops = problem.plan.stops
    table = timetable(problem.network, problem.params, times[-1], stops)
    ends = jnp.append(table.stop.before[1:], jnp.inf)

    def cross(now: Progress, k: Any) -> Progress:
        row = table.row(k)
        now = _after_events(problem, row, now) if sets_counts(problem.network) else now
        now = now._replace(step=jnp.zeros_like(now.step))
        return _collect(now, outcomes_at(problem, until, row.params))

    def visit(now: Progress, entry: tuple[Any, Any, Any]) -> tuple[Progress, Any]:
        t, k, is_stop = entry
        row, used = table.row(k), jnp.isfinite(t)
        stretch = Stretch(row.params, jnp.where(used, row.stop.after, now.t), ends[k])
        moved = _advance(problem, until, stretch, now, jnp.where(used, t, now.t))
        now = jax.tree.map(lambda new, old: jnp.where(used, new, old), moved, now)
        now = jax.lax.cond(is_stop & used, cross, lambda now, _: now, now, k + 1)
        return now, observe(_tidied(now), row.params)

    # Each stop comes last among the entries of the stretch that it ends.
    stretches = jnp.concatenate([table.stretch_of(times), jnp.arange(stops - 1)])
    order = jnp.argsort(stretches, stable=True)
    entries = jnp.concatenate([times, table.time[1:]])[order], stretches[order], order >= len(times)
    start = cross(start._replace(status=table.status.max()), 0)
    end, seen = jax.lax.scan(visit, start, entries)
    outputs = jnp.argsort(order)[: len(times)]
    return jax.tree.map(lambda leaf: leaf[outputs], seen), _tidied(end)


def _advance(
    problem: Problem, until: Sequence[Expr], stretch: Stretch, now: Progress, t: Any
) -> Progress:
    outcomes = outcomes_at(problem, until, stretch.params)
    span = jnp.where(now.status == Status.OK, t - now.t, 0.0)
    flow, finished, step = _flow(problem, outcomes.any(axis=0), stretch, now, span)
    status = first_failure(
        (True, now.status),
        (flow.invalid != 0, Status.INVALID_PROPENSITY),
        # An output can come a rounding error before its stop. Unsorted traced times fail here.
        (~finished | ~(span >= -8 * jnp.finfo(span.dtype).eps * t), Status.SOLVER_FAILED),
    )
    waited = span * (outcomes @ flow.dwell)
    now = Progress(
        t, flow.law, now.lost + flow.lost, now.arrived, now.arrival_time - waited, step, status
    )
    return _collect(now, outcomes)


def _flow(
    problem: Problem, stopped: Any, stretch: Stretch, now: Progress, span: Any
) -> tuple[Flow, Any, Any]:
    """(flow, whether it finished, the next step) by the method that suits the rates."""
    network, plan, space = problem.network, problem.plan, problem.space
    smooth = varies_smoothly(network)

    def clock(s: Any) -> Any:
        t = now.t + s * span if smooth else stretch.earliest
        return t + jax.lax.stop_gradient(jnp.clip(t, stretch.earliest, stretch.latest) - t)

    def chain(s: Any) -> Chain:
        return chain_at(network, space, stretch.params, clock(s)).stopped_at(stopped).scaled(span)

    if not (smooth or plan.stiff):
        return *propagate.uniformized(chain(0.0), now.law, plan.max_steps), now.step
    length = jnp.maximum(jax.lax.stop_gradient(span), jnp.finfo(span.dtype).tiny ** 0.5)

    def shorten(s: Any, h: Any) -> Any:
        if not plan.stiff:  # a derivative can be unstable in states where the law is still zero
            h = jnp.minimum(h, 1.6 / chain(s).exit.max().clip(0))
        if not shapes(network):
            return h
        values = named_values(network, space.counts, stretch.params)
        safe = safe_step(network, values, clock(s), h * length)
        return jnp.where(safe < h * length, safe / length, h)

    if not plan.stiff:
        step, order, most = propagate.explicit_step(chain), 5, plan.max_steps
    elif smooth:
        order, most = 6 if span.dtype == jnp.float64 else 4, MAX_IMPLICIT_STEPS
        step = propagate.extrapolated_step(chain, plan.block, order)
    else:
        step, order, most = propagate.laguerre_step(chain(0.0), plan.block), 12, MAX_IMPLICIT_STEPS
    cautious = 1 / jnp.maximum(chain(0.0).exit.max(), 1.0)
    first = jax.lax.stop_gradient(jnp.where(now.step > 0, now.step / length, cautious))
    accuracy = jnp.maximum(jnp.minimum(problem.tolerance, 1e-6), 100 * jnp.finfo(span.dtype).eps)
    flow, finished, h = propagate.adaptive(step, order, shorten, now.law, first, accuracy, most)
    return flow, finished, jnp.where(span > 0, h * length, now.step)


def _collect(now: Progress, outcomes: Any) -> Progress:
    """Take the paths that have arrived out of the law."""
    arrived = outcomes @ now.law
    return now._replace(
        law=jnp.where(outcomes.any(axis=0), 0.0, now.law),
        arrived=now.arrived + arrived,
        arrival_time=now.arrival_time + now.t * arrived,
    )


def _after_events(problem: Problem, row: Timetable, now: Progress) -> Progress:
    space = problem.space
    moved = jump(problem.network, row, space.counts)
    valid = is_count(moved, jnp).all(axis=1)
    targets = locate(space, jnp.round(moved))
    kept = valid & (targets >= 0)
    return now._replace(
        law=jnp.zeros_like(now.law).at[targets].add(jnp.where(kept, now.law, 0.0)),
        lost=now.lost + jnp.where(kept, 0.0, now.law),
        status=first_failure(
            (True, now.status), ((~valid & (now.law != 0)).any(), Status.INVALID_COUNT)
        ),
    )


def _tidied(now: Progress) -> Progress:
    """Without the drift of the total, and the small negative values, that solvers leave."""
    law, lost, arrived = (
        p - jax.lax.stop_gradient(jnp.minimum(p, 0.0)) for p in (now.law, now.lost, now.arrived)
    )
    total = law.sum() + lost.sum() + arrived.sum()
    return now._replace(
        law=law / total,
        lost=lost / total,
        arrived=arrived / total,
        arrival_time=now.arrival_time / total,
    )

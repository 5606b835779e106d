"""Timed events: which ones a theory method accepts, what they do, and when.

A time course is a series of smooth stretches between stops, at which a rate switches or events
fire. `timetable` lists the stops in advance. A solver that finds them as it goes uses `fire` with
`switches.next_stop`. Within a stretch, `switches.safe_step` keeps a solver from missing a pulse.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import ModelError, Status
from saltus.network.evaluate import evaluate, holds
from saltus.network.expression import Call, names_in, to_text, uses_time
from saltus.network.kinetics import named_values
from saltus.network.network import Network
from saltus.network.reaction import Event
from saltus.network.sweep import is_traced
from saltus.theory.switches import (
    Stop,
    delays,
    is_linear,
    next_stop,
    steps_in,
    switches,
    uses_species,
)

MAX_STOPS = 2**16


def check_timed(network: Network, method: str) -> None:
    """Refuse the events and rates whose switching times depend on the counts."""
    for event in network.events:
        if uses_species(event.when, network):
            raise ModelError(
                f"{method} takes only timed events, whose condition holds t and parameters, but "
                f"{event!r} depends on a species. Use a sampling method such as sl.Direct()."
            )
    for rate in network.rate_expressions():
        for step in steps_in(rate):
            if uses_time(step) and uses_species(step, network):
                raise ModelError(
                    f"{method} must know when a rate switches, but {to_text(step)} mixes t with "
                    "a species. Test them apart, as in 't > 5 and X > 0', or use a sampling "
                    "method such as sl.Direct()."
                )


def check_params_certain(network: Network) -> None:
    """Refuse events that would give a parameter a distribution of its own."""
    for event in network.events:
        if any(k in network.params and uses_species(v, network) for k, v in event.assignments):
            raise ModelError(
                f"{event!r} sets a parameter from a count, which makes the parameter random. "
                "Use sl.MeanField() or a sampling method such as sl.Direct()."
            )


def check_autonomous(network: Network, question: str) -> None:
    """Refuse a network whose rules change with time, for a question about the long run."""
    if network.events or network.time_dependent:
        has = "events" if network.events else "a rate that depends on t"
        raise ModelError(
            f"{question} needs constant rates and no events, but the network has {has}. "
            "Use sl.statistics at late times."
        )


def assigned_params(network: Network) -> tuple[str, ...]:
    """The parameters that some event sets."""
    return tuple(p for p in network.params if any(p in event.set for event in network.events))


def held_at_start(network: Network) -> Any:
    """Which triggers count as already true before time 0, and so do not fire then."""
    return jnp.array([not event.at_start for event in network.events], bool)


def start_of_time(dtype: Any) -> Stop:
    zero = jnp.zeros((), dtype)
    return Stop(zero, zero, zero, jnp.array(True))


def fire(
    network: Network, values: Mapping[str, Any], held: Any, stop: Stop, delay: Any = 0.0
) -> tuple[dict[str, Any], Any, Any]:
    """Apply the events whose triggers turn true at `stop`. Returns (values, held, status).

    `values` holds the parameters and the species, which may be arrays of states. `held` says
    which triggers were true before. `delay` is the zero from `switches.delays`. The new counts
    are not checked.
    """
    values = dict(values)
    if not network.events:
        return values, held, jnp.int32(Status.OK)
    assigned = set(assigned_params(network))
    chained = any(assigned.intersection(names_in(event.when)) for event in network.events)

    def triggers(t: Any) -> Any:
        return jnp.stack([holds(event.when, values, t) for event in network.events])

    def assignments(event: Event) -> dict[str, Any]:
        return {k: evaluate(v, values, stop.at + delay) for k, v in event.assignments}

    def apply(new: Mapping[str, Any], fires: Any) -> None:
        values.update({k: jnp.where(fires, v, values[k]) for k, v in new.items()})

    # A trigger such as t == 5 is true at the stop and already false after it.
    true = triggers(stop.at) | triggers(stop.after)
    due, early = true & ~held, [assignments(event) for event in network.events]
    if not chained:
        for event, fires, new in zip(network.events, due, early, strict=True):
            apply(new if event.values_at_trigger else assignments(event), fires)
        return values, triggers(stop.after), jnp.int32(Status.OK)

    # As in the sampler, the first listed of the waiting events always goes next.
    persistent = jnp.array([event.persistent for event in network.events])
    for _ in range(2 * len(network.events) + 1):
        first = due & (jnp.cumsum(due) == 1)
        for event, fires, new in zip(network.events, first, early, strict=True):
            apply(new if event.values_at_trigger else assignments(event), fires)
        before, true = true, triggers(stop.at) | triggers(stop.after)
        waiting = due & ~first & (true | persistent)
        due = waiting | (true & ~before)
        early = [
            {k: jnp.where(waits, old[k], v) for k, v in assignments(event).items()}
            for event, waits, old in zip(network.events, waiting, early, strict=True)
        ]
    status = jnp.where(due.any(), Status.EVENT_LOOP, Status.OK).astype(jnp.int32)
    return values, triggers(stop.after), status


class Timetable(NamedTuple):
    """Every field has a leading axis of stops. The first is time 0; unused ones are at infinity.

    Stretch k runs from `time[k]` to `time[k + 1]` with the parameters `params[k]`. Keep the t
    given to its rates within [stop.after[k], stop.before[k + 1]].
    """

    time: Any
    """Differentiable in the parameters."""
    stop: Stop
    params: dict[str, Any]
    """After the events of the stop."""
    params_before: dict[str, Any]
    held: Any
    """Which triggers were true before the stop."""
    status: Any

    def row(self, k: Any) -> "Timetable":
        return jax.tree.map(lambda leaf: leaf[k], self)

    def stretch_of(self, times: Any) -> Any:
        """The stretch that each output time belongs to: at a stop, the one after it."""
        return jnp.searchsorted(self.stop.before, times, side="right") - 1


def jump(network: Network, row: Timetable, counts: Any) -> Any:
    """Where the events of one stop send the float `counts`, (..., species). Not checked."""
    values = named_values(network, counts, row.params_before)
    used = jnp.isfinite(row.time)
    stop = jax.tree.map(lambda t: jnp.where(used, t, jnp.zeros_like(t)), row.stop)
    delay = jnp.where(used, row.time - jax.lax.stop_gradient(row.time), 0.0)
    values = fire(network, values, row.held | ~used, stop, delay)[0]
    moved = [jnp.broadcast_to(values[name], counts.shape[:-1]) for name in network.species]
    return jnp.where(used, jnp.stack(moved, axis=-1), counts)


def count_stops(network: Network, params: Mapping[str, Any], t_end: Any) -> int:
    """A length for `timetable` that suits every point of the flat `params`, each (points,)."""
    steps, assigned = switches(network), set(assigned_params(network))
    if all(_flips_once(step) and assigned.isdisjoint(names_in(step)) for step in steps):
        return 1 + sum(2 if step.op in ("==", "!=") else 1 for step in steps)
    sources = [*steps, *(e.when for e in network.events)]
    sources += [v for e in network.events for k, v in e.assignments if k in assigned]
    needed = {name for expr in sources for name in names_in(expr)}
    if is_traced(t_end, [params[name] for name in needed if name in params]):
        raise ModelError(
            "the number of times that the rates switch or the events fire depends on a traced "
            f"value (the times, or one of {sorted(needed)}). Keep those out of the "
            "transformation, or use sl.MeanField() or sl.LinearNoise()."
        )
    with jax.core.eval_context():
        known = {k: np.asarray(v) if k in needed else np.zeros(v.shape) for k, v in params.items()}
        length = 16
        while length <= MAX_STOPS:
            table = functools.partial(timetable, network, t_end=t_end, length=length)
            time = jax.vmap(table)(known).time if known else table({}).time
            if (used := int(np.isfinite(time).sum(axis=-1).max())) < length:
                return used
            length *= 16
    raise ModelError(f"the rates switch or the events fire more than {MAX_STOPS} times.")


def _flips_once(step: Call) -> bool:
    return step.op not in ("floor", "ceil") and all(is_linear(a, uses_time) for a in step.args)


@functools.partial(jax.jit, static_argnames=("network", "length"))
def timetable(network: Network, params: Mapping[str, Any], t_end: Any, length: int) -> Timetable:
    """The first `length` stops up to `t_end`, for one value of each parameter.

    It passes jit, vmap and grad. The last status is SOLVER_FAILED if there are more stops.
    """
    check_params_certain(network)
    t_end = jnp.asarray(t_end, float)
    no_counts = dict.fromkeys(network.species, jnp.zeros_like(t_end))

    def visit(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Timetable]:
        old, held, stop, delay = carry
        used = jnp.isfinite(stop.at)
        finite = jax.tree.map(lambda t: jnp.where(used, t, jnp.zeros_like(t)), stop)
        values, now_held, status = fire(network, old | no_counts, held | ~used, finite, delay)
        new = {name: jnp.where(used, values[name], old[name]) for name in old}
        following = next_stop(network, new, stop.after, t_end)
        status = jnp.where(following.found, jnp.where(used, status, 0), Status.SOLVER_FAILED)
        row = Timetable(stop.at + delay, stop, new, old, held, status.astype(jnp.int32))
        return (new, now_held, following, delays(network, new, following)[0]), row

    start = {name: jnp.asarray(value, t_end.dtype) for name, value in params.items()}
    carry = start, held_at_start(network), start_of_time(t_end.dtype), jnp.zeros_like(t_end)
    (_, _, unvisited, _), table = jax.lax.scan(visit, carry, length=length)
    last = jnp.where(jnp.isfinite(unvisited.at), Status.SOLVER_FAILED, table.status[-1])
    return table._replace(status=table.status.at[-1].set(last))

"""From a failed trajectory's last state to a message that names the cause and the fix."""

from collections.abc import Mapping, Sequence

import numpy as np

from saltus.errors import Status
from saltus.network.counts import is_count
from saltus.network.evaluate import evaluate, holds
from saltus.network.events import ENDLESS_EVENTS
from saltus.network.kinetics import laws_of
from saltus.network.network import Network
from saltus.sampling.lowering import MAX_REACTIONS


class TrajectoryFailed(Exception):
    """Carries (the trajectory's flat index, the reason) from a worker to the caller."""


def diagnose(
    network: Network,
    status: int,
    values: Mapping[str, np.ndarray],
    t: float,
    times: Sequence[float] | np.ndarray,
    jumps: int,
    max_jumps: int,
) -> str:
    shown = sorted(network.species, key=lambda name: -values[name])[:8]
    state = ", ".join(f"{name} = {values[name]:.16g}" for name in network.species if name in shown)
    where = f"at t = {t:.6g} ({state})"
    if status == Status.INVALID_PROPENSITY:
        suspects = [t, max(np.nextafter(t, np.inf), 1e-300), *[u for u in times if u > t][:1]]
        return _invalid_propensity(network, values, suspects, state)
    if status == Status.OVERFLOW:
        return (
            f"the count of {shown[0]} reached 2^53, the limit of exact counts, {where}. Check for "
            "unbounded growth, or use sl.MeanField()."
        )
    if status in (Status.EVENT_LOOP, Status.INVALID_COUNT):
        return _event_failure(network, Status(status), values, t, where)
    rates = _rates(network, values, t)
    busiest = ""
    if rates.size:
        j = int(np.argmax(rates))
        busiest = f" The fastest reaction is '{network.reactions[j]}', at rate {rates[j]:.3g}."
    if status == Status.STALLED:
        return (
            f"the clock no longer advances {where}: waits are too short to add to it.{busiest} "
            "Check for a population that explodes, or remove the fastest time scale."
        )
    if jumps < max_jumps:
        return (
            f"events and changes in time used up the steps that max_jumps = {max_jumps:,} allows "
            f"{where}. Raise max_jumps, or end the run sooner (first_passage takes t_max)."
        )
    return (
        f"it reached max_jumps = {max_jumps:,} {where}.{busiest} Raise max_jumps, end the run "
        "sooner (first_passage takes t_max), or use sl.TauLeap()."
    )


def _rates(network: Network, values: Mapping[str, np.ndarray], t: float) -> np.ndarray:
    laws = laws_of(network) if len(network.reactions) <= MAX_REACTIONS else ()
    return np.array([evaluate(law, values, t, np) for law in laws])


def _invalid_propensity(
    network: Network, values: Mapping[str, np.ndarray], times: list[float], state: str
) -> str:
    rounded = {**values, **{name: np.round(values[name]) for name in network.species}}
    fix = "Propensities must be finite and not negative: check its parameters, or use max(0, ...)."
    for t in times:
        rates = _rates(network, rounded, t)
        for j in np.flatnonzero(~np.isfinite(rates) | (rates < 0))[:1]:
            reaction = network.reactions[j]
            return f"'{reaction}' has propensity {rates[j]:g} at t = {t:.6g} ({state}). {fix}"
    for reaction in network.reactions[:MAX_REACTIONS]:
        if reaction.mass_action and (rate := evaluate(reaction.rate, rounded, times[0], np)) < 0:
            return f"'{reaction}' has the negative rate constant {rate:g}. {fix}"
    return f"the total propensity is not finite at t = {times[0]:.6g} ({state}). Lower the rates."


def _event_failure(
    network: Network, status: Status, values: Mapping[str, np.ndarray], t: float, where: str
) -> str:
    triggered = [e for e in network.events if holds(e.when, values, t, np)] or network.events
    if status == Status.EVENT_LOOP:
        return f"{where}, where {triggered[0]!r} is triggered, {ENDLESS_EVENTS}"
    for event in triggered:
        for name, expr in event.assignments:
            value = np.float64(evaluate(expr, values, t, np))
            if np.isnan(value) or (name in network.species and not is_count(value)):
                return (
                    f"{event!r} would set {name} to {value:g} {where}. A count must be whole and "
                    "not negative: use floor() or max(0, ...)."
                )
    return f"an event would set an invalid count {where}. Use floor() or max(0, ...)."

"""Where formulas of time jump or bend, and how far a solver may step between such places.

An adaptive solver sees a rate only where it samples it, and so can step over a pulse. Both
searches here use interval bounds instead, which miss nothing.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from saltus.network.evaluate import evaluate, whole_exponent
from saltus.network.expression import (
    COMPARISONS,
    Call,
    Expr,
    Name,
    Number,
    call,
    names_in,
    uses_time,
    walk,
)
from saltus.network.intervals import bounds
from saltus.network.network import Network

MAX_PROBES = 100_000
NEGLIGIBLE = 1e-18
"""An exponential or a power below this, or above its reciprocal, has no shape left to resolve."""


class Stop(NamedTuple):
    """An instant at which something switches. All three times are infinite if there is none."""

    before: Any
    """Just early enough for the old formulas. An output from here on sees the state after."""
    at: Any
    after: Any
    """Just late enough for the new formulas, however they are rounded."""
    found: Any
    """False if the search gave up."""


def steps_in(expr: Expr) -> Iterator[Call]:
    """Piecewise constant expressions that change where `expr` jumps or bends, innermost first."""
    if not isinstance(expr, Call):
        return
    for arg in expr.args:
        yield from steps_in(arg)
    if expr.op in (*COMPARISONS, "floor", "ceil"):
        yield expr
    elif expr.op == "abs":
        yield call(">", expr.args[0], Number(0.0))
    elif expr.op in ("min", "max"):
        yield from (call(">", *pair) for pair in itertools.combinations(expr.args, 2))
    elif expr.op in ("where", "and", "or", "not"):
        for test in expr.args[:1] if expr.op == "where" else expr.args:
            if not (isinstance(test, Call) and test.op in (*COMPARISONS, "and", "or", "not")):
                yield call("!=", test, Number(0.0))


@functools.lru_cache(maxsize=256)
def switches(network: Network) -> tuple[Call, ...]:
    """The steps in rates and triggers that depend on the time and on no species."""
    formulas = [*network.rate_expressions(), *(event.when for event in network.events)]
    steps = dict.fromkeys(step for formula in formulas for step in steps_in(formula))
    return tuple(step for step in steps if uses_time(step) and not uses_species(step, network))


def jumps_in_counts(network: Network) -> list[Call]:
    """The tests and roundings of counts in the rates, other than guards such as X > 0."""
    return [
        node
        for rate in network.rate_expressions()
        for node in walk(rate)
        if isinstance(node, Call)
        and node.op in (*COMPARISONS, "floor", "ceil")
        and uses_species(node, network)
        and not (isinstance(node.args[0], Name) and node.args[1:] == (Number(0.0),))
    ]


def uses_species(expr: Expr, network: Network) -> bool:
    return not network.species_index.keys().isdisjoint(names_in(expr))


def is_linear(expr: Expr, varies: Callable[[Expr], bool]) -> bool:
    """Whether `expr` is of at most the first degree in whatever `varies` looks for."""
    if not (isinstance(expr, Call) and varies(expr)):
        return True
    varying = [varies(arg) for arg in expr.args]
    linear = {"+": True, "neg": True, "*": sum(varying) == 1, "/": not varying[-1]}
    return linear.get(expr.op, False) and all(is_linear(arg, varies) for arg in expr.args)


def next_stop(network: Network, params: Mapping[str, Any], t: Any, t_end: Any) -> Stop:
    """The first switch later than `t`, up to and including `t_end`. It carries no gradient."""
    params, t, t_end = jax.lax.stop_gradient((dict(params), t, t_end))
    never = jnp.full_like(t, jnp.inf)
    if not (steps := switches(network)):
        return Stop(never, never, never, jnp.array(True))
    levels = _levels(steps, params, t)
    horizon = _later(t_end, 3)

    def probe(search: tuple[Any, ...]) -> tuple[Any, ...]:
        start, width, _, probes = search
        end = jnp.maximum(jnp.minimum(start + width, horizon), _later(start, 1))
        low, high = jnp.array([bounds(step, params, start, end) for step in steps], t.dtype).T
        adjacent = end <= _later(start, 1)
        hit = adjacent & (_levels(steps, params, end) != levels).any()
        clear = ~hit & (adjacent | ((low == levels) & (high == levels)).all())
        width = (end - start) * jnp.where(clear, 2.0, 0.25)
        return jnp.where(clear, end, start), width, hit, probes + 1

    start, _, hit, probes = jax.lax.while_loop(
        lambda search: (search[0] < horizon) & ~search[2] & (search[3] < MAX_PROBES),
        probe,
        (t, horizon - t, jnp.array(False), 0),
    )
    before = jnp.maximum(t, jnp.nextafter(start, 0))
    times = (jnp.where(hit, time, never) for time in (before, _later(start, 1), _later(start, 3)))
    return Stop(*times, probes < MAX_PROBES)  # type: ignore[call-arg]


def delays(network: Network, params: Mapping[str, Any], stop: Stop, order: int = 2) -> Any:
    """Zeros whose first `order` derivatives are those of the time of `stop`, (switches,).

    Each is by the account of one switch that flips there, innermost first. The others repeat the
    first, so the entries differ only if two switches coincide by chance.
    """
    steps, fixed = switches(network), jax.lax.stop_gradient(dict(params))
    if not steps:
        return jnp.zeros(1, stop.at.dtype)
    before, after = (jnp.where(jnp.isfinite(t), t, 0.0) for t in (stop.before, stop.after))
    flipped = _levels(steps, fixed, before) != _levels(steps, fixed, after)
    shifts, causes = [], []
    for i, step in enumerate(steps):
        inner = [steps.index(s) for arg in step.args for s in steps_in(arg) if s in steps]
        causes.append(flipped[i] & ~flipped[jnp.array(inner, int)].any())
        shifts.append(_delay(step, params, before, causes[-1], order))
    cause, shift = jnp.stack(causes), jnp.stack(shifts)
    return jnp.where(cause, shift, shift[jnp.argmax(cause)])


def _delay(step: Call, params: Mapping[str, Any], t: Any, live: Any, order: int) -> Any:
    gap = call("+", step.args[0], call("neg", step.args[1])) if step.args[1:] else step.args[0]
    fixed = jax.lax.stop_gradient(dict(params))
    params = {name: jnp.where(live, params[name], fixed[name]) for name in names_in(gap)}
    slope = jax.jvp(lambda s: evaluate(gap, fixed, s), (t,), (jnp.ones_like(t),))[1]
    live &= jnp.isfinite(slope) & (slope != 0)
    shift = jnp.zeros_like(t)
    for _ in range(order):  # each pass of the chord method makes one more derivative right
        miss = evaluate(gap, params, t + shift)
        shift -= jnp.where(live, miss - jax.lax.stop_gradient(miss), 0) / jnp.where(live, slope, 1)
    return shift


def _levels(steps: tuple[Call, ...], params: Mapping[str, Any], t: Any) -> Any:
    return jnp.array([evaluate(step, params, t) for step in steps], t.dtype)


def _later(t: Any, floats: int) -> Any:
    for _ in range(floats):  # XLA reads the subnormal numbers next to zero as zero
        t = jnp.maximum(jnp.nextafter(t, jnp.inf), jnp.finfo(t.dtype).eps ** 3)
    return t


@functools.lru_cache(maxsize=256)
def shapes(network: Network) -> tuple[tuple[Expr, float], ...]:
    """The parts of the rates that can hide a pulse between stops, each with its floor."""
    return tuple(dict.fromkeys(s for e in network.rate_expressions() for s in _shapes(e, network)))


def _shapes(expr: Expr, network: Network) -> Iterator[tuple[Expr, float]]:
    if not (isinstance(expr, Call) and uses_time(expr)):
        return
    zero = Number(0.0)
    for position, arg in enumerate(expr.args):
        for shape, floor in _shapes(arg, network):
            if expr.op == "where" and position and not uses_species(expr.args[0], network):
                branches = (shape, zero) if position == 1 else (zero, shape)
                shape = call("where", expr.args[0], *branches)
            yield shape, floor
    if expr.op in ("exp", "tanh", "sin", "cos") or (
        expr.op == "^" and whole_exponent(expr) not in (0, 1, 2, 3)
    ):
        yield expr, NEGLIGIBLE
    elif expr.op == "/" and uses_time(expr.args[1]):
        yield call("/", Number(1.0), expr.args[1]), 0.0


def safe_step(network: Network, values: Mapping[str, Any], t: Any, step: Any) -> Any:
    """`step`, shortened until no smooth pulse can hide in it. It must not cross a stop.

    `values` holds the parameters, and the species (as arrays of any shape) that `shapes` names.
    """
    if not (parts := shapes(network)):
        return step
    values, t, step = jax.lax.stop_gradient((dict(values), t, step))
    shortest = 4 * (_later(t, 1) - t)

    def too_long(h: Any) -> Any:
        resolved = [_resolved(shape, floor, values, t, h).all() for shape, floor in parts]
        return (h > shortest) & ~jnp.stack(resolved).all()

    return jax.lax.while_loop(too_long, lambda h: 0.6 * h, step)


def _resolved(shape: Expr, floor: float, values: Mapping[str, Any], t: Any, h: Any) -> Any:
    """Whether `shape` is nearly constant over the step, or varies in both of its halves.

    A pulse or a front sits in one half, whose bounds are then as wide as those of the whole.
    """
    ceiling = 1 / floor if floor else jnp.finfo(t.dtype).max / 4
    halves = [
        [jnp.clip(end, -ceiling, ceiling) for end in bounds(shape, values, start, start + h / 2)]
        for start in (t, t + h / 2)
    ]
    (low_1, high_1), (low_2, high_2) = halves
    low, high = jnp.minimum(low_1, low_2), jnp.maximum(high_1, high_2)
    flat = high - low <= floor + 0.01 * jnp.maximum(high, -low)
    return flat | (jnp.maximum(high_1 - low_1, high_2 - low_2) <= 0.9 * (high - low))

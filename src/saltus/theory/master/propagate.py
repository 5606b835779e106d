"""Ways to carry a law across one span of time, in which no rate switches.

Each takes the span as one unit of time, with the rates scaled to match. The length of the span
then enters only through the rates, and is differentiated like any parameter, even at zero.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.theory.markov.chain import Chain
from saltus.theory.markov.elimination import occupation
from saltus.theory.timeline.steps import Controller, Stride, tsit5_step

NEGLIGIBLE_WEIGHT = 1e-30
SKIPPED_WEIGHT = 1e-19
"""Of the terms more than nine standard deviations before the mean, which are not added."""
LAGUERRE_TERMS, LAGUERRE_SPAN = 20, 5.0


class Flow(NamedTuple):
    """The law at the end of a span, and integrals over it."""

    law: Array
    dwell: Array
    """The integral of the law."""
    lost: Array
    """The probability that left the space from each state."""
    invalid: Array
    """Zero unless a state with an invalid propensity was visited."""


Stepper: TypeAlias = Callable[[Flow, Array, Array], tuple[Flow, Array]]
"""(flow, from, by) -> (flow, error)."""


_Series: TypeAlias = tuple[Array, Array, Array, tuple[Array, Array], tuple[Array, Array]]
"""(k, its weight, the sum of the weights, the terms of the law and its integral, their sums)."""


def at_rest(law: Array) -> Flow:
    return Flow(law, jnp.zeros_like(law), jnp.zeros_like(law), jnp.zeros((), law.dtype))


def _added(flow: Flow, chain: Chain, law: Array, dwell: Array) -> Flow:
    exposure = jnp.abs(jnp.where(chain.invalid, jax.lax.stop_gradient(dwell), 0.0)).sum()
    return Flow(law, flow.dwell + dwell, flow.lost + chain.leak * dwell, flow.invalid + exposure)


def uniformized(chain: Chain, law: Array, max_steps: int) -> tuple[Flow, Array]:
    """p exp(Q) as the Poisson(m) average of p (1 + Q / m)^k. Returns (flow, whether it finished).

    No term is negative, and it takes about one product for each jump of the fastest state.
    """
    mean = jnp.maximum(jax.lax.stop_gradient(chain.exit.max()), 0.01)
    feasible = mean <= max_steps
    mean = jnp.where(feasible, mean, 1.0)
    hop = chain.scaled(1 / mean)
    advance = hop.product(1 - hop.exit)
    skipped = jnp.maximum(mean - 9 * jnp.sqrt(mean), 0).astype(jnp.int32)

    def skip(_: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        term, earlier = terms
        return advance(term), earlier + term

    def add(state: _Series) -> _Series:
        k, weight, total, terms, sums = state
        sums = sums[0] + weight * terms[0], sums[1] + weight * terms[1]
        return k + 1, weight * mean / (k + 1), total + weight, skip(k, terms), sums

    def matters(state: _Series) -> Array:
        k, weight, total, *_ = state
        return (k <= mean) | (weight > NEGLIGIBLE_WEIGHT * total)

    zero = jnp.zeros_like(law)
    terms = jax.lax.fori_loop(jnp.int32(0), skipped, skip, (law, zero))
    # The weights come from their ratios and are normalised last, since exp(-m) underflows.
    first = jnp.exp(-jnp.minimum(mean, 40.0))
    state = skipped, first, jnp.zeros_like(first), terms, (zero, zero)
    _, _, total, _, (end, dwell) = jax.lax.while_loop(matters, add, state)
    return _added(at_rest(law), chain, end / total, dwell / (total * mean)), feasible


def _implicit_euler(chain: Chain, h: Array, block: int) -> Callable[[Array], Array]:
    return occupation(chain.scaled(h), 1 + h * chain.leak, block)


def laguerre_step(chain: Chain, block: int) -> Stepper:
    """For stiff constant rates: exp(hQ) = R sum_k L_k(x) (1 - R)^k, with R = (1 - hQ / x)^-1.

    It is the generating function of the Laguerre polynomials. One elimination serves every term,
    and the fastest modes are damped whatever the step.
    """
    weights = np.polynomial.laguerre.lagvander(LAGUERRE_SPAN, LAGUERRE_TERMS - 1)[0]

    def step(flow: Flow, _: Array, h: Array) -> tuple[Flow, Array]:
        resolvent = _implicit_euler(chain, h / LAGUERRE_SPAN, block)

        def add(state: tuple[Array, ...], weight: Array) -> tuple[tuple[Array, ...], Array]:
            term, term_dwell, law, dwell = state
            solved = resolvent(term)
            spent = solved * (h / LAGUERRE_SPAN)
            law, dwell = law + weight * solved, dwell + weight * (term_dwell + spent)
            return (term - solved, -spent, law, dwell), jnp.abs(solved).sum()

        zero = jnp.zeros_like(flow.law)
        state: tuple[Array, ...] = flow.law, zero, zero, zero
        (_, _, law, dwell), sizes = jax.lax.scan(add, state, jnp.asarray(weights, h.dtype))
        return _added(flow, chain, law, dwell), 10 * sizes[-1]

    return step


def extrapolated_step(chain_at: Callable[[Array], Chain], block: int, order: int) -> Stepper:
    """For stiff rates that vary: implicit Euler in 1, 2, ... parts, extrapolated to no step."""
    parts = range(1, order + 1)

    def weight(n: int, among: range) -> float:
        return math.prod(n / (n - m) for m in among if m != n) * (n in among)

    table = [(n, weight(n, parts), weight(n, parts) - weight(n, parts[1:])) for n in parts]

    def step(flow: Flow, s: Array, h: Array) -> tuple[Flow, Array]:
        def refine(sums: tuple[Flow, Array], row: Array) -> tuple[tuple[Flow, Array], None]:
            n, best, gap = row

            def euler(i: Array, part: Flow) -> Flow:
                chain = chain_at(s + h * (i + 1) / n)
                law = _implicit_euler(chain, h / n, block)(part.law)
                return _added(part, chain, law, law * h / n)

            end = jax.lax.fori_loop(jnp.int32(0), n.astype(jnp.int32), euler, flow)
            change = jax.tree.map(jnp.subtract, end, flow)
            total = jax.tree.map(lambda a, b: a + best * b, sums[0], change)
            return (total, sums[1] + gap * change.law), None

        sums = flow, jnp.zeros_like(flow.law)
        (end, error), _ = jax.lax.scan(refine, sums, jnp.asarray(table, h.dtype))
        # No step is short enough to remove the rounding that the weights magnify.
        rounding = 2 * jnp.finfo(h.dtype).eps * sum(n * abs(gap) for n, _, gap in table)
        return end, jnp.maximum(jnp.abs(error).sum() - rounding, 0.0)

    return step


def explicit_step(chain_at: Callable[[Array], Chain]) -> Stepper:
    """For rates that vary and are not stiff: Tsitouras's Runge-Kutta pair."""

    def step(flow: Flow, s: Array, h: Array) -> tuple[Flow, Array]:
        def slope(since: Array, flow: Flow) -> Flow:
            chain = chain_at(s + since)
            return _added(at_rest(flow.law), chain, chain.product(-chain.exit)(flow.law), flow.law)

        end, error = tsit5_step(slope, flow, h)
        return end, jnp.abs(error.law).sum()

    return step


def adaptive(
    step: Stepper,
    order: int,
    shorten: Callable[[Array, Array], Array],
    law: Array,
    h: Array,
    tolerance: Array,
    max_steps: int,
) -> tuple[Flow, Array, Array]:
    """Take steps from 0 to 1, starting with `h`. Returns (flow, whether it finished, next h).

    `shorten(s, h)` limits a step for reasons that its error estimate cannot see.
    """
    controller = Controller(order, safety=0.8, least=0.2, most=2.5)

    def attempt(state: tuple[Stride, Flow]) -> tuple[Stride, Flow]:
        stride, flow = state

        def trial(h: Array) -> tuple[Flow, Array]:
            new, error = step(flow, stride.elapsed, h)
            return new, error / tolerance

        limit = functools.partial(shorten, stride.elapsed)
        following, accept, new = controller.attempt(stride, 1.0, limit, trial)
        return following, jax.tree.map(functools.partial(jnp.where, accept), new, flow)

    stride, flow = jax.lax.while_loop(
        lambda state: (state[0].elapsed < 1) & ~state[0].stalled & (state[0].attempts < max_steps),
        attempt,
        (Stride(jnp.zeros_like(h), h, jnp.int32(0)), at_rest(law)),
    )
    return flow, stride.elapsed >= 1, stride.step

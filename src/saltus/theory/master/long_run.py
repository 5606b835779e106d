"""The stationary law, and the quasi-stationary law given that a condition has always held."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from saltus.errors import Status
from saltus.network.expression import Expr, call
from saltus.theory.master.banded import in_fastest_units, normalised, occupation, reciprocal
from saltus.theory.master.chain import Chain, chain_at, first_failure, states_where
from saltus.theory.master.classes import Classes, classify
from saltus.theory.master.question import Answer, Problem, Question, summary

ITERATION_WORK = 1e10
"""Multiplications after which inverse iteration gives up."""


@dataclasses.dataclass(frozen=True)
class LongRun(Question):
    given: Expr | None
    limits: tuple[tuple[str, int], ...]

    long_run: ClassVar[bool] = True

    @property
    def wall(self) -> Expr | None:
        return None if self.given is None else call("not", self.given)

    def solve(self, problem: Problem, times: None, extra: None) -> Answer:
        if self.wall is None:
            answer = _stationary_law(problem)
            law, rate = answer.values, None
        else:
            answer = _quasi_stationary_law(problem, self.wall)
            law, rate = answer.values
        moments = summary(problem, law, problem.params, 0.0, dict(self.limits))
        return answer._replace(values=moments | {"lost": answer.lost, "rate": rate})


@dataclasses.dataclass(frozen=True)
class JointLaw(Question):
    """The stationary probability of every state."""

    long_run: ClassVar[bool] = True

    def solve(self, problem: Problem, times: None, extra: None) -> Answer:
        return _stationary_law(problem)


def _stationary_law(problem: Problem) -> Answer:
    """The limit of the law: each closed class's own, weighted by the chance of ending in it.

    One state of each class is a pin. The time spent elsewhere between visits to the pin is in
    proportion to the stationary law, and the first pin that a path meets tells its class.
    """
    chain, _, slowest = in_fastest_units(chain_at(problem.network, problem.space, problem.params))
    classes = classify(chain, problem.law > 0)
    everywhere = normalised(classes.closed.astype(problem.law.dtype))
    pins = _pins(chain, classes, everywhere, slowest, problem.plan.block)
    # Within a closed class the edge of the space reflects. On the way there it absorbs.
    leak = jnp.where(classes.closed, 0.0, chain.leak)
    kill = jnp.where(pins, 1.0, leak + slowest)
    solve = occupation(chain.stopped_at(pins), kill, problem.plan.block)
    departures = chain.product(0.0)(pins.astype(kill.dtype))
    cycle, approach, mixing = jax.vmap(solve)(jnp.stack([departures, problem.law, everywhere]))
    cycle = jnp.where(pins, 1.0, cycle)

    several = pins.sum() > 1
    weight = classes.total(jnp.where(pins, approach, 0.0))
    length = jnp.where(classes.closed, classes.total(cycle), 1.0)
    law = normalised(cycle * jnp.where(several, weight * reciprocal(length), 1.0))
    # With one closed class it does not matter how long the way there is.
    unresolved = slowest * (mixing.sum() + jnp.where(several, approach.sum(), 0.0))
    spilled = approach * leak + _on_edge(chain, law)
    status = _status(problem, chain, classes, spilled, unresolved <= problem.tolerance)
    return Answer(law, spilled.sum(), spilled, status)


def _pins(chain: Chain, classes: Classes, law: Any, slowest: float, block: int) -> Any:
    """The likeliest state of each closed class: the return to any other might overflow."""
    frozen = chain._replace(rates=jax.lax.stop_gradient(chain.rates))
    time = occupation(frozen, jnp.full_like(law, slowest), block)(law)
    size, label = len(law), classes.label
    likeliest = classes.closed & (time == jax.ops.segment_max(time, label, size)[label])
    candidates = jnp.where(likeliest, jnp.arange(size), -1)
    return likeliest & (candidates == jax.ops.segment_max(candidates, label, size)[label])


def _quasi_stationary_law(problem: Problem, wall: Expr) -> Answer:
    network, space = problem.network, problem.space
    ended = states_where(wall, network, space, problem.params)
    chain = chain_at(network, space, problem.params).stopped_at(ended)
    chain, fastest, slowest = in_fastest_units(chain)
    kill, chain = chain.rate_into(ended), chain.avoiding(ended)
    classes = classify(chain, problem.law > 0)
    solve = occupation(chain, kill + slowest, problem.plan.block)
    most = int(min(max(ITERATION_WORK / (len(kill) * problem.plan.block + 1e5), 100), 50_000))
    law, converged = _inverse_iteration(solve, problem.law, kill, most)
    rate = law @ kill

    # Two wells, each left more slowly than can be held, would keep whatever shares they began with.
    stirred = normalised(classes.total(law) / classes.total(jnp.ones_like(law)))
    moved = jnp.abs(normalised(solve(stirred)) - law).sum()
    converged &= (rate > 1e6 * slowest) | (moved < jnp.finfo(law.dtype).eps ** 0.4)
    spilled = _on_edge(chain, law)
    status = first_failure(Status.OK, (ended @ problem.law > 0, Status.NOT_STATIONARY))
    status = first_failure(status, (True, _status(problem, chain, classes, spilled, converged)))
    return Answer((law, rate * fastest), spilled.sum(), spilled, status)


def _inverse_iteration(solve: Callable[[Any], Any], law: Any, kill: Any, most: int) -> Any:
    """The slowest-decaying law that `law` leads to, and whether it was found."""
    floor = 4 * jnp.finfo(law.dtype).eps ** 0.75

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        old, last_change, _, count = state
        new = normalised(solve(old))
        rate = jnp.maximum(new @ kill, jnp.finfo(law.dtype).tiny / floor)
        change = jnp.abs(new - old).sum() + 0.1 * jnp.abs((new - old) @ kill) / rate
        change = jax.lax.stop_gradient(change)
        # The changes still to come form a geometric series, unless rounding is all that is left.
        small = (change <= floor * (1 - change / last_change)) | (change >= last_change)
        return new, change, (change <= floor) & small & (count >= 3), count + 1

    state = law, jnp.ones((), law.dtype), jnp.array(False), jnp.int32(0)
    law, _, converged, _ = jax.lax.while_loop(lambda s: ~s[2] & (s[3] < most), iterate, state)
    return law, converged


def _on_edge(chain: Chain, law: Any) -> Any:
    """The part of `law` on states from which a move was dropped."""
    return jnp.where(chain.leak > 8 * jnp.finfo(law.dtype).eps * chain.exit, law, 0.0)


def _status(problem: Problem, chain: Chain, classes: Classes, spilled: Any, solved: Any) -> Any:
    return first_failure(
        Status.OK,
        ((chain.invalid & classes.reached).any(), Status.INVALID_PROPENSITY),
        (spilled.sum() > problem.tolerance, Status.TRUNCATED),
        (~solved, Status.SOLVER_FAILED),
    )

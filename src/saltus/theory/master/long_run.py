"""First passage and the long-run laws: the chain of each question, put to `markov`."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.errors import first_failure
from saltus.network.expression import Expr, call
from saltus.theory.markov.long_run import (
    arrivals_from,
    eventual_arrivals,
    quasi_stationary_law,
    stationary_law,
)
from saltus.theory.master.course import Progress, evolve, outcomes_at
from saltus.theory.master.question import Answer, Problem, Question
from saltus.theory.master.states import chain_at, moments_on, states_where


@dataclasses.dataclass(frozen=True)
class JointLaw(Question):
    """The stationary probability of every state."""

    long_run: ClassVar[bool] = True

    def solve(self, problem: Problem, times: None, extra: None) -> Answer:
        network, plan, space, start, params, tolerance = problem
        return Answer(
            *stationary_law(chain_at(network, space, params), start, plan.block, tolerance)
        )


@dataclasses.dataclass(frozen=True)
class LongRun(JointLaw):
    given: Expr | None
    limits: tuple[tuple[str, int], ...]

    @property
    def wall(self) -> Expr | None:
        return None if self.given is None else call("not", self.given)

    def solve(self, problem: Problem, times: None, extra: None) -> Answer:
        network, plan, space, start, params, tolerance = problem
        if self.wall is None:
            (law, *checks), rate = super().solve(problem, times, extra), None
        else:
            chain = chain_at(network, space, params)
            ended = states_where(self.wall, network, space, params)
            (law, rate), *checks = quasi_stationary_law(chain, start, ended, plan.block, tolerance)
        moments = moments_on(network, space, law, params, 0.0, self.limits)
        return Answer({"moments": moments, "lost": checks[0], "rate": rate}, *checks)


def checkpoints(t_max: float) -> np.ndarray:
    """Times that end at `t_max`.

    A mean time is found as the end of a span less the wait since arrival, which cancels unless
    the spans grow with the time.
    """
    return t_max * 16.0 ** np.arange(-9, 1)


@dataclasses.dataclass(frozen=True)
class Passage(Question):
    until: tuple[Expr, ...]
    limited: bool
    """Whether there is a t_max. It is then the last of the times that `solve` is given."""

    @property
    def wall(self) -> Expr:
        return call("or", *self.until)

    @property
    def endless(self) -> bool:
        return not self.limited

    def solve(self, problem: Problem, times: Array | None, extra: None) -> Answer:
        network, plan, space, start, params, tolerance = problem
        parts = [] if times is None else [self._in_time(problem, times)]
        if self.endless or plan.escapes:
            chain, outcomes = (
                chain_at(network, space, params),
                outcomes_at(problem, self.until, params),
            )
            found = eventual_arrivals(chain, start, outcomes, plan.block, tolerance, plan.escapes)
            parts.append(Answer((found.values, None), *found[1:]))
        # Whatever leaves the space in a finite time is among what leaves it in the end.
        _, lost, spilled, status = parts[-1]
        arrivals, survival = parts[-1 if self.endless else 0].values[0], parts[0].values[1]
        values = {"arrivals": arrivals, "survival": survival, "lost": lost}
        return Answer(values, lost, spilled, first_failure((True, status), (True, parts[0].status)))

    def _in_time(self, problem: Problem, times: Array) -> Answer:
        def observe(now: Progress, _: Mapping[str, Array]) -> tuple[Array, Array, Array]:
            return now.arrived, now.arrival_time, now.law.sum() + now.lost.sum()

        order = jnp.argsort(times)
        seen, end = evolve(problem, times[order], observe, self.until)
        arrived, timed, survival = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], seen)
        values = arrivals_from(arrived[-1], timed[-1], survival[-1]), survival
        return Answer(values, end.lost.sum(), end.lost, end.status)

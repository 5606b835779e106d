"""First passage: the chance and the mean time of each outcome, and the survival curve."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.network.expression import Expr, call
from saltus.theory.master.banded import in_fastest_units, occupation, reciprocal
from saltus.theory.master.chain import chain_at, first_failure
from saltus.theory.master.classes import reaches
from saltus.theory.master.course import Progress, evolve, outcomes_at
from saltus.theory.master.question import Answer, Problem, Question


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

    def solve(self, problem: Problem, times: Any, extra: None) -> Answer:
        parts = [] if times is None else [self._in_time(problem, times)]
        if self.endless or problem.plan.escapes:
            parts.append(self._eventually(problem))
        values = parts[-1 if self.endless else 0].values
        # Whatever leaves the space in a finite time is among what leaves it in the end.
        _, lost, spilled, status = parts[-1]
        arrived, timed = values["arrived"], values["timed"]
        values = {
            "probability": arrived,
            "censored": values["censored"],
            "mean_time": _ratio(timed.sum(), arrived.sum()),
            "mean_time_to": _ratio(timed, arrived),
            "survival": parts[0].values.get("survival"),
            "lost": lost,
        }
        return Answer(values, lost, spilled, first_failure(status, (True, parts[0].status)))

    def _in_time(self, problem: Problem, times: Any) -> Answer:
        def observe(now: Progress, _: Mapping[str, Any]) -> tuple[Any, ...]:
            return now.law.sum() + now.lost.sum(), now.arrived, now.arrival_time

        order = jnp.argsort(times)
        seen, end = evolve(problem, times[order], observe, self.until)
        survival, arrived, timed = (leaf[jnp.argsort(order)] for leaf in seen)
        values = {"arrived": arrived[-1], "timed": timed[-1], "censored": survival[-1]}
        return Answer(values | {"survival": survival}, end.lost.sum(), end.lost, end.status)

    def _eventually(self, problem: Problem) -> Answer:
        outcomes = outcomes_at(problem, self.until, problem.params)
        ended = outcomes.any(axis=0)
        chain = chain_at(self.network, problem.space, problem.params).stopped_at(ended)
        invalid = (reaches(chain, chain.invalid) & (problem.law > 0)).any()
        stuck = ~reaches(chain, ended | (chain.leak > 0))
        chain, fastest, slowest = in_fastest_units(chain.stopped_at(stuck))
        # A state that is killed at rate 1 holds, as its time, the probability of getting there.
        final = ended | stuck
        solve = occupation(chain, jnp.where(final, 1.0, chain.leak + slowest), problem.plan.block)
        time = solve(problem.law)
        waiting = jnp.where(final, 0.0, time)
        duration = jnp.maximum(jax.lax.stop_gradient(waiting.sum()), 1.0)
        arrived, spilled = outcomes @ time, time * chain.leak
        values = {
            "arrived": arrived,
            "timed": outcomes @ solve(waiting * (1 / duration)) * (duration / fastest),
            "censored": stuck @ time + spilled.sum(),
        }
        lost = spilled.sum()
        if problem.plan.escapes:  # only the paths that would have come back count as lost
            returning = _ratio(outcomes @ solve(spilled), arrived).max()
            lost = jnp.where(returning < lost, returning, lost)
        status = first_failure(
            Status.OK,
            (invalid, Status.INVALID_PROPENSITY),
            (lost > problem.tolerance, Status.TRUNCATED),
            (~(slowest * duration <= problem.tolerance), Status.SOLVER_FAILED),
        )
        return Answer(values, lost, spilled, status)


def _ratio(total: Any, probability: Any) -> Any:
    """NaN where the probability is zero, with a derivative that does not spread the NaN."""
    possible = probability > 0
    return jnp.where(possible, total * reciprocal(jnp.where(possible, probability, 1.0)), jnp.nan)

"""The questions about the law at given times: its moments, and its generating function."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from saltus.errors import Status, first_failure
from saltus.network.analysis import varies_smoothly
from saltus.theory.master.course import Progress, evolve
from saltus.theory.master.question import Answer, Problem, Question
from saltus.theory.master.states import moments_on


@dataclasses.dataclass(frozen=True)
class TimeCourse(Question):
    limits: tuple[tuple[str, int], ...]

    def solve(self, problem: Problem, times: Any, extra: None) -> Answer:
        def observe(now: Progress, params: Mapping[str, Any]) -> dict[str, Any]:
            moments = moments_on(self.network, problem.space, now.law, params, now.t, self.limits)
            return {"moments": moments, "lost": now.lost.sum()}

        values, end = evolve(problem, times, observe)
        return Answer(values, end.lost.sum(), end.lost, end.status)


@dataclasses.dataclass(frozen=True)
class GeneratingFunction(Question):
    def solve(self, problem: Problem, times: Any, extra: Mapping[str, Any]) -> Answer:
        """`extra` holds the argument s of each species, as vectors of one length."""
        counts = problem.space.counts.clip(0).astype(jnp.int32)
        index = self.network.species_index
        powers: Any = math.prod(s ** counts[:, index[name], None] for name, s in extra.items())
        # Beyond |s| = 1 the tail of the law is magnified, and so are its errors.
        gain = jnp.maximum(jnp.abs(jax.lax.stop_gradient(powers)), 1.0)
        stepped = problem.plan.stiff or varies_smoothly(self.network)
        resolved = 1e-12 if stepped else 1e-24

        def observe(now: Progress, _: Mapping[str, Any]) -> tuple[Any, Any, Any]:
            size = now.law @ gain
            faint = jnp.where(now.law < resolved, now.law, 0.0)
            return now.law @ powers, (now.lost @ gain / size).max(), (faint @ gain / size).max()

        (values, lost, doubt), end = evolve(problem, times, observe)
        status = first_failure((True, end.status), (~(doubt.max() < 1e-6), Status.SOLVER_FAILED))
        return Answer(values, lost.max(), end.lost * gain.max(axis=1), status)

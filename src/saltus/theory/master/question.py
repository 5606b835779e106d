"""What the questions put to the master equation have in common."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from saltus.network.evaluate import evaluate
from saltus.network.expression import Expr
from saltus.network.network import Network
from saltus.theory.master.chain import values_for
from saltus.theory.master.space import Space


class Plan(NamedTuple):
    """The choices, made from concrete values, that compiled code depends on."""

    block: int
    """The block size of the elimination; 0 if there is none."""
    stiff: bool
    stops: int
    max_steps: int
    escapes: bool
    """Whether the counts drift off to infinity once they are large."""
    dormant: bool
    """Whether a traced parameter is zero, so that a derivative can go where the law does not."""


class Problem(NamedTuple):
    """One point of a sweep, inside compiled code."""

    network: Network
    plan: Plan
    space: Space
    law: Any
    """At time 0."""
    params: dict[str, Any]
    tolerance: Any


class Answer(NamedTuple):
    values: Any
    lost: Any
    """The figure that must be under the tolerance."""
    spilled: Any
    """Weights that say from which states it was lost."""
    status: Any


@dataclasses.dataclass(frozen=True)
class Question:
    """It is hashable, and a static argument of the compiled solver."""

    network: Network

    long_run: ClassVar[bool] = False
    """Whether states far from the start matter however slowly they are reached."""

    @property
    def wall(self) -> Expr | None:
        """The states beyond which nothing is needed."""
        return None

    @property
    def endless(self) -> bool:
        """Whether the answer involves infinite time, and so an elimination."""
        return self.long_run

    def solve(self, problem: Problem, times: Any, extra: Any) -> Answer:
        raise NotImplementedError


def summary(
    problem: Problem, law: Any, params: Mapping[str, Any], t: Any, limits: Mapping[str, int]
) -> dict[str, Any]:
    """The moments of the outputs given that nothing was lost, and histograms up to `limits`."""
    network, space = problem.network, problem.space
    weights, columns = law / law.sum(), [space.counts]
    for expr in network.observable_expressions.values():
        value = evaluate(expr, values_for(expr, network, space, params), t)
        columns.append(jnp.where(jnp.isfinite(value) | (law > 0), value, 0.0)[:, None])
    outputs = jnp.concatenate(columns, axis=1)
    mean = weights @ outputs
    if space.rates is None:
        covariance = (weights * (outputs - mean).T) @ (outputs - mean)
    else:  # a rate matrix: each output is 0 or 1, and only one is 1
        covariance = jnp.diag(mean) - jnp.outer(mean, mean)
    histograms = {}
    for name, limit in limits.items():
        bins = jnp.clip(space.counts[:, network.species_index[name]], 0, limit + 1)
        histograms[name] = jnp.zeros(limit + 2, law.dtype).at[bins.astype(jnp.int32)].add(law)
    return {"mean": mean, "covariance": covariance, "histograms": histograms}

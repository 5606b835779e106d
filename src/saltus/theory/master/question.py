"""What the questions put to the master equation have in common."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

from saltus.network.expression import Expr
from saltus.network.network import Network
from saltus.theory.markov.chain import Space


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

"""From the guesses to the best point: every start, and every resizing of the method."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from saltus.errors import ModelError, SimulationError
from saltus.fitting import sizing
from saltus.fitting.descent import Budget, End
from saltus.fitting.objective import Evaluation, Objective, evaluate
from saltus.fitting.route import Route, Run, T

_MOST_RESIZINGS = 12


class Found(NamedTuple):
    objective: Objective
    """With the methods as they were specialised in the end."""
    end: End
    evaluation: Evaluation
    steps: int
    losses: tuple[float, ...]
    """Where each start ended; NaN if the model could not be solved there."""


@dataclasses.dataclass(frozen=True)
class Search:
    objective: Objective
    optimizer: Any
    max_steps: int

    def run(
        self, starts: np.ndarray, sized: Objective | None = None, approach: bool = True
    ) -> Found:
        """All `starts` together. The best goes on alone for as long as its method must change.

        `sized` is an objective that has been specialised and compiled, to try before any other.
        """
        budgets = [Budget(self.max_steps) for _ in starts]
        if approach and (pilot := sizing.pilot(self.objective)):
            runs = [Route(pilot, b).approach(x) for x, b in zip(starts, budgets, strict=True)]
            starts = np.array(_together(pilot, runs))
        objective = sized or sizing.sized_for(self.objective, starts[0])
        outcomes = self._descend(objective, starts, budgets, approach)
        losses = [float(end.value) for end, _ in outcomes]
        best = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
        (end, evaluation), tried = outcomes[best], {jax.tree.structure(objective)}
        while len(tried) <= _MOST_RESIZINGS and sizing.in_doubt(objective, end.converged):
            try:
                stuck = None if end.converged else objective
                resized = sizing.sized_for(self.objective, end.point, stuck)
                if jax.tree.structure(resized) in tried:
                    break
                tried.add(jax.tree.structure(resized))
                again = approach and not end.converged
                [further] = self._descend(resized, end.point[None], [budgets[best]], again)
            except (ModelError, SimulationError):
                # No space or grid will do for this point, which the search chose, not the user.
                end = end._replace(converged=False)
                break
            if np.isnan(further[0].value):
                break
            objective, (end, evaluation) = resized, further
        losses[best] = float(end.value)
        return Found(objective, end, evaluation, budgets[best].taken, tuple(losses))

    def _descend(
        self, objective: Objective, starts: np.ndarray, budgets: Sequence[Budget], approach: bool
    ) -> list[tuple[End, Evaluation]]:
        pairs = zip(starts, budgets, strict=True)
        runs = [Route(objective, b, self.optimizer).travel(x, approach) for x, b in pairs]
        return _together(objective, runs)


def _together(objective: Objective, runs: Sequence[Run[T]]) -> list[T]:
    """Serve the requests of all `runs` in batches, until each has its result."""
    requests, results = [next(run) for run in runs], {}
    while live := [i for i in range(len(runs)) if i not in results]:
        # A batch keeps its size, and runs as long as its slowest member: repeat a live one.
        batch = [requests[i if i in live else live[0]] for i in range(len(runs))]
        evaluations = evaluate(objective, batch)
        for i in live:
            try:
                requests[i] = runs[i].send(evaluations[i])
            except StopIteration as stop:
                results[i] = stop.value
    return [results[i] for i in range(len(runs))]

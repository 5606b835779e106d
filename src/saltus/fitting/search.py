"""From the guesses to the best point: a rough approach, then the descent, for every start."""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from saltus.errors import ModelError, SimulationError
from saltus.fitting import sizing
from saltus.fitting.descent import Budget, Descent, End, follow, lbfgs
from saltus.fitting.objective import Evaluation, Local, Objective, evaluate

_TOLERANCE = 1e-9
_ROUGH_TOLERANCE = 0.5
_ROUGH_STEPS = 25
_TETHER = 0.5
"""The curvature of a spring that keeps the rough fit from moving what it cannot see."""
_MOST_RESIZINGS = 12

Request = tuple[np.ndarray, float]
Run = Generator[Request, Evaluation, End]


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
            runs = [_approach(pilot, *pair) for pair in zip(starts, budgets, strict=True)]
            starts = np.array([point for point, _ in _together(pilot, runs)])
        objective = sized or sizing.sized_for(self.objective, starts[0])
        outcomes = self._descend(objective, starts, budgets, approach)
        losses = [float(end.value) for end, _ in outcomes]
        best = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
        (end, evaluation), tried = outcomes[best], {jax.tree.structure(objective)}
        while len(tried) <= _MOST_RESIZINGS and not (end.converged and sizing.checked(objective)):
            try:
                resized = sizing.sized_for(self.objective, end.point)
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
        runs = [self._one(objective, *pair, approach) for pair in zip(starts, budgets, strict=True)]
        return _together(objective, runs)

    def _one(self, objective: Objective, start: np.ndarray, budget: Budget, approach: bool) -> Run:
        """One start. The last point that it asks for is the one at which it ends."""

        def descend(point: np.ndarray) -> Run:
            if self.optimizer is None:
                return _relay(lbfgs(point, objective.unknowns, budget, _TOLERANCE), np.inf, _loss)
            return _relay(follow(self.optimizer, objective, point, budget), np.inf, _loss)

        if approach and self.optimizer is None:
            at_start = (yield start, np.inf).loss.value
            end = yield from descend((yield from _approach(objective, start, budget)))
            if np.isfinite(at_start) and not end.value <= at_start:
                end = yield from descend(start)
        else:
            end = yield from descend(start)
        yield end.point, np.inf
        return end


def _together(objective: Objective, runs: Sequence[Any]) -> list[tuple[Any, Evaluation]]:
    """Serve the requests of all `runs` in batches. Returns each one's result and last answer."""
    on_device = jax.device_put(objective)
    requests = [next(run) for run in runs]
    outcomes: dict[int, tuple[Any, Evaluation]] = {}
    while live := [i for i in range(len(runs)) if i not in outcomes]:
        # A batch keeps its size, and runs as long as its slowest member: repeat a live one.
        batch = [requests[i if i in live else live[0]] for i in range(len(runs))]
        evaluations = evaluate(on_device, batch)
        for i in live:
            try:
                requests[i] = runs[i].send(evaluations[i])
            except StopIteration as stop:
                outcomes[i] = stop.value, evaluations[i]
    return [outcomes[i] for i in range(len(runs))]


def _approach(
    objective: Objective, point: np.ndarray, budget: Budget
) -> Generator[Request, Evaluation, np.ndarray]:
    """Match the guides roughly. Far from the data, the loss itself is too steep or too flat."""
    for horizon in _horizons(objective):
        stage = Budget(min(_ROUGH_STEPS, budget.limit - budget.taken))
        descent = lbfgs(point, objective.unknowns, stage, _ROUGH_TOLERANCE)
        point = (yield from _relay(descent, horizon, _tethered_guide(point))).point
        budget.taken += stage.taken
    return point


def _horizons(objective: Objective) -> list[float]:
    """Times up to which to fit, each about twice the last.

    An oscillation fitted all at once has a minimum for each number of cycles by which it can be
    out. Over a short time it has one, which is then followed.
    """
    timed = [question.times for question in objective.questions if question.kind == "statistics"]
    times = np.unique(np.concatenate([[0.0], *timed]))[1:]
    if not times.size:
        return [np.inf]
    reached = np.searchsorted(times, times[-1] / 2.0 ** np.arange(1, 6), side="right")
    return [*times[np.unique(reached[reached > 0]) - 1], np.inf]


def _relay(descent: Descent, horizon: float, view: Callable[[Evaluation, Any], Local]) -> Run:
    point = next(descent)
    while True:
        evaluation = yield point, horizon
        try:
            point = descent.send(view(evaluation, point))
        except StopIteration as stop:
            return stop.value


def _loss(evaluation: Evaluation, _: np.ndarray) -> Local:
    return evaluation.loss


def _tethered_guide(anchor: np.ndarray) -> Callable[[Evaluation, Any], Local]:
    def view(evaluation: Evaluation, point: np.ndarray) -> Local:
        (value, gradient, curvature), stretch = evaluation.guide, point - anchor
        return Local(
            value + _TETHER * stretch @ stretch / 2,
            gradient + _TETHER * stretch,
            curvature + _TETHER * np.eye(len(point)),
        )

    return view

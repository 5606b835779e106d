"""The route of one start: a rough approach over longer and longer times, then the descent."""

import dataclasses
import functools
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from saltus.fitting.descent import Budget, Descent, End, follow, lbfgs
from saltus.fitting.objective import Evaluation, Local, Objective, local

_TOLERANCE = 1e-8
_ROUGH_ERROR = 0.05
_ROUGH_TOLERANCE = 2.0
_ROUGH_STEPS = 25
_FAR = 100.0
"""The rough loss of a value that is off by a factor of two."""
_TETHER = 0.5
"""The curvature of a spring that keeps the rough fit from moving what it cannot see."""

T = TypeVar("T")
Run: TypeAlias = Generator[tuple[np.ndarray, float], Evaluation, T]
"""Yields a point and the time up to which to solve, and is sent the evaluation."""


class Guide:
    """Least squares on a scale that is logarithmic except near 0.

    Far from the data the loss itself is too steep, or too flat, to show the way.
    """

    def __init__(self, objective: Objective) -> None:
        times, values, knees = [], [], []
        for question, guides in zip(objective.questions, objective.guides, strict=True):
            for guide in guides:
                timed = question.kind == "statistics"
                times.append(question.times[guide.slot] if timed else 0.0 * guide.slot)
                knees.append(np.full(len(guide.value), np.abs(guide.value).max() or 1.0))
                values.append(guide.value)
        self.times, self.knee = np.concatenate(times), _ROUGH_ERROR * np.concatenate(knees)
        self.target = np.arcsinh(np.concatenate(values) / self.knee)

    def horizons(self) -> list[float]:
        """Times up to which to fit, each about twice the last.

        An oscillation fitted all at once has a minimum for each number of cycles by which it can
        be out. Over a short time it has one, which is then followed.
        """
        times = np.unique(self.times[self.times > 0])
        reached = np.searchsorted(times, self.times.max() / 2.0 ** np.arange(1, 6), side="right")
        return [*times[np.unique(reached[reached > 0]) - 1], np.inf]

    def gaps(self, found: Evaluation) -> np.ndarray:
        return (np.arcsinh(found.guide / self.knee) - self.target) / _ROUGH_ERROR

    def mean_loss(self, horizon: float, found: Evaluation) -> float:
        return np.mean(self.gaps(found)[self.times <= horizon] ** 2) / 2

    def view(self, horizon: float, anchor: np.ndarray, found: Evaluation, point: Any) -> Local:
        seen, stretch = self.times <= horizon, point - anchor
        gap, scale = self.gaps(found)[seen], _ROUGH_ERROR * np.hypot(found.guide, self.knee)
        jacobian = found.guide_jacobian[seen] / scale[seen, None]
        value, gradient, curvature = local(gap @ gap / 2, gap, jacobian, np.ones(1))
        return Local(
            value + _TETHER * stretch @ stretch / 2,
            gradient + _TETHER * stretch,
            curvature + _TETHER * np.eye(len(point)),
        )


@dataclasses.dataclass
class Route:
    objective: Objective
    budget: Budget
    optimizer: Any = None
    _recent: list[tuple[bytes, float, Evaluation]] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def guide(self) -> Guide:
        return Guide(self.objective)

    def travel(self, start: np.ndarray, approach: bool) -> Run[tuple[End, Evaluation]]:
        near = (yield from self.approach(start)) if approach and self.optimizer is None else start
        end = yield from self._descend(near)
        found = yield from self._at(end.point, np.inf)
        if near is not start and not self.guide.mean_loss(np.inf, found) < 1:
            # The approach may have led away from a guess that was better.
            at_start = (yield from self._at(start, np.inf)).loss.value
            if np.isfinite(at_start) and not end.value <= at_start:
                end = yield from self._descend(start)
                found = yield from self._at(end.point, np.inf)
        return end, found

    def approach(self, point: np.ndarray) -> Run[np.ndarray]:
        horizons = self.guide.horizons()
        point = yield from self._slowed(point, horizons[0])
        for horizon in horizons:
            if horizon > horizons[0]:
                # One solve to the end serves every later stage in which there is nothing to do.
                yield from self._at(point, np.inf)
            stage = Budget(min(_ROUGH_STEPS, self.budget.limit - self.budget.taken))
            descent = lbfgs(point, self.objective.unknowns, stage, _ROUGH_TOLERANCE)
            view = functools.partial(self.guide.view, horizon, point)
            point = (yield from self._relay(descent, horizon, view)).point
            self.budget.taken += stage.taken
        return point

    def _slowed(self, point: np.ndarray, horizon: float) -> Run[np.ndarray]:
        """Slow a far guess down while that helps, since a model that has settled shows no way."""
        least = self.guide.mean_loss(horizon, (yield from self._at(point, horizon)))
        while least > _FAR:
            trial = self.objective.unknowns.slower(point)
            value = self.guide.mean_loss(horizon, (yield from self._at(trial, horizon)))
            if not value < least / 2:
                break
            point, least = trial, value
        return point

    def _descend(self, point: np.ndarray) -> Run[End]:
        if self.optimizer is None:
            descent = lbfgs(point, self.objective.unknowns, self.budget, _TOLERANCE)
        else:
            descent = follow(self.optimizer, self.objective, point, self.budget)
        return self._relay(descent, np.inf, lambda found, _: found.loss)

    def _relay(
        self, descent: Descent, horizon: float, view: Callable[[Evaluation, Any], Local]
    ) -> Run[End]:
        point = next(descent)
        while True:
            found = yield from self._at(point, horizon)
            try:
                point = descent.send(view(found, point))
            except StopIteration as stop:
                return stop.value

    def _at(self, point: np.ndarray, horizon: float) -> Run[Evaluation]:
        key = point.tobytes()
        for place, reach, found in self._recent:
            longer = reach > horizon and np.isfinite(found.guide).all()
            if place == key and (reach == horizon or longer):
                return found
        found = yield point, horizon
        self._recent = [(key, horizon, found), *self._recent[:3]]
        return found

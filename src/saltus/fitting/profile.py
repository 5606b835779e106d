"""The profile likelihood: the least loss with one unknown held at each of several values."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from saltus.errors import AccuracyWarning
from saltus.fitting.search import Found, Search

_STRIDE = 0.2
"""Between points, as a share of the way from the estimate to the end of its interval."""
_MOST_POINTS = 25
_FARTHEST = math.log(1e4)


@dataclasses.dataclass(frozen=True)
class Profiler:
    """All of it in the coordinates of the search."""

    search: Search
    found: Found
    index: int
    stderr: float
    inflation: float
    reach: float
    """The root of the deviance at which the interval ends."""

    def trace(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coordinates in increasing order, the deviance at each, and the ends of the interval."""
        sides = [self._walk(direction) for direction in (-1, 1)]
        stops = sorted({stop for side in sides for stop in side.stops})
        places, deviance = np.transpose(stops)
        return places, deviance, np.array([side.end for side in sides])

    def _walk(self, direction: int) -> "_Side":
        unknowns, point = self.search.objective.unknowns, self.found.end.point
        centre, bound = point[self.index], (unknowns.low, unknowns.high)[direction > 0][self.index]
        stops, stride = [(centre, 0.0)], _STRIDE * min(self.reach * self.stderr, 1.0)
        while len(stops) <= _MOST_POINTS and stops[-1][1] < (1.2 * self.reach) ** 2:
            (last, before), point = stops[-1], point.copy()
            if last == bound or abs(last - centre) > _FARTHEST:
                break
            point[self.index] = (max, min)[direction > 0](last + direction * stride, bound)
            point, deviance = self._least(point)
            if np.isnan(deviance):
                # Where the model stops being solvable, the interval has no known end.
                bound = np.nan
                break
            stops.append((point[self.index], deviance))
            rise = math.sqrt(max(deviance, 0)) - math.sqrt(max(before, 0))
            stride *= np.clip(_STRIDE * self.reach / max(rise, 1e-9), 0.3, 2)
        places, roots = np.transpose([(x, math.sqrt(max(d, 0))) for x, d in stops])
        for k in np.flatnonzero(roots > self.reach)[:1]:
            return _Side(stops, np.interp(self.reach, roots[k - 1 : k + 1], places[k - 1 : k + 1]))
        return _Side(stops, bound)

    def _least(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        held = self.search.objective.unknowns.holding(self.index, point[self.index])
        pinned, sized = (
            dataclasses.replace(objective, unknowns=held)
            for objective in (self.search.objective, self.found.objective)
        )
        end = Search(pinned, None, self.search.max_steps).run(point[None], sized, False).end
        deviance = 2 * (end.value - self.found.end.value) / self.inflation
        if deviance < -0.1:
            better = self.search.objective.named(held.values(end.point).tolist())
            message = f"The profile found a better fit than the estimate, at {better}."
            warnings.warn(f"{message} Fit again from there.", AccuracyWarning, stacklevel=6)
        return end.point, deviance if end.converged else np.nan


class _Side(NamedTuple):
    stops: list[tuple[Any, float]]
    end: Any

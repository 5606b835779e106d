"""What is being estimated, and the coordinates in which the search sees it."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from saltus.errors import ModelError, unknown_name

_SPREAD = math.log(30)
"""How far to either side of the guess further starts are placed."""

Bounds = Mapping[str, tuple[float | None, float | None]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unknowns:
    """A point is the logarithm of each unknown, or, for one that may be negative, value / unit."""

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    logarithmic: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """`low` and `high` bound the point, not the values."""

    def values(self, point: np.ndarray | Array, xp: ModuleType = np) -> np.ndarray:
        with np.errstate(over="ignore"):
            positive = xp.exp(xp.where(self.logarithmic, point, 0.0))
        return xp.where(self.logarithmic, positive, point * self.unit)

    def point(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logarithm = np.log(np.where(self.logarithmic, values, 1.0))
        return np.where(self.logarithmic, logarithm, values / self.unit)

    def slope(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        return np.where(self.logarithmic, self.values(point), self.unit)

    def penalty(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """What a prior adds to the loss, to its gradient and to its curvature."""
        return 0.0, np.zeros(()), np.zeros(())

    def start(self, guess: Mapping[str, float], argument: str = "guess") -> np.ndarray:
        values = np.array([_number(guess[name], f"{argument}[{name!r}]") for name in self.names])
        for name, value, logarithmic in zip(self.names, values, self.logarithmic, strict=True):
            if logarithmic and value <= 0:
                raise ModelError(
                    f"{argument}[{name!r}] must be positive, as it is fitted on a log scale, got "
                    f"{value:g}. If it can be negative, give it a negative lower bound in bounds=."
                )
        point = self.point(values)
        for i in np.flatnonzero((point < self.low) | (point > self.high))[:1]:
            raise ModelError(
                f"{argument}[{self.names[i]!r}] must lie within its bounds, "
                f"{self.values(self.low)[i]:g} to {self.values(self.high)[i]:g}, got {values[i]:g}."
            )
        return point

    def around(self, centre: np.ndarray, count: int) -> np.ndarray:
        """A Latin hypercube of points within the bounds; the same one every time."""
        low, high = np.maximum(centre - _SPREAD, self.low), np.minimum(centre + _SPREAD, self.high)
        strata = np.random.default_rng(0).permuted(np.indices((count, len(centre)))[0], axis=0)
        return low + (high - low) * (strata + 0.5) / count

    def fallbacks(self, centre: np.ndarray, count: int) -> np.ndarray:
        """Points to try when `centre` has failed, with slower rates first.

        A model that is too fast has settled by the first observation, and its loss is flat.
        """
        slow = self.slower(centre)
        return np.vstack([slow, self.slower(slow), self.around(centre, count - 2)])

    def slower(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point - math.log(10) * self.logarithmic, self.low, self.high)

    def holding(self, index: int, coordinate: float) -> "Unknowns":
        """The same unknowns with one of them pinned."""
        pinned = np.arange(len(self.names)) == index
        low, high = (np.where(pinned, coordinate, bound) for bound in (self.low, self.high))
        return dataclasses.replace(self, low=low, high=high)


def make_unknowns(guess: Mapping[str, float], bounds: Bounds | None) -> Unknowns:
    if not (isinstance(guess, Mapping) and guess and all(isinstance(k, str) for k in guess)):
        raise ModelError(
            "guess must map each parameter or initial count to be fitted to a first value, as in "
            f"{{'k': 1.0}}, got {guess!r}."
        )
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise ModelError(f"bounds must map names to (low, high), got {bounds!r}.")
    for name in bounds.keys() - guess.keys():
        raise ModelError(f"bounds: {unknown_name(name, guess, 'name in guess')}")
    limits = np.array([_limits(name, bounds.get(name, (None, None))) for name in guess])
    size = np.abs([_number(value, f"guess[{name!r}]") for name, value in guess.items()])
    scales = Unknowns(tuple(guess), limits[:, 0] >= 0, np.where(size > 0, size, 1.0), *limits.T)
    return dataclasses.replace(scales, low=scales.point(scales.low), high=scales.point(scales.high))


def starting_points(unknowns: Unknowns, guess: Mapping[str, float], starts: object) -> np.ndarray:
    """The guess, followed by the other starts that were asked for."""
    first = unknowns.start(guess)
    if starts is None:
        return first[None]
    if isinstance(starts, numbers.Integral) and not isinstance(starts, bool) and int(starts) >= 1:
        return np.vstack([first, unknowns.around(first, int(starts) - 1)])
    if not (isinstance(starts, Sequence) and all(isinstance(s, Mapping) for s in starts)):
        raise ModelError(
            f"starts must be a number of starts, or a list of further guesses, got {starts!r}."
        )
    for name in {name for start in starts for name in start} - guess.keys():
        raise ModelError(f"starts: {unknown_name(name, guess, 'name in guess')}")
    others = [unknowns.start({**guess, **s}, f"starts[{i}]") for i, s in enumerate(starts)]
    return np.array([first, *others])


def _number(value: Any, what: str) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not (isinstance(number, numbers.Real) and math.isfinite(number)):
        raise ModelError(f"{what} must be one finite number, got {value!r}.")
    return float(number)


def _limits(name: str, pair: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        low, high = pair
        low, high = float(0 if low is None else low), float(math.inf if high is None else high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ModelError(
            f"bounds[{name!r}] must be (low, high) with low < high, got {pair!r}. None stands for "
            "a low of 0 or a high of infinity. To fix a value, pass it in params=."
        )
    return low, high

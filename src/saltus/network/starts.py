"""Initial counts that differ from one trajectory to the next."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from saltus.errors import ModelError


@dataclass(frozen=True, eq=False)
class PerTrajectory:
    """A value of `init=` that gives each trajectory its own count.

    Args:
        counts: (..., n). Any leading axes broadcast with the sweep.
    """

    counts: Any

    def __post_init__(self) -> None:
        try:
            counts = np.array(self.counts, float)
        except (TypeError, ValueError):
            counts = np.zeros(())
        if counts.ndim == 0 or counts.size == 0:
            raise ModelError(
                f"PerTrajectory needs an array with one count per trajectory, got {self.counts!r}."
            )
        object.__setattr__(self, "counts", counts)


def varies(value: Any) -> bool:
    """Whether `value` is per-trajectory counts, or a law such as `scipy.stats.poisson(10)`."""
    return isinstance(value, PerTrajectory) or hasattr(value, "ppf") or hasattr(value, "icdf")


def split_init(init: Any) -> tuple[Any, dict[str, Any]]:
    """`init` with a placeholder for each value that varies by trajectory, and those values."""
    if not isinstance(init, Mapping):
        return init, {}
    varied = {name: value for name, value in init.items() if varies(value)}
    for name, law in varied.items():
        if not isinstance(law, PerTrajectory) and not _is_single_law(law):
            raise ModelError(
                f"init[{name!r}] must be one law with its parameters given, such as "
                "scipy.stats.poisson(10). For several, draw the counts and use sl.PerTrajectory."
            )
    return {**init, **dict.fromkeys(varied, 0)}, varied


def _is_single_law(law: Any) -> bool:
    try:
        return quantiles(law, np.array(0.5)).shape == ()
    except TypeError:
        return False


def quantiles(law: Any, u: np.ndarray) -> np.ndarray:
    return np.asarray(law.ppf(u) if hasattr(law, "ppf") else law.icdf(u), float)


def describe(value: Any) -> str:
    if isinstance(value, PerTrajectory):
        return "given per trajectory"
    name = getattr(getattr(value, "dist", None), "name", type(value).__name__)
    return f"drawn from {name}{getattr(value, 'args', '')}"

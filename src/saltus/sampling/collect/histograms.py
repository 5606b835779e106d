"""Histograms that add up chunk by chunk, with one more bin for all that lies above the limit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from saltus.execution.workers import Arrays
from saltus.results.named import Named
from saltus.sampling.collect.moments import Groups
from saltus.sampling.ensemble import Ensemble


def bin_ranges(limits: Mapping[str, int]) -> dict[str, slice]:
    """Where each species' bins lie in the one row that holds them all."""
    ranges, start = {}, 0
    for name, limit in limits.items():
        ranges[name] = slice(start, start := start + limit + 2)
    return ranges


def bin_count(limits: Mapping[str, int]) -> int:
    return sum(limit + 2 for limit in limits.values())


class Histograms:
    def __init__(
        self, limits: Mapping[str, int], groups: Groups, points: int, shape: tuple[int, ...]
    ):
        self.limits, self.groups = limits, groups
        self.weights = np.zeros((points * groups.count, *shape, bin_count(limits)))

    def merge(self, cells: slice, chunk: Arrays) -> None:
        if self.limits:
            self.weights[cells] += chunk["histograms"]

    def fields(self, ensemble: Ensemble, missing: np.ndarray) -> dict[str, Any]:
        """The result's fields, with NaN where `missing`, (points, ...), says a path failed."""
        if not self.limits:
            return {}
        groups = self.groups
        weights = self.weights.reshape(-1, groups.count, *self.weights.shape[1:])
        weights.swapaxes(0, 1)[:, missing] = np.nan
        overall = weights.sum(axis=1) / groups.n
        ranges = bin_ranges(self.limits)

        def named(array: np.ndarray, part: Any) -> Named:
            return Named(
                {k: ensemble.by_point(array[..., r][..., part]) for k, r in ranges.items()}
            )

        fields = {"distribution": named(overall, slice(-1)), "mass_above": named(overall, -1)}
        if groups.count > 1:
            weights /= groups.sizes.reshape(-1, *[1] * (weights.ndim - 2))
            fields["group_distribution"] = named(weights, slice(-1))
        return fields

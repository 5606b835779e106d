"""Weights for the moments of small samples, taken from the fitted model.

A sample whose variance is low by chance would otherwise count for more, which biases the fit by
about 3 sqrt(samples / size) standard errors.
"""

import dataclasses

import numpy as np

from saltus.fitting.observations import Observations, Series
from saltus.fitting.quantities import moment_weight
from saltus.fitting.uncertainty import split_by_series

_TOLERATED_BIAS = 0.2


def has_noisy_weights(one: Observations) -> bool:
    variances = [s for s in one.series if s.statistic == "variance" and s.size is not None]
    return any(3 * np.sqrt(np.sum(1 / s.size)) > _TOLERATED_BIAS for s in variances)


def reweighted(one: Observations, prediction: np.ndarray) -> Observations:
    if not has_noisy_weights(one):
        return one
    parts = list(split_by_series(one, prediction))
    shape = np.max([(s.point.max() + 1, s.slot.max() + 1) for s in one.series], axis=0)
    variances: dict[str, np.ndarray] = {}
    for series, values in parts:
        if series.statistic == "variance":
            table = variances.setdefault(series.names[0], np.zeros(shape))
            table[series.point, series.slot] = values

    def renewed(series: Series, values: np.ndarray) -> Series:
        if series.size is None or not variances.keys() >= set(series.names):
            return series
        names = series.names * 2 if series.statistic == "variance" else series.names
        spreads = [variances[name][series.point, series.slot] for name in names]
        return dataclasses.replace(series, weight=moment_weight(spreads, values, series.size))

    return dataclasses.replace(one, series=tuple(renewed(*part) for part in parts))

"""The sampling errors of moments, as they would be if the fitted model were right.

Those that a sample shows are too small just when its values are. A sample whose variance is low by
chance would count for more, which biases the fit by about 3 sqrt(samples / size) standard errors.
"""

import dataclasses

import numpy as np

from saltus.fitting.observations import Observations, Series
from saltus.fitting.quantities import moment_weight
from saltus.fitting.uncertainty import split_by_series

_TOLERATED_BIAS = 0.2
_SKEWED = 0.15
"""The skewness of an average that rests on about 40 trajectories."""
_FEWEST_GROUPS = 30


def reweighted(one: Observations, prediction: np.ndarray) -> Observations:
    variances = [s for s in one.series if s.statistic == "variance" and s.size is not None]
    if any(3 * np.sqrt(np.sum(1 / s.size)) > _TOLERATED_BIAS for s in variances):
        one = _with_model_variances(one, prediction)
    return _with_rare_events(one, prediction) if one.scatter else one


def _with_rare_events(one: Observations, prediction: np.ndarray) -> Observations:
    """Widen the error of a moment that rests on a few trajectories, as near an extinction.

    Its skewness says how fast its error grows with its value, as in Efron's accelerated bootstrap.
    """
    value, weight = (
        np.concatenate([getattr(s, k) for s in one.series]) for k in ("value", "weight")
    )
    second, third = np.zeros((2, len(value)))
    testable = np.zeros(len(value), bool)
    for scatter in one.scatter:
        second[scatter.entries] = np.sum(scatter.deviations**2, axis=0)
        third[scatter.entries] = np.sum(scatter.deviations**3 / np.sqrt(scatter.copies), axis=0)
        testable[scatter.entries] = scatter.degrees >= _FEWEST_GROUPS
    varies, gap = second * weight > 1e-9, prediction - value
    shown = np.sqrt(np.where(varies, second, 1.0))
    jump = varies * third / shown**2  # About how far one of the few trajectories moves the value.
    rare = testable & (~varies | (np.abs(jump) > _SKEWED * shown))
    factor, series = np.ones(len(value)), []
    for part, at in split_by_series(one, np.arange(len(value))):
        if part.noise == "known_variance":
            factor[at] += rare[at] * np.maximum(jump[at] * gap[at] / (2 * shown[at] ** 2), -0.5)
            # Where all trajectories agree, the one that did not could be like any seen elsewhere.
            unseen = np.abs(gap[at]) * np.maximum(np.abs(jump[at]).max(), weight[at] ** -0.5)
            variance = np.where(varies[at], (factor[at] * shown[at]) ** 2, unseen)
            wider = rare[at] & (variance * weight[at] > 4)
            weights = np.where(wider, 1 / np.where(wider, variance, 1.0), weight[at])
            part = dataclasses.replace(part, weight=weights)
        series.append(part)
    factor = np.maximum(factor, 1)
    widened = [s._replace(deviations=s.deviations * factor[s.entries]) for s in one.scatter]
    return dataclasses.replace(one, series=tuple(series), scatter=tuple(widened))


def _with_model_variances(one: Observations, prediction: np.ndarray) -> Observations:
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

"""The sampling errors of moments: as a sample shows them, and as the fitted model has them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from saltus.fitting.data.observations import CovarianceFactor, Numbers, Observations, Series

_TOLERATED_BIAS = 0.2
_SKEWED = 0.15
"""The skewness of an average that rests on about 40 trajectories."""
_FEWEST_GROUPS = 30


def reweighted(one: Observations, prediction: np.ndarray) -> Observations:
    sizes = [s.size for s in one.series if s.statistic == "variance" and s.size is not None]
    if any(3 * np.sqrt(np.sum(1 / size)) > _TOLERATED_BIAS for size in sizes):
        one = _with_model_variances(one, prediction)
    return _with_rare_events(one, prediction) if one.factors else one


def _with_rare_events(one: Observations, prediction: np.ndarray) -> Observations:
    """Widen the error of a moment that rests on a few trajectories, as near an extinction.

    Its skewness says how fast its error grows with its value, as in Efron's accelerated bootstrap.
    """
    value, weight = one.joined("value"), one.joined("weight")
    second, third = np.zeros((2, len(value)))
    testable = np.zeros(len(value), bool)
    for factor in one.factors:
        second[factor.entries] = np.sum(factor.deviations**2, axis=0)
        third[factor.entries] = np.sum(factor.deviations**3 / np.sqrt(factor.copies), axis=0)
        testable[factor.entries] = factor.degrees >= _FEWEST_GROUPS
    varies, gap = second * weight > 1e-9, prediction - value
    shown = np.sqrt(np.where(varies, second, 1.0))
    jump = varies * third / shown**2  # About how far one of the few trajectories moves the value.
    rare = testable & (~varies | (np.abs(jump) > _SKEWED * shown))
    growth, series = np.ones(len(value)), []
    for part, at in one.split(np.arange(len(value))):
        if part.noise == "known_variance":
            growth[at] += rare[at] * np.maximum(jump[at] * gap[at] / (2 * shown[at] ** 2), -0.5)
            # Where all trajectories agree, the one that did not could be like any seen elsewhere.
            unseen = np.abs(gap[at]) * np.maximum(np.abs(jump[at]).max(), weight[at] ** -0.5)
            variance = np.where(varies[at], (growth[at] * shown[at]) ** 2, unseen)
            wider = rare[at] & (variance * weight[at] > 4)
            weights = np.where(wider, 1 / np.where(wider, variance, 1.0), weight[at])
            part = dataclasses.replace(part, weight=weights)
        series.append(part)
    growth = np.maximum(growth, 1)
    widened = [s._replace(deviations=s.deviations * growth[s.entries]) for s in one.factors]
    return dataclasses.replace(one, series=tuple(series), factors=tuple(widened))


def _with_model_variances(one: Observations, prediction: np.ndarray) -> Observations:
    parts = list(one.split(prediction))
    shape = one.joined("point").max() + 1, one.joined("slot").max() + 1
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


def moment_weight(variances: list[np.ndarray], covariance: Numbers, size: Numbers) -> np.ndarray:
    """One over the sampling variance of a mean (one variance given) or of a covariance (two).

    These are the formulas for Poisson-like counts. Weights that were estimated from the groups
    would be noisy, and the errors of the fit do not rest on the weights being right.
    """
    product = np.prod(np.maximum(variances, 0), axis=0)
    spread = product if len(variances) == 1 else product + covariance**2 + np.sqrt(product)
    # Where all agree, the error is what one more trajectory, off by one count, would make.
    return size / (spread + 1 / size)


def exact_weight(value: np.ndarray, frequencies: bool) -> Numbers:
    """For data with no sampling error: weights as if from a large sample, in any units."""
    largest = np.abs(value).max() or 1.0
    return 1e7 if frequencies else 1e8 / (largest * (np.abs(value) + largest / 100))


def factors_by_point(deviations: Sequence[np.ndarray]) -> tuple[CovarianceFactor, ...]:
    """From an array (points, groups, ...) for each full series. Sweep points are independent."""
    points, groups = deviations[0].shape[:2]
    flat = [part.reshape(points, groups, -1) for part in deviations]
    ends = np.cumsum([points * part.shape[2] for part in flat])
    places = np.split(np.arange(ends[-1]), ends[:-1])
    entries = np.concatenate([place.reshape(points, -1) for place in places], axis=1)
    joined = np.concatenate(flat, axis=2)
    return tuple(CovarianceFactor(*pair, groups - 1) for pair in zip(entries, joined, strict=True))


def group_deviations(averages: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Deviations for the overall average of group `averages`, (points, groups, times, bins)."""
    share = (sizes / sizes.sum())[:, None, None]
    centred = averages - (share * averages).sum(axis=1, keepdims=True)
    return share * centred * np.sqrt(len(sizes) / (len(sizes) - 1))

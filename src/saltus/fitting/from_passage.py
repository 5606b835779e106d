"""A result of `first_passage` as observations: who arrived where, and when."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.conditions import inherited_values
from saltus.fitting.experiment import Experiment, chosen_statistics
from saltus.fitting.observations import (
    Observations,
    Question,
    Series,
    exact_weight,
    full_series,
    group_deviations,
    scatter_by_point,
    statistic_of,
)
from saltus.network.network import Network
from saltus.results.records import FirstPassage
from saltus.theory.contract import Theory

_GROUPS = 64
_BINS = 24


def from_passage(
    network: Network, method: Theory, experiment: Experiment, unknown: Collection[str]
) -> Observations:
    data: FirstPassage = experiment.data
    if experiment.observe is not None:
        raise ModelError("observe has no effect on a first passage; choose with match= instead.")
    sampled = data.time is not None
    possible = ["probability", "mean_time", *["survival"] * (sampled or data.times is not None)]
    chosen = chosen_statistics(experiment.match, possible, "That is all that this data gives.")
    chosen = chosen or (possible[-1], "probability")
    times = (_bin_edges(data) if sampled else data.times) if "survival" in chosen else None
    read = _sampled if sampled else _exact
    parts = [read(data, statistic, times) for statistic in chosen]
    guided = ["probability"]
    if chosen != ("probability",) and np.isfinite(data.mean_time).all():
        guided.append("mean_time")
    question = Question(
        network=network,
        method=method,
        kind="first_passage",
        options=(("until", data.until), ("t_max", data.t_max)),
        times=times,
        **inherited_values(network, experiment, unknown),
    )
    return Observations(
        question,
        series=tuple(series for series, _ in parts),
        guide=tuple(read(data, statistic, times)[0] for statistic in guided),
        scatter=scatter_by_point([deviations for _, deviations in parts]) if sampled else (),
        source=data.method,
    )


def _bin_edges(data: FirstPassage) -> np.ndarray:
    """Edges that share the arrivals out evenly, with finer bins for the earliest and latest."""
    assert data.time is not None
    arrivals = data.time[np.isfinite(data.time)]
    if not arrivals.size:
        raise ModelError("data: no trajectory arrived. Simulate with a longer t_max.")
    return np.quantile(arrivals, (1 - np.cos(np.pi * np.arange(1, _BINS) / _BINS)) / 2)


def _series(data: FirstPassage, statistic: str, value: np.ndarray, weight: Any) -> Series:
    return full_series(
        value,
        weight,
        label=" or ".join(data.probability),
        statistic=statistic,
        names=tuple(data.probability) if statistic == "probability" else (),
        noise="known_variance" if statistic == "mean_time" else "poisson",
    )


def _exact(data: FirstPassage, statistic: str, _: Any) -> tuple[Series, Any]:
    names = tuple(data.probability) if statistic == "probability" else ()
    value = np.asarray(statistic_of(data, statistic, names))
    return _series(data, statistic, value, exact_weight(value, statistic != "mean_time")), None


def _sampled(data: FirstPassage, statistic: str, edges: Any) -> tuple[Series, Any]:
    points = math.prod(data.shape)
    assert data.time is not None and data.outcome is not None
    time, outcome = data.time.reshape(points, -1), data.outcome.reshape(points, -1)
    n = time.shape[1]
    if n < 2:
        raise ModelError("data: one trajectory gives no sampling error. Simulate with n >= 2.")
    groups = min(n, _GROUPS)
    sizes = np.bincount(np.arange(n) % groups)
    cell = np.arange(points)[:, None] * groups + np.arange(n) % groups

    def averages(level: Any, levels: int, amount: Any = None) -> np.ndarray:
        totals = np.bincount((cell * levels + level).ravel(), amount, points * groups * levels)
        return totals.reshape(points, groups, 1, levels) / sizes[:, None, None]

    weight: Any = n
    if statistic == "mean_time":
        # A mean over those that arrived is a ratio; this is the average that moves as it does.
        mean, arrived = np.reshape(data.mean_time, (points, 1)), np.mean(outcome >= 0, axis=1)
        linear = mean + np.nan_to_num(time - mean) / np.maximum(arrived, 1 / n)[:, None]
        table = averages(0, 1, linear.ravel())
        weight = n / (linear.var(axis=1) + (mean[:, 0] ** 2 + 1e-30) / n)[:, None, None]
    elif statistic == "probability":
        table = averages(outcome % (len(data.until) + 1), len(data.until) + 1)
    else:
        table = averages(np.searchsorted(edges, time), len(edges) + 1)
    value = np.average(table, axis=1, weights=sizes)
    return _series(data, statistic, value, weight), group_deviations(table, sizes)

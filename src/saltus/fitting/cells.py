"""Moments and histograms, with their sampling errors, from a row for each cell."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.measurements import Measurements
from saltus.fitting.observations import Scatter, Series
from saltus.fitting.quantities import moment_weight


class _Average(NamedTuple):
    """One statistic of the cells at one time and under one condition."""

    value: np.ndarray
    weight: float
    pull: np.ndarray
    """How far each kind of cell moves the value, (kinds, bins)."""
    cells: int


def cell_statistics(
    rows: Measurements, outputs: list[str], plan: Sequence[tuple[str, tuple[int, ...]]]
) -> tuple[tuple[Series, ...], tuple[Scatter, ...]]:
    """Cells are independent of each other, unless they belong to one replicate."""
    replicate = np.zeros(len(rows.slot)) if rows.replicate is None else rows.replicate
    # Cells with the same counts are handled once. NaN is never equal to itself; infinity is.
    keyed = np.column_stack(
        [rows.point, rows.slot, replicate, np.nan_to_num(rows.values, nan=np.inf)]
    )
    kinds, copies = np.unique(keyed, axis=0, return_counts=True)
    places, first = np.unique(kinds[:, :2].astype(int), axis=0, return_index=True)
    samples = np.split(np.arange(len(kinds)), first[1:])
    series, entries = [], 0
    pulls: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in samples]
    for statistic, of in plan:
        counts = kinds[:, 3:][:, of]
        alike = [i for i, name in enumerate(outputs) if name == outputs[of[0]]]
        bins = _bins(rows.values[:, alike]) if statistic == "distribution" else 1
        found = [_average(statistic, counts[s], copies[s], bins) for s in samples]
        kept = [(k, average) for k, average in enumerate(found) if average is not None]
        label = " and ".join(rows.labels[i] for i in of)
        for k, average in kept:
            if average.cells < 2:
                when = "" if rows.times is None else f" at time {rows.times[places[k, 1]]:g}"
                raise ModelError(
                    f"noise='intrinsic' needs several cells at each time, but {label} has "
                    f"only one{when}. For a time course, use another kind of noise."
                )
            pulls[k].append((entries + np.arange(bins), average.pull))
            entries += bins
        if kept:
            names = tuple(outputs[i] for i in of)
            series.append(_series(label, statistic, names, kept, places, bins))
    blocks = [tuple(map(np.hstack, zip(*sample, strict=True))) for sample in pulls]
    if rows.replicate is not None:
        return tuple(series), (_by_replicate(blocks, samples, kinds[:, 2], copies, entries),)
    scatter = []
    for (at, pull), sample in zip(blocks, samples, strict=True):
        n = copies[sample].sum()
        equal = copies[sample, None]
        scatter.append(Scatter(at, pull * np.sqrt(equal * n / (n - 1)), n - 1, equal))
    return tuple(series), tuple(scatter)


def _bins(counts: np.ndarray) -> int:
    """Room for every count and an empty last bin, in few sizes so that a refit compiles nothing."""
    largest = max(np.nanmax(counts), 15)
    step = 2 ** (int(math.log2(largest)) - 1)
    return int(largest // step + 1) * step + 1


def _average(statistic: str, counts: np.ndarray, copies: np.ndarray, bins: int) -> _Average | None:
    present = np.isfinite(counts).all(axis=1)
    n = copies[present].sum()
    if n < (2 if statistic == "covariance" else 1):
        return None
    counts, share = np.where(present[:, None], counts, 0.0), present * copies / n
    centred = (counts - share @ counts) * math.sqrt(n / max(n - 1, 1))
    variances = share @ centred**2
    if statistic == "distribution":
        features = (counts == np.arange(bins)) * 1.0
    else:
        features = counts if statistic == "mean" else centred[:, :1] * centred[:, -1:]
    value = share @ features
    both = [variances[0]] if statistic == "mean" else [variances[0], variances[-1]]
    weight = n if statistic == "distribution" else moment_weight(both, value[0], n)
    return _Average(value, float(weight), present[:, None] * (features - value) / n, n)


def _series(label: str, statistic: str, names: Any, kept: Any, places: Any, bins: int) -> Series:
    point, slot = np.repeat(places[[k for k, _ in kept]], bins, axis=0).T
    return Series(
        label=label,
        statistic=statistic,
        names=names,
        noise="poisson" if statistic == "distribution" else "known_variance",
        value=np.concatenate([average.value for _, average in kept]),
        weight=np.repeat([average.weight for _, average in kept], bins),
        point=point,
        slot=slot,
        level=np.tile(np.arange(bins), len(kept)),
        size=None if bins > 1 else np.array([average.cells for _, average in kept], float),
    )


def _by_replicate(
    blocks: Any, samples: Any, replicate: np.ndarray, copies: np.ndarray, entries: int
) -> Scatter:
    replicates = int(replicate.max()) + 1
    deviations = np.zeros((replicates, entries))
    for (at, pull), sample in zip(blocks, samples, strict=True):
        owners = replicate[sample].astype(int)
        if len(set(owners)) < 2:
            raise ModelError(
                "replicate: every time and condition needs at least two replicates, whose "
                "differences give the errors. Leave replicate= out if the cells are independent."
            )
        spread = math.sqrt(len(set(owners)) / (len(set(owners)) - 1))
        np.add.at(deviations, (owners[:, None], at), spread * pull * copies[sample, None])
    return Scatter(np.arange(entries), deviations, replicates - 1)

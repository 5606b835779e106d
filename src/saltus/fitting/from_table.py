"""Measured data as observations: noisy values of the mean, or one count for each cell."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.fitting.cells import cell_statistics
from saltus.fitting.experiment import Experiment, chosen_statistics
from saltus.fitting.measurements import Measurements, read_measurements
from saltus.fitting.observations import Observations, Question, Series, statistics_of
from saltus.fitting.quantities import lost_histogram, statistics_to_match, with_outputs
from saltus.network.network import Network
from saltus.theory.contract import Theory

NOISES = ("gaussian", "poisson", "negative_binomial", "intrinsic")
_MANY_CELLS = 20


def from_table(
    network: Network, method: Theory, experiment: Experiment, unknown: Collection[str]
) -> Observations:
    if experiment.noise is not None and experiment.noise not in NOISES:
        raise ModelError(f"noise: {unknown_name(experiment.noise, NOISES, 'kind of noise')}")
    rows = read_measurements(network, experiment, unknown)
    network, outputs = with_outputs(network, rows.expressions)
    noise = experiment.noise or _likely_noise(rows, method, experiment)
    _check_options(noise, rows, experiment)
    question = Question(
        network=network,
        method=method,
        kind="stationary" if rows.times is None else "statistics",
        times=rows.times,
        **rows.fixed,
    )
    if noise == "intrinsic":
        observations = _cells(question, rows, outputs, experiment.match)
    else:
        observations = _noisy_means(question, rows, outputs, noise)
    assumed = [] if experiment.noise else [f"noise={noise!r} was assumed."]
    doubts = (*rows.doubts, *observations.doubts)
    return dataclasses.replace(observations, notes=(*rows.notes, *assumed), doubts=doubts)


def _likely_noise(rows: Measurements, method: Theory, experiment: Experiment) -> str:
    stochastic = "variance" in statistics_of(method) and experiment.sigma is None
    return "intrinsic" if _are_cells(rows) and stochastic else "gaussian"


def _are_cells(rows: Measurements) -> bool:
    _, sizes = np.unique(np.stack([rows.point, rows.slot]), axis=1, return_counts=True)
    return rows.not_a_count is None and bool(np.median(sizes) >= _MANY_CELLS)


def _check_options(noise: str, rows: Measurements, experiment: Experiment) -> None:
    for option, needed in (("sigma", "gaussian"), ("match", "intrinsic")):
        if getattr(experiment, option) is not None and noise != needed:
            raise ModelError(f"{option} needs noise={needed!r}, but the noise is {noise!r}.")
    if noise in ("poisson", "negative_binomial") and rows.not_a_count:
        raise ModelError(
            f"noise={noise!r} needs counts, whole numbers from 0 up, but {rows.not_a_count}. Use "
            "noise='gaussian' for other values."
        )


def _noisy_means(
    question: Question, rows: Measurements, outputs: list[str], noise: str
) -> Observations:
    # Columns that measure one quantity are replicates, and share one level of noise.
    alike: dict[tuple[str, bool], list[int]] = {}
    for i, output in enumerate(outputs):
        alike.setdefault((output, rows.sigma[i] is not None), []).append(i)
    series, taken = [], []
    for (output, known), columns in alike.items():
        values = rows.values[:, columns]
        row, column = np.nonzero(~np.isnan(values))
        sigmas: Any = [rows.sigma[c] for c in columns] if known else np.ones(values.T.shape)
        series.append(
            Series(
                label=", ".join(rows.labels[c] for c in columns),
                statistic="mean",
                names=(output,),
                noise="known_variance" if known else noise,
                value=values[row, column],
                weight=np.array(sigmas)[column, row] ** -2.0,
                point=rows.point[row],
                slot=rows.slot[row],
                level=np.zeros_like(row),
            )
        )
        taken.append(row)
    clusters = None if rows.replicate is None else rows.replicate[np.concatenate(taken)]
    courses = clusters is None and rows.times is not None and not _are_cells(rows)
    runs = np.concatenate([_repetition(one) for one in series]) if courses else None
    return Observations(question, tuple(series), tuple(series), clusters=clusters, runs=runs)


def _repetition(series: Series) -> np.ndarray:
    """0 for the first value at each time and condition, 1 for the second, and so on."""
    starts = (np.diff(series.slot, prepend=-1) != 0) | (np.diff(series.point, prepend=-1) != 0)
    position = np.arange(len(starts))
    return position - np.maximum.accumulate(position * starts)


def _cells(question: Question, rows: Measurements, outputs: list[str], match: Any) -> Observations:
    method, species = question.method, question.network.species_index
    histograms = [i for i, name in enumerate(outputs) if name in species]
    possible = [s for s in statistics_of(method) if s != "distribution" or histograms]
    chosen = chosen_statistics(match, possible, f"That is all that {type(method).__name__} gives.")
    plan = statistics_to_match(len(outputs), histograms, possible, chosen)
    # Two columns of one quantity are two samples of it, and not a pair from one cell.
    plan = [(s, of) for s, of in plan if len({outputs[i] for i in of}) == len(of)]
    if rows.not_a_count and any(statistic == "distribution" for statistic, _ in plan):
        raise ModelError(
            f"a histogram needs counts, whole numbers from 0 up, but {rows.not_a_count}. Pass "
            "match=['mean', 'variance'] to fit other values."
        )
    series, scatter = cell_statistics(rows, outputs, plan)
    moments = [s for s in ("mean", "variance") if s in possible and chosen != ("mean",)] or ["mean"]
    guided = [(statistic, (i,)) for statistic in moments for i in range(len(outputs))]
    limits = {s.names[0]: int(s.level.max()) - 1 for s in series if s.statistic == "distribution"}
    options = (("distribution", tuple(limits.items())),) if limits else ()
    return Observations(
        dataclasses.replace(question, options=options),
        series,
        guide=cell_statistics(rows, outputs, guided)[0],
        scatter=scatter,
        counted=()
        if rows.not_a_count
        else tuple(outputs[of[0]] for s, of in plan if s == "variance"),
        doubts=tuple(
            lost_histogram(rows.labels[i], rows.expressions[i])
            for i in range(len(outputs))
            if i not in histograms and chosen is None and "distribution" in statistics_of(method)
        ),
    )

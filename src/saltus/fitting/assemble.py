"""Turn the best point that the search found into a `Fit`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from saltus.fitting import report
from saltus.fitting.goodness import goodness
from saltus.fitting.observations import Observations, Question, Series
from saltus.fitting.records import LEVEL, Fit, Workings
from saltus.fitting.search import Found, Search
from saltus.fitting.uncertainty import Linearised, Uncertainty, split_by_series, uncertainty
from saltus.fitting.unknowns import Unknowns
from saltus.network.network import Network
from saltus.results.named import Named, Pairs


def linearised(found: Found, data: Sequence[Observations]) -> Linearised:
    unknowns, point = found.objective.unknowns, found.end.point
    free = (unknowns.low < point) & (point < unknowns.high)
    return Linearised(data, found.evaluation, free, unknowns.high - unknowns.low)


def assemble(network: Network, search: Search, found: Found, data: Sequence[Observations]) -> Fit:
    local = linearised(found, data)
    errors, quality = uncertainty(local), goodness(local)
    estimates = _estimates(found.objective.unknowns, found.end.point, errors)
    omitted = report.omissions(local, found, errors)
    doubts = report.doubts(found, errors, quality, data, search.max_steps)
    doubts += omitted.doubts
    sources, fitted = {}, {}
    for number, (one, entries) in enumerate(local.experiments(), 1):
        for series, at in split_by_series(one, entries):
            title = series.title + f" (experiment {number})" * (len(data) > 1)
            sources[title], fitted[title] = (one.question, series), found.evaluation.prediction[at]
    fit = Fit(
        network=network,
        method=data[0].question.method,
        shape=(),
        init=Named({k: v for k, v in estimates["params"].items() if k in network.species_index}),
        **estimates,
        converged=bool(found.end.converged),
        identifiable=not len(errors.loose),
        poor=quality.poor or omitted.biased,
        p_value=np.float64(quality.p_value),
        misfit=np.float64(quality.misfit),
        warnings=tuple(doubts),
        notes=(*(note for one in data for note in one.notes), *omitted.notes),
        steps=found.steps,
        losses=np.array(found.losses),
        observed=Named({title: series.value for title, (_, series) in sources.items()}),
        fitted=Named(fitted),
        places=Named({title: _places(*source) for title, source in sources.items()}),
        swept=tuple((title, name) for title, (q, _) in sources.items() for name in _swept(q)),
    )
    sampled = any(one.scatter or one.clusters is not None for one in data)
    known = errors.inflation[np.isfinite(errors.stderr)]
    temperature = float(known.mean()) if sampled and known.size else 1.0
    # An optax optimiser is made of closures, which would keep the fit from being pickled.
    plain = dataclasses.replace(search, optimizer=None)
    vars(fit)["_kept"] = Workings(plain, found, errors, temperature, sources)
    return fit


def _estimates(unknowns: Unknowns, point: np.ndarray, errors: Uncertainty) -> dict[str, Any]:
    names, slope = unknowns.names, unknowns.slope(point)
    ends = point + np.array([[-1], [1]]) * errors.reach(LEVEL) * errors.stderr
    # A flat direction is given a width of its own, so that its unknowns are fully correlated.
    spread = errors.covariance + 1e12 * errors.flat
    with np.errstate(invalid="ignore"):
        correlation = spread / np.sqrt(np.outer(np.diagonal(spread), np.diagonal(spread)))
        stderr = slope * errors.stderr
        covariance = correlation * np.outer(stderr, stderr)
    return {
        "params": Named.from_columns(names, unknowns.values(point)),
        "stderr": Named.from_columns(names, stderr),
        "interval": Named.from_columns(
            names, unknowns.values(np.clip(ends, unknowns.low, unknowns.high))
        ),
        "covariance": Pairs(names, names, covariance),
        "correlation": Pairs(names, names, correlation),
    }


def _swept(question: Question) -> dict[str, np.ndarray]:
    """The first value that differs between the sweep's points, if one does."""
    varying = [item for item in (question.params | question.init).items() if np.ptp(item[1]) > 0]
    return dict(varying[:1])


def _places(question: Question, series: Series) -> np.ndarray:
    none = np.full(len(series.value), np.nan)
    time = question.times[series.slot] if question.kind == "statistics" else none
    if series.statistic == "survival":
        time = np.append(question.times, np.nan)[series.level]
    binned = series.noise == "poisson" and series.statistic != "mean"
    condition = next((values[series.point] for values in _swept(question).values()), none)
    return np.column_stack([time, series.level if binned else none, series.point, condition])

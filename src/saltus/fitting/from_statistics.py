"""A result of `statistics` or `stationary` as observations."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.conditions import inherited_values
from saltus.fitting.experiment import Experiment, chosen_statistics, observed_pairs
from saltus.fitting.observations import (
    Observations,
    Question,
    Series,
    exact_weight,
    full_series,
    group_deviations,
    scatter_by_point,
    statistics_of,
)
from saltus.fitting.quantities import (
    Sum,
    as_sum,
    lost_histogram,
    moment_weight,
    statistics_to_match,
    with_outputs,
)
from saltus.network.network import Network
from saltus.results.records import Stationary, Statistics
from saltus.theory.contract import Theory


def from_statistics(
    network: Network, method: Theory, experiment: Experiment, unknown: Collection[str]
) -> Observations:
    data = experiment.data
    pairs = observed_pairs(experiment.observe) or _shared_outputs(data.network, network)
    network, outputs = with_outputs(network, pairs.values())
    source = _Source(data, [as_sum(data, text) for text in pairs], list(pairs), outputs)
    histograms = [i for i in range(len(pairs)) if source.has_histogram(i, network)]
    possible = [s for s in statistics_of(method) if source.has(s, histograms)]
    why = f"That is all that both this data and {type(method).__name__} give."
    chosen = chosen_statistics(experiment.match, possible, why)
    plan = statistics_to_match(len(pairs), histograms, possible, chosen)
    if chosen is None and "distribution" in possible:
        plan = [(s, of) for s, of in plan if s == "distribution" or source.is_new(of, histograms)]
    guided = {(s, of) for s, of in plan if s in ("mean", "variance")}
    guided |= {(s, of) for kind, of in plan if kind == "distribution" for s in ("mean", "variance")}
    built = {item: source.series(*item) for item in {*plan, *guided}}
    series = tuple(built[item] for item in plan)
    limits = tuple((s.names[0], int(s.level[-1]) - 1) for s in series if s.noise == "poisson")
    options: dict[str, Any] = {"distribution": limits} if limits else {}
    notes = []
    if given := getattr(data, "given", None):
        options["given"] = given
    if given and "distribution" not in statistics_of(method):
        notes.append(f"The data is given {given}; {type(method).__name__} assumes that it holds.")
    question = Question(
        network=network,
        method=method,
        kind="statistics" if isinstance(data, Statistics) else "stationary",
        options=tuple(options.items()),
        times=np.asarray(data.times, float) if isinstance(data, Statistics) else None,
        **inherited_values(network, experiment, unknown),
    )
    deviations = [source.deviations(*item) for item in plan] if source.grouped else []
    by_point = np.concatenate([s.point for s in series])
    return Observations(
        question,
        series,
        guide=tuple(built[item] for item in sorted(guided)) or series,
        scatter=scatter_by_point(deviations) if deviations else (),
        clusters=by_point if data.n is not None and not deviations else None,
        source=data.method,
        notes=tuple(notes),
        doubts=tuple(
            lost_histogram(label, text)
            for (label, text), output in zip(pairs.items(), outputs, strict=True)
            if label in (data.distribution or ()) and output not in network.species_index
            if chosen is None and "distribution" in statistics_of(method)
        ),
    )


def _shared_outputs(source: Network, model: Network) -> dict[str, str]:
    for name in source.species:
        if name not in model.outputs:
            raise ModelError(
                f"the data has the species {name!r}, which the network lacks. Say what to fit "
                "with observe=, as a list of names or as {name in the data: expression}."
            )
    return {name: name for name in source.species}


class _Source:
    """The statistics of the observed quantities, each as (points, groups, times, bins)."""

    def __init__(
        self, data: Statistics | Stationary, sums: list[Sum], labels: list[str], outputs: list[str]
    ) -> None:
        self.data, self.sums, self.labels, self.outputs = data, sums, labels, outputs
        self.points, self.grouped = math.prod(data.shape), data.group_size is not None

    def has(self, statistic: str, histograms: list[int]) -> bool:
        if statistic == "distribution":
            return bool(histograms)
        field = "group_covariance" if self.grouped else "covariance"
        return statistic == "mean" or getattr(self.data, field) is not None

    def has_histogram(self, i: int, model: Network) -> bool:
        binned = self.labels[i] in (self.data.distribution or {})
        kept = not self.grouped or self.data.group_distribution is not None
        return binned and kept and self.outputs[i] in model.species_index

    def is_new(self, of: tuple[int, ...], histograms: list[int]) -> bool:
        """Whether none of these merely mirrors a histogram, as S = N - I does that of I."""

        def mirrors(i: int, j: int) -> bool:
            product = self._variance(i) * self._variance(j)
            together = self._values("covariance", (i, j))[:, 0] ** 2
            return bool(product.any() and np.allclose(together, product, rtol=1e-6))

        known = self.data.covariance is not None
        return not (known and any(mirrors(i, j) for i in of for j in histograms))

    def series(self, statistic: str, of: tuple[int, ...]) -> Series:
        value, size = self._values(statistic, of)[:, 0], None
        if self.data.n is None:
            weight = exact_weight(value, statistic == "distribution")
        elif statistic == "distribution":
            weight = self._sample_size(of[0])
        else:
            both = of if statistic == "mean" else (of * 2)[:2]
            size = self._sample_size(of[0])
            weight = moment_weight(list(map(self._variance, both)), value, size)
        return full_series(
            value,
            weight,
            size,
            label=" and ".join(self.labels[i] for i in of),
            statistic=statistic,
            names=tuple(self.outputs[i] for i in of),
            noise="poisson" if statistic == "distribution" else "known_variance",
        )

    def deviations(self, statistic: str, of: tuple[int, ...]) -> np.ndarray:
        assert self.data.group_size is not None
        return group_deviations(self._values(statistic, of, True), self.data.group_size)

    def _values(self, statistic: str, of: tuple[int, ...], grouped: bool = False) -> np.ndarray:
        name = "covariance" if statistic == "variance" else statistic
        field = getattr(self.data, "group_" * grouped + name)
        sizes = self.data.group_size
        shape = self.points, len(sizes) if grouped and sizes is not None else 1, -1
        if statistic == "distribution":
            bins = np.asarray(field[self.labels[of[0]]], float)
            bins = bins.reshape(*shape, bins.shape[-1])
            rest = 1 - bins.sum(axis=-1, keepdims=True)
            return np.concatenate([bins, np.where(rest > 1e-12, rest, 0.0)], axis=-1)
        first, second = (self.sums[i] for i in (of * 2)[:2])
        terms: dict[Any, Any]
        if statistic == "mean":
            constant, terms = first
        else:
            constant, others = 0.0, second.terms.items()
            terms = {(a, b): x * y for a, x in first.terms.items() for b, y in others}
        total = constant + sum(
            factor * np.asarray(field[key], float).reshape(self.points, -1)
            for key, factor in terms.items()
        )
        return np.reshape(total, shape)[..., None]

    def _variance(self, i: int) -> np.ndarray:
        if self.data.covariance is not None:
            return self._values("variance", (i,))[:, 0]
        assert self.data.variance is not None
        parts = self.sums[i].terms.items()
        total = sum(c**2 * np.reshape(self.data.variance[k], (self.points, -1)) for k, c in parts)
        return np.asarray(total)[..., None]

    def _sample_size(self, i: int) -> Any:
        """How many independent draws the data is worth, which for time averages is not n."""
        data, name = self.data, next(iter(self.sums[i].terms))
        assert data.n and data.variance is not None and data.stderr is not None
        if isinstance(data, Statistics):
            return float(data.n)
        error = np.nan_to_num(data.stderr[name]) ** 2
        size = np.where(error > 0, data.variance[name] / np.where(error > 0, error, 1), data.n)
        return np.maximum(size, 1.0).reshape(self.points, 1, 1)

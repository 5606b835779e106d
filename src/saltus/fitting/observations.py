"""Data in the one form that the loss reads: numbers, and the question that predicts them."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus import questions
from saltus.method import Feature, Method
from saltus.network.expression import Expr, Name, names_in
from saltus.network.network import Network
from saltus.results.base import setting
from saltus.theory.contract import Theory

MOMENTS = ("mean", "variance", "covariance")


def statistics_of(method: Theory) -> tuple[str, ...]:
    """The statistics that `method` can be matched to."""
    moments = MOMENTS if Feature.VARIANCE in method.supports else MOMENTS[:1]
    return (*moments, "distribution") if Feature.DISTRIBUTION in method.supports else moments


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Series:
    """Observations of one statistic of one quantity. Each array has an entry per observation."""

    label: str = setting()
    statistic: str = setting()
    names: tuple[str, ...] = setting()
    """What to look up in the result of the question."""
    noise: str = setting()
    """A key of `noise.FAMILIES`."""
    value: Any
    weight: Any
    """One over the variance; for frequencies, the size of the sample."""
    point: Any
    slot: Any
    """The position in the question's times."""
    level: Any
    """The bin of a histogram, whose last one holds all the rest."""
    size: Any = None
    """For a sampled moment, the size of the sample."""

    @property
    def title(self) -> str:
        return f"{self.statistic} of {self.label}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Question:
    """A call of a public function, but for the unknowns. Values are scalars or (points,)."""

    network: Network = dataclasses.field(metadata={"static": True})
    method: Theory = dataclasses.field(metadata={"static": True})
    kind: Literal["statistics", "stationary", "first_passage"] = setting()
    options: tuple[tuple[str, Any], ...] = setting(())
    """Further arguments, with a tuple of pairs for a dict."""
    init_text: tuple[tuple[str, str], ...] = setting(())
    params: dict[str, Any]
    init: dict[str, Any]
    times: Any = None

    def overrides(self, unknown: Mapping[str, Any]) -> dict[str, Any]:
        species, params = self.network.species_index, self.network.params
        counts = {name: value for name, value in unknown.items() if name in species}
        return {
            "params": self.params | {k: v for k, v in unknown.items() if k in params},
            "init": self.init | dict(self.init_text) | counts,
        }

    def initial_unknowns(self, unknown: Collection[str]) -> list[tuple[str, str, Expr]]:
        """The unknowns that set an initial count, each with the species and its expression."""
        starts = {k: v for k, v in self.network.init_expressions.items() if k not in self.init}
        starts |= {k: self.network.parse(text, f"init[{k!r}]") for k, text in self.init_text}
        starts |= {k: Name(k) for k in self.network.species if k in unknown}
        return [(n, k, expr) for k, expr in starts.items() for n in names_in(expr) if n in unknown]

    def ask(self, unknown: Mapping[str, Any], horizon: Any = None) -> Any:
        """The model's answer. Nothing after the `horizon` is solved for, so it cannot fail."""
        arguments = {k: dict(v) if isinstance(v, tuple) else v for k, v in self.options}
        if Feature.GIVEN not in self.method.supports:
            arguments.pop("given", None)
        if self.times is not None:
            cut = horizon is not None and self.kind == "statistics"
            arguments["times"] = jnp.minimum(self.times, horizon) if cut else self.times
        question = getattr(questions, self.kind)
        return question(self.network, method=self.method, **self.overrides(unknown), **arguments)


class Scatter(NamedTuple):
    """The covariance of the observations at `entries` is estimated by deviations.T @ deviations."""

    entries: np.ndarray
    deviations: np.ndarray
    degrees: float
    copies: np.ndarray | float = 1.0
    """How many equal cells each row of `deviations` stands for, as a column."""


@dataclasses.dataclass(frozen=True)
class Observations:
    """One experiment. Its entries are those of `series`, end to end.

    The errors come from `scatter`, else from `clusters`, else from the noise of each series.
    """

    question: Question
    series: tuple[Series, ...]
    guide: tuple[Series, ...]
    """Plain averages, whose rough agreement with the model leads the search from a far guess."""
    scatter: tuple[Scatter, ...] = ()
    """Independent of each other, each with its own degrees of freedom."""
    clusters: np.ndarray | None = None
    """A label for each entry; entries with different labels are independent."""
    source: Method | None = None
    """The method that made the data; None for measurements."""
    runs: np.ndarray | None = None
    """For time courses whose errors ignore the network's fluctuations, the run of each entry."""
    counted: tuple[str, ...] = ()
    """The outputs whose measured values are whole counts, and whose variance is matched."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def exact(self) -> bool:
        """Whether the data has no sampling error."""
        return isinstance(self.source, Theory)


def full_series(value: np.ndarray, weight: Any, size: Any = None, **fields: Any) -> Series:
    """A series from an array of shape (points, times, bins)."""
    point, slot, level = np.indices(value.shape).reshape(3, -1)
    weight, fields["size"] = (
        None if part is None else np.broadcast_to(part, value.shape).ravel().astype(float)
        for part in (weight, size)
    )
    return Series(value=value.ravel(), weight=weight, point=point, slot=slot, level=level, **fields)


def exact_weight(value: np.ndarray, frequencies: bool) -> Any:
    """For data with no sampling error: weights as if from a large sample, in any units."""
    largest = np.abs(value).max() or 1.0
    return 1e7 if frequencies else 1e8 / (largest * (np.abs(value) + largest / 100))


def scatter_by_point(deviations: Sequence[np.ndarray]) -> tuple[Scatter, ...]:
    """From an array (points, groups, ...) for each full series. Sweep points are independent."""
    points, groups = deviations[0].shape[:2]
    flat = [part.reshape(points, groups, -1) for part in deviations]
    ends = np.cumsum([points * part.shape[2] for part in flat])
    places = np.split(np.arange(ends[-1]), ends[:-1])
    entries = np.concatenate([place.reshape(points, -1) for place in places], axis=1)
    joined = np.concatenate(flat, axis=2)
    return tuple(Scatter(*pair, groups - 1) for pair in zip(entries, joined, strict=True))


def group_deviations(averages: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Deviations for the overall average of group `averages`, (points, groups, times, bins)."""
    share = (sizes / sizes.sum())[:, None, None]
    centred = averages - (share * averages).sum(axis=1, keepdims=True)
    return share * centred * np.sqrt(len(sizes) / (len(sizes) - 1))


def statistic_of(answer: Any, statistic: str, names: tuple[str, ...]) -> Any:
    """One statistic of a result, as (points, times, bins)."""
    points = int(np.prod(answer.shape))
    key = names if len(names) > 1 else "".join(names)
    if statistic == "distribution":
        rest = answer.mass_above[key][..., None]
        table = jnp.concatenate([answer.distribution[key], rest], axis=-1)
        return table.reshape(points, -1, table.shape[-1])
    if statistic == "survival":
        return -jnp.diff(answer.survival.reshape(points, 1, -1), prepend=1.0, append=0.0)
    if statistic == "probability":
        shares = [*(answer.probability[name] for name in names), answer.censored]
        return jnp.stack(shares, axis=-1).reshape(points, 1, -1)
    field = getattr(answer, statistic)
    return jnp.reshape(field[key] if key else field, (points, -1, 1))


def predicted(answer: Any, series: Sequence[Series]) -> Any:
    def entries(one: Series) -> Any:
        table = statistic_of(answer, one.statistic, one.names)
        # Sweep points that differ in nothing that the model has all get the same answer.
        return table[one.point % len(table), one.slot, one.level]

    return jnp.concatenate([entries(one) for one in series])

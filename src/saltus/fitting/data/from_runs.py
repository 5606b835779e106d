"""A table whose rows follow runs of the network, as observations whose loss is a filter's."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.errors import ModelError
from saltus.filtering import Filtering, filtered
from saltus.fitting.data.capture import capture_chances
from saltus.fitting.data.from_table import check_options
from saltus.fitting.data.observations import Observations, Predictor, Series, Values
from saltus.fitting.experiment import Experiment
from saltus.fitting.tables.measurements import Measurements
from saltus.fitting.tables.pooling import REPLICATE_NAMES
from saltus.fitting.tables.text import folded
from saltus.method import Feature, Method
from saltus.network.analysis import (
    assigned_params,
    features,
    is_linear,
    jumps_in_counts,
    uses_species,
)
from saltus.network.counters import only_counting, parse_observed, with_counter
from saltus.network.evaluate import evaluate
from saltus.network.expression import (
    Call,
    Expr,
    Name,
    Number,
    call,
    counted_label,
    names_in,
    rewrite,
    substitute,
    to_text,
    uses_time,
)
from saltus.network.network import Network
from saltus.network.starts import Distribution, PerTrajectory, quantiles, varies
from saltus.network.sweep import Sweep, make_sweep
from saltus.observation import DRAW, RUN, Readout, Rows
from saltus.theory.contract import Theory

_FEW_PARTICLES = 10.0
"""With fewer than this in effect at a row, the error of the estimate cannot be trusted either."""
_SCALES = {"gaussian": "sigma", "negative_binomial": "shape"}


class _Constant:
    """A tree of NumPy arrays, compared by value."""

    def __init__(self, tree: Any) -> None:
        leaves, shape = jax.tree.flatten(tree)
        self.tree, self.key = (
            tree,
            (shape, *((np.shape(a), np.asarray(a).tobytes()) for a in leaves)),
        )

    def __hash__(self) -> int:
        return hash(self.key[1:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.key == other.key


class RowAnswer(NamedTuple):
    """What `statistic_of` reads, by column."""

    shape: tuple[int, ...]
    trajectory: dict[str, Array]
    """Each value's share of the log-probability of its row."""
    prediction: dict[str, Array]


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class RunFilter(Predictor):
    """Its points are the runs. `method` may be a sampling method, which only `filtered` takes."""

    readout: Readout
    laws: tuple[tuple[str, Distribution | PerTrajectory], ...]
    """Initial counts that differ between particles."""
    rows: Rows

    def tree_flatten(self) -> tuple[list[Any], tuple["RunFilter", _Constant | None]]:
        """`jit` must not hide the numbers from a method whose size depends on them."""
        numbers: dict[str, Any] = {"params": self.params, "init": self.init, "rows": self.rows}
        rest = dataclasses.replace(self, **dict.fromkeys(numbers, cast(Any, None)))
        return (
            ([numbers], (rest, None))
            if self.method.vectorises
            else ([], (rest, _Constant(numbers)))
        )

    @classmethod
    def tree_unflatten(
        cls, static: tuple["RunFilter", _Constant | None], leaves: list[Any]
    ) -> "RunFilter":
        return dataclasses.replace(static[0], **(static[1].tree if static[1] else leaves[0]))

    def by(self, method: Theory) -> "RunFilter":
        """The same filter at a level of theory, which starts from the middle of each law."""
        middles = {
            name: np.median(law.counts)
            if isinstance(law, PerTrajectory)
            else quantiles(law, np.array(0.5))
            for name, law in self.laws
        }
        return dataclasses.replace(self, method=method, laws=(), init=self.init | middles)

    def filtered(self, values: Values, **options: Any) -> Filtering:
        """With the axes of any sweep in `values` first, and then those of the runs and the rows."""
        several = len(self.rows.times) > 1
        if several:
            values = {k: _for_each_run(value) for k, value in values.items()}
        params, init = self.overrides(values).values()
        found = filtered(
            self.network,
            self.readout,
            self.rows,
            method=self.method,
            params=params,
            init={**init, **dict(self.laws)},
            **options,
        )
        sweep = (slice(None),) * np.ndim(found.status)
        arrays = (lambda a: a) if several else (lambda a: a[(*sweep, None)])
        return jax.tree.map(lambda a: arrays(a) if hasattr(a, "shape") else a, found)

    def predicting(self, values: Values, **options: Any) -> Filtering:
        """`filtered`, with each value's rank in its prediction if that can be had."""
        try:
            return self.filtered(values, ranks=True, **options)
        except ModelError:
            # To predict a row can take far more states than to find the chance of the one seen.
            return self.filtered(values, **options)

    def ask(self, unknown: Values, horizon: Array | None = None) -> RowAnswer:  # type: ignore[override]
        found, seen = self.filtered(unknown).rows, ~jnp.isnan(self.rows.values)
        share = found.log_evidence / jnp.maximum(seen.sum(axis=-1), 1)
        columns = {str(k): found.predicted[..., k] for k in range(seen.shape[-1])}
        return RowAnswer(share.shape[:1], dict.fromkeys(columns, share), columns)

    def times_of(self, series: Series) -> np.ndarray:
        return np.asarray(self.rows.times)[series.point, series.slot]

    def sized(self, values: Values, stuck: Predictor | None) -> "RunFilter":
        sweep = make_sweep(self.network, **self.overrides(values))
        return self.by(self.method.specialised_for_filter(sweep, self.readout, self.rows))

    def guide(self) -> "RunFilter | None":
        """A Kalman filter, if the method is dearer than that and it takes the network."""
        level = self.method if isinstance(self.method, Theory) else Theory()
        unsuited = level.vectorises or jumps_in_counts(self.network)
        method = None if unsuited else level.for_fluctuations(self.network)
        return self.by(method) if method and method.supports >= {*features(self.network)} else None


def _for_each_run(value: Any) -> Any:
    xp = jnp if isinstance(value, Array) else np
    return xp.asarray(value)[..., None] if np.ndim(value) else value


@dataclasses.dataclass(frozen=True, kw_only=True)
class Runs(Observations):
    predictor: RunFilter
    labels: tuple[str, ...]
    """Of the columns."""
    names: tuple[str, ...] | None
    """Of the runs, unless the table is plainly one."""
    places: np.ndarray
    """(runs, rows): the place in the file. None for a row that the filter needs for itself."""
    open_scales: Mapping[str, float]
    """The scales of the noise that nothing has given, each with a first guess."""

    @property
    def outputs(self) -> list[str]:
        """Those of the filter's network that mean something to the user."""
        hidden = dict(self.predictor.readout.baselines)
        return [name for name in self.predictor.network.outputs if name not in hidden]

    def low_points(self, found: Filtering, sweep: Sweep | None = None) -> Iterator[str]:
        """A doubt if a row is impossible, and one if the particles were too few."""
        rows, particles = self.predictor.rows, found.particles
        carrying = np.nan_to_num(particles.effective, nan=np.inf) if particles else np.inf
        carrying = np.where(np.isnan(rows.values).all(axis=-1), np.inf, carrying)
        carrying = np.where(np.asarray(found.rows.log_evidence) == -np.inf, 0, carrying)
        carrying = carrying.reshape(-1, self.places.size)
        least = carrying.min(axis=1)
        for points in map(np.flatnonzero, (least == 0, (least > 0) & (least < _FEW_PARTICLES))):
            if not points.size:
                continue
            row, count = carrying[points[0]].argmin(), least[points[0]]
            place = f"the row at t = {rows.times.flat[row]:g} ({self.places.flat[row]})"
            place += sweep.describe(points[0]) if sweep else ""
            place += f" and at {len(points) - 1} more" * (len(points) > 1)
            remedy = "Raise n, or use sl.MasterEquation() or sl.LinearNoise()"
            if particles is None:
                yield (
                    f"The model cannot give {place}, so the log-likelihood is -inf. Check that row "
                    "and the initial counts, or allow for more noise."
                )
            elif count == 0:
                yield (
                    f"The particles collapsed: none of {particles.n:,} could give {place}, so the "
                    f"log-likelihood is -inf. {remedy}. If the row is an outlier, allow more noise."
                )
            else:
                yield (
                    f"The particles nearly collapsed: {count:.1f} of {particles.n:,} carry the "
                    f"weight of {place}. The log-likelihood is likely to be too low, and its "
                    f"stderr too small. {remedy}."
                )


def open_scales(data: Sequence[Observations]) -> dict[str, float]:
    return {k: v for one in data if isinstance(one, Runs) for k, v in one.open_scales.items()}


def from_runs(
    network: Network, method: Method, experiment: Experiment, free: Collection[str]
) -> Runs:
    """`free` names the parameters and initial counts whose values will come later."""
    _check_method(method, experiment)
    init = experiment.init or {}
    laws = {name: law for name, law in init.items() if varies(law)}
    sigma, named = _without_parameters(experiment.sigma, network)
    read = dataclasses.replace(
        experiment, sigma=sigma, init={k: v for k, v in init.items() if k not in laws}
    )
    table, noise = Measurements(network, read, free), experiment.noise or "gaussian"
    check_options(noise, table, experiment)
    if table.times is None:
        raise ModelError("a trajectory needs finite times. Pass time= with the name of a column.")
    network, outputs, baselines = _with_columns(network, table)
    scales, names, open_scales = _scales(network, table, experiment, noise, outputs, named)
    more = dict.fromkeys(open_scales, 1.0) | {RUN: 0.0, DRAW: 1.0}
    network = network.replaced(params={**network.params, **more})

    rows, run, slot, places = _laid_out(table, scales, [column for *_, column in baselines])
    first = np.unique(run, return_index=True)[1]
    params, init = (
        {k: _by_run(v, table.point[first]) if k in table.conditions else v for k, v in part.items()}
        for part in table.fixed[:2]
    )
    shape = (len(first),) * (len(first) > 1)
    readout = Readout(noise, outputs, names, tuple(baseline[:2] for baseline in baselines))
    predictor: Any = RunFilter.under(
        network,
        {**params, RUN: np.arange(len(first)).reshape(shape)},
        init,
        shape,
        method=method,
        kind="trajectory",
        readout=readout,
        laws=(*laws.items(),),
        rows=rows,
    )
    series, seen = [], ~np.isnan(table.values)
    for k, (label, own) in enumerate(zip(table.labels, seen.T, strict=True)):
        where = run[own], slot[own], 0 * run[own]
        arrays = table.values[own, k], (~np.isnan(rows.values)).sum(axis=-1)[where[:2]] * 1.0
        series.append(Series(label, "trajectory", (str(k),), "filtered", *arrays, *where))
    assumed = [] if experiment.noise else [f"noise={noise!r} was assumed."]
    return Runs(
        predictor=predictor,
        series=tuple(series),
        guide=tuple(dataclasses.replace(one, statistic="prediction") for one in series),
        notes=(*table.notes, *assumed),
        doubts=(*table.doubts, *_doubts(table, [column for *_, column in baselines])),
        labels=tuple(table.labels),
        names=_run_names(table, first),
        places=places,
        open_scales=open_scales,
    )


def _check_method(method: Method, experiment: Experiment) -> None:
    if experiment.match is not None:
        raise ModelError("match has no meaning with trajectory=True, which uses every value.")
    method.require({Feature.LIKELIHOOD: "it has none. For the mean, pass trajectory=False"})
    for name, law in (experiment.init or {}).items() if isinstance(method, Theory) else ():
        if varies(law):
            raise ModelError(
                f"init[{name!r}]: {type(method).__name__} starts from one state. Fit that count, "
                "or use a sampling method such as sl.Direct(), which draws it for each particle."
            )


def _by_run(values: Any, points: np.ndarray) -> np.ndarray:
    return values[points] if len(points) > 1 else values[points[0]]


def _run_names(table: Measurements, first: np.ndarray) -> tuple[str, ...] | None:
    if table.replicate is None and len(first) == 1:
        return None
    values: dict[str, Any] = {**table.fixed[0], **table.fixed[1]}
    parts = [[f"{k}={v:g}" for v in values[k][table.point[first]]] for k in table.conditions]
    if table.replicate is not None and table.replicate_names is not None:
        labels = [str(table.replicate_names[code]) for code in table.replicate[first]]
        parts = [labels] if len(set(labels)) == len(labels) else [labels, *parts]
    return tuple(map(", ".join, zip(*parts, strict=True)))


def _with_columns(
    network: Network, table: Measurements
) -> tuple[Network, tuple[str, ...], list[tuple[str, str | None, int]]]:
    """`network` with an output for each column; their names; each baseline, with its column.

    An increase in firings is read from counters that are reset to zero, since a total and a copy
    of it would square the number of states. Any other is read from copies of the species.
    """
    network, exprs = parse_observed(network, table.observed.values())
    baselines: dict[str, tuple[str, str | None, int]] = {}

    def baseline(species: str, copied: bool, column: int) -> Name:
        nonlocal network
        alike = (table.since == table.since[:, [column]]).all(axis=0).argmax()
        name = f"{species} {'at' if copied else 'since'} the last row of {table.labels[alike]}"
        if name not in baselines and copied:
            network = network.replaced(species=(*network.species, name))
        elif name not in baselines:
            network = with_counter(network, str(counted_label(species)), name)
        baselines.setdefault(name, (name, species if copied else None, column))
        return Name(name)

    def without_increase(column: int, node: Expr) -> Expr | None:
        if not (isinstance(node, Call) and node.op == "increase"):
            return None
        [expr] = node.args
        if uses_time(expr) or {*assigned_params(network)} & {*names_in(expr)}:
            raise ModelError(
                f"observe: {to_text(node)} depends on t, or on a parameter that events set. Put "
                "that factor outside increase(...)."
            )
        counts = [name for name in names_in(expr) if name in network.species_index]
        linear = is_linear(expr, functools.partial(uses_species, network=network))
        copied = not (linear and all(map(counted_label, counts)))
        kept = substitute(expr, {name: baseline(name, copied, column) for name in counts})
        start = substitute(expr, dict.fromkeys(counts, Number(0.0)))
        now, before = (expr, kept) if copied else (kept, start)
        return now if before == Number(0.0) else call("+", now, call("neg", before))

    exprs = [rewrite(e, functools.partial(without_increase, k)) for k, e in enumerate(exprs)]
    used = [*network.observable_expressions.values(), *exprs]
    network, _ = only_counting(network, None, [name for e in used for name in names_in(e)])
    formulas = {name: Name(name) for name in network.species} | {**network.observable_expressions}
    outputs = []
    for label, text, expr in zip(table.labels, table.observed.values(), exprs, strict=True):
        known = [name for name, e in formulas.items() if e == expr and name not in baselines]
        name = (
            known[0]
            if known
            else label
            if label not in {*formulas, *network.params}
            else f"({text})"
        )
        formulas.setdefault(name, expr)
        outputs.append(name)
    observables = {k: e for k, e in formulas.items() if k not in network.species_index}
    return network.replaced(observables=observables), tuple(outputs), list(baselines.values())


def _without_parameters(sigma: Any, network: Network) -> tuple[Any, Any]:
    """`sigma` as the table can read it, and the part of it that names parameters."""
    if not isinstance(sigma, Mapping):
        return (
            (None, sigma) if isinstance(sigma, str) and sigma in network.params else (sigma, None)
        )
    named = {k: v for k, v in sigma.items() if isinstance(v, str) and v in network.params}
    return {k: v for k, v in sigma.items() if k not in named}, named


def _scales(
    network: Network,
    table: Measurements,
    experiment: Experiment,
    noise: str,
    outputs: tuple[str, ...],
    named: str | Mapping[str, str] | None,
) -> tuple[np.ndarray, tuple[str | None, ...], dict[str, float]]:
    """The scale of each value's noise, any parameter that gives a column's, and the open ones."""
    scales, names, missing = np.ones(table.values.shape), list[str | None](), dict[str, float]()
    params: dict[str, Any] = {**network.params, **table.fixed[0]}
    chances = capture_chances(experiment, table.labels, params)
    for k, (label, sigma) in enumerate(zip(table.labels, table.sigma, strict=True)):
        name = named.get(label) if isinstance(named, Mapping) else named
        if chances and isinstance(chance := chances[k], Name):
            name = chance.name
        elif chances:
            scales[:, k] = evaluate(chances[k], {}, xp=np)
        elif sigma is not None:
            scales[:, k] = np.nan_to_num(sigma, nan=1.0)
        elif name is None and noise in _SCALES:
            # Columns that measure one quantity share one level of noise.
            name = f"{_SCALES[noise]}_{table.labels[outputs.index(outputs[k])]}"
            if name not in network.params:
                spread = np.nanstd(table.values[:, k]) or 1.0
                missing.setdefault(name, 10.0 if noise != "gaussian" else 0.2 * spread)
        names.append(name)
    return scales, tuple(names), missing


def _laid_out(
    table: Measurements, scales: np.ndarray, resetting: list[int]
) -> tuple[Rows, np.ndarray, np.ndarray, np.ndarray]:
    """The rows of each run, padded to one length; each measurement's run and row; the places.

    `resetting` is the column that each baseline serves. If there is one, a first row sets them all.
    """
    times, seen = np.asarray(table.times)[table.slot], ~np.isnan(table.values)
    courses, run = np.unique(table.course, return_inverse=True)
    slot, grids = np.zeros_like(run), []
    for number, course in enumerate(courses):
        own = np.flatnonzero(run == number)
        blank = np.setdiff1d(table.visits[1][table.visits[0] == course], times[own])
        grid = np.concatenate([[0.0] * bool(resetting), times[own], blank])
        order = np.argsort(grid, kind="stable")
        slot[own] = np.argsort(order)[bool(resetting) :][: len(own)]
        grids.append(grid[order])
    length = max(map(len, grids))
    padded = np.array([np.pad(grid, (0, length - len(grid)), mode="edge") for grid in grids])
    shape = *padded.shape, seen.shape[1]
    rows = Rows(
        padded,
        np.full(shape, np.nan),
        np.ones(shape),
        np.zeros((*padded.shape, len(resetting)), bool),
    )
    rows.values[run, slot], rows.scales[run, slot] = table.values, scales
    rows.resets[:, 0] = True
    places = np.full(padded.shape, None, object)
    for number, grid in enumerate(grids):
        places[number, bool(resetting) : len(grid)] = ""
        for j, column in enumerate(resetting):
            starts = table.since[(run == number) & seen[:, column], column]
            rows.resets[number, np.searchsorted(grid, starts[starts > 0], side="right") - 1, j] = (
                True
            )
    places[run, slot] = [table.where(i, k) for i, k in enumerate(seen.argmax(axis=1))]
    return rows, run, slot, places


def _doubts(table: Measurements, resetting: list[int]) -> Iterator[str]:
    for name, cells in zip(table.table.header, table.table.columns, strict=True):
        labels = table.replicate is None and folded(name) in REPLICATE_NAMES
        if labels and len(set(cells[table.rows])) > len(set(table.course)):
            yield f"Rows that differ in {name!r} count as one run. If not, pass replicate={name!r}."
            return
    times = np.asarray(table.times)[table.slot]
    for k, (label, own) in enumerate(zip(table.labels, ~np.isnan(table.values.T), strict=True)):
        places = np.stack([table.course, table.slot])[:, own]
        if table.replicate is None and np.unique(places, axis=1).size < places.size:
            yield (
                f"{label} has several values at one time, which count as repeated measurements of "
                "one run. If they are of different runs, pass replicate= with the column that "
                "tells them apart."
            )
        if k in resetting and np.any(table.values[own & (times == 0), k]):
            yield (
                f"{label} is not 0 at time 0, where an increase since the start must be. Start the "
                "model one interval earlier with origin=, or leave that value out."
            )

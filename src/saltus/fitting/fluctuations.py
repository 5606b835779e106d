"""What a time course fitted as a mean leaves out: the fluctuations of the one run that it shows.

They are correlated in time, so they do not average out as the errors of measurement do.
"""

import functools
from collections.abc import Mapping

import numpy as np

from saltus.errors import ModelError, SimulationError
from saltus.fitting.noise import ESTIMATED_SCALE
from saltus.fitting.observations import Observations, Question
from saltus.fitting.uncertainty import Linearised, split_by_series
from saltus.network.expression import Name, Number, Time, call
from saltus.network.network import Network
from saltus.network.reaction import Event
from saltus.theory.moments.method import LinearNoise

_MOST_TIMES = 200
"""The cost grows as their square. Of more times, neighbours share one fluctuation."""
_MOST_SPECIES = 20
_COPY_TIME = "time of the copy"


def added_variance(
    fit: Linearised, one: Observations, entries: np.ndarray, estimates: Mapping[str, float]
) -> np.ndarray | None:
    """What fluctuations add to each estimate's variance; None if linear noise cannot tell."""
    assert one.runs is not None
    question, names = one.question, tuple(dict.fromkeys(s.names[0] for s in one.series))
    if len(question.network.species) > _MOST_SPECIES:
        return None
    step = -(-len(question.times) // _MOST_TIMES)
    times = question.times[::step]
    point = np.concatenate([s.point for s in one.series])
    place = np.concatenate(
        [names.index(s.names[0]) * len(times) + s.slot // step for s in one.series]
    )
    scale, influence, basis = fit.scale[entries], fit.influence[entries], fit.basis[entries]
    # The covariance of the entries, times these columns; it is too large to build.
    columns = np.hstack([influence, basis]) / scale[:, None]
    product, variance = np.empty_like(columns), np.empty_like(scale)
    for k in np.unique(point):
        try:
            covariance = _covariance(question, estimates, k, names, times)
        except (ModelError, SimulationError):
            return None
        at = point == k
        sums = np.zeros((one.runs.max() + 1, len(covariance), columns.shape[1]))
        np.add.at(sums, (one.runs[at], place[at]), columns[at])
        product[at] = (covariance @ sums)[one.runs[at], place[at]] / scale[at, None]
        variance[at] = covariance.diagonal()[place[at]] / scale[at] ** 2
    by_influence, by_basis = np.split(product, [influence.shape[1]], axis=1)
    added = np.sum(influence * by_influence, axis=0)
    # What the fit cannot absorb stays in the residuals, where an estimated noise has counted it.
    left = variance + np.sum((basis @ (basis.T @ by_basis) - 2 * by_basis) * basis, axis=1)
    for series, at in split_by_series(one, np.arange(len(entries))):
        if series.noise in ESTIMATED_SCALE:
            counted = min(left[at].sum(), len(at)) / max(fit.degrees(entries[at]), 0.5)
            added -= counted * np.sum(influence[at] ** 2, axis=0)
    return added


def _covariance(
    question: Question,
    estimates: Mapping[str, float],
    point: int,
    names: tuple[str, ...],
    times: np.ndarray,
) -> np.ndarray:
    """Between the outputs `names` at all pairs of `times`, by linear noise, at one sweep point."""
    params, init = (
        {k: v[point] if np.ndim(v) else v for k, v in values.items()}
        for values in question.overrides(estimates).values()
    )
    network = _with_copies(question.network, names)
    copies = network.species[-len(names) :]
    answer = Question(
        network=network,
        method=LinearNoise(rtol=1e-5, max_steps=10**5),
        kind="statistics",
        params=params | {_COPY_TIME: times},
        init=init,
        times=times,
    ).ask({})
    table = np.array([[answer.covariance[copy, name] for name in names] for copy in copies])
    forward = table * (np.triu(np.ones((len(times),) * 2)) - np.eye(len(times)) / 2)
    half = forward.transpose(0, 2, 1, 3).reshape(len(names) * len(times), -1)
    return half + half.T


@functools.lru_cache(maxsize=16)
def _with_copies(network: Network, names: tuple[str, ...]) -> Network:
    """An inert copy of an output, made at one time, has its covariance with every later time."""
    copies = {f"copy of {n}": network.observable_expressions.get(n, Name(n)) for n in names}
    return network.replaced(
        species=(*network.species, *copies),
        params={**network.params, _COPY_TIME: 0.0},
        init={**network.init_expressions, **dict.fromkeys(copies, Number(0.0))},
        events=(*network.events, Event(call(">=", Time(), Name(_COPY_TIME)), copies)),
    )

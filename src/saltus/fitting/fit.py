"""`fit`: estimate rate constants and initial counts from data."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from saltus.checks import whole_number
from saltus.errors import AccuracyWarning, ModelError, SimulationError
from saltus.fitting.assemble import assemble, linearised
from saltus.fitting.descent import NEGLIGIBLE
from saltus.fitting.experiment import Experiment
from saltus.fitting.goodness import goodness, misfits
from saltus.fitting.objective import Objective
from saltus.fitting.observations import Observations
from saltus.fitting.prepare import listed_experiments, read_experiment, with_readout_parameters
from saltus.fitting.records import Fit
from saltus.fitting.reweighting import reweighted
from saltus.fitting.search import Found, Search
from saltus.fitting.unknowns import make_unknowns, starting_points
from saltus.network.network import Network
from saltus.theory.contract import Theory, precision

_FURTHER_STARTS = 16
_SAME_END = 3
_REWEIGHTINGS = 3


def fit(
    network: Network,
    data: Any,
    guess: Mapping[str, float],
    *,
    method: Theory,
    observe: str | Sequence[str] | Mapping[str, str] | None = None,
    match: str | Sequence[str] | None = None,
    params: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
    time: str | float | None = None,
    noise: str | None = None,
    sigma: float | str | Mapping[str, float | str] | None = None,
    replicate: str | None = None,
    decimal: str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    starts: int | Sequence[Mapping[str, float]] | None = None,
    optimizer: Any = None,
    max_steps: int = 2000,
) -> Fit:
    """Find the values in `guess` under which `method` best reproduces `data`.

    Moments are matched by weighted least squares, and histograms and measurements by likelihood.
    An `AccuracyWarning` says when the search did not converge, when the model does not fit, and
    when the data cannot tell unknowns apart.

    Args:
        data: a result of `statistics`, `stationary` or `first_passage`; a DataFrame, a dict of
            columns or a CSV file; or a list of these and of `Experiment`s, fitted jointly.
        guess: a first value for each parameter, and each species' initial count, to be fitted.
        method: a theory method, such as `LinearNoise()`.
        observe: the species or expressions to fit, or {name in the data: expression}.
        match: the statistics to fit, such as `["mean", "variance"]`; by default all there are.
        params, init: fixed values. For a table, text names the column that holds one.
        time: a table's column of times, or the one time of all rows (`math.inf`: stationary).
        noise: "gaussian", "poisson" or "negative_binomial" about the mean, or "intrinsic" if
            each row is the count in one cell.
        sigma: the standard deviation of gaussian noise, or its column; by default estimated.
        replicate: the column that tells independent runs apart, if a run's rows are correlated.
        decimal: "." or ",", for a file whose numbers leave the decimal mark open.
        bounds: (low, high) by name. A negative `low` fits that unknown on a linear scale.
        starts: how many starts to run as one batch, or a list of further guesses. By default
            more are tried only if the guess leads to a bad fit.
        optimizer: an optax optimiser, which sees the logarithms of the unknowns; by default L-BFGS.
        max_steps: the most steps that each start may take.
    """
    _check(network, method, optimizer)
    unknowns = make_unknowns(guess, bounds)
    points = starting_points(unknowns, guess, starts)
    reading: dict[str, Any] = {"observe": observe, "match": match, "params": params, "init": init}
    reading |= {"time": time, "noise": noise, "sigma": sigma, "replicate": replicate}
    experiments = listed_experiments(Experiment(data, **reading, decimal=decimal))
    model = with_readout_parameters(network, experiments, guess)
    with precision():
        observations = [read_experiment(model, method, e, unknowns.names) for e in experiments]
        objective = Objective.of(unknowns, observations)
        search = Search(objective, optimizer, whole_number(max_steps, "max_steps"))
        found = search.run(points)
        weighted = _with_model_weights(search, found, observations)
        if starts is None and optimizer is None and _looks_wrong(*weighted[1:], confirmed=False):
            found = _try_elsewhere(search, found, points[0], observations)
            weighted = _with_model_weights(search, found, observations)
        if math.isnan(found.end.value):
            _explain_failure(objective, points[0])
        result = assemble(network, *weighted)
    for doubt in result.warnings:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return result


def _check(network: Any, method: Any, optimizer: Any) -> None:
    if not isinstance(network, Network):
        raise ModelError(f"the first argument must be a sl.Network, got {network!r}.")
    if not isinstance(method, Theory):
        raise ModelError(
            "method must be a theory method, which has gradients: sl.MeanField(), "
            "sl.LinearNoise(), sl.GaussianClosure(), sl.MasterEquation() or sl.FokkerPlanck(), "
            f"got {method!r}."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ModelError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05), got {optimizer!r}."
        )


def _try_elsewhere(
    search: Search, best: Found, guess: np.ndarray, data: Sequence[Observations]
) -> Found:
    """Further starts while the best fit looks like a local minimum.

    They run one by one, which needs nothing new to be compiled and can stop at the first success.
    """
    losses = list(best.losses)
    for start in search.objective.unknowns.fallbacks(guess, _FURTHER_STARTS):
        found = search.run(start[None], best.objective)
        losses += found.losses
        gain = np.nan_to_num(best.end.value, nan=np.inf) - found.end.value
        if gain > (-NEGLIGIBLE if found.end.converged > best.end.converged else NEGLIGIBLE):
            best = found
        agreeing = np.isclose(losses, best.end.value, rtol=1e-4, atol=10 * NEGLIGIBLE).sum()
        if not _looks_wrong(best, data, confirmed=agreeing >= _SAME_END):
            break
    return best._replace(losses=tuple(losses))


def _looks_wrong(found: Found, data: Sequence[Observations], confirmed: bool) -> bool:
    if not found.end.converged:
        return True
    local = linearised(found, data)
    size, _ = max(misfits(local))
    if local.basis.shape[1] < local.free.sum() and goodness(local).poor:
        return True  # On a plateau, which many starts can agree on.
    if size <= (1e-3 if any(one.exact for one in data) else 0.03):
        return False
    return size > 0.3 or not (confirmed or goodness(local).p_value > 0.01)


def _with_model_weights(
    search: Search, found: Found, data: list[Observations]
) -> tuple[Search, Found, list[Observations]]:
    current = data
    for _ in range(_REWEIGHTINGS if found.end.converged else 0):
        prediction, parts = found.evaluation.prediction, linearised(found, data).experiments()
        before, current = current, [reweighted(one, prediction[at]) for one, at in parts]
        old, new = (
            np.concatenate([s.weight for d in x for s in d.series]) for x in (before, current)
        )
        if np.allclose(old, new, rtol=1e-3, atol=0):
            break
        objective = Objective.of(search.objective.unknowns, current)
        search = dataclasses.replace(search, objective=objective)
        sized = dataclasses.replace(found.objective, series=objective.series)
        again = search.run(found.end.point[None], sized, approach=False)
        found = again._replace(steps=found.steps + again.steps, losses=found.losses)
    return search, found, current


def _explain_failure(objective: Objective, guess: np.ndarray) -> None:
    values = objective.named(objective.unknowns.values(guess).tolist())
    cause = "A matched statistic, or its gradient, is not finite there."
    try:
        for question in objective.questions:
            question.ask(values)
    except SimulationError as error:
        cause = str(error)
    raise SimulationError(f"fit could not solve the model at any start. At the guess: {cause}")

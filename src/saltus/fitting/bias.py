"""How far the method's approximation moves the estimates, from a finer level of description.

The residuals are a weak sign of it: means can be matched very closely by the wrong rates.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saltus.errors import ModelError, SimulationError
from saltus.fitting.objective import evaluate
from saltus.fitting.observations import Observations, predicted
from saltus.fitting.quantities import degree, is_linear
from saltus.fitting.search import Found
from saltus.fitting.uncertainty import Linearised
from saltus.network.analysis import jumps_in_counts
from saltus.network.network import Network
from saltus.results.records import Stationary
from saltus.theory.contract import Theory
from saltus.theory.fokker_planck.method import FokkerPlanck
from saltus.theory.master.method import MasterEquation
from saltus.theory.moments.method import GaussianClosure, MomentMethod

_UNCLEAR = (1 / 3, 2.0)
"""In standard errors. A bias in this range is worth a second opinion from the next level."""


def finer(method: Theory, network: Network) -> tuple[Theory, ...]:
    """Levels against which to measure the bias of `method`, cheapest first; none if it is exact."""
    species = network.species_index
    if isinstance(method, MomentMethod):
        if is_linear(network):
            return ()
    elif not isinstance(method, FokkerPlanck):
        return ()
    line = np.linalg.matrix_rank(network.stoichiometry) < 2
    exact = MasterEquation(max_states=5_000 if line else 50_000)
    if isinstance(method, GaussianClosure | FokkerPlanck):
        return (exact,)
    # The closure takes an observable at the mean, and a rate by its curvature there.
    curved = any(degree(e, species) > 1 for e in network.observable_expressions.values())
    return (exact, GaussianClosure())[:: 1 if curved or jumps_in_counts(network) else -1]


def references(one: Observations) -> tuple[Theory, ...]:
    """The `finer` levels, but none that is finer than the method that made the data."""
    method, source = one.question.method, one.source
    levels = () if type(source) is type(method) else finer(method, one.question.network)
    if isinstance(source, Theory):
        return (source,) if levels else ()
    diffusion = source is not None and not source.whole_counts
    return tuple(level for level in levels if not (diffusion and level.whole_counts))


class Bias(NamedTuple):
    shift: np.ndarray | None
    """In the coordinates of the search; None if no level could be solved."""
    reference: Theory | None
    """The level that gave `shift`, or else one that broke down in trying."""


def estimated_bias(
    fit: Linearised,
    found: Found,
    one: Observations,
    entries: np.ndarray,
    levels: Sequence[Theory],
    stderr: np.ndarray,
) -> Bias:
    """The step that the estimates would take if the data were the finer level's prediction."""
    unknowns, bias = found.objective.unknowns, Bias(None, None)
    for level in levels:
        values, own = unknowns.values(found.end.point), found.evaluation.prediction
        counts = np.isin(
            unknowns.names, [s[0] for s in one.question.initial_unknowns(unknowns.names)]
        )
        if level.whole_counts and counts.any():
            values = np.where(counts, np.maximum(np.round(values), 1), values)
            own = evaluate(found.objective, [(unknowns.point(values), np.inf)])[0].prediction
        question = dataclasses.replace(one.question, method=level)
        try:
            answer = question.ask(found.objective.named(values))
        except ModelError:
            continue
        except SimulationError:
            bias = Bias(bias.shift, bias.reference or level)
            continue
        if _has_died_out(one, answer):
            continue
        gap = (np.asarray(predicted(answer, one.series)) - own[entries]) / fit.scale[entries]
        if np.isfinite(gap).all():
            bias = Bias(shift := gap @ fit.influence[entries], level)
            if not _UNCLEAR[0] < np.max(np.abs(shift) / stderr) < _UNCLEAR[1]:
                break
    return bias


def _has_died_out(one: Observations, answer: Stationary) -> bool:
    """A measured steady state is the one before an extinction, which the exact long run is not."""
    if one.question.kind != "stationary" or one.source is not None:
        return False
    assert answer.variance is not None
    return any(np.any(answer.variance[s.names[0]] < 1e-9) for s in one.series)

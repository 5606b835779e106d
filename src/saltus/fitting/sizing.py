"""A state space or a grid cannot follow traced unknowns, so it is sized between descents."""

import dataclasses

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.objective import Objective
from saltus.fitting.observations import Question
from saltus.network.sweep import make_sweep
from saltus.theory.master.method import MasterEquation
from saltus.theory.master.pilot import unbounded
from saltus.theory.moments.method import LinearNoise, MomentMethod
from saltus.theory.switches import jumps_in_counts

_SPACING = 0.25
"""Methods are sized at points on a lattice, so that similar fits share a compiled program."""


def sized_for(objective: Objective, point: np.ndarray) -> Objective:
    unknowns = objective.unknowns
    nearby = np.clip(np.round(point / _SPACING) * _SPACING, unknowns.low, unknowns.high)
    values = objective.named(unknowns.values(nearby))

    def specialised(question: Question) -> Question:
        sweep = make_sweep(question.network, **question.overrides(values))
        times = question.times if question.kind == "statistics" else None
        return dataclasses.replace(question, method=question.method.specialised(sweep, times))

    return dataclasses.replace(objective, questions=tuple(map(specialised, objective.questions)))


def in_doubt(objective: Objective, converged: bool) -> bool:
    """Whether another size might change the outcome of a descent."""
    method = objective.questions[0].method
    if isinstance(method, MasterEquation):
        return not converged  # A solve that succeeds has shown that it lost no probability.
    return not isinstance(method, MomentMethod)


def pilot(objective: Objective) -> Objective | None:
    """The guides by linear noise, where a far guess could need an enormous state space."""
    questions = objective.questions
    exact = isinstance(questions[0].method, MasterEquation)
    if not (exact and unbounded(questions[0].network).any()):
        return None
    if any(q.kind == "first_passage" or jumps_in_counts(q.network) for q in questions):
        return None
    cheap = tuple(dataclasses.replace(q, method=LinearNoise(), options=()) for q in questions)
    try:
        LinearNoise().check(make_sweep(questions[0].network, None, None))
    except ModelError:
        return None
    return dataclasses.replace(objective, questions=cheap, series=objective.guides)

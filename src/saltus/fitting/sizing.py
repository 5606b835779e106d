"""A state space or a grid cannot follow traced unknowns, so it is sized between descents."""

import dataclasses
from typing import Any

import numpy as np

from saltus.fitting.objective import Objective
from saltus.fitting.observations import Question
from saltus.network.analysis import jumps_in_counts
from saltus.network.sweep import make_sweep
from saltus.theory.fokker_planck.domain import reduced_coordinates
from saltus.theory.fokker_planck.method import FokkerPlanck
from saltus.theory.master.bounds import unbounded
from saltus.theory.master.method import MasterEquation
from saltus.theory.moments.method import LinearNoise, MomentMethod

_SPACING = 0.25
"""Methods are sized at points on a lattice, so that similar fits share a compiled program."""
_FINER_MESHES: dict[int, dict[Any, int]] = {1: {None: 512, 512: 1024}, 2: {None: 128}}
"""By dimension, the cells that FokkerPlanck tries next for a first passage in time."""


def sized_for(objective: Objective, point: np.ndarray, stuck: Objective | None = None) -> Objective:
    """`stuck` is the objective as it was sized for a descent that did not converge."""
    unknowns = objective.unknowns
    nearby = np.clip(np.round(point / _SPACING) * _SPACING, unknowns.low, unknowns.high)
    values = objective.named(unknowns.values(nearby))

    def specialised(question: Question, before: Question) -> Question:
        if isinstance(question.method, FokkerPlanck) and _is_timed_passage(question):
            # `specialised` would give the mesh of a long-run solve, which is far too slow in time.
            return _refined(before) if stuck and question.method.cells is None else question
        sweep = make_sweep(question.network, **question.overrides(values))
        times = question.times if question.kind == "statistics" else None
        return dataclasses.replace(question, method=question.method.specialised(sweep, times))

    questions = map(specialised, objective.questions, (stuck or objective).questions)
    return dataclasses.replace(objective, questions=tuple(questions))


def _refined(question: Question) -> Question:
    method = question.method
    assert isinstance(method, FokkerPlanck)
    cells = _FINER_MESHES[reduced_coordinates(question.network).dimension].get(
        method.cells, method.cells
    )
    return dataclasses.replace(question, method=dataclasses.replace(method, cells=cells))


def _is_timed_passage(question: Question) -> bool:
    timed = question.times is not None or dict(question.options).get("t_max") is not None
    return question.kind == "first_passage" and timed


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
    return dataclasses.replace(objective, questions=cheap, series=objective.guides)

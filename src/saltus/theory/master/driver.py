"""A question put to every point of a sweep, each on a state space of its own."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status, first_failure
from saltus.theory.jacobian import through_jacobian
from saltus.theory.markov.chain import Space
from saltus.theory.master.case import Case
from saltus.theory.master.question import Answer, Plan, Problem, Question
from saltus.theory.master.sizing import SizedSpace
from saltus.theory.master.states import contained, placed, whole


def _answer(
    question: Question,
    plan: Plan,
    space: Space,
    params: Mapping[str, Any],
    start: Any,
    shared: tuple[Any, Any, Any],
) -> Answer:
    times, extra, tolerance = shared
    space, law, status = placed(space, start)
    params = {name: jnp.asarray(value, law.dtype) for name, value in params.items()}
    problem = Problem(question.network, plan, space, law, params, tolerance)
    with jax.default_matmul_precision("highest"):
        answer = question.solve(problem, None if times is None else times.astype(law.dtype), extra)
    checks = (True, answer.status), (~(answer.lost <= tolerance), Status.TRUNCATED)
    return answer._replace(status=first_failure((True, status), *checks))


_compiled = jax.jit(_answer, static_argnums=(0, 1))


def solve_case(
    question: Question, case: Case, extra: Any, tolerance: float, layout: SizedSpace
) -> Answer:
    """The answer for concrete values, in NumPy."""
    # Copies, because JAX remembers the precision in which it last saw a NumPy array.
    inputs = jax.tree.map(np.array, (case.params, case.start, (case.times, extra, tolerance)))
    return jax.tree.map(np.asarray, _compiled(question, *layout, *inputs))


def stacked(answers: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *answers)


def solve_traced(
    question: Question,
    layouts: list[SizedSpace],
    which: list[int],
    params: Mapping[str, Any],
    starts: Any,
    shared: tuple[Any, Any, Any],
) -> tuple[Any, Any]:
    """(values, status) at every point, where point i has the layout `layouts[which[i]]`."""
    groups: dict[Any, list[int]] = {}
    for i, (plan, space) in enumerate(layouts):
        groups.setdefault((plan, *map(np.shape, jax.tree.leaves(space))), []).append(i)
    inputs, parts, order = (params, whole(starts)), [], []
    for (plan, *_), members in groups.items():
        points = np.flatnonzero(np.isin(which, members))
        spaces = stacked([layouts[i].space for i in members])
        chosen = np.searchsorted(members, np.take(which, points))
        parts.append(_solve_alike(question, plan, spaces, chosen, _rows(inputs, points), shared))
        order.append(points)
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    return _rows(joined, np.argsort(np.concatenate(order)))


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_alike(
    question: Question, plan: Plan, spaces: Space, chosen: Any, inputs: Any, shared: Any
) -> tuple[Any, Any]:
    def in_floats(arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        answer = _answer(question, plan, *arguments)
        values = contained(answer.values, answer.lost) if plan.dormant else answer.values
        return values, answer.status.astype(answer.lost.dtype)

    def at_point(point: tuple[Any, Any]) -> tuple[Any, Any]:
        values, status = through_jacobian(in_floats)((_rows(spaces, point[0]), *point[1], shared))
        return values, status.astype(jnp.int32)

    # Under the caller's jit the spaces are constants, which XLA would take minutes to fold.
    spaces = jax.lax.optimization_barrier(spaces)
    if len(chosen) == 1:  # a loop would hide the rule from a second pass of reverse mode
        return jax.tree.map(lambda leaf: leaf[None], at_point(_rows((chosen, inputs), 0)))
    return jax.lax.map(at_point, (chosen, inputs))

"""The distinct jumps of a network, their rates, and where they may be possible."""

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from saltus.network.evaluate import evaluate
from saltus.network.expression import (
    COMPARISONS,
    Call,
    Expr,
    Number,
    call,
    names_in,
    rewrite,
    uses_time,
)
from saltus.network.kinetics import named_values, propensity_expression
from saltus.network.network import Network
from saltus.network.reaction import Reaction


class Moves(NamedTuple):
    """Reactions that change the counts in the same way make one move."""

    changes: np.ndarray
    """(moves, species)."""
    reactions: tuple[tuple[Reaction, ...], ...]
    laws: tuple[tuple[Expr, ...], ...]
    """The propensity of each of `reactions`."""


@functools.lru_cache(maxsize=64)
def moves_of(network: Network) -> Moves:
    groups: dict[tuple[int, ...], list[Reaction]] = {}
    for reaction, change in zip(network.reactions, network.stoichiometry.T, strict=True):
        if change.any():
            groups.setdefault(tuple(change), []).append(reaction)
    # One idle move spares every array below an empty axis.
    groups = groups or {(0,) * len(network.species): []}
    return Moves(
        np.array(list(groups), float),
        tuple(map(tuple, groups.values())),
        tuple(tuple(propensity_expression(r, network) for r in group) for group in groups.values()),
    )


def checked_law(law: Expr, values: Mapping[str, Any], t: Any, zero: Any, xp: ModuleType) -> Any:
    """A propensity at each state, shaped like `zero`, and where it is invalid."""
    rate = zero + evaluate(law, values, t, xp)
    finite = xp.isfinite(rate)
    # 1 - 0.002 * 500 is zero, or a hair below it if the compiler fuses the multiplication.
    rounding = 4 * xp.finfo(rate.dtype).eps * xp.max(xp.where(finite, rate, 0.0), initial=0.0)
    return rate, ~finite | (rate < -rounding)


def move_rates(
    network: Network, counts: Any, params: Mapping[str, Any], t: Any, xp: ModuleType = jnp
) -> tuple[Any, Any]:
    """The rates, (moves, states), and the states at which one is invalid and was left out."""
    values, zero = named_values(network, counts, params), xp.zeros(len(counts), counts.dtype)
    rows, invalid = [], zero != 0
    for laws in moves_of(network).laws:
        total = zero
        for law in laws:
            rate, bad = checked_law(law, values, t, zero, xp)
            total, invalid = total + xp.where(bad | (rate < 0), 0.0, rate), invalid | bad
        rows.append(total)
    return xp.stack(rows), invalid


def is_certain(expr: Expr, uncertain: frozenset[str]) -> bool:
    return not uses_time(expr) and uncertain.isdisjoint(names_in(expr))


@functools.lru_cache(maxsize=64)
def supports(network: Network, uncertain: frozenset[str]) -> tuple[Expr, ...]:
    """For each move, a condition that holds wherever its rate can be other than zero.

    That is, at any time and for any values of the `uncertain` parameters: a rate constant that is
    zero now can still be differentiated, or be given another value under jit.
    """
    return tuple(
        call("or", Number(0.0), *(_support(law, uncertain) for law in laws))
        for laws in moves_of(network).laws
    )


def _support(expr: Expr, uncertain: frozenset[str]) -> Expr:
    if is_certain(expr, uncertain):
        return expr
    if not isinstance(expr, Call):
        return Number(1.0)
    parts = [_support(arg, uncertain) for arg in expr.args]
    if expr.op == "*":
        return call("and", *parts)
    if expr.op == "where" and is_certain(expr.args[0], uncertain):
        return call("where", *parts)
    if expr.op in ("+", "where"):
        return call("or", *parts[expr.op == "where" :])
    return parts[0] if expr.op in ("/", "neg", "abs", "sqrt") else Number(1.0)


def varies_smoothly(network: Network) -> bool:
    """Whether some rate changes with time other than by switching."""
    steps = (*COMPARISONS, "floor", "ceil")

    def without_steps(node: Expr) -> Expr | None:
        return Number(0.0) if isinstance(node, Call) and node.op in steps else None

    return any(uses_time(rewrite(rate, without_steps)) for rate in network.rate_expressions())


def sets_counts(network: Network) -> bool:
    return any(name in network.species_index for event in network.events for name in event.set)

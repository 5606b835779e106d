"""Stopping conditions as absorbing walls.

A condition is about whole counts, so `X > 49` and `X >= 50` are the same wall, at 50.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from saltus.errors import ModelError
from saltus.network.evaluate import evaluate
from saltus.network.expression import COMPARISONS, Call, Expr, call, to_text, uses_time
from saltus.network.kinetics import named_values
from saltus.network.network import Network
from saltus.theory.fokker_planck.plane import Plane
from saltus.theory.switches import is_linear, uses_species

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}


class Threshold(NamedTuple):
    """The process stops, with this outcome, where `excess op 0`; `op` is >, >= or ==."""

    outcome: int
    op: str
    excess: Expr


def thresholds(network: Network, conditions: Sequence[Expr], what: str) -> tuple[Threshold, ...]:
    """The comparisons of which any one makes one of `conditions` hold."""
    return tuple(
        Threshold(outcome, op, excess)
        for outcome, condition in enumerate(conditions)
        for op, excess in _alternatives(condition, False, network, what)
    )


def _alternatives(
    expr: Expr, negated: bool, network: Network, what: str
) -> Iterator[tuple[str, Expr]]:
    op, args = (expr.op, expr.args) if isinstance(expr, Call) else ("", ())
    counted = functools.partial(uses_species, network=network)
    if op == "not":
        yield from _alternatives(args[0], not negated, network, what)
    elif op == ("and" if negated else "or"):
        for arg in args:
            yield from _alternatives(arg, negated, network, what)
    elif op in COMPARISONS and not uses_time(expr) and all(is_linear(arg, counted) for arg in args):
        op = _OPPOSITE[op] if negated else op
        if op in (">", ">=", "==", "!="):
            yield op.replace("!=", ">"), call("+", args[0], call("neg", args[1]))
        if op in ("<", "<=", "!="):
            yield op.replace("!=", ">").replace("<", ">"), call("+", args[1], call("neg", args[0]))
    else:
        joint = "and" if what == "given" else "or"
        raise ModelError(
            f"{what}: FokkerPlanck needs straight walls: comparisons that are linear in the counts "
            f"and free of t, joined by '{joint}', but got {to_text(expr)!r}. Compare a sum, as in "
            "'X + Y == 0' or 'X + Y > 0', or use sl.MasterEquation()."
        )


def stop_wall(
    threshold: Threshold, plane: Plane, params: Mapping[str, Any], start: Any, origin: Any
) -> tuple[Any, Any]:
    """(normal, offset), such that the process stops where `normal @ y + offset <= 0`."""

    def excess(y: Any) -> Any:
        values = named_values(plane.network, origin + plane.link @ y, params)
        return jnp.asarray(evaluate(threshold.excess, values), start.dtype)

    zero = jnp.zeros(plane.dimension, start.dtype)
    slope = jax.jacfwd(excess)(zero)
    constant = ~slope.any()
    unit = jnp.where(constant, 1.0, jnp.where(slope != 0, jnp.abs(slope), jnp.inf).min())
    normal, level = slope / unit, -excess(zero) / unit
    slack = 8 * jnp.finfo(start.dtype).eps * jnp.abs(level)
    whole = ~constant & (jnp.abs(normal - jnp.round(normal)) < 1e-5).all()
    nearest = jnp.floor(level + slack) + 1 if threshold.op == ">" else jnp.ceil(level - slack)
    never = constant
    if threshold.op == "==":
        never |= whole & (jnp.abs(nearest - level) > slack)
    level += jax.lax.stop_gradient(jnp.where(whole, nearest - level, 0.0))
    from_above = threshold.op == "==" and normal @ start[plane.coordinates] > level
    side = jnp.where(from_above, 1.0, -1.0)
    always = constant & {">": level < 0, ">=": level <= 0, "==": level == 0}[threshold.op]
    offset = jnp.where(always, -1.0, jnp.where(never, 1.0, -side * level))
    return jnp.where(never, 0.0, side * normal), offset

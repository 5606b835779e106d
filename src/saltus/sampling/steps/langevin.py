"""The Itô chemical Langevin equation: Euler-Maruyama, with rates at the midpoint of the drift.

The state moves only along reaction vectors, so every conservation law holds to rounding.
"""

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.network.evaluate import evaluate
from saltus.network.events import difference
from saltus.network.expression import (
    COMPARISONS,
    Call,
    Expr,
    Name,
    Number,
    call,
    names_in,
    rewrite,
    substitute,
)
from saltus.sampling import fastmath
from saltus.sampling.lane import LEAP, NOTHING, REACTION_STREAMS, Lane, Step
from saltus.sampling.random_numbers import normal_quantile, uniform
from saltus.sampling.rows import column, if_any, least, most, once
from saltus.sampling.steps.step_size import StepSize
from saltus.sampling.steps.windows import FIRST_WIDTH, next_width
from saltus.sampling.tables import Tabled

BAND = 0.01
"""Real-valued counts this close to a threshold are on it."""
_DUST = 1e-12
"""A count below this share of what a step adds to it and takes from it is a rounding error."""


class Increment(NamedTuple):
    end: Array
    rates: Array
    normal: Array
    width: Array

    @property
    def leaping(self) -> bool:
        return True


@dataclass(frozen=True)
class LangevinStep(Step):
    model: Tabled
    size: StepSize

    def start(self, lane: Lane, fresh: Array) -> Increment:
        none = jnp.zeros(self.model.reactions)
        return Increment(lane.t, none, none, jnp.float64(FIRST_WIDTH))

    def _laws(self, x: Array, coef: Array, t: Array) -> Array:
        return self.model.each_law(lambda law, v: evaluate(law.expr, v, t, fastmath), x, coef)

    def _rates(self, x: Array, coef: Array, t: Array) -> Array:
        """Zero where a reactant has run out, or a law dips below zero between whole counts."""
        laws = self._laws(x, coef, t)
        return jnp.where(self._short(x, lambda need, count: count <= 0) | ~(laws > 0), 0.0, laws)

    def _short(self, x: Array, lacks: Callable[[Array, Array], Array]) -> Array:
        slots = self.model.per_reaction(lambda step, count: (step < 0) & lacks(-step, count), x)
        return functools.reduce(jnp.logical_or, slots)

    def _valid(self, lane: Lane) -> Array:
        """Whether the jump process would have valid rates at the nearest whole counts."""
        is_count = column(np.arange(len(lane.x)), lane.x) < self.model.species
        nearest = jnp.where(is_count, jnp.round(lane.x), lane.x)
        laws = self._laws(nearest, lane.coef, lane.t)
        blocked = self._short(nearest, lambda need, count: count < need)
        return least(blocked | ((laws >= 0) & (laws < jnp.inf)))

    def propose(self, lane: Lane) -> Increment:
        return self.model.over_lanes(self._propose)(lane)

    def _propose(self, lane: Lane) -> Increment:
        model, size, x, t, width = self.model, self.size, lane.x, lane.t, lane.move.width
        rates = self._rates(x, lane.coef, t)
        edge, usable, bound = size.steady_window(lane, width, rates)
        if size.time_dependent:
            bound = jnp.where(self._short(x, lambda need, count: count <= 0), 0.0, bound)
        span = jnp.minimum(size.longest(lane, bound), size.short_of_thresholds(lane, bound, BAND))
        span = jnp.where(model.total(bound) > 0, jnp.minimum(span, edge - t), edge - t)
        span = once(span)
        if size.time_dependent:
            width = next_width(width, usable, span >= edge - t)

        # The midpoint holds no noise, which keeps the equation Itô's. Near zero it is not used,
        # so that a species which is about to run out is still consumed.
        middle = x + model.per_variable(jnp.multiply, rates) * (span / 2)
        ahead = self._rates(jnp.where(middle > x / 2, middle, x), lane.coef, t + span / 2)
        valid = self._valid(lane) & (model.total(rates) < jnp.inf)
        streams = REACTION_STREAMS + column(model.reaction_numbers(), x)
        normal = normal_quantile(once(uniform(lane.random(streams))))
        end = jnp.where(valid, jnp.where(usable, t + span, t), jnp.nan)
        return Increment(end, jnp.where(ahead < jnp.inf, ahead, rates), normal, width)

    def end(self, lane: Lane) -> Array:
        return lane.move.end

    def fired(self, lane: Lane) -> Array:
        moving = self.model.over_lanes(most)(lane.move.rates > 0)
        return jnp.where(moving & (lane.move.end > lane.t), LEAP, NOTHING)

    def commit(self, lane: Lane) -> Lane:
        return lane._replace(x=self.state_at(lane, lane.move.end), t=lane.move.end)

    def state_at(self, lane: Lane, time: Array) -> Array:
        return self.model.over_lanes(self._state_at)(lane, time)

    def _state_at(self, lane: Lane, time: Array) -> Array:
        model, x, expected = self.model, lane.x, lane.move.rates * (time - lane.t)
        firings = once(expected + jnp.sqrt(expected) * lane.move.normal)
        after = x + model.per_variable(jnp.multiply, firings)
        dust = _DUST * model.per_variable(lambda step, k: jnp.abs(step * k), firings)
        runs_out = most((dust > 0) & (after <= dust))
        stopped = if_any(runs_out, lambda: self._stopped_at_zero(x, firings, dust), x)
        return jnp.where(runs_out, stopped, after)

    def _stopped_at_zero(self, x: Array, firings: Array, dust: Array) -> Array:
        """Scale back the reactions that would take a count below zero, so that it lands on zero."""
        model = self.model
        gain = model.per_variable(lambda step, k: jnp.maximum(step * k, 0), firings)
        loss = model.per_variable(lambda step, k: jnp.maximum(-step * k, 0), firings)
        share = jnp.where((loss > 0) & (loss > x + gain), (x + gain) / loss, 1.0)
        limits = model.per_reaction(lambda step, s: jnp.where(step * firings < 0, s, 1.0), share)
        scaled = once(firings * functools.reduce(jnp.minimum, limits))
        change = model.per_variable(jnp.multiply, scaled)
        # That can starve a second species of its gain. Then the whole step is scaled back.
        overdrawn = (change < 0) & (x + change < -dust)
        after = x + change * least(jnp.where(overdrawn, x / -change, 1.0))
        return jnp.where((change != 0) & (after <= dust), 0.0, after)


def banded(condition: Expr, species: Collection[str]) -> Expr:
    """`condition` for real-valued counts, which never hit a threshold exactly."""

    def widen(node: Expr) -> Expr | None:
        if not (isinstance(node, Call) and node.op in COMPARISONS):
            return None
        gap = difference(*node.args)
        slopes = [call("abs", _per_count(gap, name)) for name in names_in(gap) if name in species]
        if not slopes:
            return node
        band = call("*", Number(BAND), call("max", Number(0.0), *slopes))
        band = call("where", call("<", band, Number(math.inf)), band, Number(0.0))
        if node.op in ("==", "!="):
            within = call("and", call("<=", gap, band), call(">=", gap, call("neg", band)))
            return within if node.op == "==" else call("not", within)
        return call(node.op, gap, band if node.op in (">", "<=") else call("neg", band))

    return rewrite(condition, widen)


def _per_count(expr: Expr, species: str) -> Expr:
    """What one more of `species` adds to `expr`."""
    one_more = {species: call("+", Name(species), Number(1.0))}
    return difference(substitute(expr, one_more), expr)

"""Tau-leaping after Cao, Gillespie and Petzold (2006), with rates taken at the leap's midpoint."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from saltus.sampling.lane import LEAP, NEVER, NOTHING, REACTION_STREAMS, Lane, Step
from saltus.sampling.random_numbers import exponential, normal_quantile, poisson_quantile, uniform
from saltus.sampling.rows import column, if_any, least, most, once
from saltus.sampling.steps.exact import survives, waiting_time
from saltus.sampling.steps.step_size import StepSize
from saltus.sampling.steps.windows import FIRST_WIDTH, next_width, rates_are_valid
from saltus.sampling.tables import Tabled

CRITICAL = 10
"""A reaction that can fire fewer times than this before it runs out fires one at a time."""
WORTHWHILE = 10
"""A leap that would hold fewer firings than this gives way to an exact step."""


class Draws(NamedTuple):
    """What the leaping reactions do."""

    rates: Array
    u: Array
    normal: Array
    firings: Array

    @classmethod
    def none(cls, like: Array) -> "Draws":
        return cls(*[jnp.zeros_like(like)] * 4)


class Leap(NamedTuple):
    end: Array
    fired: Array
    after: Array
    draws: Draws
    shrink: Array
    """Halved by each rejected leap, and reset by an accepted one."""
    width: Array
    leaping: Array
    """Which reactions leap. Too long a step can leave them `rates` of zero at its midpoint."""

    @property
    def rates(self) -> Array:
        return self.draws.rates


@dataclass(frozen=True)
class TauLeapStep(Step):
    model: Tabled
    size: StepSize

    def start(self, lane: Lane, fresh: Array) -> Leap:
        none, one = jnp.zeros(self.model.reactions), jnp.float64(1)
        return Leap(
            lane.t, jnp.int64(NOTHING), lane.x, Draws.none(none), one, one * FIRST_WIDTH, none > 0
        )

    def propose(self, lane: Lane) -> Leap:
        return self.model.over_lanes(self._propose)(lane)

    def _propose(self, lane: Lane) -> Leap:
        model, x, t, width = self.model, lane.x, lane.t, lane.move.width
        rates = model.rates(x, lane.coef, t)
        edge, usable, bound = self.size.steady_window(lane, width, rates)
        critical, tau = self._partition(lane, bound, edge - t)

        # The critical reactions race as in the direct method, and the winner ends the leap.
        racing = jnp.where(critical, bound, 0.0)
        total, reaction = model.choose(racing, uniform((lane.noise[0], lane.noise[1])))
        wait = waiting_time(exponential(lane.noise[1]), total)
        fires, span = wait < jnp.minimum(tau, NEVER), once(jnp.minimum(wait, tau))
        if self.size.time_dependent:
            fires &= survives(self, lane, reaction, racing, t + span)

        single = (fires & (column(model.reaction_numbers(), x) == reaction)).astype(float)
        draws, feasible = if_any(
            ~critical,
            lambda: self._leap(lane, rates, critical, span, single),
            (Draws.none(rates), jnp.ones_like(fires)),
        )
        after = x + model.per_variable(jnp.multiply, draws.firings + single)
        leapt, accepted = most(draws.rates > 0), usable & feasible

        end = jnp.where(model.total(rates) < jnp.inf, jnp.where(accepted, t + span, t), jnp.nan)
        fired = jnp.where(leapt, LEAP, jnp.where(fires, reaction, NOTHING))
        return Leap(
            end,
            jnp.where(accepted, fired, NOTHING),
            jnp.where(accepted, after, x),
            draws,
            jnp.where(accepted | ~usable, 1.0, lane.move.shrink / 2),
            next_width(width, usable, span >= edge - t) if self.size.time_dependent else width,
            ~critical,
        )

    def _partition(self, lane: Lane, rates: Array, window: Array) -> tuple[Array, Array]:
        """Which reactions fire one at a time, and the longest leap for the others."""
        model, size, shrink = self.model, self.size, lane.move.shrink
        scarce = model.per_reaction(lambda step, count: count < -step * CRITICAL, lane.x)
        critical = functools.reduce(jnp.logical_or, scarce)
        plentiful = jnp.where(critical, 0.0, rates)
        wanted = size.longest(lane, plentiful)
        tau = jnp.minimum(wanted, size.short_of_thresholds(lane, plentiful, 0.0))
        tau = jnp.minimum(tau, window) * shrink
        exact = tau * model.total(rates) < WORTHWHILE
        if size.fixed is not None:
            exact &= tau < wanted
        exact |= model.total(plentiful) == 0
        return once(critical | exact), once(jnp.where(exact, window, tau))

    def _leap(
        self, lane: Lane, rates: Array, critical: Array, span: Array, single: Array
    ) -> tuple[Draws, Array]:
        """The draws, and whether they can be accepted beside the `single` critical firing."""
        rates = once(jnp.where(critical, 0.0, self._midpoint_rates(lane, rates, critical, span)))
        streams = REACTION_STREAMS + column(self.model.reaction_numbers(), rates)
        u = once(uniform(lane.random(streams)))
        normal = once(normal_quantile(u))
        firings = once(jnp.where(critical, 0.0, poisson_quantile(u, normal, rates * span)))
        feasible = ~most(rates > 0) | self._feasible(lane, firings + single)
        return Draws(rates, u, normal, firings), feasible

    def _midpoint_rates(self, lane: Lane, rates: Array, critical: Array, span: Array) -> Array:
        """These make the mean right to second order in the step."""
        drift = self.model.per_variable(jnp.multiply, jnp.where(critical, 0.0, rates))
        # A fraction of a scarce molecule would make nonsense of a law such as A (A - 1).
        middle = jnp.where(lane.x >= CRITICAL, jnp.maximum(lane.x + drift * span / 2, 0), lane.x)
        ahead = self.model.rates(middle, lane.coef, lane.t + span / 2)
        return jnp.where((ahead >= 0) & (ahead < jnp.inf), ahead, rates)

    def _feasible(self, lane: Lane, firings: Array) -> Array:
        """No count is negative at any time in the leap, whatever the order of its firings."""
        used = self.model.per_variable(lambda step, k: jnp.maximum(-step, 0) * k, firings)
        after = lane.x + self.model.per_variable(jnp.multiply, firings)
        enough = least((used <= lane.x) | (used == 0))
        return enough & rates_are_valid(self.model, after, lane.coef, lane.t)

    def end(self, lane: Lane) -> Array:
        return lane.move.end

    def fired(self, lane: Lane) -> Array:
        return lane.move.fired

    def commit(self, lane: Lane) -> Lane:
        return lane._replace(x=lane.move.after, t=lane.move.end)

    def state_at(self, lane: Lane, time: Array) -> Array:
        """The same leap, with the same draws, cut short."""
        return self.model.over_lanes(self._state_at)(lane, time)

    def _state_at(self, lane: Lane, time: Array) -> Array:
        leap = lane.move.draws
        firings = poisson_quantile(leap.u, leap.normal, leap.rates * (time - lane.t))
        return lane.x + self.model.per_variable(jnp.multiply, jnp.minimum(firings, leap.firings))

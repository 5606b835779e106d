"""Tau-leaping after Cao, Gillespie and Petzold (2006), with rates taken at the leap's midpoint."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from saltus.sampling.lane import LEAP, NEVER, NOTHING, REACTION_STREAMS, Lane, Step
from saltus.sampling.random_numbers import exponential, poisson_quantile, uniform
from saltus.sampling.steps.exact import survives, waiting_time
from saltus.sampling.steps.step_size import StepSize
from saltus.sampling.steps.windows import FIRST_WIDTH, next_width, rates_are_valid
from saltus.sampling.tables import Tabled

CRITICAL = 10
"""A reaction that can fire fewer times than this before it runs out fires one at a time."""
WORTHWHILE = 10
"""A leap that would hold fewer firings than this gives way to an exact step."""


class Leap(NamedTuple):
    end: Array
    fired: Array
    after: Array
    rates: Array
    u: Array
    normal: Array
    firings: Array
    shrink: Array
    """Halved by each rejected leap, and reset by an accepted one."""
    width: Array
    leaping: Array
    """Which reactions leap. Too long a step can leave them `rates` of zero at its midpoint."""


@dataclass(frozen=True)
class TauLeapStep(Step):
    model: Tabled
    size: StepSize

    def start(self, lane: Lane, fresh: Array) -> Leap:
        none, one = jnp.zeros(self.model.reactions), jnp.float64(1)
        return Leap(
            lane.t,
            jnp.int64(NOTHING),
            lane.x,
            none,
            none,
            none,
            none,
            one,
            one * FIRST_WIDTH,
            none > 0,
        )

    def propose(self, lane: Lane) -> Leap:
        model, x, t, width = self.model, lane.x, lane.t, lane.move.width
        rates = model.rates(x, lane.coef, t)
        edge, usable, bound = self.size.steady_window(lane, width, rates)
        critical, tau = self._partition(lane, bound, edge - t)

        # The critical reactions race as in the direct method, and the winner ends the leap.
        racing = jnp.where(critical, bound, 0.0)
        total, reaction = model.choose(racing, uniform((lane.noise[0], lane.noise[1])))
        wait = waiting_time(exponential(lane.noise[1]), total)
        fires, span = wait < jnp.minimum(tau, NEVER), jnp.minimum(wait, tau)
        if self.size.time_dependent:
            fires &= survives(self, lane, reaction, racing, t + span)

        leaping = jnp.where(critical, 0.0, self._midpoint_rates(lane, rates, critical, span))
        u = uniform(lane.random(REACTION_STREAMS + model.reaction_numbers()))
        normal = ndtri(u)
        firings = poisson_quantile(u, normal, leaping * span)
        single = fires & (model.reaction_numbers() == reaction)
        after = x + model.per_variable(jnp.multiply, firings + single)
        leapt = jnp.any(leaping > 0)
        accepted = usable & (~leapt | self._feasible(lane, firings + single, after))

        end = jnp.where(model.total(rates) < jnp.inf, jnp.where(accepted, t + span, t), jnp.nan)
        fired = jnp.where(leapt, LEAP, jnp.where(fires, reaction, NOTHING))
        return Leap(
            end,
            jnp.where(accepted, fired, NOTHING),
            jnp.where(accepted, after, x),
            leaping,
            u,
            normal,
            firings,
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
        return critical | exact, jnp.where(exact, window, tau)

    def _midpoint_rates(self, lane: Lane, rates: Array, critical: Array, span: Array) -> Array:
        """These make the mean right to second order in the step."""
        drift = self.model.per_variable(jnp.multiply, jnp.where(critical, 0.0, rates))
        # A fraction of a scarce molecule would make nonsense of a law such as A (A - 1).
        middle = jnp.where(lane.x >= CRITICAL, jnp.maximum(lane.x + drift * span / 2, 0), lane.x)
        ahead = self.model.rates(middle, lane.coef, lane.t + span / 2)
        return jnp.where((ahead >= 0) & (ahead < jnp.inf), ahead, rates)

    def _feasible(self, lane: Lane, firings: Array, after: Array) -> Array:
        """No count is negative at any time in the leap, whatever the order of its firings."""
        used = self.model.per_variable(lambda step, k: jnp.maximum(-step, 0) * k, firings)
        enough = jnp.all((used <= lane.x) | (used == 0))
        return enough & rates_are_valid(self.model, after, lane.coef, lane.t)

    def end(self, lane: Lane) -> Array:
        return lane.move.end

    def fired(self, lane: Lane) -> Array:
        return lane.move.fired

    def commit(self, lane: Lane) -> Lane:
        return lane._replace(x=lane.move.after, t=lane.move.end)

    def state_at(self, lane: Lane, time: Array) -> Array:
        """The same leap, with the same draws, cut short."""
        leap = lane.move
        firings = poisson_quantile(leap.u, leap.normal, leap.rates * (time - lane.t))
        return lane.x + self.model.per_variable(jnp.multiply, jnp.minimum(firings, leap.firings))

"""Gillespie's two exact methods, and thinning (Lewis and Shedler, 1979) for rates that use `t`."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from saltus.errors import Status
from saltus.sampling.lane import (
    LATEST,
    NEVER,
    NOTHING,
    REACTION_STREAMS,
    THINNING_STREAM,
    Lane,
    Step,
    status_if,
)
from saltus.sampling.model import Vector
from saltus.sampling.random_numbers import exponential, uniform
from saltus.sampling.steps.windows import (
    FIRST_WIDTH,
    just_after,
    next_width,
    rate_bounds,
    rates_are_valid,
    window_edge,
)

_NO_REACTION = 2**28 - 1
_NEGATIVE_NAN = -(2**51)


def pack(wait: Array, reaction: Array) -> Array:
    """The wait, rounded to 25 significant bits. Packed moves sort by their waits."""
    bits = lax.bitcast_convert_type(wait, jnp.int64) + (_NO_REACTION + 1) // 2
    return bits & ~_NO_REACTION | reaction


def unpack(move: Array) -> tuple[Array, Array]:
    return lax.bitcast_convert_type(move & ~_NO_REACTION, jnp.float64), move & _NO_REACTION


@dataclass(frozen=True)
class ExactStep(Step):
    """The move is one integer: the bits of the wait, with the reaction's number below them.

    XLA makes one loop per array, so a separate array for the reaction would have it compute all
    the propensities twice. The wait has only a float32's precision to lose.
    """

    idles: ClassVar[bool] = False

    def first_firing(self, lane: Lane, rates: Vector) -> Array:
        """The packed winner among Poisson processes with these rates."""
        raise NotImplementedError

    def start(self, lane: Lane, fresh: Array) -> Array:
        return jnp.int64(_NO_REACTION)

    def propose(self, lane: Lane) -> Array:
        return self.first_firing(lane, self.model.rates(lane.x, lane.coef, lane.t))

    def end(self, lane: Lane) -> Array:
        return lane.t + unpack(lane.move)[0]

    def fired(self, lane: Lane) -> Array:
        reaction = unpack(lane.move)[1]
        return jnp.where(reaction == _NO_REACTION, NOTHING, reaction)

    def commit_where(self, go: Array, lane: Lane) -> Lane:
        # Masking the move is cheaper than masking every count.
        wait, reaction = unpack(jnp.where(go, lane.move, _NO_REACTION))
        return lane._replace(x=self.model.fire(lane.x, reaction), t=lane.t + wait)


def waiting_time(draw: Array, rate: Array) -> Array:
    """At least NEVER at a rate of 0 (or -0), and NaN at one that is NaN or infinite."""
    wait = draw.astype(jnp.float64) / jnp.abs(rate)
    return jnp.where(rate < jnp.inf, jnp.minimum(wait, 2 * NEVER), jnp.nan)


class DirectStep(ExactStep):
    def first_firing(self, lane: Lane, rates: Vector) -> Array:
        return self._winner(rates, lane.noise)

    def _winner(self, rates: Vector, noise: Array) -> Array:
        total, reaction = self.model.choose(rates, uniform((noise[0], noise[1])))
        return pack(waiting_time(exponential(noise[1]), total), reaction)

    def propose(self, lane: Lane) -> Array:
        def move(x: Vector, coef: Vector, noise: Array) -> Array:
            return self._winner(self.model.rates(x, coef, 0.0), noise)

        return self.model.over_lanes(move)(lane.x, lane.coef, lane.noise)


class FirstReactionStep(ExactStep):
    def first_firing(self, lane: Lane, rates: Vector) -> Array:
        def entry(rate: Array, reaction: Array) -> Array:
            draw = exponential(lane.random(REACTION_STREAMS + reaction)[0])
            return jnp.where(
                rate < jnp.inf, pack(waiting_time(draw, rate), reaction), _NEGATIVE_NAN
            )

        entries = jax.tree.map(entry, rates, self.model.reaction_numbers())
        return self.model.fold(jnp.minimum, entries, 2**63 - 1)


class Candidate(NamedTuple):
    end: Array
    reaction: Array
    width: Array


@dataclass(frozen=True)
class Thinning(Step):
    """Candidates arrive at the rates' upper bounds over a window of time, and each is kept with
    probability rate / bound. The bounds come from interval arithmetic, so no pulse is too narrow.
    """

    inner: ExactStep

    def start(self, lane: Lane, fresh: Array) -> Candidate:
        return Candidate(lane.t, jnp.int64(NOTHING), jnp.float64(FIRST_WIDTH))

    def propose(self, lane: Lane) -> Candidate:
        model, t, width = self.model, lane.t, lane.move.width
        edge = window_edge(t, width)
        low, high = rate_bounds(model, lane, edge)
        least, most = model.total(low), model.total(high)
        tight = (most < jnp.inf) & (((most - least) * width <= 1) | (most <= 1.5 * least))
        # Where a rate may dip below zero, look often enough to catch it doing so.
        careful = (model.fold(jnp.minimum, low, jnp.inf) >= 0) | (16 * width <= jnp.maximum(t, 1))
        usable = (tight & careful) | (edge <= just_after(t))

        wait, reaction = unpack(self.inner.first_firing(lane, high))
        crossed = t + wait >= edge
        end = jnp.where(usable, jnp.where(crossed, edge, t + wait), t)
        keep = usable & ~crossed & survives(self, lane, reaction, high, end)
        valid = rates_are_valid(model, lane.x, lane.coef, t)
        return Candidate(
            jnp.where(valid, end, jnp.nan),
            jnp.where(keep, reaction, NOTHING),
            next_width(width, usable, crossed),
        )

    def end(self, lane: Lane) -> Array:
        return lane.move.end

    def fired(self, lane: Lane) -> Array:
        return lane.move.reaction

    def fault(self, lane: Lane, time: Array) -> Array:
        # A rate can turn bad between the last move and the end of the run.
        valid = rates_are_valid(self.model, lane.x, lane.coef, time)
        spoilt = (self.end(lane) > time) & ~valid & (time < LATEST)
        return status_if(spoilt, Status.INVALID_PROPENSITY, super().fault(lane, time))


def survives(step: Step, lane: Lane, reaction: Array, bound: Vector, time: Array) -> Array:
    """Whether to keep a candidate for `reaction` at `time`, which arrived at the rates `bound`."""
    model = step.model
    rate = model.pick(model.rates(lane.x, lane.coef, time), reaction)
    return uniform(lane.random(THINNING_STREAM)) * model.pick(bound, reaction) < rate

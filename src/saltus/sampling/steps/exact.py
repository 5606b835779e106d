"""Gillespie's two exact methods, for rates that hold still between jumps."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from saltus.sampling.bits import exponential, uniform
from saltus.sampling.lane import NEVER, NOTHING, REACTION_STREAMS, Lane, Step


@dataclass(frozen=True)
class Race(Step):
    """The move is one float64: the wait, with the reaction's number in its lowest bits.

    XLA makes one loop per array, so a separate array for the reaction would have it compute all
    the propensities twice. The wait has only a float32's precision to lose.
    """

    idles: ClassVar[bool] = False

    def race(self, lane: Lane, rates: Any) -> Any:
        """The packed winner among Poisson processes with these rates."""
        raise NotImplementedError

    @property
    def mask(self) -> int:
        """The bits of the reaction's number. All of them set stands for no reaction."""
        return 2 ** self.model.reactions.bit_length() - 1

    def pack(self, wait: Any, reaction: Any) -> Any:
        bits = lax.bitcast_convert_type(wait, jnp.int64)
        return lax.bitcast_convert_type(bits & ~self.mask | reaction, jnp.float64)

    def unpack(self, move: Any) -> tuple[Any, Any]:
        bits = lax.bitcast_convert_type(move, jnp.int64)
        return lax.bitcast_convert_type(bits & ~self.mask, jnp.float64), bits & self.mask

    def start(self, lane: Lane, fresh: Any) -> Any:
        return self.pack(jnp.float64(0), self.mask)

    def propose(self, lane: Lane) -> Any:
        return self.race(lane, self.model.rates(lane.x, lane.coef, lane.t))

    def end(self, lane: Lane) -> Any:
        return lane.t + self.unpack(lane.move)[0]

    def fired(self, lane: Lane) -> Any:
        reaction = self.unpack(lane.move)[1]
        return jnp.where(reaction == self.mask, NOTHING, reaction)

    def commit(self, lane: Lane) -> Lane:
        wait, reaction = self.unpack(lane.move)
        return lane._replace(x=self.model.fire(lane.x, reaction), t=lane.t + wait)


def waiting_time(draw: Any, rate: Any) -> Any:
    """At least NEVER at a rate of 0 (or -0), and NaN at one that is NaN or infinite."""
    wait = draw.astype(jnp.float64) / jnp.abs(rate)
    return jnp.where(rate < jnp.inf, jnp.where(wait < NEVER, wait, 2 * NEVER), jnp.nan)


class DirectStep(Race):
    def race(self, lane: Lane, rates: Any) -> Any:
        return self._winner(rates, lane.noise)

    def _winner(self, rates: Any, noise: Any) -> Any:
        total, reaction = self.model.choose(rates, uniform((noise[0], noise[1])))
        return self.pack(waiting_time(exponential(noise[1]), total), reaction)

    def propose(self, lane: Lane) -> Any:
        def move(x: Any, coef: Any, noise: Any) -> Any:
            return self._winner(self.model.rates(x, coef, 0.0), noise)

        return self.model.over_lanes(move)(lane.x, lane.coef, lane.noise)


class FirstReactionStep(Race):
    def race(self, lane: Lane, rates: Any) -> Any:
        def entry(rate: Any, reaction: Any) -> Any:
            draw = exponential(lane.random(REACTION_STREAMS + reaction)[0])
            return self.pack(waiting_time(draw, rate), reaction)

        entries = jax.tree.map(entry, rates, self.model.reaction_numbers())
        return self.model.fold(jnp.minimum, entries, jnp.inf)

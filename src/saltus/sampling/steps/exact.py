"""Gillespie's two exact methods, for rates that hold still between jumps."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from saltus.sampling.bits import exponential, uniform
from saltus.sampling.lane import NEVER, NOTHING, REACTION_STREAMS, Lane, Step

_NO_REACTION = 2**28 - 1
_NEGATIVE_NAN = -(2**51)


def pack(wait: Any, reaction: Any) -> Any:
    """The wait, rounded to 25 significant bits. Packed moves sort by their waits."""
    bits = lax.bitcast_convert_type(wait, jnp.int64) + (_NO_REACTION + 1) // 2
    return bits & ~_NO_REACTION | reaction


def unpack(move: Any) -> tuple[Any, Any]:
    return lax.bitcast_convert_type(move & ~_NO_REACTION, jnp.float64), move & _NO_REACTION


@dataclass(frozen=True)
class Race(Step):
    """The move is one integer: the bits of the wait, with the reaction's number below them.

    XLA makes one loop per array, so a separate array for the reaction would have it compute all
    the propensities twice. The wait has only a float32's precision to lose.
    """

    idles: ClassVar[bool] = False

    def race(self, lane: Lane, rates: Any) -> Any:
        """The packed winner among Poisson processes with these rates."""
        raise NotImplementedError

    def start(self, lane: Lane, fresh: Any) -> Any:
        return jnp.int64(_NO_REACTION)

    def propose(self, lane: Lane) -> Any:
        return self.race(lane, self.model.rates(lane.x, lane.coef, lane.t))

    def end(self, lane: Lane) -> Any:
        return lane.t + unpack(lane.move)[0]

    def fired(self, lane: Lane) -> Any:
        reaction = unpack(lane.move)[1]
        return jnp.where(reaction == _NO_REACTION, NOTHING, reaction)

    def commit_where(self, go: Any, lane: Lane) -> Lane:
        # Masking the move is cheaper than masking every count.
        wait, reaction = unpack(jnp.where(go, lane.move, _NO_REACTION))
        return lane._replace(x=self.model.fire(lane.x, reaction), t=lane.t + wait)


def waiting_time(draw: Any, rate: Any) -> Any:
    """At least NEVER at a rate of 0 (or -0), and NaN at one that is NaN or infinite."""
    wait = draw.astype(jnp.float64) / jnp.abs(rate)
    return jnp.where(rate < jnp.inf, jnp.minimum(wait, 2 * NEVER), jnp.nan)


class DirectStep(Race):
    def race(self, lane: Lane, rates: Any) -> Any:
        return self._winner(rates, lane.noise)

    def _winner(self, rates: Any, noise: Any) -> Any:
        total, reaction = self.model.choose(rates, uniform((noise[0], noise[1])))
        return pack(waiting_time(exponential(noise[1]), total), reaction)

    def propose(self, lane: Lane) -> Any:
        def move(x: Any, coef: Any, noise: Any) -> Any:
            return self._winner(self.model.rates(x, coef, 0.0), noise)

        return self.model.over_lanes(move)(lane.x, lane.coef, lane.noise)


class FirstReactionStep(Race):
    def race(self, lane: Lane, rates: Any) -> Any:
        def entry(rate: Any, reaction: Any) -> Any:
            draw = exponential(lane.random(REACTION_STREAMS + reaction)[0])
            return jnp.where(
                rate < jnp.inf, pack(waiting_time(draw, rate), reaction), _NEGATIVE_NAN
            )

        entries = jax.tree.map(entry, rates, self.model.reaction_numbers())
        return self.model.fold(jnp.minimum, entries, 2**63 - 1)

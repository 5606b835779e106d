"""The Markov chain on a space of states, for one value of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from saltus.errors import Status
from saltus.network.counts import is_count
from saltus.network.evaluate import holds
from saltus.network.expression import Expr, names_in
from saltus.network.network import Network
from saltus.theory.master.moves import move_rates
from saltus.theory.master.space import Space

UNROLLED = 32
"""Up to this many moves, a product with the generator is written out as one fused loop."""


class Chain(NamedTuple):
    space: Space
    rates: Any
    """Of the moves that stay in the space, (moves, states)."""
    leak: Any
    """The rate at which each state leaves the space."""
    invalid: Any
    """The states at which a propensity is negative or not finite."""

    @property
    def exit(self) -> Any:
        return self.rates.sum(axis=0) + self.leak

    def stopped_at(self, states: Any) -> "Chain":
        """This chain, with nothing leaving the marked `states`."""
        rates, leak = jnp.where(states, 0.0, self.rates), jnp.where(states, 0.0, self.leak)
        return Chain(self.space, rates, leak, self.invalid & ~states)

    def scaled(self, factor: Any) -> "Chain":
        return self._replace(rates=self.rates * factor, leak=self.leak * factor)

    def rate_into(self, states: Any) -> Any:
        """The rate from each state into the marked `states`."""
        return jnp.where(states[self.space.targets], self.rates, 0.0).sum(axis=0)

    def avoiding(self, states: Any) -> "Chain":
        """This chain without the moves into, or out of, the marked `states`."""
        rates = jnp.where(states[self.space.targets], 0.0, self.rates)
        return self._replace(rates=rates).stopped_at(states)

    def inflow(self) -> tuple[Any, Any]:
        """The rates into each state and the states that they come from, each (slots, states)."""
        feeds = self.space.feeds
        return jnp.where(feeds >= 0, self.rates.ravel()[feeds], 0.0), feeds % feeds.shape[1]

    def product(self, diagonal: Any) -> Callable[[Any], Any]:
        """p -> p W + p * diagonal, for the matrix W of `rates`. It gathers: scatters are slow."""
        rates, sources = self.inflow()

        def gather(p: Any, at: Any) -> Any:
            return p.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)

        if len(rates) > UNROLLED:
            return lambda p: diagonal * p + (rates * gather(p, sources)).sum(axis=0)
        slots = list(zip(rates, sources, strict=True))
        return lambda p: sum((rate * gather(p, at) for rate, at in slots), diagonal * p)


def placed(space: Space, start: Any) -> tuple[Space, Any, Any]:
    """(space, initial law, status) for a start that may not be the one the space was built for.

    If the start is not among the states, as when a traced total has changed, they all move by its
    distance from the origin. Moves join the same pairs, and whatever is then missing leaks.
    """
    status = jnp.where(is_count(start, jnp).all(), Status.OK, Status.INVALID_COUNT)
    start = jnp.where(status == Status.OK, jnp.round(start), space.origin)
    found = ((space.counts == start).all(axis=1) & space.live).any()
    if space.rates is None:
        counts = space.counts + jnp.where(found, 0.0, start - space.origin)
        space = space._replace(counts=counts, live=space.live & (counts >= 0).all(axis=1))
    else:
        status = first_failure(status, (~found, Status.TRUNCATED))
    law = (space.counts == start).all(axis=1) & space.live
    return space, law.astype(space.counts.dtype), status


def chain_at(network: Network, space: Space, params: Mapping[str, Any], t: Any = 0.0) -> Chain:
    if space.rates is None:
        rates, invalid = move_rates(network, jnp.maximum(space.counts, 0.0), params, t)
    else:
        rates, invalid = space.rates, jnp.zeros_like(space.live)
    inside = space.targets >= 0
    leak = jnp.where(inside, 0.0, rates).sum(axis=0)
    return Chain(space, jnp.where(inside, rates, 0.0), leak, invalid).stopped_at(~space.live)


def values_for(expr: Expr, network: Network, space: Space, params: Mapping[str, Any]) -> Any:
    """What `expr` names, at every state. A rate matrix has too many species to slice them all."""
    index = network.species_index
    return {**params, **{k: space.counts[:, index[k]] for k in names_in(expr) if k in index}}


def states_where(expr: Expr, network: Network, space: Space, params: Mapping[str, Any]) -> Any:
    return holds(expr, values_for(expr, network, space, params)) & space.live


def first_failure(status: Any, *checks: tuple[Any, Any]) -> Any:
    """`status` if it is not OK, or else the status of the first (failed, status) that failed."""
    for failed, failure in checks:
        status = jnp.where((status == Status.OK) & failed, failure, status)
    return jnp.asarray(status, jnp.int32)

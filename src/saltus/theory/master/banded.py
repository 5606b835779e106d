"""Elimination of a banded Markov chain without a single subtraction.

Gaussian elimination finds each pivot as a difference of rates, and so loses any escape rate below
1e-16 of them. As in Grassmann, Taksar and Heyman's algorithm, the pivot here is the sum of the
rates that leave the state, so every result is accurate relative to its own size.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from saltus.theory.master.chain import Chain
from saltus.theory.master.space import ONE_WAY, PANEL


@jax.custom_jvp
def reciprocal(x: Any) -> Any:
    """1 / x. JAX's own derivative squares x, which overflows long before the derivative does."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    inverse = reciprocal(*primals)
    return inverse, -(tangents[0] * inverse) * inverse


def normalised(weights: Any) -> Any:
    return weights * reciprocal(weights.sum())


def in_fastest_units(chain: Chain) -> tuple[Chain, Any, float]:
    """(`chain` with its fastest exit rate made 1, that rate, the slowest rate that can be held).

    Killing every state at the last keeps times finite, with room left for their derivatives.
    """
    fastest = jax.lax.stop_gradient(chain.exit.max())
    fastest = jnp.where(fastest > 0, fastest, 1.0)
    return chain.scaled(1 / fastest), fastest, float(jnp.finfo(fastest.dtype).tiny) * 1e8


def occupation(chain: Chain, kill: Any, block: int) -> Callable[[Any], Any]:
    """The map from an initial law to the mean time spent in each state before being killed.

    That is b -> b (K - Q)^-1, for the generator Q of the rates that stay in the space and the
    diagonal K of the positive rates `kill`. No move may jump over a block of states.
    """
    if block == ONE_WAY:
        return _substitution(chain, kill)
    size = len(kill)

    def in_blocks(array: Any) -> Any:
        return jnp.moveaxis(array.reshape(len(array), -1, block), 1, 0)

    # Columns count from the start of the previous block.
    offset = (jnp.arange(size, dtype=jnp.int32) // block - 1) * block
    columns = jnp.where(chain.space.targets >= 0, chain.space.targets - offset, block)
    rows = in_blocks(chain.rates), in_blocks(columns), kill.reshape(-1, block)
    inverses = jax.lax.scan(_eliminate, jnp.zeros((block, block + 1), kill.dtype), rows)[1]
    if size == block:
        return lambda law: law @ inverses[0]

    inflow, sources = chain.inflow()
    places = in_blocks(sources % block)
    from_previous = in_blocks(jnp.where(sources - offset < block, inflow, 0.0))
    from_next = in_blocks(jnp.where(sources - offset >= 2 * block, inflow, 0.0))

    def onward(previous: Any, row: tuple[Any, ...]) -> tuple[Any, Any]:
        law, rates, place, inverse = row
        time = (law + (rates * previous[place]).sum(axis=0)) @ inverse
        return time, time

    def back(following: Any, row: tuple[Any, ...]) -> tuple[Any, Any]:
        time, rates, place, inverse = row
        time += (rates * following[place]).sum(axis=0) @ inverse
        return time, time

    def solve(law: Any) -> Any:
        blocks, none = law.reshape(-1, block), jnp.zeros(block, law.dtype)
        blocks = jax.lax.scan(onward, none, (blocks, from_previous, places, inverses))[1]
        blocks = jax.lax.scan(back, none, (blocks, from_next, places, inverses), reverse=True)[1]
        return blocks.ravel()

    return solve


def _substitution(chain: Chain, kill: Any) -> Callable[[Any], Any]:
    """With no cycles nothing is eliminated: the time in a state follows from the earlier ones."""
    stay = reciprocal(chain.rates.sum(axis=0) + kill)
    inflow, sources = (array.T for array in chain.inflow())

    def visit(state: Any, time: Any) -> Any:
        entries = time[state] + (inflow[state] * time[sources[state]]).sum()
        return jax.lax.dynamic_update_index_in_dim(time, entries * stay[state], state, 0)

    return lambda law: jax.lax.fori_loop(0, len(kill), visit, law)


def _eliminate(fates: Any, row: tuple[Any, ...]) -> tuple[Any, Any]:
    """Fold the earlier blocks into this one, and invert it.

    `fates` is the chance, from each state of the previous block, of entering this block at each
    state or (last column) of being killed first.
    """
    rates, columns, kill = row
    block = len(kill)
    dense = jnp.zeros((block, 3 * block), kill.dtype).at[jnp.arange(block), columns].add(rates)
    backward, within, forward = jnp.split(dense, 3, axis=1)
    detours = backward @ fates
    leaving = jnp.column_stack([forward, kill + detours[:, -1]])
    inverse = _inverse(within + detours[:, :-1], leaving.sum(axis=1))
    return inverse @ leaving, inverse


def _inverse(rates: Any, leaving: Any) -> Any:
    """Mean times in each state before leaving, by Gauss-Jordan. The diagonal is never read."""
    size = len(leaving)
    if size == 1:
        return reciprocal(leaving)[None]
    width = PANEL if size > PANEL else 1
    times = jnp.matmul if width > 1 else jnp.multiply

    def pivot(k: Any, table: Any) -> Any:
        first = k * width
        rows = jax.lax.dynamic_slice_in_dim(table, first, width, axis=0)
        columns = jax.lax.dynamic_slice_in_dim(table, first, width, axis=1)
        onward = jnp.where(jnp.arange(size + 1) >= first + width, rows, 0.0).sum(axis=1)
        inverse = _inverse(jax.lax.dynamic_slice_in_dim(rows, first, width, axis=1), onward)
        rows = jax.lax.dynamic_update_slice_in_dim(times(inverse, rows), inverse, first, axis=1)
        pivoted = jnp.arange(size + 1) // width == k
        table = jnp.where(pivoted, 0.0, table) + times(columns, rows)
        return jax.lax.dynamic_update_slice_in_dim(table, rows, first, axis=0)

    return jax.lax.fori_loop(0, size // width, pivot, jnp.column_stack([rates, leaving]))[:, :-1]

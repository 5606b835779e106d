"""GTH elimination: linear solves with a banded generator, without a single subtraction.

Gaussian elimination finds each pivot as a difference of rates, and so loses any escape rate below
1e-16 of them. As in Grassmann, Taksar and Heyman's algorithm, the pivot here is the sum of the
rates that leave the state, so every result is accurate relative to its own size.

There are two kinds of `Elimination`. One takes blocks by matrix products, which is several
times faster on a wide band and has derivatives at a rate of zero, but holds times only up to about
1e290. The other takes one state at a time in logarithms, and has no such limit: on a mesh that has
yet to find a narrow law, neighbouring nodes differ by factors like exp(1e9).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from saltus.theory.markov.chain import ONE_WAY, PANEL, Chain

Pair: TypeAlias = tuple[Array, Array]

NOTHING = -1e30
"""The logarithm of zero. It is finite, so that differences and derivatives are not NaN."""


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x. JAX's own derivative squares x, which overflows long before the derivative does."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    inverse = reciprocal(*primals)
    return inverse, -(tangents[0] * inverse) * inverse


def normalised(weights: Array) -> Array:
    return weights * reciprocal(weights.sum())


class Numbers(NamedTuple):
    """How an elimination holds its probabilities and times."""

    zero: float
    one: float
    total: Callable[..., Array]
    """(vector, where) -> the sum along the last axis."""
    divide: Callable[[Array, Array], Array]
    value: Callable[[Array], Array]
    """As a plain number."""


PLAIN = Numbers(
    0.0,
    1.0,
    lambda x, where=True: jnp.where(where, x, 0.0).sum(axis=-1),
    lambda x, y: x * reciprocal(y),
    lambda x: x,
)


class BlockElimination(NamedTuple):
    chain: Chain
    """With its fastest exit rate made 1."""
    ends: Array
    time_unit: Array
    slowest: float
    """Every state is killed at this rate, which keeps times finite, and their derivatives too."""
    occupation: Callable[[Array], Array]
    numbers: Numbers = PLAIN


def eliminate(chain: Chain, block: int, ends: Array) -> BlockElimination:
    """Paths stop at the marked `ends`, and vanish when they leave the space."""
    fastest = jax.lax.stop_gradient(chain.exit.max())
    unit, slowest = 1 / jnp.where(fastest > 0, fastest, 1.0), float(jnp.finfo(fastest).tiny) * 1e8
    chain = chain.scaled(unit)
    # A state that is killed at rate 1 holds, as its time, the probability of getting there.
    solve = occupation(chain.stopped_at(ends), jnp.where(ends, 1.0, chain.leak + slowest), block)

    def in_range(source: Array) -> Array:  # the source may itself be a time
        size = jnp.maximum(jax.lax.stop_gradient(source.sum()), 1.0)
        return solve(source * (1 / size)) * size

    return BlockElimination(chain, ends, unit, slowest, in_range)


def occupation(chain: Chain, kill: Array, block: int) -> Callable[[Array], Array]:
    """The map from an initial law to the mean time spent in each state before being killed.

    That is b -> b (K - Q)^-1, for the generator Q of the rates that stay in the space and the
    diagonal K of the positive rates `kill`. No move may jump over a block of states.
    """
    if block == ONE_WAY:
        return _substitution(chain, kill)
    size = len(kill)

    def in_blocks(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(len(array), -1, block), 1, 0)

    # Columns count from the start of the previous block.
    offset = (jnp.arange(size, dtype=jnp.int32) // block - 1) * block
    columns = jnp.where(chain.space.targets >= 0, chain.space.targets - offset, block)
    rows = in_blocks(chain.rates), in_blocks(columns), kill.reshape(-1, block)
    inverses = jax.lax.scan(_fold, jnp.zeros((block, block + 1), kill.dtype), rows)[1]
    if size == block:
        return lambda law: law @ inverses[0]

    inflow, sources = chain.inflow()
    places = in_blocks(sources % block)
    from_previous = in_blocks(jnp.where(sources - offset < block, inflow, 0.0))
    from_next = in_blocks(jnp.where(sources - offset >= 2 * block, inflow, 0.0))

    def onward(previous: Array, row: tuple[Array, ...]) -> Pair:
        law, rates, place, inverse = row
        time = (law + (rates * previous[place]).sum(axis=0)) @ inverse
        return time, time

    def back(following: Array, row: tuple[Array, ...]) -> Pair:
        time, rates, place, inverse = row
        time += (rates * following[place]).sum(axis=0) @ inverse
        return time, time

    def solve(law: Array) -> Array:
        blocks, none = law.reshape(-1, block), jnp.zeros(block, law.dtype)
        blocks = jax.lax.scan(onward, none, (blocks, from_previous, places, inverses))[1]
        blocks = jax.lax.scan(back, none, (blocks, from_next, places, inverses), reverse=True)[1]
        return blocks.ravel()

    return solve


def _substitution(chain: Chain, kill: Array) -> Callable[[Array], Array]:
    """With no cycles nothing is eliminated: the time in a state follows from the earlier ones."""
    stay = reciprocal(chain.rates.sum(axis=0) + kill)
    inflow, sources = (array.T for array in chain.inflow())

    def visit(state: Array, time: Array) -> Array:
        entries = time[state] + (inflow[state] * time[sources[state]]).sum()
        return jax.lax.dynamic_update_index_in_dim(time, entries * stay[state], state, 0)

    return lambda law: jax.lax.fori_loop(0, len(kill), visit, law)


def _fold(fates: Array, row: tuple[Array, ...]) -> Pair:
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


def _inverse(rates: Array, leaving: Array) -> Array:
    """Mean times in each state before leaving, by Gauss-Jordan. The diagonal is never read."""
    size = len(leaving)
    if size == 1:
        return reciprocal(leaving)[None]
    width = PANEL if size > PANEL else 1
    times = jnp.matmul if width > 1 else jnp.multiply

    def pivot(k: Array, table: Array) -> Array:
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


def log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NOTHING)


def is_something(log_x: Array) -> Array:
    return log_x > NOTHING / 2


def _tidy(log_x: Array) -> Array:
    return jnp.where(is_something(log_x), log_x, NOTHING)


def log_sum(log_x: Array, where: ArrayLike = True) -> Array:
    return _tidy(jax.nn.logsumexp(jnp.where(where, log_x, NOTHING), -1))


def _log_add(a: Array, b: Array) -> Array:
    return _tidy(jnp.logaddexp(a, b))


LOGARITHMS = Numbers(
    NOTHING, 0.0, log_sum, lambda x, y: jnp.where(is_something(x), x - y, NOTHING), jnp.exp
)


class LogElimination(NamedTuple):
    """At the time that state k is removed, in logarithms, for each later state k + 1 + j."""

    onward: Array
    """The chance that k goes there next, (states, band)."""
    back: Array
    """The rate from there to k, over the pivot, (states, band)."""
    pivot: Array
    ends: Array
    """The zero pivots: the last state of each closed class, which has no way out."""

    @property
    def numbers(self) -> Numbers:
        return LOGARITHMS

    @property
    def time_unit(self) -> float:
        return 1.0

    def occupation(self, source: Array) -> Array:
        return _pull(self.back, _push(self.onward, source) - self.pivot)

    def stationary(self, time: Array) -> Array:
        """Each closed class's own law, weighted by the occupation `time` at its end."""
        weights = LOGARITHMS.divide(time, log_sum(time, self.ends))
        per_end = _push(self.back, jnp.zeros_like(weights))
        return _pull(self.back, jnp.where(self.ends, weights - per_end, NOTHING))


Elimination: TypeAlias = BlockElimination | LogElimination
"""Either has the `ends` at which paths stop, and an `occupation` that maps a source to the mean
time in each state or, at an end, to the chance of stopping there. Both are held in its `numbers`,
and times are in its `time_unit`.
"""


def _push(links: Array, source: Array) -> Array:
    def visit(waiting: Array, node: Pair) -> Pair:
        value = _log_add(waiting[0], node[1])
        return _log_add(jnp.append(waiting[1:], NOTHING), value + node[0]), value

    return jax.lax.scan(visit, jnp.full_like(links[0], NOTHING), (links, source))[1]


def _pull(links: Array, source: Array) -> Array:
    def visit(later: Array, node: Pair) -> Pair:
        value = log_sum(jnp.append(later + node[0], node[1]))
        return jnp.append(value, later[:-1]), value

    return jax.lax.scan(visit, jnp.full_like(links[0], NOTHING), (links, source), reverse=True)[1]


def _pivot(onward: Array, leak: Array) -> tuple[Array, Array, Array]:
    """(pivot, the chance of leaking to an earlier end, whether this node is an end)."""
    total = _log_add(onward, leak)
    end = ~is_something(total)
    return jnp.where(end, 0.0, total), jnp.where(end, 0.0, leak - total), end


def eliminate_line(up: Array, down: Array) -> LogElimination:
    """A chain on a line, from the logarithms of its rates, which may be too small to hold."""
    back = jnp.append(down[1:], NOTHING)

    def remove(leak: Array, node: Pair) -> tuple[Array, Pair]:
        pivot, lost, end = _pivot(node[0], leak)
        return _tidy(node[1] + lost), (pivot, end)

    pivot, end = jax.lax.scan(remove, jnp.full_like(up[0], NOTHING), (up, back))[1]
    return LogElimination(_tidy(up - pivot)[:, None], _tidy(back - pivot)[:, None], pivot, end)


def eliminate_band(rates: Array, offsets: np.ndarray) -> LogElimination:
    """A chain in which node k goes to node k + offsets[i] at the rate rates[i, k]."""
    band, size = int(np.abs(offsets).max()), rates.shape[1]
    # Row k holds the rates between node k and the `band` nodes before it.
    leaving = arriving = jnp.zeros((size + band + 1, band), rates.dtype)
    for offset, rate in zip(offsets.tolist(), rates, strict=True):
        if offset < 0:
            leaving = leaving.at[:size, band + offset].add(rate)
        else:
            arriving = arriving.at[offset : size + offset, band - offset].add(rate)

    def remove(active: Pair, entering: Pair) -> tuple[Pair, LogElimination]:
        block, leak = active
        out = jnp.append(block[0, 1:], entering[1][0])
        into = jnp.append(block[1:, 0], entering[0][0])
        total, log_into = out.sum(), log(into)
        pivot, lost, end = _pivot(log(total), leak[0])
        chance = out / jnp.where(total > 0, total, 1.0) * jnp.exp(log(total) - pivot)
        last_row = jnp.append(entering[0][1:], 0.0)
        block = jnp.vstack([jnp.column_stack([block[1:, 1:], entering[1][1:]]), last_row])
        leak = _log_add(jnp.append(leak[1:], NOTHING), log_into + lost)
        factors = LogElimination(_tidy(log(out) - pivot), _tidy(log_into - pivot), pivot, end)
        return (block + jnp.outer(into, chance), leak), factors

    # The block starts on nodes that do not exist, and takes in the real ones as it slides.
    active = jnp.zeros((band, band), rates.dtype), jnp.full(band, NOTHING, rates.dtype)
    factors = jax.lax.scan(remove, active, (leaving[:-1], arriving[:-1]))[1]
    return jax.tree.map(lambda leaf: leaf[band:], factors)

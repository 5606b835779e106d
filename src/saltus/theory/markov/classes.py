"""The communicating classes of a chain: which states are reached, and which are never left.

They depend on which rates are zero, and so on traced values. An elimination's zero pivots will
not do, since rounding cannot tell a closed class from one that is left after 1e400 years. So the
graph is searched, in compiled code: a call back to the host deadlocks on one core.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from saltus.theory.markov.chain import Chain


class Classes(NamedTuple):
    """Each field has a value for every state. Those that are not reached share one label."""

    label: Array
    reached: Array
    closed: Array
    """Reached, and in a class with no move to another."""

    def total(self, weights: Array) -> Array:
        """The sum of `weights` over the class of each state."""
        return jax.ops.segment_sum(weights, self.label, len(weights))[self.label]


def classify(chain: Chain, starts: Array) -> Classes:
    """Kosaraju's algorithm, on the states that the marked `starts` lead to."""
    successors, predecessors = _successors(chain), _predecessors(chain)
    tree, finished = _search_from(successors, starts)
    reached = tree >= 0
    within = jnp.where(reached[predecessors], predecessors, -1)
    size, count = len(tree), reached.sum()
    # The last to finish comes first. A sort would take as long as a search.
    order = jnp.zeros_like(tree).at[count - finished].set(jnp.arange(size, dtype=tree.dtype))
    label = jnp.where(reached, _depth_first(within, order, count)[0], size - 1)
    leaves = ((successors >= 0) & (label[successors] != label)).any(axis=0)
    classes = Classes(label, reached, reached)
    return classes._replace(closed=reached & (classes.total(leaves.astype(jnp.int32)) == 0))


def reaches(chain: Chain, targets: Array) -> Array:
    """The states from which one of the marked `targets` can be reached."""
    return _search_from(_predecessors(chain), targets)[0] >= 0


def _successors(chain: Chain) -> Array:
    return jnp.where(chain.rates > 0, chain.space.targets, -1)


def _predecessors(chain: Chain) -> Array:
    rates, sources = chain.inflow()
    return jnp.where(rates > 0, sources, -1)


def _search_from(neighbours: Array, marked: Array) -> tuple[Array, Array]:
    return _depth_first(neighbours, jnp.flatnonzero(marked, size=len(marked)), marked.sum())


@jax.custom_batching.sequential_vmap  # a batched loop would copy its table at every step
def _depth_first(neighbours: Array, roots: Array, count: Array) -> tuple[Array, Array]:
    """Search from the first `count` of `roots` in turn, along `neighbours`, (slots, states).

    Returns, for each state, the place in `roots` of the one that found it, and how many
    were finished when it was. Both are -1 if it was not found.
    """
    top = len(roots)  # an extra state that leads to each root, and stands for "no neighbour"
    ahead, roots = jnp.where(neighbours < 0, top, neighbours).T, roots.astype(jnp.int32)

    def row(array: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # A row of (parent, root, finished) is written one step late. XLA would copy the table if it
        # were read before it was written.
        table, pending = carry
        _, root, finished, written, state = pending
        table = jax.lax.dynamic_update_index_in_dim(table, pending[:3], written, 0)
        root += state == top
        choices = jnp.where(state == top, row(roots, root), row(ahead, state))
        parents = table.at[choices, 0].get(mode="promise_in_bounds", wrap_negative_indices=False)
        child, parent = jnp.where(parents < 0, choices, -1).max(), row(table, state)[0]
        down = [state, root, finished, child, child]
        up = [parent, root, finished + (state != top), state, parent]
        return table, jnp.where(child >= 0, jnp.stack(down), jnp.stack(up))

    start = jnp.full((top + 1, 3), -1, jnp.int32), jnp.array([top, -1, 0, top, top], jnp.int32)
    table, _ = jax.lax.while_loop(lambda carry: carry[1][1] < count, step, start)
    return table[:-1, 1], table[:-1, 2]

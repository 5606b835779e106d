"""A Markov chain on a finite set of states: its graph, laid out for JAX, and its rates."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from scipy.sparse import csr_array

PANEL = 32
"""Blocks of the elimination that are wider than this are a whole number of panels."""
ONE_WAY = 1
UNROLLED = 32
"""Up to this many moves, a product with the generator is written out as one fused loop."""


class Graph(NamedTuple):
    counts: np.ndarray
    """(states, species)."""
    targets: np.ndarray
    """The state that each move leads to, (moves, states); -1 if it is not among them."""
    cut: bool
    """Whether a possible move leads out."""
    rates: np.ndarray | None = None
    """Those of a rate matrix, like `targets`. Reactions have formulas instead."""


class Space(NamedTuple):
    """A `Graph` padded to a round size, so that similar spaces share their compiled code."""

    counts: Array
    live: Array
    """False for the padding."""
    targets: Array
    feeds: Array
    """The moves into each state, (slots, states), as flat indices into `targets`; -1 for none."""
    rates: Array | None
    origin: Array
    """The start from which the states were found."""
    by_counts: Array | None
    """The order that sorts the states, if events will need to look them up."""


def matrix_graph(matrix: "np.ndarray | csr_array", counts: np.ndarray) -> Graph:
    """The graph of a dense or CSR matrix of rates, from row to column."""
    sources, ends = matrix.nonzero()
    slots = _ranks(sources)
    shape = slots.max(initial=0) + 1, len(counts)
    targets, rates = np.full(shape, -1, np.int32), np.zeros(shape)
    targets[slots, sources], rates[slots, sources] = ends, matrix[sources, ends]
    return Graph(counts, targets, False, rates)


def _ranks(groups: np.ndarray) -> np.ndarray:
    """The position of each of the sorted `groups` among its equals."""
    sizes = np.bincount(groups)
    return np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups]


def rounded_up(size: int) -> int:
    """A power of two while padding is cheap, and then within an eighth of `size`."""
    power = max(128, 1 << (size - 1).bit_length())
    step = power if power <= 2048 else power // 16
    return step * math.ceil(size / step)


def adjacency(targets: np.ndarray, weights: np.ndarray) -> "csr_array":
    """The sparse matrix, from row to column, of the moves whose weight is not zero."""
    from scipy.sparse import csr_array

    moves, sources = np.nonzero((targets >= 0) & (weights != 0))
    size = targets.shape[1]
    return csr_array((weights[moves, sources], (sources, targets[moves, sources])), (size, size))


def banded(graph: Graph) -> tuple[Graph, int]:
    """The states renumbered for elimination, and a block size that no move jumps over.

    Without cycles the size is ONE_WAY instead: every move then leads to a later state.
    """
    from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

    moves, size = adjacency(graph.targets, graph.targets >= 0), len(graph.counts)
    classes, labels = connected_components(moves, connection="strong")
    sources, ends = moves.nonzero()
    if classes == size and (labels[sources] >= labels[ends]).all():
        return _renumbered(graph, np.argsort(-labels)), ONE_WAY
    graph = min(graph, _renumbered(graph, reverse_cuthill_mckee(moves)), key=_bandwidth)
    width = _bandwidth(graph)
    if width <= PANEL // 2:
        return graph, PANEL // 2
    return graph, PANEL * math.ceil((size if 2 * width > size else width) / PANEL)


def _renumbered(graph: Graph, order: np.ndarray) -> Graph:
    number = np.append(np.argsort(order), -1).astype(np.int32)
    rates = None if graph.rates is None else graph.rates[:, order]
    return Graph(graph.counts[order], number[graph.targets[:, order]], graph.cut, rates)


def _bandwidth(graph: Graph) -> int:
    lengths = np.abs(graph.targets - np.arange(len(graph.counts), dtype=np.int32))
    return int(lengths.max(initial=0, where=graph.targets >= 0))


def laid_out(graph: Graph, origin: np.ndarray, block: int, searchable: bool) -> Space:
    """`graph` in a whole number of blocks; a `block` of 0 is for no elimination."""
    used = len(graph.counts)
    size = block if block >= max(used, PANEL) else rounded_up(used)
    size += -size % (block or 1)
    padding = (0, 0), (0, size - used)
    counts = np.pad(graph.counts, padding[::-1], mode="edge")
    targets = np.pad(graph.targets, padding, constant_values=-1)
    moves = np.flatnonzero(targets >= 0)
    moves = moves[np.argsort(targets.flat[moves], kind="stable")]
    slots = _ranks(targets.flat[moves])
    feeds = np.full((max(len(targets), slots.max(initial=0) + 1), size), -1, np.int32)
    feeds[slots, targets.flat[moves]] = moves
    rates = None if graph.rates is None else np.pad(graph.rates, padding)
    order = np.lexsort(counts.T[::-1]).astype(np.int32) if searchable else None
    live = np.arange(size) < used
    return Space._make([counts, live, targets, feeds, rates, origin, order])  # NumPy until compiled


class Chain(NamedTuple):
    space: Space
    rates: Array
    """Of the moves that stay in the space, (moves, states)."""
    leak: Array
    """The rate at which each state leaves the space."""
    invalid: Array
    """The states at which a propensity is negative or not finite."""

    @property
    def exit(self) -> Array:
        return self.rates.sum(axis=0) + self.leak

    def stopped_at(self, states: Array) -> "Chain":
        """This chain, with nothing leaving the marked `states`."""
        rates, leak = jnp.where(states, 0.0, self.rates), jnp.where(states, 0.0, self.leak)
        return Chain(self.space, rates, leak, self.invalid & ~states)

    def scaled(self, factor: Array) -> "Chain":
        return self._replace(rates=self.rates * factor, leak=self.leak * factor)

    def rate_into(self, states: Array) -> Array:
        """The rate from each state into the marked `states`."""
        return jnp.where(states[self.space.targets], self.rates, 0.0).sum(axis=0)

    def reflecting(self, states: ArrayLike = True) -> "Chain":
        """This chain, with the moves out of the space dropped at the marked `states`."""
        return self._replace(leak=jnp.where(states, 0.0, self.leak))

    def inflow(self) -> tuple[Array, Array]:
        """The rates into each state and the states that they come from, each (slots, states)."""
        feeds = self.space.feeds
        return jnp.where(feeds >= 0, self.rates.ravel()[feeds], 0.0), feeds % feeds.shape[1]

    def product(self, diagonal: Array | float) -> Callable[[Array], Array]:
        """p -> p W + p * diagonal, for the matrix W of `rates`. It gathers: scatters are slow."""
        rates, sources = self.inflow()

        def gather(p: Array, at: Array) -> Array:
            return p.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)

        if len(rates) > UNROLLED:
            return lambda p: diagonal * p + (rates * gather(p, sources)).sum(axis=0)
        slots = list(zip(rates, sources, strict=True))
        return lambda p: sum((rate * gather(p, at) for rate, at in slots), diagonal * p)

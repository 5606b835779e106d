"""A set of states and the moves between them, laid out for JAX."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.network.rate_matrix import Transitions

PANEL = 32
"""Blocks of the elimination that are wider than this are a whole number of panels."""
ONE_WAY = 1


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

    counts: Any
    live: Any
    """False for the padding."""
    targets: Any
    feeds: Any
    """The moves into each state, (slots, states), as flat indices into `targets`; -1 for none."""
    rates: Any
    origin: Any
    """The start from which the states were found."""
    by_counts: Any
    """The order that sorts the states, if events will need to look them up."""


@functools.lru_cache(maxsize=4)
def walker_graph(transitions: Transitions) -> Graph:
    """The states of one particle on a rate matrix."""
    return matrix_graph(transitions.rates, np.eye(len(transitions.states)))


def matrix_graph(matrix: Any, counts: np.ndarray) -> Graph:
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


def adjacency(targets: np.ndarray, weights: np.ndarray) -> Any:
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
    return Space(counts, np.arange(size) < used, targets, feeds, rates, origin, order)


def locate(counts: Any, by_counts: Any, wanted: Any) -> Any:
    """The row of `counts` that equals each row of `wanted`, or -1, by bisection."""
    ordered, size = counts[by_counts], len(counts)

    def halve(_: Any, span: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = span
        middle = (low + high) // 2
        gap = ordered[middle] - wanted
        below = jnp.take_along_axis(gap, (gap != 0).argmax(axis=1, keepdims=True), 1)[:, 0] < 0
        return jnp.where(below, jnp.minimum(middle + 1, high), low), jnp.where(below, high, middle)

    low = jnp.zeros(len(wanted), jnp.int32)
    low, _ = jax.lax.fori_loop(0, size.bit_length(), halve, (low, low + size - 1))
    return jnp.where((ordered[low] == wanted).all(axis=1), by_counts[low], -1)

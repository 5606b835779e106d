"""The communicating classes of a chain: which states are reached, and which are never left.

They depend on which rates are zero, and so on traced values. Rounding cannot tell a closed class
from one that is left after 1e400 years, so SciPy's graph search is called back. Nothing here has
a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.theory.master.chain import Chain
from saltus.theory.master.space import adjacency


class Classes(NamedTuple):
    """Each field has a value for every state."""

    label: Any
    reached: Any
    closed: Any
    """Reached, and in a class with no move to another."""
    hopeful: Any
    """Able to reach one of the goals."""

    def total(self, weights: Any) -> Any:
        """The sum of `weights` over the class of each state."""
        return jax.ops.segment_sum(weights, self.label, len(weights))[self.label]


def classify(chain: Chain, law: Any, goals: Any) -> Classes:
    flags, labels = (jax.ShapeDtypeStruct(law.shape, kind) for kind in (jnp.bool_, jnp.int32))
    return jax.pure_callback(
        _classify,
        Classes(labels, flags, flags, flags),
        chain.space.targets,
        chain.rates > 0,
        law > 0,
        goals,
        vmap_method="sequential",
    )


def _classify(*arrays: Any) -> Classes:
    from scipy.sparse.csgraph import connected_components

    targets, possible, starts, goals = map(np.asarray, arrays)
    graph = adjacency(targets, possible)
    label = connected_components(graph, connection="strong")[1].astype(np.int32)
    sources, ends = (label[states] for states in graph.nonzero())
    reached = reachable(graph, starts)
    closed = reached & ~np.isin(label, sources[sources != ends])
    return Classes(label, reached, closed, reachable(graph.T, goals))


def reachable(graph: Any, starts: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import dijkstra

    if not starts.any():
        return starts
    indices = np.flatnonzero(starts)
    return np.isfinite(dijkstra(graph, indices=indices, unweighted=True, min_only=True))

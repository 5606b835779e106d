"""Linear solves with a banded generator, free of subtraction (Grassmann, Taksar and Heyman).

Nodes are removed one at a time, and the paths through each are added to the rates of those left.
A pivot is the sum of the rates out of a node, never a difference, so even a probability of 1e-300
keeps its digits. Vectors are logarithms, so that nothing overflows either.

The last node of each closed class has no way out: it is that class's root. The solves treat it
as leaving the chain at rate 1, which makes the time spent there the chance of ending in the class.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NOTHING = -1e30
"""The logarithm of zero. It is finite, so that differences and derivatives are not NaN."""


def log(x: Any) -> Any:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NOTHING)


def is_something(log_x: Any) -> Any:
    return log_x > NOTHING / 2


def _tidy(log_x: Any) -> Any:
    return jnp.where(is_something(log_x), log_x, NOTHING)


def log_sum(log_x: Any, where: Any = True, axis: int | None = None) -> Any:
    return _tidy(jax.nn.logsumexp(jnp.where(where, log_x, NOTHING), axis))


def _log_add(a: Any, b: Any) -> Any:
    return _tidy(jnp.logaddexp(a, b))


class Factors(NamedTuple):
    """At the time that node k is removed, in logarithms, for each later node k + 1 + j."""

    onward: Any
    """The chance that k goes there next, (nodes, band)."""
    back: Any
    """The rate from there to k, over the pivot, (nodes, band)."""
    pivot: Any
    root: Any

    def occupation(self, source: Any) -> Any:
        """The mean time spent at each node, starting from `source`, until a root is left."""
        return _pull(self.back, _push(self.onward, source) - self.pivot)

    def equilibrium(self, weights: Any) -> Any:
        """The stationary law that gives each closed class the weight at its root."""
        per_root = _push(self.back, jnp.zeros_like(weights))
        return _pull(self.back, jnp.where(self.root, weights - per_root, NOTHING))


def _push(links: Any, source: Any) -> Any:
    def visit(waiting: Any, node: tuple[Any, Any]) -> tuple[Any, Any]:
        value = _log_add(waiting[0], node[1])
        return _log_add(jnp.append(waiting[1:], NOTHING), value + node[0]), value

    return jax.lax.scan(visit, jnp.full_like(links[0], NOTHING), (links, source))[1]


def _pull(links: Any, source: Any) -> Any:
    def visit(later: Any, node: tuple[Any, Any]) -> tuple[Any, Any]:
        value = log_sum(jnp.append(later + node[0], node[1]))
        return jnp.append(value, later[:-1]), value

    return jax.lax.scan(visit, jnp.full_like(links[0], NOTHING), (links, source), reverse=True)[1]


def _pivot(onward: Any, leak: Any) -> tuple[Any, Any, Any]:
    """(pivot, the chance of leaking to an earlier root, whether this node is a root)."""
    total = _log_add(onward, leak)
    root = ~is_something(total)
    return jnp.where(root, 0.0, total), jnp.where(root, 0.0, leak - total), root


def factor_line(up: Any, down: Any) -> Factors:
    """A chain on a line, from the logarithms of its rates, which may be too small to hold."""
    back = jnp.append(down[1:], NOTHING)

    def remove(leak: Any, node: tuple[Any, Any]) -> tuple[Any, Any]:
        pivot, lost, root = _pivot(node[0], leak)
        return _tidy(node[1] + lost), (pivot, root)

    pivot, root = jax.lax.scan(remove, jnp.full_like(up[0], NOTHING), (up, back))[1]
    return Factors(_tidy(up - pivot)[:, None], _tidy(back - pivot)[:, None], pivot, root)


def factor_band(rates: Any, offsets: np.ndarray) -> Factors:
    """A chain in which node k goes to node k + offsets[i] at the rate rates[i, k]."""
    band, size = int(np.abs(offsets).max()), rates.shape[1]
    # Row k holds the rates between node k and the `band` nodes before it.
    leaving = arriving = jnp.zeros((size + band + 1, band), rates.dtype)
    for offset, rate in zip(offsets.tolist(), rates, strict=True):
        if offset < 0:
            leaving = leaving.at[:size, band + offset].add(rate)
        else:
            arriving = arriving.at[offset : size + offset, band - offset].add(rate)

    def remove(active: tuple[Any, Any], entering: tuple[Any, Any]) -> tuple[Any, Factors]:
        block, leak = active
        out, into = (
            jnp.append(block[0, 1:], entering[1][0]),
            jnp.append(block[1:, 0], entering[0][0]),
        )
        total, log_into = out.sum(), log(into)
        pivot, lost, root = _pivot(log(total), leak[0])
        chance = out / jnp.where(total > 0, total, 1.0) * jnp.exp(log(total) - pivot)
        last_row = jnp.append(entering[0][1:], 0.0)
        block = jnp.vstack([jnp.column_stack([block[1:, 1:], entering[1][1:]]), last_row])
        leak = _log_add(jnp.append(leak[1:], NOTHING), log_into + lost)
        factors = Factors(_tidy(log(out) - pivot), _tidy(log_into - pivot), pivot, root)
        return (block + jnp.outer(into, chance), leak), factors

    # The block starts on nodes that do not exist, and takes in the real ones as it slides.
    active = jnp.zeros((band, band), rates.dtype), jnp.full(band, NOTHING, rates.dtype)
    factors = jax.lax.scan(remove, active, (leaving[:-1], arriving[:-1]))[1]
    return jax.tree.map(lambda leaf: leaf[band:], factors)

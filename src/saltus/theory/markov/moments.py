"""What a law on states says about the outputs of a network."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from saltus.network.analysis import steps_in
from saltus.network.evaluate import evaluate
from saltus.network.expression import Expr, names_in
from saltus.network.network import Network
from saltus.theory.contract import Moments


def values_for(
    expr: Expr, network: Network, counts: Array, params: Mapping[str, Array]
) -> dict[str, Array]:
    """What `expr` names, at every state. A rate matrix has too many species to slice them all."""
    index = network.species_index
    return {**params, **{k: counts[:, index[k]] for k in names_in(expr) if k in index}}


def outputs_at(network: Network, counts: Array, params: Mapping[str, Array], t: ArrayLike) -> Array:
    """The species and the observables at each row of `counts`, (states, outputs)."""
    columns = [counts]
    for expr in network.observable_expressions.values():
        # A test such as X == 5 is about whole counts, and would hold at hardly any node of a mesh.
        seen = jnp.maximum(jnp.round(counts) if any(steps_in(expr)) else counts, 0.0)
        value = evaluate(expr, values_for(expr, network, seen, params), t)
        columns.append(value + jnp.zeros_like(counts[:, 0]))
    return jnp.column_stack(columns)


def moments_of(
    outputs: Array, law: Array, histograms: Mapping[str, Array], one_hot: bool = False
) -> Moments:
    """Given that no probability was lost. `one_hot` says that each row is a 1 among zeros."""
    weights = law / law.sum()
    if one_hot:
        mean = weights @ outputs
        return Moments(mean, jnp.diag(mean) - jnp.outer(mean, mean), histograms)
    outputs = jnp.where(jnp.isfinite(outputs) | (law[:, None] > 0), outputs, 0.0)
    # Counts can be far larger than their spread.
    centre = jax.lax.stop_gradient(outputs[law.argmax()])
    shift = weights @ (outputs - centre)
    deviation = outputs - centre - shift
    return Moments(centre + shift, (deviation.T * weights) @ deviation, histograms)


def histogram(counts: Array, law: Array, limit: int) -> Array:
    """P(count = 0..limit), then P(count > limit), for whole `counts`."""
    bins = jnp.clip(counts, 0, limit + 1).astype(jnp.int32)
    return jnp.zeros(limit + 2, law.dtype).at[bins].add(law)

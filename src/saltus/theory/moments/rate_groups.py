"""The propensities of a large network, evaluated once for each shape of formula.

Written out reaction by reaction, and then differentiated twice or more, they take minutes to
compile. But a hundred mass-action reactions have only a few shapes, such as k * A * B.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from saltus.network.evaluate import evaluate
from saltus.network.expression import Call, Expr, Name, Number, rewrite
from saltus.network.kinetics import Form, propensities, propensity_expression
from saltus.network.network import Network

FEW_REACTIONS = 8
"""Up to here it is faster to write them out, since XLA then fuses them all."""

Member = tuple[int, tuple[Expr, ...]]
"""A reaction's index, and the names and numbers that fill the slots of its shape."""


def grouped_propensities(
    network: Network, counts: Any, params: Mapping[str, Any], t: Any, form: Form
) -> Any:
    """`kinetics.propensities` for one state, (reactions,)."""
    if len(network.reactions) <= FEW_REACTIONS:
        return propensities(network, counts, params, t, form)

    def column(leaves: tuple[Any, ...]) -> Any:
        if isinstance(leaves[0], Name) and leaves[0].name in network.species_index:
            return counts[np.array([network.species_index[leaf.name] for leaf in leaves])]
        return jnp.array([evaluate(leaf, params) for leaf in leaves], counts.dtype)

    rates = []
    order: list[int] = []
    for shape, members in _groups(network, form).items():
        indices, fillings = zip(*members, strict=True)
        slots = enumerate(zip(*fillings, strict=True), 1)
        values = {_slot(i, leaves[0], network): column(leaves) for i, leaves in slots}
        rates.append(jnp.zeros(len(indices), counts.dtype) + evaluate(shape, values, t))
        order += indices
    return jnp.concatenate(rates)[np.argsort(order)]


@functools.lru_cache(maxsize=256)
def _groups(network: Network, form: Form) -> dict[Expr, list[Member]]:
    groups = defaultdict(list)
    for index, reaction in enumerate(network.reactions):
        shape, leaves = _shape_of(propensity_expression(reaction, network, form), network)
        groups[shape].append((index, leaves))
    return dict(groups)


def _shape_of(expr: Expr, network: Network) -> tuple[Expr, tuple[Expr, ...]]:
    leaves: list[Expr] = []

    def replace(node: Expr) -> Expr | None:
        if isinstance(node, Call) and node.op == "^" and isinstance(node.args[1], Number):
            return Call("^", (rewrite(node.args[0], replace), node.args[1]))
        if isinstance(node, Name | Number):
            leaves.append(node)
            return Name(_slot(len(leaves), node, network))
        return None

    return rewrite(expr, replace), tuple(leaves)


def _slot(position: int, leaf: Expr, network: Network) -> str:
    is_count = isinstance(leaf, Name) and leaf.name in network.species_index
    return f"{'count' if is_count else 'constant'} {position}"

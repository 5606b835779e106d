"""Derivatives in both modes of a function that only forward mode can see through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from saltus.errors import ModelError


def through_jacobian(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, from a tree of arrays to a tree of floats, differentiated by its Jacobian.

    Reverse mode cannot pass a loop whose length is not known in advance, and would store every
    step of one whose length is. With few inputs, carrying a derivative for each alongside the
    law needs no storage, and the product with the Jacobian can be transposed.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(primals[0])
        changes = jax.tree.leaves(tangents[0])
        varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def with_jacobian(leaves: list[Any]) -> Any:
            point, unravel = ravel_pytree({i: leaves[i] for i in varied})

            def of_varied(vector: Any) -> Any:
                merged = dict(enumerate(leaves)) | unravel(vector)
                return function(jax.tree.unflatten(tree, merged.values()))

            basis = jnp.eye(len(point), dtype=point.dtype)
            along = jax.vmap(lambda v: jax.jvp(of_varied, (point,), (v,)), out_axes=(None, 0))
            return along(basis)

        value, jacobian = through_jacobian(with_jacobian)(leaves)
        direction = ravel_pytree([changes[i] for i in varied])[0]
        return value, jax.tree.map(lambda slopes: jnp.tensordot(direction, slopes, 1), jacobian)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@jax.custom_jvp
def whole(counts: Any) -> Any:
    """`counts`, which it is an error to differentiate. A derivative of zero would be wrong."""
    return counts


def _refuse(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    if isinstance(tangents[0], SymbolicZero):
        return primals[0], tangents[0]
    raise ModelError(
        "MasterEquation has no derivative with respect to an initial count, or a parameter that "
        "sets one, since counts are whole numbers. Hold it fixed, or use sl.LinearNoise()."
    )


whole.defjvp(_refuse, symbolic_zeros=True)


@jax.custom_jvp
def contained(values: Any, lost: Any) -> Any:
    """`values`, with a derivative of NaN if a fair part of it has left the space. Forward only."""
    return values


@contained.defjvp
def _contained_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    slopes, escaped = tangents
    largest = jnp.stack([jnp.abs(slope).max() for slope in jax.tree.leaves(slopes)]).max()
    poison = jnp.where(jnp.abs(escaped) > 1e-5 * largest, jnp.nan, 1.0)
    return primals[0], jax.tree.map(lambda slope: slope * poison, slopes)

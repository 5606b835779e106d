"""Derivatives in both modes of a function that only forward mode can see through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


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

        def apply(slopes: Any, output: Any) -> Any:
            # An output that has no value must not spoil the gradients of the others.
            return jnp.tensordot(direction, jnp.where(jnp.isfinite(output), slopes, 0.0), 1)

        return value, jax.tree.map(apply, jacobian, value)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped

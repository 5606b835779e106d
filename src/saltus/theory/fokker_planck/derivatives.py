"""Reverse-mode derivatives for a solver whose loops run until they are done."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def by_forward_jacobian(solve: Callable[..., Any], *inputs: Any) -> Any:
    """`solve(*inputs)`, differentiated through its Jacobian, which forward mode builds.

    Only inputs that are being differentiated get a column. A network has few parameters, so this
    costs about what a backward pass would, and stores no history. All outputs must be floats.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def flat_solve(*leaves: Any) -> Any:
        return solve(*jax.tree.unflatten(structure, leaves))

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moved = {i: dx for i, dx in enumerate(tangents) if not isinstance(dx, SymbolicZero)}
        point, unravel = ravel_pytree({i: primals[i] for i in moved})

        def twice(vector: Any) -> tuple[Any, Any]:
            answer = flat_solve(*(dict(enumerate(primals)) | unravel(vector)).values())
            return answer, answer

        jacobian, answer = jax.jacfwd(twice, has_aux=True)(point)
        change = ravel_pytree(moved)[0]

        def apply(slope: Any, value: Any) -> Any:
            # An output that has no value must not spoil the gradients of the others.
            return jnp.where(jnp.isfinite(value)[..., None], slope, 0.0) @ change

        return answer, jax.tree.map(apply, jacobian, answer)

    function = jax.custom_jvp(flat_solve)
    function.defjvp(derivative, symbolic_zeros=True)
    return function(*leaves)

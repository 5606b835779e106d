"""Guards against derivatives that a space of whole counts would get silently wrong."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from saltus.errors import ModelError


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

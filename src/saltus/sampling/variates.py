"""Poisson variates by inversion, with no rejection loop and so no test that depends on the data."""

from typing import Any

import jax.numpy as jnp
from jax import lax

_SMALL_MEAN = 32.0
_TERMS = 96  # beyond this, a Poisson of a small mean has less than 2^-53 left


def poisson_quantile(u: Any, normal: Any, mean: Any) -> Any:
    """The Poisson count at which the distribution function passes `u` = Phi(`normal`).

    Small means are summed term by term. Large ones use the expansion about the normal law
    (Giles, 2016), whose distribution function is right to 1e-5 at a mean of 32 and improves as
    1 / mean^2.
    """
    small = jnp.minimum(mean, _SMALL_MEAN)

    def add_term(k: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        count, term, left = carry
        left = left - term
        # A `u` within rounding of 1 would otherwise run on through terms too small to matter.
        return count + ((left > 0) & (term > 1e-17)), term * small * (1 / (k + 1)), left

    summed = lax.fori_loop(0, _TERMS, add_term, (0 * small, jnp.exp(-small), u), unroll=8)[0]
    large, w, w2 = jnp.maximum(mean, _SMALL_MEAN), normal, normal * normal
    root = jnp.sqrt(large)
    fine = -w * (2 + w2) / (72 * root) + (-16 + w2 * (7 + 3 * w2)) / (810 * large)
    expanded = jnp.floor(large + (root * w + (2 + w2) / 6 + fine))
    return jnp.where(mean < _SMALL_MEAN, summed, jnp.maximum(expanded, 0.0))

"""jax.numpy, but with a logarithm and a power that vectorise.

XLA's CPU back end calls the C library for these one float64 at a time, which would make a Hill
function cost several times the rest of a step.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)


def __getattr__(name: str) -> object:
    return getattr(jnp, name)


@jax.custom_jvp
def log(x: Array) -> Array:
    x = jnp.asarray(x, jnp.float64)
    bits = lax.bitcast_convert_type(x, jnp.int64) - _ROOT_HALF
    mantissa = lax.bitcast_convert_type((bits & (2**52 - 1)) + _ROOT_HALF, jnp.float64)
    z = (mantissa - 1) / (mantissa + 1)
    series: Array | float = 0.0
    for odd in range(19, 0, -2):  # log(m) = 2 atanh(z), and |z| < 0.172
        series = series * (z * z) + 2 / odd
    finite = (bits >> 52).astype(jnp.float64) * math.log(2) + series * z
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), finite, edge)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    size = jnp.where(exponent == 0, 1.0, jnp.exp(exponent * log(jnp.abs(base))))
    whole = jnp.floor(exponent) == exponent
    # 2^3 must be 8 exactly, or 2^3 - 8 could be a negative rate.
    size = jnp.where(whole & (exponent > 0) & (jnp.floor(base) == base), jnp.round(size), size)
    odd = jnp.floor(exponent / 2) * 2 != exponent
    return jnp.where(base < 0, jnp.where(whole, jnp.where(odd, -size, size), jnp.nan), size)


power.defjvps(
    lambda tangent, value, base, exponent: tangent * exponent * value / base,
    lambda tangent, value, base, _: tangent * value * log(base),
)

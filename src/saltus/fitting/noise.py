"""How far observations lie from their predictions, for each kind of noise.

A family takes predictions, values and weights. It returns a negative log-likelihood, up to a
constant, and the variance of each value, from which the Fisher information follows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import betaln, digamma, xlogy

_LEAST_MEAN = 1e-12
"""About the rounding error of a probability. It keeps an impossible observation's loss finite."""
_LEAST_SPREAD = 1e-6
"""Relative to the data: a perfect fit has no minimum, and the solver's error is not noise."""
_LOG_SHAPES = (-9.0, 18.0)


def known_variance(mean: Any, value: Any, weight: Any) -> tuple[Any, Any]:
    return jnp.sum(weight * (value - mean) ** 2) / 2, 1 / weight


def gaussian(mean: Any, value: Any, weight: Any) -> tuple[Any, Any]:
    """One unknown variance, at its most likely value."""
    size = jnp.mean(value**2)
    variance = jnp.mean((value - mean) ** 2) + _LEAST_SPREAD**2 * jnp.where(size > 0, size, 1.0)
    return len(value) / 2 * jnp.log(variance), variance / weight


def poisson(mean: Any, value: Any, weight: Any) -> tuple[Any, Any]:
    """For frequencies that sum to 1, with the sample size as weight, this is the multinomial."""
    mean = _positive(mean)
    value = jnp.where(value == 0, 0.0, _positive(value))
    loss = mean - value + xlogy(value, jnp.where(value > 0, value / mean, 1.0))
    return jnp.sum(weight * loss), mean / weight


def negative_binomial(mean: Any, value: Any, weight: Any) -> tuple[Any, Any]:
    """Variance mean + mean^2 / shape, with the shape at its most likely value."""
    mean = _positive(mean)
    # At the best shape the loss is level in it, so the shape adds nothing to the gradient.
    shape = _best_shape(jax.lax.stop_gradient(mean), value)
    ways = -betaln(shape, value + 1) - jnp.log(shape + value)
    chance = ways - shape * jnp.log1p(mean / shape) - value * jnp.log1p(shape / mean)
    return -jnp.sum(chance), (mean + mean**2 / shape) / weight


FAMILIES: dict[str, Callable[[Any, Any, Any], tuple[Any, Any]]] = {
    family.__name__: family for family in (known_variance, gaussian, poisson, negative_binomial)
}
ESTIMATED_SCALE = ("gaussian", "negative_binomial")


def _positive(mean: Any) -> Any:
    return jnp.maximum(mean, 0.0) + _LEAST_MEAN


def _best_shape(mean: Any, value: Any) -> Any:
    def halve(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = bracket
        middle = (low + high) / 2
        shape = jnp.exp(middle)
        slope = digamma(value + shape) - digamma(shape) - jnp.log1p(mean / shape)
        rising = jnp.sum(slope + (mean - value) / (mean + shape)) > 0
        return jnp.where(rising, middle, low), jnp.where(rising, high, middle)

    bracket = tuple(jnp.asarray(end, mean.dtype) for end in _LOG_SHAPES)
    return jnp.exp(jax.lax.fori_loop(0, 40, halve, bracket)[0])

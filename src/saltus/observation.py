"""How one run of a network is observed: the noise, the rows of data, and what one row tells.

Every filter takes these from here, so that all levels of description weigh the data alike.
"""

import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from saltus.network.evaluate import Numeric, evaluate
from saltus.network.expression import Expr, Name
from saltus.network.network import Network

A = TypeVar("A", Array, np.ndarray)

RUN, DRAW = "run of the data", "seed of the draw"
"""Parameters that a filter's network gains: which run it follows, and how it draws a last state."""
UNDEFINED_NOISE = (
    "an observed expression is NaN or infinite where the process goes, or is negative although it "
    "is counted; or a sigma or shape is not positive, or a capture is not above 0 and at most 1."
)


class Noise:
    """The law of a measured `y`, given the value `h` of its expression and one `scale`."""

    counts = True
    """Whether `y` is a whole number."""

    def log_chance(self, y: Array, h: Array, scale: Array) -> Array:
        raise NotImplementedError

    def at_most(self, y: Array, h: Array, scale: Array) -> Array:
        """The distribution function."""
        raise NotImplementedError

    def moments(self, mean: Array, variance: Array, scale: Array) -> tuple[ArrayLike, ArrayLike]:
        """From those of `h`: the slope of the mean of `y` in `h`, and the added variance."""
        raise NotImplementedError

    def draw(self, h: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def allows(self, h: Array, scale: Array) -> Array:
        return jnp.isfinite(h) & ((h >= 0) | (not self.counts)) & (scale > 0)


class Gaussian(Noise):
    counts = False

    def log_chance(self, y: Array, h: Array, scale: Array) -> Array:
        return -(((y - h) / scale) ** 2) / 2 - jnp.log(scale * math.sqrt(2 * math.pi))

    def at_most(self, y: Array, h: Array, scale: Array) -> Array:
        return special.ndtr((y - h) / scale)

    def moments(self, mean: Array, variance: Array, scale: Array) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, scale**2

    def draw(self, h: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(h, scale)


class Poisson(Noise):
    def log_chance(self, y: Array, h: Array, scale: Array) -> Array:
        return _times_log(y, h) - h - special.gammaln(y + 1)

    def at_most(self, y: Array, h: Array, scale: Array) -> Array:
        return special.gammaincc(y + 1, h)

    def moments(self, mean: Array, variance: Array, scale: Array) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, mean

    def draw(self, h: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(h)


class NegativeBinomial(Noise):
    """The scale is the shape k, and the variance h + h^2 / k."""

    def log_chance(self, y: Array, h: Array, scale: Array) -> Array:
        # log((k + y - 1)! / (k - 1)! / k^y), by Stirling's series where the terms would cancel.
        small, large = jnp.minimum(scale, 100.0), jnp.maximum(scale, 100.0)
        plain = special.gammaln(small + y) - special.gammaln(small) - y * jnp.log(small)
        series = (large + y - 0.5) * jnp.log1p(y / large) - y - y / (12 * large * (large + y))
        ways = jnp.where(scale < 100, plain, series) - special.gammaln(y + 1)
        return ways - (scale + y) * jnp.log1p(h / scale) + _times_log(y, h)

    def at_most(self, y: Array, h: Array, scale: Array) -> Array:
        return special.betainc(scale, y + 1, scale / (scale + h))

    def moments(self, mean: Array, variance: Array, scale: Array) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, mean + (mean**2 + variance) / scale

    def draw(self, h: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(rng.gamma(scale, h / scale))


class Exact(Noise):
    """A value that is not whole, as from a diffusion, is rounded up or down at random."""

    def log_chance(self, y: Array, h: Array, scale: Array) -> Array:
        return _times_log(1.0, 1 - jnp.abs(y - h))

    def at_most(self, y: Array, h: Array, scale: Array) -> Array:
        return jnp.clip(y + 1 - h, 0, 1)

    def moments(self, mean: Array, variance: Array, scale: Array) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, 0.0

    def draw(self, h: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.floor(h + rng.random(h.shape)).astype(np.int64)


class Binomial(Exact):
    """Each is seen with the chance that is the scale. `h` is rounded as for exact counts."""

    def log_chance(self, y: Array, h: Array, scale: Array) -> Array:
        def chance(n: Array) -> Array:
            missed = jnp.maximum(n - y, 0)
            ways = special.gammaln(y + missed + 1) - special.gammaln(missed + 1)
            odds = _times_log(y, scale) + _times_log(missed, 1 - scale)
            return (n >= y) * jnp.exp(ways - special.gammaln(y + 1) + odds)

        n = jnp.floor(h)
        return _times_log(1.0, (n + 1 - h) * chance(n) + (h - n) * chance(n + 1))

    def at_most(self, y: Array, h: Array, scale: Array) -> Array:
        return jnp.where(h > y, special.betainc(jnp.maximum(h - y, 1e-9), y + 1, 1 - scale), 1.0)

    def moments(self, mean: Array, variance: Array, scale: Array) -> tuple[ArrayLike, ArrayLike]:
        return scale, scale * (1 - scale) * mean

    def draw(self, h: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(super().draw(h, scale, rng), scale)

    def allows(self, h: Array, scale: Array) -> Array:
        return super().allows(h, scale) & (scale <= 1)


NOISES: Mapping[str, Noise] = {
    "gaussian": Gaussian(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "intrinsic": Exact(),
    "binomial": Binomial(),
}


def _times_log(y: ArrayLike, x: Array) -> Array:
    """y log(x), which at x <= 0 is 0 or -inf and has a slope of 0, not NaN."""
    edge = jnp.where(jnp.asarray(y) > 0, -jnp.inf, 0.0)
    return jnp.where(x > 0, y * jnp.log(jnp.where(x > 0, x, 1.0)), edge)


class Rows(NamedTuple, Generic[A]):
    """The data of one run, in order of time. Several runs are stacked on a leading axis."""

    times: A
    values: A
    """(rows, columns), NaN where nothing was seen."""
    scales: A
    """Like `values`: the scale of the noise, or 1 where a parameter gives it."""
    resets: A
    """(rows, baselines): whether each is reset once the row has been seen."""


class Readout(NamedTuple):
    """What the columns of the data measure."""

    noise: str
    outputs: tuple[str, ...]
    """The species or observable of each column."""
    scales: tuple[str | None, ...]
    """The parameter that is the scale of each column's noise, if one is."""
    baselines: tuple[tuple[str, str | None], ...] = ()
    """The species that serve `increase`, each with the one that it copies; None for 0."""

    def scales_at(self, row: Rows, params: Mapping[str, ArrayLike]) -> list[Array]:
        named = (1.0 if name is None else params[name] for name in self.scales)
        return [jnp.asarray(row.scales[k] * value) for k, value in enumerate(named)]

    def reset(self, network: Network, counts: A, due: Numeric) -> A:
        """`counts`, (..., variables), with the baselines that are `due` reset. It is linear."""
        xp, index = counts.__array_namespace__(), network.species_index
        for j, (name, source) in enumerate(self.baselines):
            place = np.arange(counts.shape[-1]) == index[name]
            counts = xp.where(place & due[j], counts[..., [index[source]]] if source else 0, counts)
        return counts


class Filtered(NamedTuple):
    """What a filter reports of one row, or with a leading axis of all the rows."""

    log_evidence: Array
    """The log-probability of the row, given the earlier ones."""
    mean: Array
    """Of each output, given the rows so far, as is `variance`."""
    variance: Array
    predicted: Array
    """The mean of each column, given the earlier rows, as is `predicted_variance`."""
    predicted_variance: Array
    rank: Array
    """The chance of a value below the one seen, and half that of an equal one; NaN if not asked."""


def formula_of(network: Network, output: str) -> Expr:
    return network.observable_expressions.get(output, Name(output))


def weighed(
    network: Network,
    readout: Readout,
    values: Mapping[str, ArrayLike],
    law: Array,
    row: Rows,
    ranks: bool,
) -> tuple[Array, Filtered, Array]:
    """Bayes' rule on a set of states: (the new law, the report, whether the noise was defined).

    `values` holds the parameters, and each species at every state. `law` may fall short of 1. If
    the row is impossible, the law stays as it was.
    """
    noise, live, zero = NOISES[readout.noise], law > 0, jnp.zeros_like(law)
    outputs = {
        name: zero + evaluate(formula_of(network, name), values, row.times)
        for name in network.outputs
    }
    log_weight, defined, predictions = zero, jnp.bool(True), []
    for k, scale in enumerate(readout.scales_at(row, values)):
        h, seen = outputs[readout.outputs[k]], ~jnp.isnan(row.values[k])
        allowed, y = noise.allows(h, scale), jnp.nan_to_num(row.values[k])
        defined &= (allowed | ~live | ~seen).all()
        h = jnp.where(allowed, h, 1.0)
        log_chance = noise.log_chance(y, h, scale)
        log_weight += jnp.where(seen, log_chance, 0.0)
        slope, added = noise.moments(h, zero, scale)
        mean, spread = _mean_and_variance(h * slope, law)
        rank = jnp.full_like(mean, jnp.nan)
        if ranks:
            y, h, scale, log_chance = jax.lax.stop_gradient((y, h, scale, log_chance))
            rank = _mean(noise.at_most(y, h, scale) - noise.counts * jnp.exp(log_chance) / 2, law)
        predictions.append(jnp.stack([mean, spread + _mean(zero + added, law), rank]))

    top = jax.lax.stop_gradient(jnp.max(_times_log(1.0, law) + log_weight))
    possible, ceiling = top > -jnp.inf, 0.9 * math.log(jnp.finfo(law.dtype).max)
    joint = law * jnp.exp(jnp.where(possible, jnp.minimum(log_weight - top, ceiling), 0.0))
    total = jnp.where(joint.sum() > 0, joint.sum(), 1.0)
    moments = jnp.array([_mean_and_variance(output, joint) for output in outputs.values()]).T
    report = Filtered(top + jnp.log(total), *moments, *jnp.stack(predictions, axis=1))
    return joint / total, report, defined


def _mean(values: Array, law: Array) -> Array:
    return jnp.sum(law * jnp.where(jnp.isfinite(values) | (law > 0), values, 0.0)) / law.sum()


def _mean_and_variance(values: Array, law: Array) -> tuple[Array, Array]:
    mean = _mean(values, law)
    return mean, _mean((values - mean) ** 2, law)

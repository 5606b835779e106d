"""Counts in which each molecule is seen by chance: `noise="binomial"` with `capture=`."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from saltus.errors import ModelError, unknown_name
from saltus.fitting.experiment import Experiment, names_for
from saltus.fitting.optimise.unknowns import Unknowns
from saltus.network.evaluate import evaluate
from saltus.network.expression import Expr, Name, Number
from saltus.network.sweep import is_traced
from saltus.results.named import Named, Pairs
from saltus.results.records import Stationary, Statistics

LEAST_FITTED = 0.01
"""A capture that is fitted has room for the true counts of one as low as this."""
_MOST_COUNTS = 2**21
_MISPLACED = 1e-9
_BLOCK = 128


def capture_chances(
    experiment: Experiment, labels: Sequence[str], params: Mapping[str, ArrayLike]
) -> list[Expr]:
    """For each observed column, a number or a name among `params`; none unless noise is binomial.

    `evaluate(chance, params)` gives its value. Those in `params` are checked, unless traced.
    """
    given = experiment.capture
    if experiment.noise != "binomial":
        if given is not None:
            raise ModelError(f"capture needs noise='binomial', got noise={experiment.noise!r}.")
        return []
    if given is None:
        raise ModelError(
            "noise='binomial' needs capture=, the chance that each molecule or case is seen: a "
            "number, or the name of a parameter or of an unknown."
        )
    by_column = given if isinstance(given, Mapping) else dict.fromkeys(labels, given)
    for label in (label for label in by_column if label not in labels):
        raise ModelError(f"capture: {unknown_name(label, labels, 'observed column')}")
    chances: list[Expr] = []
    for label in labels:
        if label not in by_column:
            raise ModelError(f"capture has no value for {label!r}. Give 1 if all of it is seen.")
        chance = by_column[label]
        if isinstance(chance, str):
            if chance not in params:
                raise ModelError(f"capture: {unknown_name(chance, params, 'parameter or unknown')}")
            _check_chance(params[chance], f"capture: {chance}")
            chances.append(Name(chance))
        elif isinstance(chance, numbers.Real) and not isinstance(chance, bool):
            _check_chance(float(chance), "capture")
            chances.append(Number(float(chance)))
        else:
            raise ModelError(
                "capture must be a number, the name of a parameter or of an unknown, or a dict of "
                f"those by column, got {chance!r}."
            )
    return chances


def _check_chance(value: ArrayLike, what: str) -> None:
    for chance in () if is_traced(value) else np.ravel(value):
        if not 0 < chance <= 1:
            raise ModelError(f"{what} is a chance, above 0 and at most 1, got {chance:g}.")


def with_capture_bounds(unknowns: Unknowns, experiments: list[Experiment]) -> Unknowns:
    """With each capture that is fitted held to at most 1."""
    chances = np.isin(unknowns.names, list(names_for("capture", experiments)))
    ceiling = unknowns.point(np.where(chances, 1.0, np.inf))
    return dataclasses.replace(unknowns, high=np.minimum(unknowns.high, ceiling))


class Captured(NamedTuple):
    """What is seen of one output, under a `name` of its own."""

    name: str
    output: str
    chance: Expr
    least: float
    """The lowest chance to leave room for."""
    limit: int | None = None
    """The largest count in its histogram, if it has one."""

    @property
    def true_limit(self) -> int:
        """A true count of which so few as `limit` are all but never seen."""
        assert self.limit is not None
        return min(math.ceil((self.limit + 8 * self.limit**0.5 + 30) / self.least), _MOST_COUNTS)


def thinned(answer: Statistics | Stationary, seen: Sequence[Captured]) -> Statistics | Stationary:
    """The statistics of what is seen. Each column misses molecules independently of the others."""
    names, outputs = [one.name for one in seen], [one.output for one in seen]
    means = jnp.stack([answer.mean[name] for name in outputs], axis=-1)
    values = [jnp.broadcast_to(evaluate(c.chance, answer.params), answer.shape) for c in seen]
    p = jnp.stack(values, axis=-1).astype(means.dtype)
    p = p[..., None, :] if isinstance(answer, Statistics) else p
    p = p * jnp.where((p > 0) & (p <= 1), 1.0, jnp.nan)
    answer = dataclasses.replace(answer, mean=Named.from_columns(names, p * means))
    if answer.covariance is not None:
        at = np.array([answer.covariance.rows.index(name) for name in outputs])
        matrix = p[..., None] * p[..., None, :] * answer.covariance.matrix[..., at[:, None], at]
        matrix += (p * (1 - p) * means)[..., None] * jnp.eye(len(names))
        variance = Named.from_columns(names, matrix.diagonal(axis1=-2, axis2=-1))
        answer = dataclasses.replace(
            answer, variance=variance, covariance=Pairs(names, names, matrix)
        )
    if answer.distribution is None or answer.mass_above is None:
        return answer
    laws = {
        c.name: _thinned_law(
            answer.distribution[c.output], answer.mass_above[c.output], p[..., i], c.limit
        )
        for i, c in enumerate(seen)
        if c.limit is not None
    }
    return dataclasses.replace(
        answer,
        distribution=Named(laws),
        mass_above=Named({name: 1 - law.sum(axis=-1) for name, law in laws.items()}),
    )


def _thinned_law(law: ArrayLike, above: ArrayLike, p: Array, limit: int) -> Array:
    """P(0..limit are seen), or NaN if the true counts that are `above` the law could change it."""
    law, k = jnp.asarray(law), jnp.arange(limit + 1, dtype=p.dtype)
    # Just short of 1, where the logarithm has no slope.
    p = p[..., None, None] * (1 - 4 * jnp.finfo(p.dtype).eps)

    def binomial(counts: Array) -> Array:
        n = counts.astype(p.dtype)[:, None]
        missed = jnp.maximum(n - k, 0)
        ways = jnp.where(n >= k, gammaln(n + 1) - gammaln(k + 1) - gammaln(missed + 1), -jnp.inf)
        return jnp.exp(ways + k * jnp.log(p) + missed * jnp.log1p(-p))

    size = law.shape[-1]
    padded = jnp.pad(law, [(0, 0)] * (law.ndim - 1) + [(0, -size % _BLOCK)])
    blocks = jnp.moveaxis(padded.reshape(*law.shape[:-1], -1, _BLOCK), -2, 0)

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        mass, counts = block

        def seen() -> Array:
            return total + jnp.einsum("...n,...nk->...k", mass, binomial(counts))

        # Most of the room that is left for large counts is empty.
        return jax.lax.cond(mass.any(), seen, lambda: total), None

    counts = jnp.arange(padded.shape[-1]).reshape(-1, _BLOCK)
    total, _ = jax.lax.scan(add, jnp.zeros((*law.shape[:-1], len(k)), p.dtype), (blocks, counts))
    misplaced = above * binomial(jnp.array([size])).sum(axis=(-2, -1))
    return total * jnp.where(misplaced <= _MISPLACED, 1.0, jnp.nan)[..., None]

"""The loss for each kind of noise, with its gradient and curvature, as one compiled program."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, digamma, xlogy
from jax.typing import ArrayLike

from saltus.errors import ModelError
from saltus.fitting.data.observations import Observations, Predictor, Series, Values, predicted
from saltus.fitting.optimise.unknowns import Unknowns


class LossExpansion(NamedTuple):
    """A loss near one point. Its value is NaN where the model could not be solved."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    """The Fisher information, which for least squares is the Gauss-Newton matrix."""


class Evaluation(NamedTuple):
    loss: LossExpansion
    prediction: np.ndarray
    jacobian: np.ndarray
    variance: np.ndarray
    guide: np.ndarray
    guide_jacobian: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The data are leaves, so that new data of the same shape reuses the compiled program."""

    unknowns: Unknowns
    predictors: tuple[Predictor, ...]
    series: tuple[tuple[Series, ...], ...]
    guides: tuple[tuple[Series, ...], ...]

    @classmethod
    def of(cls, unknowns: Unknowns, data: Sequence[Observations]) -> "Objective":
        def unlabelled(series: Sequence[Series]) -> tuple[Series, ...]:
            """So that a renamed column compiles nothing."""
            return tuple(dataclasses.replace(one, label="", size=None) for one in series)

        parts = [(one.predictor, unlabelled(one.series), unlabelled(one.guide)) for one in data]
        return cls(unknowns, *zip(*parts, strict=True))

    def at(self, point: np.ndarray | Array, xp: ModuleType = np) -> Values:
        """The value of each unknown at a point of the search."""
        return dict(zip(self.unknowns.names, self.unknowns.values(point, xp), strict=True))

    def predictions(self, values: Values, horizon: Array | None = None) -> tuple[Array, Array]:
        """Of every series, and of every guide."""
        answers = [predictor.ask(values, horizon) for predictor in self.predictors]
        main, guide = (
            jnp.concatenate([predicted(*pair) for pair in zip(answers, wanted, strict=True)])
            for wanted in (self.series, self.guides)
        )
        return main, guide

    def loss(self, values: Values) -> Array:
        return self.score(self.predictions(values)[0])[0]

    def score(self, prediction: Array) -> tuple[Array, Array]:
        """The loss, and the variance of each observation."""
        series = [one for experiment in self.series for one in experiment]
        parts = jnp.split(prediction, np.cumsum([len(one.value) for one in series])[:-1])
        scores = [
            FAMILIES[one.noise](part, one.value, one.weight)
            for one, part in zip(series, parts, strict=True)
        ]
        losses, variances = zip(*scores, strict=True)
        return jnp.sum(jnp.stack(losses)), jnp.concatenate(variances)


def expansion(
    value: float, slope: np.ndarray, jacobian: np.ndarray, variance: np.ndarray
) -> LossExpansion:
    """From a loss and its slope by each prediction, to the same by each unknown."""
    with np.errstate(all="ignore"):
        gradient, curvature = slope @ jacobian, (jacobian.T / variance) @ jacobian
        solved = np.isfinite(value + gradient.sum() + curvature.sum())
    return LossExpansion(value if solved else np.nan, gradient, curvature)


@jax.jit
def _evaluate(objective: Objective, request: Array) -> tuple[Array, Array]:
    def predictions(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        both = objective.predictions(objective.at(point, jnp), horizon=request[-1])
        return both, both

    # Forward mode: unknowns are few, and the whole Jacobian gives the curvature for nothing.
    jacobians, (main, guide) = jax.jacfwd(predictions, has_aux=True)(request[:-1])
    (value, variance), slope = jax.value_and_grad(objective.score, has_aux=True)(main)
    # Each array that crosses to the host costs about as much as ten steps of a small solve.
    columns = jnp.full_like(main, value), slope, variance, main, jacobians[0]
    return jnp.column_stack(columns), jnp.column_stack([guide, jacobians[1]])


_evaluate_batch = jax.jit(jax.vmap(_evaluate, in_axes=(None, 0)))


def evaluations(
    objective: Objective, requests: Sequence[tuple[np.ndarray, float]]
) -> list[Evaluation]:
    """At each (point, horizon), all in one call."""
    rows = np.array([[*point, horizon] for point, horizon in requests])
    if len(rows) == 1:
        return [_unpacked(*map(np.asarray, _evaluate(objective, rows[0])))]
    return list(map(_unpacked, *map(np.asarray, _evaluate_batch(objective, rows))))


def _unpacked(main: np.ndarray, guide: np.ndarray) -> Evaluation:
    (value, slope, variance, prediction), jacobian = main.T[:4], main[:, 4:]
    loss = expansion(value[0], slope, jacobian, variance)
    return Evaluation(loss, prediction, jacobian, variance, guide[:, 0], guide[:, 1:])


_LEAST_MEAN = 1e-12
"""About the rounding error of a probability. It keeps an impossible observation's loss finite."""
_LEAST_SPREAD = 1e-6
"""Relative to the data: a perfect fit has no minimum, and the solver's error is not noise."""
_LOG_SHAPES = (-9.0, 18.0)


def known_variance(mean: Array, value: np.ndarray, weight: np.ndarray) -> tuple[Array, ArrayLike]:
    return jnp.sum(weight * (value - mean) ** 2) / 2, 1 / weight


def gaussian(mean: Array, value: np.ndarray, weight: np.ndarray) -> tuple[Array, ArrayLike]:
    """One unknown variance, at its most likely value."""
    size = jnp.mean(value**2)
    variance = jnp.mean((value - mean) ** 2) + _LEAST_SPREAD**2 * jnp.where(size > 0, size, 1.0)
    return len(value) / 2 * jnp.log(variance), variance / weight


def poisson(mean: Array, value: np.ndarray, weight: np.ndarray) -> tuple[Array, ArrayLike]:
    """For frequencies that sum to 1, with the sample size as weight, this is the multinomial."""
    mean = _positive(mean)
    seen = jnp.where(value == 0, 0.0, _positive(value))
    loss = mean - seen + xlogy(seen, jnp.where(seen > 0, seen / mean, 1.0))
    return jnp.sum(weight * loss), mean / weight


def negative_binomial(
    mean: Array, value: np.ndarray, weight: np.ndarray
) -> tuple[Array, ArrayLike]:
    """Variance mean + mean^2 / shape, with the shape at its most likely value."""
    mean = _positive(mean)
    # At the best shape the loss is level in it, so the shape adds nothing to the gradient.
    shape = _best_shape(jax.lax.stop_gradient(mean), value)
    ways = -betaln(shape, value + 1) - jnp.log(shape + value)
    chance = ways - shape * jnp.log1p(mean / shape) - value * jnp.log1p(shape / mean)
    return -jnp.sum(chance), (mean + mean**2 / shape) / weight


def filtered(share: Array, value: np.ndarray, weight: np.ndarray) -> tuple[Array, ArrayLike]:
    """A row's log-probability comes in `weight` shares. Its squared score is the curvature."""
    return -jnp.sum(share), 1 / weight


FAMILIES = {f.__name__: f for f in (known_variance, gaussian, poisson, negative_binomial, filtered)}
"""Each gives a negative log-likelihood, up to a constant, and the variance of every value."""
ESTIMATED_SCALE = ("gaussian", "negative_binomial")


def log_constant(one: Observations) -> float | None:
    """The log-likelihood plus the loss, or None if the loss is not a true likelihood."""
    from scipy import special

    first, measured = one.series[0], one.source is None
    if first.noise == "poisson" and first.statistic != "mean":
        # A second histogram, or a second time, would count the same trajectories again.
        once = measured or (one.predictor.kind != "stationary" and not np.ptp(first.slot))
        replicated = measured and any(np.ndim(factor.copies) == 0 for factor in one.factors)
        if len(one.series) > 1 or one.exact or replicated or not once:
            return None
        return float(first.weight @ special.xlogy(first.value, first.value))
    if not measured or one.factors or one.clusters is not None:
        return None

    def constant(series: Series) -> np.ndarray:
        y, normal = series.value, np.log(series.weight / (2 * np.pi)) / 2
        if series.noise == "poisson":
            return special.xlogy(y, y) - y - special.gammaln(y + 1)
        return {"known_variance": normal, "gaussian": normal - 0.5}.get(series.noise, 0 * y)

    return float(sum(constant(series).sum() for series in one.series))


def checked_constant(data: Sequence[Observations]) -> float:
    constants = [constant for constant in map(log_constant, data) if constant is not None]
    if len(constants) < len(data):
        raise ModelError(
            "this data has no true likelihood with trajectory=False: that takes independent "
            "measurements of the mean, or one species in single cells by sl.MasterEquation() or "
            "sl.FokkerPlanck(). Use trajectory=True with replicate=, or sl.fit."
        )
    return sum(constants)


def _positive(mean: Array | np.ndarray) -> Array:
    return jnp.maximum(mean, 0.0) + _LEAST_MEAN


def _best_shape(mean: Array, value: np.ndarray) -> Array:
    def halve(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = bracket
        middle = (low + high) / 2
        shape = jnp.exp(middle)
        slope = digamma(value + shape) - digamma(shape) - jnp.log1p(mean / shape)
        rising = jnp.sum(slope + (mean - value) / (mean + shape)) > 0
        return jnp.where(rising, middle, low), jnp.where(rising, high, middle)

    bracket = tuple(jnp.asarray(end, mean.dtype) for end in _LOG_SHAPES)
    return jnp.exp(jax.lax.fori_loop(0, 40, halve, bracket)[0])

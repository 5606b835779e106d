"""The loss, with its gradient and curvature, as one compiled program."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.fitting.noise import FAMILIES
from saltus.fitting.observations import Observations, Question, Series, predicted
from saltus.fitting.unknowns import Unknowns


class Local(NamedTuple):
    """A loss near one point. Its value is NaN where the model could not be solved."""

    value: Any
    gradient: Any
    curvature: Any
    """The Fisher information, which for least squares is the Gauss-Newton matrix."""


class Evaluation(NamedTuple):
    loss: Local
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
    questions: tuple[Question, ...]
    series: tuple[tuple[Series, ...], ...]
    guides: tuple[tuple[Series, ...], ...]

    @classmethod
    def of(cls, unknowns: Unknowns, data: Sequence[Observations]) -> "Objective":
        def unlabelled(series: Sequence[Series]) -> tuple[Series, ...]:
            """So that a renamed column compiles nothing."""
            return tuple(dataclasses.replace(one, label="", size=None) for one in series)

        parts = [(one.question, unlabelled(one.series), unlabelled(one.guide)) for one in data]
        return cls(unknowns, *zip(*parts, strict=True))

    def named(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.unknowns.names, values, strict=True))

    def predictions(self, values: Mapping[str, Any], horizon: Any = None) -> tuple[Any, Any]:
        """Of every series, and of every guide."""
        answers = [question.ask(values, horizon) for question in self.questions]
        main, guide = (
            jnp.concatenate([predicted(*pair) for pair in zip(answers, wanted, strict=True)])
            for wanted in (self.series, self.guides)
        )
        return main, guide

    def loss(self, values: Mapping[str, Any]) -> Any:
        return self.score(self.predictions(values)[0])[0]

    def score(self, prediction: Any) -> tuple[Any, Any]:
        """The loss, and the variance of each observation."""
        series = [one for experiment in self.series for one in experiment]
        parts = jnp.split(prediction, np.cumsum([len(one.value) for one in series])[:-1])
        scores = [
            FAMILIES[one.noise](part, one.value, one.weight)
            for one, part in zip(series, parts, strict=True)
        ]
        return sum(loss for loss, _ in scores), jnp.concatenate([spread for _, spread in scores])


def local(value: Any, slope: np.ndarray, jacobian: np.ndarray, variance: np.ndarray) -> Local:
    """From a loss and its slope by each prediction, to the same by each unknown."""
    with np.errstate(all="ignore"):
        gradient, curvature = slope @ jacobian, (jacobian.T / variance) @ jacobian
        solved = np.isfinite(value + gradient.sum() + curvature.sum())
    return Local(value if solved else np.nan, gradient, curvature)


@jax.jit
def _evaluate(objective: Objective, request: Any) -> tuple[Any, Any]:
    def predictions(point: Any) -> tuple[Any, Any]:
        values = objective.named(objective.unknowns.values(point, jnp))
        both = objective.predictions(values, horizon=request[-1])
        return both, both

    # Forward mode: unknowns are few, and the whole Jacobian gives the curvature for nothing.
    jacobians, (main, guide) = jax.jacfwd(predictions, has_aux=True)(request[:-1])
    (value, variance), slope = jax.value_and_grad(objective.score, has_aux=True)(main)
    # Each array that crosses to the host costs about as much as ten steps of a small solve.
    columns = jnp.full_like(main, value), slope, variance, main, jacobians[0]
    return jnp.column_stack(columns), jnp.column_stack([guide, jacobians[1]])


_evaluate_batch = jax.jit(jax.vmap(_evaluate, in_axes=(None, 0)))


def evaluate(objective: Objective, requests: Sequence[tuple[Any, float]]) -> list[Evaluation]:
    """At each (point, horizon), all in one call."""
    rows = np.array([[*point, horizon] for point, horizon in requests])
    if len(rows) == 1:
        return [_unpacked(*map(np.asarray, _evaluate(objective, rows[0])))]
    return list(map(_unpacked, *map(np.asarray, _evaluate_batch(objective, rows))))


def _unpacked(main: np.ndarray, guide: np.ndarray) -> Evaluation:
    (value, slope, variance, prediction), jacobian = main.T[:4], main[:, 4:]
    loss = local(value[0], slope, jacobian, variance)
    return Evaluation(loss, prediction, jacobian, variance, guide[:, 0], guide[:, 1:])

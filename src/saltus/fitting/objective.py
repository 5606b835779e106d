"""The loss, with its gradient and curvature, as one compiled program."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.fitting import noise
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
    guide: Local
    prediction: Any
    jacobian: Any
    variance: Any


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
            return tuple(dataclasses.replace(one, label="") for one in series)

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
        terms = [(noise.FAMILIES[s.noise], s.value, s.weight) for one in self.series for s in one]
        return _total(terms, prediction)

    def guide_score(self, prediction: Any, horizon: Any) -> tuple[Any, Any]:
        terms = []
        for question, guides in zip(self.questions, self.guides, strict=True):
            for guide in guides:
                timed = question.kind == "statistics"
                seen = question.times[guide.slot] <= horizon if timed else True
                terms.append((noise.rough, guide.value, jnp.ones_like(guide.value) * seen))
        return _total(terms, prediction)


def _total(terms: Sequence[tuple[Any, Any, Any]], prediction: Any) -> tuple[Any, Any]:
    parts = jnp.split(prediction, np.cumsum([len(value) for _, value, _ in terms])[:-1])
    scores = [family(part, *data) for (family, *data), part in zip(terms, parts, strict=True)]
    return sum(loss for loss, _ in scores), jnp.concatenate([variance for _, variance in scores])


def _local(score: Callable[[Any], Any], prediction: Any, jacobian: Any) -> tuple[Local, Any]:
    (value, variance), slope = jax.value_and_grad(score, has_aux=True)(prediction)
    gradient, curvature = slope @ jacobian, jacobian.T @ (jacobian / variance[:, None])
    solved = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(curvature).all()
    return Local(jnp.where(solved, value, jnp.nan), gradient, curvature), variance


@jax.jit
def _evaluate(objective: Objective, point: Any, horizon: Any) -> Evaluation:
    def predictions(point: Any) -> tuple[Any, Any]:
        values = objective.named(objective.unknowns.values(point, jnp))
        both = objective.predictions(values, horizon)
        return both, both

    # Forward mode: unknowns are few, and the whole Jacobian gives the curvature for nothing.
    (jacobian, guide_jacobian), (main, guide) = jax.jacfwd(predictions, has_aux=True)(point)
    loss, variance = _local(objective.score, main, jacobian)
    rough, _ = _local(lambda guide: objective.guide_score(guide, horizon), guide, guide_jacobian)
    return Evaluation(loss, rough, main, jacobian, variance)


_evaluate_batch = jax.jit(jax.vmap(_evaluate, in_axes=(None, 0, 0)))


def evaluate(objective: Objective, requests: Sequence[tuple[Any, float]]) -> list[Evaluation]:
    """At each (point, horizon), all in one call."""
    points, horizons = (np.array(part, float) for part in zip(*requests, strict=True))
    if len(requests) == 1:
        return [jax.tree.map(np.asarray, _evaluate(objective, points[0], horizons[0]))]
    leaves, tree = jax.tree.flatten(_evaluate_batch(objective, points, horizons))
    return [jax.tree.unflatten(tree, row) for row in zip(*map(np.asarray, leaves), strict=True)]

"""One start's way downhill, in a trust region, with optax choosing the steps.

A descent is a generator that yields what it needs solved. So each start follows its own logic,
while the caller evaluates all of them in one batch, and no line search compiles the model again.
"""

import dataclasses
import functools
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.fitting.optimise.objective import Evaluation, LossExpansion, Objective
from saltus.fitting.optimise.unknowns import Unknowns

if TYPE_CHECKING:
    import optax

NEGLIGIBLE = 1e-3
"""A gain in log-likelihood that moves an estimate by a twentieth of its standard error."""
_LARGEST_STEP = 2.0
_NEARBY = 0.05
"""After a longer step, the curvature that L-BFGS has learnt belongs to another place."""


class Endpoint(NamedTuple):
    point: np.ndarray
    value: float
    """NaN if the model could not be solved at the start."""
    converged: bool


Optimizer: TypeAlias = "optax.GradientTransformation | None"
T = TypeVar("T")
Task: TypeAlias = Generator[tuple[np.ndarray, float], Evaluation, T]
"""Yields a point and the time up to which to solve, and is sent the evaluation."""
Loss: TypeAlias = Callable[[np.ndarray], Task[LossExpansion]]


@dataclasses.dataclass
class Budget:
    """The steps that one start has taken, and may take."""

    limit: int
    taken: int = 0

    def spend(self) -> bool:
        allowed = self.taken < self.limit
        self.taken += allowed
        return allowed


class QuadraticModel:
    """The quadratic model of the loss, in the unknowns that no bound is holding."""

    def __init__(self, here: LossExpansion, point: np.ndarray, box: Unknowns) -> None:
        self.free = ~np.where(here.gradient > 0, point <= box.low, point >= box.high)
        curvatures, axes = np.linalg.eigh(here.curvature * np.outer(self.free, self.free))
        self.curvatures = np.maximum(curvatures, 0) + 1e-14 * curvatures.max() + 1e-30
        self.axes = axes * self.free[:, None]
        self.slopes = here.gradient @ self.axes
        self.newton_length = np.linalg.norm(self.slopes / self.curvatures)
        step = self.slopes / self.damped(1.0)
        self.gain = step @ (self.slopes - self.curvatures * step / 2)
        """What the best step of length at most 1 promises."""

    def damped(self, radius: float) -> np.ndarray:
        """The curvatures, raised just enough that the step to the bottom is within `radius`."""
        if self.newton_length <= radius:
            return self.curvatures
        dampings = np.linalg.norm(self.slopes) / radius * 0.7 ** np.arange(120)
        raised = self.curvatures + dampings[:, None]
        return raised[np.sum(np.linalg.norm(self.slopes / raised, axis=1)[1:] <= radius)]

    def is_level(self, tolerance: float) -> bool:
        # Along a flat valley there is no bottom to find, and going on only makes the model stiff.
        return self.gain < (max(tolerance, NEGLIGIBLE) if self.newton_length > 1 else tolerance)


@functools.cache
def _lbfgs(size: int) -> tuple[tuple, Callable]:
    import optax

    optimizer = optax.lbfgs(scale_init_precond=False, linesearch=None)
    return jax.jit(optimizer.init)(np.zeros(size)), jax.jit(optimizer.update)


def lbfgs(
    loss: Loss, point: np.ndarray, box: Unknowns, budget: Budget, tolerance: float
) -> Task[Endpoint]:
    """L-BFGS in a trust region, in coordinates that make the Fisher information the identity.

    Rates that the data fixes to 0.01% sit beside rates that it hardly fixes at all, and in plain
    coordinates L-BFGS would spend hundreds of solves on learning that.
    """
    here = yield from loss(point)
    if np.isnan(here.value):
        return Endpoint(point, np.nan, False)
    blank, update = _lbfgs(len(point))
    model, state, radius, refusals = QuadraticModel(here, point, box), blank, 1.0, 0
    while not model.is_level(tolerance):
        # What is left to gain may be less than the error of the model's solver.
        if refusals >= 3 and (model.gain < NEGLIGIBLE + 1e-5 * abs(here.value)):
            break
        if radius < 1e-9 or not budget.spend():
            return Endpoint(point, here.value, bool(model.newton_length < 1e-6))
        fresh = state is blank
        if fresh:
            metric, position = model.axes / np.sqrt(model.damped(radius)), np.zeros(len(point))
        move, state = update(here.gradient @ metric, state, position)
        move = np.asarray(move)
        move = move * radius / max(radius, np.linalg.norm(metric @ move))
        step = metric @ move
        trial, length = np.clip(point + step, box.low, box.high), float(np.linalg.norm(step))
        there = yield from loss(trial)
        if not there.value < here.value:
            state, refusals, radius = blank, refusals + 1, length / 4 if fresh else radius
            continue
        was_free, model = model.free, QuadraticModel(there, trial, box)
        if length > _NEARBY or (trial != point + step).any() or (model.free != was_free).any():
            state = blank
        as_promised = there.value - here.value < here.gradient @ step / 4
        radius = min(_LARGEST_STEP, max(radius, 3 * length)) if as_promised else length
        point, here, position, refusals = trial, there, position + move, 0
    return Endpoint(point, here.value, True)


@functools.partial(jax.jit, static_argnums=0)
def _update(
    optimizer: Optimizer, objective: Objective, point: Array, here: LossExpansion, state: tuple
) -> tuple[Array, tuple]:
    import optax

    def loss(point: Array) -> Array:
        return objective.loss(objective.at(point, jnp))

    return optax.with_extra_args_support(optimizer).update(
        here.gradient, state, point, value=here.value, grad=here.gradient, value_fn=loss
    )


def follow(
    loss: Loss, optimizer: Optimizer, objective: Objective, point: np.ndarray, budget: Budget
) -> Task[Endpoint]:
    """Take the steps of the caller's optimiser, shortened only where the model has no solution."""
    assert optimizer is not None
    box, state = objective.unknowns, optimizer.init(jnp.asarray(point))
    here = yield from loss(point)
    best = Endpoint(point, here.value, False)
    while not np.isnan(here.value):
        model = QuadraticModel(here, point, box)
        if model.is_level(NEGLIGIBLE / 10) or model.newton_length < 1e-7:
            return Endpoint(point, here.value, True)
        if not budget.spend():
            break
        held = here._replace(gradient=here.gradient * model.free)
        step, state = _update(optimizer, objective, point, held, state)
        for shortening in 4.0 ** -np.arange(10):
            trial = np.clip(point + shortening * np.asarray(step), box.low, box.high)
            here = yield from loss(trial)
            if not np.isnan(here.value):
                break
        point = trial
        if here.value < best.value:
            best = Endpoint(point, here.value, False)
    return best

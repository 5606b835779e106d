"""One start's way downhill, with optax choosing the steps.

A descent is a generator: it yields a point and is sent the loss there. So each start follows its
own logic, while the caller evaluates all of them in one batch, and the model is compiled once and
not again inside a line search.
"""

import dataclasses
import functools
from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.fitting.objective import Local, Objective
from saltus.fitting.unknowns import Unknowns

NEGLIGIBLE = 1e-3
"""A gain in log-likelihood that moves an estimate by a twentieth of its standard error."""
_LARGEST_STEP = 2.0
_NEARBY = 0.05
"""After a longer step, the curvature that L-BFGS has learnt belongs to another place."""


class End(NamedTuple):
    point: np.ndarray
    value: float
    """NaN if the model could not be solved at the start."""
    converged: bool


Descent = Generator[np.ndarray, Local, End]


@dataclasses.dataclass
class Budget:
    """The steps that one start has taken, and may take."""

    limit: int
    taken: int = 0

    def spend(self) -> bool:
        allowed = self.taken < self.limit
        self.taken += allowed
        return allowed


class Bowl:
    """The quadratic model of the loss, in the unknowns that no bound is holding."""

    def __init__(self, here: Local, point: np.ndarray, box: Unknowns) -> None:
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
def _lbfgs(size: int) -> tuple[Any, Any]:
    import optax

    optimizer = optax.lbfgs(scale_init_precond=False, linesearch=None)
    return jax.jit(optimizer.init)(np.zeros(size)), jax.jit(optimizer.update)


def lbfgs(point: np.ndarray, box: Unknowns, budget: Budget, tolerance: float) -> Descent:
    """L-BFGS in a trust region, in coordinates that make the Fisher information the identity.

    Rates that the data fixes to 0.01% sit beside rates that it hardly fixes at all, and in plain
    coordinates L-BFGS would spend hundreds of solves on learning that.
    """
    here = yield point
    if np.isnan(here.value):
        return End(point, np.nan, False)
    blank, update = _lbfgs(len(point))
    bowl, state, radius, refusals = Bowl(here, point, box), blank, 1.0, 0
    while not bowl.is_level(tolerance):
        # What is left to gain may be less than the error of the model's solver.
        if refusals >= 3 and (bowl.gain < NEGLIGIBLE + 1e-5 * abs(here.value)):
            break
        if radius < 1e-9 or not budget.spend():
            return End(point, here.value, bool(bowl.newton_length < 1e-6))
        fresh = state is blank
        if fresh:
            metric, position = bowl.axes / np.sqrt(bowl.damped(radius)), np.zeros(len(point))
        move, state = update(here.gradient @ metric, state, position)
        move = np.asarray(move)
        move = move * radius / max(radius, np.linalg.norm(metric @ move))
        step = metric @ move
        trial, length = np.clip(point + step, box.low, box.high), float(np.linalg.norm(step))
        there = yield trial
        if not there.value < here.value:
            state, refusals, radius = blank, refusals + 1, length / 4 if fresh else radius
            continue
        was_free, bowl = bowl.free, Bowl(there, trial, box)
        if length > _NEARBY or (trial != point + step).any() or (bowl.free != was_free).any():
            state = blank
        as_promised = there.value - here.value < here.gradient @ step / 4
        radius = min(_LARGEST_STEP, max(radius, 3 * length)) if as_promised else length
        point, here, position, refusals = trial, there, position + move, 0
    return End(point, here.value, True)


@functools.partial(jax.jit, static_argnums=0)
def _update(optimizer: Any, objective: Objective, point: Any, here: Local, state: Any) -> Any:
    import optax

    def loss(point: Any) -> Any:
        return objective.loss(objective.named(objective.unknowns.values(point, jnp)))

    return optax.with_extra_args_support(optimizer).update(
        here.gradient, state, point, value=here.value, grad=here.gradient, value_fn=loss
    )


def follow(optimizer: Any, objective: Objective, point: np.ndarray, budget: Budget) -> Descent:
    """Take the steps of the caller's optimiser, shortened only where the model has no solution."""
    box, state = objective.unknowns, optimizer.init(jnp.asarray(point))
    here = yield point
    best = End(point, here.value, False)
    while not np.isnan(here.value):
        bowl = Bowl(here, point, box)
        if bowl.is_level(NEGLIGIBLE / 10) or bowl.newton_length < 1e-7:
            return End(point, here.value, True)
        if not budget.spend():
            break
        held = here._replace(gradient=here.gradient * bowl.free)
        step, state = _update(optimizer, objective, point, held, state)
        for shortening in 4.0 ** -np.arange(10):
            trial = np.clip(point + shortening * np.asarray(step), box.low, box.high)
            here = yield trial
            if not np.isnan(here.value):
                break
        point = trial
        if here.value < best.value:
            best = End(point, here.value, False)
    return best

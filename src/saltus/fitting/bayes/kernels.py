"""One step of a Markov chain, by BlackJAX: NUTS, or particle marginal Metropolis-Hastings.

The host takes each step. So a run shows its progress and stops at Ctrl-C, the model is compiled
once for the warm-up and the draws, and the number of particles can change.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.errors import SimulationError, require
from saltus.execution.workers import Worker
from saltus.filtering import Filtering
from saltus.fitting.bayes.priors import Priors
from saltus.fitting.data.runs import RunFilter, Runs
from saltus.fitting.optimise.objective import Objective
from saltus.observation import DRAW

TARGET_VARIANCE = 0.8
"""Of the log-likelihood's estimate. About 1 gives the most effective draws in a given time."""
LEAST_PARTICLES, MOST_PARTICLES = 128, 2**17
_WILD = 30.0
"""In standard deviations of the posterior."""
_TAILS = 5
"""The degrees of freedom of an independent proposal, whose tails must outreach the posterior's."""


class Spread(NamedTuple):
    """The posterior's mean and covariance in the coordinates, as far as they are known."""

    mean: np.ndarray
    covariance: np.ndarray


class Walker(NamedTuple):
    """A chain after a step."""

    point: np.ndarray
    log_density: float
    moved: bool
    failed: bool
    """Whether the step diverged, or its proposal could not be simulated."""
    inner: Any
    """The kernel's own state."""


class Kernel(Protocol):
    warmup: int
    draws: int
    """The usual numbers for each chain."""
    yield_of_a_move: float
    """About how many independent draws one accepted move is worth."""

    def start(self, point: np.ndarray, rng: np.random.Generator, worker: Worker) -> Walker:
        """Also after a change of the `Spread`."""

    def step(
        self, old: Walker, spread: Spread, adapt: bool, rng: np.random.Generator, worker: Worker
    ) -> Walker: ...

    def last_states(self, walker: Walker, rng: np.random.Generator) -> list[np.ndarray]:
        """For each experiment, a draw of the state at the end of each run."""

    def retune(self, point: np.ndarray, rng: np.random.Generator, worker: Worker) -> None:
        """During the warm-up, at a typical point."""


def _key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


@dataclasses.dataclass
class NoUTurn:
    objective: Objective
    warmup: int = 150
    draws: int = 300
    yield_of_a_move: float = 0.5

    def start(self, point: np.ndarray, rng: np.random.Generator, worker: Worker) -> Walker:
        state = _first_state(self.objective, point)
        averaging = jax.tree.map(np.asarray, _step_sizes()[0](np.float64(0.1)))
        return Walker(point, float(state.logdensity), True, False, (state, averaging))

    def step(
        self, old: Walker, spread: Spread, adapt: bool, rng: np.random.Generator, worker: Worker
    ) -> Walker:
        *inner, diverged = _nuts(self.objective, *old.inner, _key(rng), spread, adapt)
        point = np.asarray(inner[0].position)
        moved = bool((point != old.point).any())
        return Walker(point, float(inner[0].logdensity), moved, bool(diverged), inner)

    def last_states(self, walker: Walker, rng: np.random.Generator) -> list[np.ndarray]:
        seed = np.float64(rng.integers(1, 2**32))
        return list(map(np.asarray, _last_states(self.objective, walker.point, seed)))

    def retune(self, point: np.ndarray, rng: np.random.Generator, worker: Worker) -> None:
        """Only the step size is tuned, and each chain does that for itself."""


def _step_sizes() -> tuple[Callable, ...]:
    return require("blackjax.adaptation.step_size", "bayes").dual_averaging_adaptation(0.8)


def _log_density(objective: Objective, point: Array) -> Array:
    prior = cast(Priors, objective.unknowns).log_density(point, jnp)
    return prior - objective.loss(objective.at(point, jnp))


@jax.jit
def _first_state(objective: Objective, point: Array) -> Any:
    return require("blackjax", "bayes").nuts.init(point, functools.partial(_log_density, objective))


@jax.jit
def _nuts(
    objective: Objective, state: Any, averaging: Any, key: Array, spread: Spread, adapt: Array
) -> tuple[Any, Any, Array]:
    precision = jnp.linalg.inv(spread.covariance)

    def log_density(point: Array) -> Array:
        # A step that has run wild diverges here, since to solve the model there could take hours.
        near = (point - spread.mean) @ precision @ (point - spread.mean) < _WILD**2
        return jnp.where(
            near, _log_density(objective, jnp.where(near, point, spread.mean)), -jnp.inf
        )

    size = jnp.exp(jnp.where(adapt, averaging.log_step_size, averaging.log_step_size_avg))
    new, info = require("blackjax", "bayes").nuts.build_kernel()(
        jax.random.wrap_key_data(key, impl="threefry2x32"),
        state,
        log_density,
        jnp.minimum(size, 2.0),
        spread.covariance,
        max_num_doublings=8,
    )
    updated = _step_sizes()[1](averaging, jnp.nan_to_num(info.acceptance_rate))
    averaging = jax.tree.map(lambda a, b: jnp.where(adapt, a, b), updated, averaging)
    return new, averaging, info.is_divergent


@jax.jit
def _last_states(objective: Objective, point: Array, seed: Array) -> list[Any]:
    values = {**objective.at(point, jnp), DRAW: seed}
    runs = [one for one in objective.predictors if isinstance(one, RunFilter)]
    return [one.filtered(values, draws=True).last for one in runs]


@dataclasses.dataclass
class ParticleMarginal:
    """Andrieu, Doucet and Holenstein (2010). The draws are exact for any number of particles.

    Half of the proposals are a random walk, and half are independent draws from the `Spread`.
    """

    data: Sequence[Runs]
    priors: Priors
    particles: int | None
    max_jumps: int | None
    warmup: int = 400
    draws: int = 1000
    yield_of_a_move: float = 0.25

    def __post_init__(self) -> None:
        self.n, self.limit, self.variance = self.particles or 1024, self.max_jumps or 10**6, np.inf
        self.failure = ""

    def filtered(
        self, point: np.ndarray, rng: np.random.Generator, worker: Worker
    ) -> list[Filtering]:
        values = dict(zip(self.priors.names, self.priors.values(point), strict=True))
        settings = {"n": self.n, "max_jumps": self.limit, "worker": worker}
        seeds = rng.integers(2**63, size=len(self.data))
        pairs = zip(self.data, seeds, strict=True)
        return [one.predictor.filtered(values, seed=int(seed), **settings) for one, seed in pairs]

    def start(self, point: np.ndarray, rng: np.random.Generator, worker: Worker) -> Walker:
        if not (self.priors.low <= point).all() or not (point <= self.priors.high).all():
            return Walker(point, -np.inf, True, False, None)
        try:
            found = self.filtered(point, rng, worker)
        except SimulationError as error:
            self.failure = str(error)
            return Walker(point, -np.inf, True, True, None)
        total = sum(np.nansum(one.rows.log_evidence) for one in found)
        return Walker(point, total + self.priors.log_density(point), True, False, found)

    def step(
        self, old: Walker, spread: Spread, adapt: bool, rng: np.random.Generator, worker: Worker
    ) -> Walker:
        root, size = np.linalg.cholesky(spread.covariance), len(old.point)
        noise, chances = root @ rng.standard_normal(size), np.zeros(2)
        if rng.random() < 0.5:
            point = old.point + 2.2 / math.sqrt(size) * noise
        else:
            point = spread.mean + noise * math.sqrt(_TAILS / rng.chisquare(_TAILS))
            away = np.linalg.solve(root, (np.array([old.point, point]) - spread.mean).T)
            chances = -(_TAILS + size) / 2 * np.log1p(np.sum(away**2, axis=0) / _TAILS)
        new = self.start(point, rng, worker)
        densities = np.array([old.log_density, new.log_density])
        if new.log_density > -np.inf and _accepts(
            _key(rng), np.maximum(densities, -1e300), chances
        ):
            return new
        return old._replace(moved=False, failed=new.failed)

    def last_states(self, walker: Walker, rng: np.random.Generator) -> list[np.ndarray]:
        return [found.last for found in walker.inner]

    def retune(self, point: np.ndarray, rng: np.random.Generator, worker: Worker) -> None:
        """Set the number of particles, and a limit on jumps that only a wild proposal reaches."""
        while True:
            tries = [self.start(point, rng, worker) for _ in range(8)]
            good = [[one.particles for one in w.inner] for w in tries if w.log_density > -np.inf]
            if any(walker.failed for walker in tries) and not good:
                return
            variances = [sum(swarm.variance.sum() for swarm in swarms) for swarms in good]
            self.variance = float(np.mean(variances)) if len(good) == len(tries) else np.inf
            if good and not self.max_jumps:
                most = max(swarm.jumps.max() for swarms in good for swarm in swarms)
                self.limit = int(max(10**5, 100 * most))
            if self.particles or (self.n == MOST_PARTICLES and self.variance > TARGET_VARIANCE):
                return
            growth = 4 if self.variance > 3 else self.variance / TARGET_VARIANCE
            wanted = LEAST_PARTICLES * max(1, math.ceil(self.n * growth / LEAST_PARTICLES))
            before, self.n = self.n, min(wanted, MOST_PARTICLES)
            if self.variance <= 3:
                self.variance *= before / self.n
                return


@jax.jit
def _accepts(key: Array, log_densities: Array, log_proposals: Array) -> Array:
    """Whether to move from the first of two points to the second, whose densities are known."""
    walk = require("blackjax", "bayes").mcmc.random_walk
    _, info = walk.build_rmh()(
        jax.random.wrap_key_data(key, impl="threefry2x32"),
        walk.RWState(jnp.int32(0), log_densities[0]),
        logdensity_fn=lambda which: log_densities[which],
        transition_generator=lambda *_: jnp.int32(1),
        proposal_logdensity_fn=lambda _, to: log_proposals[to.position],
    )
    return info.is_accepted

"""Adaptive integration of moment equations, with error control on their derivatives too.

A solve starts explicit, which is fastest, and goes over to the stiff method for good once
stability and not accuracy has been limiting its steps. The two are loops in sequence, not
branches, so under vmap the stiff one costs nothing unless some point needs it.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.network.kinetics import named_values
from saltus.theory.moments.jets import lift, part_of, value_of
from saltus.theory.moments.rate_equations import Params, RateEquations
from saltus.theory.moments.steppers import explicit_step, stiff_step
from saltus.theory.switches import safe_step

STRAINED_STEPS = 30
"""How many steps must have been near the limit of stability before a problem counts as stiff."""


class Tolerance(NamedTuple):
    rtol: Any
    atol: Any
    max_steps: Any


class Run(NamedTuple):
    y: Any
    """The jet of the state."""
    origin: Any
    """The time of the last stop. Counting from it resolves a fast transient late in a run."""
    elapsed: Any
    step: Any
    """The length to try next."""
    peak: Any
    """The largest size that each component has had."""
    steps: Any
    strained: Any
    stiff: Any
    status: Any


@dataclass(frozen=True)
class Integrator:
    equations: RateEquations
    order: int
    params: Any
    """The jet of the parameters."""
    tolerance: Tolerance
    horizon: Any
    """How far the solve will go, to judge whether the stiff method will pay."""

    @property
    def plain_params(self) -> Params:
        return value_of(self.params, self.order)

    def begin(self, y: Any, step: Any) -> Run:
        zero, count = jnp.zeros_like(step), jnp.int32(0)
        peak = self.equations.size(value_of(y, self.order))
        return Run(y, zero, zero, step, peak, count, count, jnp.array(False), count)

    def slack(self, run: Run) -> Any:
        """How far the error of all the steps so far might have taken each component."""
        return 100 * self.tolerance.atol + 10 * self.tolerance.rtol * run.peak

    def checked(self, run: Run, t: Any) -> Run:
        y = value_of(run.y, self.order)
        status = self.equations.status(t, y, self.plain_params, self.slack(run))
        return run._replace(status=jnp.where(run.status == Status.OK, status, run.status))

    def advance(self, run: Run, end: Any) -> Run:
        """Integrate up to the time `end`. No stop may come before it."""
        for stiff in (False, True):

            def unfinished(run: Run, stiff: bool = stiff) -> Any:
                going = (run.elapsed < end - run.origin) & (run.status == Status.OK)
                return going & (run.stiff == stiff)

            run = jax.lax.while_loop(unfinished, functools.partial(self._attempt, stiff, end), run)
        return run

    def _attempt(self, stiff: bool, end: Any, run: Run) -> Run:
        """Try one step, keep it if it is accurate enough, and choose the next."""
        equations, (rtol, atol, max_steps) = self.equations, self.tolerance
        t, remaining = run.origin + run.elapsed, end - run.origin - run.elapsed
        old = value_of(run.y, self.order)
        values = named_values(equations.network, *equations.split(old, self.plain_params))
        h = safe_step(equations.network, values, t, jnp.minimum(run.step, remaining))
        elapsed = jnp.where(h >= remaining, end - run.origin, run.elapsed + h)
        h = elapsed - run.elapsed

        trial = lift(functools.partial(self._step, stiff, t, h, end), self.order)
        both = trial(run.y, self.params)
        new, error = (part_of(both, self.order, i) for i in range(2))
        size = equations.size(value_of(new, self.order))
        scale = jnp.maximum(size, equations.size(old))
        errors = jax.tree.map(
            lambda e, z: jnp.abs(e) / (atol + rtol * jnp.maximum(scale, jnp.abs(z))), error, new
        )
        # A vectorised maximum may drop a NaN, and an infinite state hides its own error.
        finite = jnp.isfinite(sum(z.sum() for z in jax.tree.leaves((errors, new))))
        ratio = functools.reduce(jnp.maximum, [e.max() for e in jax.tree.leaves(errors)])
        ratio = jnp.where(finite, ratio, jnp.inf)
        accept = ratio <= 1
        step = h * jnp.clip(0.85 * ratio ** (-1 / 5), 0.1, 6.0)
        step = jnp.where(accept & (h >= remaining), jnp.maximum(step, run.step), step)

        moved = run._replace(y=new, elapsed=elapsed, peak=jnp.maximum(run.peak, size))
        moved = self.checked(moved, jnp.minimum(t + h, end))
        run = jax.tree.map(functools.partial(jnp.where, accept), moved, run)
        run = run._replace(step=step, steps=run.steps + 1)
        stalled = ~accept & (run.elapsed + step / 2 <= run.elapsed + jnp.finfo(h.dtype).tiny)
        status = jnp.where(run.steps > max_steps, Status.SOLVER_FAILED, run.status)
        if stiff:
            failure = jnp.where(finite, Status.SOLVER_FAILED, Status.INVALID_PROPENSITY)
            return run._replace(status=jnp.where(stalled, failure, status))
        probe = value_of(error, self.order)
        run = self._watch_stiffness(run, t, h, old, probe, atol + rtol * scale)
        step = jnp.where(stalled, remaining, step)
        return run._replace(status=status, step=step, stiff=run.stiff | stalled)

    def _step(self, stiff: bool, t: Any, h: Any, end: Any, y: Any, params: Params) -> Any:
        equations = self.equations

        def field(s: Any, z: Any) -> Any:
            return equations.derivative(jnp.where(t + s > end, end, t + s), z, params)

        none = jnp.zeros_like(equations.restrict(y))
        if stiff and none.size:
            change, error = stiff_step(
                lambda s, u: equations.restrict(field(s, y + equations.extend(u))), none, h
            )
            new, error = y + equations.extend(change), equations.extend(error)
        else:
            new, error = explicit_step(field, y, h)
        # Under dx/dt = -x^2, an undershoot of zero that is within the tolerance would run away.
        is_count = np.arange(y.size) < equations.species
        undershoot = is_count & (new < 0) & (new > -10 * self.tolerance.atol)
        return new - jax.lax.stop_gradient(jnp.where(undershoot, new, 0.0)), error

    def _watch_stiffness(self, run: Run, t: Any, h: Any, y: Any, error: Any, weight: Any) -> Run:
        # When stability limits the step, the error points along the fastest mode.
        field = functools.partial(self.equations.derivative, t, params=self.plain_params)
        growth = jax.jvp(field, (y,), (error,))[1]
        strained = run.strained + (
            h * jnp.abs(growth / weight).max() > jnp.abs(error / weight).max()
        )
        stiff_cost = jnp.minimum(
            500 + 100 * self.equations.restrict(y).size, self.tolerance.max_steps / 4
        )
        pays = self.horizon - t > stiff_cost * run.step
        return run._replace(strained=strained, stiff=(strained >= STRAINED_STEPS) & pays)

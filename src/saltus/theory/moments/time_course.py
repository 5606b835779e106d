"""The state of moment equations at given times, through switches and timed events."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from saltus.errors import Status
from saltus.theory.moments.integrator import Integrator, Run, Tolerance
from saltus.theory.moments.jets import Directions, lift, part_of, value_of
from saltus.theory.moments.rate_equations import Params, RateEquations
from saltus.theory.moments.steppers import explicit_step
from saltus.theory.schedule import held_at_start, start_of_time
from saltus.theory.switches import Stop, delays, next_stop, switches

TIMES = "output times"
"""The input that holds them. The others are the parameters and species, by name."""


class _Progress(NamedTuple):
    run: Run
    stop: Stop
    """The next one."""
    held: Any


def initial_state(equations: RateEquations, inputs: Params) -> Any:
    return equations.start(jnp.stack([inputs[name] for name in equations.network.species]), inputs)


def parameters(equations: RateEquations, inputs: Params) -> Params:
    return {name: inputs[name] for name in equations.network.params}


@dataclass(frozen=True)
class TimeCourse:
    """A solve for `jets.differentiate`, whose answer is the state at each time."""

    equations: RateEquations

    def __call__(self, directions: Directions, inputs: Any, tolerance: Tolerance) -> Any:
        equations, network, order = self.equations, self.equations.network, len(directions)
        times = value_of(inputs, order)[TIMES]
        params = lift(functools.partial(parameters, equations), order)(inputs)
        solver = Integrator(equations, order, params, tolerance, times[-1])
        y = lift(functools.partial(initial_state, equations), order)(inputs)
        run, zero = solver.begin(y, 1e-3 * times[-1]), jnp.zeros_like(times[0])
        if network.events or switches(network):
            start = _Progress(run, start_of_time(times.dtype), held_at_start(network))
            last, states = jax.lax.scan(functools.partial(_through_stops, solver), start, times)
            run = last.run
        else:
            run, states = jax.lax.scan(
                lambda run, t: ((run := solver.advance(run, t)), run.y),
                solver.checked(run, zero),
                times,
            )
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2), states)
        if any(TIMES in names for names in directions):
            states = lift(functools.partial(_follow_times, solver, times), order)(states, inputs)
        return states, run.status


def _through_stops(solver: Integrator, progress: _Progress, target: Any) -> tuple[_Progress, Any]:
    def at_stop(p: _Progress) -> Any:
        reached = p.run.elapsed >= p.stop.before - p.run.origin
        return reached & (p.stop.before <= target) & (p.run.status == Status.OK)

    def unfinished(p: _Progress) -> Any:
        short = (p.run.elapsed < target - p.run.origin) | (p.stop.before <= target)
        return short & (p.run.status == Status.OK)

    def stretch(p: _Progress) -> _Progress:
        p = p._replace(run=solver.advance(p.run, jnp.minimum(target, p.stop.before)))
        return jax.lax.while_loop(at_stop, functools.partial(_cross, solver), p)

    progress = jax.lax.while_loop(unfinished, stretch, progress)
    return progress, progress.run.y


def _cross(solver: Integrator, progress: _Progress) -> _Progress:
    """Pass one stop, and find the next."""
    equations, order, (run, stop, held) = solver.equations, solver.order, progress

    def passage(y: Any, params: Params) -> tuple[Any, Any]:
        # A parameter that delays the stop trades time under the new rules for time under the old.
        lags = delays(equations.network, equations.split(y, params)[1], stop, order)
        y = _drift(solver, stop.before, y, params, lags[0])
        y = equations.jump(y, params, held, stop, lags[0])[0]
        return _drift(solver, stop.after + lags[0], y, params, -lags[0]), lags

    old = value_of(run.y, order)
    _, now_held, status = equations.jump(old, solver.plain_params, held, stop, 0.0)
    both = lift(passage, order)(run.y, solver.params)
    y, lags = (part_of(both, order, i) for i in range(2))
    new = value_of(y, order)
    mean, params = equations.split(new, solver.plain_params)
    following = next_stop(equations.network, params, stop.after, solver.horizon)

    # Switches that coincide by chance would part if a parameter moved: that has no one derivative.
    together = [
        jnp.abs(lag - lag[..., :1]).sum() <= 1e-4 * jnp.abs(lag).sum()
        for lag in jax.tree.leaves(lags)
    ]
    going = following.found & jnp.stack(together).all() & (run.steps < solver.tolerance.max_steps)
    counts = (jnp.isfinite(mean) & (mean >= -solver.slack(run)[: len(mean)])).all()
    status = jnp.where(counts, jnp.where(going, status, Status.SOLVER_FAILED), Status.INVALID_COUNT)
    run = run._replace(
        y=y,
        origin=stop.after,
        elapsed=jnp.zeros_like(run.elapsed),
        peak=jnp.maximum(run.peak, equations.size(new)),
        steps=run.steps + 1,
        status=status,
    )
    return _Progress(solver.checked(run, stop.after), following, now_held)


def _follow_times(solver: Integrator, times: Any, states: Any, inputs: Params) -> Any:
    def follow(t: Any, y: Any, lag: Any) -> Any:
        return _drift(solver, t, y, inputs, lag)

    return jax.vmap(follow)(times, states, inputs[TIMES] - times)


def _drift(solver: Integrator, t: Any, y: Any, params: Params, lag: Any) -> Any:
    """The state a time `lag` later, where `lag` is zero but its derivatives are not."""
    if solver.order == 0:
        return y
    if solver.order == 1:
        return y + lag * solver.equations.derivative(t, y, params)
    return explicit_step(lambda s, z: solver.equations.derivative(t + s, z, params), y, lag)[0]

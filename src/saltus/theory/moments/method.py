"""The methods that follow moments: the mean field, linear noise and the Gaussian closure."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from saltus.checks import whole_number
from saltus.errors import AccuracyWarning, ModelError, Status
from saltus.network.evaluate import evaluate
from saltus.network.expression import Condition, to_text
from saltus.network.kinetics import named_values
from saltus.network.network import Network
from saltus.network.sweep import Sweep
from saltus.results.base import origin
from saltus.results.named import Named, Pairs
from saltus.results.records import Stationary, Statistics
from saltus.theory.base import Theory, over_sweep, refuse_net_rates, structure
from saltus.theory.moments.covariance_equations import (
    GaussianEquations,
    LinearNoiseEquations,
    sandwich,
)
from saltus.theory.moments.integrator import Tolerance
from saltus.theory.moments.jets import differentiate
from saltus.theory.moments.rate_equations import Params, RateEquations
from saltus.theory.moments.steady_state import SteadyState
from saltus.theory.moments.time_course import TIMES, TimeCourse
from saltus.theory.schedule import check_autonomous, check_params_certain, check_timed
from saltus.theory.switches import jumps_in_counts

_EXACT = "sl.MasterEquation() or a sampling method such as sl.Direct()"
_ADVICE = {
    Status.SOLVER_FAILED: "the solver could not reach the last time. Either the solution blows "
    "up, or it needs a larger max_steps or rtol.",
    Status.INVALID_PROPENSITY: "a rate became negative, NaN or infinite. Check the parameters, "
    "and guard a formula that can change sign with max(0, ...).",
    Status.INVALID_COUNT: "an event gave a negative or non-finite count. Guard its value with "
    "max(0, ...).",
    Status.EVENT_LOOP: "events kept triggering each other at one instant.",
    Status.NOT_STATIONARY: "no stable stationary state is reached from the initial condition: "
    "the solution oscillates, grows without bound, or sits on an unstable or critical point. "
    "Look at sl.statistics and sl.fixed_points, or raise max_steps if it is slow to settle.",
    Status.UNPHYSICAL: "a mean became negative. A propensity(...) must vanish when a species "
    "that its reaction consumes runs out.",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class MomentMethod(Theory):
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None

    whole_counts: ClassVar[bool] = False
    equations: ClassVar[type[RateEquations]]
    advice: ClassVar[Mapping[Status, str]] = _ADVICE

    def __post_init__(self) -> None:
        self.check_positive("rtol", "atol")
        name = type(self).__name__
        if self.rtol is not None and self.rtol > 0.01:
            raise ModelError(f"{name}: rtol must be at most 0.01, got {self.rtol!r}.")
        if self.max_steps is not None:
            whole_number(self.max_steps, f"{name}: max_steps", most=2**31 - 2)

    def statistics(self, sweep: Sweep, times: Any, distribution: Mapping[str, int]) -> Statistics:
        self.check(sweep, distribution)
        solve = functools.partial(_time_courses, self, structure(sweep.network))
        moments, status = over_sweep(solve, sweep, self, times, advice=self.advice)
        fields = _fields(sweep.network, *moments)
        return Statistics(**origin(sweep, self), times=times, status=status, **fields)

    def stationary(
        self, sweep: Sweep, given: Condition | None, distribution: Mapping[str, int]
    ) -> Stationary:
        name = type(self).__name__
        if given is not None:
            raise ModelError(
                f"{name} follows moments, so it cannot condition on given={given.text!r}. Leave "
                f"it out for the stable state of the equations, or use {_EXACT}."
            )
        check_autonomous(sweep.network, f"stationary with {name}")
        self.check(sweep, distribution)

        def solve(params: Params, init: Any) -> tuple[Any, Any]:
            network = structure(sweep.network)
            states, status = steady_states(self, network, params, init)
            return _steady_moments(self.equations(network), states, params), status

        moments, status = over_sweep(solve, sweep, self, advice=self.advice)
        return Stationary(**origin(sweep, self), status=status, **_fields(sweep.network, *moments))

    def check(self, sweep: Sweep, distribution: Mapping[str, int] | None = None) -> None:
        """Internal: refuse what this method cannot do."""
        name, network = type(self).__name__, sweep.network
        if distribution:
            raise ModelError(
                f"{name} gives moments, not a distribution. Leave out distribution=, or use "
                f"sl.FokkerPlanck(), {_EXACT}."
            )
        check_timed(network, name)
        has_noise = issubclass(self.equations, LinearNoiseEquations)
        if (has_noise or sweep.traced) and (jumps := jumps_in_counts(network)):
            warnings.warn(
                f"{name} linearises the network, which misses any jump at {to_text(jumps[0])}: "
                "variances and gradients are wrong once the counts come near it. Use a smooth "
                f"law, min and max, {_EXACT}.",
                AccuracyWarning,
                stacklevel=4,
            )
        if has_noise:
            check_params_certain(network)
            refuse_net_rates(network, name)

    def tolerance(self, counts: Any, default_steps: int) -> Tolerance:
        """Internal: the settings, with defaults that suit the precision and units of `counts`."""
        eps = float(jnp.finfo(counts.dtype).eps)
        rtol, atol = (1e-8, 1e-12) if eps < 1e-10 else (2e-6, 1e-9)
        if self.rtol is not None and self.rtol < 4 * eps:
            raise ModelError(
                f"{type(self).__name__}: rtol must be at least {4 * eps:.1e} in {counts.dtype}, "
                f"got {self.rtol!r}. Under jit, vmap or grad, float64 needs jax.enable_x64(True)."
            )
        rarest = jnp.where(counts > 0, counts, 1.0).min(initial=1.0)
        scaled = jnp.maximum(atol * rarest, 1e3 * jnp.finfo(counts.dtype).tiny)
        return Tolerance(
            self.rtol or rtol, self.atol or scaled, int(self.max_steps or default_steps)
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeanField(MomentMethod):
    """The rate equations dx/dt = S a(x, t), which give the mean of a large system.

    Args:
        rtol: the relative error allowed in each step; by default 1e-8, or 2e-6 in float32.
        atol: the absolute error allowed in each step; by default 1e-12 (1e-9 in float32), times
            the smallest positive initial count if that is below 1.
        max_steps: when to give up; by default 10^6, or 10^5 in search of a stationary state.
    """

    equations = RateEquations


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearNoise(MomentMethod):
    """The mean field, with the covariance dC/dt = J C + C J' + S diag(a) S' about it.

    This is van Kampen's system-size expansion to first order. The arguments are `MeanField`'s.
    """

    equations = LinearNoiseEquations


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianClosure(MomentMethod):
    """Mean and covariance with third cumulants set to zero, so that noise shifts the mean.

    The arguments are `MeanField`'s.
    """

    equations = GaussianEquations
    advice: ClassVar[Mapping[Status, str]] = _ADVICE | {
        Status.UNPHYSICAL: "the closure has gone unphysical, with a negative mean or variance or "
        "a correlation above 1. The law is far from Gaussian, as near extinction or between two "
        f"stable states. Use {_EXACT}."
    }


def _inputs(network: Network, params: Params, counts: Any) -> dict[str, Any]:
    dtype = jnp.result_type(float)
    return {k: jnp.asarray(v, dtype) for k, v in named_values(network, counts, params).items()}


def _valid_start(counts: Any, status: Any) -> Any:
    """Traced initial counts have not been checked."""
    valid = (jnp.isfinite(counts) & (counts >= 0)).all()
    return jnp.where(valid, status, Status.INVALID_COUNT)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _time_courses(
    method: MomentMethod, network: Network, params: Params, init: Any, times: Any
) -> tuple[Any, Any]:
    equations, times = method.equations(network), times.astype(float)
    ordered = (jnp.diff(times, prepend=0.0) >= 0).all() & jnp.isfinite(times[-1])

    def solve(params: Params, counts: Any) -> tuple[Any, Any]:
        inputs = _inputs(network, params, counts) | {TIMES: jnp.where(ordered, times, 0.0)}
        states, status = differentiate(
            TimeCourse(equations), inputs, method.tolerance(counts, 10**6)
        )
        moments = jax.vmap(lambda t, y: _moments(equations, t, y, params))(times, states)
        return moments, _valid_start(counts, jnp.where(ordered, status, Status.SOLVER_FAILED))

    return _each_point(solve, params, init.astype(float))


@functools.partial(jax.jit, static_argnums=(0, 1))
def steady_states(
    method: MomentMethod, network: Network, params: Params, init: Any
) -> tuple[Any, Any]:
    """The stationary state of the method's equations, and its status, at each point of a sweep."""

    def solve(params: Params, counts: Any) -> tuple[Any, Any]:
        search, inputs = SteadyState(method.equations(network)), _inputs(network, params, counts)
        y, status = differentiate(search, inputs, method.tolerance(counts, 10**5))
        return y, _valid_start(counts, status)

    return _each_point(solve, params, init.astype(float))


@functools.partial(jax.jit, static_argnums=0)
def _steady_moments(equations: RateEquations, states: Any, params: Params) -> tuple[Any, Any]:
    return jax.vmap(functools.partial(_moments, equations, 0.0))(states, params)


def _each_point(solve: Any, params: Params, init: Any) -> Any:
    if len(init) > 1:
        return jax.vmap(solve)(params, init)
    # A loop under vmap masks its whole state at every step, which one point can do without.
    answer = solve(*jax.tree.map(lambda leaf: leaf[0], (params, init)))
    return jax.tree.map(lambda leaf: leaf[None], answer)


def outputs(network: Network, t: Any, counts: Any, params: Params) -> Any:
    """The species and then the observables."""
    values = named_values(network, counts, params)
    observed = [evaluate(expr, values, t) for expr in network.observable_expressions.values()]
    return jnp.append(counts, jnp.array(observed, counts.dtype))


def _moments(equations: RateEquations, t: Any, y: Any, params: Params) -> tuple[Any, Any]:
    mean, params = equations.split(y, params)
    mean = _without_undershoot(mean)
    report = functools.partial(outputs, equations.network, t, params=params)
    if not isinstance(equations, LinearNoiseEquations):
        return report(mean), None
    covariance = equations.covariance(y)
    if equations.network.observable_expressions:
        covariance = sandwich(jax.jacfwd(report)(mean), covariance)
    diagonal = jnp.eye(len(covariance), dtype=bool)
    return report(mean), jnp.where(diagonal, _without_undershoot(covariance), covariance)


def _without_undershoot(value: Any) -> Any:
    """Zero for what is negative within the tolerance; any more has been reported as a failure."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0.0))


def _fields(network: Network, mean: Any, covariance: Any) -> dict[str, Any]:
    names = network.outputs
    fields: dict[str, Any] = {"mean": Named.from_columns(names, mean)}
    if covariance is not None:
        fields["variance"] = Named.from_columns(names, covariance.diagonal(axis1=-2, axis2=-1))
        fields["covariance"] = Pairs(names, names, covariance)
    return fields

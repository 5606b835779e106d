"""Stationary fluctuations in the linear-noise approximation: autocorrelation and power spectrum."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import ModelError, Status
from saltus.network.network import Network
from saltus.network.sweep import is_traced, make_sweep
from saltus.results.base import Result, array, origin, record
from saltus.results.canvas import Canvas
from saltus.results.named import Named, Pairs
from saltus.theory.base import over_sweep, structure
from saltus.theory.moments.covariance_equations import LinearNoiseEquations
from saltus.theory.moments.method import LinearNoise, outputs, steady_states
from saltus.theory.moments.rate_equations import Params, RateEquations
from saltus.theory.moments.steady_state import eigenvalues, jacobian
from saltus.theory.schedule import check_autonomous


@record
class Autocorrelation(Result):
    """How stationary fluctuations are correlated across time, from `autocorrelation`."""

    lags: Any = array("lag")
    correlation: Named = array("*", "lag")
    """1 at lag 0; NaN for a species that does not fluctuate."""
    covariance: Pairs = array("*", "lag")
    """`covariance[a, b]` is that of a at time t + lag with b at time t."""
    status: Any = array("*")


@record
class Spectrum(Result):
    """The power of stationary fluctuations by angular frequency, from `power_spectrum`."""

    frequencies: Any = array("frequency")
    power: Named = array("*", "frequency")
    cross: Pairs = array("*", "frequency")
    """Complex: the Fourier transform of `Autocorrelation.covariance`."""
    status: Any = array("*")

    def _draw(self, canvas: Canvas) -> None:
        super()._draw(canvas)
        canvas.ax.set_xlabel("angular frequency")


def autocorrelation(
    network: Network,
    lags: Any,
    *,
    method: LinearNoise | None = None,
    params: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
) -> Autocorrelation:
    """cov(x(t + lag), x(t)) = exp(J lag) C, about the stable state reached from `init`.

    Args:
        lags: time differences, of either sign. The results have shape (*sweep, lag).
        method: a `LinearNoise`, to change its tolerances.
    """
    lags = _checked_axis(lags, "lags")
    fields, answer = _ask("autocorrelation", _lagged, network, lags, method, params, init)
    covariance, correlation = answer
    return Autocorrelation(
        **fields,
        lags=lags,
        correlation=Named.from_columns(network.outputs, correlation),
        covariance=Pairs(network.outputs, network.outputs, covariance),
    )


def power_spectrum(
    network: Network,
    frequencies: Any,
    *,
    method: LinearNoise | None = None,
    params: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
) -> Spectrum:
    """P(w) = (iw - J)^-1 D (-iw - J')^-1, about the stable state reached from `init`.

    It is two-sided: the variance is the integral of P(w) dw / (2 pi) over all real w.

    Args:
        frequencies: angular, in radians per unit time. The results have shape (*sweep, frequency).
        method: a `LinearNoise`, to change its tolerances.
    """
    frequencies = _checked_axis(frequencies, "frequencies")
    fields, cross = _ask("power_spectrum", _spectral, network, frequencies, method, params, init)
    return Spectrum(
        **fields,
        frequencies=frequencies,
        power=Named.from_columns(network.outputs, cross.diagonal(axis1=-2, axis2=-1).real),
        cross=Pairs(network.outputs, network.outputs, cross),
    )


def _checked_axis(values: Any, argument: str) -> Any:
    traced = is_traced(values)
    try:
        axis = jnp.atleast_1d(jnp.asarray(values)) if traced else np.array(values, float, ndmin=1)
        valid = axis.ndim == 1 and axis.size > 0 and (traced or np.isfinite(axis).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ModelError(f"{argument} must be a non-empty list of finite numbers, got {values!r}.")
    return axis


def _ask(
    question: str,
    formula: Callable[..., Any],
    network: Network,
    axis: Any,
    method: LinearNoise | None,
    params: Mapping[str, Any] | None,
    init: Mapping[str, Any] | None,
) -> tuple[dict[str, Any], Any]:
    method = LinearNoise() if method is None else method
    if not isinstance(method, LinearNoise):
        raise ModelError(f"{question}: method must be sl.LinearNoise(), got {method!r}.")
    sweep = make_sweep(network, params, init)
    check_autonomous(network, question)
    method.check(sweep)

    def solve(params: Params, init: Any, axis: Any) -> tuple[Any, Any]:
        states, status = steady_states(method, structure(network), params, init)
        return _linearised(formula, structure(network), params, states, status, axis)

    answer, status = over_sweep(solve, sweep, method, axis, advice=method.advice)
    return origin(sweep, method) | {"status": status}, answer


@functools.partial(jax.jit, static_argnums=(0, 1))
def _linearised(
    formula: Callable[..., Any],
    network: Network,
    params: Params,
    states: Any,
    status: Any,
    axis: Any,
) -> tuple[Any, Any]:
    equations = LinearNoiseEquations(network)
    kept, link = equations.reduction.independent, equations.reduction.link
    block, mean_field = np.ix_(kept, kept), RateEquations(network)

    def solve(params: Params, y: Any, status: Any) -> tuple[Any, Any]:
        mean = y[: equations.species]
        drift = jacobian(mean_field, mean, params)
        diffusion = equations.diffusion(equations.rates(0.0, mean, params))[block]
        report = jax.jacfwd(lambda x: outputs(network, 0.0, x, params))(mean) @ link
        at = functools.partial(formula, drift, diffusion, equations.covariance(y)[block], report)
        # A state can be at rest without being pulled back, and then it never forgets.
        values, noise = eigenvalues(mean_field, *jax.lax.stop_gradient((mean, params)))
        forgets = (values.real < -noise).all()
        status = jnp.where(forgets | (status != Status.OK), status, Status.NOT_STATIONARY)
        return jax.vmap(at)(axis.astype(float)), status

    return jax.vmap(solve)(params, states, status)


def _lagged(drift: Any, _: Any, covariance: Any, report: Any, lag: Any) -> tuple[Any, Any]:
    from jax.scipy.linalg import expm

    ahead = report @ expm(drift * jnp.abs(lag), max_squarings=64) @ covariance @ report.T
    variance = jnp.diag(report @ covariance @ report.T)
    ratio = jnp.diag(ahead) / jnp.where(variance > 0, variance, 1.0)
    return jnp.where(lag < 0, ahead.T, ahead), jnp.where(variance > 0, ratio, jnp.nan)


def _spectral(drift: Any, diffusion: Any, _: Any, report: Any, frequency: Any) -> Any:
    resolvent = jnp.linalg.inv(1j * frequency * jnp.eye(len(drift)) - drift)
    response = report @ resolvent
    return response @ diffusion @ response.conj().T

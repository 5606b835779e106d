"""Equations for the means and covariances together: linear noise, and the Gaussian closure."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.network.expression import Call, Expr, rewrite
from saltus.network.kinetics import Form
from saltus.network.rate_matrix import Transitions
from saltus.theory.moments.rate_equations import Params, RateEquations, product
from saltus.theory.switches import Stop, uses_species


@dataclass(frozen=True)
class LinearNoiseEquations(RateEquations):
    """dC/dt = J C + C J' + S diag(a) S' beside the rate equations. C is the tail of the state."""

    @property
    def head(self) -> int:
        return self.species + len(self.assigned)

    def covariance(self, y: Any) -> Any:
        return y[self.head :].reshape(self.species, self.species)

    def average(self, function: Callable[[Any], Any], mean: Any, covariance: Any) -> Any:
        """The expectation of `function` of the counts."""
        return function(mean)

    def start(self, counts: Any, params: Params) -> Any:
        return jnp.pad(super().start(counts, params), (0, self.species**2))

    def restrict(self, change: Any) -> Any:
        kept = self.reduction.independent
        rows, columns = np.triu_indices(len(kept))
        return change[np.append(kept, self.head + kept[rows] * self.species + kept[columns])]

    def extend(self, change: Any) -> Any:
        link = self.reduction.link.astype(change.dtype)
        rank = link.shape[1]
        places = np.zeros((rank, rank), int)
        places[np.triu_indices(rank)] = rank + np.arange(len(change) - rank)
        block = change[np.maximum(places, places.T)]
        return jnp.append(super().extend(change[:rank]), sandwich(link, block))

    def size(self, y: Any) -> Any:
        spread = jnp.sqrt(jnp.abs(jnp.diag(self.covariance(y))))
        return jnp.append(jnp.abs(y[: self.head]), jnp.outer(spread, spread))

    def diffusion(self, rates: Any) -> Any:
        """S diag(rates) S'."""
        if isinstance(self.network.reactions, Transitions):
            flow = rates.reshape(self.species, self.species)
            return jnp.diag(self.net(rates, gross=True)) - flow - flow.T
        steps = self.network.stoichiometry.astype(rates.dtype)
        return product(steps * rates, steps.T)

    def derivative(self, t: Any, y: Any, params: Params) -> Any:
        (mean, params), covariance = self.split(y, params), self.covariance(y)

        def drift(x: Any) -> tuple[Any, Any]:
            rates = self.average(lambda z: self.rates(t, z, params), x, covariance)
            return self.net(rates), rates

        # For a Gaussian, cov(f(x), x) = E[f'(x)] C, and E[f'] is the slope of E[f] in the mean.
        velocity, pull, rates = jax.vmap(
            lambda row: jax.jvp(drift, (mean,), (row,), has_aux=True), out_axes=(None, 0, None)
        )(covariance)
        spreading = pull + pull.T + self.diffusion(rates)
        return jnp.append(jnp.pad(velocity, (0, len(self.assigned))), spreading)

    def traffic(self, y: Any, params: Params) -> Any:
        gross = super().traffic(y, params)
        noise = jnp.sqrt(gross[: self.species])
        return jnp.append(gross, 4 * jnp.outer(noise, noise))

    def jump(self, y: Any, params: Params, held: Any, stop: Stop, delay: Any) -> tuple[Any, ...]:
        head, now_held, status = super().jump(y, params, held, stop, delay)
        mean, covariance = y[: self.species], self.covariance(y)

        def moved(x: Any) -> Any:
            state = y.at[: self.species].set(x)
            return self._unrounded.jump(state, params, held, stop, delay)[0][: self.species]

        head = head.at[: self.species].add(self.average(moved, mean, covariance) - moved(mean))
        return jnp.append(head, sandwich(jax.jacfwd(moved)(mean), covariance)), now_held, status

    @functools.cached_property
    def _unrounded(self) -> RateEquations:
        """The slope of floor(X / 2) is zero, but what it does to fluctuations is to halve them."""
        network = self.network

        def unround(node: Expr) -> Expr | None:
            match node:
                case Call("floor" | "ceil", (rounded,)) if uses_species(rounded, network):
                    return rewrite(rounded, unround)
            return None

        events = [
            event.replaced(set={name: rewrite(value, unround) for name, value in event.assignments})
            for event in network.events
        ]
        return RateEquations(network.replaced(events=events))


@dataclass(frozen=True)
class GaussianEquations(LinearNoiseEquations):
    """The exact equations for the first two moments, averaged over a Gaussian."""

    form: ClassVar[Form] = "smooth"

    def average(self, function: Callable[[Any], Any], mean: Any, covariance: Any) -> Any:
        """To second order in the fluctuations, which is exact up to cubic polynomials."""

        def curvature(axis: Any, row: Any) -> Any:
            return jax.jvp(lambda x: jax.jvp(function, (x,), (axis,))[1], (mean,), (row,))[1]

        axes = jnp.eye(self.species, dtype=mean.dtype)
        return function(mean) + 0.5 * jax.vmap(curvature)(axes, covariance).sum(axis=0)

    def status(self, t: Any, y: Any, params: Params, slack: Any) -> Any:
        covariance = self.covariance(y)
        variance = jnp.diag(covariance + self.covariance(slack))
        spread = jnp.sqrt(variance)  # NaN, which fails the test, if a variance is negative
        physical = (jnp.abs(covariance) <= 1.01 * jnp.outer(spread, spread)).all()
        return jnp.where(physical, super().status(t, y, params, slack), Status.UNPHYSICAL)


def sandwich(matrix: Any, covariance: Any) -> Any:
    """The covariance of `matrix @ x`."""
    return product(product(matrix, covariance), matrix.T)

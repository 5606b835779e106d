"""The rate equations of a network, in the form that the solvers take."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.network.evaluate import whole_exponent
from saltus.network.expression import Call, names_in, walk
from saltus.network.kinetics import Form, named_values, propensities_by_shape
from saltus.network.network import Network
from saltus.network.rate_matrix import Transitions
from saltus.theory.conservation import Reduction, reduction
from saltus.theory.schedule import assigned_params, fire
from saltus.theory.switches import Stop

Params = Mapping[str, Any]


def product(a: Any, b: Any) -> Any:
    """a @ b, for a matrix b. XLA fuses a small product only if it is written as a sum."""
    return (a[..., None] * b).sum(axis=-2) if a.size * b.shape[1] <= 512 else a @ b


@dataclass(frozen=True)
class RateEquations:
    """dx/dt = S a(x, t). The state y is a vector: the means, then the parameters that events set.

    Every species is kept, since one found by subtraction from a total is lost when it is rare.
    Linear algebra is done on increments of the independent part, where nothing is singular.
    """

    network: Network
    form: ClassVar[Form] = "mean_field"

    @property
    def species(self) -> int:
        return len(self.network.species)

    @property
    def reduction(self) -> Reduction:
        return reduction(self.network)

    @functools.cached_property
    def assigned(self) -> tuple[str, ...]:
        return assigned_params(self.network)

    def start(self, counts: Any, params: Params) -> Any:
        return jnp.append(counts, jnp.array([params[p] for p in self.assigned], counts.dtype))

    def split(self, y: Any, params: Params) -> tuple[Any, dict[str, Any]]:
        """The means, and the parameters now in force."""
        now = {name: y[self.species + i] for i, name in enumerate(self.assigned)}
        return y[: self.species], {**params, **now}

    def restrict(self, change: Any) -> Any:
        """The independent part of a change that the reactions can make."""
        return change[self.reduction.independent]

    def extend(self, change: Any) -> Any:
        """The inverse of `restrict`."""
        return jnp.pad(product(change, self.reduction.link.T), (0, len(self.assigned)))

    def size(self, y: Any) -> Any:
        """What the relative tolerance of each component is relative to."""
        return jnp.abs(y)

    def rates(self, t: Any, mean: Any, params: Params, form: Form | None = None) -> Any:
        """Of each reaction; for a rate matrix, of each pair of states."""
        if isinstance(chain := self.network.reactions, Transitions):
            return (mean[:, None] * chain.rates.astype(mean.dtype)).ravel()
        if self._under_roots.any():  # a solver may undershoot zero by its tolerance
            mean = jnp.where(self._under_roots & (mean < 0), 0.0, mean)
        return propensities_by_shape(self.network, mean, params, t, form or self.form)

    def net(self, rates: Any, gross: bool = False) -> Any:
        """What `rates` do to each species, or with `gross` the traffic in both directions."""
        if isinstance(self.network.reactions, Transitions):
            flow = rates.reshape(self.species, self.species)
            return (flow + flow.T if gross else flow - flow.T).sum(axis=0)
        steps = self.network.stoichiometry.T.astype(rates.dtype)
        return product(jnp.abs(rates), np.abs(steps)) if gross else product(rates, steps)

    def derivative(self, t: Any, y: Any, params: Params) -> Any:
        return jnp.pad(self.net(self.rates(t, *self.split(y, params))), (0, len(self.assigned)))

    def traffic(self, y: Any, params: Params) -> Any:
        """The size of the terms that cancel in `derivative`, which sets its rounding error."""
        gross = self.net(self.rates(0.0, *self.split(y, params)), gross=True)
        return jnp.pad(gross, (0, len(self.assigned)))

    def jump(self, y: Any, params: Params, held: Any, stop: Stop, delay: Any) -> tuple[Any, ...]:
        """(y, held, status) after the events of `stop`."""
        values = named_values(self.network, *self.split(y, params))
        values, held, status = fire(self.network, values, held, stop, delay)
        names = (*self.network.species, *self.assigned)
        return jnp.array([values[name] for name in names], y.dtype), held, status

    def status(self, t: Any, y: Any, params: Params, slack: Any) -> Any:
        """Whether the state and its rates make sense, given that y may be off by `slack`."""
        mean, params = self.split(y, params)
        slack, mean = slack[: self.species], jnp.maximum(mean, 0.0)
        rates = functools.partial(self.rates, t, params=params, form="mean_field")
        highest = rates(mean)
        if (in_formulas := self._in_formulas).size:
            shifts = jnp.diag(slack)[in_formulas]
            changes = jax.vmap(lambda shift: jax.jvp(rates, (mean,), (shift,))[1])(shifts)
            highest += jnp.abs(changes).sum(axis=0)
        valid = (jnp.isfinite(highest) & ((highest >= 0) | self._may_be_negative)).all()
        physical = (y[: self.species] >= -slack).all()
        failure = jnp.where(valid, Status.UNPHYSICAL, Status.INVALID_PROPENSITY)
        return jnp.where(valid & physical, Status.OK, failure).astype(jnp.int32)

    @functools.cached_property
    def _may_be_negative(self) -> Any:
        reactions = self.network.reactions
        return not isinstance(reactions, Transitions) and np.array(
            [r.net_rate for r in reactions], bool
        )

    @property
    def _in_formulas(self) -> np.ndarray:
        signed = zip(self.network.rate_expressions(), self.network.reactions, strict=False)
        names = {name for rate, r in signed if not r.net_rate for name in names_in(rate)}
        return np.flatnonzero([name in names for name in self.network.species])

    @functools.cached_property
    def _under_roots(self) -> np.ndarray:
        names = {
            name
            for rate in self.network.rate_expressions()
            for node in walk(rate)
            if isinstance(node, Call)
            and (node.op == "sqrt" or (node.op == "^" and whole_exponent(node) is None))
            for name in names_in(node.args[0])
        }
        return np.array([name in names for name in self.network.species], bool)

"""What the theory methods share: the questions they may answer, precision, and failure."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import ModelError, SimulationError, Status
from saltus.method import Feature, Method
from saltus.network.expression import Condition
from saltus.network.network import Network
from saltus.network.rate_matrix import Transitions
from saltus.network.sweep import Sweep, is_traced
from saltus.results.records import FirstPassage, Stationary, Statistics
from saltus.theory import contract


@dataclasses.dataclass(frozen=True)
class Theory(contract.Theory):
    supports = frozenset(Feature) - {Feature.PATHS, Feature.SENSITIVITY, Feature.TIMED_CONDITIONS}

    """A deterministic method. The arguments that reach it have been checked."""

    def statistics(self, sweep: Sweep, times: Any, distribution: Mapping[str, int]) -> Statistics:
        """`times` is sorted and may repeat or be traced; `distribution` maps species to limits."""
        raise NotImplementedError

    def stationary(
        self, sweep: Sweep, given: Condition | None, distribution: Mapping[str, int]
    ) -> Stationary:
        raise NotImplementedError

    def first_passage(
        self, sweep: Sweep, until: Mapping[str, Condition], times: Any, t_max: float | None
    ) -> FirstPassage:
        """`times`, if not None, is where the survival curve is wanted."""
        raise ModelError(
            f"{type(self).__name__} cannot answer first_passage. Use sl.MasterEquation(), "
            "sl.FokkerPlanck() or a sampling method such as sl.Direct()."
        )

    def specialised(self, sweep: Sweep, times: Any = None) -> "Theory":
        """This method with whatever it would choose from concrete values fixed, for tracing.

        A state space or a grid cannot be sized from traced parameters. `fit` calls this with its
        current estimate, and again when it has moved, until the method no longer changes.
        """
        return self


@functools.lru_cache(maxsize=64)
def structure(network: Network) -> Network:
    """`network` without its default values, so that all that differ only in those compile once.

    The values reach a solver as arguments. A default that was read instead would show as NaN.
    """
    return network.replaced(params=dict.fromkeys(network.params, math.nan), init={})


def refuse_net_rates(network: Network, method: str) -> None:
    """For every method that has noise."""
    for reaction in () if isinstance(network.reactions, Transitions) else network.reactions:
        if reaction.net_rate:
            raise ModelError(
                f"{method} needs the rate in each direction, but '{reaction}' has only a net "
                "rate, which does not fix its noise. Split it in two, or use sl.MeanField()."
            )


@contextlib.contextmanager
def precision(*inputs: Any) -> Iterator[bool]:
    """Compute in float64, unless `inputs` are traced. Yields whether they are."""
    if is_traced(inputs):
        yield True
    else:
        # Evaluating now keeps a call on plain numbers plain, even inside the caller's jit.
        with jax.enable_x64(True), jax.core.eval_context():
            yield False


def over_sweep(
    solve: Callable[..., Any],
    sweep: Sweep,
    method: Method,
    *shared: Any,
    advice: Mapping[Status, str],
) -> tuple[Any, Any]:
    """Run `solve(params, init, *shared)` and give its output the shape of the sweep.

    `solve` takes and returns arrays with a leading axis of points, and returns (answer, status).
    A plain call returns NumPy arrays, and raises with `advice` if a point failed. A traced call
    cannot raise, so the answer, and its gradient, are NaN wherever the status is not OK.
    """
    with precision(sweep.params, sweep.init, shared) as traced:
        inputs = sweep.flat_params(), sweep.flat_init(method.whole_counts), *shared
        answer, status = solve(*jax.tree.map(jnp.asarray, inputs))
        if traced:
            poison = jnp.where(status == Status.OK, 1.0, jnp.nan)
            answer = jax.tree.map(lambda leaf: (leaf.T * poison).T, answer)
        else:
            answer, status = jax.tree.map(np.asarray, (answer, status))
            raise_failure(status, sweep, method, advice)
    return jax.tree.map(
        lambda leaf: leaf.reshape(sweep.shape + leaf.shape[1:])[()], (answer, status)
    )


def raise_failure(
    status: np.ndarray, sweep: Sweep, method: Method, advice: Mapping[Status, str]
) -> None:
    for point in np.flatnonzero(status)[:1]:
        failure = Status(status[point])
        raise SimulationError(
            f"{type(method).__name__} failed{sweep.describe(point)}: "
            f"{advice.get(failure, failure.name)}"
        )

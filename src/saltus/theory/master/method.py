"""The method `MasterEquation`: its settings, and the records that it returns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from saltus.checks import whole_number
from saltus.errors import ModelError, Status, unknown_name
from saltus.network.expression import Condition, uses_time
from saltus.network.network import Network
from saltus.network.sweep import Sweep, is_traced
from saltus.results.base import origin
from saltus.results.named import Named, Pairs
from saltus.results.records import FirstPassage, Stationary, Statistics
from saltus.theory.base import Theory, over_sweep, precision, refuse_net_rates, structure
from saltus.theory.master.case import Case, cases_of, known
from saltus.theory.master.driver import solve_case, solve_traced, stacked
from saltus.theory.master.long_run import LongRun, Passage, checkpoints
from saltus.theory.master.question import Question
from saltus.theory.master.sizing import Sizer
from saltus.theory.master.transient import TimeCourse
from saltus.theory.schedule import check_autonomous, check_timed

ADVICE = {
    Status.TRUNCATED: "more probability than the tolerance leaves the state space. Raise "
    "max_counts or leave it out, or raise tolerance.",
    Status.INVALID_PROPENSITY: "a propensity is negative, NaN or infinite at a state that can be "
    "reached. Guard the rate, for instance with max(0, ...).",
    Status.INVALID_COUNT: "an event gives a negative or fractional count from a state that can be "
    "reached. Guard it with max(0, ...) or floor().",
    Status.EVENT_LOOP: "events keep triggering each other at one instant.",
    Status.SOLVER_FAILED: "the time steps did not reach the tolerance. Try stiff=True.",
    Status.NOT_STATIONARY: "given must hold at the start. Choose an init at which it does.",
}
TOO_SLOW = "a mean time is beyond the range of floating point (about 1e290 of the fastest jump)"
UNSETTLED = f"{TOO_SLOW}, or the law does not settle. Use sl.statistics at a late time."
NEARBY = 1.15
"""A space sized for one value of a parameter is kept while it moves by less than this factor."""


@dataclasses.dataclass(frozen=True)
class MasterEquation(Theory):
    """The exact law, from dp(x)/dt = sum_r [a_r(x - v_r) p(x - v_r) - a_r(x) p(x)].

    It is solved on the states that can be reached. Where they are too many, the counts are held
    to a box that grows until less than `tolerance` leaves it.

    Args:
        tolerance: the most probability that may be lost, and the error allowed in a time step.
        max_states: refuse a space with more states.
        max_counts: the largest count of some species, in place of the automatic choice.
        typical: under jit or vmap, the values of the traced parameters and initial counts (and
            of the last time, as "t") for which to size the space. By default, the network's.
        stiff: whether time steps are implicit. By default, whichever should be faster.
    """

    tolerance: float = 1e-9
    _: dataclasses.KW_ONLY
    max_states: int = 1_000_000
    max_counts: Any = ()
    typical: Any = ()
    stiff: bool | None = None

    def __post_init__(self) -> None:
        self.check_positive("tolerance")
        if self.tolerance is None or self.tolerance >= 1:
            raise ModelError(f"MasterEquation: tolerance must be below 1, got {self.tolerance!r}.")
        if self.stiff not in (None, True, False):
            raise ModelError(f"MasterEquation: stiff must be a bool or None, got {self.stiff!r}.")
        counts, typical = _pairs(self.max_counts, "max_counts"), _pairs(self.typical, "typical")
        vars(self).update(
            max_states=whole_number(self.max_states, "max_states", most=10**8),
            max_counts=tuple((k, whole_number(v, f"max_counts[{k!r}]", 0)) for k, v in counts),
            typical=tuple((k, _finite(v, f"typical[{k!r}]")) for k, v in typical),
        )

    def statistics(self, sweep: Sweep, times: Any, distribution: Mapping[str, int]) -> Statistics:
        question = TimeCourse(structure(sweep.network), tuple(distribution.items()))
        values, status = self.answer(question, sweep, times)
        fields = _moment_fields(sweep.network, values, distribution)
        return Statistics(**origin(sweep, self), **fields, times=times, status=status)

    def stationary(
        self, sweep: Sweep, given: Condition | None, distribution: Mapping[str, int]
    ) -> Stationary:
        check_autonomous(sweep.network, "stationary")
        wall = given.expr if given else None
        question = LongRun(structure(sweep.network), wall, tuple(distribution.items()))
        values, status = self.answer(question, sweep, failure=UNSETTLED)
        return Stationary(
            **origin(sweep, self),
            **_moment_fields(sweep.network, values, distribution),
            given=given.text if given else None,
            extinction_rate=values["rate"],
            status=status,
        )

    def first_passage(
        self, sweep: Sweep, until: Mapping[str, Condition], times: Any, t_max: float | None
    ) -> FirstPassage:
        _check_timeless(until)
        network, names, grid, failure = sweep.network, list(until), times, None
        if t_max is None:
            failure = f"{TOO_SLOW}. Give t_max."
            if network.events or network.time_dependent:
                raise ModelError(
                    "first_passage by MasterEquation needs t_max when the network has events or "
                    "a rate that depends on t."
                )
        else:
            earlier = [] if times is None else [times]
            grid = (jnp if is_traced(times) else np).concatenate([*earlier, checkpoints(t_max)])
        conditions = tuple(condition.expr for condition in until.values())
        question = Passage(structure(network), conditions, t_max is not None)
        values, status = self.answer(question, sweep, grid, failure=failure)
        return FirstPassage(
            **origin(sweep, self),
            until=tuple((name, condition.text) for name, condition in until.items()),
            t_max=t_max,
            probability=Named.from_columns(names, values["arrivals"].probability),
            censored=values["arrivals"].censored,
            mean_time=values["arrivals"].mean_time,
            mean_time_to=Named.from_columns(names, values["arrivals"].mean_time_to),
            times=times,
            survival=None if times is None else values["survival"][..., : len(times)],
            status=status,
            lost_probability=values["lost"],
        )

    def specialised(self, sweep: Sweep, times: Any = None) -> "MasterEquation":
        given = {**sweep.params, **sweep.init}
        values = {k: sweep.flat(v) if np.ndim(v) else v for k, v in given.items()}
        values |= {} if times is None else {"t": times[-1]}
        new = {k: np.ravel(known(v)) for k, v in values.items() if known(v) is not None}
        new = {k: v for k, v in new.items() if np.isfinite(v).all()}
        old = dict(self.typical)

        def moved(name: str) -> bool:
            before = np.array(old.get(name, ()))
            if before.shape != new[name].shape:
                return True
            return bool((np.abs(new[name] - before) > (NEARBY - 1) * np.abs(before)).any())

        return dataclasses.replace(self, typical=old | new) if any(map(moved, new)) else self

    def answer(
        self,
        question: Question,
        sweep: Sweep,
        times: Any = None,
        extra: Any = None,
        failure: str | None = None,
    ) -> tuple[Any, Any]:
        """Internal: (values, status) over the sweep. `failure` says why a solver would fail."""
        cases, which = cases_of(sweep, times, dict(self.typical))
        traced = is_traced(sweep.params, sweep.init, times, extra)
        probe = jax.tree.map(lambda s: np.ones(s.shape) if known(s) is None else known(s), extra)

        def solve(params: Any, starts: Any, *shared: Any) -> tuple[Any, Any]:
            with precision():
                sized = (self.sizer(question, case, probe).run() for case in cases)
                found: list[Any] = [layout if traced else answer for layout, answer in sized]
            if traced:
                shared = *shared, self.tolerance
                return solve_traced(question, found, which, params, starts, shared)
            return stacked([(found[i].values, found[i].status) for i in which])

        advice = ADVICE | ({Status.SOLVER_FAILED: failure} if failure else {})
        return over_sweep(solve, sweep, self, times, extra, advice=advice)

    def sizer(self, question: Question, case: Case, extra: Any = None) -> Sizer:
        """Internal: the search for the states of one case."""
        network, caps = case.network, dict(self.max_counts)
        check_timed(network, "MasterEquation")
        refuse_net_rates(network, "MasterEquation")
        for name in caps.keys() - network.species_index.keys():
            raise ModelError(f"max_counts: {unknown_name(name, network.species, 'species')}")
        # A traced solve is checked again, perhaps in single precision, and must not just fail.
        tolerance = self.tolerance / (2 if case.traced else 1)
        solve = functools.partial(solve_case, question, case, extra, tolerance)
        return Sizer(question, case, solve, tolerance, self.max_states, caps, self.stiff)


def checked_method(method: Any) -> MasterEquation:
    if not (method is None or isinstance(method, MasterEquation)):
        raise ModelError(f"method must be a sl.MasterEquation(...), got {method!r}.")
    return method or MasterEquation()


def _moment_fields(network: Network, values: Any, limits: Mapping[str, int]) -> dict[str, Any]:
    names, (mean, covariance, histograms) = network.outputs, values["moments"]
    fields = {
        "mean": Named.from_columns(names, mean),
        "variance": Named.from_columns(names, covariance.diagonal(0, -2, -1)),
        "covariance": Pairs(names, names, covariance),
        "lost_probability": values["lost"],
    }
    if limits:
        fields["distribution"] = Named({k: histograms[k][..., :-1] for k in limits})
        fields["mass_above"] = Named({k: histograms[k][..., -1][()] for k in limits})
    return fields


def _check_timeless(until: Mapping[str, Condition]) -> None:
    for name, condition in until.items():
        if uses_time(condition.expr):
            raise ModelError(
                f"until[{name!r}] must not depend on t for MasterEquation, got "
                f"{condition.text!r}. Use t_max, or a sampling method such as sl.Direct()."
            )


def _pairs(given: Any, argument: str) -> list[tuple[str, Any]]:
    try:
        return sorted(dict(() if given is None else given).items())
    except (TypeError, ValueError):
        raise ModelError(
            f"{argument} must be a dict from names to numbers, got {given!r}."
        ) from None


def _finite(value: Any, what: str) -> tuple[float, ...]:
    try:
        numbers = np.asarray(value, float).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if not (numbers.size and np.isfinite(numbers).all()):
        raise ModelError(f"{what} must be a finite number, got {value!r}.")
    return tuple(numbers.tolist())

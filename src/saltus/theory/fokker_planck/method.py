"""`FokkerPlanck`: its settings, and the questions that it answers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from saltus.checks import whole_number
from saltus.errors import ModelError, Status, warn
from saltus.network.expression import Condition, call
from saltus.network.network import Network
from saltus.network.sweep import Sweep, is_traced
from saltus.results.base import origin
from saltus.results.named import Named, Pairs
from saltus.results.records import FirstPassage, Stationary, Statistics
from saltus.theory.base import Theory, over_sweep, refuse_net_rates, structure
from saltus.theory.fokker_planck import course, long_run
from saltus.theory.fokker_planck.domain import (
    Boundary,
    Setup,
    absorbing_boundaries,
    reduced_coordinates,
)
from saltus.theory.fokker_planck.driver import Job
from saltus.theory.fokker_planck.mesh import MeshLaw
from saltus.theory.fokker_planck.scheme import jump_moment
from saltus.theory.schedule import check_autonomous, check_timed

_FINER = (
    "Give more cells, or a looser tolerance. A law with several narrow parts, or one that grows "
    "from a few individuals to very many, may need sl.MasterEquation() or a sampling method."
)
ADVICE = {
    Status.SOLVER_FAILED: "the mesh does not resolve the law: the answer changes by more than "
    f"`tolerance` when half as many cells are used. {_FINER}",
    Status.TRUNCATED: f"the law reaches beyond the mesh. {_FINER}",
    Status.INVALID_PROPENSITY: "a propensity is negative or not finite where the process goes. "
    "A diffusion also visits fractional counts, so guard a formula with max(0, ...).",
    Status.INVALID_COUNT: "an event made a count negative, or made a conserved total random. Set "
    "all the species of a conservation law together, or use sl.MasterEquation().",
    Status.NOT_STATIONARY: "the process does not settle: it reaches unbounded counts, takes an "
    "infinite time on average, or never meets `given`. Use sl.statistics, or first_passage with "
    "t_max.",
    Status.UNPHYSICAL: "an observable is NaN or infinite where the process goes. A diffusion also "
    "visits zero and fractional counts, so guard a ratio or a logarithm with max(1, ...).",
    Status.OVERFLOW: "the mean time is too large for a floating-point number. Give t_max.",
    Status.STALLED: "the time course needs more than max_steps steps. Raise max_steps, use "
    "sl.stationary for the long run, or sl.LinearNoise() for a stiff network.",
    Status.EVENT_LOOP: "the events keep triggering each other, or the rates switch too often.",
}
RARE_EXTINCTION = (
    "the law is resolved, but its extinction_rate is too small for the mesh and is NaN. Use "
    "sl.MasterEquation() for rare extinctions."
)
RARE_OUTCOME = (
    "an outcome is too rare for the mesh, so its mean time is NaN, and its probability is known "
    "only to be small. Use sl.MasterEquation() for rare outcomes."
)


@dataclasses.dataclass(frozen=True)
class FokkerPlanck(Theory):
    """dp/dt = -sum_i d_i (A_i p) + 1/2 sum_ij d_i d_j (B_ij p), in one or two dimensions.

    With stoichiometry S and propensities a, the drift is A = S a and the diffusion is
    B = S diag(a) S^T, in counts. The mesh follows the law, so the cost does not depend on the
    population.

    Args:
        cells: how many cells the mesh has along each axis: an even number, or a pair. By
            default, as many as `tolerance` needs.
        tolerance: every answer is also computed on half as many cells, and the solve fails if the
            two differ by more than this, relatively. A plane with a node at every count is
            compared with the jump process instead.
        max_steps: the most steps in a time course; by default 10^7, and fewer on a large mesh.
    """

    cells: int | tuple[int, int] | None = None
    tolerance: float = 0.01
    max_steps: int | None = None

    whole_counts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.tolerance is None:
            raise ModelError("FokkerPlanck: tolerance must be a positive number, got None.")
        self.check_positive("tolerance")
        if self.max_steps is not None:
            steps = whole_number(self.max_steps, "FokkerPlanck: max_steps", most=2**31 - 1)
            object.__setattr__(self, "max_steps", steps)
        if self.cells is not None:
            object.__setattr__(self, "cells", _checked_cells(self.cells))

    @staticmethod
    def drift(
        network: Network, counts: Mapping[str, Any], *, params: Any = None, t: Any = 0.0
    ) -> Named:
        """A = S a for each species. `counts`, `params` and `t` broadcast; any dimension will do."""
        moment = jump_moment(network, counts, params, t, 1)
        return Named.from_columns(network.species, moment)

    @staticmethod
    def diffusion(
        network: Network, counts: Mapping[str, Any], *, params: Any = None, t: Any = 0.0
    ) -> Pairs:
        """B = S diag(a) S^T for each pair of species. The arguments are those of `drift`."""
        moment = jump_moment(network, counts, params, t, 2)
        return Pairs(network.species, network.species, moment)

    def statistics(self, sweep: Sweep, times: Any, distribution: Mapping[str, int]) -> Statistics:
        job = self._job(course.statistics, sweep.network, (), distribution)
        summary, status = self._solve(job, sweep, times)
        fields = _law_fields(sweep.network, summary)
        return Statistics(**origin(sweep, self), times=times, status=status, **fields)

    def stationary(
        self, sweep: Sweep, given: Condition | None, distribution: Mapping[str, int]
    ) -> Stationary:
        network = sweep.network
        check_autonomous(network, "stationary")
        stops = absorbing_boundaries(network, [call("not", given.expr)] if given else [], "given")
        job = self._job(long_run.stationary, network, stops, distribution)
        (summary, rate), status = self._solve(job, sweep)
        return Stationary(
            **origin(sweep, self),
            given=given.text if given else None,
            extinction_rate=rate if given else None,
            status=status,
            **_law_fields(network, summary),
        )

    def first_passage(
        self, sweep: Sweep, until: Mapping[str, Condition], times: Any, t_max: float | None
    ) -> FirstPassage:
        network, conditions = sweep.network, [condition.expr for condition in until.values()]
        stops = absorbing_boundaries(network, conditions, "until")
        if t_max is None and (network.events or network.time_dependent):
            raise ModelError(
                "first_passage with FokkerPlanck needs t_max when the network has events or a "
                "rate that depends on t."
            )

        def solve(solver: Callable[..., Any], *times: Any) -> tuple[Any, Any]:
            return self._solve(self._job(solver, network, stops), sweep, *times)

        survival = None
        if t_max is None:
            arrivals, status = solve(long_run.passage)
            if times is not None:
                survival, late = solve(course.survival, times)
                status = status + late * (status == Status.OK)
        else:
            xp = jnp if is_traced(times) else np
            if times is not None and xp is np and times[-1] > t_max:
                raise ModelError(f"times must end by t_max = {t_max}, but reach {times[-1]}.")
            wanted = xp.append(xp.zeros(0) if times is None else times, t_max)
            (arrivals, curve), status = solve(course.passage, wanted)
            survival = None if times is None else curve[..., :-1]
        return FirstPassage(
            **origin(sweep, self),
            until=tuple((name, condition.text) for name, condition in until.items()),
            t_max=t_max,
            probability=Named.from_columns(list(until), arrivals.probability),
            censored=arrivals.censored,
            mean_time=arrivals.mean_time,
            mean_time_to=Named.from_columns(list(until), arrivals.mean_time_to),
            times=times,
            survival=survival,
            status=status,
        )

    def specialised(self, sweep: Sweep, times: Any = None) -> "FokkerPlanck":
        """With the number of cells fixed. Where they lie still follows the parameters."""
        solver, shared = (
            (long_run.stationary, ()) if times is None else (course.statistics, (times,))
        )
        cells = self._job(solver, sweep.network, ()).sized_for(sweep, *shared).problem.cells
        return dataclasses.replace(
            self, cells=cells[0] if len(cells) == 1 else (cells[0], cells[1])
        )

    def _job(
        self,
        solver: Callable[..., Any],
        network: Network,
        stops: tuple[Boundary, ...],
        distribution: Mapping[str, int] | None = None,
    ) -> Job:
        refuse_net_rates(network, "FokkerPlanck")
        check_timed(network, "FokkerPlanck")
        plane = reduced_coordinates(structure(network))
        long_line = plane.dimension == 1 and solver in (long_run.stationary, long_run.passage)
        cells = self.cells or (2048 if long_line else 256 if plane.dimension == 1 else 64)
        if isinstance(cells, tuple) and plane.dimension == 1:
            raise ModelError(f"FokkerPlanck: the network has one dimension, but cells is {cells}.")
        sizes = cells if isinstance(cells, tuple) else (cells,) * plane.dimension
        problem = Setup(plane, sizes, stops, tuple((distribution or {}).items()))
        return Job(solver, problem, self.tolerance, self.max_steps, self.cells is None)

    def _solve(self, job: Job, sweep: Sweep, *times: Any) -> tuple[Any, Any]:
        if sweep.traced or is_traced(times):
            job = job.sized_for(sweep, *times)
        (answer, omitted), status = over_sweep(job.solve, sweep, self, *times, advice=ADVICE)
        omitted = jax.lax.stop_gradient(omitted) if is_traced(omitted) else omitted
        for point in () if is_traced(omitted) else np.flatnonzero(np.asarray(omitted) > 0)[:1]:
            long_law = job.solver is long_run.stationary
            warn(
                f"FokkerPlanck{'' if sweep.traced else sweep.describe(point)}: "
                + (RARE_EXTINCTION if long_law else RARE_OUTCOME)
            )
        return answer, status


def _checked_cells(cells: Any) -> Any:
    pair = isinstance(cells, Sequence | np.ndarray) and np.shape(cells) == (2,)
    sizes = [
        whole_number(n, "FokkerPlanck: cells", 16, 2**20) for n in (cells if pair else [cells])
    ]
    if any(n % 2 for n in sizes):
        raise ModelError(f"FokkerPlanck: cells must be even, to be halved, got {cells!r}.")
    return tuple(sizes) if pair else sizes[0]


def _law_fields(network: Network, summary: MeshLaw) -> dict[str, Any]:
    names, (mean, covariance, histograms) = network.outputs, summary.moments
    assert covariance is not None
    variance = covariance.diagonal(axis1=-2, axis2=-1)
    return {
        "mean": Named.from_columns(names, mean),
        "variance": Named.from_columns(names, variance),
        "covariance": Pairs(names, names, covariance),
        "distribution": Named({k: h[..., :-1] for k, h in histograms.items()}) or None,
        "mass_above": Named({k: h[..., -1][()] for k, h in histograms.items()}) or None,
        "nodes": Named.from_columns(network.species, summary.nodes),
        "density": summary.density,
        "node_probability": summary.node_probability,
    }

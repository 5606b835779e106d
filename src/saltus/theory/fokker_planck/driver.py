"""Running a solver over a sweep, on as many cells as it turns out to need."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.network.sweep import Sweep, is_traced
from saltus.theory.base import precision
from saltus.theory.fokker_planck.course import Horizon
from saltus.theory.fokker_planck.domain import Setup, region_of
from saltus.theory.fokker_planck.error_estimate import ErrorEstimate
from saltus.theory.jacobian import through_jacobian
from saltus.theory.schedule import count_stops

WORK_LIMIT = 10**10
"""Without `max_steps`, a time course may take this many steps of one node."""
MOST_CELLS = 2**16
MOST_CELLS_IN_TIME = 2048
"""Along one axis: the time step shrinks with the square of the cell."""
CHEAP_TO_FACTOR = 2**14
"""A long-run solve on this many cells costs little more than compiling one on fewer."""
HEADROOM = 0.7
"""Cells that are fixed for nearby parameters too are chosen to this share of the tolerance."""


@dataclasses.dataclass(frozen=True)
class Job:
    """A solver from `course`, which is given times, or from `long_run`, which is not."""

    solver: Callable[..., tuple[Any, ErrorEstimate]]
    problem: Setup
    tolerance: float
    max_steps: int | None
    may_refine: bool

    def with_cells(self, cells: Any, lattice: bool = False) -> "Job":
        problem = dataclasses.replace(self.problem, cells=tuple(map(int, cells)), lattice=lattice)
        return dataclasses.replace(self, problem=problem)

    def solve(self, params: Mapping[str, Any], init: Any, *times: Any) -> tuple[Any, Any]:
        """((answer, `ErrorEstimate.omitted`), status), as `over_sweep` wants."""
        _, answer, verdict = self._refined(self.tolerance, params, init, *times)
        unresolved = jnp.where(verdict.error <= self.tolerance, Status.OK, Status.SOLVER_FAILED)
        status = jnp.where(verdict.failure > 0, verdict.failure, unresolved).astype(jnp.int32)
        return (answer, verdict.omitted), status

    def sized_for(self, sweep: Sweep, *times: Any) -> "Job":
        """This job with the cells that `sweep` needs, taking defaults for what is traced."""
        # A line's long-run mesh has cells to spare, so it needs no trial run.
        fixed = not self.may_refine or is_traced(times)
        if self.problem.reduced.dimension == 1 and (fixed or not times):
            return self
        defaults = sweep.network.params
        params = {
            k: np.asarray(defaults[k]) if is_traced(v) else v for k, v in sweep.params.items()
        }
        init = {k: v for k, v in sweep.init.items() if not is_traced(v)}
        shape = np.broadcast_shapes(*(v.shape for v in (*params.values(), *init.values())))
        known = Sweep(sweep.network, params, init, shape)
        with precision():
            inputs = jax.tree.map(jnp.asarray, (known.flat_params(), known.flat_init(False)))
            if fixed:
                return self._first_try(*inputs, *times)
            inputs += jax.tree.map(jnp.asarray, times)
            job, _, verdict = self._refined(HEADROOM * self.tolerance, *inputs)
            return job if (np.asarray(verdict.error) <= self.tolerance).all() else self

    def _first_try(self, params: Mapping[str, Any], init: Any, *times: Any) -> "Job":
        """The mesh of a plane that is likeliest to do, since each one tried must be compiled."""
        cells = np.array(self.problem.cells)
        if len(cells) == 1 or is_traced(params, init):
            return self
        sides = np.asarray(_sides(self.problem, params, init)).max(axis=0)
        lattice = 2 ** np.ceil(np.log2(np.maximum(sides, 16)))
        if not self.may_refine:
            # With more cells than that, half as many still see every count.
            return self.with_cells(
                cells, bool((sides <= cells).all() and (cells < 2 * lattice).any())
            )
        if lattice.prod() <= (MOST_CELLS if times else CHEAP_TO_FACTOR):
            return self.with_cells(lattice, lattice=True)
        return self.with_cells(2 * cells) if times and not is_traced(times) else self

    def _refined(self, target: float, *inputs: Any) -> tuple["Job", Any, ErrorEstimate]:
        job = self if is_traced(inputs) else self._first_try(*inputs)
        while True:
            answer, verdict = job._run(*inputs)
            if is_traced(verdict):
                return job, answer, verdict
            error, failure, refine, _ = map(np.asarray, verdict)
            coarse = (error > target) | (failure == Status.TRUNCATED)
            if not coarse.any() or not np.isin(failure, (Status.OK, Status.TRUNCATED)).all():
                return job, answer, verdict
            if job.problem.lattice and not job.may_refine:  # it may yet agree with half the cells
                job = job.with_cells(job.problem.cells)
                continue
            if not job.may_refine:
                return job, answer, verdict
            if job.problem.lattice and (2 * np.array(job.problem.cells)).prod() <= MOST_CELLS:
                job = job.with_cells(np.maximum(2 * np.array(job.problem.cells), 64))
                continue
            # Each new size is compiled afresh, so skip one that is unlikely to be enough.
            factors = (4, 2) if error.max() > 6 * target else (2,)
            sizes = [job.problem.cells * factor ** refine[coarse].max(axis=0) for factor in factors]
            longest = MOST_CELLS_IN_TIME if len(inputs) > 2 else MOST_CELLS
            sizes = [n for n in sizes if n.max() <= longest and n.prod() <= MOST_CELLS]
            if not sizes:
                return job, answer, verdict
            job = job.with_cells(sizes[0])

    def _run(self, params: Mapping[str, Any], init: Any, *times: Any) -> tuple[Any, ErrorEstimate]:
        limits: tuple[Horizon, ...] = ()
        if times:
            stretches = count_stops(self.problem.reduced.network, params, times[0][-1])
            steps = self.max_steps or WORK_LIMIT // max(math.prod(self.problem.cells), 1000)
            limits = (Horizon(stretches, steps),)
        return _each_point(self.solver, self.problem, limits, self.tolerance, params, init, times)


@functools.partial(jax.jit, static_argnums=0)
def _sides(problem: Setup, params: Mapping[str, Any], init: Any) -> Any:
    """Of the box around the region, at each point."""
    problem = dataclasses.replace(problem, reduced=problem.reduced.copied())
    regions = jax.vmap(functools.partial(region_of, problem))(params, init.astype(float))
    return regions.high - regions.low


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _each_point(
    solver: Callable[..., Any],
    problem: Setup,
    limits: tuple[Horizon, ...],
    tolerance: Any,
    params: Mapping[str, Any],
    init: Any,
    times: tuple[Any, ...],
) -> tuple[Any, ErrorEstimate]:
    problem = dataclasses.replace(problem, reduced=problem.reduced.copied())

    def solve(point: Any) -> Any:
        differentiable = through_jacobian(lambda inputs: solver(problem, *limits, *inputs))
        return differentiable((tolerance, *point, *times))

    params, init, times = jax.tree.map(lambda x: jnp.asarray(x, float), (params, init, times))
    # One point after another: each takes its own number of steps.
    return jax.lax.map(solve, (params, init))

"""The Fokker-Planck equation on so many cells, and the search for a number that will do."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.errors import Status, first_failure
from saltus.theory.contract import Answer, Inputs, LongRun, Params, Passage, Request, precision
from saltus.theory.fokker_planck import evolution, long_run
from saltus.theory.fokker_planck.domain import Setup, region_of
from saltus.theory.fokker_planck.error_estimate import ErrorEstimate
from saltus.theory.sizing import SweepPoint, Trials, stacked

WORK_LIMIT = 10**10
"""Without `max_steps`, a time course may take this many steps of one node."""
MOST_CELLS = 2**16
MOST_CELLS_IN_TIME = 2048
"""Along one axis: the time step shrinks with the square of the cell."""
CHEAP_TO_FACTOR = 2**14
"""A long-run solve on this many cells costs little more than compiling one on fewer."""
RARE_EXTINCTION = (
    "the law is resolved, but its extinction_rate is too small for the mesh and is NaN. Use "
    "sl.MasterEquation() for rare extinctions."
)
RARE_OUTCOME = (
    "an outcome is too rare for the mesh, so its mean time is NaN, and its probability is known "
    "only to be small. Use sl.MasterEquation() for rare outcomes."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Resolution:
    """Its feedback is an `ErrorEstimate`."""

    setup: Setup = dataclasses.field(metadata={"static": True})
    max_steps: int | None = dataclasses.field(metadata={"static": True})
    tolerance: float

    def with_cells(self, cells: Sequence[int] | np.ndarray, lattice: bool = False) -> "Resolution":
        setup = dataclasses.replace(self.setup, cells=tuple(map(int, cells)), lattice=lattice)
        return dataclasses.replace(self, setup=setup)

    def solve(self, request: Request, inputs: Inputs) -> Answer:
        setup = dataclasses.replace(self.setup, reduced=self.setup.reduced.copied())
        steps = self.max_steps or WORK_LIMIT // max(math.prod(setup.cells), 1000)
        tolerance, (params, start, *_) = jnp.asarray(self.tolerance), inputs
        if isinstance(request, Passage):
            if request.endless:
                arrivals, estimate = long_run.passage(setup, tolerance, params, start)
                return self._judged((arrivals, None), {}, estimate, RARE_OUTCOME)
            values, estimate = evolution.passage(setup, steps, tolerance, inputs)
            return self._judged(values, {}, estimate, RARE_OUTCOME)
        if isinstance(request, LongRun):
            (law, rate), estimate = long_run.stationary(setup, tolerance, params, start)
            fields = {"extinction_rate": rate} if request.given else {}
        else:
            (law, estimate), fields = evolution.statistics(setup, steps, inputs), {}
        fields |= {name: getattr(law, name) for name in ("nodes", "density", "node_probability")}
        return self._judged(law.moments, fields, estimate, RARE_EXTINCTION)

    def _judged(
        self, values: object, fields: dict[str, Array], estimate: ErrorEstimate, omission: str
    ) -> Answer:
        unresolved = ~(estimate.error <= self.tolerance)
        status = first_failure((True, estimate.failure), (unresolved, Status.SOLVER_FAILED))
        return Answer(values, status, fields, {omission: jnp.asarray(estimate.omitted)}, estimate)


def first_try(
    solver: Resolution, request: Request, points: Sequence[SweepPoint], may_refine: bool
) -> Resolution:
    """The mesh of a plane that is likeliest to do, since each one tried must be compiled."""
    cells = np.array(solver.setup.cells)
    if len(cells) == 1:
        return solver
    with precision():
        sides = np.asarray(_sides(solver.setup, *stacked([(p.params, p.start) for p in points])))
    sides = sides.max(axis=0)
    lattice = 2 ** np.ceil(np.log2(np.maximum(sides, 16)))
    if not may_refine:
        # With more cells than that, half as many still see every count.
        return solver.with_cells(
            cells, bool((sides <= cells).all() and (cells < 2 * lattice).any())
        )
    if lattice.prod() <= (CHEAP_TO_FACTOR if request.endless else MOST_CELLS):
        return solver.with_cells(lattice, lattice=True)
    return solver if request.endless or "t" in points[0].guessed else solver.with_cells(2 * cells)


def refined(
    solver: Resolution, request: Request, trials: Trials, target: float, may_refine: bool
) -> tuple[Resolution, np.ndarray]:
    """More cells until the error is under `target`, or none would help. Also returns the error."""
    while True:
        error, failure, refine, _ = trials.solve(solver, trials.points).feedback
        coarse, cells = (
            (error > target) | (failure == Status.TRUNCATED),
            np.array(solver.setup.cells),
        )
        if not coarse.any() or not np.isin(failure, (Status.OK, Status.TRUNCATED)).all():
            return solver, error
        if not may_refine:
            sizes = [cells] * solver.setup.lattice  # it may yet agree with half the cells
        elif solver.setup.lattice and (2 * cells).prod() <= MOST_CELLS:
            sizes = [np.maximum(2 * cells, 64)]
        else:
            # Each new size is compiled afresh, so skip one that is unlikely to be enough.
            factors = (4, 2) if error.max() > 6 * target else (2,)
            sizes = [cells * factor ** refine[coarse].max(axis=0) for factor in factors]
            longest = MOST_CELLS if request.endless else MOST_CELLS_IN_TIME
            sizes = [n for n in sizes if n.max() <= longest and n.prod() <= MOST_CELLS]
        if not sizes:
            return solver, error
        solver = solver.with_cells(sizes[0])
        if may_refine:  # it may now have room for a node at every count
            solver = first_try(solver, request, trials.points, may_refine=False)


@functools.partial(jax.jit, static_argnums=0)
def _sides(setup: Setup, params: Params, starts: Array) -> Array:
    """Of the box around the region, at each point."""
    setup = dataclasses.replace(setup, reduced=setup.reduced.copied())
    regions = jax.vmap(functools.partial(region_of, setup))(params, starts)
    return regions.high - regions.low

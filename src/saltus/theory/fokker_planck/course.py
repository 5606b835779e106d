"""The law in time: explicit steps that keep it non-negative, on a mesh that moves with it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.theory import schedule
from saltus.theory.contract import Arrivals
from saltus.theory.fokker_planck import moving_mesh, scheme
from saltus.theory.fokker_planck.domain import (
    Region,
    Setup,
    ahead_of,
    outcome_at_start,
    region_of,
)
from saltus.theory.fokker_planck.error_estimate import (
    EDGE_LIMIT,
    INVALID_LIMIT,
    ErrorEstimate,
    compared,
    disagreement,
    estimate,
    largest,
    need_of_cells,
    omits_a_time,
)
from saltus.theory.fokker_planck.mesh import Mesh, MeshLaw, fitted_window, law_on_mesh
from saltus.theory.fokker_planck.moving_mesh import transport
from saltus.theory.markov.long_run import arrivals_from

ALL_ARRIVED = 1e-18
STEP_COST = 50
"""Planning a step costs about as much as this many of its stages."""


class Watch(NamedTuple):
    """What is kept to judge the solve by."""

    stages: Any
    edge: Any
    invalid: Any
    bad_event: Any
    diffusion: Any
    """The time integral of `scheme.added_diffusion`."""
    reach: Any
    """The largest probability that each node has held."""
    beyond_mesh: Any
    """The outcomes that paths might have reached, had the mesh gone further."""


class State(NamedTuple):
    stretch: Any
    """The row of the timetable."""
    elapsed: Any
    """Since the stretch began: the first steps after an event are too short to add to t."""
    pace: Any
    """How many times longer than usual the next step may be."""
    region: Region
    window: Any
    law: Any
    """Given that no stop has been reached."""
    survival: Any
    arrived: Any
    """By outcome: the probability so far, and the same weighted by time; (2, outcomes)."""
    watch: Watch


class Horizon(NamedTuple):
    """The static limits of a time course."""

    stretches: int
    max_steps: int


def statistics(
    problem: Setup, horizon: Horizon, _: Any, params: Mapping[str, Any], start: Any, times: Any
) -> tuple[MeshLaw, ErrorEstimate]:
    def report(problem: Setup, state: State, params: Mapping[str, Any], t: Any) -> MeshLaw:
        mesh = Mesh.uniform(state.window, problem.cells)
        return law_on_mesh(problem, state.region, mesh, state.law, params, t)

    fine, coarse, judge = _on_two_meshes(problem, horizon, report, params, start, times)
    return fine, judge(disagreement(fine, coarse), undefined=fine.undefined())


def passage(
    problem: Setup,
    horizon: Horizon,
    tolerance: Any,
    params: Mapping[str, Any],
    start: Any,
    times: Any,
) -> tuple[tuple[Arrivals, Any], ErrorEstimate]:
    """The arrivals up to the last of `times`, and the survival at each."""

    def arrivals(arrived: Any, survival: Any) -> Arrivals:
        return arrivals_from(arrived[-1, 0], arrived[-1, 1], survival[-1])

    fine, coarse, judge = _on_two_meshes(problem, horizon, _tally, params, start, times)
    answer, error = compared(arrivals(*fine), arrivals(*coarse), tolerance)
    return (answer, fine[1]), judge(largest(error, fine[1] - coarse[1]), answer)


def survival(
    problem: Setup, horizon: Horizon, _: Any, params: Mapping[str, Any], start: Any, times: Any
) -> tuple[Any, ErrorEstimate]:
    fine, coarse, judge = _on_two_meshes(problem, horizon, _tally, params, start, times)
    return fine[1], judge(largest(fine[1] - coarse[1]))


def _tally(_: Setup, state: State, *__: Any) -> tuple[Any, Any]:
    return state.arrived, state.survival


def _on_two_meshes(
    problem: Setup,
    horizon: Horizon,
    report: Callable[..., Any],
    params: Mapping[str, Any],
    start: Any,
    times: Any,
) -> tuple[Any, Any, Callable[..., ErrorEstimate]]:
    """(fine reports, coarse reports, a function from their disagreement to the verdict)."""
    table = schedule.timetable(problem.reduced.network, params, times[-1], horizon.stretches)
    inputs = table, start, times
    last, fine = _evolve(problem, horizon, report, *inputs)
    rough, coarse = _evolve(problem.reference(), horizon, report, *jax.lax.stop_gradient(inputs))
    watch = jax.lax.stop_gradient(last.watch)
    failures = {
        Status.EVENT_LOOP: (table.status != Status.OK).any(),
        Status.INVALID_PROPENSITY: watch.invalid > INVALID_LIMIT,
        Status.INVALID_COUNT: watch.bad_event > INVALID_LIMIT,
        Status.STALLED: ~(watch.stages < horizon.max_steps),
        Status.TRUNCATED: watch.edge > EDGE_LIMIT,
    }
    need = need_of_cells(problem, rough.watch.diffusion, watch.reach)

    def judge(
        error: Any, arrivals: Arrivals | None = None, undefined: Any = False
    ) -> ErrorEstimate:
        omitted = arrivals is not None and omits_a_time(arrivals, watch.beyond_mesh)
        return estimate(error, failures | {Status.UNPHYSICAL: undefined}, need, omitted)

    return fine, coarse, judge


def _evolve(
    problem: Setup,
    horizon: Horizon,
    report: Callable[..., Any],
    table: schedule.Timetable,
    start: Any,
    times: Any,
) -> tuple[State, Any]:
    def reach(state: State, t: Any) -> tuple[State, Any]:
        final = table.stretch_of(t)

        def duration(state: State) -> Any:
            end = jnp.where(state.stretch < final, table.time[state.stretch + 1], t)
            return end - table.time[state.stretch]

        def unfinished(state: State) -> Any:
            alive = (state.watch.stages < horizon.max_steps) & (state.survival > 0)
            return alive & ((state.stretch < final) | (state.elapsed < duration(state)))

        def step(state: State) -> State:
            return _step(problem, horizon, table, state, duration(state))

        def step_or_cross(state: State) -> State:
            within = state.elapsed < duration(state)
            return jax.lax.cond(within, step, lambda s: _cross(problem, table, s), state)

        state = jax.lax.while_loop(
            unfinished, step_or_cross if len(table.time) > 1 else step, state
        )
        return state, report(problem, state, table.row(state.stretch).params, t)

    return jax.lax.scan(reach, _initial(problem, table.row(0), start), times)


def _initial(problem: Setup, row: schedule.Timetable, start: Any) -> State:
    start = schedule.jump(problem.reduced.network, row, start)
    region = region_of(problem, row.params, start)
    point = start[problem.reduced.independent]
    window = fitted_window(problem, region, jnp.stack([point, point]))
    law = Mesh.uniform(window, problem.cells).deposit(point, 1.0)
    zero = jnp.zeros((), law.dtype)
    negative = (start < 0).any().astype(law.dtype)
    none = jnp.zeros(problem.outcomes, bool)
    watch = Watch(zero, zero, zero, negative, jnp.zeros_like(window), jnp.zeros_like(law), none)
    met = (outcome_at_start(problem, region) == np.arange(problem.outcomes)).astype(law.dtype)
    arrived = jnp.stack([met, 0 * met])
    return State(jnp.int32(0), zero, zero + 1, region, window, law, 1 - met.sum(), arrived, watch)


def _step(
    problem: Setup, horizon: Horizon, table: schedule.Timetable, state: State, duration: Any
) -> State:
    """One step, with the rates frozen at its middle."""
    row, region, plane = table.row(state.stretch), state.region, problem.reduced
    t, left = row.time + state.elapsed, duration - state.elapsed
    now = jnp.maximum(t, row.stop.after)
    step, wanted = moving_mesh.plan_step(
        problem, region, row.params, state.window, state.law, now, left, state.pace
    )
    last = step >= left
    step = jnp.where(last, left, step)
    window, mesh, travel = moving_mesh.moved(problem, region, state.window, wanted)
    field = scheme.coefficients_on(problem, region, mesh, row.params, t + step / 2)
    flow = transport(plane, mesh, field, travel / step)
    law, stages = flow.advance(state.law, step, horizon.max_steps - state.watch.stages)

    old = state.watch
    watch = old._replace(
        stages=old.stages + stages + STEP_COST,
        edge=jnp.maximum(old.edge, state.survival * law.sum(where=mesh.at_open_edge(region))),
        invalid=jnp.maximum(old.invalid, state.survival * law.sum(where=field.invalid)),
    )
    if problem.lattice:  # it must not move or stretch, as it would for a region that outgrew it
        watch = watch._replace(edge=watch.edge + (travel.any() | ~mesh.sees_every_count()))
    if problem.boundaries:
        ahead = ahead_of(problem, region, mesh.open_sides(region, law > 0))
        watch = watch._replace(beyond_mesh=old.beyond_mesh | ahead)
    if plane.dimension == 2:
        diffusion = step * scheme.added_diffusion(plane, mesh, flow.fluxes(law), field, law)
        watch = watch._replace(
            diffusion=old.diffusion + diffusion, reach=jnp.maximum(old.reach, law)
        )
        pace = moving_mesh.next_pace(problem, state.pace, (state.window, state.law), (window, law))
        state = state._replace(pace=jnp.where(last, jnp.minimum(pace, state.pace), pace))
    state = state._replace(
        elapsed=jnp.where(last, duration, state.elapsed + step),
        window=window,
        law=law / law.sum(),
        watch=jax.lax.stop_gradient(watch),
    )
    return _collect(problem, state, field.outcome, t + step / 2)


def _collect(problem: Setup, state: State, outcome: Any, t: Any) -> State:
    """Take what has reached a stop out of the law, as having arrived at time `t`."""
    if not problem.boundaries:
        return state
    shares = jnp.stack([state.law.sum(where=outcome == k) for k in range(problem.outcomes)])
    remaining = state.law.sum(where=outcome < 0)
    survival = state.survival * remaining
    return state._replace(
        law=jnp.where(outcome < 0, state.law, 0.0) / jnp.where(remaining > 0, remaining, 1.0),
        survival=jnp.where(survival < ALL_ARRIVED, 0.0, survival),
        arrived=state.arrived + state.survival * jnp.stack([shares, shares * t]),
    )


def _cross(problem: Setup, table: schedule.Timetable, state: State) -> State:
    """Enter the next stretch, and move the law to wherever its events send it."""
    plane, row = problem.reduced, table.row(state.stretch + 1)
    zero = jnp.zeros_like(state.elapsed)
    state = state._replace(stretch=state.stretch + 1, elapsed=zero, pace=zero + 1)
    if not any(name in plane.network.species_index for e in plane.network.events for name in e.set):
        return state._replace(
            region=region_of(problem, row.params, state.region.start, state.region.origin)
        )
    nodes = Mesh.uniform(state.window, problem.cells).nodes().reshape(state.law.size, -1)
    counts = schedule.jump(plane.network, row, state.region.origin + nodes @ plane.link.T)
    mass, points = state.law.ravel(), counts[:, plane.independent]
    mean = mass @ counts
    # The law must still lie on one plane: an event may change a conserved total, but not spread it.
    stray = jnp.abs(plane.origin(counts - mean)).max(axis=1) > 0.01 + 1e-5 * mean.max()
    bad = mass.sum(where=stray | ~(counts > -0.5).all(axis=1))
    region = region_of(problem, row.params, state.region.start, plane.origin(mean))
    window = fitted_window(problem, region, jnp.stack([points.min(axis=0), points.max(axis=0)]))
    return state._replace(
        region=region,
        window=window,
        law=Mesh.uniform(window, problem.cells).deposit(points, mass),
        watch=state.watch._replace(bad_event=jnp.maximum(state.watch.bad_event, bad)),
    )

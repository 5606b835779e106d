"""Questions with no time axis: the stationary and quasi-stationary laws, and first passage."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.theory.fokker_planck import scheme
from saltus.theory.fokker_planck.elimination import (
    NOTHING,
    Factors,
    factor_band,
    factor_line,
    is_something,
    log,
    log_sum,
)
from saltus.theory.fokker_planck.mesh import Mesh, fitted_window
from saltus.theory.fokker_planck.region import (
    Problem,
    Region,
    ahead_of,
    infinity,
    outcome_at_start,
    region_of,
)
from saltus.theory.fokker_planck.summary import Summary, disagreement, summarise
from saltus.theory.fokker_planck.verdict import (
    EDGE_LIMIT,
    INVALID_LIMIT,
    Verdict,
    largest,
    need_of_cells,
    relative,
    verdict,
)
from saltus.theory.fokker_planck.zoom import PLANE_DEPTH, tied_to_walls, zoom

MAX_ITERATIONS = 500
RARE = 1e-4
"""An outcome less likely than this is held to an absolute error, and not a relative one."""


class Chain(NamedTuple):
    """The scheme on one mesh, ready to solve with. Its vectors are flat, and logarithms."""

    problem: Problem
    region: Region
    mesh: Mesh
    field: scheme.Field
    factors: Factors

    def flat(self, values: Any) -> Any:
        return values.ravel(_order(self.mesh))

    def shaped(self, values: Any) -> Any:
        return values.reshape(self.mesh.shape, order=_order(self.mesh))

    def source(self) -> Any:
        start = self.region.start[self.problem.plane.coordinates]
        # A share of zero has no logarithm, and would lose the derivative by the start.
        return self.flat(log(self.mesh.deposit(start, 1.0, least=1e-14)))

    def far_out(self) -> Any:
        return self.flat(self.mesh.nodes().max(axis=-1) > infinity(self.region.low.dtype) / 100)

    def interest(self, occupation: Any) -> Any:
        """What the mesh must cover of a journey: its start, its way and its ends."""
        way = jnp.where(self.factors.root, NOTHING, occupation)
        way = jnp.where(is_something(way), way - way.max(), occupation)
        return jnp.where(is_something(self.source()), jnp.maximum(way, 1 - PLANE_DEPTH), way)

    def health(self, law: Any) -> tuple[Any, Any, Any]:
        """Of a law: its share at open edges, its share on invalid nodes, and its need of cells."""
        law = self.shaped(jnp.exp(law - log_sum(law)))
        need = jnp.ones(1, law.dtype)
        if law.ndim == 2:
            plane = self.problem.plane
            rates = scheme.central_rates(plane, self.mesh, self.field)
            diffusion = scheme.added_diffusion(plane, self.mesh, rates * law, self.field, law)
            need = need_of_cells(self.problem, diffusion, law)
        edge = self.mesh.at_open_edge(self.region)
        outgrown = self.problem.lattice and ~self.mesh.sees_every_count()
        return law.sum(where=edge) + outgrown, law.sum(where=self.field.invalid), need


def _order(mesh: Mesh) -> Any:
    """Running along the shorter axis first makes the band narrower."""
    return "C" if mesh.shape[-1] <= mesh.shape[0] else "F"


def chain_on(problem: Problem, region: Region, mesh: Mesh, params: Mapping[str, Any]) -> Chain:
    field = scheme.field_on(problem, region, mesh, params, 0.0)
    if problem.plane.dimension == 1:
        factor, exponent = scheme.fitted_log_rates(mesh, field)
        up, down = jnp.where(factor > 0, log(factor) - exponent, NOTHING)
        escapes = (mesh.axes[0][-1] >= infinity(up.dtype)) & (field.drift[-1, 0] > 0)
        factors = factor_line(up, down.at[-1].set(jnp.where(escapes, NOTHING, down[-1])))
    else:
        order = _order(mesh)
        strides = np.array([mesh.shape[1], 1] if order == "C" else [1, mesh.shape[0]])
        rates = scheme.central_rates(problem.plane, mesh, field)
        flat = rates.reshape(len(rates), -1, order=order)
        factors = factor_band(flat, scheme.offsets_of(problem.plane) @ strides)
    return Chain(problem, region, mesh, field, factors)


def _on_two_meshes(
    solve: Callable[[Chain, Mapping[str, Any]], tuple[Any, Any]],
    problem: Problem,
    params: Mapping[str, Any],
    start: Any,
) -> tuple[Any, Any]:
    """(fine, coarse) answers. `solve` returns what `zoom` needs."""
    region = region_of(problem, params, start)
    fixed_region, fixed_params = jax.lax.stop_gradient((region, params))

    reference = problem.reference()

    def rough(mesh: Mesh) -> tuple[Any, Any]:
        return solve(chain_on(reference, fixed_region, mesh, fixed_params), fixed_params)

    if problem.lattice:
        box = jnp.stack([region.low, region.high])
        mesh = Mesh.uniform(fitted_window(problem, region, box), problem.cells)
        coarse = rough(jax.lax.stop_gradient(mesh))[1]
    else:
        mesh, coarse = zoom(reference, fixed_region, rough)
        mesh = tied_to_walls(mesh.halved(), region)
    return solve(chain_on(problem, region, mesh, params), params)[1], coarse


def stationary(
    problem: Problem, tolerance: Any, params: Mapping[str, Any], start: Any
) -> tuple[tuple[Summary, Any], Verdict]:
    """The long-run law given that no stop is reached, and the rate at which one is."""
    (summary, rate, checks), (rough, rough_rate, _) = _on_two_meshes(
        _long_run_law, problem, params, start
    )
    escaped, unsettled, edge, invalid, need = checks
    # The rate can hang on a tail that is too thin to matter to the law.
    resolved = relative(rate, rough_rate) <= tolerance
    if problem.plane.dimension == 2:
        resolved &= rate > 0
    failures = {
        Status.INVALID_PROPENSITY: invalid > INVALID_LIMIT,
        Status.NOT_STATIONARY: (escaped > 1e-25) | (unsettled > 1e-4),
        Status.TRUNCATED: edge > EDGE_LIMIT,
        Status.UNPHYSICAL: summary.undefined(),
    }
    answer = summary, jnp.where(resolved, rate, jnp.nan)
    omitted = ~resolved & bool(problem.stops)
    return answer, verdict(disagreement(summary, rough), failures, need, omitted)


def _long_run_law(chain: Chain, params: Mapping[str, Any]) -> tuple[Any, Any]:
    factors, source = chain.factors, chain.source()
    running = chain.flat(chain.field.outcome < 0)
    if chain.problem.stops:
        noisy = chain.flat(chain.field.diffusion.sum(axis=-1) > 0)
        inside = is_something(log_sum(source, running))
        source = jnp.where(inside, source, jnp.where(noisy, 0.0, NOTHING))
    occupation = factors.occupation(source)
    weights = jnp.where(factors.root & running, occupation, NOTHING)
    lasting = is_something(weights.max())
    law = factors.equilibrium(weights - jnp.where(lasting, log_sum(weights), 0.0))
    rate = unsettled = jnp.zeros((), law.dtype)
    if chain.problem.stops:
        quasi, rate, unsettled = _quasi_stationary(factors, source, skip=lasting)
        law = jnp.where(lasting, law, quasi)
        unsettled += ~is_something(log_sum(law, running))
    law -= log_sum(law)
    transient = lasting & (is_something(source) & ~is_something(law)).any()
    journey = jnp.where(transient, chain.interest(occupation), NOTHING)
    interest = jnp.maximum(law - law.max(), journey)
    # A plane's far edge reflects, so what would escape for good shows only on the journey.
    visited = law if len(chain.mesh.shape) == 1 else interest
    escaped = jnp.exp(log_sum(visited, chain.far_out()))
    mass = chain.shaped(jnp.exp(law))
    summary = summarise(chain.problem, chain.region, chain.mesh, mass, params, 0.0)
    return chain.shaped(interest), (summary, rate, (escaped, unsettled, *chain.health(interest)))


def _quasi_stationary(factors: Factors, source: Any, skip: Any) -> tuple[Any, Any, Any]:
    """(law, rate of leaving, last change), by inverse iteration."""
    target = max(1e-10, 30 * float(jnp.finfo(source.dtype).eps))

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, law, _, _ = state
        time = jnp.where(factors.root, NOTHING, factors.occupation(law))
        lifetime = log_sum(time)
        new = jnp.where(is_something(time), time - lifetime, NOTHING)
        return count + 1, new, jnp.exp(-lifetime), jnp.abs(jnp.exp(new) - jnp.exp(law)).sum()

    zero = jnp.zeros((), source.dtype)
    state = 0, source, zero, jnp.where(skip, zero, 1.0)
    return jax.lax.while_loop(lambda s: (s[0] < MAX_ITERATIONS) & (s[3] > target), iterate, state)[
        1:
    ]


class Arrivals(NamedTuple):
    probability: Any
    """(outcomes,)."""
    mean_time_to: Any
    mean_time: Any
    censored: Any

    def compared(self, coarse: "Arrivals", tolerance: Any) -> tuple["Arrivals", Any]:
        """Without the mean time to any rare outcome that is unresolved; and the error."""
        times = relative(self.mean_time_to, coarse.mean_time_to)
        none = jnp.isnan(self.mean_time) & jnp.isnan(coarse.mean_time)
        error = largest(
            relative(self.probability, coarse.probability, RARE),
            jnp.where(self.probability > RARE, times, 0.0),
            jnp.where(none, self.probability, relative(self.mean_time, coarse.mean_time)),
            self.censored - coarse.censored,
        )
        kept = jnp.where(times <= tolerance, self.mean_time_to, jnp.nan)
        return self._replace(mean_time_to=kept), error

    def omitted(self, beyond_mesh: Any) -> Any:
        """Whether a mean time is NaN although paths arrive, or might if the mesh went further."""
        return (jnp.isnan(self.mean_time_to) & ((self.probability > 0) | beyond_mesh)).any()


def passage(
    problem: Problem, tolerance: Any, params: Mapping[str, Any], start: Any
) -> tuple[Arrivals, Verdict]:
    """The backward equation's answers at the start, for all outcomes at once, from its adjoint."""
    (fine, checks), (coarse, _) = _on_two_meshes(_arrivals, problem, params, start)
    remote, beyond_mesh, edge, invalid, need = checks
    arrivals, error = fine.compared(coarse, tolerance)
    failures = {
        Status.INVALID_PROPENSITY: invalid > INVALID_LIMIT,
        Status.NOT_STATIONARY: remote > EDGE_LIMIT,
        Status.OVERFLOW: jnp.isinf(fine.mean_time),
        Status.TRUNCATED: edge > EDGE_LIMIT,
    }
    met = outcome_at_start(problem, region_of(problem, params, start)) == np.arange(
        problem.outcomes
    )
    at_once = Arrivals(met * 1.0, jnp.where(met, 0.0, jnp.nan), 0.0, 0.0), Verdict(*[0.0] * 4)
    answer = arrivals, verdict(error, failures, need, arrivals.omitted(beyond_mesh))
    return jax.tree.map(functools.partial(jnp.where, met.any()), at_once, answer)


def _arrivals(chain: Chain, _: Mapping[str, Any]) -> tuple[Any, Any]:
    factors, outcome = chain.factors, chain.flat(chain.field.outcome)
    occupation = factors.occupation(chain.source())
    way = jnp.where(factors.root, NOTHING, occupation)
    # Starting afresh from every moment of the way weights each ending by the time it took.
    timed, remote = jax.vmap(factors.occupation)(
        jnp.stack([way, jnp.where(chain.far_out(), way, NOTHING)])
    )
    arrived = outcome >= 0
    kinds = jnp.vstack([outcome == np.arange(chain.problem.outcomes)[:, None], arrived])
    total = functools.partial(log_sum, where=kinds, axis=1)
    chance, time = total(occupation), total(timed)
    mean_time = jnp.where(is_something(chance), jnp.exp(time - chance), jnp.nan)
    censored = jnp.exp(log_sum(occupation, factors.root & ~arrived))
    arrivals = Arrivals(jnp.exp(chance[:-1]), mean_time[:-1], mean_time[-1], censored)
    remote = jnp.where(is_something(time[-1]), jnp.exp(total(remote) - time)[-1], 0.0)
    interest = chain.interest(occupation)
    visited = is_something(chain.shaped(occupation))
    beyond_mesh = ahead_of(
        chain.problem, chain.region, chain.mesh.open_sides(chain.region, visited)
    )
    return chain.shaped(interest), (arrivals, (remote, beyond_mesh, *chain.health(interest)))

"""From probabilities at the nodes to moments, histograms and densities."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.network.evaluate import evaluate
from saltus.network.kinetics import named_values
from saltus.theory.fokker_planck.mesh import Mesh, cell_widths, marginal
from saltus.theory.fokker_planck.region import Problem, Region
from saltus.theory.fokker_planck.verdict import largest
from saltus.theory.switches import steps_in


class Summary(NamedTuple):
    mean: Any
    covariance: Any
    histograms: dict[str, Any]
    """The last entry of each is the probability of a count above the limit."""
    nodes: Any
    density: Any
    node_probability: Any

    def undefined(self) -> Any:
        """Whether the law is finite but an observable is not."""
        return jnp.isfinite(self.node_probability).all() & ~jnp.isfinite(self.mean).all()


def summarise(
    problem: Problem, region: Region, mesh: Mesh, law: Any, params: Mapping[str, Any], t: Any
) -> Summary:
    network = problem.plane.network
    counts = region.origin + mesh.nodes().reshape(law.size, -1) @ problem.plane.link.T
    mass, columns = law.ravel() / law.sum(), [counts]
    for expr in network.observable_expressions.values():
        # A test such as X == 5 is about whole counts, and would hold at hardly any node.
        seen = jnp.maximum(jnp.round(counts) if any(steps_in(expr)) else counts, 0.0)
        value = evaluate(expr, named_values(network, seen, params), t)
        columns.append(jnp.where(mass > 0, value, 0.0))
    outputs = jnp.column_stack(columns)
    centre = jax.lax.stop_gradient(outputs[mass.argmax()])
    shift = mass @ (outputs - centre)
    deviation = outputs - centre - shift
    histograms = {
        name: _histogram(problem, region, mesh, mass.reshape(law.shape), name, limit)
        for name, limit in problem.histograms
    }
    density = _off_the_walls(mass.reshape(law.shape) / mesh.cell_sizes()).ravel()
    covariance = (deviation.T * mass) @ deviation
    return Summary(centre + shift, covariance, histograms, counts, density, mass)


def _off_the_walls(density: Any) -> Any:
    """What an end node holds beyond its neighbour's density sits on the wall itself."""
    for _ in range(density.ndim):
        density = density.at[0].min(density[1]).at[-1].min(density[-2]).T
    return density


def disagreement(fine: Summary, coarse: Summary) -> Any:
    """The largest difference in a mean, a covariance or a cumulative probability, made relative."""
    variance = jnp.diagonal(fine.covariance, axis1=-2, axis2=-1)
    scale = jnp.maximum(jnp.sqrt(variance + 0.01), 0.01 * jnp.abs(fine.mean))
    # At a wall the equation itself misses up to half a count of variance: no mesh need do better.
    spread = jnp.sqrt(variance + 10)
    errors = [
        (fine.mean - coarse.mean) / scale,
        (fine.covariance - coarse.covariance) / (spread[..., None] * spread[..., None, :]),
        *(jnp.cumsum(fine.histograms[k] - coarse.histograms[k], axis=-1) for k in fine.histograms),
    ]
    return largest(*errors, 0 * fine.density)


def _histogram(
    problem: Problem, region: Region, mesh: Mesh, law: Any, name: str, limit: int
) -> Any:
    """P(count = 0..limit), then P(count > limit): the density integrated around each count."""
    network = problem.plane.network
    species = network.species_index[name]
    link, origin = problem.plane.link[species], region.origin[species]
    counts = jnp.arange(limit + 1, dtype=law.dtype)
    if not link.any():
        return jnp.append(counts == jnp.round(origin), jnp.round(origin) > limit).astype(law.dtype)
    # A species that only changes in twos never has the counts in between.
    stride = 1 if network.events else int(np.gcd.reduce(network.stoichiometry[species]))
    phase = jnp.round(region.start[species]) % stride
    least, most = _range(problem, region, species)
    first = jnp.arange(limit + 2, dtype=law.dtype)
    first += (phase - first) % stride
    edges = jnp.where(first > most, jnp.inf, first - stride / 2)
    edges = jnp.where(first - stride < least, -jnp.inf, edges)
    nodes, gaps, mass = _projected(mesh, law, link)
    below = _mass_below(origin + nodes, gaps, mass, edges)
    above = _mass_below(-origin - nodes[::-1], gaps[::-1], mass[::-1], -edges)
    # Differences of the smaller tail keep the digits of a small probability.
    bins = jnp.where(below[1:] < above[:-1], jnp.diff(below), -jnp.diff(above))
    return jnp.maximum(jnp.append(bins, above[-1]), 0.0)


def _range(problem: Problem, region: Region, species: int) -> tuple[Any, Any]:
    """The least and the greatest count of a species at which no stop holds."""
    link, first_stop = problem.plane.link[species], len(region.origin)
    normals, offsets = region.normals[first_stop:], region.offsets[first_stop:]
    ratio = normals @ link / jnp.maximum((normals**2).sum(axis=1), 1.0)
    parallel = (jnp.abs(ratio[:, None] * normals - link) < 1e-5).all(axis=1)
    wall = region.origin[species] - ratio * offsets
    least = jnp.max(wall + 0.5, where=parallel & (ratio > 0), initial=0.0)
    return least, jnp.min(wall - 0.5, where=parallel & (ratio < 0), initial=jnp.inf)


def _projected(mesh: Mesh, law: Any, link: np.ndarray) -> tuple[Any, Any, Any]:
    """(nodes, gaps, mass) of the law of `link @ y`, in increasing order."""
    if np.count_nonzero(link) == 1:
        axis = int(np.flatnonzero(link)[0])
        scale, order = link[axis], int(np.sign(link[axis]))
        line = scale * mesh.axes[axis], abs(scale) * mesh.gaps[axis], marginal(law, axis)
        return line[0][::order], line[1][::order], line[2][::order]
    ratio = Fraction(link[0] / abs(link[1])).limit_denominator(1000)
    whole = np.array([ratio.numerator, ratio.denominator * int(np.sign(link[1]))])
    level = np.tensordot(whole, np.indices(law.shape), 1)
    gap = mesh.gaps[0][0] * abs(link[1]) / ratio.denominator
    nodes = mesh.window[0] @ link + gap * np.arange(level.min(), level.max() + 1)
    mass = jnp.zeros_like(nodes).at[level - level.min()].add(law)
    return nodes, jnp.full(len(nodes) - 1, gap), mass


def _mass_below(nodes: Any, gaps: Any, mass: Any, x: Any) -> Any:
    """The integral up to `x` of a density that is linear between nodes, plus atoms at its ends."""
    widths = cell_widths(gaps)
    density = _off_the_walls(mass / widths)
    before = jnp.cumsum(gaps * (density[:-1] + density[1:]) / 2)
    before = mass[0] - density[0] * widths[0] + jnp.append(0.0, before)
    cell = jnp.clip(jnp.searchsorted(nodes, x) - 1, 0, len(gaps) - 1)
    outside = (x <= nodes[0]) | (x > nodes[-1])
    into = jnp.where(outside, 0.0, x - nodes[cell])
    slope = (density[cell + 1] - density[cell]) / gaps[cell]
    inside = before[cell] + into * (density[cell] + slope * into / 2)
    return jnp.where(outside, x > nodes[-1], inside)

"""Meshes for long-run questions, found by zooming in from the whole region.

A coarse mesh overstates the spread of a law, so what it finds empty can be dropped. The search is
part of the compiled solve, and so follows the parameters under any transformation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from saltus.theory.fokker_planck.mesh import Mesh, fitted_window
from saltus.theory.fokker_planck.region import Problem, Region

MAX_PASSES = 60
PLANE_DEPTH = 16.0
"""A plane's mesh leaves out what is less likely than exp(-PLANE_DEPTH) times the peak."""


def zoom(
    problem: Problem, region: Region, solve: Callable[[Mesh], tuple[Any, Any]]
) -> tuple[Mesh, Any]:
    """The mesh on which to solve, and the answer on it. Nothing here may carry a gradient.

    `solve(mesh)` returns the logarithm of how much each node matters, at most 0, and an answer.
    """
    line = problem.plane.dimension == 1
    box = jnp.stack([region.low, region.high])
    if line:
        first = _graded(region, problem.cells[0])
    else:
        first = Mesh.uniform(fitted_window(problem, region, box), problem.cells)

    def improve(search: tuple[Any, ...]) -> tuple[Any, ...]:
        passes, _, mesh, _, _ = search
        interest, answer = solve(mesh)
        better = (_better_line if line else _better_plane)(problem, region, mesh, interest)
        low, high = mesh.window
        settled = (jnp.abs(better.window - mesh.window) <= 0.07 * (high - low)).all()
        return passes + 1, settled & (passes >= (3 if line else 0)), better, mesh, answer

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, first)[1])
    search = jax.lax.while_loop(
        lambda search: ~search[1] & (search[0] < MAX_PASSES),
        improve,
        (0, False, first, first, blank),
    )
    return search[3:]


def tied_to_walls(mesh: Mesh, region: Region) -> Mesh:
    """The same mesh, but one that follows the walls it touches when differentiated."""
    box = jnp.stack([region.low, region.high])
    fixed = jax.lax.stop_gradient(box)
    shift = jnp.where(mesh.window == fixed, box - fixed, 0.0)
    axes, gaps = [], []
    for axis, gap, (low, high) in zip(mesh.axes, mesh.gaps, shift.T, strict=True):
        stretch = (high - low) / (axis[-1] - axis[0])
        axes.append(axis + low + (axis - axis[0]) * stretch)
        gaps.append(gap * (1 + stretch))
    return Mesh(tuple(axes), tuple(gaps))


def _margins(region: Region) -> tuple[Any, Any]:
    """How near each wall the spacing stops shrinking: a fraction of a count, or the rounding."""
    rounding = 1000 * jnp.finfo(region.low.dtype).eps
    low, high = (jnp.maximum(0.05, rounding * wall[0]) for wall in (region.low, region.high))
    return low, high


def _log_odds(region: Region, x: Any) -> Any:
    """A coordinate that is the logarithm of the distance to a wall, near either."""
    low, high = _margins(region)
    return jnp.log(x - region.low[0] + low) - jnp.log(region.high[0] - x + high)


def _graded(region: Region, cells: int) -> Mesh:
    (low,), (high,), margins = region.low, region.high, _margins(region)
    odds = jnp.linspace(_log_odds(region, low), _log_odds(region, high), cells + 1)
    nodes = low - margins[0] + (high - low + sum(margins)) * jax.nn.sigmoid(odds)
    return Mesh.line(nodes.at[0].set(low).at[-1].set(high))


def _span(matters: Any, spare: int) -> tuple[Any, Any]:
    """The first and last indices that matter, widened by `spare`; they may be out of range."""
    return matters.argmax() - spare, len(matters) - 1 - matters[::-1].argmax() + spare


def _better_line(problem: Problem, region: Region, mesh: Mesh, interest: Any) -> Mesh:
    """Nodes shared among even spacing, the layers at the walls, and where the probability is."""
    (nodes,), (gaps,) = mesh
    first, last = _span(interest > jnp.log(jnp.finfo(nodes.dtype).tiny), 3)
    first, last = jnp.maximum(first, 0), jnp.minimum(last, len(gaps))
    kept = (jnp.arange(len(gaps)) >= first) & (jnp.arange(len(gaps)) < last)
    low, high = _margins(region)
    middle = nodes[:-1] + gaps / 2
    graded = gaps / (middle - region.low + low) + gaps / (region.high - middle + high)
    # The cube root of a density is the spacing that minimises a second-order error.
    inner = jnp.pad(interest[1:-1], 1, mode="edge")
    crowded = jnp.exp((jnp.logaddexp(inner[:-1], inner[1:]) - inner.max()) / 3) * graded ** (2 / 3)
    parts = jnp.where(kept, jnp.stack([gaps, graded, crowded]), 0.0)
    shares = jnp.array([0.3, 0.3, 0.4]) @ (parts / parts.sum(axis=1, keepdims=True))
    rank = jnp.append(0.0, jnp.cumsum(shares))
    spaced = jnp.interp(jnp.linspace(0, rank[-1], len(nodes)), rank, nodes)
    better = Mesh.line(spaced.at[0].set(nodes[first]).at[-1].set(nodes[last]))
    # An atom would draw nodes together until they could not be told apart.
    distinct = better.gaps[0] > 2 * jnp.finfo(nodes.dtype).eps * (jnp.abs(better.axes[0][1:]) + 1)
    return jax.tree.map(lambda new, old: jnp.where(distinct.all(), new, old), better, mesh)


def _better_plane(problem: Problem, region: Region, mesh: Mesh, interest: Any) -> Mesh:
    sides = []
    for axis, (nodes, gaps) in enumerate(zip(*mesh, strict=True)):
        first, last = _span((interest > -PLANE_DEPTH).any(axis=1 - axis), 1)
        growth = len(gaps) / 4
        span = (
            jnp.where(first < 0, -growth, first),
            jnp.where(last > len(gaps), last + growth, last),
        )
        sides.append(nodes[0] + gaps[0] * jnp.stack(span))
    return Mesh.uniform(fitted_window(problem, region, jnp.stack(sides, axis=1)), problem.cells)

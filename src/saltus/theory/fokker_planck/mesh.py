"""A rectangular mesh with nodes on its edges, and the window of the region that it covers."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.theory.fokker_planck.region import Problem, Region

NARROWEST = 16.0
"""No window is narrower, in counts: finer detail means nothing, and would shorten time steps."""


class Mesh(NamedTuple):
    """Each node owns the cell that reaches halfway to its neighbours."""

    axes: tuple[Any, ...]
    gaps: tuple[Any, ...]
    """Kept apart from `axes`, whose differences are rounded when the counts are large."""

    @classmethod
    def uniform(cls, window: Any, cells: tuple[int, ...]) -> "Mesh":
        """`window` holds the low corner and the high corner, (2, dimension)."""
        sides = list(zip(*window, cells, strict=True))
        return cls(
            tuple(jnp.linspace(low, high, n + 1) for low, high, n in sides),
            tuple(jnp.full(n, (high - low) / n) for low, high, n in sides),
        )

    @classmethod
    def line(cls, nodes: Any) -> "Mesh":
        return cls((nodes,), (jnp.diff(nodes),))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def window(self) -> Any:
        return jnp.array([[axis[end] for axis in self.axes] for end in (0, -1)])

    def nodes(self) -> Any:
        """(*shape, dimension)."""
        return jnp.stack(jnp.meshgrid(*self.axes, indexing="ij"), axis=-1)

    def steps(self) -> tuple[Any, Any]:
        """The gaps to the next node up and down each axis, both (*shape, dimension)."""
        up, down = (
            Mesh(tuple(jnp.pad(gap, pad, mode="edge") for gap in self.gaps), ()).nodes()
            for pad in ((0, 1), (1, 0))
        )
        return up, down

    def cell_sizes(self) -> Any:
        return functools.reduce(jnp.outer, map(cell_widths, self.gaps))

    def sees_every_count(self) -> Any:
        """Whether this is a plane whose cells are at most one count wide.

        At one count the scheme on a still mesh is the master equation, and below that it moves
        towards the diffusion.
        """
        return (len(self.gaps) == 2) & (jnp.stack([gap[0] for gap in self.gaps]) <= 1 + 1e-6).all()

    def halved(self) -> "Mesh":
        """The mesh with a new node in the middle of every gap."""
        axes = tuple(
            jnp.append(jnp.stack([axis[:-1], axis[:-1] + gap / 2], axis=1).ravel(), axis[-1])
            for axis, gap in zip(self.axes, self.gaps, strict=True)
        )
        return Mesh(axes, tuple(jnp.repeat(gap / 2, 2) for gap in self.gaps))

    def deposit(self, points: Any, mass: Any, least: float = 0.0) -> Any:
        """Share the `mass` at each of `points` among the nodes around it, keeping its mean.

        Away from the edges each of those nodes gets at least the share `least`.
        """
        corners: list[tuple[tuple[Any, ...], Any]] = [((), mass)]
        for i, (axis, gap) in enumerate(zip(self.axes, self.gaps, strict=True)):
            x = points[..., i]
            cell = jnp.clip(jnp.searchsorted(axis, x, side="right") - 1, 0, len(gap) - 1)
            share = (x - axis[cell]) / (axis[cell + 1] - axis[cell])
            share = jnp.where((x < axis[0]) | (x > axis[-1]), x > axis[-1], share)
            share += jnp.where((cell > 0) & (share < least), least, 0.0)
            sides = (cell, 1 - share), (cell + 1, share)
            corners = [((*at, k), m * part) for at, m in corners for k, part in sides]
        law = jnp.zeros(self.shape, points.dtype)
        for at, part in corners:
            law = law.at[at].add(part)
        return law

    def at_open_edge(self, region: Region) -> Any:
        """The nodes at which the mesh ends although the region goes on."""
        low, high = self.window
        index = jnp.stack(jnp.indices(self.shape), axis=-1)
        short = (index == 0) & (low > region.low)
        return (short | ((index == jnp.array(self.shape) - 1) & (high < region.high))).any(axis=-1)

    def open_sides(self, region: Region, visited: Any) -> Any:
        """The sides, (low and high, dimension), that are short of a wall and have been visited."""
        low, high = self.window
        ends = [marginal(visited, axis)[np.array([0, -1])] > 0 for axis in range(visited.ndim)]
        return jnp.stack(ends, axis=1) & jnp.stack([low > region.low, high < region.high])


def cell_widths(gaps: Any) -> Any:
    return (jnp.pad(gaps, (0, 1)) + jnp.pad(gaps, (1, 0))) / 2


def marginal(law: Any, axis: int) -> Any:
    return law if law.ndim == 1 else law.sum(axis=1 - axis)


def fitted_window(problem: Problem, region: Region, wanted: Any) -> Any:
    """The window nearest to `wanted` that suits the cells and the walls.

    It carries no gradient, except that an edge on a wall moves with the wall.
    """
    wanted, box = jax.lax.stop_gradient((wanted, jnp.stack([region.low, region.high])))
    low, high = jnp.clip(wanted, *box)
    cells = jnp.array(problem.cells, low.dtype)
    rounding = 16 * cells * jnp.finfo(low.dtype).eps * high
    width = jnp.maximum(high - low, jnp.maximum(NARROWEST, rounding))
    whole = box[1] - box[0] <= jnp.maximum(width, 2 * NARROWEST)
    small = (len(cells) == 2) & (box[1] - box[0] <= cells).all()
    width = jnp.where(whole | small, region.high - region.low, width)
    if problem.square or problem.lattice:
        gap = (width / cells).max()
        # A wall at a whole count must not fall between nodes that are closer than that.
        per_count = 1.0 if problem.lattice else jnp.maximum(jnp.floor(1 / gap + 1e-6), 1.0)
        width = cells * jnp.where(small, gap / jax.lax.stop_gradient(gap * per_count), gap)
    # An edge that was asked to be on a wall stays there, and the other gives way.
    centred = jax.lax.stop_gradient((low + high - width) / 2)
    on_high = (high >= box[1]) | (centred + width >= box[1])
    on_low = (low <= box[0]) | (centred <= box[0]) | (width >= box[1] - box[0])
    low = jnp.where(on_low, region.low, jnp.where(on_high, region.high - width, centred))
    exact = jnp.where(on_low, width == region.high - region.low, on_high)
    return jnp.stack([low, jnp.where(exact, region.high, low + width)])

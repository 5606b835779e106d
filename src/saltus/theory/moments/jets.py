"""Derivatives of an adaptive solve, carried beside its state where the solver can see them.

Differentiating the solver's loop goes wrong in two ways. Reverse mode cannot pass a loop of
unknown length. And steps sized for the state alone ruin its derivatives: a network that starts
at equilibrium takes one huge step, although its response to a parameter is a slow transient.

A jet of order 0 is a value. A jet of order k is a pair of jets of order k - 1: the value, and its
derivatives along a new leading axis of directions.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

Directions: TypeAlias = tuple[tuple[str, ...], ...]
"""For each order of derivative, the inputs that it is taken with respect to."""

Solve: TypeAlias = Callable[..., tuple[Any, Any]]


def lift(function: Callable[..., Any], order: int) -> Callable[..., Any]:
    """`function` as a map from jets to one jet."""
    if order == 0:
        return function
    inner = lift(function, order - 1)

    def lifted(*jets: Any) -> Any:
        values, tangents = zip(*jets, strict=True)
        return jax.vmap(lambda d: jax.jvp(inner, values, d), out_axes=(None, 0))(tangents)

    return lifted


def value_of(jet: Any, order: int) -> Any:
    return value_of(jet[0], order - 1) if order else jet


def part_of(jet: Any, order: int, index: int) -> Any:
    """The jet of one element, from the jet of a tuple."""
    return tuple(part_of(half, order - 1, index) for half in jet) if order else jet[index]


def differentiate(solve: Solve, inputs: Mapping[str, Any], *constants: Any) -> tuple[Any, Any]:
    """Call `solve(directions, jet of inputs, *constants)`, which returns (jet, status).

    The result is (array, status), and can be differentiated in either mode, to any order. Only
    the inputs that are being differentiated cost anything. An input is a scalar, or a vector
    whose element i affects only row i of the answer.
    """
    return _solve_jets(solve, (), dict(inputs), jax.lax.stop_gradient(constants))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_jets(
    solve: Solve, directions: Directions, inputs: dict[str, Any], constants: tuple[Any, ...]
) -> tuple[Any, Any]:
    # Moving each input by its own size gives derivatives the units, and tolerance, of the state.
    units = {name: _unit(value) for name, value in inputs.items()}
    jet: Any = inputs
    for order, names in enumerate(directions):
        still = _zero_slopes(jet, len(names))
        seeds = value_of(still, order)
        seeds |= {name: seeds[name].at[i].set(units[name]) for i, name in enumerate(names)}
        jet = jet, still
    answer, status = solve(directions, jet, *constants)
    return _per_unit(answer, directions, units), status


def _zero_slopes(jet: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), jet)


def _unit(value: Any) -> Any:
    size = jnp.abs(value).max()
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1.0)


def _per_unit(jet: Any, directions: Directions, units: Mapping[str, Any]) -> Any:
    if not directions:
        return jet
    *lower, names = directions
    inner = functools.partial(_per_unit, directions=tuple(lower), units=units)
    sizes = jnp.stack([units[name] for name in names])
    return inner(jet[0]), jax.tree.map(lambda d: (d.T / sizes).T, jax.vmap(inner)(jet[1]))


@functools.partial(_solve_jets.defjvp, symbolic_zeros=True)
def _solve_jets_jvp(
    solve: Solve, directions: Directions, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    moved = {k: d for k, d in tangents[0].items() if not isinstance(d, SymbolicZero)}
    (jet, slopes), status = _solve_jets(solve, (*directions, tuple(moved)), *primals)
    columns = [d[:, None] if d.ndim else d for d in moved.values()]
    tangent = jax.tree.map(lambda slope: sum(slope[i] * d for i, d in enumerate(columns)), slopes)
    return (jet, status), (tangent, np.zeros(status.shape, jax.dtypes.float0))

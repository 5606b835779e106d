"""The slowest eigenvalues of a generator, and the test for reversibility.

The spectrum is the union of those of the communicating classes. Taking them one at a time, and
symmetrised where possible, avoids eigenvalue problems that are hopelessly ill-conditioned.
"""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saltus.errors import warn
from saltus.theory.contract import precision
from saltus.theory.markov.chain import Chain, Space, banded, laid_out, matrix_graph
from saltus.theory.markov.elimination import PLAIN, eliminate, normalised
from saltus.theory.markov.long_run import inverse_iteration, waiting_time

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DENSE = 300
RESOLUTION = 1e-13
"""The error of an eigenvalue from LAPACK or ARPACK, as a share of the fastest rate."""
ITERATIONS = 60


def classes_of(rates: "csr_array") -> Iterator[tuple["csr_array | None", np.ndarray]]:
    """(rates within, rates out) for each class of several states; then (None, rates out) for all
    the classes of one."""
    from scipy.sparse.csgraph import connected_components

    label = connected_components(rates, connection="strong")[1]
    moves = rates.tocoo()
    out = np.bincount(moves.row, moves.data * (label[moves.row] != label[moves.col]), len(label))
    sizes, order = np.bincount(label), np.argsort(label, kind="stable")
    grouped = rates[order][:, order]
    for size, end in zip(sizes[sizes > 1], np.cumsum(sizes)[sizes > 1], strict=True):
        yield grouped[end - size : end, end - size : end], out[order[end - size : end]]
    yield None, out[sizes[label] == 1]


def is_reversible(rates: "csr_array") -> bool:
    """Kolmogorov's criterion for one class: every cycle is as fast in one sense as in the other."""
    from scipy.sparse.csgraph import breadth_first_order

    sources, targets = rates.nonzero()
    backward = rates[targets, sources]
    if not backward.all():
        return False
    order, parents = breadth_first_order(rates, 0)
    children, parents = order[1:], parents[order[1:]]
    rises = np.log(rates[parents, children]) - np.log(rates[children, parents])
    log_law = np.zeros(len(order))
    for child, parent, rise in zip(children, parents, rises, strict=True):
        log_law[child] = log_law[parent] + rise
    imbalance = log_law[sources] - log_law[targets] + np.log(rates[sources, targets] / backward)
    return bool(np.abs(imbalance).max() <= 1e-10 + 1e-13 * np.abs(log_law).max())


def slowest_rates(rates: "csr_array", count: int) -> np.ndarray:
    """The `count` eigenvalues of minus the generator with the least real parts, zeros aside."""
    found = np.concatenate(
        [
            out[out > 0] if within is None else _class_rates(within, out, count)
            for within, out in classes_of(rates)
        ]
    )
    found = np.sort_complex(found)[:count]
    return found if (np.abs(found.imag) > 1e-4 * found.real).any() else found.real


def _class_rates(rates: "csr_array", out: np.ndarray, count: int) -> np.ndarray:
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import eigs, eigsh

    exits, symmetric = rates.sum(axis=1) + out, is_reversible(rates)
    matrix = diags_array(exits) - (rates.sqrt() * rates.T.sqrt() if symmetric else rates)
    # ARPACK finds those nearest to zero, which for an oscillation need not be the slowest.
    wanted, fastest = count + 1 if symmetric else 3 * count + 20, exits.max()
    if len(exits) <= max(DENSE, 2 * wanted) or matrix.nnz > len(exits) ** 2 / 10:
        found = (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(matrix.toarray())
    else:
        start = np.random.default_rng(0).random(len(exits))
        solver, shift = eigsh if symmetric else eigs, -1e-4 * np.median(exits) / len(exits) ** 0.5
        found = solver(matrix.tocsc(), wanted, sigma=shift, v0=start, return_eigenvectors=False)
    found = np.sort_complex(found)[0 if out.any() else 1 :][:count]
    if found[0].real < 1e6 * RESOLUTION * fastest:
        refined = _slowest_by_elimination(rates, out)
        found[0] = refined if abs(refined - found[0]) < 10 * RESOLUTION * fastest else found[0]
    if (found[1:].real < 1e3 * RESOLUTION * fastest).any():
        warn(
            f"several relaxation rates are below {1e3 * RESOLUTION * fastest:.1e}, where only the "
            "slowest can be told from rounding. Use sl.first_passage between the wells."
        )
    return found


def _slowest_by_elimination(rates: "csr_array", out: np.ndarray) -> float:
    # With the rate out as the only "count", it follows its state through the renumbering.
    graph, block = banded(matrix_graph(rates, out[:, None]))
    with precision():
        space = laid_out(graph, out[:1], block, searchable=False)
        return float(_slowest_rate(space, block, closed=not out.any()))


@functools.partial(jax.jit, static_argnames=("block", "closed"))
def _slowest_rate(space: Space, block: int, closed: bool) -> Array:
    assert space.rates is not None
    chain = Chain(space, space.rates, space.counts[:, 0] * space.live, space.live)
    elimination = eliminate(chain, block, jnp.zeros_like(space.live))
    mode, law = normalised(space.live * 1.0), jnp.zeros_like(chain.leak)
    if closed:  # solve with the likeliest state removed, among the vectors that sum to zero
        law = normalised(elimination.occupation(mode))
        elimination = eliminate(chain, block, jnp.arange(len(law)) == law.argmax())

    def solve(mode: Array) -> Array:
        image = waiting_time(elimination, mode)
        return image - image.sum() * law

    signed = PLAIN._replace(total=lambda mode: jnp.abs(mode).sum())
    rate = inverse_iteration(solve, mode, ITERATIONS, signed).rate
    return jnp.maximum(rate - elimination.slowest, 0.0) / elimination.time_unit

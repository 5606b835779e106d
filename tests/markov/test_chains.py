"""Classes and eliminations on random chains, against SciPy and dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csgraph

from saltus.theory.markov.chain import Chain, classify, laid_out, matrix_graph, reaches
from saltus.theory.markov.elimination import eliminate, eliminate_band, log
from saltus.theory.markov.long_run import inverse_iteration, passage_arrivals, waiting_time

SIZE, OFFSETS = 128, np.array([-5, -1, 1, 2])
STATES = np.arange(SIZE)
BAND = np.isin(STATES - STATES[:, None], OFFSETS)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def chain_of(matrix):
    """Every move in the band is in the space, whether or not its rate is zero."""
    space = laid_out(matrix_graph(BAND * 1.0, STATES[:, None]), STATES[:1], 16, False)
    rates = np.where(space.targets >= 0, matrix[STATES, space.targets], 0.0)
    return jax.tree.map(jnp.asarray, Chain(space, rates, np.zeros(SIZE), ~space.live))


@pytest.mark.parametrize("share", [0.0, 0.45, 0.6, 0.75, 1.0])
def test_classes_are_those_of_scipy(share):
    rng = np.random.default_rng(0)
    for _ in range(10):
        matrix, marked = BAND * (rng.random(BAND.shape) < share) * 1.0, rng.random(SIZE) < 0.05
        leads = np.isfinite(csgraph.shortest_path(matrix))
        reached, together = leads[marked].any(axis=0), leads & leads.T
        classes = jax.tree.map(np.asarray, jax.jit(classify)(chain_of(matrix), marked))
        assert (classes.reached == reached).all()
        assert (classes.closed == reached & (leads == together).all(axis=1)).all()
        assert ((classes.label[:, None] == classes.label) == together)[reached].all()
        assert (jax.jit(reaches)(chain_of(matrix), marked) == leads[:, marked].any(axis=1)).all()


def by_blocks(matrix, ends, start):
    return eliminate(chain_of(matrix), 16, ends), start * 1.0


def in_logarithms(matrix, ends, start):
    rates = [np.where(np.eye(SIZE, k=offset), matrix, 0.0).sum(axis=1) for offset in OFFSETS]
    return eliminate_band(jnp.array(rates), OFFSETS), log(start * 1.0)


@pytest.mark.parametrize("eliminated", [by_blocks, in_logarithms])
def test_passage_and_the_slowest_mode_by_either_elimination(eliminated):
    ends, start = np.isin(STATES, [0, 60, SIZE - 1]), STATES == 70
    matrix = BAND * np.random.default_rng(1).uniform(1, 3, BAND.shape) * ~ends[:, None]
    matrix *= np.where(STATES[:, None] < STATES, 2, 1)
    outcomes = np.stack([STATES == 0, STATES == SIZE - 1])

    @jax.jit
    def solve():
        elimination, source = eliminated(matrix, ends, start)
        numbers = elimination.numbers
        mode = inverse_iteration(lambda x: waiting_time(elimination, x), source, 2000, numbers)
        arrivals = passage_arrivals(elimination, elimination.occupation(source), outcomes)
        return arrivals, mode.rate / elimination.time_unit, mode.converged

    arrivals, rate, converged = solve()
    decay = (np.diag(matrix.sum(axis=1)) - matrix)[~ends][:, ~ends]
    chances = np.linalg.solve(decay, matrix[~ends] @ outcomes.T)
    chance, timed = (start[~ends] @ x for x in (chances, np.linalg.solve(decay, chances)))
    assert_allclose(arrivals.probability, chance, rtol=1e-9)
    assert_allclose(arrivals.mean_time_to, timed / chance, rtol=1e-9)
    assert_allclose(arrivals.mean_time, timed.sum() / chance.sum(), rtol=1e-9)
    assert_allclose(arrivals.censored, 1 - chance.sum(), rtol=1e-9)
    assert converged and rate == pytest.approx(np.linalg.eigvals(decay).real.min(), rel=1e-9)

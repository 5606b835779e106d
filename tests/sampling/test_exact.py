"""The exact methods against closed forms and matrix exponentials."""

import numpy as np
import pytest
from laws import ALPHA, assert_close, assert_law, fit_of, law_at, poisson_pmf, sis_generator
from scipy import linalg, stats

import saltus as sl

SIS = sl.models.sis(N=30)


@pytest.mark.parametrize("method", [sl.Direct(), sl.FirstReaction()], ids=repr)
@pytest.mark.lowest
def test_sis_has_the_law_of_its_master_equation(method):
    times, lams = [0.1, 1, 5], [0.5, 2.0]
    infected = sl.simulate(
        SIS, times, n=50_000, seed=1, params={"lam": lams}, method=method
    ).counts["I"]
    for point, lam in enumerate(lams):
        for slot, time in enumerate(times):
            assert_law(infected[point, :, slot], law_at(sis_generator(30, lam), 15, time))


def test_the_comparison_rejects_wrong_samplers():
    law = law_at(sis_generator(30, 2), 15, 1)
    slightly_fast = sl.simulate(SIS, [1], n=50_000, seed=1, params={"lam": 2.04})
    assert fit_of(slightly_fast.counts["I"], law) < ALPHA
    # The classic slip: reporting the state after the next jump.
    jumps = sl.simulate(SIS, t_max=3, n=5000, seed=1)
    last = (jumps.times <= 1).sum(axis=1) - 1
    assert_law(jumps.counts["I"][np.arange(5000), last], law)
    at_start = law_at(sis_generator(30, 2), 15, 0.02)
    after = (jumps.times <= 0.02).sum(axis=1)
    assert fit_of(jumps.counts["I"][np.arange(5000), after], at_start) < ALPHA


def test_sis_at_the_tabulated_points():
    result = sl.statistics(sl.models.sis(), [20], n=3000, seed=2, params={"lam": [1, 1.5, 2, 3]})
    assert_close(
        result.mean["I"][:, 0], [42.0555, 331.3088, 498.9939, 666.1652], result.stderr["I"][:, 0]
    )


def test_poisson_and_decay():
    assert_law(
        sl.simulate(sl.models.poisson(nu=3), [2], n=10**5, seed=3).counts["X"], poisson_pmf(6)
    )
    left = sl.simulate(sl.models.decay(N=20), [0, 1, 1e6], n=10**5, seed=3).counts["X"]
    assert_law(left[:, 1], stats.binom.pmf(np.arange(21), 20, np.exp(-1)))
    assert (left[:, 0] == 20).all() and (left[:, 2] == 0).all()


def test_a_reaction_of_rate_zero_never_fires():
    network = sl.Network("0 -> A @ 0; 0 -> B @ k; 0 -> C @ 0", {"k": 1})
    paths = sl.simulate(network, [1000], n=1000, seed=4, params={"k": [0, 10]})
    assert not paths.counts["A"].any() and not paths.counts["C"].any()
    assert not paths.jumps[0].any()
    np.testing.assert_array_equal(paths.jumps, paths.counts["B"][..., 0])


def test_a_formula_stops_at_zero():
    network = sl.Network("2 X -> Y @ propensity(k * X^2)", {"k": 1}, {"X": 9})
    assert (sl.simulate(network, [1e3], n=100, seed=5).counts["X"] == 1).all()


def test_a_single_pair_reacts_at_its_rate():
    result = sl.statistics(
        sl.Network("A + B -> C @ 10", init={"A": 1, "B": 1}), [0.002], n=10**6, seed=6
    )
    assert_close(result.mean["A"], np.exp(-0.02), result.stderr["A"])


def test_dimerisation_at_large_counts():
    network = sl.Network("2 A -> B @ 1e-10", init={"A": 10**5})
    pairs = sl.simulate(network, [3], n=20_000, seed=7).counts["B"]
    assert_law(pairs, poisson_pmf(3))  # a few pairs change the rate by under 1e-4


@pytest.mark.parametrize("start", [2**24, 2**31 - 1, 2**52])
def test_large_counts_go_up_by_one(start):
    paths = sl.simulate(sl.models.poisson(), [5], n=100, seed=8, init={"X": start})
    np.testing.assert_array_equal(paths.counts["X"][:, 0] - start, paths.jumps)


def test_hill_functions_with_a_free_exponent():
    network = sl.Network("0 -> X @ 20 / (1 + (X / 5)^h); X -> 0 @ 1", {"h": 2.5})
    x = np.arange(60.0)
    matrix = np.diag(20 / (1 + (x[:-1] / 5) ** 2.5), 1) + np.diag(x[1:], -1)
    law = law_at(matrix - np.diag(matrix.sum(axis=1)), 0, 1)
    assert_law(sl.simulate(network, [1], n=50_000, seed=9).counts["X"], law)


@pytest.mark.parametrize(
    ("states", "method"), [(4, sl.Direct()), (12, sl.FirstReaction()), (1000, sl.Direct())], ids=str
)
def test_chains_follow_the_matrix_exponential(states, method):
    rates = (
        np.random.default_rng(states).random((states, states)) ** 4 * np.arange(states) / states**2
    )
    np.fill_diagonal(rates, 0)
    network = sl.Network.from_rate_matrix(rates, start=1)
    counts = sl.simulate(network, [20], n=20_000, seed=10, method=method).counts
    occupied = np.array([counts[name][:, 0] for name in network.species])
    assert (occupied.sum(axis=0) == 1).all()
    assert_law(occupied.argmax(axis=0), law_at(rates - np.diag(rates.sum(axis=1)), 1, 20))


def test_a_table_driven_network_with_mixed_laws():
    """A ring of independent walkers, beside a dimerisation and a formula that have known laws."""
    size, hops = 70, np.linspace(1, 3, 70)
    lines = [f"X{i} -> X{(i + 1) % size} @ {hops[i]}" for i in range(size)]
    lines[30:30] = ["2 A -> B @ 0.1", "0 -> P @ propensity(2 * G / (1 + G))"]
    network = sl.Network("\n".join(lines), init={"X0": 5, "A": 2, "G": 3})
    paths = sl.simulate(network, [4], n=20_000, seed=11)
    where = linalg.expm(4 * (np.roll(np.diag(hops), 1, axis=1) - np.diag(hops)))[0]
    assert_law(paths.counts["X4"], stats.binom.pmf(np.arange(6), 5, where[4]))
    assert_law(paths.counts["B"], [np.exp(-0.8), 1 - np.exp(-0.8)])
    assert_law(paths.counts["P"], poisson_pmf(6))

    jumps = sl.simulate(network, t_max=4, n=3, seed=11)
    states = np.array([jumps.counts[name][0, : jumps.length[0]] for name in network.species])
    np.testing.assert_array_equal(
        np.diff(states), network.stoichiometry[:, jumps.reaction[0, 1 : jumps.length[0]]]
    )


def test_every_jump_is_the_path_that_a_grid_samples():
    times = np.linspace(0, 3, 31)
    jumps, paths = sl.simulate(SIS, t_max=3, n=20, seed=12), sl.simulate(SIS, times, n=20, seed=12)
    np.testing.assert_array_equal(jumps.length, paths.jumps + 1)
    for k in range(20):
        latest = np.searchsorted(jumps.times[k], times, side="right") - 1
        np.testing.assert_array_equal(jumps.counts["I"][k, latest], paths.counts["I"][k])


def test_waiting_times_are_exponential():
    jumps = sl.simulate(sl.models.poisson(nu=4), t_max=2e5, seed=13)
    assert stats.kstest(np.diff(jumps.times[0]), stats.expon(scale=1 / 4).cdf).pvalue > ALPHA


def test_initial_counts_can_be_drawn_or_carried_over():
    decay = sl.models.decay()
    drawn = sl.simulate(decay, [0, 1], n=50_000, seed=14, init={"X": stats.poisson(8)})
    assert_law(drawn.counts["X"][:, 0], poisson_pmf(8))
    assert_law(drawn.counts["X"][:, 1], poisson_pmf(8 / np.e))
    few = sl.simulate(decay, [0, 1], n=10, seed=14, init={"X": stats.poisson(8)})
    np.testing.assert_array_equal(few.counts["X"], drawn.counts["X"][:10])
    later = sl.simulate(decay, [0, 1], seed=15, init=drawn.final, params={"k": [1, 2]})
    np.testing.assert_array_equal(later.counts["X"][1, :, 0], drawn.counts["X"][:, 1])
    assert_law(later.counts["X"][1, :, 1], poisson_pmf(8 * np.exp(-3)))

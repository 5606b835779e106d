import numpy as np
import pytest
from laws import assert_close, sis_generator
from scipy import linalg, stats

import saltus as sl

pytestmark = pytest.mark.filterwarnings("error::saltus.AccuracyWarning")
SIS = sl.models.sis(N=100)


def assert_histogram(result, name, law):
    groups = result.group_distribution[name]
    common = law > 0.005
    assert_close(result.distribution[name][common], law[common], stats.sem(groups)[common])


@pytest.mark.parametrize("method", [sl.Direct(), sl.FirstReaction()], ids=repr)
def test_averages_are_weighted_by_time(method):
    """Weighted by jump, the mean would be 3.5."""
    network = sl.models.birth_death(ka=3, k=1)
    options = {"burn_in": 20, "duration": 200, "distribution": {"X": 6}, "method": method}
    steady = sl.stationary(network, n=2000, seed=1, **options)
    assert_close(steady.mean["X"], 3, steady.stderr["X"])
    assert steady.stderr["X"] == pytest.approx(np.sqrt(2 * 3 / (200 * 2000)), rel=0.1)
    assert_histogram(steady, "X", stats.poisson.pmf(np.arange(7), 3))
    assert steady.mass_above["X"] + steady.distribution["X"].sum() == pytest.approx(1)


def test_gene_expression_noise():
    steady = sl.stationary(sl.models.gene_expression(), burn_in=80, duration=300, n=2000, seed=2)
    for pair, truth in {("P", "P"): 50 * 5.16667, ("M", "P"): 10 / 1.2, ("M", "M"): 2}.items():
        assert_close(steady.covariance[pair], truth, stats.sem(steady.group_covariance[pair]))


def test_quasi_stationary_sis_on_both_sides_of_the_threshold():
    options = {"burn_in": 30, "duration": 200, "given": "I > 0", "params": {"lam": [0.5, 1, 2]}}
    steady = sl.stationary(SIS, n=2000, seed=3, distribution={"I": 100}, **options)
    means, rates = [1.92850, 7.03149, 48.93045], [0.514128, 0.109117, 7.8065e-9]
    np.testing.assert_allclose(steady.mean["I"], means, rtol=0.02)
    np.testing.assert_allclose(steady.extinction_rate[:2], rates[:2], rtol=0.02)
    assert_close(steady.mean["I"], means, steady.stderr["I"])
    assert_close(steady.extinction_rate, rates, steady.extinction_rate_stderr)
    values, vectors = linalg.eig(sis_generator(100, 0.5)[1:, 1:].T)
    law = np.abs(vectors[:, values.real.argmax()])
    np.testing.assert_allclose(
        steady.distribution["I"][0, :6], [0, *law[:5] / law.sum()], rtol=0.03
    )


def test_restarts_do_not_depend_on_threads():
    options = {"burn_in": 30, "duration": 5, "given": "I > 0", "params": {"lam": [0.5, 0.6]}}
    one, many = (
        sl.stationary(SIS, n=2100, seed=4, threads=k, distribution={"I": 100}, **options)
        for k in (1, 5)
    )
    np.testing.assert_allclose(one.distribution["I"], many.distribution["I"], rtol=1e-10)


def test_an_unsettled_run_warns():
    with pytest.warns(sl.AccuracyWarning, match="mean of X"):
        sl.stationary(
            sl.models.birth_death(ka=3, k=1), burn_in=0, duration=5, seed=5, distribution={"X": 6}
        )
    with pytest.warns(sl.AccuracyWarning, match="variance of A"):
        sl.stationary(sl.models.moran(), burn_in=100, duration=500, seed=5)


def test_paths_that_never_mix_warn():
    """In Schlögl's switch, each path stays in the basin that it first falls into."""
    switch = sl.Network(
        "2 X -> 3 X @ 0.015; 3 X -> 2 X @ 1e-4 / 6; 0 -> X @ a; X -> 0 @ 3.5",
        {"a": 200},
        {"X": 250},
    )
    options = {"burn_in": 20, "duration": 50, "n": 40, "seed": 7}
    with pytest.warns(sl.AccuracyWarning, match=r"not mixed at sweep point \[1\]"):
        sl.stationary(switch, params={"a": [20, 200]}, init={"X": [6, 250]}, **options)


@pytest.mark.parametrize(("burn_in", "duration"), [(10, 0.01), (10, 1), (5, 3), (10, 100)])
@pytest.mark.parametrize("n", [5, 30, 1000])
def test_paths_that_mix_do_not_warn_however_short_the_average(burn_in, duration, n):
    options = {"burn_in": burn_in, "duration": duration, "n": n, "seed": 8}
    # At the least rate, a path or two hold all the variance.
    rates = {"ka": np.geomspace(1e-3, 30, 12)}
    sl.stationary(sl.models.birth_death(k=1, N=0), params=rates, distribution={"X": 6}, **options)
    options |= {"burn_in": 10 * burn_in, "duration": 5 * duration}
    sl.stationary(sl.models.gene_expression(), **options)


def test_paths_that_have_all_been_absorbed_do_not_warn():
    steady = sl.stationary(sl.models.moran(N=10), burn_in=5000, duration=10, seed=9)
    assert_close(steady.mean["A"], 5, steady.stderr["A"])


def test_refusals():
    with pytest.raises(sl.ModelError, match="must hold for the initial counts"):
        sl.stationary(SIS, burn_in=1, duration=1, given="I > 60")
    with pytest.raises(sl.ModelError, match="needs burn_in"):
        sl.stationary(SIS)
    with pytest.raises(sl.ModelError, match="must be a condition"):
        sl.stationary(SIS, burn_in=1, duration=1, given="I")
    with pytest.raises(sl.ModelError, match="do not depend on t"):
        sl.stationary(sl.Network("0 <-> X @ t, 1"), burn_in=1, duration=1, given="X < 9")
    with pytest.raises(sl.ModelError, match="no reaction changes"):
        init = {"X": 1, "E": sl.PerTrajectory([1, 3])}
        sl.stationary(sl.Network("E + X -> E @ 1"), burn_in=1, duration=1, given="X > 0", init=init)


def test_an_observable_may_be_infinite_where_the_condition_fails():
    network = sl.Network("X -> 0 @ 1", init={"X": 1}, observables={"inverse": "1 / X"})
    assert sl.stationary(network, burn_in=0, duration=5, given="X > 0", seed=6).mean["inverse"] == 1

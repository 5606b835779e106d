import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saltus as sl

MASTER = sl.MasterEquation()


def test_sis_extinction_time_is_not_lost_to_cancellation():
    result = sl.first_passage(sl.models.sis(), "I == 0", method=MASTER)
    assert_allclose(result.mean_time, 1.21524e83, rtol=5e-6)
    assert_allclose(result.probability["I == 0"], 1, rtol=1e-12)
    with pytest.raises(sl.SimulationError, match="range of floating point"):
        sl.first_passage(sl.models.sis(), "I == 0", params={"lam": 8}, method=MASTER)


def test_a_rare_event_in_two_dimensions():
    # Two epidemics that do not interact, of which only one is watched.
    network = sl.Network(
        "S + I -> 2 I @ 2 / 200; I -> S @ 1; A <-> B @ 1, 2", init={"S": 100, "I": 100, "A": 40}
    )
    infected = np.arange(1.0, 201)
    steps = [0.0]  # the mean time from each count to the one below, from the top down
    for i in infected[::-1]:
        steps.append((1 + i * (200 - i) / 100 * steps[-1]) / i)
    result = sl.first_passage(network, "I == 0", method=MASTER)
    assert result.mean_time > 1e16
    assert_allclose(result.mean_time, sum(steps[-100:]), rtol=1e-10)


def test_moran_fixation_ties_and_a_start_at_the_wall():
    until = {"fixed": "B == 0", "either": "A * B == 0", "never": "A == 0"}
    start = {"A": [15, 50], "B": [35, 0]}
    result = sl.first_passage(sl.models.moran(N=50), until, init=start, method=MASTER)
    assert_allclose(list(result.probability.values()), [[0.3, 1], [0.7, 0], [0, 0]])
    assert_allclose(result.mean_time, [1472.42, 0], rtol=5e-6)
    times = result.mean_time_to
    assert_allclose(0.3 * times["fixed"][0] + 0.7 * times["either"][0], result.mean_time[0])
    assert times["fixed"][0] > times["either"][0] and np.isnan(times["never"]).all()


@pytest.mark.parametrize("t_max", [2.0, 1e9])
def test_the_time_to_reach_a_count_is_gamma(t_max):
    times, law = [0.5, 1.0, 2.0], stats.gamma(5, scale=1 / 2)
    result = sl.first_passage(
        sl.models.poisson(nu=2), "X >= 5", t_max=t_max, times=times, method=MASTER
    )
    assert_allclose(result.survival, law.sf(times), atol=1e-9)
    assert_allclose(result.censored, law.sf(t_max), atol=1e-9)
    exact = 2.5 * stats.gamma.cdf(t_max, 6, scale=1 / 2) / law.cdf(t_max)
    assert_allclose(result.mean_time, exact, rtol=1e-8)


def test_sir_early_extinction_and_paths_that_never_arrive():
    result = sl.first_passage(sl.models.sir(), {"outbreak": "I + R >= 60"}, method=MASTER)
    assert_allclose(result.censored, 0.5, atol=0.005)
    assert_allclose(result.censored + result.probability["outbreak"], 1)


def test_a_branching_process_that_may_escape_to_infinity():
    network = sl.Network("X -> 2 X @ 2; X -> 0 @ 1", init={"X": 1})
    result = sl.first_passage(network, {"extinct": "X == 0"}, times=[1, 40], method=MASTER)
    assert_allclose([result.probability["extinct"], result.censored], 0.5, rtol=1e-8)
    assert_allclose(result.mean_time, np.log(2), rtol=1e-7)
    assert_allclose(result.survival, 1 / (2 - np.exp(-result.times)), rtol=1e-8)


def test_an_event_can_end_a_path():
    network = sl.Network("X -> 0 @ 1", init={"X": 1}, events=[sl.Event("t >= 2", {"X": 9})])
    result = sl.first_passage(network, {"gone": "X == 0", "dosed": "X > 5"}, t_max=3, method=MASTER)
    assert_allclose(result.probability["dosed"], np.exp(-2))
    assert_allclose([result.mean_time_to["dosed"], result.mean_time], [2, 1 - np.exp(-2)])

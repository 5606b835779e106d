"""Rates that depend on time, and events."""

import numpy as np
import pytest
from laws import ALPHA, assert_close, assert_law, poisson_pmf
from scipy import stats

import saltus as sl

SHAPES = sl.Network(
    """
    0 -> Ramp     @ 2 * t
    0 -> Step     @ where(t > 2, 4, 0)
    0 -> Pulse    @ 5e6 * (1.3 <= t < 1.300001)
    0 -> Gaussian @ 3 * exp(-((t - 0.7) / w)^2) / (w * sqrt(pi))
    0 -> Wave     @ 2 * (1 + cos(2 * pi * t))
    """,
    {"w": 1e-5},
)
AREAS = {"Ramp": 9, "Step": 4, "Pulse": 5, "Gaussian": 3, "Wave": 6}


@pytest.mark.parametrize("method", [sl.Direct(), sl.FirstReaction(), sl.TauLeap()], ids=repr)
def test_no_pulse_is_too_narrow(method):
    n = 2000 if isinstance(method, sl.TauLeap) else 30_000
    counts = sl.simulate(SHAPES, [3], n=n, seed=1, method=method).counts
    for name, area in AREAS.items():
        assert_law(counts[name], poisson_pmf(area))


def test_a_rate_of_time_and_state():
    network = sl.Network("X -> 0 @ t^2", init={"X": 12})
    left = sl.simulate(network, [1.5], n=50_000, seed=2).counts["X"]
    assert_law(left, stats.binom.pmf(np.arange(13), 12, np.exp(-(1.5**3) / 3)))
    fate = sl.first_passage(network, {"first": "X < 12", "never": "X > 12"}, n=20_000, seed=2)
    assert stats.kstest(4 * fate.time**3, "expon").pvalue > ALPHA


def test_a_rate_fails_only_once_it_has_turned_negative():
    network = sl.Network("0 -> X @ 1 - t")
    assert_law(sl.simulate(network, [1], n=20_000, seed=3).counts["X"], poisson_pmf(0.5))
    with pytest.raises(sl.SimulationError, match="has propensity -"):
        sl.simulate(network, [1.001], seed=3)


@pytest.mark.parametrize("method", [sl.Direct(), sl.TauLeap()], ids=repr)
def test_a_timed_event_fires_when_nothing_else_can(method):
    network = sl.Network("X -> 0 @ 1", events=[sl.Event("t >= 5", {"X": 100})])
    counts = sl.simulate(network, [4.999, 5, 6], n=5000, seed=4, method=method).counts["X"]
    assert (counts[:, :2] == [0, 100]).all()
    assert_law(counts[:, 2], stats.binom.pmf(np.arange(101), 100, np.exp(-1)))


def test_events_set_parameters_and_repeat():
    events = [
        sl.Event("t >= due", {"due": "due + 1", "k": "k + 1"}),
        sl.Event("X >= 3", {"X": 0, "Laps": "Laps + 1"}),
        sl.Event("sin(pi * t) < -0.999999", {"Troughs": "Troughs + 1"}),
    ]
    network = sl.Network("0 -> X @ k", {"k": 0, "due": 1}, {"Laps": 0, "Troughs": 0}, events)
    paths = sl.simulate(network, [4], n=20_000, seed=5)
    assert paths.counts["X"].max() == 2 and (paths.counts["Troughs"] == 2).all()
    np.testing.assert_array_equal((3 * paths.counts["Laps"] + paths.counts["X"])[:, 0], paths.jumps)
    assert_law(paths.jumps, poisson_pmf(0 + 1 + 2 + 3))


def test_simultaneous_events_fire_in_order():
    events = [
        sl.Event("t >= 1 and A == 1", {"A": "B", "B": "A"}),
        sl.Event("t >= 1 and A == 1", {"C": "A"}),
        sl.Event("t >= 1", {"D": "A"}, values_at_trigger=True),
        sl.Event("t >= 1 and A == 1", {"E": 7}, persistent=False),
        sl.Event("t >= 0", {"F": 7}, at_start=False),
        sl.Event("t >= 0", {"G": 7}),
    ]
    network = sl.Network(
        "A -> B @ 0", init={"A": 1, "B": 2} | dict.fromkeys("CDEFG", 0), events=events
    )
    counts = sl.simulate(network, [0, 1]).counts
    assert [counts[name][0, 1] for name in "ABCDEFG"] == [2, 1, 2, 1, 0, 0, 7]
    assert counts["G"][0, 0] == 7


def test_bad_events_are_errors():
    events = [sl.Event("X == 1", {"X": "to"}), sl.Event("X == 2", {"X": 1})]
    network = sl.Network("0 -> X @ 1", {"to": 2}, events=events)
    with pytest.raises(sl.SimulationError, match="triggered each other"):
        sl.simulate(network, [100], seed=6)
    for value in (-1, 0.5):
        with pytest.raises(sl.SimulationError, match=f"would set X to {value}"):
            sl.simulate(network, [100], seed=6, params={"to": value})
    with pytest.raises(sl.ModelError, match="unknown name 'Y'"):
        sl.Network("0 -> X @ 1", events=[sl.Event("t > 1", {"Y": 1})])


def test_stationary_averages_over_a_forcing_cycle():
    network = sl.Network("0 -> X @ 10 * (1 + sin(2 * pi * t)); X -> 0 @ 1")
    steady = sl.stationary(network, burn_in=20, duration=20, n=2000, seed=7)
    assert_close(steady.mean["X"], 10, steady.stderr["X"])


def test_a_flagged_log_with_events_stops_at_max_jumps():
    network = sl.Network("0 -> X @ 100", events=[sl.Event("X >= 3", {"X": 0})])
    jumps = sl.simulate(network, t_max=10, max_jumps=10, on_failure="flag", seed=8)
    assert jumps.reaction.tolist() == [[-1, *[0, 0, 0, -1] * 3, 0]]

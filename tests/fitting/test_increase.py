"""Counts per interval, fitted to the mean."""

import math

import numpy as np
import pytest

import saltus as sl

pytestmark = pytest.mark.filterwarnings("ignore::saltus.AccuracyWarning")

decay = sl.Network("death: X -> 0 @ k;  arrival: 0 -> Y @ 20", {"k": 0.3}, {"X": 1000})


def test_each_row_is_the_change_since_the_one_before():
    time = np.array([1, 2, 4, 7, 0.5, 2, 3, 7, 1, 4, 5, 6])
    since = np.array([0, 1, 2, 4, 0, 0.5, 2, 3, 0, 1, 4, 5])
    deaths = 2 + 0.6 * 1000 * (np.exp(-0.5 * since) - np.exp(-0.5 * time))
    deaths[1] = np.nan
    table = {"time": time, "run": np.repeat([1, 2, 3], 4), "deaths": deaths}
    table["left"] = 1000 * np.exp(-0.5 * time)
    observe = {"deaths": "2 + rho * increase(fired(death))", "left": "X"}
    guess = {"k": 1.0, "rho": 1.0}
    fit = sl.fit(decay, table, guess, method=sl.MeanField(), observe=observe, replicate="run")
    assert dict(fit.params) == pytest.approx({"k": 0.5, "rho": 0.6}, rel=1e-5)
    assert fit.times.tolist() == np.unique(time).tolist()
    assert len(fit.plot("deaths").lines[1].get_xdata()) == 11


@pytest.mark.slow
def test_the_warning_about_one_run_knows_that_increments_are_independent():
    network = sl.Network("arrival: 0 -> X @ k", {"k": 1.0})
    table = {"time": np.arange(1, 9), "new": [11, 9, 11, 9, 10, 10, 11, 9]}
    seen = {"observe": {"new": "0.5 * increase(fired(arrival))"}, "sigma": 1.0}
    fit = sl.fit(network, table, {"k": 5.0}, method=sl.LinearNoise(), **seen)
    assert fit.params["k"] == pytest.approx(20)
    [doubt] = fit.warnings
    assert f"{math.sqrt(1 + 0.25 * 20):.1f} times as wide" in doubt
    assert "trajectory=True" in doubt
    assert "trajectory=False" in doubt
    quiet = sl.fit(network, table, {"k": 5.0}, method=sl.LinearNoise(), trajectory=False, **seen)
    assert not quiet.warnings
    assert quiet.stderr["k"] == fit.stderr["k"]
    early = sl.fit(network, table | {"time": range(8)}, {"k": 5}, method=sl.LinearNoise(), **seen)
    assert "not 0 at time 0" in early.warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("increase(X)", {"noise": "intrinsic"}, "single cells do not have"),
        ("increase(X)", {"noise": "binomial", "capture": 0.5}, "pass trajectory=True"),
        ("increase(X)", {"time": math.inf}, "stationary data does not have"),
        ("fired(loss)", {"time": math.inf}, "may grow for ever"),
        ("increase(fired(loss)) / X", {}, "not linear"),
        ("increase(fired(los))", {}, "Did you mean 'loss'"),
    ],
)
def test_what_two_means_cannot_give_is_refused(text, options, message):
    network = sl.Network("0 -> X @ k;  loss: X -> 0 @ 1", {"k": 1.0})
    table, observe = {"time": [1, 2, 3], "y": [1, 2, 3]}, {"y": text}
    with pytest.raises(sl.ModelError, match=message):
        sl.fit(network, table, {"k": 1.0}, method=sl.LinearNoise(), observe=observe, **options)


def test_a_result_gives_only_what_it_counted():
    data = sl.statistics(decay, [1, 2], n=10, seed=1)
    for text, message in (("increase(X)", "only a table"), ("X + fired(death)", "did not count")):
        with pytest.raises(sl.ModelError, match=message):
            sl.fit(decay, data, {"k": 1.0}, method=sl.MeanField(), observe=text)

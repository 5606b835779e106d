"""What the questions really return can be printed, tabulated, drawn, pickled and saved."""

import functools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from handmade import assert_same
from laws import assert_close
from scipy.stats import expon

import saltus as sl
from saltus.results.base import RECORDS

NETWORK = sl.Network("0 <-> X @ a, k", {"a": 4, "k": 1}, observables={"half": "X / 2"})
TIMES, SWEEP, FEW = [0.5, 1.0, 2.0], {"a": [4.0, 6.0]}, {"n": 20, "seed": 2**64 - 1}
MASTER = sl.MasterEquation(max_counts={"X": 40})
SEEN, KALMAN = {"time": TIMES, "X": [2, 3, 4]}, {"method": sl.LinearNoise(), "sigma": 1}
SHORT = {"method": sl.MeanField(), "trajectory": False, "draws": 10, "warmup": 10, "seed": 1}


@functools.cache
def fit():
    table = {"time": TIMES, "X": [1.6, 2.5, 3.5]}
    return sl.fit(NETWORK, table, {"a": 3}, method=sl.MeanField(), time="time", noise="gaussian")


QUESTIONS = {
    "Paths": lambda: sl.simulate(NETWORK, TIMES, params=SWEEP, **FEW),
    "Paths, failed": lambda: sl.simulate(NETWORK, TIMES, max_jumps=9, on_failure="flag", **FEW),
    "Paths, continued": lambda: sl.simulate(NETWORK, TIMES, init=QUESTIONS["Paths"]().final, **FEW),
    "Stationary, mesh": lambda: sl.stationary(NETWORK, params={"a": 50}, method=sl.FokkerPlanck()),
    "Jumps": lambda: sl.simulate(NETWORK, t_max=2, params=SWEEP, **FEW),
    "Statistics": lambda: sl.statistics(NETWORK, TIMES, distribution={"X": 5}, **FEW),
    "Stationary": lambda: sl.stationary(NETWORK, burn_in=9, duration=9, params=SWEEP, **FEW),
    "FirstPassage": lambda: sl.first_passage(NETWORK, {"X": "X > 4"}, t_max=2, **FEW),
    "FirstPassage, theory": lambda: sl.first_passage(NETWORK, "X > 4", times=TIMES, method=MASTER),
    "Sensitivity": lambda: sl.sensitivity(NETWORK, TIMES, wrt=["a"], **FEW),
    "Autocorrelation": lambda: sl.autocorrelation(NETWORK, TIMES),
    "Spectrum": lambda: sl.power_spectrum(NETWORK, TIMES),
    "FixedPoints": lambda: sl.fixed_points(NETWORK),
    "Fit": fit,
    "Profile": lambda: fit().profile("a"),
    "Likelihood": lambda: sl.likelihood(NETWORK, SEEN, params=SWEEP, **KALMAN),
    "ReplicatedLikelihood": lambda: sl.likelihood(
        NETWORK, SEEN | {"run": [1, 2, 1]}, replicate="run", **KALMAN
    ),
    "Posterior": lambda: sl.posterior(NETWORK, SEEN, {"a": expon()}, **SHORT),
}


@pytest.mark.slow
def test_the_error_of_a_variance_is_that_of_the_exact_law():
    n, a = 6400, np.linspace(4, 6, 12)
    stats = sl.statistics(NETWORK, TIMES, params={"a": a}, distribution={"X": 5}, n=n, seed=1)
    mean = a[:, None] * (1 - np.exp(-np.array(TIMES)))
    ratio = stats.variance_stderr["X"] / np.sqrt((mean + 2 * mean**2) / n)  # X is Poisson
    # Each error comes from the groups, and the points of the sweep are independent.
    spread = 1 / np.sqrt(2 * (len(stats.group_size) - 1) * len(a))
    assert_close(ratio.mean(axis=0), 1, spread)
    assert QUESTIONS["Stationary"]().variance_stderr["half"].shape == (2,)
    assert QUESTIONS["Stationary, mesh"]().variance_stderr is None


def test_replicates_print_under_their_own_labels():
    assert "replicates: 1, 2 (2 values)" in repr(QUESTIONS["ReplicatedLikelihood"]())


def test_every_kind_of_result_is_covered():
    kinds = {name for name, cls in RECORDS.items() if cls.__module__.startswith("saltus.")}
    assert kinds - {"Result"} <= set(QUESTIONS)


@pytest.mark.filterwarnings("ignore:.*had not arrived:saltus.AccuracyWarning")
@pytest.mark.filterwarnings("ignore:The chains have not mixed:saltus.AccuracyWarning")
@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.lowest
def test_round_trip(name, tmp_path):
    result = QUESTIONS[name]()
    assert type(result).__name__ == name.partition(",")[0]
    result.save(tmp_path / "result.nc")
    for copy in sl.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result)):
        assert_same(copy, result)
        assert repr(copy) == repr(result)
        assert copy.to_xarray().identical(result.to_xarray())
        ax = copy.plot()
        assert ax.has_data() and ax.get_ylabel()
        plt.close(ax.figure)
    assert ("FAILED" in repr(result)) == bool(np.any(getattr(result, "status", 0)))

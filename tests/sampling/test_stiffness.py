"""A step that is too long warns and names one that would do, and a sound one does not warn."""

import re

import jax
import numpy as np
import pytest
from laws import assert_close

import saltus as sl

pytestmark = pytest.mark.filterwarnings("error::saltus.AccuracyWarning")
FLIP = sl.Network("A <-> B @ k, k", {"k": 1000}, {"A": 500, "B": 500})
slow = pytest.mark.slow


def advised_step(question, *args, match="too long", **options):
    with pytest.warns(sl.AccuracyWarning, match=match) as caught:
        question(*args, **options)
    return float(re.search(r"step=([^,]+),", str(caught[0].message))[1])


@pytest.mark.parametrize("kind", [sl.Langevin, pytest.param(sl.TauLeap, marks=slow)])
def test_the_step_that_is_named_gives_the_binomial_variance(kind):
    n, method = 2000, kind(step=1e-3)
    sl.statistics(FLIP, [0.1], n=50, seed=1, method=method, params={"k": [1, 50]})
    for k, times in [(100, [0.1]), (1000, [1e-3]), (1e5, [0.01])]:
        options = {"n": 50, "seed": 1, "method": method, "params": {"k": [1, k]}}
        step = advised_step(sl.statistics, FLIP, times, match=r"point \[1\]", **options)
        assert 0.01 <= 2 * k * step <= 0.07
    step = advised_step(sl.statistics, FLIP, [0.1], n=50, seed=1, method=method)
    result = sl.statistics(FLIP, [0.003], n=n, seed=1, method=kind(step=step))
    assert abs(result.variance["A"] / 250 - 1) < 0.03 + 4 * np.sqrt(2 / n)


@slow
def test_stiffness_that_comes_and_goes_between_output_times(tmp_path):
    events = [sl.Event("t >= 1", {"k": 1000}), sl.Event("t >= 1.1", {"k": 1})]
    network = sl.Network("A <-> B @ k, k; 0 <-> C @ 900, 3", {"k": 1}, {"A": 900}, events)
    options = {"seed": 2, "method": sl.Langevin(step=0.01)}
    sl.simulate(network, [0.9], **options)
    for _ in range(2):  # the second time, from the file alone
        assert advised_step(sl.simulate, network, [3], checkpoint=tmp_path / "c", **options) < 4e-5


@slow
@pytest.mark.parametrize("method", [sl.TauLeap(step=1e-3), sl.Langevin(tolerance=0.5)], ids=repr)
def test_every_question_warns(method):
    options = {"n": 20, "seed": 3, "method": method}
    advised_step(sl.simulate, FLIP, t_max=0.02, **options)
    advised_step(sl.stationary, FLIP, burn_in=0.02, duration=0.02, **options)
    advised_step(sl.sample_path, FLIP, [0.02], jax.random.key(3), method=method)
    clocked = sl.Network("A <-> B @ 1000, 1000; 0 -> C @ 1000", init={"A": 500, "B": 500})
    advised_step(sl.first_passage, clocked, "C >= 100", **options)


@slow
@pytest.mark.parametrize("kind", [sl.Langevin, sl.TauLeap])
def test_a_step_that_would_use_up_a_species_warns(kind):
    for k in 0.3, 3, 300:
        for start in 0, 1000:
            options = {"params": {"k": k, "ka": 20 * k, "N": start}, "method": kind(step=1)}
            advised_step(sl.simulate, sl.models.birth_death(), [9], seed=4, **options)
        options["params"]["ka"] = 0
        advised_step(sl.simulate, sl.models.birth_death(), [9], seed=4, **options)


@slow
def test_one_step_that_is_too_long_warns():
    """It shares A between B and C with a twentieth of the binomial variance."""
    network = sl.Network("A -> B @ 1000; A -> C @ 1000; B -> 0 @ 0.01", init={"A": 1000})
    advised_step(sl.simulate, network, [1], seed=4, method=sl.Langevin(step=0.01))


@slow
def test_a_fast_oscillation_warns_though_it_is_slowly_damped():
    network = sl.Network(
        "0 -> X @ propensity(1e7 - w * (Y - 1e4)); 0 -> Y @ propensity(1e7 + w * (X - 1e4));"
        "X -> 0 @ propensity(1e7 + X - 1e4); Y -> 0 @ propensity(1e7 + Y - 1e4)",
        {"w": 1},
        {"X": 1e4, "Y": 1e4},
    )
    options = {"n": 20, "seed": 4, "method": sl.Langevin(step=0.01)}
    sl.simulate(network, [0.1], **options)
    advised_step(sl.simulate, network, [0.1], params={"w": 100}, **options)


@slow
def test_fast_reactions_that_the_step_need_not_resolve_do_not_warn():
    cascade = sl.Network("0 <-> M @ 100, 1; M -> M + P @ 1e3; P -> P + Q @ 1e3; P -> 0 @ 1")
    sl.simulate(cascade, [5], n=50, seed=5, method=sl.Langevin(step=0.05))
    promoter = sl.Network(
        "G <-> H @ 300, 300; H -> H + P @ 1e4; P -> 0 @ 1; Z -> 0 @ 1e6", init={"G": 1}
    )
    sl.simulate(promoter, [1], n=50, seed=5, method=sl.TauLeap(step=0.05))


@slow
@pytest.mark.parametrize("method", [sl.TauLeap(), sl.Langevin()], ids=repr)
def test_the_adaptive_step_is_short_enough(method):
    n = 4000
    result = sl.statistics(FLIP, [0.003], n=n, seed=6, method=method)
    assert abs(result.variance["A"] / 250 - 1) < 0.06 + 4 * np.sqrt(2 / n)


@slow
def test_an_adaptive_leap_over_the_life_of_a_rare_intermediate_warns():
    network = sl.Network(
        "A -> X @ 1e-4; X -> 0 @ k; A <-> B @ 1, 1", {"k": 1}, {"A": 1e5, "B": 1e5}
    )
    options = {"n": 500, "seed": 7, "method": sl.TauLeap()}
    sound = sl.statistics(network, [0.2], **options)
    assert_close(sound.mean["X"], 10 * (1 - np.exp(-0.2)), sound.stderr["X"])
    advised_step(sl.statistics, network, [0.2], params={"k": 300}, **options)

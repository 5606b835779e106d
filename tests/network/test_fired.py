"""`fired(label)`: how it is written and kept, and what every question makes of it."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import saltus as sl
from saltus.network import serial
from saltus.network.counters import parse_observed, with_counter
from saltus.network.expression import Name, call, to_text

slow = pytest.mark.slow
SIR = "infection: S + I -> 2 I @ 2 / 30;  recovery: I -> R @ 1"
TURNOVER = "birth: 0 -> X @ 4;  death: X -> 0 @ 1"
sir = sl.Network(SIR, init={"S": 28, "I": 2}, observables={"cases": "fired(infection)"})
plain_sir = sl.Network(SIR, init={"S": 28, "I": 2})
turnover = sl.Network(TURNOVER, observables={"deaths": "fired(death)", "twice": "2 * X"})
plain = sl.Network(TURNOVER)


def test_a_counter_is_a_last_species_and_the_network_prints_as_written():
    assert sir.species == ("S", "I", "R", "fired(infection)")
    assert str(sir) == SIR
    assert sir.observables == {"cases": "fired(infection)"}
    assert str(sir.reactions[0]) == str(plain_sir.reactions[0])
    assert sl.Network(str(sir), sir.params, sir.init, sir.events, sir.observables) == sir


def test_it_survives_every_form_that_a_network_is_kept_in():
    event = sl.Event("fired(`odd one`) >= due", {"due": "fired(bind_reverse) + 9"})
    network = sl.Network(
        "bind: A <-> B @ 1, 1 / (1 + fired(`odd one`));  `odd one`: B -> 0 @ 2",
        {"due": 3},
        {"A": 5},
        [event],
        {"net": "fired(bind) - fired(bind_reverse)"},
    )
    assert eval(repr(network), vars(sl).copy()) == network
    assert pickle.loads(pickle.dumps(network)) == network
    assert serial.from_json(serial.to_json(network)) == network
    assert sl.Network.from_sbml(sir.to_sbml()) == sir
    assert sl.Network.from_sbml(network.to_sbml()).counters == network.counters


def test_a_label_counts_all_its_reactions_and_one_direction_of_each():
    network = sl.Network(
        "a: A <-> B @ 1, 1;  a: A -> A @ 1", observables={"n": "fired(a) + fired(a_reverse)"}
    )
    assert network.stoichiometry[2:].tolist() == [[1, 0, 1], [0, 1, 0]]


def test_the_words_are_still_names():
    network = sl.Network("fired: fired -> 0 @ increase * (1 + fired(fired))", {"increase": 2})
    assert network.species == ("fired", "fired(fired)")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sl.first_passage(sir, "fired(infektion) > 1"), "Did you mean 'infection'"),
        (lambda: sl.first_passage(sir, "fired() > 1"), "the label of a reaction"),
        (lambda: sl.first_passage(sir, "fired(infection, recovery) > 1"), "one reaction"),
        (lambda: sl.first_passage(sl.models.chain(), "fired(S0) > 1"), "no reaction has one"),
        (lambda: sl.first_passage(sir, "increase(I) > 1"), "belongs in observe="),
        (lambda: sl.Network(SIR, observables={"x": "increase(I)"}), "belongs in observe="),
        (lambda: sl.Network("X -> 0 @ increase(X)"), "belongs in observe="),
        (lambda: parse_observed(sir, ["increase(1 + increase(I))"]), "not inside another"),
        (lambda: sl.Network(SIR, init={"S": "fired(infection)"}), "before the run starts"),
        (lambda: sl.Network(SIR, events=sl.Event("t > 1", {"fired(recovery)": 0})), "cannot set"),
        (lambda: with_counter(sir, "death", "n"), "unknown reaction label"),
        (lambda: sl.stationary(plain, distribution={"fired(death)": 9}), "grow for ever"),
        (lambda: sl.fixed_points(sl.Network("a: 0 -> X @ 1 / (1 + fired(a))")), "grow for ever"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(sl.ModelError, match=message):
        build()


def test_observe_gets_the_counters_that_it_needs():
    network, exprs = parse_observed(sir, ["increase(cases) + increase(fired(recovery))", "I"])
    assert network.counters == ("fired(infection)", "fired(recovery)")
    assert exprs == [call("+", *(call("increase", Name(k)) for k in network.counters)), Name("I")]
    assert with_counter(network, "recovery", "mine").stoichiometry[-1].tolist() == [0, 1]


@given(st.lists(st.sampled_from([*"()+,I", "fired(", "increase(", "recovery", "fired(recovery)"])))
def test_any_text_is_refused_or_prints_back(words):
    try:
        _, [expr] = parse_observed(sir, [" ".join(words)])
    except sl.ModelError:
        return
    assert to_text(parse_observed(sir, [to_text(expr)])[1][0]) == to_text(expr)


def test_counting_leaves_exact_paths_as_they_are_and_carries_on(tmp_path):
    paths, bare = (sl.simulate(net, [1, 2], n=50, seed=1) for net in (sir, plain_sir))
    assert np.array_equal(paths.counts["I"], bare.counts["I"])
    assert np.array_equal(paths.counts["cases"], 28 - bare.counts["S"])
    paths.save(tmp_path / "paths.nc")
    final = sl.load(tmp_path / "paths.nc").final
    later, bare = (sl.simulate(net, [1, 2], init=final, seed=2) for net in (sir, plain_sir))
    assert np.array_equal(later.counts["cases"], 28 - bare.counts["S"])


@pytest.mark.parametrize(
    "method",
    [
        sl.LinearNoise(),
        pytest.param(sl.MasterEquation(), marks=slow),
        pytest.param(sl.GaussianClosure(), marks=slow),
        pytest.param(sl.FirstReaction(), marks=slow),
        pytest.param(sl.TauLeap(), marks=slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_deaths_are_poisson(method):
    sampled = {"n": 4000, "seed": 1} if isinstance(method, sl.FirstReaction | sl.TauLeap) else {}
    result = sl.statistics(turnover, [3.0], method=method, **sampled)
    mean = 4 * (2 + np.exp(-3))
    assert abs(result.mean["deaths"] - mean) < (4 * result.stderr["deaths"] if sampled else 1e-4)
    error = 4 * result.variance_stderr["deaths"] if sampled else 1e-4
    assert abs(result.variance["deaths"] - mean) < error


@slow
def test_other_samplers_keep_the_books():
    path = sl.sample_path(sir, [2.0], jax.random.key(0))
    assert path.counts["cases"] == 28 - path.counts["S"]
    counts = sl.simulate(sir, [2.0], method=sl.Langevin(), n=20, seed=1).counts
    assert np.allclose(counts["cases"], 28 - counts["S"])
    ladder = "\n".join(f"step: X{i} -> X{i + 1} @ 1" for i in range(80))
    large = sl.Network(ladder, init={"X0": 3}, observables={"steps": "fired(step)"})
    counts = sl.simulate(large, [20.0], n=20, seed=1).counts
    assert np.array_equal(counts["steps"], sum(i * counts[f"X{i}"] for i in range(81)))


@slow
def test_a_counter_that_is_conserved_changes_nothing():
    method = sl.MasterEquation()
    counted, bare = (sl.statistics(net, [2.0], method=method) for net in (sir, plain_sir))
    assert np.allclose(counted.mean["cases"], 28 - bare.mean["S"], rtol=1e-9)
    assert np.allclose(counted.variance["cases"], bare.variance["S"], rtol=1e-9)


def test_events_and_rates_can_count():
    event = sl.Event("fired(birth) >= 3", {"Y": "10 * fired(birth)"})
    network = sl.Network("birth: 0 -> X @ 100 * (fired(birth) < 5);  Y -> 0 @ 0", events=event)
    counts = sl.simulate(network, [10.0], n=5, seed=1).counts
    assert (counts["X"] == 5).all()
    assert (counts["Y"] == 30).all()


def test_the_fifth_birth_comes_at_a_gamma_time():
    sampled = sl.first_passage(turnover, "fired(birth) >= 5", n=4000, seed=1)
    assert abs(sampled.mean_time - 5 / 4) < 4 * stats.gamma(5, scale=1 / 4).std() / 4000**0.5
    exact = sl.first_passage(turnover, "fired(birth) >= 5", method=sl.MasterEquation())
    assert exact.mean_time == pytest.approx(5 / 4)


@slow
def test_a_histogram_of_firings():
    asked = {"distribution": {"fired(birth)": 9}, "method": sl.MasterEquation()}
    law = sl.statistics(plain, [1.0], **asked).distribution["fired(birth)"][0]
    assert np.allclose(law, stats.poisson(4).pmf(range(10)), atol=1e-7)


def test_the_long_run_is_answered_for_the_rest():
    law = sl.stationary(turnover, method=sl.LinearNoise(), init={"fired(death)": 3})
    assert dict(law.variance) == pytest.approx({"X": 4, "twice": 16})
    assert sl.fixed_points(turnover).counts["X"] == pytest.approx([4])


@slow
def test_spectra_and_the_generator_are_those_of_the_rest():
    assert sl.power_spectrum(turnover, [1.0]).power["twice"] == pytest.approx([16])
    assert sl.autocorrelation(turnover, [1.0]).correlation["twice"] == pytest.approx([np.exp(-1)])
    assert list(sl.generator(turnover).states) == ["X"]


@slow
def test_a_counter_that_stays_finite_has_a_long_run():
    end = sl.stationary(sir, method=sl.MasterEquation())
    assert end.mean["cases"] == pytest.approx(28 - end.mean["S"])
    # Until the first switch back, the chain leaves A at rate 3 and is killed in B at rate 1.
    switch = sl.Network("flip: A <-> B @ 3, 1", init={"A": 1})
    law = sl.stationary(switch, given="fired(flip_reverse) == 0", method=sl.MasterEquation())
    assert law.mean["B"] == pytest.approx(1)
    assert law.extinction_rate == pytest.approx(1)

"""Single cells in which each molecule is seen by chance."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import saltus as sl
from saltus.fitting.data.capture import Captured, thinned
from saltus.network.expression import Name, Number
from saltus.results.named import Named
from saltus.theory.contract import precision

pytestmark = pytest.mark.filterwarnings("ignore::saltus.AccuracyWarning")

turnover = sl.Network("0 -> X @ k;  X -> 0 @ 1", {"k": 200.0, "q": 0.5})
STEADY = {"time": math.inf, "noise": "binomial"}
CELLS = {"X": np.random.default_rng(0).poisson(20, 500)}


def recovers(fit, **truth):
    return all(abs(fit.params[k] - value) < 4 * fit.stderr[k] for k, value in truth.items())


@pytest.mark.slow
def test_a_telegraph_gene_recovers_its_rates():
    gene = sl.Network(
        "Off <-> On @ on, off;  On -> On + M @ k;  M -> 0 @ 1",
        {"on": 1.0, "off": 2.0, "k": 30.0},
        {"Off": 1},
    )
    rng = np.random.default_rng(1)
    cells = {"M": rng.binomial(rng.poisson(60 * rng.beta(0.5, 1.0, 3000)), 0.3)}
    fit = sl.fit(gene, cells, gene.params, method=sl.MasterEquation(), capture=0.3, **STEADY)
    assert recovers(fit, on=0.5, off=1.0, k=60.0)
    assert fit.stderr["k"] < 3
    assert not fit.warnings


def test_a_capture_cannot_be_told_from_the_rate_of_production():
    guess = {"k": 100.0, "p": 0.3}
    fit = sl.fit(turnover, CELLS, guess, method=sl.LinearNoise(), capture="p", **STEADY)
    assert not fit.identifiable
    assert "the data fixes only k * p" in fit.warnings[0]
    assert fit.params["k"] * fit.params["p"] == pytest.approx(20, abs=4 * (20 / 500) ** 0.5)


@pytest.mark.slow
def test_each_column_has_its_own_capture():
    network = sl.Network("A -> B @ k", {"k": 1.0, "q": 0.9}, {"A": 50})
    rng, q = np.random.default_rng(2), np.repeat([0.5, 1.0], 1000)
    a = rng.binomial(50, math.exp(-0.7), 2000)
    cells = {"A": rng.binomial(a, 0.3), "B": rng.binomial(50 - a, q), "q": q}
    seen = {"time": 1.0, "noise": "binomial", "capture": {"A": "p", "B": "q"}}
    fit = sl.fit(network, cells, {"k": 1.0, "p": 0.5}, method=sl.LinearNoise(), **seen)
    assert recovers(fit, k=0.7, p=0.3)
    a, b = fit.params["p"] * math.exp(-fit.params["k"]), -np.expm1(-fit.params["k"]) * q[[0, -1]]
    # What is seen is multinomial.
    assert fit.fitted["variance of B"] == pytest.approx(50 * b * (1 - b), rel=1e-5)
    assert fit.fitted["covariance of A and B"] == pytest.approx(-50 * a * b, rel=1e-5)


def seen_of_poisson(mean, chance, least):
    seen = Captured("seen", "X", chance, least, limit=40)
    law = stats.poisson(mean)
    answer = sl.Stationary(
        network=turnover,
        method=sl.MasterEquation(),
        shape=(),
        params=Named({"p": jnp.asarray(0.25)}),
        init=Named(),
        mean=Named({"X": np.float64(mean)}),
        distribution=Named({"X": law.pmf(np.arange(seen.true_limit + 1))}),
        mass_above=Named({"X": law.sf(seen.true_limit)}),
        status=np.int32(0),
    )
    with precision():
        answer = thinned(answer, [seen])
        return np.append(answer.distribution["seen"], answer.mass_above["seen"])


@pytest.mark.parametrize(("mean", "p"), [(30, 1.0), (3000, 0.01), (480, 0.25)])
def test_a_thinned_poisson_law_is_poisson(mean, p):
    law = stats.poisson(mean * p)
    expected = np.append(law.pmf(range(41)), law.sf(40))
    assert seen_of_poisson(mean, Number(p), p) == pytest.approx(expected, abs=1e-10)


def test_true_counts_that_have_no_room_are_never_cut_off():
    assert np.isnan(seen_of_poisson(120, Name("p"), 1.0)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs capture="),
        ({"capture": 0.3, "noise": None}, "capture needs noise='binomial'"),
        ({"capture": 0.3, "noise": "poisson"}, "capture needs noise='binomial'"),
        ({"capture": 0}, "above 0 and at most 1"),
        ({"capture": 30}, "above 0 and at most 1"),
        ({"capture": math.nan}, "above 0 and at most 1"),
        ({"capture": "q", "params": {"q": 2}}, "q is a chance"),
        ({"capture": "p"}, "unknown parameter or unknown 'p'"),
        ({"capture": [0.3]}, "must be a number"),
        ({"capture": {"Y": 0.3}}, "unknown observed column"),
        ({"capture": {}}, "no value for 'X'"),
        ({"capture": 0.3, "data": {"X": [0.5, 2]}}, "needs counts"),
        ({"capture": 0.3, "data": {"t": [1, 2], "X": [3, 4]}, "time": "t"}, "trajectory=True"),
    ],
)
def test_mistakes_are_named(options, message):
    options = {"data": CELLS, **STEADY, **options}
    with pytest.raises(sl.ModelError, match=message):
        sl.fit(turnover, guess={"k": 1.0}, method=sl.LinearNoise(), **options)

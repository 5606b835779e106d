"""Stationary laws and first passage on a line."""

import numpy as np
import pytest
from scipy import integrate, stats

import saltus as sl

FP = sl.FokkerPlanck()
COUNTS = np.arange(1001)
FATES = {"fixed": "B == 0", "lost": "A == 0"}


def moran_law(N, N_mu, method=FP):
    params = {"N": N, "mu": N_mu / N}
    return sl.stationary(sl.models.moran(), params=params, distribution={"A": 1000}, method=method)


def moran_fate(N, A):
    init = {"A": A, "B": N - A}
    return sl.first_passage(sl.models.moran(), FATES, params={"N": N}, init=init, method=FP)


def endemic(N, lam):
    options = {"params": {"N": N, "lam": lam}, "distribution": {"I": 100}, "method": FP}
    return sl.stationary(sl.models.sis(), given="I > 0", **options)


def entropy(x):
    return -(x * np.log(x) + (1 - x) * np.log(1 - x))


@pytest.mark.parametrize(("N_mu", "distance"), [(0.2, 5e-3), (1, 1e-4), (5, 1e-4)])
def test_moran_is_beta_binomial(N_mu, distance):
    exact = stats.betabinom(1000, 0.999 * N_mu, 0.999 * N_mu)
    law = moran_law(1000, N_mu)
    assert np.abs(law.distribution["A"] - exact.pmf(COUNTS)).sum() / 2 < distance
    assert law.variance["A"] == pytest.approx(exact.var(), rel=2e-4)
    assert law.distribution["A"].sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("N_mu", [0.2, 1, 5])
def test_moran_density_tends_to_beta(N_mu):
    law = moran_law(1e6, N_mu)
    x, limit = law.nodes["A"] / 1e6, stats.beta(N_mu, N_mu)
    bulk = (x > 0.02) & (x < 0.98)
    np.testing.assert_allclose(1e6 * law.density[bulk], limit.pdf(x[bulk]), rtol=3e-3)
    assert law.density.min() >= 0
    assert law.node_probability.sum() == pytest.approx(1, abs=1e-12)
    assert law.mass_above["A"] == pytest.approx(limit.sf(1000.5e-6), abs=1e-4)


def test_moran_without_mutation_ends_on_its_walls():
    law = moran_law(101, 0).distribution["A"]
    np.testing.assert_allclose(law[[0, 101]], [51 / 101, 50 / 101], rtol=1e-9)


def test_fixation_of_fifteen_in_fifty():
    fate = moran_fate(50, 15)
    assert fate.probability["fixed"] == pytest.approx(0.3, rel=1e-9)
    assert fate.mean_time == pytest.approx(1496.62, rel=5e-5)
    assert fate.censored == 0


@pytest.mark.parametrize(("N", "A"), [(1000, 300), (1e6, 3e5), (1e6, 1)])
def test_fixation_times_follow_the_diffusion_formulas(N, A):
    fate, x = moran_fate(N, A), A / N
    assert fate.probability["fixed"] == pytest.approx(x, rel=1e-6)
    assert fate.mean_time == pytest.approx(N**2 * entropy(x), rel=2e-3)
    to_fix = -(N**2) * (1 - x) * np.log1p(-x) / x
    assert fate.mean_time_to["fixed"] == pytest.approx(to_fix, rel=2e-3)


def test_a_condition_true_at_the_start_takes_no_time():
    fate = moran_fate(50, 0)
    assert (fate.probability["lost"], fate.probability["fixed"], fate.mean_time) == (1, 0, 0)
    assert np.isnan(fate.mean_time_to["fixed"])


@pytest.mark.parametrize(("lam", "rate"), [(0.5, 0.514128), (1, 0.109117)])
def test_sis_extinction_rates_up_to_the_threshold(lam, rate):
    law = endemic(100, lam)
    assert law.extinction_rate == pytest.approx(rate, rel=2e-3)
    assert law.distribution["I"][0] == 0
    assert law.distribution["I"].sum() == pytest.approx(1)


def test_sis_rare_extinction_is_that_of_the_diffusion_and_not_of_the_jumps():
    x = np.linspace(0, 100, 200_001)[1:]
    up, down = 2 * x * (1 - x / 100), x
    potential = integrate.cumulative_trapezoid(2 * (up - down) / (up + down), x, initial=0)
    beyond = np.cumsum((2 * np.exp(potential) / (up + down))[::-1])[::-1] * x[0]
    lifetime = np.trapezoid((beyond * np.exp(-potential))[x < 50], dx=x[0])
    law = endemic(100, 2)
    assert law.extinction_rate == pytest.approx(1 / lifetime, rel=2e-3)
    assert law.mean["I"] == pytest.approx(48.93045, rel=2e-5)


@pytest.mark.parametrize("N", [1e6, 1e12])
def test_a_narrow_law_is_resolved(N):
    law = endemic(N, 2)
    assert law.mean["I"] == pytest.approx(N / 2 - 1, abs=1e-4 * np.sqrt(N))
    assert law.variance["I"] == pytest.approx(N / 2, rel=1e-4)


def test_autocatalysis_never_loses_its_last_molecule():
    law = sl.stationary(sl.models.autocatalysis(), distribution={"X": 60}, method=FP)
    assert law.distribution["X"][0] == 0
    exact = stats.poisson(20).pmf(np.arange(61))
    assert np.abs(law.distribution["X"] - exact).sum() / 2 < 5e-3


def test_binding_obeys_detailed_balance():
    free = 10_000 - np.arange(10_000)
    log_law = np.append(0, np.cumsum(np.log(0.5 / 20_000 * free**2 / (10_001 - free))))
    exact = np.exp(log_law - log_law.max())
    law = sl.stationary(sl.models.binding(), distribution={"AB": 10_000}, method=FP)
    assert np.abs(law.distribution["AB"] - exact / exact.sum()).sum() / 2 < 1e-3


GROWTH = sl.Network(
    "0 -> X @ nu; X -> 2 X @ b; X -> 0 @ d", {"nu": 0, "b": 0, "d": 0, "goal": 0}, {"X": 3}
)


def growth_fate(**params):
    return sl.first_passage(GROWTH, {"hit": "X == goal"}, params=params, method=FP)


def test_arrivals_take_the_mean_time_of_the_gamma_law():
    assert growth_fate(nu=2, goal=23).mean_time == pytest.approx(10, rel=1e-5)


def test_a_line_that_escapes_is_censored():
    fate = growth_fate(b=1.2, d=1)
    assert fate.probability["hit"] == pytest.approx(np.exp(-2 * 3 * 0.2 / 2.2), rel=1e-4)
    assert fate.censored == pytest.approx(1 - fate.probability["hit"])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"b": 1, "d": 1}, "infinite time"),
        ({"nu": 1e4, "d": 1, "goal": 1e5}, "too large"),
        ({"nu": -1, "d": 1}, "negative"),
    ],
)
def test_a_mean_time_that_cannot_be_given_is_an_error(params, message):
    with pytest.raises(sl.SimulationError, match=message):
        growth_fate(**params)


def test_the_scheme_is_of_second_order():
    # With N mu = 5 N / (N - 1) the density is the fourth power of the diffusion coefficient.
    N, mu = 100, 5 / 99
    x = np.polynomial.Polynomial([0, 1])
    density = (2 * x * (N - x) / (N * (N - 1)) + mu) ** 4
    atom = density(0) / 2
    second, total = ((f * density).integ()(N) for f in ((x - N / 2) ** 2, 1))
    exact = (second + 2 * atom * (N / 2) ** 2) / (total + 2 * atom)

    def error(cells):
        method = sl.FokkerPlanck(cells=cells, tolerance=0.1)
        return moran_law(N, N * mu, method).variance["A"] - exact

    assert np.log(error(128) / error(2048)) / np.log(16) == pytest.approx(2, abs=0.1)


@pytest.mark.filterwarnings("error::saltus.AccuracyWarning")
def test_a_mean_time_is_nan_with_a_warning_unless_the_outcome_is_impossible():
    def fate(N):
        until = {"lost": "X == 0", "far": "X == goal"}
        return sl.first_passage(GROWTH, until, params={"b": 1, "d": 2, "goal": N}, method=FP)

    assert np.isfinite(fate(10).mean_time_to["far"])
    assert np.isnan(fate(10.5).mean_time_to["far"])
    with pytest.warns(sl.AccuracyWarning, match="too rare") as caught:
        rare = fate(1e5)
    assert np.isnan(rare.mean_time_to["far"]) and caught[0].filename == __file__


@pytest.mark.slow
def test_a_condition_that_holds_nowhere_is_an_error():
    with pytest.raises(sl.SimulationError, match="never meets `given`"):
        sl.stationary(sl.models.sis(N=100), given="I > 200", method=FP)


@pytest.mark.slow
def test_an_observable_that_is_not_finite_is_named():
    network = sl.Network("0 -> X @ 2; X -> 0 @ 1", observables={"ratio": "1 / X"})
    with pytest.raises(sl.SimulationError, match="an observable is NaN or infinite"):
        sl.stationary(network, method=FP)

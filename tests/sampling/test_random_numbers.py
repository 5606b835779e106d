import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from laws import ALPHA, fit_of, poisson_pmf
from scipy import special, stats

from saltus.sampling import fastmath
from saltus.sampling.random_numbers import (
    exponential,
    normal_quantile,
    poisson_quantile,
    threefry,
    uniform,
)

RNG = np.random.default_rng(0)
TOP = 2**32 - 1


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_the_cipher_is_threefry():
    key, counters = (
        np.array([7, TOP], np.uint32),
        RNG.integers(2**32, size=(2, 50), dtype=np.uint32),
    )
    ours = threefry(tuple(key[:, None]), tuple(counters))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters.ravel()))


def test_waits_are_accurate_at_both_ends_and_never_zero():
    words = np.r_[0:1000, TOP - 1000 : TOP + 1, RNG.integers(2**32, size=10**5)].astype(np.uint32)
    np.testing.assert_allclose(jax.jit(exponential)(words), -np.log((words | 1) / 2**32), rtol=4e-7)


def test_uniforms_stay_inside_the_open_interval():
    ends = jnp.array([0, TOP], jnp.uint32)
    assert uniform((ends, ends)).tolist() == [2.0**-53, 1 - 2.0**-53]


def test_vectorised_log_and_power_match_numpy():
    x = np.r_[0, 1, 2, -2, np.inf, np.exp(RNG.uniform(-40, 40, 1000))]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(fastmath.log(x), np.log(x), rtol=1e-15, atol=1e-16)
        for exponent in (0.0, 2.5, 3.0, -2.0):
            np.testing.assert_allclose(fastmath.power(x, exponent), x**exponent, rtol=1e-13)
    assert fastmath.power(7.0, 3.0) == 343


@pytest.mark.parametrize("mean", [1e-3, 0.5, 10, 31.9, 32, 100, 1e4, 1e6, 1e9])
def test_poisson_variates_have_the_poisson_distribution_function(mean):
    """Just either side of each step of the true distribution function, the count is right."""
    counts = np.unique(stats.poisson.ppf(np.linspace(1e-4, 1 - 1e-4, 200), mean))
    steps = stats.poisson.cdf(counts, mean)
    error = 1e-12 if mean < 32 else 1e-5 * (32 / mean) ** 2 + 1e-8
    for u, expected in [(steps - error, counts), (steps + error, counts + 1)]:
        np.testing.assert_array_equal(
            poisson_quantile(u, normal_quantile(u), mean + 0 * u), expected
        )


def uniforms(n):
    counters = np.arange(n, dtype=np.uint32)
    return uniform(threefry(tuple(np.array([[1], [2]], np.uint32)), (counters, 0 * counters)))


def test_the_normal_quantile_is_right_to_rounding_as_far_as_a_uniform_reaches():
    tail = np.geomspace(2.0**-53, 0.5, 20_000)
    u = np.r_[tail, 1 - tail, np.linspace(0, 1, 20_000)[1:-1]]
    np.testing.assert_allclose(normal_quantile(u), special.ndtri(u), rtol=3e-15, atol=1e-15)


def test_normal_variates_have_the_normal_law():
    normal = np.asarray(normal_quantile(uniforms(10**6)))
    edges = stats.norm.ppf(np.r_[0, 0.01, 0.1, 1:100, 99.9, 99.99, 100] / 100)

    def fit(sample):
        cells = np.bincount(np.searchsorted(edges[1:-1], sample), minlength=len(edges) - 1)
        return stats.chisquare(cells, len(sample) * np.diff(stats.norm.cdf(edges))).pvalue

    assert fit(normal) > ALPHA
    assert max(fit(1.01 * normal), fit(normal + 0.02), fit(normal.clip(-3.5, 3.5))) < ALPHA


@pytest.mark.parametrize("mean", [0.01, 3, 31.9, 32, 500])
def test_poisson_variates_have_the_poisson_law(mean):
    u = uniforms(10**6)
    normal = normal_quantile(u)
    counts = np.asarray(poisson_quantile(u, normal, mean + 0 * u), int)
    assert fit_of(counts, poisson_pmf(mean)) > ALPHA
    rounded_normal = np.rint(mean + mean**0.5 * np.asarray(normal)).clip(0).astype(int)
    assert fit_of(rounded_normal, poisson_pmf(mean)) < ALPHA


def test_a_poisson_sum_goes_as_far_as_its_own_draw_needs_whatever_is_beside_it():
    u, mean = np.array([0.5, 0.3, 1 - 1e-12, 0.9, 0.7]), np.array([0, 0.1, 31.9, 7, 1e3])
    normal, expected = special.ndtri(u), stats.poisson.ppf(u, mean)
    np.testing.assert_array_equal(poisson_quantile(u, normal, mean), expected)
    np.testing.assert_array_equal(list(map(poisson_quantile, u, normal, mean)), expected)


def test_the_poisson_sum_of_a_gpu_gives_the_same_counts(monkeypatch):
    u = uniforms(1000)
    mean = np.linspace(0.01, 31.9, 1000)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    counts = poisson_quantile.__wrapped__(u, normal_quantile(u), mean)
    np.testing.assert_array_equal(counts, stats.poisson.ppf(u, mean))

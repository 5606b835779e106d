import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from saltus.sampling import fastmath
from saltus.sampling.random_numbers import exponential, poisson_quantile, threefry, uniform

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
        np.testing.assert_array_equal(poisson_quantile(u, special.ndtri(u), mean + 0 * u), expected)

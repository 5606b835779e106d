import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compiles, compiles_nothing
from numpy.testing import assert_allclose

import saltus as sl
from saltus.network.sweep import make_sweep

MASTER = sl.MasterEquation()
BIRTH_DEATH = sl.models.birth_death(ka=0.0, k=0.5, N=3)


def mean_at(t, method=MASTER, **params):
    return sl.statistics(BIRTH_DEATH, t, params=params, method=method).mean["X"][0]


def exact_mean_at(t, ka, k):
    return 3 * jnp.exp(-k * t) + ka / k * (1 - jnp.exp(-k * t))


def test_both_modes_at_a_rate_of_zero_and_with_respect_to_time():
    def mean(x):
        return mean_at(x[:1], ka=x[1], k=x[2])

    with jax.enable_x64(True):
        for point in [2.0, 0.0, 0.5], [0.0, 0.0, 0.4]:
            exact = jax.grad(lambda x: exact_mean_at(*x))(jnp.array(point))
            assert_allclose(jax.grad(mean)(jnp.array(point)), exact, atol=1e-9)
            assert_allclose(jax.jacfwd(mean)(jnp.array(point)), exact, atol=1e-9)


def test_hidden_values_get_headroom_and_then_a_status():
    def answer(ka, size):
        result = sl.statistics(BIRTH_DEATH, [2.0], params={"ka": ka, "N": size}, method=MASTER)
        return result.mean["X"][0], result.status

    rates, sizes = jnp.array([4.0, 4.0, 1.0, 500.0, -1.0, 1.0]), jnp.array([3, 9, 3.5, 3, 3, 9e3])
    means, status = jax.jit(jax.vmap(answer))(rates, sizes)
    assert_allclose(means[:2], exact_mean_at(2, 4, 0.5) + np.array([0, 6 / np.e]), rtol=1e-5)
    assert np.isnan(means[2:]).all()
    failures = ["INVALID_COUNT", "TRUNCATED", "INVALID_PROPENSITY", "TRUNCATED"]
    assert [sl.Status(code).name for code in status.tolist()] == ["OK", "OK", *failures]


def test_a_specialised_method_reaches_further_and_then_stays_put():
    method = MASTER.specialised(make_sweep(BIRTH_DEATH, {"ka": 500}, None), [2.0])
    assert method.specialised(make_sweep(BIRTH_DEATH, {"ka": 520}, None), [2.0]) is method
    mean = jax.jit(lambda ka: mean_at([2.0], method, ka=ka))(520.0)
    assert_allclose(mean, exact_mean_at(2, 520, 0.5), rtol=1e-5)


def test_a_traced_total_and_its_refused_derivative():
    def time(size):
        start = {"A": 15, "B": size - 15}
        options = {"params": {"N": size}, "init": start, "method": MASTER}
        return sl.first_passage(sl.models.moran(N=200), "A * B == 0", **options).mean_time

    assert_allclose(jax.jit(time)(50.0), 1472.42, rtol=1e-5)
    with pytest.raises(sl.ModelError, match="initial count"):
        jax.grad(time)(50.0)


def test_stationary_gradient_at_a_rate_of_zero():
    def mean(ka):
        method = sl.MasterEquation(max_counts={"X": 40})
        return sl.stationary(BIRTH_DEATH, params={"ka": ka}, method=method).mean["X"]

    assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(jnp.array([0.0, 2.0])), 2, rtol=1e-5)


@pytest.mark.parametrize(
    "figure",
    [
        lambda **ask: sl.first_passage(sl.models.sis(), "I == 0", **ask).mean_time,
        lambda **ask: 1 / sl.stationary(sl.models.sis(), given="I > 0", **ask).extinction_rate,
    ],
    ids=["first_passage", "quasi_stationary"],
)
def test_the_gradient_of_a_rare_event(figure):
    def log_time(lam):
        return jnp.log(figure(params={"lam": lam}, method=MASTER))

    def exact(lam):
        infected = np.arange(1.0, 1001)
        weights = np.r_[1, np.cumprod(lam * (1 - infected[:-1] / 1000))]
        return np.log((np.cumsum((weights / infected)[::-1])[::-1] / weights)[:500].sum())

    with jax.enable_x64(True):
        found = jax.value_and_grad(log_time)(2.1)
    complex_step = exact(2.1 + 1e-20j)
    assert_allclose(found, [complex_step.real, complex_step.imag / 1e-20], rtol=1e-9)


def test_the_gradient_of_a_stiff_course_with_respect_to_an_event_time():
    network = sl.Network(
        "A <-> B @ 1e7, 1e7; B -> 0 @ 2 * k",
        {"k": 0.5, "t0": 1},
        {},
        [sl.Event("t >= t0", {"A": 4})],
    )

    def mean(params):
        return sl.statistics(network, [3.0], params=params, method=MASTER).mean["B"][0]

    with jax.enable_x64(True):
        slopes = jax.jit(jax.grad(mean))({"k": 0.5, "t0": 1.0})
    assert_allclose([slopes["k"], slopes["t0"]], np.array([-4, 1]) / np.e, rtol=1e-6)


def test_new_values_do_not_recompile():
    def sis(**params):  # the second recovery makes it a network that no other test has compiled
        text = "S + I -> 2 I @ lam / N; I -> S @ 0.5; I -> S @ 0.5"
        return sl.Network(text, params, {"S": 0, "I": "N"})

    with compiles():
        sl.statistics(sis(lam=2, N=1000), [20], method=MASTER)
    with compiles_nothing():
        sl.statistics(sis(lam=2, N=1000), [15], params={"lam": 1.7, "N": 900}, method=MASTER)
        sl.statistics(sis(lam=1.7, N=900), [15], method=MASTER)


def test_a_derivative_that_invades_beyond_the_box_is_not_a_number():
    network = sl.Network("0 -> X @ seed; X -> 2 X @ 1", {"seed": 0})

    def mean(seed, t):
        return sl.statistics(network, [t], params={"seed": seed}, method=MASTER).mean["X"][0]

    assert_allclose(jax.grad(mean)(0.0, 0.5), np.expm1(0.5), rtol=1e-5)
    assert np.isnan(jax.grad(mean)(0.0, 5.0))

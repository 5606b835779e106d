"""jit, vmap and derivatives through the plain call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import saltus as sl

FP = sl.FokkerPlanck()


@pytest.mark.slow
def test_likelihood_recovers_the_mutation_rate_in_single_precision():
    exact = stats.betabinom(200, 1.99, 1.99).pmf(np.arange(201))

    def likelihood(mu):
        options = {"params": {"mu": mu}, "distribution": {"A": 200}, "method": FP}
        law = sl.stationary(sl.models.moran(N=200), **options)
        return exact @ jnp.log(law.distribution["A"])

    trials = jnp.array([0.00995, 0.01005, 0.02, -0.01])
    below, above, far, failed = jax.jit(jax.vmap(jax.grad(likelihood)))(trials)
    assert below > 0 > above

    def reference(mu):
        return exact @ stats.betabinom(200, 199 * mu, 199 * mu).logpmf(np.arange(201))

    assert far == pytest.approx((reference(0.02001) - reference(0.01999)) / 2e-5, rel=0.01)
    assert np.isnan(failed)


@pytest.mark.slow
def test_fixation_by_the_start_and_by_the_population():
    def fate(N, A):
        options = {"params": {"N": N}, "init": {"A": A, "B": N - A}, "method": FP}
        result = sl.first_passage(
            sl.models.moran(), {"fixed": "B == 0", "lost": "A == 0"}, **options
        )
        return jnp.stack([result.probability["fixed"], result.mean_time])

    def formula(N, A):
        time = -(N - 1) * (A * jnp.log(A / N) + (N - A) * jnp.log(1 - A / N))
        return jnp.stack([A / N, time])

    with jax.enable_x64(True):
        got, exact = (jax.jacfwd(f, (0, 1))(1000.0, 300.0) for f in (fate, formula))
    np.testing.assert_allclose(got, exact, rtol=3e-3)


def test_a_time_course_from_zero_counts():
    def moments(params):
        method = sl.FokkerPlanck(cells=256)
        law = sl.statistics(sl.models.birth_death(), [2.0], params=params, method=method)
        return law.mean["X"][0], law.variance["X"][0]

    params = {"ka": 5000.0, "k": 0.5}
    exact = jax.grad(lambda p: p["ka"] / p["k"] * (1 - jnp.exp(-2 * p["k"])))(params)
    for slopes in jax.jit(jax.jacrev(moments))(params):
        assert slopes["ka"] == pytest.approx(float(exact["ka"]), rel=3e-3)
        assert slopes["k"] == pytest.approx(float(exact["k"]), rel=3e-3)

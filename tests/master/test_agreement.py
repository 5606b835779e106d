import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saltus as sl

MASTER = sl.MasterEquation()


def test_the_moment_methods_are_exact_on_a_linear_network():
    network = sl.models.gene_expression(kp=2.0)
    exact = sl.statistics(network, [0.5, 5, 40], method=MASTER)
    for method in sl.LinearNoise(), sl.GaussianClosure():
        result = sl.statistics(network, exact.times, method=method)
        for name in network.species:
            assert_allclose(result.mean[name], exact.mean[name], rtol=1e-6)
            assert_allclose(result.variance[name], exact.variance[name], rtol=1e-6)
        assert_allclose(result.covariance["M", "P"], exact.covariance["M", "P"], rtol=1e-6)


def p_value(observed, law, n):
    """Pearson's test, with the rare counts and those above the table pooled."""
    common = law * n >= 10
    observed, law = (np.append(p[common], 1 - p[common].sum()) for p in (observed, law))
    return stats.chisquare(observed * n, law * n).pvalue


@pytest.mark.parametrize(
    ("network", "species", "parameter"),
    [
        (sl.models.sis(N=60), "I", "lam"),
        (sl.models.lotka_volterra(V=20, kc=0.5), "Y", "k1"),
    ],
    ids=["sis", "lotka_volterra"],
)
def test_the_sampler_agrees_in_distribution(network, species, parameter):
    ask, n = {"times": [3.0], "distribution": {species: 60}}, 100_000
    sampled = sl.statistics(network, n=n, seed=1, **ask).distribution[species][0]
    rates = {parameter: network.params[parameter] * np.array([1, 1.03])}
    right, wrong = sl.statistics(network, params=rates, method=MASTER, **ask).distribution[species]
    assert p_value(sampled, right[0], n) > 1e-3
    assert p_value(sampled, wrong[0], n) < 1e-6

"""Oracles that owe nothing to saltus, and the statistical tests that compare samples with them."""

import numpy as np
from scipy import linalg, stats

ALPHA = 1e-4
"""The chance that one test rejects a right sampler."""


def fit_of(samples, pmf):
    """The p-value of a chi-squared test of whole counts against `pmf` on 0, 1, ..."""
    samples = np.asarray(samples).ravel()
    observed = np.bincount(np.minimum(samples, len(pmf)), minlength=len(pmf) + 1)
    expected = np.append(pmf, max(1 - np.sum(pmf), 0)) * len(samples)
    if observed[expected <= 1e-9].sum():
        return 0.0
    # Neighbours are pooled until each cell expects 20.
    observed, expected = observed[expected > 1e-9], expected[expected > 1e-9]
    cells = np.minimum(np.cumsum(expected) - expected, len(samples) - 40) // 20
    cells = np.unique(cells, return_inverse=True)[1]
    observed, expected = np.bincount(cells, observed), np.bincount(cells, expected)
    return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(expected) - 1)


def assert_law(samples, pmf):
    assert fit_of(samples, pmf) > ALPHA


def assert_close(estimate, truth, stderr):
    """Within the errors, allowing for the number of comparisons."""
    z = np.abs(np.asarray(estimate) - truth) / stderr
    assert np.all(z < stats.norm.isf(ALPHA / (2 * z.size))), (estimate, truth, stderr)


def birth_death_generator(up, down):
    """Rows sum to zero. `up` and `down` are the rates out of states 0, 1, ..."""
    matrix = np.diag(np.asarray(up, float)[:-1], 1) + np.diag(np.asarray(down, float)[1:], -1)
    return matrix - np.diag(matrix.sum(axis=1))


def sis_generator(N, lam, mu=1.0):
    infected = np.arange(N + 1)
    return birth_death_generator(lam * infected * (N - infected) / N, mu * infected)


def law_at(generator, start, time):
    return np.maximum(linalg.expm(generator * time)[start], 0)


def poisson_pmf(mean):
    return stats.poisson.pmf(np.arange(int(mean + 10 * mean**0.5 + 10)), mean)

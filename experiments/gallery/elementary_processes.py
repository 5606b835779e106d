"""The Poisson process, decay and birth–death, against their exact laws."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.stats import binom, poisson
from sheet import BLUE, COLOURS, DOTS, RED, THEORY, Sheet, finish, main

import saltus as sl

COUNTS = np.arange(51)
KA, K, N = 10.0, 1.0, 30
BIRTH_DEATH = sl.models.birth_death(ka=KA, k=K, N=N)


def poisson_law(t):
    return poisson.pmf(COUNTS, t)


def decay_law(t):
    return binom.pmf(COUNTS, N, np.exp(-K * t))


def birth_death_law(t):
    """The survivors of the first N, plus the immigrants that are still alive."""
    alive = np.exp(-K * t)
    survivors, immigrants = binom(N, alive), poisson(KA / K * (1 - alive))
    return np.convolve(survivors.pmf(COUNTS), immigrants.pmf(COUNTS))[: len(COUNTS)]


def histograms(sheet, ax, title, network, times, law, n):
    sampled = sl.statistics(network, times, n=n, seed=1, distribution={"X": COUNTS[-1]})
    exact = np.array([law(t) for t in times])
    for t, histogram, pmf in zip(times, sampled.distribution["X"], exact, strict=True):
        ax.bar(COUNTS, histogram, width=1, alpha=0.5, label=f"t = {t:g}")
        ax.plot(COUNTS[pmf > 1e-3], pmf[pmf > 1e-3], ".", **THEORY, ms=3, label="exact law")
    finish(ax, title, "count X", "probability", "upper right", xlim=(-1, 45), ylim=(0, 0.34))
    sheet.compare_mean(f"{title}: mean", {"t": times}, sampled, "X", {"exact": exact @ COUNTS})
    return sampled


def generating_function(sheet, ax, sampled):
    """G(s, t) = ⟨s^X⟩ is the polynomial whose coefficients are the histogram."""
    s, times = np.linspace(0.7, 1, 31), sampled.times
    exact = sl.generating_function(BIRTH_DEATH, {"X": s}, times)
    estimate = polyval(s, sampled.distribution["X"].T)
    stderr = np.sqrt(np.abs(polyval(s**2, sampled.distribution["X"].T) - estimate**2) / sampled.n)
    for row, t in enumerate(times):
        ax.plot(s[::3], estimate[row, ::3], **DOTS, color=COLOURS[row], label=f"t = {t:g}")
    ax.plot(s, exact.T, **THEORY, label="master equation")
    finish(ax, "Birth–death: generating function", "s", "G(s, t)", yscale="log")
    at, theory = {"t": times[:, None], "s": s[:-1:10]}, {"master equation": exact[:, :-1:10]}
    sheet.compare("Generating function", at, estimate[:, :-1:10], stderr[:, :-1:10], theory)


def langevin(sheet, paths, moments, n):
    """The Itô equation of a linear network has the exact mean and variance."""
    method, t = sl.Langevin(step=0.005), np.linspace(0, 4, 401)
    sl.simulate(BIRTH_DEATH, t, seed=1).plot(ax=paths, label="exact path", color=BLUE)
    sl.simulate(BIRTH_DEATH, t, seed=1, method=method).plot(
        ax=paths, label="Langevin path", color=RED
    )
    alive = np.exp(-K * t)
    mean, variance = N * alive + KA / K * (1 - alive), (N * alive + KA / K) * (1 - alive)
    paths.plot(t, mean, **THEORY, label="exact mean")
    finish(paths, "Birth–death: jumps and diffusion", "time", "count X")

    sampled = sl.statistics(BIRTH_DEATH, t[40::40], n=n, seed=1, method=method)
    moments.plot(sampled.times, sampled.mean["X"], **DOTS, label="Langevin mean")
    moments.plot(sampled.times, sampled.variance["X"], **DOTS, label="Langevin variance")
    moments.plot(t, np.c_[mean, variance], **THEORY, label="exact")
    finish(moments, "Birth–death: Langevin moments", "time", "mean or variance of X")
    at = {"t": sampled.times}
    sheet.compare_mean("Langevin mean", at, sampled, "X", {"exact": mean[40::40]})
    sheet.compare_variance("Langevin variance", at, sampled, "X", {"exact": variance[40::40]})


def run(n=100_000):
    sheet = Sheet(2, 3)
    a, b, c, d, e, f = sheet.axes
    arrivals, decay = sl.models.poisson(nu=1), sl.models.decay(k=K, N=N)
    histograms(sheet, a, "Poisson process", arrivals, [2, 10, 25], poisson_law, n)
    histograms(sheet, b, "Decay", decay, [0.2, 0.8, 2], decay_law, n)
    sampled = histograms(sheet, c, "Birth–death", BIRTH_DEATH, [0.1, 0.7, 4], birth_death_law, n)
    generating_function(sheet, d, sampled)
    langevin(sheet, e, f, n // 2)
    return sheet


if __name__ == "__main__":
    main(__doc__, elementary_processes=run)

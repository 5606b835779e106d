"""How often the 95% intervals of `fit` hold the truth, and whether it warns when they do not.

`ensembles` fits birth and death, for which linear noise is exact. Every time is seen in the same
trajectories, so the statistics are strongly correlated. `outbreaks` fits single runs of an epidemic
as if they were its mean, which gives intervals that are far too narrow.
"""

import argparse
import warnings

import numpy as np

import saltus as sl

TRUTH = {"ka": 10.0, "k": 1.0}
TIMES = np.linspace(0.2, 4, 20)


def ensembles(repeats, n):
    network, fits = sl.models.birth_death(**TRUTH), []
    for seed in range(repeats):
        data = sl.statistics(network, TIMES, n=n, seed=seed)
        fits.append(sl.fit(network, data, {"ka": 1.0, "k": 10.0}, method=sl.LinearNoise()))
    chance = 100 * np.sqrt(0.95 * 0.05 / len(fits))
    print(f"{len(fits)} repeats of {n} trajectories; expect 95 +/- {chance:.1f}%")
    for name, truth in TRUTH.items():
        covered = np.mean([fit.interval[name][0] < truth < fit.interval[name][1] for fit in fits])
        scores = [(fit.params[name] - truth) / fit.stderr[name] for fit in fits]
        print(
            f"{name}: covered {100 * covered:.1f}%; error over standard error has mean "
            f"{np.mean(scores):.2f} and standard deviation {np.std(scores, ddof=1):.2f}"
        )
    alarms = np.mean([fit.p_value < 0.05 for fit in fits])
    print(f"p < 0.05 in {100 * alarms:.1f}%; called poor: {sum(fit.poor for fit in fits)}")
    print(f"not converged: {sum(not fit.converged for fit in fits)}")


def outbreaks(repeats, size, noise):
    """Prevalence on 14 days, with Poisson or normal noise, in the runs that take off."""
    truth = {"beta": 1.7, "nu": 0.45}
    network, days = sl.models.sir(N=size, I0=3 * size // 763, **truth), np.arange(1, 15)
    paths = sl.simulate(network, days, n=2 * repeats, seed=0).counts["I"]
    paths, random = paths[paths.max(axis=1) > size / 10][:repeats], np.random.default_rng(0)
    seen = random.poisson(paths) if noise == "poisson" else random.normal(paths, size / 40)
    options = {"method": sl.MeanField(), "noise": noise, "starts": 1}
    fits = [sl.fit(network, {"time": days, "I": cases}, truth, **options) for cases in seen]
    held = sum(fit.interval["beta"][0] < truth["beta"] < fit.interval["beta"][1] for fit in fits)
    warned = sum("one run" in " ".join(fit.warnings) for fit in fits)
    print(f"{len(fits)} outbreaks, N = {size}, {noise} noise: beta held {held}, warned {warned}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", choices=["ensembles", "outbreaks"], default="ensembles")
    parser.add_argument("--repeats", type=int, help="by default 200 ensembles, or 60 outbreaks")
    parser.add_argument("--n", type=int, default=10**4, help="trajectories in each ensemble")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sl.AccuracyWarning)
    if options.data == "ensembles":
        ensembles(options.repeats or 200, options.n)
    else:
        for case in (763, "poisson"), (763, "gaussian"), (763_000, "gaussian"):
            outbreaks(options.repeats or 60, *case)


if __name__ == "__main__":
    main()

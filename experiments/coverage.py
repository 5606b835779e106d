"""How often the 95% intervals of `fit` hold the truth, and whether it warns when they do not.

`ensembles` fits birth and death, for which linear noise is exact. Every time is seen in the same
trajectories, so the statistics are strongly correlated. `outbreaks` fits single runs of an epidemic
as if they were its mean, which gives intervals that are far too narrow. `trajectories` fits them as
single runs, and `posteriors` draws each truth from the prior and finds its rank in the posterior.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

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


SCHOOL = sl.Network(
    "infection: S + I -> 2 I @ beta / N;  I -> R @ nu",
    params={"beta": 1.7, "nu": 0.45, "N": 763},
    init={"S": 760, "I": 3},
)
DAYS = np.arange(1, 15)
SEEN = {"prevalence": "I", "incidence": "increase(fired(infection))"}


def tables(kind, random, **simulation):
    """Poisson counts for every outbreak, even one that dies out at once."""
    paths = sl.simulate(SCHOOL, DAYS, seed=0, **simulation).counts
    hidden = paths["I"] if kind == "prevalence" else -np.diff(paths["S"], prepend=760)
    return [{"time": DAYS, "seen": seen} for seen in random.poisson(hidden.reshape(-1, len(DAYS)))]


def trajectories(repeats, kind):
    options = {"method": sl.LinearNoise(), "trajectory": True, "noise": "poisson"}
    fits = [
        sl.fit(SCHOOL, table, {"beta": 1.0, "nu": 1.0}, observe={"seen": SEEN[kind]}, **options)
        for table in tables(kind, np.random.default_rng(0), n=repeats)
    ]
    for name in "beta", "nu":
        held = np.mean(
            [f.interval[name][0] <= SCHOOL.params[name] <= f.interval[name][1] for f in fits]
        )
        print(f"{kind}, {name}: held in {100 * held:.1f}% of {len(fits)}")
    print(f"{kind}: {sum(bool(fit.warnings) for fit in fits)} warned", flush=True)


def posteriors(repeats, kind):
    """The ranks are uniform if the posterior is right (Talts et al., 2018)."""
    random = np.random.default_rng(0)
    prior = {name: stats.lognorm(0.25, scale=SCHOOL.params[name]) for name in ("beta", "nu")}
    truths = {name: law.rvs(repeats, random_state=random) for name, law in prior.items()}
    options = {"observe": {"seen": SEEN[kind]}, "noise": "poisson", "progress": False}
    options |= {"chains": 2, "warmup": 100, "draws": 300, "threads": 1}
    ranks = []
    for k, table in enumerate(tables(kind, random, params=truths, n=1)):
        draws = sl.posterior(SCHOOL, table, prior, method=sl.Direct(), seed=k, **options).draws
        ranks.append([np.mean(draws[name] < truth[k]) for name, truth in truths.items()])
    for name, own in zip(prior, np.transpose(ranks), strict=True):
        held = [f"{100 * np.mean(abs(own - 0.5) < level / 2):.0f}%" for level in (0.5, 0.95)]
        print(
            f"{kind}, {name}: the 50% and 95% intervals held {' and '.join(held)} of {repeats}; "
            f"uniform ranks, p = {stats.kstest(own, 'uniform').pvalue:.2f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = ["ensembles", "outbreaks", "trajectories", "posteriors"]
    parser.add_argument("data", nargs="?", choices=kinds, default="ensembles")
    parser.add_argument("--repeats", type=int, help="by default 200; 60 outbreaks; 100 posteriors")
    parser.add_argument("--n", type=int, default=10**4, help="trajectories in each ensemble")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sl.AccuracyWarning)
    if options.data == "ensembles":
        ensembles(options.repeats or 200, options.n)
    elif options.data == "trajectories":
        for kind in SEEN:
            trajectories(options.repeats or 200, kind)
    elif options.data == "posteriors":
        for kind in SEEN:
            posteriors(options.repeats or 100, kind)
    else:
        for case in (763, "poisson"), (763, "gaussian"), (763_000, "gaussian"):
            outbreaks(options.repeats or 60, *case)


if __name__ == "__main__":
    main()

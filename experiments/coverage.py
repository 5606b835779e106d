"""How often the 95% intervals of `fit` hold the truth, on a model whose moments are exact.

Linear noise is exact for birth and death. Every time is seen in the same trajectories, so the
statistics are strongly correlated. The goodness-of-fit test should raise few false alarms too.
"""

import argparse
import warnings

import numpy as np

import saltus as sl

TRUTH = {"ka": 10.0, "k": 1.0}
TIMES = np.linspace(0.2, 4, 20)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--n", type=int, default=10**4, help="trajectories in each repeat")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sl.AccuracyWarning)
    network, fits = sl.models.birth_death(**TRUTH), []
    for seed in range(options.repeats):
        data = sl.statistics(network, TIMES, n=options.n, seed=seed)
        fits.append(sl.fit(network, data, {"ka": 1.0, "k": 10.0}, method=sl.LinearNoise()))
    chance = 100 * np.sqrt(0.95 * 0.05 / len(fits))
    print(f"{len(fits)} repeats of {options.n} trajectories; expect 95 +/- {chance:.1f}%")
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


if __name__ == "__main__":
    main()

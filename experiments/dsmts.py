"""Run the Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson, 2008).

    python experiments/dsmts.py FOLDER

FOLDER is `cases/stochastic` of github.com/sbmlteam/sbml-test-suite, or any part of it.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import saltus as sl

Z_LIMIT, Y_LIMIT = 3.0, 5.0
LEVELS = ("l2v4", "l3v1")


def cases(folder: Path) -> list[Path]:
    return sorted(path.parent for path in folder.glob("*/*-results.csv"))


def read(case: Path, level: str) -> sl.Network:
    return sl.Network.from_sbml(case / f"{case.name}-sbml-{level}.xml")


def scores(network: sl.Network, case: Path, n: int, seed: int) -> tuple[float, float, float]:
    """The largest |Z| and |Y| of the suite, and |Y| with its error from the fourth moment."""
    table = np.genfromtxt(case / f"{case.name}-results.csv", delimiter=",", names=True)
    paths = sl.simulate(network, table["time"], n=n, seed=seed)
    worst = np.zeros(3)
    for name in (column[:-4] for column in table.dtype.names if column.endswith("mean")):
        mu, sigma, counts = table[f"{name}mean"], table[f"{name}sd"], paths.counts[name]
        random = sigma > 0
        if not np.allclose(counts[:, ~random], mu[~random]):
            return np.inf, np.inf, np.inf
        if random.any():
            scaled = (counts[:, random] - mu[random]) / sigma[random]
            excess = np.sqrt(n) * (scaled.var(axis=0, ddof=1) - 1)
            spread = np.square(scaled).std(axis=0)
            found = np.sqrt(n) * scaled.mean(axis=0), excess / np.sqrt(2), excess / spread
            worst = np.maximum(worst, np.abs(found).max(axis=1))
    return tuple(worst)


def verdict(network: sl.Network, case: Path, n: int, seed: int) -> tuple[str, bool]:
    """A right sampler leaves the ranges now and then; a fault persists, and grows with n."""
    report = []
    for size, stream in ((n, seed), (4 * n, seed + 1)):
        z, y, robust_y = scores(network, case, size, stream)
        report.append(f"{size:>8} {z:6.2f} {y:6.2f} {robust_y:6.2f}")
        if passed := z < Z_LIMIT and min(y, robust_y) < Y_LIMIT:
            break
    return "  then".join(report), bool(passed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("-n", type=int, default=100_000, help="trajectories for each file")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    runs = [(case, level) for case in cases(options.folder) for level in LEVELS]
    if not runs:
        parser.error(f"{options.folder} holds no case, such as 00001/00001-results.csv")
    print(f"case  level      {'n':>8} {'|Z|':>6} {'|Y|':>6} {'|Y4|':>6}")
    passes = 0
    for position, (case, level) in enumerate(runs):
        seed = 2 * (options.seed * len(runs) + position)
        try:
            report, passed = verdict(read(case, level), case, options.n, seed)
        except (sl.ModelError, sl.SimulationError) as error:
            report, passed = str(error), False
        passes += passed
        print(f"{case.name} {level}  {'pass' if passed else 'FAIL'} {report}", flush=True)
    print(f"{passes} of {len(runs)} files pass")
    return int(passes < len(runs))


if __name__ == "__main__":
    sys.exit(main())

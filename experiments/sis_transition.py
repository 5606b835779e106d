"""A million exact trajectories across the SIS transition.

python experiments/sis_transition.py [--trajectories 1000000] [--figures figures]
"""

import argparse
import math
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import saltus as sl

N, T_END = 1000, 20
LAMBDAS = np.linspace(0, 3, 61)
SIS = sl.models.sis(N=N)


def run(trajectories):
    began, n = time.perf_counter(), math.ceil(trajectories / len(LAMBDAS))
    sweep = sl.statistics(SIS, [T_END], n=n, seed=1, params={"lam": LAMBDAS}, progress=True)
    print(f"{n * len(LAMBDAS):,} trajectories in {time.perf_counter() - began:.1f} s\n")
    return sweep


def compare(sweep, lambdas=(0.5, 1, 1.5, 2, 2.5, 3)):
    """Print the means beside the master equation's, and return the gaps in standard errors."""
    exact = sl.statistics(SIS, [T_END], params={"lam": lambdas}, method=sl.MasterEquation())
    rows = [np.abs(LAMBDAS - lam).argmin() for lam in lambdas]
    mean, stderr, truth = (
        sweep.mean["I"][rows, 0],
        sweep.stderr["I"][rows, 0],
        exact.mean["I"][:, 0],
    )
    gaps = (mean - truth) / np.sqrt(exact.variance["I"][:, 0] / sweep.n)
    print(f"{'lambda':>6} {'mean I':>10} {'stderr':>8} {'exact':>10} {'gap / stderr':>13}")
    for row in zip(lambdas, mean, stderr, truth, gaps, strict=True):
        print("{:6.1f} {:10.4f} {:8.4f} {:10.4f} {:13.2f}".format(*row))
    return gaps


def draw(sweep):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.plot(LAMBDAS, 1 - 1 / np.maximum(LAMBDAS, 1), color="0.3", label="max(0, 1 − μ/λ)")
    label = f"{sweep.n:,} trajectories per point"
    left.plot(LAMBDAS, sweep.mean["I"][:, 0] / N, "o", color="#0072B2", ms=3.5, label=label)
    left.set(xlabel="infection rate λ", ylabel=f"infected fraction at t = {T_END}")
    left.set_title(f"SIS, N = {N}, μ = 1")
    left.legend(frameon=False)
    paths = sl.simulate(SIS, np.linspace(0, T_END, 401), n=5, seed=1)
    right.set_prop_cycle(color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"])
    right.step(paths.times, paths.counts["I"].T, where="post", linewidth=0.8)
    right.set(title="Five paths at λ = 2", xlabel="time", ylabel="infected")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trajectories", type=int, default=10**6)
    parser.add_argument("--figures", type=Path, default=Path("figures"))
    arguments = parser.parse_args()
    sys.stdout.reconfigure(errors="backslashreplace")  # the path may be in any script
    result = run(arguments.trajectories)
    compare(result)
    arguments.figures.mkdir(parents=True, exist_ok=True)
    draw(result).savefig(path := arguments.figures / "sis_transition.png", dpi=130)
    print(f"\nwrote {path}")

"""The Moran model: three stationary regimes, and the probability and time of fixation."""

import numpy as np
from sheet import BLUE, DOTS, LIMIT, RED, THEORY, Sheet, finish, main

import saltus as sl

MASTER, DIFFUSION = sl.MasterEquation(), sl.FokkerPlanck()
DASHED = LIMIT | {"color": RED, "linewidth": 1.4}
REGIMES = {"drift wins": 0.5, "flat": 1, "mutation wins": 5}
"""The value of N μ in each."""
UNTIL = {"fixed": "B == 0", "lost": "A == 0"}


def regimes(sheet, axes, N, n):
    """Drift piles the law up at the walls, and mutation pulls it to the middle."""
    moran, strengths, x = sl.models.moran(N=N), np.array([*REGIMES.values()]), np.arange(N + 1) / N
    options = {"params": {"mu": strengths / N}, "distribution": {"A": N}}
    sampled = sl.stationary(moran, n=n, burn_in=5 * N**2, duration=20 * N**2, seed=1, **options)
    exact, diffusion = (sl.stationary(moran, method=m, **options) for m in (MASTER, DIFFUSION))
    for row, (ax, regime) in enumerate(zip(axes, REGIMES, strict=True)):
        histogram = N * sampled.distribution["A"][row]
        ax.bar(x, histogram, width=1 / N, color=BLUE, alpha=0.4, label="simulation")
        ax.plot(x, N * exact.distribution["A"][row], **THEORY, label="master equation")
        ax.plot(x, N * diffusion.distribution["A"][row], **DASHED, label="Fokker–Planck")
        title = f"N μ = {strengths[row]:g}: {regime}"
        finish(ax, title, "frequency A / N", "stationary density", "upper center")
        ax.set_ylim(0, max(3.3, 1.05 * histogram.max()))
    theory = {"master equation": exact.variance["A"], "Fokker–Planck": diffusion.variance["A"]}
    sheet.compare_variance("Stationary variance", {"N μ": strengths}, sampled, "A", theory)


def fixation(sheet, probability, time, N, n):
    moran, A = sl.models.moran(N=N), np.arange(0, N + 1)
    start = {"A": A, "B": N - A}
    exact = sl.first_passage(moran, UNTIL, init=start, method=MASTER)
    diffusion = sl.first_passage(moran, UNTIL, init=start, method=DIFFUSION)
    few = A[5:-1:5]
    sampled = sl.first_passage(moran, UNTIL, init={"A": few, "B": N - few}, n=n, seed=1)
    for fate, starts, style in (
        (exact, A, THEORY | {"label": "master equation"}),
        (diffusion, A, DASHED | {"label": "Fokker–Planck"}),
        (sampled, few, DOTS | {"label": "simulation", "color": BLUE}),
    ):
        probability.plot(starts / N, fate.probability["fixed"], **style)
        time.plot(starts / N, fate.mean_time, **style)
    finish(probability, "Fixation", "initial frequency", "probability that A fixes")
    finish(time, "Time to either wall", "initial frequency", "mean time")

    theories = {"master equation": exact, "Fokker–Planck": diffusion}
    theory = {name: fate.probability["fixed"][few] for name, fate in theories.items()}
    estimate, stderr = sampled.probability["fixed"], sampled.probability_stderr["fixed"]
    sheet.compare("Fixation probability", {"A": few}, estimate, stderr, theory)
    theory = {name: fate.mean_time[few] for name, fate in theories.items()}
    sheet.compare("Fixation time", {"A": few}, sampled.mean_time, sampled.mean_time_stderr, theory)


def paths(ax, N):
    times, start = np.linspace(0, N**2, 501), np.array([N // 5, N // 2, 4 * N // 5])
    drift = sl.simulate(sl.models.moran(N=N), times, init={"A": start, "B": N - start}, seed=1)
    for A, [counts] in zip(start, drift.counts["A"], strict=True):
        ax.step(times, counts / N, where="post", linewidth=0.8, label=f"from {A / N:g}")
    finish(ax, f"Drift, N = {N}, μ = 0", "time", "frequency A / N", ylim=(-0.03, 1.03))


def run(n=20_000, N=50):
    sheet = Sheet(2, 3)
    regimes(sheet, sheet.axes[:3], N, n // 10)
    paths(sheet.axes[3], N)
    fixation(sheet, *sheet.axes[4:], N, n)
    return sheet


if __name__ == "__main__":
    main(__doc__, moran_drift=run)

"""Rates recovered at each level of description as N shrinks."""

import warnings

import numpy as np
from sheet import COLOURS, LIMIT, Sheet, finish, main

import saltus as sl

TRUTH, GUESS = {"lam": 2.0, "mu": 1.0}, {"lam": 1.5, "mu": 0.7}
SIS = sl.models.sis(**TRUTH)
LEVELS = {
    "mean field": sl.MeanField(),
    "linear noise": sl.LinearNoise(),
    "Gaussian closure": sl.GaussianClosure(),
    "Fokker–Planck": sl.FokkerPlanck(),
    "master equation": sl.MasterEquation(),
}


def epidemics(N, n):
    """SIS from a fifth of the population, sampled exactly."""
    options = {"params": {"N": N}, "init": {"S": N - N // 5, "I": N // 5}, "n": n, "seed": N}
    return sl.statistics(SIS, np.linspace(0.25, 2.5, 10), distribution={"I": 300}, **options)


def recovery(sheet, axes, levels, sizes, n):
    """Each level matches what it can predict: means, then variances too, then histograms."""
    data = [epidemics(N, n) for N in sizes]
    for level, colour, marker in zip(levels, COLOURS, "osD^v", strict=False):
        options = {"method": LEVELS[level], "observe": "I", "starts": 1}
        # The approximate levels are meant to fail here. Their verdicts go in the table.
        with warnings.catch_warnings(action="ignore", category=sl.AccuracyWarning):
            fits = [sl.fit(SIS, stats, GUESS, **options) for stats in data]
        at = {"N": sizes, "verdict": ["poor" if fit.poor else "good" for fit in fits]}
        for ax, (name, truth) in zip(axes, TRUTH.items(), strict=True):
            estimate, stderr = np.transpose([(fit.params[name], fit.stderr[name]) for fit in fits])
            style = {"color": colour, "marker": marker, "markersize": 4, "label": level}
            ax.errorbar(sizes, 100 * (estimate / truth - 1), 100 * stderr / truth, **style)
            sheet.compare(f"{name} by {level}", at, estimate, stderr, {"truth": truth})
    for ax, rate in zip(axes, ["infection rate λ", "recovery rate μ"], strict=True):
        ax.axhline(0, **LIMIT)
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter("{x:g}")
        finish(ax, f"SIS: {rate}", "population N", "error of the estimate (%)", "lower right")
        ax.set(xscale="log", ylim=(-900, 900))
        ax.set_xticks(sizes, map(str, sizes))


def run(levels=tuple(LEVELS), sizes=(10, 30, 100, 300), n=200_000):
    sheet = Sheet(1, 2)
    recovery(sheet, sheet.axes, levels, sizes, n)
    return sheet


if __name__ == "__main__":
    main(__doc__, fitting_levels=run)

"""Rates recovered at each level of description as N shrinks, and a real outbreak."""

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
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
"""Of 763 boys, on days 1 to 14 (British Medical Journal, 4 March 1978, p. 587)."""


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


def outbreak(sheet, ax):
    table = {"day": range(1, 15), "in_bed": IN_BED}
    options = {"time": "day", "observe": {"in_bed": "I"}, "noise": "gaussian"}
    sir, guess = sl.models.sir(N=763), {"beta": 1, "nu": 0.5}
    # One outbreak is not a mean, and the fit says so. That verdict goes in the table too.
    with warnings.catch_warnings(action="ignore", category=sl.AccuracyWarning):
        fit = sl.fit(sir, table, guess, method=sl.MeanField(), **options)
    fit.plot(ax=ax)
    finish(
        ax,
        "Influenza in a boarding school",
        "day",
        "boys in bed",
        ylim=(0, 400),
        xticks=range(0, 15, 2),
    )
    ax.legend(ax.lines, ["data", "SIR, β = {beta:.2f}, ν = {nu:.3f}".format(**fit.params)])
    estimate, stderr = [*fit.params.values()], [*fit.stderr.values()]
    verdict = "too narrow" if "too narrow" in " ".join(fit.warnings) else "sound"
    at = {"rate": [*fit.params], "errors": [verdict] * 2}
    sheet.compare("Boarding school", at, estimate, stderr, {})


def run(levels=tuple(LEVELS), sizes=(10, 30, 100, 300), n=200_000):
    sheet = Sheet(1, 3)
    recovery(sheet, sheet.axes[:2], levels, sizes, n)
    outbreak(sheet, sheet.axes[2])
    return sheet


if __name__ == "__main__":
    main(__doc__, fitting_levels=run)

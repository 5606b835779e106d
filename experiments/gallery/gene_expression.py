"""Gene expression: translation amplifies noise, and negative feedback reduces it."""

import numpy as np
from scipy.stats import poisson
from sheet import BLUE, DOTS, GREEN, LIMIT, RED, THEORY, Sheet, finish, main

import saltus as sl

GENE = sl.models.gene_expression(kr=2, kp=5, gr=1, gp=0.2)
MEAN = 50
"""Every comparison holds the mean protein count here, so that only the noise changes."""


def noise(sheet, ax, title, swept, params, n):
    """Draw the Fano factor along a sweep, sampled and from linear noise."""
    law = {"distribution": {"P": 200}, "params": params}
    sampled = sl.stationary(GENE, n=n, burn_in=60, duration=300, seed=1, **law)
    linear = sl.stationary(GENE, params=params, method=sl.LinearNoise())
    ax.plot(params[swept], linear.variance["P"] / linear.mean["P"], **THEORY, label="linear noise")
    ax.plot(params[swept], sampled.variance["P"] / sampled.mean["P"], **DOTS, label="simulation")
    ax.axhline(1, **LIMIT, label="Poisson")
    at, theory = {swept: params[swept]}, {"linear noise": linear.variance["P"]}
    sheet.compare_mean(f"{title}: mean P", at, sampled, "P", {"linear noise": linear.mean["P"]})
    sheet.compare_variance(f"{title}: variance of P", at, sampled, "P", theory)
    return sampled


def amplification(sheet, ax, n):
    """Fewer messengers, each translated more often: the Fano factor is 1 + kp / (gr + gp)."""
    kp = np.array([0.5, 2.5, 5, 8, 11, 14, 17, 20])
    noise(sheet, ax, "Amplification", "kp", {"kp": kp, "kr": 0.2 * MEAN / kp}, n)
    finish(ax, "Bursts amplify noise", "proteins per messenger, kp / gr", "Fano factor of P")


def feedback(sheet, ax, laws, n):
    """Transcription is kr max(0, 1 − ε P). Linear noise fails once that often reaches zero."""
    eps = np.linspace(0, 0.014, 8)
    sampled = noise(sheet, ax, "Feedback", "eps", {"eps": eps, "kr": 2 / (1 - eps * MEAN)}, n)
    finish(ax, "Feedback reduces noise", "repression ε", "Fano factor of P", ylim=(0, 7))
    ax.set_xticks(eps[::2])
    counts = np.arange(201)
    for row, colour in (0, BLUE), (-1, RED):
        style = {"color": colour, "alpha": 0.5, "label": f"ε = {eps[row]:g}"}
        laws.bar(counts, sampled.distribution["P"][row], width=1, **style)
    laws.plot(counts, poisson.pmf(counts, MEAN), **LIMIT, label="Poisson")
    finish(laws, "Feedback narrows the law", "protein count P", "probability", xlim=(0, 120))


def bursts(ax):
    times = np.linspace(0, 100, 1001)
    for kp, colour in (20, GREEN), (0.5, "black"):
        params = {"kp": kp, "kr": 0.2 * MEAN / kp}
        path = sl.simulate(GENE, times, params=params, init={"P": MEAN}, seed=1)
        path.plot("P", ax=ax, color=colour, label=f"{kp:g} proteins per messenger")
    finish(
        ax,
        f"Two genes with a mean of {MEAN}",
        "time",
        "protein count P",
        "upper left",
        ylim=(0, 270),
    )


def run(n=1000):
    sheet = Sheet(2, 2)
    a, b, c, d = sheet.axes
    bursts(a)
    amplification(sheet, b, n)
    feedback(sheet, d, c, n)
    return sheet


if __name__ == "__main__":
    main(__doc__, gene_expression=run)

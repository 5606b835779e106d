"""The SIR epidemic: paths, the two-humped final size, and early extinction."""

import numpy as np
from scipy.special import lambertw
from sheet import BLUE, COLOURS, DOTS, LIMIT, THEORY, Sheet, finish, main

import saltus as sl

SIR = sl.models.sir(beta=2, nu=1, N=1000)


def paths(ax):
    times = np.linspace(0, 20, 401)
    sl.simulate(SIR, times, n=12, seed=1).plot("I", ax=ax, label="12 paths")
    field = sl.statistics(SIR, times, method=sl.MeanField())
    field.plot("I", ax=ax, **LIMIT, label="mean field")
    finish(ax, "From one case in 1,000, β / ν = 2", "time", "infected I", ylim=(0, 250))


def final_size(sheet, ax, N, n):
    """Either the first few cases recover in time, or most of the population is infected."""
    options, counts = {"params": {"N": N}, "distribution": {"R": N}}, np.arange(N + 1)
    sampled = sl.statistics(SIR, [200], n=n, seed=1, **options)
    exact = sl.stationary(SIR, method=sl.MasterEquation(), **options)
    ax.bar(counts, sampled.distribution["R"][0], width=1, color=BLUE, alpha=0.5, label="simulation")
    ax.plot(counts[1:], exact.distribution["R"][1:], **THEORY, label="master equation")
    # The final-size equation, z = 1 − exp(−2 z).
    ax.axvline(N * (1 + lambertw(-2 * np.exp(-2)).real / 2), **LIMIT, label="final-size equation")
    title = f"Final size, N = {N}"
    finish(ax, title, "number ever infected", "probability", "upper center", yscale="log")
    ax.set_ylim(2e-5, 1)
    sheet.compare_mean("Final size", {"N": N}, sampled, "R", {"master equation": exact.mean["R"]})


def early_extinction(sheet, ax, n):
    """While cases are few they branch independently, so each line dies out with chance ν / β."""
    until = {"died out": "I == 0", "outbreak": "I + R >= 1000"}
    beta, cases, fine = np.linspace(0.5, 4, 8), np.array([1, 2, 5]), np.linspace(0.5, 4, 141)
    sweep = sl.grid(I0=cases, beta=beta)
    fate = sl.first_passage(SIR, until, params=sweep | {"N": 10**7}, n=n, seed=1)
    estimate, stderr = fate.probability["died out"], fate.probability_stderr["died out"]
    for I0, row, colour in zip(cases, estimate, COLOURS, strict=False):
        ax.plot(beta, row, **DOTS, color=colour, label=f"I₀ = {I0}")
    ax.plot(fine, np.minimum(1, 1 / fine[:, None]) ** cases, **THEORY, label="(ν / β)$^{I_0}$")
    finish(ax, "Extinction before 1,000 cases in 10⁷", "β / ν", "probability")
    at, theory = {"I0": cases[:, None], "β": beta[2::2]}, beta[2::2] ** -cases[:, None]
    sheet.compare("Early extinction", at, estimate[:, 2::2], stderr[:, 2::2], {"branching": theory})


def run(n=1_000_000, N=200):
    sheet = Sheet(1, 3)
    a, b, c = sheet.axes
    paths(a)
    final_size(sheet, b, N, n)
    early_extinction(sheet, c, n // 50)
    return sheet


if __name__ == "__main__":
    main(__doc__, sir_epidemic=run)

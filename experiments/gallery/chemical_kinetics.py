"""Binding, autocatalysis, and Michaelis–Menten against its quasi-steady-state law."""

import numpy as np
from scipy.stats import poisson
from sheet import BLUE, COLOURS, DOTS, LIMIT, THEORY, Sheet, finish, main

import saltus as sl

QUASI_STEADY = sl.Network(
    "S -> P @ propensity(k2 * E0 * S / (S + Km))",
    params={"k2": 1, "Km": 200, "E0": 10},
    init={"S": 1000},
)
"""`sl.models.michaelis_menten` without its complex, for Km = (km1 + k2) / k1."""


def binding(sheet, ax, N, n):
    network, times = sl.models.binding(N=N), np.linspace(0, 4, 201)
    few = sl.simulate(network, times, params={"N": 100, "V": 200}, seed=1)
    many = sl.simulate(network, times, seed=1)
    ax.step(times, few.counts["AB"][0] / 100, where="post", label="one path, N = 100")
    ax.step(times, many.counts["AB"][0] / N, where="post", label=f"one path, N = {N:,}")
    field = sl.statistics(network, times, method=sl.MeanField()).mean["AB"]
    ax.plot(times, field / N, **THEORY, label="mean field")
    finish(ax, "A + B ⇌ AB", "time", "bound fraction AB / N", "lower right")
    sampled = sl.statistics(network, times[25::50], n=n, seed=1)
    at, theory = {"t": sampled.times}, {"mean field": field[25::50]}
    sheet.compare_mean("Binding: mean AB", at, sampled, "AB", theory)


def autocatalysis(sheet, ax, n):
    """The last X has no partner to remove it, so the law is Poisson(V) without its zero."""
    V, counts = np.array([2, 8, 20]), np.arange(1, 41)
    options = {"params": {"V": V}, "distribution": {"X": 40}, "n": n, "seed": 1}
    sampled = sl.stationary(sl.models.autocatalysis(), burn_in=30, duration=100, **options)
    for size, histogram in zip(V, sampled.distribution["X"], strict=True):
        ax.bar(counts, histogram[1:], width=1, alpha=0.5, label=f"V = {size}")
        law = poisson.pmf(counts, size) / poisson.sf(0, size)
        seen = law > 1e-3
        ax.plot(counts[seen], law[seen], ".", **THEORY, ms=3, label="Poisson without its zero")
    finish(ax, "Autocatalysis, X ⇌ 2 X", "count X", "stationary probability", xlim=(0, 35))
    theory = {"exact": V / poisson.sf(0, V), "mean field": V}
    sheet.compare_mean("Autocatalysis: mean X", {"V": V}, sampled, "X", theory)


def saturation(sheet, ax, n):
    """The rate of catalysis, k2 C, once the complex has settled."""
    S0, fine = np.array([25, 50, 100, 200, 400, 700, 1000, 1500]), np.linspace(0, 1500, 200)
    sampled = sl.statistics(sl.models.michaelis_menten(), [3], params={"S0": S0}, n=n, seed=1)
    S, rate = sampled.mean["S"][:, 0], sampled.mean["C"][:, 0]
    ax.plot(S, rate, **DOTS, color=BLUE, label="simulation")
    ax.plot(fine, 10 * fine / (fine + 200), **LIMIT, label="Vmax S / (S + Km)")
    finish(ax, "Michaelis–Menten: saturation", "substrate S", "rate of production", "lower right")
    theory = {"quasi-steady state": 10 * S / (S + 200)}
    sheet.compare("Rate of production", {"S0": S0}, rate, sampled.stderr["C"][:, 0], theory)


def progress(sheet, ax, n):
    """In the time k2 E0 t the law is one curve, which holds while E0 is far below S0 + Km."""
    scaled = np.linspace(0, 3000, 61)
    law = sl.statistics(QUASI_STEADY, scaled / 10, method=sl.MeanField()).mean["P"]
    for E0, colour in zip([10, 300, 1000], COLOURS, strict=False):
        enzyme = sl.models.michaelis_menten(E0=E0)
        sampled = sl.statistics(enzyme, scaled[3::6] / E0, n=n, seed=1)
        ax.plot(scaled[3::6], sampled.mean["P"], **DOTS, color=colour, label=f"E0 = {E0:,}")
        at, theory = {"t": sampled.times}, {"quasi-steady state": law[3::6]}
        sheet.compare_mean(f"Mean product, E0 = {E0}", at, sampled, "P", theory)
    ax.plot(scaled, law, **LIMIT, label="quasi-steady state")
    finish(ax, "Michaelis–Menten: 1,000 substrates", "scaled time, k2 E0 t", "mean product P")


def run(n=4000, N=10_000):
    sheet = Sheet(2, 2)
    a, b, c, d = sheet.axes
    binding(sheet, a, N, n)
    autocatalysis(sheet, b, n)
    saturation(sheet, c, n)
    progress(sheet, d, n)
    return sheet


if __name__ == "__main__":
    main(__doc__, chemical_kinetics=run)

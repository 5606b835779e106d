"""The SIS transition in the quasi-stationary law, its finite-size scaling, and extinction."""

import numpy as np
from sheet import COLOURS, DOTS, LIMIT, Sheet, finish, key, main

import saltus as sl

SIS, MASTER = sl.models.sis(), sl.MasterEquation()
WINDOW = np.linspace(-4, 4, 33)
"""Values of (λ − 1) √N: the transition is 1 / √N wide."""
POPULATIONS = np.geomspace(25, 1000, 17).round()


def quasi_stationary(N, lam, **options):
    return sl.stationary(SIS, given="I > 0", params={"N": N, "lam": lam}, **options)


def draw(law, axes, **style):
    """The mean, and the fluctuations χ that peak at the transition: as they are, and scaled."""
    density, fluctuations, scaled_density, scaled_fluctuations = axes
    lam, root = law.params["lam"], np.sqrt(law.params["N"])
    rho, chi = law.mean["I"] / root**2, law.variance["I"] / law.mean["I"]
    density.plot(lam, rho, **style)
    fluctuations.plot(lam, chi, **style)
    scaled_density.plot((lam - 1) * root, rho * root, **style)
    scaled_fluctuations.plot((lam - 1) * root, chi / root, **style)


def transition(sheet, axes, critical, sizes, lambdas, n):
    for N, colour in zip(sizes, COLOURS, strict=False):
        root, line = np.sqrt(N), {"color": colour, "label": f"N = {N:,}"}
        lam, few = np.union1d(lambdas, 1 + WINDOW / root), 1 + WINDOW[4::6] / root
        exact = quasi_stationary(N, lam, method=MASTER, distribution={"I": 400})
        draw(exact, axes, **line)
        [law] = exact.distribution["I"][lam == 1]
        critical.plot(np.arange(1, 401) / root, law[1:] * root, **line)

        # Near the threshold, the law takes a time of order √N to relax.
        sampled = quasi_stationary(N, few, n=n, burn_in=6 * root, duration=6 * root, seed=N)
        draw(sampled, axes, **DOTS, color=colour)
        title, at, rows = f"I given I > 0, N = {N}", {"λ": few}, np.isin(lam, few)
        mean, variance = ({"master equation": m["I"][rows]} for m in (exact.mean, exact.variance))
        sheet.compare_mean(f"Mean of {title}", at, sampled, "I", mean)
        sheet.compare_variance(f"Variance of {title}", at, sampled, "I", variance)

    density, fluctuations, scaled_density, scaled_fluctuations = axes
    key(density, "master equation")
    density.plot(lambdas, np.maximum(0, 1 - 1 / lambdas), **LIMIT, label="mean field")
    finish(density, "Quasi-stationary density", "infection rate λ", "ρ = ⟨I⟩ / N")
    finish(fluctuations, "Fluctuations", "infection rate λ", "χ = var I / ⟨I⟩", yscale="log")
    x, window = "(λ − 1) √N", WINDOW[[0, -1]]
    finish(scaled_density, "Collapse of the density", x, "ρ √N", xlim=window, ylim=(0, 4))
    finish(scaled_fluctuations, "Collapse of the fluctuations", x, "χ / √N", xlim=window)
    finish(critical, "Collapse of the law at λ = 1", "I / √N", "√N P(I | I > 0)", xlim=(0, 3.5))


def extinction(sheet, ax, populations, n):
    """The time grows as log N below the threshold, √N on it, and exponentially above."""
    lambdas, few = [0.8, 1.0, 1.1, 1.2], slice(0, 11, 2)
    sweep = sl.grid(lam=lambdas, N=populations)
    exact = sl.first_passage(SIS, "I == 0", params=sweep, method=MASTER).mean_time
    sweep = sl.grid(lam=lambdas, N=populations[few])
    sampled = sl.first_passage(SIS, "I == 0", params=sweep, n=n, seed=1)
    for row, lam in enumerate(lambdas):
        ax.plot(populations, exact[row], color=COLOURS[row], label=f"λ = {lam}")
        ax.plot(populations[few], sampled.mean_time[row], color=COLOURS[row], **DOTS)
    finish(ax, "Extinction from I = N / 2", "population N", "mean time to extinction")
    ax.set(xscale="log", yscale="log", ylim=(3, 1e5))
    at, theory = {"λ": sweep["lam"], "N": sweep["N"]}, {"master equation": exact[:, few]}
    sheet.compare("Time to extinction", at, sampled.mean_time, sampled.mean_time_stderr, theory)


def run(sizes=(100, 1000, 10_000), n=512, points=61, populations=POPULATIONS):
    sheet = Sheet(2, 3)
    a, b, c, d, e, f = sheet.axes
    transition(sheet, [a, b, d, e], f, sizes, np.linspace(0.5, 2, points).round(3), n)
    extinction(sheet, c, populations, 4 * n)
    return sheet


if __name__ == "__main__":
    main(__doc__, sis_scaling=run)

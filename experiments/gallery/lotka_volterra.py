"""Lotka–Volterra: orbits that noise widens, extinction, and cycles that only noise keeps up."""

import numpy as np
from scipy.signal import welch
from sheet import BLUE, DOTS, LIMIT, RED, THEORY, Sheet, finish, main

import saltus as sl

NEUTRAL, COMPETING = sl.models.lotka_volterra(kc=0), sl.models.lotka_volterra(kc=0.2)


def orbits(courses, portraits, volumes):
    """The mean field goes round one closed orbit for ever, and a path strays by about 1 / √V."""
    times, options = np.linspace(0, 60, 1201), {"params": {"V": volumes}}
    paths = sl.simulate(NEUTRAL, times, seed=1, **options)
    field = sl.statistics(NEUTRAL, times, method=sl.MeanField(), **options)
    for row, (V, course, portrait) in enumerate(zip(volumes, courses, portraits, strict=True)):
        paths.plot("X", at={"V": V}, ax=course, label="prey")
        paths.plot("Y", at={"V": V}, ax=course, label="predators", color=RED)
        field.plot("X", at={"V": V}, ax=course, against="time", **LIMIT, label="mean field of prey")
        finish(course, f"V = {V:,}", "time", "count", "upper left", ylim=(0, 1.6 * V))
        paths.plot("Y", against="X", at={"V": V}, ax=portrait, linewidth=0.7, label="one path")
        portrait.plot(field.mean["X"][row], field.mean["Y"][row], **THEORY, label="mean field")
        limits = {"xlim": (0, 1.3 * V), "ylim": (0, 1.3 * V)}
        finish(portrait, f"V = {V:,}", "prey X", "predators Y", **limits)
        portrait.locator_params(nbins=4)


def extinction(sheet, ax, volumes, n):
    """With nothing to pull the orbit back, it diffuses outwards, in a time proportional to V."""
    until = {"prey": "X == 0", "predators": "Y == 0"}
    fate = sl.first_passage(NEUTRAL, until, params={"V": volumes}, n=n, seed=1)
    # The widest orbits reach far beyond V, so the master equation takes only the smallest habitat.
    exact = sl.first_passage(NEUTRAL, until, params={"V": volumes[0]}, method=sl.MasterEquation())
    ax.errorbar(volumes, fate.mean_time, fate.mean_time_stderr, **DOTS, label="simulation")
    ax.plot(volumes[0], exact.mean_time, "s", c="black", mfc="none", ms=8, label="master equation")
    ax.plot(volumes, volumes * fate.mean_time[-1] / volumes[-1], **LIMIT, label="∝ V")
    title = "No competition: a species dies out"
    finish(ax, title, "habitat size V", "mean time to extinction", xscale="log", yscale="log")
    at, theory = {"V": volumes[0]}, {"master equation": exact.mean_time}
    sheet.compare("Time to extinction", at, fate.mean_time[0], fate.mean_time_stderr[0], theory)


def cycles(sheet, course, spectrum, V, n):
    """Competition damps the mean field's cycles, and noise keeps exciting them."""
    step, params = 0.5, {"V": V}
    times = np.arange(0, 2100, step)
    paths = sl.simulate(COMPETING, times, params=params, n=n, seed=1)
    field = sl.statistics(COMPETING, times[:600], params=params, method=sl.MeanField())
    course.plot(times[:600], paths.counts["X"][0, :600], color=BLUE, label="one path")
    course.plot(field.times, field.mean["X"], **THEORY, label="mean field")
    finish(course, f"With competition, V = {V:,}", "time", "prey X")

    for name, label, colour in ("X", "prey", BLUE), ("Y", "predators", RED):
        settled = paths.counts[name][:, times >= 100]
        frequencies, power = welch(settled, 1 / step, nperseg=800, return_onesided=False)
        omega, power = 2 * np.pi * frequencies[2:64], power[:, 2:64]
        linear = sl.power_spectrum(COMPETING, omega, params=params).power[name]
        mean, stderr = power.mean(axis=0), power.std(axis=0, ddof=1) / np.sqrt(n)
        spectrum.plot(omega[::2], mean[::2], **DOTS, color=colour, label=label)
        spectrum.plot(omega, linear, color=colour)
        rows = slice(2, None, 8)
        at, theory = {"ω": omega[rows]}, {"linear noise": linear[rows]}
        sheet.compare(f"Spectrum of the {label}", at, mean[rows], stderr[rows], theory)
    spectrum.plot([], color="0.4", label="linear noise")
    finish(spectrum, "Spectrum of the cycles", "angular frequency ω", "power", yscale="log")


def run(volumes=(10**3, 10**4, 10**5), n=1024, habitats=(8, 16, 32, 64, 128, 256, 512)):
    sheet = Sheet(3, 3)
    orbits(sheet.axes[:3], sheet.axes[3:6], volumes)
    extinction(sheet, sheet.axes[6], np.array(habitats), n)
    cycles(sheet, *sheet.axes[7:], 2000, n // 32)
    return sheet


if __name__ == "__main__":
    main(__doc__, lotka_volterra=run)

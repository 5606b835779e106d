"""Time series with known likelihoods, and forward filters written in SciPy."""

import itertools

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import saltus as sl

# Raggett (1982), as in the R package MultiBD. Time is in months.
EYAM = {
    "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    "S": [254, 235, 201, 153, 121, 110, 97, 83],
    "I": [7, 14, 22, 29, 20, 8, 8, 0],
}
PLAGUE = sl.Network(
    "S + I -> 2 I @ beta; I -> R @ alpha", {"alpha": 3.204, "beta": 0.0196}, {"S": 254, "I": 7}
)
SIR = "infection: S + I -> 2 I @ beta / N; I -> R @ nu"
VILLAGE = sl.Network(SIR, {"beta": 1.5, "nu": 0.5, "N": 24}, {"S": 20, "I": 4})
SCHOOL = sl.Network(SIR, {"beta": 1.7, "nu": 0.45, "N": 763}, {"S": 760, "I": 3})

NOISES = {
    "gaussian": ({"sigma": 1.5}, lambda y, h: stats.norm.pdf(y, h, 1.5)),
    "poisson": ({}, stats.poisson.pmf),
    "negative_binomial": ({"shape": 4.0}, lambda y, h: stats.nbinom.pmf(y, 4, 4 / (4 + h))),
    "intrinsic": ({}, lambda y, h: y == h),
    "binomial": ({"capture": 0.6}, lambda y, h: stats.binom.pmf(y, h, 0.6)),
}


def noise_options(noise, *columns):
    options = {"noise": noise, **NOISES[noise][0]}
    if shape := options.pop("shape", None):
        options["params"] = {f"shape_{column}": shape for column in columns}
    return options


def village_filter(times, noise, cases=None, sick=None, beta=1.5, nu=0.5):
    """The log-likelihood, and the filtered mean and variance of I. A state is (S, I, new cases)."""
    states = [s for s in itertools.product(range(21), range(25), range(21)) if s[0] + s[1] <= 24]
    number, (_, I, C) = {s: k for k, s in enumerate(states)}, np.transpose(states)
    moves = sparse.lil_array((len(states),) * 2)
    for k, (s, i, c) in enumerate(states):
        for end, rate in ((s - 1, i + 1, c + 1), beta * s * i / 24), ((s, i - 1, c), nu * i):
            if end in number:
                moves[number[end], k], moves[k, k] = rate, moves[k, k] - rate
    emptied = [number[s, i, 0] for s, i, _ in states]
    law, total, moments = 1.0 * (np.arange(len(states)) == number[20, 4, 0]), 0.0, []
    for row, span in enumerate(np.diff(times, prepend=0)):
        law = expm_multiply(span * moves.tocsc(), law)
        for column, hidden in (cases, C), (sick, I):
            if column is not None and not np.isnan(column[row]):
                law = law * NOISES[noise][1](column[row], hidden)
        total, law = total + np.log(law.sum()), law / law.sum()
        moments.append((law @ I, law @ I**2 - (law @ I) ** 2))
        law = np.bincount(emptied, law, len(states))
    return total, *np.transpose(moments)


def births_filter(times, values, chance, inflow, doses=(), size=400):
    """For 0 -> X @ inflow(t); X -> 0 @ 0.5 from X = 100, whose steps are binomial plus Poisson.

    `doses` are (time, amount), and are seen by a row at the same time.
    """
    from scipy.integrate import quad

    x, total, means, now = np.arange(size), 0.0, [], 0.0
    law = 1.0 * (x == 100)
    for t, kind, value in sorted(
        [*((t, 0, a) for t, a in doses), *zip(times, [1] * len(times), values, strict=True)]
    ):
        law = stats.binom.pmf(x[:, None], x, np.exp(-0.5 * (t - now))) @ law
        born = quad(lambda s, t=t: inflow(s) * np.exp(-0.5 * (t - s)), now, t, epsabs=1e-12)[0]
        law, now = np.convolve(law, stats.poisson.pmf(x, born))[:size], t
        if kind == 0:
            law = np.roll(law, value)
            continue
        law = law * (1 if np.isnan(value) else chance(value, x))
        total, law = total + np.log(law.sum()), law / law.sum()
        means.append(law @ x)
    return total, np.array(means)


def kalman_filter(times, values, k=60, d=0.5, sigma=1.5):
    """The textbook filter for 0 -> X @ k; X -> 0 @ d from X = 100: the log-likelihood and means."""
    mean, variance, total, means = 100.0, 0.0, 0.0, []
    for kept, value in zip(np.exp(-d * np.diff(times, prepend=0)), values, strict=True):
        variance = kept**2 * variance + (mean * kept + k / d) * (1 - kept)
        mean = mean * kept + k / d * (1 - kept)
        if not np.isnan(value):
            spread = variance + sigma**2
            total -= ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * sigma**2 / spread
        means.append(mean)
    return total, means

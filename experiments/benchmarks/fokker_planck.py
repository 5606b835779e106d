"""FokkerPlanck: its order of convergence, and its cost at N = 100 against N = 10^6.

Errors are against closed forms of the diffusion equation itself, so they are the scheme's alone.
"""

import math
import time

import numpy as np

import saltus as sl

MORAN, SIS = sl.models.moran(), sl.models.sis()
FATES = {"fixed": "B == 0", "lost": "A == 0"}


def stationary_error(method):
    """With (N - 1) mu = 5, Moran's density is the fourth power of its diffusion coefficient."""
    N, mu, x = 100, 5 / 99, np.polynomial.Polynomial([0, 1])
    density = (2 * x * (N - x) / (N * (N - 1)) + mu) ** 4
    on_walls = density(0)
    second, total = ((weight * density).integ()(N) for weight in ((x - N / 2) ** 2, 1))
    exact = (second + on_walls * (N / 2) ** 2) / (total + on_walls)
    return sl.stationary(MORAN, params={"N": N, "mu": mu}, method=method).variance["A"] / exact - 1


def decay_error(method):
    law = sl.statistics(sl.models.decay(N=10_000), [1.0], method=method)
    return law.mean["X"][0] / (10_000 * math.exp(-1)) - 1


def convergence(title, error_of, sizes):
    print(f"{title}\n  {'cells':>6}{'error':>11}{'order':>7}")
    previous = None
    for cells in sizes:
        error = abs(error_of(sl.FokkerPlanck(cells=cells, tolerance=1)))
        order = (
            "" if previous is None else f"{math.log(previous / error, sizes[1] / sizes[0]):7.2f}"
        )
        print(f"  {cells:6}{error:11.2e}{order}")
        previous = error


def seconds(question, N):
    start = time.perf_counter()
    question(N)
    return time.perf_counter() - start


def cost():
    method = sl.FokkerPlanck()
    questions = {
        "Moran, stationary law": lambda N: sl.stationary(
            MORAN, params={"N": N, "mu": 2 / N}, method=method
        ),
        "Moran, fixation": lambda N: sl.first_passage(MORAN, FATES, params={"N": N}, method=method),
        "Moran, law at t = N^2": lambda N: sl.statistics(
            MORAN, [N**2], params={"N": N, "mu": 2 / N}, method=method
        ),
        "SIS, law at t = 20": lambda N: sl.statistics(SIS, [20], params={"N": N}, method=method),
    }
    print(f"{'':24}{'first call':>12}{'N = 100':>12}{'N = 10^6':>12}{'ratio':>7}")
    for title, question in questions.items():
        first = seconds(question, 100)
        small, large = (min(seconds(question, N) for _ in range(5)) for N in (100, 10**6))
        print(f"{title:24}{first:10.1f} s{small:10.4f} s{large:10.4f} s{large / small:7.2f}")


if __name__ == "__main__":
    convergence("Moran's stationary variance", stationary_error, (128, 512, 2048))
    convergence("The mean of a decay at t = 1", decay_error, (64, 128, 256))
    cost()

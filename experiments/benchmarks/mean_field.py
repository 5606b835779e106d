"""A mean-field sweep of 1,000 points, against a loop over SciPy's solve_ivp at equal accuracy.

Each side gets the loosest tolerance that meets the same error, and SciPy its fastest solver.
Run with: python experiments/benchmarks/mean_field.py
"""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import saltus as sl

POINTS = 1000
TARGET = 1e-6
"""The largest error allowed, as a fraction of each species' largest count."""
TOLERANCES = 10.0 ** -np.arange(4, 11)
CHECKED = slice(None, None, POINTS // 10)


class Case(NamedTuple):
    name: str
    network: sl.Network
    swept: str
    values: np.ndarray
    times: np.ndarray
    start: list[float]
    field: Callable
    solvers: tuple[str, ...]


def sis(t, y, lam):
    s, i = y
    net = lam * s * i / 1000 - i
    return [-net, net]


def predation(t, y, k1):
    prey, predators = y
    eaten = k1 * prey * predators / 1000
    return [0.5 * prey - eaten, eaten - 0.5 * predators]


def robertson(t, y, k):
    a, b, c = k * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
    return [c - a, a - b - c, b]


EXPLICIT = ("RK45", "DOP853", "LSODA")
CASES = [
    Case(
        "SIS", sl.models.sis(), "lam", np.linspace(0.1, 3, POINTS), np.linspace(0, 20, 21),
        [500, 500], sis, EXPLICIT,
    ),
    Case(
        "Lotka-Volterra", sl.models.lotka_volterra(), "k1", np.linspace(0.5, 2, POINTS),
        np.linspace(0, 50, 51), [500, 250], predation, EXPLICIT,
    ),
    Case(
        "Robertson (stiff)",
        sl.Network("A -> B @ k; 2 B -> B + C @ 3e7; B + C -> A + C @ 1e4", {"k": 0.04}, {"A": 1}),
        "k", np.geomspace(0.01, 0.1, POINTS), np.geomspace(1e-2, 1e5, 15), [1, 0, 0], robertson,
        ("LSODA", "BDF"),
    ),
]  # fmt: skip


def with_scipy(case, solver, rtol, values):
    options = {"t_eval": case.times, "rtol": rtol, "atol": 1e-4 * rtol}
    span = 0, case.times[-1]
    return np.array(
        [solve_ivp(case.field, span, case.start, solver, args=(v,), **options).y for v in values]
    )


def with_saltus(case, rtol):
    method, params = sl.MeanField(rtol=rtol, atol=1e-4 * rtol), {case.swept: case.values}
    result = sl.statistics(case.network, case.times, method=method, params=params)
    return np.stack(list(result.mean.values()), axis=1)


def timed(run):
    start = time.perf_counter()
    answer = run()
    return time.perf_counter() - start, answer


def compare(case):
    sample = case.values[CHECKED]
    reference = with_scipy(case, "LSODA", 1e-12, sample)

    def error(answer):
        return (np.abs(answer - reference) / reference.max(axis=-1, keepdims=True)).max()

    trials = []
    for solver in case.solvers:
        for rtol in TOLERANCES:
            seconds, answer = timed(functools.partial(with_scipy, case, solver, rtol, sample))
            if error(answer) <= TARGET:
                trials.append((seconds, solver, rtol))
                break
    _, solver, peer_rtol = min(trials)
    peer, peer_answer = timed(functools.partial(with_scipy, case, solver, peer_rtol, case.values))

    for rtol in TOLERANCES[2:]:
        cold, answer = timed(functools.partial(with_saltus, case, rtol))
        if error(answer[CHECKED]) <= TARGET:
            break
    warm = min(timed(functools.partial(with_saltus, case, rtol))[0] for _ in range(3))
    print(
        f"{case.name}: {peer / warm:.0f}x\n"
        f"  saltus    {warm:7.3f} s  error {error(answer[CHECKED]):.1e}  rtol {rtol:.0e}, "
        f"compiled in {cold - warm:.1f} s\n"
        f"  solve_ivp {peer:7.3f} s  error {error(peer_answer[CHECKED]):.1e}  "
        f"rtol {peer_rtol:.0e}, {solver}"
    )


if __name__ == "__main__":
    for case in CASES:
        compare(case)

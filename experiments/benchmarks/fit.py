"""The SIS fit by linear noise: cold, again on new data, and by SciPy on the same loss.

SciPy gets the equations reduced by hand to the mean and variance of I, the same tolerances,
guess and weights, with its default methods and with whichever others are fastest.
"""

import itertools
import statistics
import time
import warnings

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import saltus as sl

SIZE, INFECTED, TRAJECTORIES = 1000, 100, 10**4
TIMES = np.linspace(0.5, 10, 20)
GUESSES = [{"lam": 1.0, "mu": 0.3}, {"lam": 0.2, "mu": 10.0}, {"lam": 20.0, "mu": 0.1}]
SIS = sl.models.sis(N=SIZE)


def ensemble(seed):
    start = {"S": SIZE - INFECTED, "I": INFECTED}
    return sl.statistics(SIS, TIMES, init=start, n=TRAJECTORIES, seed=seed)


def by_saltus(data, guess):
    fit = sl.fit(SIS, data, guess, method=sl.LinearNoise(), observe="I")
    return np.array(list(fit.params.values()))


def by_scipy(data, guess, integrator, method):
    mean, variance, n = data.mean["I"], data.variance["I"], data.n
    observed = np.concatenate([mean, variance])
    errors = np.sqrt((np.concatenate([variance, 2 * variance**2 + variance]) + 1 / n) / n)

    def residuals(logarithms):
        if max(logarithms) > 6:
            raise OverflowError("the search has run away, and would take minutes")
        lam, mu = np.exp(logarithms).tolist()

        def slope(_, state):
            infected, spread = state.tolist()
            gain, loss = lam * infected * (1 - infected / SIZE), mu * infected
            return gain - loss, 2 * (lam * (1 - 2 * infected / SIZE) - mu) * spread + gain + loss

        path = solve_ivp(
            slope, (0, TIMES[-1]), (INFECTED, 0), integrator, TIMES, rtol=1e-8, atol=1e-12
        )
        return (path.y.ravel() - observed) / errors

    start = np.log(list(guess.values()))
    return np.exp(least_squares(residuals, start, method=method).x)


def timed(fit, *arguments):
    begin = time.perf_counter()
    estimates = fit(*arguments)
    return time.perf_counter() - begin, estimates


def compare(guess, fresh):
    ours = [timed(by_saltus, data, guess) for data in fresh]
    seconds = statistics.median(seconds for seconds, _ in ours)
    rivals = {}
    for choice in itertools.product(("RK45", "LSODA", "DOP853"), ("trf", "lm")):
        try:
            runs = [timed(by_scipy, data, guess, *choice) for data in fresh]
        except OverflowError:
            continue
        if np.allclose([x for _, x in runs], [x for _, x in ours], rtol=1e-4):
            rivals[", ".join(choice)] = statistics.median(seconds for seconds, _ in runs)
    print(f"refit from {guess}: {1e3 * seconds:.1f} ms")
    for title, choice in (
        ("defaults", "RK45, trf"),
        ("best", min(rivals, key=rivals.get, default=0)),
    ):
        if choice in rivals:
            ratio = rivals[choice] / seconds
            print(f"  SciPy's {title} ({choice}): {1e3 * rivals[choice]:.0f} ms, {ratio:.1f} times")
        else:
            print(f"  SciPy's {title}: does not reach the same estimates")


def main():
    # With this many trajectories the small bias of linear noise shows, and the fit says so.
    warnings.simplefilter("ignore", sl.AccuracyWarning)
    first, *fresh = [ensemble(seed) for seed in range(6)]
    seconds, (lam, mu) = timed(by_saltus, first, GUESSES[0])
    print(f"cold fit, compiling included: {seconds:.1f} s (lam = {lam:.4f}, mu = {mu:.4f})")
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for guess in GUESSES:
        compare(guess, fresh)
    print(f"compilations during the refits: {sum('backend_compile' in name for name in events)}")


if __name__ == "__main__":
    main()

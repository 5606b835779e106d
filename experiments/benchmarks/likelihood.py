"""The particle filter against jsmfsb's on Lotka-Volterra, and a refit by the Kalman filter.

The data is Wilkinson's LVnoise10, as jsmfsb ships it. Both filters simulate exactly. Ours also
gives a standard error, the filtered state and a test of fit, and reads the table at every call.
"""

import functools
import itertools
import warnings

import numpy as np
from scipy import stats
from timing import best, pin_to_one_core, print_machine, timed

RATES = {"birth": 1.0, "predation": 0.005, "death": 0.6}
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def peer(n):
    """jsmfsb's filter. Its documentation steps with `step_gillespie`, in float32."""
    import jax
    import jax.numpy as jnp
    import jsmfsb

    def start(key, t, rates):
        return jax.random.poisson(key, jnp.array([50.0, 100.0])).astype(jnp.float32)

    def step(key, x, t, span, rates):
        return jsmfsb.models.lv(rates).step_gillespie()(key, x, t, span)

    def chance(x, t, y, rates):
        return jnp.sum(jax.scipy.stats.norm.logpdf(y, x, 10))

    run = jsmfsb.pf_marginal_ll(n, start, 0, step, chance, jsmfsb.data.lv_noise_10)
    return lambda seed: float(run(jax.random.key(seed), jnp.array([*RATES.values()])))


def particle_filters():
    import jsmfsb

    import saltus as sl

    network = sl.Network("X -> 2 X @ birth; X + Y -> 2 Y @ predation; Y -> 0 @ death", RATES)
    table = dict(zip(["time", "X", "Y"], np.asarray(jsmfsb.data.lv_noise_10, float).T, strict=True))
    options = {"init": {"X": stats.poisson(50), "Y": stats.poisson(100)}, "sigma": 10}
    for n in 100, 1000:
        theirs = peer(n)

        def ours(seed, n=n, **more):
            return sl.likelihood(network, table, n=n, seed=seed, progress=False, **options, **more)

        first = [timed(lambda run=run: run(0))[0] for run in (ours, theirs)]
        warm = [np.median([timed(lambda: run(k))[0] for k in range(21)]) for run in (ours, theirs)]  # noqa: B023
        sweep = functools.partial(ours, 0, params={"birth": np.ones(200)})
        sweep(params={"birth": np.ones(2)})
        seconds, found = timed(sweep)
        values, errors = found.log_likelihood, found.stderr
        print(
            f"{n} particles: {1e3 * warm[0]:.1f} ms against {1e3 * warm[1]:.0f} ms, "
            f"{warm[1] / warm[0]:.1f} times; first calls {first[0]:.1f} s and {first[1]:.1f} s\n"
            f"  in a sweep of 200: {5 * seconds:.1f} ms each, {200 * warm[1] / seconds:.1f} times; "
            f"log of the mean {np.logaddexp.reduce(values) - np.log(200):.2f}, "
            f"scatter {values.std(ddof=1):.2f}, stderr {np.sqrt(np.mean(errors**2)):.2f}"
        )


def refit():
    import saltus as sl

    sir, table = sl.models.sir(N=763), {"time": range(1, 15), "I": IN_BED}
    options = {"method": sl.LinearNoise(), "trajectory": True, "noise": "poisson"}
    first, _ = timed(lambda: sl.fit(sir, table, {"beta": 1, "nu": 0.5}, **options))
    times = [
        best(
            lambda guess=guess: sl.fit(
                sir, table, dict(zip(["beta", "nu"], guess, strict=True)), **options
            )
        )[0]
        for guess in itertools.product([1, 3], [0.2, 1])
    ]
    print(f"14 points: first fit {first:.1f} s; refits {min(times):.3f} to {max(times):.3f} s")


if __name__ == "__main__":
    pin_to_one_core()
    print_machine("cpu")
    # A hundred particles are few for this data, and the filter says so.
    warnings.filterwarnings("ignore", "The particles nearly collapsed")
    particle_filters()
    refit()

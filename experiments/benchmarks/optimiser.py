"""The descent of `fit`, on its own, against SciPy's and optimistix's least squares.

All three get the same compiled predictions and Jacobian, and the same starts. The continuation
and the further starts that `fit` adds are left out. The libraries see Poisson counts as deviance
residuals. A run succeeds if its negative log-likelihood is within 0.01 of the best of any run.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from scipy.optimize import least_squares

import saltus as sl
from saltus.fitting.data.from_result import from_statistics
from saltus.fitting.data.from_table import from_table
from saltus.fitting.optimise.objective import Objective, evaluations
from saltus.fitting.optimise.trust_region import Budget, lbfgs
from saltus.fitting.optimise.unknowns import make_unknowns

STARTS, STEPS, TOLERANCE = 16, 200, 1e-6
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def problem(network, names, read, method, data, bounds=None, **options):
    unknowns = make_unknowns({name: network.params[name] for name in names}, bounds)
    observations = read(network, method(max_steps=20_000), sl.Experiment(data, **options), names)
    centre = np.log([network.params[name] for name in names])
    return Objective.of(unknowns, [observations]), observations, centre


def problems():
    table = {"time": range(1, 15), "I": IN_BED}
    flu = sl.models.sir(N=763, beta=1.67, nu=0.44), ["beta", "nu"], from_table, sl.MeanField, table
    yield "influenza, normal", problem(*flu, sigma=18)
    yield "influenza, Poisson", problem(*flu, noise="poisson")
    yield "influenza, on a bound", problem(*flu, {"beta": (None, 1.6)}, sigma=18)
    for title, network, names, times in (
        ("Lotka-Volterra", sl.models.lotka_volterra(), ["w0", "k1", "w2"], np.linspace(0, 20, 11)),
        ("gene expression", sl.models.gene_expression(), ["kr", "kp", "gr", "gp"], [1, 2, 4, 8]),
    ):
        data = sl.statistics(network, times, n=1000, seed=0)
        yield title, problem(network, names, from_statistics, sl.LinearNoise, data)


def residuals(observations, prediction, xp):
    """With their slopes by the predictions."""
    value, root = observations.joined("value"), np.sqrt(observations.joined("weight"))
    if observations.series[0].noise != "poisson":
        return (prediction - value) * root, root
    mean = xp.maximum(prediction, 0) + 1e-12
    deviance = 2 * (mean - value + value * xp.log(value / mean))
    residual = xp.sign(mean - value) * xp.sqrt(xp.maximum(deviance, 1e-300))
    return residual, (1 - value / mean) / residual


def by_saltus(objective, _):
    def loss(point):
        return (yield point)

    def run(start):
        descent, solves = lbfgs(loss, start, objective.unknowns, Budget(STEPS), 1e-8), 0
        point = next(descent)
        try:
            while True:
                solves += 1
                point = descent.send(evaluations(objective, [(point, np.inf)])[0].loss)
        except StopIteration as stop:
            return stop.value.point, solves

    return run


def by_scipy(objective, observations):
    def run(start):
        solved = {}

        def both(point):
            if (key := point.tobytes()) not in solved:
                [found] = evaluations(objective, [(point, np.inf)])
                residual, slope = residuals(observations, found.prediction, np)
                solved[key] = residual, slope[:, None] * found.jacobian
            return solved[key]

        box = objective.unknowns.low, objective.unknowns.high
        options = {"ftol": TOLERANCE, "xtol": TOLERANCE, "max_nfev": STEPS}
        if np.isfinite(both(start)[0]).all():
            start = least_squares(
                lambda x: both(x)[0], start, lambda x: both(x)[1], box, **options
            ).x
        return start, len(solved)

    return run


def by_optimistix(objective, observations):
    """Levenberg-Marquardt, with the whole loop compiled. It takes no bounds."""
    if np.isfinite(objective.unknowns.high).any():
        return None

    def plain(point):
        prediction, _ = objective.predictions(objective.at(point, jnp))
        return (residuals(observations, prediction, jnp)[0],) * 2

    # One solve then gives the whole Jacobian, as it does for the others.
    @jax.custom_jvp
    def fast(point):
        return plain(point)[0]

    @fast.defjvp
    def _(primals, tangents):
        jacobian, value = jax.jacfwd(plain, has_aux=True)(*primals)
        return value, jacobian @ tangents[0]

    @jax.jit
    def run(start):
        solver = optx.LevenbergMarquardt(TOLERANCE, TOLERANCE)
        found = optx.least_squares(
            lambda x, _: fast(x), solver, start, max_steps=STEPS, throw=False
        )
        return found.value, found.stats["num_steps"]

    return lambda start: jax.device_get(run(start))


def measured(run, start, objective):
    began = time.process_time()
    point, solves = run(start)
    seconds = time.process_time() - began
    return solves, 1e3 * seconds, evaluations(objective, [(point, np.inf)])[0].loss.value


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"median solves, median CPU time and successes from {STARTS} starts")
    for title, (objective, observations, centre) in problems():
        box, runs = objective.unknowns, {}
        evaluations(objective, [(centre, np.inf)])
        for make in by_saltus, by_scipy, by_optimistix:
            if run := make(objective, observations):
                runs[make.__name__[3:]] = run
                _, first, _ = measured(run, np.minimum(centre, box.high), objective)
                print(f"{title}: the first call by {make.__name__[3:]} adds {first / 1e3:.1f} s")
        best = np.inf
        for factor in 1.5, 10:
            offsets = np.random.default_rng(0).uniform(-1, 1, (STARTS, len(centre)))
            starts = np.minimum(centre + np.log(factor) * offsets, box.high)
            table = np.array([[measured(r, x, objective) for r in runs.values()] for x in starts])
            best = min(best, np.nanmin(table[..., 2]))
            for name, (solves, spent, losses) in zip(runs, table.transpose(1, 2, 0), strict=True):
                print(
                    f"  within a factor of {factor:<4}{name:<11}{np.median(solves):5.1f} solves"
                    f"{np.median(spent):7.1f} ms{np.sum(losses < best + 0.01):4d}"
                )


if __name__ == "__main__":
    main()

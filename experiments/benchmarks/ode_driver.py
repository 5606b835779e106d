"""The moment methods' ODE driver against diffrax.diffeqsolve, on the same rate equations.

Each side gets the loosest tolerance that meets the same error, and diffrax its fastest solver,
although saltus is not told whether a problem is stiff.
Run with: python experiments/benchmarks/ode_driver.py
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from mean_field import CASES, TARGET, TOLERANCES, with_scipy
from timing import best, pin_to_one_core, print_machine, timed

import saltus as sl


def with_saltus(case, rtol):
    method = sl.MeanField(rtol=rtol, atol=1e-4 * rtol)

    def solve(values):
        result = sl.statistics(case.network, case.times, method=method, params={case.swept: values})
        return jnp.stack(list(result.mean.values()), axis=1)

    return solve


def with_diffrax(case, rtol, solver):
    term = diffrax.ODETerm(lambda t, y, value: jnp.stack(case.field(t, y, value)))

    def solve(value):
        return diffrax.diffeqsolve(
            term, solver, 0.0, case.times[-1], None, jnp.array(case.start, float), value,
            saveat=diffrax.SaveAt(ts=case.times),
            stepsize_controller=diffrax.PIDController(rtol, 1e-4 * rtol),
            adjoint=diffrax.ForwardMode(), max_steps=10**5, throw=False,
        ).ys.T  # fmt: skip

    return lambda values: solve(values[0])[None] if len(values) == 1 else jax.vmap(solve)(values)


def measured(build, values, reference):
    """(seconds to compile, seconds to solve) at the loosest tolerance that is accurate enough."""
    for rtol in TOLERANCES[2:]:
        solve = jax.jit(build(rtol))
        cold, answer = timed(lambda solve=solve: np.asarray(solve(values)))
        gaps = np.abs(answer[::100] - reference) / reference.max(axis=-1, keepdims=True)
        if gaps.max() <= TARGET:
            warm, _ = best(lambda solve=solve: np.asarray(solve(values)), 9)
            return cold - warm, warm
    return np.inf, np.inf


def compare(case, values):
    reference = with_scipy(case, "LSODA", 1e-12, values[::100])
    solvers = [diffrax.Kvaerno5()] if "stiff" in case.name else [diffrax.Tsit5(), diffrax.Dopri8()]
    ours = measured(lambda rtol: with_saltus(case, rtol), values, reference)
    peers = [
        measured(lambda rtol, s=s: with_diffrax(case, rtol, s), values, reference) for s in solvers
    ]
    peer = min(peers, key=lambda pair: pair[1])
    print(
        f"{case.name:18} {len(values):6} {1e3 * ours[1]:10.3f} {1e3 * peer[1]:11.3f} "
        f"{peer[1] / ours[1]:6.1f}    {ours[0]:.1f} and {peer[0]:.1f}"
    )


if __name__ == "__main__":
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_machine("cpu")
    print(f"{'':18} points  saltus ms  diffrax ms  ratio    seconds to compile")
    for case in CASES:
        compare(case, case.values[500:501])
        compare(case, case.values)

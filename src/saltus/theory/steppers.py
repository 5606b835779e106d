"""One step of an ODE, explicit or stiff. Each returns the new state and its estimated error.

`field(s, y)` is the derivative a time s into the step.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Field: TypeAlias = Callable[[Any, Any], Any]

# RODAS, of Hairer and Wanner (Solving Ordinary Differential Equations II). diffrax's implicit
# solvers nest a Newton iteration in every stage, which is slow to compile and to differentiate.
_GAMMA = 0.25
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STATE_WEIGHTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_SLOPE_WEIGHTS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip


def explicit_step(field: Field, y: Any, h: Any) -> tuple[Any, Any]:
    """Tsitouras's Runge-Kutta pair of order 5."""
    import diffrax

    term, solver = diffrax.ODETerm(lambda s, z, _: field(s, z)), diffrax.Tsit5(scan_kind="lax")
    start = jnp.zeros_like(h)
    with jax.numpy_dtype_promotion("standard"):
        state = solver.init(term, start, h, y, None)
        new, error, *_ = solver.step(term, start, h, y, None, state, False)
    return new, error


def stiff_step(field: Field, y: Any, h: Any) -> tuple[Any, Any]:
    """An L-stable Rosenbrock pair of order 4: one factorisation, and no iteration."""
    from jax.scipy.linalg import lu_factor, lu_solve

    start = jnp.zeros_like(h)
    _, linear = jax.linearize(field, start, y)
    ageing = linear(jnp.ones_like(h), jnp.zeros_like(y))

    def matrix_times(v: Any) -> Any:
        return v - _GAMMA * h * linear(start, v)

    matrix = jax.vmap(matrix_times, out_axes=1)(jnp.eye(y.size, dtype=y.dtype))
    factors = lu_factor(jax.lax.stop_gradient(matrix))

    def stage(slopes: Any, row: tuple[Any, ...]) -> tuple[Any, None]:
        i, node, time_weight, state_weights, slope_weights = row
        force = field(node * h, y + state_weights @ slopes) + h * time_weight * ageing
        right = _GAMMA * (h * force + slope_weights @ slopes)
        # Derivatives of the solve reuse the factors.
        slope = jax.lax.custom_linear_solve(matrix_times, right, lambda _, b: lu_solve(factors, b))
        return slopes.at[i].set(slope), None

    squares = [[np.pad(r, (0, 6 - len(r))) for r in w] for w in (_STATE_WEIGHTS, _SLOPE_WEIGHTS)]
    table = [jnp.asarray(np.array(part), y.dtype) for part in (_NODES, _TIME_WEIGHTS, *squares)]
    slopes, _ = jax.lax.scan(stage, jnp.zeros((6, y.size), y.dtype), (jnp.arange(6), *table))
    return y + table[2][-1] @ slopes + slopes[-1], slopes[-1]

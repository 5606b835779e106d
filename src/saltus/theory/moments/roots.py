"""Every root of the rate equations that Newton's method finds from a wide spread of starts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from saltus.errors import Status
from saltus.theory.moments.rate_equations import Params, RateEquations
from saltus.theory.moments.steady_state import eigenvalues

STARTS = 512
ITERATIONS = 120
MOST_SAMPLES = 9
"""How many points stand for a continuum of roots."""
_SNAPS = (0.0, 1e-100, 1e-30, 1e-14, 1e-7)
"""Newton's method only approaches a zero count. These fractions are tried as zero, in turn."""


class Roots(NamedTuple):
    counts: np.ndarray
    eigenvalues: np.ndarray
    isolated: np.ndarray


def find_roots(equations: RateEquations, params: Params, start: np.ndarray) -> Roots:
    """The roots with no negative count and the conserved totals of `start`, in sorted order."""
    random, shape = np.random.default_rng(0), (STARTS, len(start))
    scales = 10 ** random.uniform(-9, 12, (STARTS, 1))
    scales[::2] = start.max() or 10.0
    guesses = scales * 10 ** random.uniform(-3, 2, shape)
    guesses[STARTS // 2 :] *= random.random(shape)[STARTS // 2 :] < 0.6
    guesses[0], guesses[1] = start, 0.0
    counts, values = _distinct(*_newton(equations, params, start, guesses))
    if len(counts):
        # Saddles, whose basins are small, tend to lie between the roots that are easy to find.
        a, b = counts[random.integers(len(counts), size=(2, STARTS))]
        share = random.random((STARTS, 1))
        guesses = (share * a + (1 - share) * b) * np.exp(random.normal(0, 0.3, shape))
        more = _distinct(*_newton(equations, params, start, guesses))
        counts, values = _distinct(np.vstack([counts, more[0]]), np.vstack([values, more[1]]))
    singular = np.flatnonzero((values == 0).any(axis=1))
    isolated, kept = np.ones(len(counts), bool), np.ones(len(counts), bool)
    if len(singular) > MOST_SAMPLES:
        isolated[singular] = kept[singular] = False
        along = counts[singular, np.ptp(counts[singular], axis=0).argmax()]
        marks = np.linspace(along.min(), along.max(), MOST_SAMPLES)
        kept[singular[np.abs(along[:, None] - marks).argmin(axis=0)]] = True
    return Roots(counts[kept], values[kept], isolated[kept])


def _distinct(counts: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    counts, values = np.asarray(counts), np.asarray(values)
    chosen: list[int] = []
    for i in np.flatnonzero(np.isfinite(counts).all(axis=1)):
        if not (np.abs(counts[chosen] - counts[i]) <= 1e-6 * counts[i]).all(axis=1).any():
            chosen.append(int(i))
    chosen.sort(key=lambda i: tuple(counts[i]))
    return counts[chosen], values[chosen]


@functools.partial(jax.jit, static_argnums=0)
def _newton(equations: RateEquations, params: Params, start: Any, guesses: Any) -> tuple[Any, Any]:
    """Where each guess leads (NaN if to no root), and the eigenvalues there."""
    kept, laws = equations.reduction.independent, equations.reduction.laws.astype(float)
    eps = jnp.finfo(start.dtype).eps

    def velocity(x: Any) -> Any:
        return equations.derivative(0.0, x, params)

    def improve(_: Any, x: Any) -> Any:
        moving = jnp.abs(velocity(x)) > 4 * eps * equations.traffic(x, params)
        slopes = jax.jacfwd(velocity)(x)
        sizes = jnp.abs(slopes).max(axis=1)
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        # The shift lets a guess settle on a continuum of roots, where the Jacobian is singular.
        matrix = jnp.vstack([(slopes / sizes[:, None] - 64 * eps * jnp.eye(len(x)))[kept], laws])
        miss = jnp.append((jnp.where(moving, velocity(x), 0.0) / sizes)[kept], laws @ (x - start))
        return jnp.maximum(x - jnp.linalg.solve(matrix, miss), 0.1 * x)

    def judge(x: Any) -> tuple[Any, Any, Any]:
        # A formula such as 1 - X / K cancels within itself, which the traffic does not show.
        terms = equations.traffic(x, params) + 0.01 * jnp.abs(jax.jacfwd(velocity)(x)) @ x
        still = (jnp.abs(velocity(x)) <= 1e-12 * terms).all()
        conserves = (jnp.abs(laws @ (x - start)) <= 1e-9 * jnp.abs(laws) @ (x + start)).all()
        valid = equations.status(0.0, x, params, 1e-9 * x) == Status.OK
        values, noise = eigenvalues(equations, x, params)
        real, imag = (
            jnp.where(jnp.abs(v) > 64 * noise, v, 0.0) for v in (values.real, values.imag)
        )
        return still & conserves & valid, x, jnp.sort(real + 1j * imag)[::-1]

    def search(guess: Any) -> tuple[Any, Any]:
        x = jax.lax.fori_loop(0, ITERATIONS, improve, guess)
        floors = jnp.array(_SNAPS)[:, None] * jnp.maximum(x.max(), 1.0)
        root, xs, values = jax.vmap(judge)(jnp.where(x < floors, 0.0, x))
        regular = root & (values != 0).all(axis=1)
        best = jnp.where(regular.any(), regular.argmax(), len(root) - 1 - root[::-1].argmax())
        return jnp.where(root.any(), xs[best], jnp.nan), values[best]

    return jax.vmap(search)(guesses)

"""`sample_path`: one path as a pure JAX function, for the caller's own transformations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from saltus.errors import ModelError, Status
from saltus.network.counts import is_count
from saltus.network.evaluate import Numeric, evaluate
from saltus.network.network import Network
from saltus.network.sweep import Sweep, is_traced
from saltus.results.named import Named
from saltus.sampling.lane import LATEST, Lane, StallMonitor, advance, health, new_lane, status_if
from saltus.sampling.methods import Sampler
from saltus.sampling.model import kernel_settings, varying_like
from saltus.sampling.random_numbers import threefry
from saltus.sampling.stiffness import warn_if_stiff

T = TypeVar("T")
_Carry: TypeAlias = tuple[Lane, Array, StallMonitor, Any]


class Path(NamedTuple):
    """What `sample_path` returns. It is a pytree, so `vmap` adds its axes in front."""

    counts: Named
    """(time,) for each species and observable. From a failure on: -1, or NaN."""
    jumps: Array
    status: Array


def draw_path(sweep: Sweep, method: Sampler, times: Numeric, key: Array, max_jumps: int) -> Path:
    if sweep.shape:
        raise ModelError(
            f"sample_path takes one value of each parameter, got a sweep of shape {sweep.shape}. "
            "Use jax.vmap, or sl.simulate."
        )
    network = sweep.network
    starts = {name: sweep.start(name, method.whole_counts) for name in network.species}
    # A plain call keeps 64 bits, but values of that width cannot enter a 32-bit caller's trace.
    inputs = sweep.params | starts, times, _words(key)
    if is_traced(inputs):
        wide = jax.dtypes.canonicalize_dtype(float) == jnp.float64
        with kernel_settings():
            return _path_function(network, method, max_jumps, wide)(*inputs)[0]
    with kernel_settings(), jax.core.eval_context():
        path, report = jax.device_get(_path_function(network, method, max_jumps, True)(*inputs))
    warn_if_stiff(report[None], sweep, method)
    return path


def _words(key: Array) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "shape", None) not in ((2,), (4,)) or key.dtype != jnp.uint32:
        raise ModelError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}.")
    return (
        key
        if len(key) == 2
        else jnp.stack(threefry((key[:1], key[1:2]), (key[2:3], key[3:]))).ravel()
    )


@jax.custom_jvp
def _constant(inputs: T) -> T:
    return inputs


@_constant.defjvp
def _refuse_derivative(primals: object, tangents: object) -> NoReturn:
    raise ModelError(
        "a sampled path has no derivative. Use sl.sensitivity or a theory method, or pass "
        "sample_path its values through jax.lax.stop_gradient."
    )


@functools.lru_cache(maxsize=64)
def _path_function(
    network: Network, method: Sampler, max_jumps: int, wide: bool
) -> Callable[..., tuple[Path, Array]]:
    def path(values: dict[str, Array], times: Array, key: Array) -> tuple[Path, Array]:
        with kernel_settings():
            values, times = jax.tree.map(jnp.float64, _constant((values, times)))
            rows, jumps, status, report = _walk(network, method, values, times, key, max_jumps)
            return _as_path(network, method, values, times, rows, jumps, status, wide), report

    return jax.jit(path)


def _walk(
    network: Network,
    method: Sampler,
    values: dict[str, Array],
    times: Array,
    key: Array,
    max_jumps: int,
) -> tuple[dict[str, Array], Array, Array, Array]:
    step, lowered = method.build(network)
    counts = jnp.stack([values[name] for name in network.species])
    valid = is_count(counts, jnp) if method.whole_counts else counts >= 0
    if method.whole_counts:
        values = values | {name: jnp.round(values[name]) for name in network.species}
    x = jnp.stack([values[name] for name in step.model.variables])
    coef = jnp.array([*lowered.coefficients(values, jnp), 0.0])
    # Mixed once, so that the path shares no bits with what else the caller draws from this key.
    words = threefry((key[0], key[1]), (jnp.uint32(2**32 - 1), jnp.uint32(2**32 - 1)))
    lane = new_lane(step, x, coef, words, jnp.float64(0), jnp.bool(True))
    status = status_if(~valid.all(), Status.INVALID_COUNT)
    ordered = jnp.all((jnp.diff(times, prepend=0.0) >= 0) & (times <= LATEST))
    status = status_if(~ordered, Status.INVALID_TIMES, status)

    def to_time(carry: _Carry, time: Array) -> tuple[_Carry, Array]:
        def jump(carry: _Carry) -> _Carry:
            lane, _, stall, estimate = carry
            if monitor and monitor.every_step:
                estimate = monitor.update(estimate, lane, step.end(lane))
            lane = advance(step, lane, jnp.bool(True))
            return lane, *health(step, lane, stall, time, float(max_jumps)), estimate

        lane, status, stall, estimate = lax.while_loop(
            lambda c: (c[1] == 0) & (step.due(c[0]) <= time), jump, carry
        )
        status = jnp.where(status != 0, status, step.fault(lane, time))
        if monitor:
            estimate = monitor.update(estimate, lane, time)
        return (lane, status, stall, estimate), jnp.where(
            status == 0, step.row(lane, time), jnp.nan
        )

    monitor = method.monitor(step.model)
    carry: _Carry = (
        lane,
        status,
        StallMonitor(lane.t, lane.moves),
        monitor.start() if monitor else (),
    )
    (lane, status, _, estimate), rows = lax.scan(
        to_time, varying_like(carry, x, coef, times, key), times
    )
    report = monitor.report(estimate) if monitor else jnp.zeros(2)
    named = dict(zip(step.model.variables, rows.T, strict=True))
    return named, jnp.minimum(lane.jumps, float(max_jumps)), status, report


def _as_path(
    network: Network,
    method: Sampler,
    values: dict[str, Array],
    times: Array,
    rows: dict[str, Array],
    jumps: Array,
    status: Array,
    wide: bool,
) -> Path:
    integer, real = (jnp.int64, jnp.float64) if wide else (jnp.int32, jnp.float32)
    species = jnp.stack([rows[name] for name in network.species])
    if method.whole_counts:
        too_large = jnp.cumsum((species > jnp.iinfo(integer).max).any(axis=0)) > 0
        status = status_if(too_large[-1] & (status == 0), Status.OVERFLOW, status)
        species = jnp.where(too_large, jnp.nan, species)
    missing = 0 * species[0]
    species = (
        jnp.nan_to_num(species, nan=-1).astype(integer)
        if method.whole_counts
        else species.astype(real)
    )
    counts = dict(zip(network.species, species, strict=True))
    for name, expr in network.observable_expressions.items():
        counts[name] = (evaluate(expr, values | rows, times) + missing).astype(real)
    return Path(Named(counts), jumps.astype(integer), status)

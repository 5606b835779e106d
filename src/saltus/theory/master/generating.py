"""The probability generating function."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from saltus.checks import checked_times
from saltus.errors import ModelError, unknown_name
from saltus.network.network import Network
from saltus.network.sweep import is_traced, make_sweep
from saltus.theory.master.method import MasterEquation, checked_method
from saltus.theory.master.transient import GeneratingFunction


def generating_function(
    network: Network,
    s: Any,
    times: Any,
    *,
    params: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
    method: MasterEquation | None = None,
) -> Any:
    """G(s, t) = E[s_1^X_1(t) s_2^X_2(t) ...], of shape (*sweep, time, *s).

    Args:
        s: real or complex values for some species, as in `{"X": np.linspace(0, 1, 11)}`. They
            broadcast together, and the others are 1. With one species, the values alone will do.
    """
    sweep = make_sweep(network, params, init)
    arguments = _checked_arguments(s, network)
    shape = next(iter(arguments.values())).shape
    values, _ = checked_method(method).answer(
        GeneratingFunction(network),
        sweep,
        checked_times(times),
        {name: value.ravel() for name, value in arguments.items()},
        failure="G depends on probabilities that are too small to resolve. Take |s| nearer to 1.",
    )
    return values.reshape(values.shape[:-1] + shape)


def _checked_arguments(s: Any, network: Network) -> dict[str, Any]:
    if not isinstance(s, Mapping) and len(network.species) == 1:
        s = {network.species[0]: s}
    if not (isinstance(s, Mapping) and s):
        raise ModelError(
            f"s must map species to numbers, as in {{{network.species[0]!r}: 0.5}}, got {s!r}."
        )
    for name in s.keys() - network.species_index.keys():
        raise ModelError(f"s: {unknown_name(name, network.species, 'species')}")
    xp = jnp if is_traced(dict(s)) else np
    try:
        arrays = [array * 1.0 for array in xp.broadcast_arrays(*map(xp.asarray, s.values()))]
        valid = arrays[0].size and (xp is jnp or np.isfinite(arrays).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ModelError(f"s must hold finite numbers that broadcast together, got {s!r}.")
    return dict(zip(s, arrays, strict=True))

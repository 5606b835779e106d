"""The Kramers-Moyal coefficients: propensities on real counts, their drift and their diffusion."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.network.kinetics import propensities
from saltus.network.network import Network
from saltus.network.sweep import is_traced, make_sweep
from saltus.theory.base import precision, refuse_net_rates


def real_propensities(network: Network, counts: Any, params: Mapping[str, Any], t: Any) -> Any:
    """Propensities at real `counts`. A falling factorial is zero below its largest root."""
    rates = propensities(network, counts, params, t, "smooth")
    for column, reaction in enumerate(network.reactions):
        for name, order in reaction.reactants:
            if reaction.mass_action and order > 1:
                enough = counts[..., network.species_index[name]] >= order - 1
                rates = rates.at[..., column].set(jnp.where(enough, rates[..., column], 0.0))
    return rates


def jump_moment(
    network: Network, counts: Mapping[str, Any], params: Any, t: Any, order: int
) -> Any:
    """The drift (order 1), (..., species), or the diffusion (order 2), (..., species, species)."""
    sweep = make_sweep(network, params, None)
    refuse_net_rates(network, "FokkerPlanck")
    if not isinstance(counts, Mapping):
        raise ModelError(f"counts must be a dict from species to counts, got {counts!r}.")
    for name in counts:
        if name not in network.species_index:
            raise ModelError(f"counts: {unknown_name(name, network.species, 'species')}")
    if missing := [name for name in network.species if name not in counts]:
        raise ModelError(f"counts must give every species, but lacks {', '.join(missing)}.")
    with precision(sweep.params, dict(counts), t) as traced:
        columns = [_not_negative(counts[name], f"counts[{name!r}]") for name in network.species]
        t = _not_negative(t, "t")
        try:
            shape = np.broadcast_shapes(sweep.shape, t.shape, *(c.shape for c in columns))
        except ValueError as error:
            raise ModelError(f"counts, params and t must broadcast together: {error}") from None
        states = jnp.stack([jnp.broadcast_to(column, shape) for column in columns], axis=-1)
        rates = real_propensities(network, states, sweep.params, t)
        change = network.stoichiometry.astype(float)
        if order == 1:
            moment = rates @ change.T
        else:
            moment = jnp.einsum("...r,ir,jr->...ij", rates, change, change)
        return moment if traced else np.asarray(moment)


def _not_negative(value: Any, argument: str) -> Any:
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ModelError(f"{argument} must be finite and not negative, got {value!r}.")
    return array

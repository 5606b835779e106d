"""The values under which an experiment was run, which the fit holds fixed."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from saltus.errors import ModelError
from saltus.fitting.experiment import Experiment
from saltus.network.network import Network
from saltus.network.sweep import make_sweep
from saltus.results.base import Result


def fixed_values(
    network: Network, params: Mapping[str, Any], init: Mapping[str, Any], shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields of a `Question` that hold these overrides, for data swept over `shape`."""
    sweep = make_sweep(network, params, init, shape)
    if sweep.shape != shape:
        raise ModelError(
            f"params and init must hold single numbers, or arrays that fit the data's sweep of "
            f"shape {shape}, but together they have the shape {sweep.shape}."
        )

    def flat(value: np.ndarray) -> np.ndarray:
        return sweep.flat(value) if value.ndim else value

    texts = {name: text for name, text in init.items() if isinstance(text, str)}
    return {
        "params": {name: flat(value) for name, value in sweep.params.items()},
        "init": {name: flat(value) for name, value in sweep.init.items() if name not in texts},
        "init_text": tuple(texts.items()),
    }


def inherited_values(
    network: Network, experiment: Experiment, unknown: Collection[str]
) -> dict[str, Any]:
    """`fixed_values` for a result: what its call swept or overrode, then what the user says."""
    data: Result = experiment.data
    changed = {k: v for k, v in data.params.items() if np.any(v != data.network.params[k])}
    stated = {**(experiment.params or {}), **(experiment.init or {})}
    for name, value in {**changed, **data.init}.items():
        if np.unique(value).size == 1:
            continue
        if name in unknown:
            raise ModelError(
                f"guess: the data is a sweep over {name!r}, so there is no one value of it to "
                "fit. Fit the other parameters, or one point of the sweep."
            )
        if not (stated or name in network.params or name in network.species_index):
            raise ModelError(
                f"the data is a sweep over {name!r}, which the network does not have. Pass "
                "params= with the values that it stands for."
            )
    params = {k: v for k, v in changed.items() if k in network.params and k not in unknown}
    init = {k: v for k, v in data.init.items() if k in network.species_index and k not in unknown}
    params, init = params | dict(experiment.params or {}), init | dict(experiment.init or {})
    return fixed_values(network, params, init, data.shape)

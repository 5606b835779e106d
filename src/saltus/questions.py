"""The public questions (theory methods only until the sampler lands)."""

from typing import Any

from saltus.checks import checked_distribution, checked_times, checked_until
from saltus.network.sweep import make_sweep


def statistics(
    network: Any,
    times: Any,
    *,
    method: Any,
    params: Any = None,
    init: Any = None,
    distribution: Any = None,
) -> Any:
    return method.statistics(
        make_sweep(network, params, init),
        checked_times(times),
        checked_distribution(distribution, network),
    )


def stationary(
    network: Any,
    *,
    method: Any,
    params: Any = None,
    init: Any = None,
    given: Any = None,
    distribution: Any = None,
) -> Any:
    condition = None if given is None else network.parse_condition(given, "given")
    return method.stationary(
        make_sweep(network, params, init), condition, checked_distribution(distribution, network)
    )


def first_passage(
    network: Any,
    until: Any,
    *,
    method: Any,
    params: Any = None,
    init: Any = None,
    times: Any = None,
    t_max: Any = None,
) -> Any:
    return method.first_passage(
        make_sweep(network, params, init),
        checked_until(until, network),
        None if times is None else checked_times(times),
        t_max,
    )
